//! Binding the functions that take lambdas. `higher_order` computes them.

use std::sync::Arc;

use arrow::datatypes::DataType;
use tidewheel_error::{Error, Result};

use super::higher_order::{HigherOrder, Operation};
use super::map::map_type;
use super::search;
use crate::errors::refusal;
use crate::registry::Table;
use crate::types::{self, BOOLEAN, INT, sql_name};
use crate::{Binding, Expr, cast};

pub(in crate::scalar) const FUNCTIONS: Table = &[
    ("transform", |b| bind(b, 1, Operation::Transform, |_, body| Ok(types::list_of(body)))),
    ("transform_keys", |b| bind(b, 1, Operation::TransformKeys, |b, body| map_type(body, b.map_types(0)?.1))),
    ("transform_values", |b| bind(b, 1, Operation::TransformValues, |b, body| map_type(b.map_types(0)?.0, body))),
    ("filter map_filter", |b| bind(giving(b, &BOOLEAN)?, 1, Operation::Filter, |b, _| Ok(b.data_type(0)))),
    ("exists", |b| bind(giving(b, &BOOLEAN)?, 1, Operation::Any(true), |_, _| Ok(BOOLEAN))),
    ("forall", |b| bind(giving(b, &BOOLEAN)?, 1, Operation::Any(false), |_, _| Ok(BOOLEAN))),
    ("zip_with", |b| bind(b, 2, Operation::Zip, |_, body| Ok(types::list_of(body)))),
    ("map_zip_with", |mut b| {
        let key = common_key(&b)?;
        (0..2).try_for_each(|side| b.convert(side, &types::map_of(key.clone(), b.map_types(side)?.1)))?;
        bind(b, 2, Operation::ZipMaps, |b, body| map_type(b.map_types(0)?.0, body))
    }),
    ("array_sort", |b| match b.count() {
        1 => search::sort(b, false),
        _ => bind(giving(b, &INT)?, 1, Operation::Sort, |b, _| Ok(b.data_type(0))),
    }),
    ("aggregate reduce", |b| {
        b.arity(3, 4)?;
        require_lambdas(&b, 2)?;
        if b.data_type(2) != b.data_type(1) {
            return Err(
                b.mismatch(2, &format!("a lambda that gives {}, like the start value", sql_name(&b.data_type(1))))
            );
        }
        let data_type = b.data_type(b.count() - 1);
        b.kernel(data_type.clone(), Arc::new(HigherOrder { operation: Operation::Aggregate, data_type }))
    }),
];

pub(crate) fn takes_lambdas(name: &str) -> bool {
    FUNCTIONS.iter().any(|(names, _)| names.split(' ').any(|known| known == name))
}

pub(crate) fn unexpected_lambda(name: &str) -> Error {
    refusal("INVALID_LAMBDA_FUNCTION_CALL", format_args!("`{name}` does not take a lambda there"))
}

/// The types of the `count` parameters of a lambda that comes after the binding's arguments.
pub(crate) fn lambda_parameters(b: &Binding<'_>, count: usize) -> Result<Vec<DataType>> {
    let (mut parameters, required) = match (b.name, b.count()) {
        ("transform" | "filter", 1) => (vec![b.element_type(0)?, INT], 1),
        ("exists" | "forall", 1) => (vec![b.element_type(0)?], 1),
        ("array_sort", 1) => (vec![b.element_type(0)?; 2], 2),
        ("transform_keys" | "transform_values" | "map_filter", 1) => (<[_; 2]>::from(b.map_types(0)?).to_vec(), 2),
        ("zip_with", 2) => (vec![b.element_type(0)?, b.element_type(1)?], 2),
        ("map_zip_with", 2) => (vec![common_key(b)?, b.map_types(0)?.1, b.map_types(1)?.1], 3),
        ("aggregate" | "reduce", 2) => (vec![b.data_type(1), b.element_type(0)?], 2),
        ("aggregate" | "reduce", 3) => (vec![b.data_type(1)], 1),
        _ => return Err(unexpected_lambda(b.name)),
    };
    if !(required..=parameters.len()).contains(&count) {
        let message =
            format!("this lambda of `{}` must have {} parameter(s), but it has {count}", b.name, parameters.len());
        return Err(refusal("INVALID_LAMBDA_FUNCTION_CALL.NUM_ARGS_MISMATCH", message));
    }
    parameters.truncate(count);
    Ok(parameters)
}

fn common_key(b: &Binding<'_>) -> Result<DataType> {
    let keys = [b.map_types(0)?.0, b.map_types(1)?.0];
    types::wider_without_strings(&keys[0], &keys[1], b.session).ok_or_else(|| b.differing(&keys))
}

/// Requires the arguments after the first `values` to be lambdas that fit.
fn require_lambdas(b: &Binding<'_>, values: usize) -> Result<()> {
    for (position, argument) in b.arguments.iter().enumerate() {
        match argument {
            Expr::Lambda { parameters, .. } => {
                lambda_parameters(&Binding { arguments: b.arguments[..position].to_vec(), ..*b }, parameters.len())?;
            }
            _ if position >= values => return Err(b.mismatch(position, "a lambda, such as x -> x + 1")),
            _ => {}
        }
    }
    Ok(())
}

/// Requires the lambda that is the second argument to give a type.
fn giving<'a>(mut b: Binding<'a>, data_type: &DataType) -> Result<Binding<'a>> {
    if let Some(Expr::Lambda { parameters, body }) = b.arguments.get(1) {
        if body.data_type() != data_type && *body.data_type() != DataType::Null {
            return Err(b.mismatch(1, &format!("a lambda that gives {}", sql_name(data_type))));
        }
        let body = cast(Expr::clone(body), data_type, b.session.cast_mode(), b.session)?;
        b.arguments[1] = Expr::lambda(parameters.clone(), body);
    }
    Ok(b)
}

/// Binds a call with `values` arguments and then a lambda. `result` gives its type from the lambda's.
fn bind(
    b: Binding<'_>,
    values: usize,
    operation: Operation,
    result: fn(&Binding<'_>, DataType) -> Result<DataType>,
) -> Result<Expr> {
    b.arity(values + 1, values + 1)?;
    require_lambdas(&b, values)?;
    let data_type = result(&b, b.data_type(values))?;
    b.kernel(data_type.clone(), Arc::new(HigherOrder { operation, data_type }))
}
