//! Moving the joins that stand for subqueries below watermarks.
//!
//! To Spark a subquery is part of a filter until filters have moved, so the rows that it rejects do not move a
//! watermark, unlike those that a join written out rejects.

use super::filters::{MAX_INLINED_NODES, open_sides};
use crate::logical::expression::{columns_of, inline, is_within, mentions};
use crate::logical::{ColumnId, Columns, Join, Node, Origin, Plan};
use crate::physical::JoinKind;

/// A join to static data, apart from its left side.
#[derive(Clone)]
pub(super) struct Subquery {
    join: Join,
    rows: Plan,
    origin: Origin,
}

impl Subquery {
    /// The subquery at the top of a plan, and the column that it tests, if it only filters rows by one column.
    pub(super) fn testing_one_column(plan: &Plan) -> Option<(ColumnId, Self)> {
        let Node::Join(join) = &plan.node else { return None };
        let rows = &plan.inputs[1];
        if !join.is_subquery || rows.streams || !matches!(join.kind, JoinKind::Semi | JoinKind::Anti) {
            return None;
        }
        let is_lasting = join.condition.iter().all(|test| test.is_deterministic() && !test.uses_batch_time());
        let used = &columns_of(&join.condition) - &rows.defined();
        let column = *used.first().filter(|_| is_lasting && used.len() == 1)?;
        Some((column, Self { join: join.clone(), rows: rows.clone(), origin: plan.origin.clone() }))
    }

    /// The same test of other columns. The copies share the subquery's own column ids, which nothing above a semi or
    /// an anti join can see.
    pub(super) fn map_columns(&self, column: &impl Fn(ColumnId) -> ColumnId) -> Self {
        let mut copy = self.clone();
        copy.join.condition.iter_mut().for_each(|conjunct| *conjunct = conjunct.map_columns(column));
        copy
    }

    /// Tests a plan's rows, unless this subquery is already in it, where its ids would be ambiguous.
    pub(super) fn apply(self, plan: Plan) -> Plan {
        if !plan.defined().is_disjoint(&self.rows.defined()) {
            return plan;
        }
        Plan::new(Node::Join(self.join), vec![plan, self.rows], self.origin)
    }
}

pub(super) fn push(plan: Plan) -> Plan {
    match plan.map_inputs(push) {
        Plan { node: Node::Join(join), mut inputs, origin, .. } if join.is_subquery && !inputs[1].streams => {
            let rows = inputs.remove(1);
            place(Subquery { join, rows, origin }, inputs.remove(0))
        }
        other => other,
    }
}

fn place(mut subquery: Subquery, mut plan: Plan) -> Plan {
    let condition = &subquery.join.condition;
    let used: Columns = columns_of(condition).difference(&subquery.rows.defined()).copied().collect();
    let only_filters = matches!(subquery.join.kind, JoinKind::Semi | JoinKind::Anti);
    let input = match &plan.node {
        _ if !plan.has_watermark() => None,
        Node::Filter(_) | Node::Sort(_) | Node::Repartition { .. } | Node::OnlyEvery(_) => Some(0),
        Node::Watermark(watermark) => (!used.contains(&watermark.column)).then_some(0),
        Node::Generate(_) | Node::Windows(_) => condition.iter().all(|c| !mentions(c, &plan.node.adds())).then_some(0),
        Node::Extend(columns) if columns.iter().all(|(_, value)| value.is_deterministic()) => {
            let inlined: Vec<_> = condition.iter().map(|conjunct| inline(conjunct, columns)).collect();
            let fits = inlined.iter().all(|conjunct| is_within(conjunct, MAX_INLINED_NODES));
            if fits {
                subquery.join.condition = inlined;
            }
            fits.then_some(0)
        }
        Node::Aggregate(aggregate) if only_filters && !aggregate.keys.is_empty() => {
            used.iter().all(|column| aggregate.keys.contains(column)).then_some(0)
        }
        Node::Join(join) => (0..2).find(|&side| {
            let input = &plan.inputs[side];
            open_sides(join.kind).0[side] && input.streams && used.is_subset(&input.defined())
        }),
        Node::Union(columns) if only_filters => {
            for (position, branch) in std::mem::take(&mut plan.inputs).into_iter().enumerate() {
                let own = |column| columns.iter().find(|(id, _)| *id == column).map_or(column, |(_, of)| of[position]);
                plan.inputs.push(place(subquery.map_columns(&own), branch));
            }
            return plan;
        }
        _ => None,
    };
    let Some(input) = input else {
        return Plan::new(Node::Join(subquery.join), vec![plan, subquery.rows], subquery.origin);
    };
    let below = place(subquery, plan.inputs.remove(input));
    plan.inputs.insert(input, below);
    plan
}
