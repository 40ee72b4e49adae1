//! Tests are written as SQL calls over a few fixed tables.

mod frames;
mod spark;
mod sql;
mod state;

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::Int32Type;
use tidewheel_error::Result;
use tidewheel_functions::types::STRING;
use tidewheel_functions::{CastMode, EvalContext, Expr, Session, cast_array};

use crate::{Accumulator, AggregateFunction};

fn evaluate(inputs: &[Expr], table: &RecordBatch) -> Result<Vec<ArrayRef>> {
    inputs.iter().map(|input| input.evaluate(table, &EvalContext::default())).collect()
}

/// Each row's group: its first column, less one.
fn groups_of(table: &RecordBatch) -> Vec<u32> {
    table.column(0).as_primitive::<Int32Type>().values().iter().map(|&group| group as u32 - 1).collect()
}

fn all_groups(table: &RecordBatch) -> Vec<u32> {
    (0..=groups_of(table).into_iter().max().unwrap()).collect()
}

fn empty(function: &dyn AggregateFunction, groups: &[u32]) -> Box<dyn Accumulator> {
    let mut accumulator = function.accumulator();
    accumulator.grow(groups.len());
    accumulator
}

/// The values as `CAST` writes them.
fn texts(values: &ArrayRef) -> Vec<String> {
    let texts = cast_array(values, &STRING, CastMode::Ansi, &Session::default()).unwrap();
    texts.as_string_view().iter().map(|text| text.unwrap_or("NULL").to_owned()).collect()
}
