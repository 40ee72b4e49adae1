//! Runs the cases recorded from Spark. `conformance/README.md` gives their format.

use serde_json::Value;

use crate::{Batch, Outcome, Scratch};

/// The name of a section that holds the output expected of a run.
const RUN: &str = "run";

/// Runs a case, starting the binary anew with `arguments` for each of its runs. The error is the first
/// difference from what was recorded.
pub fn check(case: &str, arguments: &[&str]) -> Result<(), String> {
    let sections = sections(case);
    let job = &sections.iter().find(|(name, _)| *name == "job.toml").ok_or("the case has no job.toml")?.1;
    let parsed = job.parse::<toml::Table>().map_err(|error| error.to_string())?;
    let ordered = parsed["queries"][0]["sql"].as_str().is_some_and(|sql| sql.contains("ORDER BY"));
    let scratch = Scratch::new(job);
    let mut runs = 0;
    for (name, body) in &sections {
        if *name == RUN {
            runs += 1;
            compare(body, &scratch.run(arguments), ordered)
                .map_err(|difference| format!("run {runs}: {difference}"))?;
        } else {
            scratch.write(name, body);
        }
    }
    if runs == 0 { Err("the case has no run".to_owned()) } else { Ok(()) }
}

/// Compares how a run ended with the body of its section.
pub fn compare(expected: &str, outcome: &Outcome, ordered: bool) -> Result<(), String> {
    let code = match expected.split(' ').next() {
        Some("failed") => 1,
        Some("refused") => 2,
        _ => 0,
    };
    if outcome.code != Some(code) || outcome.stderr.contains("panicked") {
        return Err(format!("expected exit {code}, got {outcome}"));
    }
    if code != 0 {
        return if outcome.stderr.trim().is_empty() { Err("no error message".to_owned()) } else { Ok(()) };
    }
    let want = expected_batches(expected)?;
    let parse = |line| Batch::parse(line).ok_or_else(|| format!("not a batch: {line}"));
    let got: Vec<_> = lines(&outcome.stdout).map(parse).collect::<Result<_, _>>()?;
    let want_headers: Vec<_> = want.iter().map(|(header, _)| *header).collect();
    let got_headers: Vec<_> = got.iter().map(header).collect();
    if want_headers != got_headers {
        return Err(format!("expected {want_headers:?}, got {got_headers:?}"));
    }
    want.iter().zip(&got).try_for_each(|((header, rows), batch)| {
        compare_rows(rows, &batch.rows, ordered).map_err(|difference| format!("{header}: {difference}"))
    })
}

/// Each section's name and body. Bodies keep their line endings.
fn sections(case: &str) -> Vec<(&str, String)> {
    let mut sections: Vec<(&str, String)> = Vec::new();
    for line in case.split_inclusive('\n') {
        match (line.strip_prefix("-- ").and_then(|rest| rest.strip_suffix(" --\n")), sections.last_mut()) {
            (Some(name), _) => sections.push((name, String::new())),
            (None, Some((_, body))) => body.push_str(line),
            (None, None) => {}
        }
    }
    sections
}

fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.split('\n').filter(|line| !line.is_empty())
}

fn header(batch: &Batch) -> String {
    match &batch.watermark {
        Some(watermark) => format!("batch {} watermark {watermark}", batch.id),
        None => format!("batch {}", batch.id),
    }
}

fn expected_batches(body: &str) -> Result<Vec<(&str, Vec<Value>)>, String> {
    let mut batches = Vec::new();
    for line in lines(body) {
        if line.starts_with("batch ") {
            batches.push((line, Vec::new()));
        } else {
            let row = serde_json::from_str(line).map_err(|error| format!("{error} in the expected row {line}"))?;
            batches.last_mut().ok_or("an expected row comes before any batch")?.1.push(row);
        }
    }
    Ok(batches)
}

fn compare_rows(want: &[Value], got: &[Value], ordered: bool) -> Result<(), String> {
    let mut extra: Vec<_> = got.iter().collect();
    for row in want {
        let Some(position) = extra.iter().position(|other| same(row, other)) else {
            let some: Vec<_> = extra.iter().take(2).map(ToString::to_string).collect();
            return Err(format!("missing {row}; unmatched so far: [{}]", some.join(", ")));
        };
        extra.remove(position);
    }
    match extra.first() {
        Some(row) => Err(format!("unexpected {row}")),
        None if ordered && !same_lists(want, got) => Err("rows are out of order".to_owned()),
        None => Ok(()),
    }
}

/// Column order and the kind of a number count. Doubles may differ by the order in which they were summed.
fn same(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Object(a), Value::Object(b)) => {
            a.keys().eq(b.keys()) && a.values().zip(b.values()).all(|(a, b)| same(a, b))
        }
        (Value::Array(a), Value::Array(b)) => same_lists(a, b),
        (Value::Number(x), Value::Number(y)) if x.is_f64() && y.is_f64() => {
            let close = |(x, y): (f64, f64)| (x - y).abs() <= (1e-9 * x.abs().max(y.abs())).max(1e-12);
            x.as_f64().zip(y.as_f64()).is_some_and(close)
        }
        _ => a == b,
    }
}

fn same_lists(a: &[Value], b: &[Value]) -> bool {
    a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same(a, b))
}
