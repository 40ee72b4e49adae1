//! Moving each conjunct of each filter as far down as Spark does.

use tidewheel_error::Result;
use tidewheel_functions::{Expr, literal};

use super::implied;
use crate::logical::expression::{as_column, inline, is_trivial, is_within, mentions};
use crate::logical::{ColumnId, Context, Join, Node, Plan};
use crate::physical::JoinKind;
use crate::streaming::join::JoinParts;

/// A conjunct does not move past definitions that would make it larger than this, since through a chain of views it
/// could double at each.
const MAX_INLINED_NODES: usize = 500;

/// The plan with its filters moved down, and with `conjuncts`, which are deterministic, applied to its rows.
pub(super) fn push(mut plan: Plan, mut conjuncts: Vec<Expr>, context: &Context<'_>) -> Result<Plan> {
    match &mut plan.node {
        Node::Filter(own) => {
            let (mut movable, fixed): (Vec<_>, Vec<_>) =
                implied::simplify(own, context)?.into_iter().partition(Expr::is_deterministic);
            if fixed.is_empty() {
                movable.append(&mut conjuncts);
            }
            return Ok(push(plan.into_input(), movable, context)?.filter(fixed).filter(conjuncts));
        }
        Node::Extend(columns) => {
            let columns = std::mem::take(columns);
            return through_definitions(plan.into_input(), columns, conjuncts, context);
        }
        Node::Join(join) => {
            let join = Join { condition: implied::simplify(&join.condition, context)?, ..*join };
            return through_join(plan, join, conjuncts, context);
        }
        Node::Union(columns) => {
            for (position, input) in std::mem::take(&mut plan.inputs).into_iter().enumerate() {
                let own =
                    |column| columns.iter().find(|(id, _)| *id == column).map_or(column, |(_, taken)| taken[position]);
                plan.inputs.push(push(
                    input,
                    conjuncts.iter().map(|conjunct| conjunct.map_columns(&own)).collect(),
                    context,
                )?);
            }
            return Ok(plan);
        }
        Node::Keyed(_) => {
            plan.inputs =
                plan.inputs.into_iter().map(|input| push(input, Vec::new(), context)).collect::<Result<_>>()?;
            return Ok(plan.filter(conjuncts));
        }
        _ => {}
    }
    let (mut passing, staying): (Vec<_>, Vec<_>) =
        conjuncts.into_iter().partition(|conjunct| passes(&plan.node, conjunct));
    if let Some(input) = plan.inputs.pop() {
        if input.has_watermark() || matches!(plan.node, Node::Watermark(_)) {
            let mut implied = implied::not_null(&staying, context)?;
            if let Node::Generate(generate) = &plan.node
                && !generate.outer
                && as_column(&generate.collection).is_some()
            {
                implied.push(implied::has_elements(generate.collection.clone(), context)?);
            }
            add(&mut passing, implied.into_iter().filter(|conjunct| passes(&plan.node, conjunct)));
        }
        plan.inputs.push(push(input, passing, context)?);
    }
    Ok(plan.filter(staying))
}

/// Whether a conjunct can move below a node with one input.
fn passes(node: &Node, conjunct: &Expr) -> bool {
    match node {
        Node::Generate(_) | Node::Windows(_) => !mentions(conjunct, &node.adds()),
        Node::Watermark(watermark) => !mentions(conjunct, &[watermark.column]),
        Node::Aggregate(aggregate) => {
            !aggregate.keys.is_empty() && conjunct.columns().iter().all(|column| aggregate.keys.contains(column))
        }
        Node::BatchWindow(_) => !conjunct.uses_batch_time(),
        Node::Sort(_) | Node::Repartition { .. } | Node::OnlyEvery(_) => true,
        _ => false,
    }
}

fn add(conjuncts: &mut Vec<Expr>, more: impl IntoIterator<Item = Expr>) {
    for conjunct in more {
        if !conjuncts.contains(&conjunct) {
            conjuncts.push(conjunct);
        }
    }
}

