//! Every recorded case, in one process and on two executors.
//!
//! `TIDEWHEEL_CASES=text` runs only the cases whose path holds that text.

use std::fs;
use std::sync::Mutex;

use tidewheel_integration_tests::{Outcome, conformance, files_under, in_parallel, repository};

fn check_all(arguments: &[&str]) {
    let folder = repository().join("integration-tests/conformance/cases");
    let wanted = std::env::var("TIDEWHEEL_CASES").unwrap_or_default();
    let mut cases = files_under(&folder);
    cases.retain(|path| path.extension().is_some_and(|suffix| suffix == "case"));
    cases.retain(|path| path.strip_prefix(&folder).unwrap().to_string_lossy().contains(&wanted));
    assert!(!cases.is_empty(), "no case matches");

    let failures = Mutex::new(Vec::new());
    in_parallel(&cases, |path| {
        if let Err(difference) = conformance::check(&fs::read_to_string(path).unwrap(), arguments) {
            failures.lock().unwrap().push(format!("{}: {difference}", path.strip_prefix(&folder).unwrap().display()));
        }
    });
    let failures = failures.into_inner().unwrap();
    assert!(failures.is_empty(), "{} of {} cases differ:\n{}", failures.len(), cases.len(), failures.join("\n"));
}

#[test]
fn cases_pass_in_one_process() {
    check_all(&[]);
}

#[test]
fn cases_pass_on_two_executors() {
    check_all(&["--executors", "2"]);
}

#[test]
fn the_comparison_notices_each_kind_of_difference() {
    let expected = "batch 0 watermark W\n{\"a\":1,\"b\":0.3}\n{\"a\":2}\n";
    let compare = |code, rows: &str, header: &str, ordered| {
        let stdout = format!("{{{header},\"rows\":[{rows}]}}\n");
        conformance::compare(
            expected,
            &Outcome { code: Some(code), signal: None, stdout, stderr: String::new() },
            ordered,
        )
    };
    let (header, swapped) = (r#""batchId":0,"watermark":"W""#, r#"{"a":2},{"a":1,"b":0.30000000000000004}"#);
    assert_eq!(compare(0, swapped, header, false), Ok(()));

    assert!(compare(0, swapped, header, true).is_err(), "the order of rows");
    assert!(compare(1, swapped, header, false).is_err(), "the exit code");
    assert!(compare(0, swapped, r#""batchId":1,"watermark":"W""#, false).is_err(), "the batch id");
    assert!(compare(0, swapped, r#""batchId":0"#, false).is_err(), "the watermark");
    for (fault, rows) in [
        ("a missing row", r#"{"a":2}"#),
        ("a repeated row", r#"{"a":2},{"a":2},{"a":1,"b":0.3}"#),
        ("the order of columns", r#"{"a":2},{"b":0.3,"a":1}"#),
        ("the kind of a number", r#"{"a":2.0},{"a":1,"b":0.3}"#),
        ("a double's value", r#"{"a":2},{"a":1,"b":0.3000001}"#),
    ] {
        assert!(compare(0, rows, header, false).is_err(), "{fault}");
    }
}
