//! Leaving out the columns that nothing uses, all the way down to the decoders.

use crate::logical::{Columns, Node, Plan};

/// Fills in each node's `output`, and drops the definitions that are not in it.
pub(super) fn prune(mut plan: Plan, needed: Columns) -> Plan {
    let keeps_state = plan.spans_batches();
    match &mut plan.node {
        Node::Extend(columns) => columns.retain(|(column, _)| needed.contains(column)),
        Node::Union(columns) => columns.retain(|(column, _)| needed.contains(column)),
        Node::Analytic(analytic) => analytic.calls.retain(|(column, ..)| needed.contains(column)),
        Node::Generate(generate) => generate.position = generate.position.filter(|column| needed.contains(column)),
        // What is stored must not depend on what is selected from it, or selecting more would need a new checkpoint.
        Node::Aggregate(aggregate) if !keeps_state => aggregate.calls.retain(|call| needed.contains(&call.column)),
        _ => {}
    }
    let added = plan.node.adds();
    if added.is_empty() && matches!(plan.node, Node::Extend(_) | Node::Analytic(_)) {
        return prune(plan.into_input(), needed);
    }
    let mut below = plan.node.uses();
    below.extend(plan.late_rows.iter().flatten());
    if !matches!(plan.node, Node::Aggregate(_) | Node::Keyed(_)) {
        below.extend(needed.difference(&added.into_iter().collect()));
    }
    plan.output = needed;
    let is_shared = plan.inputs.len() > 1;
    plan.map_inputs(|input| {
        let own = if is_shared {
            input.defined().intersection(&below).copied().collect()
        } else {
            std::mem::take(&mut below)
        };
        prune(input, own)
    })
}