/// To pass a definition, a conjunct must compute it a second time, which is worth it only to get below a watermark.
/// Otherwise just the definitions that it uses are made before it, so the rest cannot fail on rows that it drops.
fn through_definitions(
    input: Plan,
    mut columns: Vec<(ColumnId, Expr)>,
    conjuncts: Vec<Expr>,
    context: &Context<'_>,
) -> Result<Plan> {
    let is_barrier = conjuncts.is_empty() || columns.iter().any(|(_, value)| !value.is_deterministic());
    let must_pass = !is_barrier && input.has_watermark();
    let (mut passing, mut staying) = (Vec::new(), Vec::new());
    for conjunct in conjuncts {
        let used = conjunct.columns();
        let is_free = columns.iter().all(|(column, value)| !used.contains(column) || is_trivial(value));
        let inlined = inline(&conjunct, &columns);
        // An earlier conjunct may guard a later one, so they keep their order where they can.
        let passes =
            if must_pass { is_free || is_within(&inlined, MAX_INLINED_NODES) } else { is_free && staying.is_empty() };
        if passes && !is_barrier { passing.push(inlined) } else { staying.push(conjunct) }
    }
    let mut plan = push(input, passing, context)?;
    let mut tests = Vec::new();
    for conjunct in staying {
        let used = conjunct.columns();
        let needed: Vec<_> = columns.extract_if(.., |(column, _)| used.contains(column)).collect();
        if !needed.is_empty() {
            plan = plan.filter(std::mem::take(&mut tests)).extend(needed);
        }
        tests.push(conjunct);
    }
    Ok(plan.filter(tests).extend(columns))
}

fn through_join(mut plan: Plan, mut join: Join, conjuncts: Vec<Expr>, context: &Context<'_>) -> Result<Plan> {
    let parts = JoinParts::of(&plan, &join);
    join.kind =
        without_needless_nulls(join.kind, [0, 1].map(|side| implied::rejects_nulls(&conjuncts, &parts.columns[side])));
    // Which sides a filter above can move to, and which a part of the condition can.
    let (takes_filter, takes_condition) = match join.kind {
        JoinKind::Inner => ([true, true], [true, true]),
        JoinKind::Semi => ([true, false], [true, true]),
        JoinKind::Left | JoinKind::Anti | JoinKind::Mark => ([true, false], [false, true]),
        JoinKind::Right => ([false, true], [true, false]),
        JoinKind::Full => ([false, false], [false, false]),
    };
    // Static data is computed once, so what changes from batch to batch stays out of it.
    let target = |conjunct: &Expr, takes: [bool; 2]| {
        let can_hold = |side: usize| plan.inputs[side].streams || !conjunct.uses_batch_time();
        parts.side_of(conjunct).filter(|&side| takes[side] && can_hold(side) && conjunct.is_deterministic())
    };

    let mut pushed = [Vec::new(), Vec::new()];
    let (mut condition, mut staying) = (Vec::new(), Vec::new());
    for conjunct in std::mem::take(&mut join.condition) {
        match target(&conjunct, takes_condition) {
            Some(side) => pushed[side].push(conjunct),
            None if conjunct != literal::boolean(true) => condition.push(conjunct),
            None => {}
        }
    }
    for conjunct in conjuncts {
        match target(&conjunct, takes_filter) {
            Some(side) => pushed[side].push(conjunct),
            None if join.kind == JoinKind::Inner => condition.push(conjunct),
            None => staying.push(conjunct),
        }
    }

    for side in [0, 1].into_iter().filter(|&side| plan.inputs[side].has_watermark()) {
        let mut implied = if takes_filter[side] { implied::not_null(&staying, context)? } else { Vec::new() };
        if takes_condition[side] {
            implied.extend(implied::not_null(&condition, context)?);
            for conjunct in &condition {
                implied.extend(implied::restricted(conjunct, &parts.columns[side], context)?);
            }
            let known = [implied::facts(&plan.inputs[1 - side]), pushed[1 - side].clone(), condition.clone()].concat();
            implied.extend(implied::across_equalities(&known, &condition));
        }
        add(&mut pushed[side], implied.into_iter().filter(|conjunct| target(conjunct, [true, true]) == Some(side)));
    }

    let inputs = std::mem::take(&mut plan.inputs).into_iter().zip(pushed);
    plan.inputs = inputs.map(|(input, conjuncts)| push(input, conjuncts, context)).collect::<Result<_>>()?;
    plan.node = Node::Join(Join { condition, ..join });
    Ok(plan.filter(staying))
}

/// An outer join need not make rows that the filter above it would drop.
fn without_needless_nulls(kind: JoinKind, rejects_nulls: [bool; 2]) -> JoinKind {
    match (kind, rejects_nulls) {
        (JoinKind::Left, [_, true]) | (JoinKind::Right, [true, _]) | (JoinKind::Full, [true, true]) => JoinKind::Inner,
        (JoinKind::Full, [true, false]) => JoinKind::Left,
        (JoinKind::Full, [false, true]) => JoinKind::Right,
        _ => kind,
    }
}
