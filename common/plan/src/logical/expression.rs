//! Looking into expressions, and rewriting them.

use std::sync::Arc;

use tidewheel_functions::{Call, Expr};

use super::{ColumnId, Columns};

pub(crate) fn as_column(expr: &Expr) -> Option<ColumnId> {
    match expr {
        Expr::Column { index, .. } => Some(*index),
        _ => None,
    }
}

/// The name and the arguments, if this is a call.
pub(crate) fn as_call(expr: &Expr) -> Option<(&str, &[Expr])> {
    expr.as_call().map(|call| (call.name.as_str(), call.arguments.as_slice()))
}

/// Whether it costs nothing to compute twice: a column, a field of one, or a constant.
pub(crate) fn is_trivial(expr: &Expr) -> bool {
    match as_call(expr) {
        Some(("get_field", [whole, _])) => is_trivial(whole),
        Some(_) => expr.as_literal().is_some(),
        None => true,
    }
}

pub(crate) fn columns_of<'a>(expressions: impl IntoIterator<Item = &'a Expr>) -> Columns {
    expressions.into_iter().flat_map(Expr::columns).collect()
}

pub(crate) fn mentions(expr: &Expr, columns: &[ColumnId]) -> bool {
    expr.columns().iter().any(|column| columns.contains(column))
}

/// The parts that `AND` joins, in order.
pub(crate) fn conjuncts(expr: &Expr) -> Vec<Expr> {
    match as_call(expr) {
        Some(("and", operands)) => operands.iter().flat_map(conjuncts).collect(),
        _ => vec![expr.clone()],
    }
}

/// Replaces each outermost part for which `replacement` gives something.
pub(crate) fn replace(expr: &Expr, replacement: &impl Fn(&Expr) -> Option<Expr>) -> Expr {
    replacement(expr).unwrap_or_else(|| match expr {
        Expr::Call(call) => Expr::Call(Arc::new(Call {
            name: call.name.clone(),
            arguments: call.arguments.iter().map(|argument| replace(argument, replacement)).collect(),
            data_type: call.data_type.clone(),
            kernel: call.kernel.clone(),
        })),
        Expr::Lambda { parameters, body } => Expr::lambda(parameters.clone(), replace(body, replacement)),
        _ => expr.clone(),
    })
}

/// Puts the definitions of columns in their place.
pub(crate) fn inline(expr: &Expr, definitions: &[(ColumnId, Expr)]) -> Expr {
    expr.replace_columns(&|index, data_type| match definitions.iter().find(|(column, _)| *column == index) {
        Some((_, definition)) => definition.clone(),
        None => Expr::column(index, data_type.clone()),
    })
}

/// Whether it has no more than `most` nodes. Parts may be shared, so the count stops there.
pub(crate) fn is_within(expr: &Expr, most: usize) -> bool {
    let mut waiting = vec![expr];
    for _ in 0..=most {
        match waiting.pop() {
            Some(Expr::Call(call)) => waiting.extend(&call.arguments),
            Some(Expr::Lambda { body, .. }) => waiting.push(body),
            Some(_) => {}
            None => return true,
        }
    }
    false
}
