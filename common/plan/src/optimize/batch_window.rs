//! Aggregating each batch once, in place of aggregating a whole batch window each time that it fires.

use crate::logical::{Grouping, Node, Plan};
use crate::physical::{BatchWindow, JoinKind};

/// Moves a batch window into the aggregate that reads it, where the steps between give each row the same result in
/// whichever batch they run. `changes` says whether a table can change while the query runs.
pub(super) fn keep_partial_results(plan: Plan, changes: &dyn Fn(usize) -> bool) -> Plan {
    let mut plan = plan.map_inputs(|input| keep_partial_results(input, changes));
    let Node::Aggregate(aggregate) = &plan.node else { return plan };
    if !plan.origin.per_batch || matches!(aggregate.grouping, Grouping::Session(_)) || !is_timeless(&plan.node) {
        return plan;
    }
    let Some(window) = take_window(&mut plan.inputs[0], &mut Vec::new(), changes) else { return plan };
    if let Node::Aggregate(aggregate) = &mut plan.node
        && let Grouping::Window(time) = std::mem::replace(&mut aggregate.grouping, Grouping::Batches(window))
    {
        aggregate.keys.push(time.column);
        return plan.map_inputs(|input| input.then(Node::Windows(time.clone())));
    }
    plan
}

fn is_timeless(node: &Node) -> bool {
    node.expressions().iter().all(|expr| expr.is_deterministic() && !expr.uses_batch_time())
}

/// Removes the batch window at the end of a chain of row-by-row steps, and the steps that wait for it to fire.
fn take_window(plan: &mut Plan, gates: &mut Vec<u64>, changes: &dyn Fn(usize) -> bool) -> Option<BatchWindow> {
    let is_fixed = |side: &Plan| {
        !side.streams
            && side
                .nodes()
                .all(|plan| is_timeless(&plan.node) && !matches!(plan.node, Node::Table(table, _) if changes(table)))
    };
    let window = match &plan.node {
        Node::BatchWindow(window) => Some(*window).filter(|window| gates.iter().all(|&every| every == window.slide))?,
        Node::OnlyEvery(every) => {
            gates.push(*every);
            take_window(&mut plan.inputs[0], gates, changes)?
        }
        node if !is_timeless(node) => return None,
        Node::Filter(_) | Node::Extend(_) | Node::Generate(_) | Node::Windows(_) => {
            return take_window(&mut plan.inputs[0], gates, changes);
        }
        Node::Join(join) => {
            let stream = match join.kind {
                JoinKind::Inner | JoinKind::Right if is_fixed(&plan.inputs[0]) => 1,
                JoinKind::Right | JoinKind::Full => return None,
                _ if is_fixed(&plan.inputs[1]) => 0,
                _ => return None,
            };
            return take_window(&mut plan.inputs[stream], gates, changes);
        }
        _ => return None,
    };
    *plan = plan.inputs.remove(0);
    Some(window)
}
