//! The normal form of expressions.
//!
//! | Node | Stands for |
//! | --- | --- |
//! | `CompoundIdentifier` | a name of one part or more |
//! | `CompoundFieldAccess` | one field of anything else |
//! | `Value` | a number with its sign and suffix, a string with its escapes resolved, a boolean or null |
//! | `Prefixed` | a typed literal: `DATE '...'`, `X'...'`, `INTERVAL ...` |
//! | `Cast` | a cast, with the type's text as a custom type's name |
//! | `Function` | a call, an operator, `CASE`, or brackets |
//! | `Named`, `Lambda`, `Wildcard`, `QualifiedWildcard` | arguments of calls |
//! | `Subquery`, `Exists`, `In` | subqueries |

use sqlparser::ast::{
    DuplicateTreatment, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList, FunctionArguments, Ident,
    ObjectName, Query, SetExpr, Value,
};
use sqlparser::tokenizer::{Location, Span};

/// The byte of the SQL text that a location stands for.
pub(crate) fn offset(location: Location) -> usize {
    location.column.saturating_sub(1) as usize
}

pub(super) fn function(name: &str, arguments: Vec<Expr>, distinct: bool, span: Span) -> Function {
    Function {
        name: ObjectName::from(vec![Ident::with_span(span, name.to_lowercase())]),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(FunctionArgumentList {
            duplicate_treatment: distinct.then_some(DuplicateTreatment::Distinct),
            args: arguments.into_iter().map(|argument| FunctionArg::Unnamed(FunctionArgExpr::Expr(argument))).collect(),
            clauses: Vec::new(),
        }),
        within_group: Vec::new(),
        filter: None,
        null_treatment: None,
        over: None,
    }
}

pub(super) fn call(name: &str, arguments: Vec<Expr>, span: Span) -> Expr {
    Expr::Function(function(name, arguments, false, span))
}

pub(super) fn string(text: impl Into<String>, span: Span) -> Expr {
    Expr::Value(Value::SingleQuotedString(text.into()).with_span(span))
}

/// The last part of a name.
pub(crate) fn last_part(name: &ObjectName) -> &str {
    name.0.last().and_then(|part| part.as_ident()).map_or("", |ident| &ident.value)
}

/// The parts of a name.
pub(crate) fn parts(name: &ObjectName) -> Vec<Ident> {
    name.0.iter().filter_map(|part| part.as_ident().cloned()).collect()
}

/// Where a name starts.
pub(crate) fn name_start(name: &ObjectName) -> usize {
    name.0.first().and_then(|part| part.as_ident()).map_or(0, |ident| offset(ident.span.start))
}

/// The expressions in a list of arguments.
pub(crate) fn unnamed(arguments: &[FunctionArg]) -> Vec<&Expr> {
    let expressions = arguments.iter().filter_map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr),
        _ => None,
    });
    expressions.collect()
}

pub(crate) fn arguments(function: &Function) -> Vec<&Expr> {
    match &function.args {
        FunctionArguments::List(list) => unnamed(&list.args),
        _ => Vec::new(),
    }
}

pub(crate) fn is_distinct(function: &Function) -> bool {
    matches!(&function.args, FunctionArguments::List(list) if list.duplicate_treatment.is_some())
}

/// The name and the arguments, if this is a call.
pub(crate) fn as_call(expr: &Expr) -> Option<(&str, Vec<&Expr>)> {
    match expr {
        Expr::Function(function) => Some((last_part(&function.name), arguments(function))),
        _ => None,
    }
}

/// The number, if this is a plain integer such as the `2` of `GROUP BY 2`.
pub(crate) fn as_ordinal(expr: &Expr) -> Option<i32> {
    let Expr::Value(value) = expr else { return None };
    let Value::Number(text, _) = &value.value else { return None };
    text.parse().ok()
}

/// The byte to point at for a mistake in this expression.
pub(crate) fn position(expr: &Expr) -> usize {
    match expr {
        Expr::CompoundIdentifier(parts) => parts.first().map_or(0, |part| offset(part.span.start)),
        Expr::Value(value) => offset(value.span.start),
        Expr::Prefixed { prefix, .. } => offset(prefix.span.start),
        Expr::Function(Function { name, .. }) | Expr::QualifiedWildcard(name, _) => name_start(name),
        Expr::Wildcard(token) => offset(token.0.span.start),
        Expr::Cast { expr, .. } | Expr::Named { expr, .. } | Expr::In { expr, .. } => position(expr),
        Expr::CompoundFieldAccess { root, .. } => position(root),
        Expr::Lambda(lambda) => position(&lambda.body),
        Expr::Subquery(query) | Expr::Exists { subquery: query, .. } => query_position(query),
        Expr::Rollup(sets) | Expr::Cube(sets) | Expr::GroupingSets(sets) => {
            sets.iter().flatten().next().map_or(0, position)
        }
        _ => 0,
    }
}

pub(crate) fn query_position(query: &Query) -> usize {
    body_position(&query.body)
}

pub(crate) fn body_position(mut body: &SetExpr) -> usize {
    loop {
        body = match body {
            SetExpr::Select(select) => return offset(select.select_token.0.span.start),
            SetExpr::Values(values) => {
                return values.rows.iter().flat_map(|row| &row.content).next().map_or(0, position);
            }
            SetExpr::Query(query) => &query.body,
            SetExpr::SetOperation { left, .. } => left,
            _ => return 0,
        };
    }
}

/// The text, if this is a string.
pub(crate) fn as_string(expr: &Expr) -> Option<&str> {
    let Expr::Value(value) = expr else { return None };
    if let Value::SingleQuotedString(text) = &value.value { Some(text) } else { None }
}
