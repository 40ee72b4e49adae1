//! `EXISTS`, `IN` and scalar subqueries, each of which becomes a join.

use arrow::datatypes::DataType;
use sqlparser::ast::{self, Query};
use tidewheel_error::Result;
use tidewheel_functions::{Expr, literal};

use super::binder::Binder;
use super::pending::Definition;
use crate::logical::expression::{as_call, as_column, inline, replace};
use crate::logical::{Aggregate, ColumnId, Columns, Grouping, Join, Node, Plan, Role};
use crate::physical::JoinKind;
use crate::syntax::node;

/// A subquery's rows.
struct Subquery {
    plan: Plan,
    /// Its select list, which may use columns of the query around it.
    values: Vec<Expr>,
    /// Lower ids belong to the queries around it.
    first_column: ColumnId,
}

impl<'a> Binder<'_, 'a> {
    fn subquery(&mut self, query: &'a Query, offset: usize) -> Result<Subquery> {
        let (rows, first_column) = self.analyzer.correlated(query, &self.fields)?;
        let mut values: Vec<_> = rows.visible().map(|field| self.context().column(field.column)).collect();
        let mut plan = rows.plan;
        while let Node::Extend(columns) = &plan.node
            && plan.is_correlated(first_column)
        {
            values = values.iter().map(|value| inline(value, columns)).collect();
            values.iter().try_for_each(|value| self.check_growth(value, offset))?;
            plan = plan.into_input();
        }
        Ok(Subquery { plan, values, first_column })
    }

    /// A column that says whether a row has a match in `plan`.
    fn mark(&mut self, plan: Plan, condition: Vec<Expr>, offset: usize) -> Result<Expr> {
        let mark = self.analyzer.context.add_column("exists", &DataType::Boolean, Role::default());
        let plan = if condition.is_empty() { self.first_row(plan, offset)? } else { plan };
        self.defer(
            Node::Join(Join { kind: JoinKind::Mark, condition, mark: Some(mark), is_subquery: true }),
            Some(plan),
            offset,
        )?;
        Ok(self.context().column(mark))
    }

    fn first_row(&self, plan: Plan, offset: usize) -> Result<Plan> {
        self.analyzer.plan(offset, Node::Limit { offset: 0, count: Some(1) }, vec![plan])
    }

    pub(super) fn exists(&mut self, query: &'a Query, offset: usize) -> Result<Expr> {
        let Subquery { plan, first_column, .. } = self.subquery(query, offset)?;
        let (plan, condition) = self.analyzer.decorrelate(plan, first_column)?;
        self.mark(plan, condition, offset)
    }

    pub(super) fn in_subquery(
        &mut self,
        value: &'a ast::Expr,
        query: &'a Query,
        negated: bool,
        offset: usize,
    ) -> Result<Expr> {
        let row = match node::as_call(value) {
            Some(("struct", values)) => values,
            _ => vec![value],
        };
        let row = self.apart(false, |this| this.bind_all(&row))?;
        let (plan, mut condition, equalities) = self.compared(&row, query, offset)?;
        condition.extend(equalities);
        let found = self.mark(plan, condition, offset)?;
        if !negated {
            return Ok(found);
        }

        // `NOT IN` is true only if every comparison is false, so a second join looks for one that is null.
        let (mut plan, mut condition, mut equalities) = self.compared(&row, query, offset)?;
        let listed = as_call(&equalities[0]).and_then(|(_, operands)| operands.get(1)).cloned();
        if let (Some(listed), [value], true) = (listed, row.as_slice(), condition.is_empty())
            && listed.columns().is_subset(&plan.defined())
        {
            // Only two things about the list matter: whether it has a null, and whether it has anything.
            let (is_null, test) =
                self.analyzer.context.define("is_null", self.analyzer.context.call("isnull", vec![listed])?);
            let kinds = Aggregate { grouping: Grouping::Keys, keys: vec![is_null], calls: Vec::new() };
            plan = self.analyzer.plan(offset, Node::Aggregate(kinds), vec![plan.extend(vec![(is_null, test)])])?;
            let either = [self.call("isnull", vec![value.clone()], offset)?, self.context().column(is_null)];
            condition.push(self.context().connect("or", &either)?);
        } else {
            equalities = vec![self.context().connect("and", &equalities)?];
            condition.push(self.call("isnull", equalities, offset)?);
        }
        let unknown = self.mark(plan, condition, offset)?;
        self.call("not", vec![self.call("or", vec![found, unknown], offset)?], offset)
    }

    /// A subquery's rows, its correlation, and the comparison of each of its columns with `row`.
    fn compared(&mut self, row: &[Expr], query: &'a Query, offset: usize) -> Result<(Plan, Vec<Expr>, Vec<Expr>)> {
        let Subquery { plan, values, first_column } = self.subquery(query, offset)?;
        if values.len() != row.len() || row.is_empty() {
            let message =
                format!("IN has {} values on its left, but its subquery has {} columns", row.len(), values.len());
            return Err(self.analyzer.error(offset, message));
        }
        let (plan, condition) = self.analyzer.decorrelate(plan, first_column)?;
        let equalities =
            row.iter().zip(values).map(|(value, listed)| self.call("=", vec![value.clone(), listed], offset));
        Ok((plan, condition, equalities.collect::<Result<_>>()?))
    }

    pub(super) fn scalar_subquery(&mut self, query: &'a Query, offset: usize) -> Result<Expr> {
        let Subquery { mut plan, mut values, first_column } = self.subquery(query, offset)?;
        let (Some(mut value), true) = (values.pop(), values.is_empty()) else {
            return Err(self.analyzer.error(offset, "a subquery that is used as a value must have one column"));
        };
        if !matches!(&plan.node, Node::Aggregate(aggregate) if aggregate.group_columns().next().is_none()) {
            let count = self.analyzer.own_aggregate("count", Vec::new(), offset)?;
            let first = self.analyzer.own_aggregate("first", vec![value], offset)?;
            let too_many = self.call(">", vec![self.context().column(count.column), literal::long(1)], offset)?;
            let failure = literal::string("a subquery that is used as a value gave more than one row");
            let failure = self.call("raise_error", vec![failure], offset)?;
            value = self.call("case", vec![too_many, failure, self.context().column(first.column)], offset)?;
            let one_row = Aggregate { grouping: Grouping::Keys, keys: Vec::new(), calls: vec![count, first] };
            plan = self.analyzer.plan(offset, Node::Aggregate(one_row), vec![plan])?;
        }

        // A row with no match takes what the aggregates give for no rows, which for a count is not null.
        let mut defaults = Vec::new();
        if let Node::Aggregate(aggregate) = &plan.node {
            for call in &aggregate.calls {
                let mut accumulator = call.function.accumulator();
                accumulator.grow(1);
                defaults.push((call.column, Expr::Literal(accumulator.finish(&[0])?)));
            }
        }
        let (plan, condition) = self.analyzer.decorrelate_groups(plan, first_column)?;
        let (present, yes) = self.analyzer.context.define("present", literal::boolean(true));
        let mut results = Vec::new();
        for (column, default) in defaults {
            let choice = vec![self.context().column(present), self.context().column(column), default];
            results.push((self.context().column(column), self.call("case", choice, offset)?));
        }
        let join = Join { kind: JoinKind::Left, condition, mark: None, is_subquery: true };
        self.defer(Node::Join(join), Some(plan.extend(vec![(present, yes)])), offset)?;
        Ok(replace(&value, &|expr| results.iter().find(|(column, _)| column == expr).map(|(_, result)| result.clone())))
    }

    /// The columns that waiting subqueries add.
    pub(super) fn subquery_columns(&self) -> Columns {
        let joins =
            self.pending.iter().filter_map(|definition| Some((&definition.node, definition.subquery.as_ref()?)));
        joins.flat_map(|(node, plan)| node.adds().into_iter().chain(plan.defined())).collect()
    }

    /// If a condition is just a mark or its opposite, takes the join that makes it, as a semi or an anti join.
    pub(super) fn take_as_join(&mut self, condition: &Expr) -> Option<Definition> {
        let (mark, kind) = match as_call(condition) {
            Some(("not", [mark])) => (as_column(mark)?, JoinKind::Anti),
            _ => (as_column(condition)?, JoinKind::Semi),
        };
        let position =
            self.pending.iter().position(|d| matches!(&d.node, Node::Join(join) if join.mark == Some(mark)))?;
        let mut definition = self.pending.remove(position);
        if let Node::Join(join) = &mut definition.node {
            (join.kind, join.mark) = (kind, None);
        }
        Some(definition)
    }
}
