//! Computing a value once: not for each row that a generator makes, and not for each mention.
//!
//! Nothing is ever computed for a row that it would not have been computed for, since under ANSI rules that could fail.

use arrow::datatypes::DataType;
use tidewheel_error::Result;
use tidewheel_functions::Expr;

use super::implied::has_elements;
use crate::logical::expression::{is_trivial, is_within, mentions, replace};
use crate::logical::{ColumnId, Context, Node, Plan};

/// The search for repeats takes quadratic time, so it looks at no more than this many nodes of one step.
const MAX_SEARCHED_NODES: usize = 2_000;
/// How many repeated parts one step computes ahead.
const MAX_SHARED: usize = 16;

type Definitions = Vec<(ColumnId, Expr)>;

pub(super) fn compute_once(mut plan: Plan, context: &mut Context<'_>) -> Result<Plan> {
    plan.inputs = plan.inputs.into_iter().map(|input| compute_once(input, context)).collect::<Result<_>>()?;
    let Node::Extend(columns) = &mut plan.node else { return Ok(plan) };
    let mut columns = std::mem::take(columns);
    let mut input = plan.into_input();

    let generated = input.node.adds();
    if let Node::Generate(generate) = &mut input.node {
        let is_invariant =
            |value: &Expr| !is_trivial(value) && value.is_deterministic() && !mentions(value, &generated);
        let mut invariant: Definitions = columns.extract_if(.., |(_, value)| is_invariant(value)).collect();
        if !invariant.is_empty() {
            let mut collection = vec![context.define("collection", generate.collection.clone())];
            generate.collection = context.column(collection[0].0);
            let makes_rows =
                if generate.outer { Vec::new() } else { vec![has_elements(generate.collection.clone(), context)?] };
            let below = share(input.inputs.remove(0), &mut collection, &mut invariant, context);
            let below = below.extend(collection).filter(makes_rows);
            input.inputs.push(share(below, &mut invariant, &mut Vec::new(), context).extend(invariant));
        }
    }
    Ok(share(input, &mut columns, &mut Vec::new(), context).extend(columns))
}

/// Adds columns for the parts of `certain` that come up more than once in it or in `later`, and uses them in both.
fn share(plan: Plan, certain: &mut Definitions, later: &mut Definitions, context: &mut Context<'_>) -> Plan {
    let allowance = MAX_SEARCHED_NODES / (certain.len() + later.len()).max(1);
    if !certain.iter().chain(later.iter()).all(|(_, value)| is_within(value, allowance)) {
        return plan;
    }
    // Outer parts are found first, so each uses only those after it.
    let mut shared = Definitions::new();
    while shared.len() < MAX_SHARED {
        let (mut candidates, mut everywhere) = (Vec::new(), Vec::new());
        certain.iter().chain(&shared).for_each(|(_, value)| calls(value, true, &mut candidates));
        certain.iter().chain(later.iter()).chain(&shared).for_each(|(_, value)| calls(value, false, &mut everywhere));
        let is_repeated = |part: &&Expr| everywhere.iter().filter(|other| *other == part).nth(1).is_some();
        let repeated = candidates.into_iter().filter(is_repeated).filter(|part| part.is_deterministic());
        let Some(part) = repeated.max_by_key(|part| size(part)).cloned() else { break };
        let (column, part) = context.define("shared", part);
        for (_, value) in certain.iter_mut().chain(later.iter_mut()).chain(&mut shared) {
            *value = replace(value, &|expr| (*expr == part).then(|| context.column(column)));
        }
        shared.push((column, part));
    }
    shared.into_iter().rev().fold(plan, |plan, definition| plan.extend(vec![definition]))
}

fn size(expr: &Expr) -> usize {
    let mut all = Vec::new();
    calls(expr, false, &mut all);
    all.len()
}

/// The calls in an expression, or only those that are sure to be made for every row.
fn calls<'e>(expr: &'e Expr, only_certain: bool, found: &mut Vec<&'e Expr>) {
    let Some(call) = expr.as_call().filter(|_| !is_trivial(expr)) else { return };
    // An interval's fields are kept in its expression, not in its type.
    if !matches!(call.data_type, DataType::Duration(_) | DataType::Interval(_)) {
        found.push(expr);
    }
    if !only_certain || call.kernel.propagates_nulls() || call.name == "named_struct" {
        call.arguments.iter().for_each(|argument| calls(argument, only_certain, found));
    }
}
