//! Moving each conjunct of each filter as far down as Spark does.

use tidewheel_error::Result;
use tidewheel_functions::{Expr, literal};

use super::facts::{Fact, across_equalities, facts};
use super::implied;
use crate::logical::expression::{as_column, inline, is_trivial, is_within, mentions};
use crate::logical::{ColumnId, Context, Join, Node, Plan};
use crate::physical::JoinKind;
use crate::streaming::join::JoinParts;

/// A conjunct does not move past definitions that would make it larger than this, since through a chain of views it
/// could double at each.
pub(super) const MAX_INLINED_NODES: usize = 500;
/// How far back a repeat of a conjunct is looked for.
const MAX_COMPARED: usize = 32;

/// The plan with its filters moved down, and with `conjuncts`, which are deterministic, applied to its rows.
pub(super) fn push(mut plan: Plan, mut conjuncts: Vec<Expr>, context: &Context<'_>) -> Result<Plan> {
    match &mut plan.node {
        Node::Filter(own) => {
            let (mut movable, fixed): (Vec<_>, Vec<_>) =
                implied::simplify(own, context)?.into_iter().partition(Expr::is_deterministic);
            if fixed.is_empty() {
                movable.append(&mut conjuncts);
            }
            return Ok(push(plan.into_input(), without_repeats(movable), context)?.filter(fixed).filter(conjuncts));
        }
        Node::Extend(columns) => {
            let columns = std::mem::take(columns);
            return through_definitions(plan.into_input(), columns, conjuncts, context);
        }
        Node::Join(join) => {
            let join = Join { condition: without_repeats(implied::simplify(&join.condition, context)?), ..*join };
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
    let (passing, staying): (Vec<_>, Vec<_>) = conjuncts.into_iter().partition(|conjunct| passes(&plan.node, conjunct));
    if let Some(input) = plan.inputs.pop() {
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
    let (takes_filter, takes_condition) = open_sides(join.kind);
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

    let inputs = std::mem::take(&mut plan.inputs).into_iter().zip(pushed);
    plan.inputs = inputs.map(|(input, conjuncts)| push(input, conjuncts, context)).collect::<Result<_>>()?;
    plan.node = Node::Join(Join { condition, ..join });
    Ok(plan.filter(staying))
}

/// Which sides of a join a filter above it can move to, and which a part of its condition can.
pub(super) fn open_sides(kind: JoinKind) -> ([bool; 2], [bool; 2]) {
    match kind {
        JoinKind::Inner => ([true, true], [true, true]),
        JoinKind::Semi => ([true, false], [true, true]),
        JoinKind::Left | JoinKind::Anti | JoinKind::Mark => ([true, false], [false, true]),
        JoinKind::Right => ([false, true], [true, false]),
        JoinKind::Full => ([false, false], [false, false]),
    }
}

/// Adds the filters that the plan implies, where a watermark might see the difference.
///
/// Spark does this once, between two rounds of moving filters. So nothing more is inferred from an inferred filter,
/// nor from a join that such a filter makes inner.
pub(super) fn infer(mut plan: Plan, context: &Context<'_>) -> Result<Plan> {
    if !plan.has_watermark() {
        return Ok(plan);
    }
    let (mut implied, mut subqueries) = ([Vec::new(), Vec::new()], [Vec::new(), Vec::new()]);
    match &plan.node {
        Node::Filter(conjuncts) => implied[0] = implied::not_null(conjuncts, context)?,
        Node::Generate(generate) if !generate.outer && as_column(&generate.collection).is_some() => {
            implied[0].push(implied::has_elements(generate.collection.clone(), context)?);
        }
        Node::Join(join) => {
            let parts = JoinParts::of(&plan, join);
            for side in (0..2).filter(|&side| open_sides(join.kind).1[side] && plan.inputs[side].has_watermark()) {
                let mut found = implied::not_null(&join.condition, context)?;
                for conjunct in &join.condition {
                    found.extend(implied::restricted(conjunct, &parts.columns[side], context)?);
                }
                let known = [facts(&plan.inputs[1 - side], context)?, Fact::among(&join.condition)].concat();
                for fact in across_equalities(&known, &join.condition) {
                    match fact {
                        Fact::Condition(condition) => found.push(condition),
                        Fact::Subquery(column, test) if parts.columns[side].contains(&column) => {
                            subqueries[side].push(test)
                        }
                        Fact::Subquery(..) => {}
                    }
                }
                found.retain(|conjunct| parts.side_of(conjunct) == Some(side) && conjunct.is_deterministic());
                implied[side] = found;
            }
        }
        _ => {}
    }
    let mut implied = implied.into_iter().zip(subqueries);
    for input in std::mem::take(&mut plan.inputs) {
        let (conditions, subqueries) = implied.next().unwrap_or_default();
        let input = infer(input, context)?.filter(conditions);
        plan.inputs.push(subqueries.into_iter().fold(input, |input, subquery| subquery.apply(input)));
    }
    Ok(plan)
}

/// The first of each conjunct.
fn without_repeats(conjuncts: Vec<Expr>) -> Vec<Expr> {
    let mut kept = Vec::new();
    for conjunct in conjuncts {
        if !kept.iter().rev().take(MAX_COMPARED).any(|earlier| *earlier == conjunct) {
            kept.push(conjunct);
        }
    }
    kept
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
