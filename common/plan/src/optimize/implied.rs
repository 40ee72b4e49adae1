//! What follows from a condition.

use std::sync::Arc;

use arrow::array::{Array, AsArray, RecordBatch, RecordBatchOptions};
use arrow::datatypes::Schema;
use tidewheel_error::Result;
use tidewheel_functions::{EvalContext, Expr, literal};

use crate::logical::expression::{as_call, as_column, conjuncts, is_within};
use crate::logical::{Columns, Context};

/// Larger alternatives are not searched for what they share, since that takes quadratic time.
const MAX_FACTORED_NODES: usize = 1000;

/// The same condition in as many conjuncts as it can be cut into, with `NOT` moved inward.
pub(super) fn simplify(condition: &[Expr], context: &Context<'_>) -> Result<Vec<Expr>> {
    let mut simple = Vec::new();
    for conjunct in condition.iter().flat_map(conjuncts) {
        let not = |expr: &Expr| context.call("not", vec![expr.clone()]);
        match as_call(&conjunct) {
            Some(("not", [negated])) => match as_call(negated) {
                Some(("not", same)) => simple.extend(simplify(same, context)?),
                Some(("or", [a, b])) => simple.extend(simplify(&[not(a)?, not(b)?], context)?),
                Some((test, operands)) if let Some(opposite) = opposite(test) => {
                    simple.push(context.call(opposite, operands.to_vec())?);
                }
                _ => simple.push(conjunct.clone()),
            },
            Some(("or", _)) if conjunct.is_deterministic() && is_within(&conjunct, MAX_FACTORED_NODES) => {
                simple.extend(common_to_alternatives(&conjunct).into_iter().chain([conjunct.clone()]));
            }
            _ => simple.push(conjunct.clone()),
        }
    }
    Ok(simple)
}

fn opposite(test: &str) -> Option<&'static str> {
    let pairs = [("<", ">="), (">=", "<"), (">", "<="), ("<=", ">"), ("isnull", "isnotnull"), ("isnotnull", "isnull")];
    pairs.into_iter().find(|(name, _)| *name == test).map(|(_, opposite)| opposite)
}

fn common_to_alternatives(expr: &Expr) -> Vec<Expr> {
    let Some(("or", [a, b])) = as_call(expr) else { return conjuncts(expr) };
    let other = common_to_alternatives(b);
    common_to_alternatives(a).into_iter().filter(|conjunct| other.contains(conjunct)).collect()
}

/// The columns that cannot be null where all of these hold.
fn not_null_columns(condition: &[Expr]) -> Columns {
    let mut columns = Columns::new();
    let mut waiting: Vec<&Expr> = condition
        .iter()
        .map(|conjunct| if let Some(("isnotnull", [tested])) = as_call(conjunct) { tested } else { conjunct })
        .collect();
    while let Some(expr) = waiting.pop() {
        columns.extend(as_column(expr));
        waiting.extend(
            expr.as_call().filter(|call| call.kernel.propagates_nulls()).iter().flat_map(|call| &call.arguments),
        );
    }
    columns
}

/// An `IS NOT NULL` for each column that cannot be null where all of these hold.
pub(super) fn not_null(condition: &[Expr], context: &Context<'_>) -> Result<Vec<Expr>> {
    not_null_columns(condition)
        .into_iter()
        .map(|column| context.call("isnotnull", vec![context.column(column)]))
        .collect()
}

pub(super) fn has_elements(collection: Expr, context: &Context<'_>) -> Result<Expr> {
    context.call(">", vec![context.call("size", vec![collection])?, literal::int(0)])
}

/// Whether a row in which all of these columns are null fails the condition.
pub(super) fn rejects_nulls(condition: &[Expr], columns: &Columns) -> bool {
    let fails = |conjunct: &Expr| {
        let options = RecordBatchOptions::new().with_row_count(Some(1));
        let row = RecordBatch::try_new_with_options(Arc::new(Schema::empty()), Vec::new(), &options).ok()?;
        let on_nulls = conjunct.replace_columns(&|_, data_type| literal::typed_null(data_type));
        let result = on_nulls.evaluate(&row, &EvalContext::default()).ok()?;
        Some(result.is_null(0) || !result.as_boolean_opt()?.value(0))
    };
    let is_testable = |conjunct: &&Expr| conjunct.columns().is_subset(columns) && !conjunct.uses_batch_time();
    !not_null_columns(condition).is_disjoint(columns)
        || condition.iter().filter(is_testable).any(|c| fails(c) == Some(true))
}

/// The strongest condition on these columns alone that follows from `condition` by leaving out conjuncts.
pub(super) fn restricted(condition: &Expr, columns: &Columns, context: &Context<'_>) -> Result<Option<Expr>> {
    let Some((operator @ ("and" | "or"), [a, b])) = as_call(condition) else {
        return Ok(condition.columns().is_subset(columns).then(|| condition.clone()));
    };
    match (restricted(a, columns, context)?, restricted(b, columns, context)?) {
        (Some(a), Some(b)) => context.call(operator, vec![a, b]).map(Some),
        (a, b) => Ok(a.or(b).filter(|_| operator == "and")),
    }
}
