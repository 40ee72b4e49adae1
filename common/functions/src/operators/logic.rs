//! Three-valued logic and tests for null.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{and_kleene, not, or_kleene};
use tidewheel_error::Result;

use crate::registry::Table;
use crate::rows::Args;
use crate::types::BOOLEAN;
use crate::{Binding, Expr, Input, Kernel, Value};

pub(super) const FUNCTIONS: Table = &[
    ("and", |b| b.takes(&[BOOLEAN, BOOLEAN])?.kernel(BOOLEAN, Arc::new(Connective { decisive: false }))),
    ("or", |b| b.takes(&[BOOLEAN, BOOLEAN])?.kernel(BOOLEAN, Arc::new(Connective { decisive: true }))),
    ("not !", |b| {
        let negate = |args: &Args<'_>| Ok(Arc::new(not(args.inner(0).as_boolean())?) as ArrayRef);
        b.named("not").takes(&[BOOLEAN])?.strict(BOOLEAN, negate)
    }),
    ("isnull", |b| test_validity(b, |valid| !&valid)),
    ("isnotnull", |b| test_validity(b, |valid| valid)),
];

fn test_validity(b: Binding<'_>, test: fn(BooleanBuffer) -> BooleanBuffer) -> Result<Expr> {
    b.arity(1, 1)?;
    b.eager(BOOLEAN, move |args: &Args<'_>| {
        Ok(Arc::new(BooleanArray::new(test(args.values[0].validity(args.rows)), None)) as ArrayRef)
    })
}

/// The rows in which a condition is `wanted`, and not null.
pub(super) fn rows_that_are(wanted: bool, condition: &ArrayRef) -> BooleanBuffer {
    let values = condition.as_boolean().values();
    let matching = if wanted { values.clone() } else { !values };
    condition.nulls().map_or_else(|| matching.clone(), |nulls| &matching & nulls.inner())
}

/// `AND` or `OR`. The right side is computed only where the left does not decide the result.
#[derive(Debug)]
struct Connective {
    decisive: bool,
}

impl Kernel for Connective {
    fn evaluate(&self, arguments: &[Expr], input: &Input<'_>) -> Result<Value> {
        let left = arguments[0].value(input)?.into_array(input.rows())?;
        let undecided = !&rows_that_are(self.decisive, &left);
        let right = arguments[1].value_where(input, &undecided)?.into_array(input.rows())?;
        let combine = if self.decisive { or_kleene } else { and_kleene };
        Ok(Value::Array(Arc::new(combine(left.as_boolean(), right.as_boolean())?)))
    }
}
