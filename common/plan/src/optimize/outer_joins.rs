//! Leaving out an outer join of two streams that cannot change the aggregate above it.
//!
//! Such a join only repeats rows of its preserved side, and holds them back. Spark removes it, so the aggregate's
//! groups come out sooner than the join would let them.

use std::collections::BTreeSet;

use crate::logical::expression::columns_of;
use crate::logical::{Aggregate, Columns, Grouping, Node, Plan};
use crate::physical::{JoinKind, WatermarkPolicy};

/// The aggregates that Spark knows to give the same result however often a row is repeated.
const IGNORE_REPEATS: &[&str] = &[
    "any",
    "any_value",
    "bit_and",
    "bit_or",
    "bool_and",
    "bool_or",
    "collect_set",
    "every",
    "first",
    "first_value",
    "last",
    "last_value",
    "max",
    "min",
    "some",
];

pub(super) fn remove_unused(plan: Plan, policy: WatermarkPolicy) -> Plan {
    let plan = match &plan.node {
        Node::Aggregate(aggregate) if plan.spans_batches() && ignores_repeats(aggregate) => {
            let used = plan.node.uses();
            plan.map_inputs(|input| without_join(input, used.clone(), policy))
        }
        _ => plan,
    };
    plan.map_inputs(|input| remove_unused(input, policy))
}

fn ignores_repeats(aggregate: &Aggregate) -> bool {
    // To Spark a sliding window is a step of its own, which it does not look past.
    let slides =
        matches!(&aggregate.grouping, Grouping::Window(window) if window.spec.length_us != window.spec.slide_us);
    let mut functions = aggregate.calls.iter().filter_map(|call| call.name.split(' ').next());
    !slides && functions.all(|function| IGNORE_REPEATS.contains(&function))
}

/// The plan without the outer joins at its top of which only the preserved side is `used`.
fn without_join(mut plan: Plan, mut used: Columns, policy: WatermarkPolicy) -> Plan {
    match &plan.node {
        Node::Extend(columns) => {
            let values: Vec<_> = columns.iter().filter(|(column, _)| used.remove(column)).map(|(_, v)| v).collect();
            if !values.iter().all(|value| value.is_deterministic()) {
                return plan;
            }
            used.extend(columns_of(values));
            plan.map_inputs(|input| without_join(input, used.clone(), policy))
        }
        Node::Join(join) if plan.is_stream_join() && matches!(join.kind, JoinKind::Left | JoinKind::Right) => {
            let side = usize::from(join.kind == JoinKind::Right);
            let (kept, dropped) = (&plan.inputs[side], &plan.inputs[1 - side]);
            // A watermark that sees no rows stays at the epoch. In Spark the least of all then does, and nothing
            // ever comes out.
            let would_stall = policy == WatermarkPolicy::Min && !watermarks(dropped).is_subset(&watermarks(kept));
            if would_stall || !used.is_subset(&kept.defined()) {
                return plan;
            }
            without_join(plan.inputs.swap_remove(side), used, policy)
        }
        _ => plan,
    }
}

fn watermarks(plan: &Plan) -> BTreeSet<usize> {
    let index = |plan: &Plan| if let Node::Watermark(watermark) = &plan.node { Some(watermark.index) } else { None };
    plan.nodes().filter_map(index).collect()
}
