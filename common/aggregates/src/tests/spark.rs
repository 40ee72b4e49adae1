//! Every recorded call gives what Spark gave: the same type and the same digits, or a refusal, or a failure.

use arrow::array::ArrayRef;
use tidewheel_error::{ErrorKind, Result};
use tidewheel_functions::Session;
use tidewheel_functions::types::simple_name;

use super::sql::{LARGE, SMALL, Scope};
use super::{all_groups, empty, evaluate, groups_of, texts};
use crate::AggregateRegistry;

/// A line of `answers.tsv`.
pub struct Recorded {
    pub ansi: bool,
    pub table: &'static str,
    pub call: &'static str,
    pub answer: Vec<&'static str>,
}

pub fn recorded() -> impl Iterator<Item = Recorded> {
    include_str!("../../recorded/answers.tsv").lines().map(|line| {
        let fields: Vec<_> = line.split('\t').collect();
        Recorded { ansi: fields[0] == "true", table: fields[1], call: fields[2], answer: fields[3..].to_vec() }
    })
}

fn run(scope: &Scope<'_>, call: &str) -> Result<ArrayRef> {
    if call.contains(" OVER (") {
        return scope.analytic(call);
    }
    let (function, inputs) = scope.aggregate(call)?;
    let groups = all_groups(scope.table);
    let mut accumulator = empty(function.as_ref(), &groups);
    accumulator.update(&groups_of(scope.table), &evaluate(&inputs, scope.table)?)?;
    let results = accumulator.finish(&groups)?;
    assert_eq!(results.data_type(), &function.data_type(), "{call}");
    Ok(results)
}

/// A decimal's scale is compared in its type. Spark's text for one that it made from a double ignores that scale.
fn by_value(answer: &[impl AsRef<str>]) -> Vec<&str> {
    let is_decimal = answer[0].as_ref().starts_with("decimal");
    let texts = answer.iter().map(AsRef::as_ref);
    texts.map(|text| if is_decimal && text.contains('.') { text.trim_end_matches('0') } else { text }).collect()
}

#[test]
fn answers_are_sparks() {
    let mut wrong = Vec::new();
    for Recorded { ansi, table, call, answer } in recorded() {
        let table = if table == "small" { &SMALL } else { &LARGE };
        let result = run(&Scope { table, session: Session { ansi, ..Session::default() } }, call);
        let ours = match &result {
            Ok(values) => [vec![simple_name(values.data_type())], texts(values)].concat(),
            Err(error) if error.kind() == ErrorKind::Refused => vec!["refused".to_owned()],
            Err(_) => vec!["failed".to_owned()],
        };
        if by_value(&ours) != by_value(&answer) {
            wrong.push(format!("{call} (ANSI {ansi})\n  Spark {answer:?}\n  ours  {ours:?} {:?}", result.err()));
        }
    }
    assert!(wrong.is_empty(), "{} answers differ:\n{}", wrong.len(), wrong.join("\n"));
}

#[test]
fn every_function_has_a_recorded_answer() {
    for name in AggregateRegistry::spark().names() {
        let answers = |case: Recorded| case.call.starts_with(&format!("{name}(")) && case.answer.len() > 1;
        assert!(recorded().any(answers), "add {name} to recorded/ask_aggregates.py");
    }
}
