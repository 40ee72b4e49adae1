//! Columns whose definitions wait until a clause needs them.
//!
//! Whether `explode(x)` or a subquery is computed before or after grouping depends on what uses it, which is not
//! known until the whole `SELECT` has been read.

use tidewheel_error::Result;
use tidewheel_functions::Expr;

use super::binder::{Binder, Clause};
use crate::logical::expression::replace;
use crate::logical::{Analytic, ColumnId, Columns, Join, Node, Plan, Role};

/// A node that has no input yet.
pub(super) struct Definition {
    pub(super) node: Node,
    /// For a join, its right side.
    pub(super) subquery: Option<Plan>,
    pub(super) offset: usize,
}

impl Definition {
    fn adds(&self) -> Columns {
        self.node.adds().into_iter().chain(self.subquery.iter().flat_map(Plan::defined)).collect()
    }

    pub(super) fn rewrite(&mut self, replacement: &impl Fn(&Expr) -> Option<Expr>) {
        let expressions: Vec<&mut Expr> = match &mut self.node {
            Node::Extend(columns) => columns.iter_mut().map(|(_, expr)| expr).collect(),
            Node::Filter(conjuncts) | Node::Join(Join { condition: conjuncts, .. }) => conjuncts.iter_mut().collect(),
            Node::Generate(generate) => vec![&mut generate.collection],
            Node::Windows(window) => vec![&mut window.time],
            Node::Sort(order) => order.iter_mut().map(|order| &mut order.value).collect(),
            Node::Analytic(Analytic { partition, order, calls }) => {
                let arguments = calls.iter_mut().flat_map(|(.., arguments)| arguments);
                partition.iter_mut().chain(order.iter_mut().map(|order| &mut order.value)).chain(arguments).collect()
            }
            _ => Vec::new(),
        };
        expressions.into_iter().for_each(|expr| *expr = replace(expr, replacement));
    }
}

impl Binder<'_, '_> {
    pub(super) fn defer(&mut self, node: Node, subquery: Option<Plan>, offset: usize) -> Result<()> {
        if self.clause == Clause::Constant {
            return Err(self.analyzer.error(offset, "only constants can be used here"));
        }
        self.pending.push(Definition { node, subquery, offset });
        Ok(())
    }

    /// A column for a value.
    pub(super) fn defer_value(&mut self, name: &str, value: Expr, role: Role, offset: usize) -> Result<ColumnId> {
        let column = self.analyzer.context.add_column(name, value.data_type(), role);
        self.analyzer.context.inherit_interval(column, [&value]);
        self.defer(Node::Extend(vec![(column, value)]), None, offset)?;
        Ok(column)
    }

    /// These columns, and all that their waiting definitions use.
    pub(super) fn with_dependencies(&self, mut columns: Columns) -> Columns {
        for definition in self.pending.iter().rev() {
            if !definition.adds().is_disjoint(&columns) {
                columns.extend(definition.node.uses());
            }
        }
        columns
    }

    /// Adds to a plan whatever it lacks of these columns.
    pub(super) fn provide(&mut self, mut plan: Plan, columns: Columns) -> Result<Plan> {
        let columns = self.with_dependencies(columns);
        let (needed, rest) = std::mem::take(&mut self.pending)
            .into_iter()
            .partition::<Vec<_>, _>(|definition| !definition.adds().is_disjoint(&columns));
        self.pending = rest;

        let mut merged: Vec<Definition> = Vec::new();
        // What the last of them adds.
        let mut added = Columns::new();
        for mut definition in needed {
            let (adds, is_independent) = (definition.adds(), definition.node.uses().is_disjoint(&added));
            match (merged.last_mut().map(|last| &mut last.node), &mut definition.node) {
                (Some(Node::Extend(columns)), Node::Extend(more)) if is_independent => columns.append(more),
                (Some(Node::Analytic(last)), Node::Analytic(next))
                    if is_independent && last.partition == next.partition && last.order == next.order =>
                {
                    last.calls.append(&mut next.calls);
                }
                _ => {
                    added.clear();
                    merged.push(definition);
                }
            }
            added.extend(adds);
        }
        for Definition { node, subquery, offset } in merged {
            let sessions = node.adds().into_iter().filter(|&column| self.is_new_session(&node, column));
            let guards = sessions.map(|column| self.is_not_empty(column)).collect::<Result<_>>()?;
            plan = self.analyzer.plan(offset, node, std::iter::once(plan).chain(subquery).collect())?.filter(guards);
        }
        Ok(plan)
    }

    /// Gives each side of a join the definitions that its condition needs.
    pub(super) fn provide_to_sides(&mut self, sides: Vec<Plan>, columns: &Columns, offset: usize) -> Result<Vec<Plan>> {
        let defined: Vec<Columns> = sides.iter().map(Plan::defined).collect();
        let mut wanted = [Columns::new(), Columns::new()];
        for &column in columns {
            let needs = self.with_dependencies(Columns::from([column]));
            let Some(side) = [0, 1].into_iter().find(|side| needs.is_disjoint(&defined[1 - side])) else {
                return Err(self
                    .analyzer
                    .unsupported(offset, "in a join's condition, a subquery that uses both sides"));
            };
            wanted[side].insert(column);
        }
        sides.into_iter().zip(wanted).map(|(plan, columns)| self.provide(plan, columns)).collect()
    }

    /// Puts a node on a plan, after what it needs.
    pub(super) fn apply(&mut self, plan: Plan, node: Node, offset: usize) -> Result<Plan> {
        let plan = self.provide(plan, node.uses())?;
        self.analyzer.plan(offset, node, vec![plan])
    }
}
