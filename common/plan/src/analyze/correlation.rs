//! Lifting a subquery's uses of outer columns into the condition of a join.

use sqlparser::ast::Query;
use tidewheel_error::{Error, Result};
use tidewheel_functions::{Expr, literal};

use super::{Analyzer, Field, Relation};
use crate::logical::expression::as_call;
use crate::logical::{ColumnId, Node, Plan};
use crate::physical::JoinKind;

impl Plan {
    /// Whether it uses a column from before `first`.
    pub(super) fn is_correlated(&self, first: ColumnId) -> bool {
        self.nodes().any(|plan| uses_outer(&plan.node, first))
    }
}

fn uses_outer(node: &Node, first: ColumnId) -> bool {
    node.uses().first().is_some_and(|&column| column < first)
}

fn is_outer(expr: &Expr, first: ColumnId) -> bool {
    expr.columns().first().is_some_and(|&column| column < first)
}

fn unsupported(plan: &Plan) -> Error {
    plan.refuse(
        "a subquery can use the outer query's columns only in its WHERE clause, and under an aggregate or a LIMIT \
         only in equalities; write this as a join",
    )
}

impl<'a> Analyzer<'a> {
    /// A subquery that may use `outer`, and the first id that is its own.
    pub(super) fn correlated(&mut self, query: &'a Query, outer: &[Field]) -> Result<(Relation, ColumnId)> {
        let first = self.context.column_count();
        self.frame.outer.push(outer.to_vec());
        let rows = self.query(query);
        self.frame.outer.pop();
        Ok((rows?, first))
    }

    /// A plan that uses no outer column, and the condition that picks each outer row's part of it.
    pub(super) fn decorrelate(&mut self, mut plan: Plan, first: ColumnId) -> Result<(Plan, Vec<Expr>)> {
        if !plan.is_correlated(first) {
            return Ok((plan, Vec::new()));
        }
        let mut lifted = Vec::new();
        let mut lift = |conjuncts: &mut Vec<Expr>| lifted.extend(conjuncts.extract_if(.., |c| is_outer(c, first)));
        // Which inputs a condition can be lifted from.
        let open: &[bool] = match &mut plan.node {
            Node::Filter(conjuncts) => {
                lift(conjuncts);
                &[true]
            }
            Node::Join(join) if join.kind == JoinKind::Inner => {
                lift(&mut join.condition);
                &[true, true]
            }
            Node::Join(join) if join.kind == JoinKind::Right => &[false, true],
            Node::Join(join) if join.kind != JoinKind::Full => &[true, false],
            Node::Aggregate(aggregate) if aggregate.group_columns().next().is_some() => {
                return self.decorrelate_groups(plan, first);
            }
            Node::Limit { .. } => return self.decorrelate_limit(plan, first),
            Node::Extend(_) | Node::Generate(_) | Node::Windows(_) | Node::Sort(_) | Node::Repartition { .. } => {
                &[true]
            }
            _ => &[],
        };
        if uses_outer(&plan.node, first) {
            return Err(unsupported(&plan));
        }
        for (position, input) in std::mem::take(&mut plan.inputs).into_iter().enumerate() {
            let (input, more) = self.decorrelate(input, first)?;
            if !more.is_empty() && open.get(position) != Some(&true) {
                return Err(unsupported(&plan));
            }
            plan.inputs.push(input);
            lifted.extend(more);
        }
        Ok((plan, lifted))
    }

    /// An aggregate for each outer row is one aggregate, grouped by what the outer rows are compared with.
    pub(super) fn decorrelate_groups(&mut self, mut plan: Plan, first: ColumnId) -> Result<(Plan, Vec<Expr>)> {
        if uses_outer(&plan.node, first) {
            return Err(unsupported(&plan));
        }
        let (input, keys, condition) = self.keyed(plan.inputs.remove(0), first)?;
        plan.inputs.push(input);
        if let Node::Aggregate(aggregate) = &mut plan.node {
            aggregate.keys.extend(keys);
        }
        Ok((plan, condition))
    }

    /// A limit for each outer row is a limit on the numbers of the rows that share its key.
    fn decorrelate_limit(&mut self, plan: Plan, first: ColumnId) -> Result<(Plan, Vec<Expr>)> {
        let Node::Limit { offset, count } = plan.node else { return Err(unsupported(&plan)) };
        let origin = plan.origin.clone();
        let (input, order) = match plan.into_input() {
            Plan { node: Node::Sort(order), mut inputs, .. } => (inputs.remove(0), order),
            other => (other, Vec::new()),
        };
        let (input, keys, condition) = self.keyed(input, first)?;
        let (node, number) = self.row_numbers(keys.into_iter().map(|key| self.context.column(key)).collect(), order)?;
        let numbered = Plan::new(node, vec![input], origin);
        if uses_outer(&numbered.node, first) {
            return Err(unsupported(&numbered));
        }
        let bound = |rows: u64| literal::long(i64::try_from(rows).unwrap_or(i64::MAX));
        let last = offset.saturating_add(count.unwrap_or(u64::MAX));
        let kept = self.context.call("between", vec![number, bound(offset + 1), bound(last)])?;
        Ok((numbered.filter(vec![kept]), condition))
    }

    /// As [`decorrelate`](Self::decorrelate), where the condition may use the plan only through some new key columns.
    fn keyed(&mut self, plan: Plan, first: ColumnId) -> Result<(Plan, Vec<ColumnId>, Vec<Expr>)> {
        let (plan, mut condition) = self.decorrelate(plan, first)?;
        let is_only_outer = |expr: &Expr| expr.columns().last().is_none_or(|&column| column < first);
        let mut keys = Vec::new();
        for conjunct in condition.iter_mut().filter(|conjunct| !is_only_outer(conjunct)) {
            let Some((operator @ ("=" | "<=>"), [a, b])) = as_call(conjunct) else { return Err(unsupported(&plan)) };
            let (outer, inner) = if is_only_outer(a) { (a, b) } else { (b, a) };
            if !is_only_outer(outer) || is_outer(inner, first) {
                return Err(unsupported(&plan));
            }
            let key = self.context.define("key", inner.clone());
            *conjunct = self.context.call(operator, vec![outer.clone(), self.context.column(key.0)])?;
            keys.push(key);
        }
        let columns = keys.iter().map(|(column, _)| *column).collect();
        Ok((plan.extend(keys), columns, condition))
    }
}
