//! `CASE`, `coalesce` and their relatives. A branch is computed only on the rows that reach it.

use std::sync::Arc;

use arrow::array::{Array, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::interleave;
use arrow::datatypes::DataType;
use tidewheel_error::Result;

use super::comparison::repeated;
use super::logic::rows_that_are;
use crate::binding::MANY;
use crate::interval_fields::Fields;
use crate::registry::Table;
use crate::types::{BOOLEAN, DOUBLE, STRING};
use crate::{Binding, Expr, Input, Kernel, Value, literal};

pub(super) const FUNCTIONS: Table = &[
    ("case", case),
    ("case_value", |b| case_value(&b, "=")),
    ("if", |b| b.arity(3, 3).and_then(|()| case(b))),
    ("coalesce", coalesce),
    ("nvl ifnull", |b| b.arity(2, 2).and_then(|()| coalesce(b))),
    ("nvl2", |b| {
        b.arity(3, 3)?;
        b.call("if", [b.call("isnotnull", [b.argument(0)])?, b.argument(1), b.argument(2)])
    }),
    ("nullif", |b| {
        b.arity(2, 2)?;
        let value = repeated(&b, 0, 2)?;
        b.call("if", [b.call("=", [value.clone(), b.argument(1)])?, literal::null(), value])
    }),
    ("nullifzero", |b| b.arity(1, 1).and_then(|()| b.call("nullif", [b.argument(0), literal::int(0)]))),
    ("zeroifnull", |b| b.arity(1, 1).and_then(|()| b.call("coalesce", [b.argument(0), literal::int(0)]))),
    ("nanvl", |b| {
        let both_float = b.arguments.iter().all(|argument| *argument.data_type() == DataType::Float32);
        let data_type = if both_float { DataType::Float32 } else { DOUBLE };
        let b = b.takes(&[data_type.clone(), data_type])?;
        let value = repeated(&b, 0, 2)?;
        b.call("if", [b.call("isnan", [value.clone()])?, b.argument(1), value])
    }),
    // With two arguments it reads bytes as text; with more it is a `CASE` in which null matches null.
    ("decode", |mut b| {
        if b.count() == 2 {
            return crate::scalar::decode_bytes(b);
        } else if b.count() % 2 == 1 {
            b.arguments.push(literal::typed_null(&STRING));
        }
        case_value(&b, "<=>")
    }),
];

fn case(mut b: Binding<'_>) -> Result<Expr> {
    b.arity(2, MANY)?;
    let count = b.count();
    let is_result = move |position: &usize| position % 2 == 1 || position + 1 == count;
    for position in (0..count).filter(|position| !is_result(position)) {
        if b.data_type(position) == STRING {
            return Err(b.mismatch(position, "BOOLEAN"));
        }
        b.coerce(position, &BOOLEAN)?;
    }
    let data_type = b.unify((0..count).filter(is_result))?;
    choose(b, data_type.clone(), Arc::new(Case(data_type)))
}

/// `CASE x WHEN a THEN b ...`, in which `x` is matched by the operator `equals`.
fn case_value(b: &Binding<'_>, equals: &str) -> Result<Expr> {
    b.arity(3, MANY)?;
    let value = repeated(b, 0, b.count() / 2)?;
    let mut arguments = b.arguments[1..].to_vec();
    for branch in arguments.chunks_exact_mut(2) {
        branch[0] = b.call(equals, [value.clone(), branch[0].clone()])?;
    }
    b.call("case", arguments)
}

fn coalesce(mut b: Binding<'_>) -> Result<Expr> {
    b.arity(1, MANY)?;
    let data_type = b.unify(0..b.count())?;
    choose(b, data_type.clone(), Arc::new(Coalesce(data_type)))
}

fn choose(b: Binding<'_>, data_type: DataType, kernel: Arc<dyn Kernel>) -> Result<Expr> {
    let typed: Vec<_> = b
        .arguments
        .iter()
        .filter(|argument| argument.as_literal().is_none_or(|value| value.is_valid(0)))
        .cloned()
        .collect();
    let fields = Fields::covering(&typed);
    Ok(fields.into_iter().fold(b.kernel(data_type, kernel)?, |result, fields| fields.wrap(result)))
}

/// The branches that rows have taken so far.
struct Choices {
    /// The rows that have taken none.
    open: BooleanBuffer,
    taken: Vec<(Value, BooleanBuffer)>,
}

impl Choices {
    fn new(rows: usize) -> Self {
        Self { open: BooleanBuffer::new_set(rows), taken: Vec::new() }
    }

    fn is_done(&self) -> bool {
        self.open.count_set_bits() == 0
    }

    fn take(&mut self, value: Value, rows: BooleanBuffer) {
        self.open = &self.open & &!&rows;
        self.taken.push((value, rows));
    }

    /// Each row's value, and null for a row that is still open.
    fn finish(mut self, data_type: &DataType) -> Result<Value> {
        self.taken.push((Value::Scalar(new_null_array(data_type, 1)), self.open.clone()));
        self.taken.retain(|(_, rows)| rows.count_set_bits() > 0);
        if let [(only, _)] = self.taken.as_slice() {
            return Ok(only.clone());
        }
        let mut sources = vec![(0, 0); self.open.len()];
        for (branch, (value, rows)) in self.taken.iter().enumerate() {
            rows.set_indices().for_each(|row| sources[row] = (branch, row & value.row_mask()));
        }
        let branches: Vec<_> = self.taken.iter().map(|(value, _)| value.inner().as_ref()).collect();
        Ok(Value::Array(interleave(&branches, &sources)?))
    }
}

#[derive(Debug)]
struct Case(DataType);

impl Kernel for Case {
    fn evaluate(&self, arguments: &[Expr], input: &Input<'_>) -> Result<Value> {
        let mut choices = Choices::new(input.rows());
        for branch in arguments.chunks(2) {
            let mut rows = choices.open.clone();
            if let [condition, _] = branch {
                rows = &rows & &rows_that_are(true, &condition.value_where(input, &rows)?.into_array(input.rows())?);
            }
            choices.take(branch[branch.len() - 1].value_where(input, &rows)?, rows);
            if choices.is_done() {
                break;
            }
        }
        choices.finish(&self.0)
    }
}

#[derive(Debug)]
struct Coalesce(DataType);

impl Kernel for Coalesce {
    fn evaluate(&self, arguments: &[Expr], input: &Input<'_>) -> Result<Value> {
        let mut choices = Choices::new(input.rows());
        for argument in arguments {
            let value = argument.value_where(input, &choices.open)?;
            let rows = &choices.open & &value.validity(input.rows());
            choices.take(value, rows);
            if choices.is_done() {
                break;
            }
        }
        choices.finish(&self.0)
    }
}
