//! What follows from a condition.

use std::sync::Arc;

use arrow::array::{Array, AsArray, RecordBatch, RecordBatchOptions};
use arrow::datatypes::Schema;
use tidewheel_error::Result;
use tidewheel_functions::{EvalContext, Expr, literal};

use crate::logical::expression::{as_call, as_column, conjuncts, is_within};
use crate::logical::{ColumnId, Columns, Context, Node, Plan};
use crate::physical::JoinKind;

/// As in Spark, only so many facts about a plan are remembered.
const MAX_FACTS: usize = 100;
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

/// Conditions on single columns that hold for every row of a plan.
pub(super) fn facts(plan: &Plan) -> Vec<Expr> {
    let of = |input: usize| facts(&plan.inputs[input]);
    let mut known = match &plan.node {
        Node::Filter(conjuncts) => [of(0), conjuncts.clone()].concat(),
        Node::Extend(columns) => {
            let aliases: Vec<_> =
                columns.iter().filter_map(|(column, value)| Some((as_column(value)?, *column))).collect();
            let known = of(0);
            [renamed(&known, &aliases), known].into_iter().rev().flatten().collect()
        }
        Node::Join(join) => match join.kind {
            JoinKind::Inner | JoinKind::Semi => {
                let known = [of(0), of(1), join.condition.clone()].concat();
                [across_equalities(&known, &join.condition), known].concat()
            }
            JoinKind::Left | JoinKind::Anti | JoinKind::Mark => of(0),
            JoinKind::Right => of(1),
            JoinKind::Full => Vec::new(),
        },
        Node::Union(_) | Node::Source(..) | Node::Table(..) | Node::OneRow => Vec::new(),
        _ => of(0),
    };
    known.retain(|fact| fact.columns().len() == 1 && fact.is_deterministic() && !fact.uses_batch_time());
    known.split_off(known.len().saturating_sub(MAX_FACTS))
}

/// What is known of a column is known of one that equals it.
pub(super) fn across_equalities(known: &[Expr], condition: &[Expr]) -> Vec<Expr> {
    // Equal floating-point numbers can still be told apart: 0.0 and -0.0.
    let pairs = condition.iter().filter_map(|conjunct| match as_call(conjunct)? {
        ("=", [a, b]) if !a.data_type().is_floating() => as_column(a).zip(as_column(b)),
        _ => None,
    });
    renamed(known, &pairs.flat_map(|(a, b)| [(a, b), (b, a)]).collect::<Vec<_>>())
}

/// Each fact about just the first column of a pair, said of the second.
fn renamed(known: &[Expr], pairs: &[(ColumnId, ColumnId)]) -> Vec<Expr> {
    let renamings = known.iter().flat_map(|fact| {
        let columns = fact.columns();
        let subjects = pairs.iter().filter(move |(from, _)| columns.len() == 1 && columns.contains(from));
        subjects.map(|&(_, to)| fact.map_columns(&|_| to))
    });
    renamings.collect()
}
