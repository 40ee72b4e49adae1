//! Long frames, which go through the tree of partial results, against adding up each frame by itself.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int32Array, Int64Array, RecordBatch};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::sql::Scope;
use super::{evaluate, texts};

fn table(groups: Vec<i32>, values: Int64Array) -> RecordBatch {
    let ids = Int32Array::from_iter_values(0..groups.len() as i32);
    let columns: [(&str, ArrayRef); 3] =
        [("g", Arc::new(Int32Array::from(groups))), ("id", Arc::new(ids)), ("v", Arc::new(values))];
    RecordBatch::try_from_iter(columns).unwrap()
}

#[test]
fn long_frames_agree_with_adding_up_each_one() {
    let mut random = StdRng::seed_from_u64(7);
    let partitions = [0..3usize, 3..1200, 1200..1301];
    let groups = (1..).zip(&partitions).flat_map(|(group, rows)| rows.clone().map(move |_| group)).collect();
    let table =
        table(groups, (0..1301).map(|_| random.random_bool(0.9).then(|| random.random_range(-99..99))).collect());
    let scope = Scope::new(&table);
    for (before, after) in [(Some(70), 0), (Some(3), 600), (None, 2)] {
        let start = before.map_or("UNBOUNDED".to_owned(), |rows: usize| rows.to_string());
        // `listagg` shows any piece that is out of order.
        for call in ["sum(v)", "count(1)", "listagg(v)"] {
            let text = format!("{call} OVER (ORDER BY id ROWS BETWEEN {start} PRECEDING AND {after} FOLLOWING)");
            let ours = texts(&scope.analytic(&text).unwrap());
            let (function, inputs) = scope.aggregate(call).unwrap();
            let columns = evaluate(&inputs, &table).unwrap();
            for (row, rows) in partitions.iter().flat_map(|rows| rows.clone().step_by(13).map(move |row| (row, rows))) {
                let first = row.saturating_sub(before.unwrap_or(row)).max(rows.start);
                let length = (row + after + 1).min(rows.end) - first;
                let mut accumulator = function.accumulator();
                accumulator.grow(1);
                let frame: Vec<_> = columns.iter().map(|column| column.slice(first, length)).collect();
                accumulator.update(&vec![0; length], &frame).unwrap();
                assert_eq!(ours[row], texts(&accumulator.finish(&[0]).unwrap())[0], "{text}, row {row}");
            }
        }
    }
}

#[test]
fn values_of_two_partitions_never_overflow_together() {
    let groups = (0..200).map(|row| 1 + row / 100).collect();
    let values = Int64Array::from_iter_values((0..200).map(|row| if row == 99 || row == 100 { i64::MAX } else { 0 }));
    let table = table(groups, values);
    let sums = Scope::new(&table).analytic("sum(v) OVER (ORDER BY id ROWS BETWEEN 80 PRECEDING AND 80 FOLLOWING)");
    assert_eq!(texts(&sums.unwrap())[99], i64::MAX.to_string());
}
