//! Arrow's kernels, applied to all of a row's columns at once.

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute;
use arrow::datatypes::SchemaRef;
use tidewheel_error::Result;
use tidewheel_functions::{EvalContext, Expr};

/// A batch, which knows its row count even with no columns.
pub(crate) fn batch(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(schema.clone(), columns, &options)?)
}

/// These rows of each column.
pub(crate) fn take(columns: &[ArrayRef], rows: &[u32]) -> Result<Vec<ArrayRef>> {
    if columns.is_empty() {
        return Ok(Vec::new());
    }
    Ok(compute::take_arrays(columns, &UInt32Array::from(rows.to_vec()), None)?)
}

/// These elements of a slice.
pub(crate) fn pick<T: Copy>(values: &[T], rows: &[u32]) -> Vec<T> {
    rows.iter().map(|&row| values[row as usize]).collect()
}

/// The columns of several runs of rows, end to end.
pub(crate) fn concat(runs: &[&[ArrayRef]]) -> Result<Vec<ArrayRef>> {
    let column = |index: usize| compute::concat(&runs.iter().map(|run| run[index].as_ref()).collect::<Vec<_>>());
    Ok((0..runs.first().map_or(0, |run| run.len())).map(column).collect::<Result<_, _>>()?)
}

/// Each expression's value for each row.
pub(crate) fn evaluate(expressions: &[Expr], rows: &RecordBatch, context: &EvalContext) -> Result<Vec<ArrayRef>> {
    expressions.iter().map(|expression| expression.evaluate(rows, context)).collect()
}

/// Where a column of conditions is true, as opposed to false or null.
pub(crate) fn truth(conditions: &dyn Array) -> BooleanBuffer {
    match conditions.as_boolean_opt() {
        Some(values) => values.nulls().map_or_else(|| values.values().clone(), |nulls| values.values() & nulls.inner()),
        None => BooleanBuffer::new_unset(conditions.len()),
    }
}

/// The rows whose bit is set.
pub(crate) fn filter(rows: &RecordBatch, keep: BooleanBuffer) -> Result<RecordBatch> {
    Ok(compute::filter_record_batch(rows, &BooleanArray::new(keep, None))?)
}

/// The positions of the set bits.
pub(crate) fn positions(bits: &BooleanBuffer) -> Vec<u32> {
    bits.set_indices_u32().collect()
}
