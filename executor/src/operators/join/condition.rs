//! What decides whether two rows with equal keys match.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{Fields, Schema, SchemaRef};
use tidewheel_error::Result;
use tidewheel_functions::{EvalContext, Expr};

use crate::columns;

/// Which rows have no null in a key that is compared with `=`. The others match nothing.
pub(crate) fn matchable(keys: &[ArrayRef], null_safe: &[bool], rows: usize) -> BooleanBuffer {
    let strict = keys.iter().zip(null_safe).filter(|(_, null_safe)| !**null_safe);
    strict
        .filter_map(|(key, _)| key.logical_nulls())
        .fold(BooleanBuffer::new_set(rows), |all, nulls| &all & nulls.inner())
}

/// The part of a join's condition that is not equality of keys.
pub(crate) struct Condition {
    expression: Option<Expr>,
    /// The left columns, then the right.
    schema: SchemaRef,
}

impl Condition {
    pub(crate) fn new(expression: Option<Expr>, left: &Fields, right: &Fields) -> Self {
        Self { expression, schema: Arc::new(Schema::new(left.iter().chain(right.iter()).cloned().collect::<Fields>())) }
    }

    /// The pairs as a batch, and which of them match.
    pub(crate) fn test(
        &self,
        pairs: Vec<ArrayRef>,
        rows: usize,
        context: &EvalContext,
    ) -> Result<(RecordBatch, BooleanBuffer)> {
        let pairs = columns::batch(&self.schema, pairs, rows)?;
        let passed = match &self.expression {
            Some(expression) => columns::truth(&expression.evaluate(&pairs, context)?),
            None => BooleanBuffer::new_set(rows),
        };
        Ok((pairs, passed))
    }
}
