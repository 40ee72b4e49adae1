//! Partial results: their stored form, and that splitting, storing and resetting change no answer.

use std::fmt::Write;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{DataType, Float64Type, Int64Type};
use tidewheel_functions::types::sql_name;

use super::spark::recorded;
use super::sql::{LARGE, SMALL, Scope};
use super::{all_groups, empty, evaluate, groups_of, texts};
use crate::{Accumulator, Resolved};

/// An accumulator over some of a table's rows.
fn over((function, inputs): &Resolved, table: &RecordBatch, rows: std::ops::Range<usize>) -> Box<dyn Accumulator> {
    let mut accumulator = empty(function.as_ref(), &all_groups(table));
    let rows = table.slice(rows.start, rows.len());
    accumulator.update(&groups_of(&rows), &evaluate(inputs, &rows).unwrap()).unwrap();
    accumulator
}

/// Each recorded aggregate over the small table that has an answer.
fn calls() -> impl Iterator<Item = (&'static str, Resolved)> {
    let cases = recorded().filter(|case| case.ansi && case.table == "small" && case.answer.len() > 1);
    cases
        .filter(|case| !case.call.contains(" OVER ("))
        .map(|case| (case.call, Scope::new(&SMALL).aggregate(case.call).unwrap()))
}

fn shown(columns: &[ArrayRef]) -> Vec<Vec<String>> {
    columns.iter().map(texts).collect()
}

/// Equal, but for the rounding that comes of adding doubles in another order.
fn assert_close(call: &str, ours: &ArrayRef, expected: &ArrayRef) {
    let Some(doubles) = ours.as_primitive_opt::<Float64Type>() else {
        return assert_eq!(texts(ours), texts(expected), "{call}");
    };
    for pair in doubles.iter().zip(expected.as_primitive::<Float64Type>()) {
        let (Some(a), Some(b)) = pair else { return assert_eq!(pair.0, pair.1, "{call}") };
        assert!(
            a == b || (a.is_nan() && b.is_nan()) || (a - b).abs() <= 1e-9 * b.abs().max(1.0),
            "{call}: {a} is not {b}"
        );
    }
}

#[test]
fn merging_parts_gives_the_whole() {
    let (groups, rows) = (all_groups(&SMALL), SMALL.num_rows());
    // With an accuracy of 2, where the rows are split does decide the answer.
    for (call, resolved) in calls().filter(|(call, _)| *call != "percentile_approx(d, 0.5, 2)") {
        let whole = over(&resolved, &SMALL, 0..rows).finish(&groups).unwrap();
        for split in [1, 3, 5, 11] {
            let mut merged = over(&resolved, &SMALL, 0..split);
            let state = over(&resolved, &SMALL, split..rows).state(&groups).unwrap();
            assert_eq!(
                state.iter().map(|column| column.data_type().clone()).collect::<Vec<_>>(),
                resolved.0.state_types()
            );
            for (group, _) in groups.iter().enumerate() {
                let slices: Vec<_> = state.iter().map(|column| column.slice(group, 1)).collect();
                merged.merge(&groups[group..=group], &slices).unwrap();
            }
            assert_close(call, &merged.finish(&groups).unwrap(), &whole);
        }
    }
}

#[test]
fn a_restored_accumulator_goes_on_exactly_as_the_original() {
    let (groups, rest) = (all_groups(&SMALL), SMALL.slice(4, SMALL.num_rows() - 4));
    for (call, resolved) in calls() {
        let mut original = over(&resolved, &SMALL, 0..4);
        let mut restored = empty(resolved.0.as_ref(), &groups);
        restored.merge(&groups, &original.state(&groups).unwrap()).unwrap();
        for accumulator in [&mut original, &mut restored] {
            accumulator.update(&groups_of(&rest), &evaluate(&resolved.1, &rest).unwrap()).unwrap();
        }
        assert_eq!(shown(&restored.state(&groups).unwrap()), shown(&original.state(&groups).unwrap()), "{call}");
    }
}

#[test]
fn a_reset_group_is_as_new_and_frees_its_memory() {
    let groups = all_groups(&SMALL);
    for (call, resolved) in calls() {
        let (mut used, new) = (over(&resolved, &SMALL, 0..SMALL.num_rows()), empty(resolved.0.as_ref(), &groups));
        used.reset(&groups);
        assert_eq!(shown(&used.state(&groups).unwrap()), shown(&new.state(&groups).unwrap()), "{call}");
        assert_eq!(used.bytes(), new.bytes(), "{call}");
        assert_eq!(used.finish(&[]).unwrap().len(), 0, "{call}");
    }
}

#[test]
fn merged_quantile_summaries_keep_their_error_bound() {
    let resolved = Scope::new(&LARGE).aggregate("percentile_approx(id, 0.3, 100)").unwrap();
    let groups = all_groups(&LARGE);
    let mut merged = empty(resolved.0.as_ref(), &groups);
    for start in (65_535..LARGE.num_rows()).step_by(4096) {
        merged.merge(&groups, &over(&resolved, &LARGE, start..start + 4096).state(&groups).unwrap()).unwrap();
    }
    let rank = merged.finish(&[16]).unwrap().as_primitive::<Int64Type>().value(0) - 65_535;
    assert!((rank as f64 / 65_536.0 - 0.3).abs() <= 0.01, "rank {rank}");
    assert!(merged.bytes() < 20_000, "{} bytes", merged.bytes());
}

/// Checkpoints hold these columns, and must open for ever. Add lines to the file; never change one.
#[test]
fn the_stored_form_of_state_does_not_change() {
    let golden = include_str!("../../recorded/state.txt");
    let mut ours = String::new();
    for call in golden.lines().filter(|line| !line.starts_with(' ')) {
        writeln!(ours, "{call}").unwrap();
        let resolved = Scope::new(&SMALL).aggregate(call).unwrap();
        for column in over(&resolved, &SMALL, 0..SMALL.num_rows()).state(&[0, 1]).unwrap() {
            let values = match column.data_type() {
                DataType::Binary => {
                    column.as_binary::<i32>().iter().flatten().map(|bytes| format!("{bytes:?}")).collect()
                }
                _ => texts(&column),
            };
            writeln!(ours, "  {}: {}", sql_name(column.data_type()), values.join(" | ")).unwrap();
        }
    }
    assert!(ours == golden, "the state is now:\n{ours}");
}
