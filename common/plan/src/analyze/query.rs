//! A whole query: `WITH`, its body, `ORDER BY` and `LIMIT`.

use arrow::array::AsArray;
use arrow::datatypes::{DataType, Int64Type};
use sqlparser::ast::{self, LimitClause, Query, SetExpr};
use tidewheel_error::Result;
use tidewheel_functions::types;

use super::binder::{Binder, Clause};
use super::scope::same_name;
use super::{Analyzer, Relation};
use crate::logical::Node;
use crate::syntax::{self, MAX_NESTING, node};

impl<'a> Analyzer<'a> {
    pub(super) fn query(&mut self, query: &'a Query) -> Result<Relation> {
        let offset = node::query_position(query);
        if self.query_depth > MAX_NESTING {
            return Err(self.error(offset, format_args!("with the views that it reads, {}", syntax::too_deep())));
        }
        let outer_ctes = self.frame.ctes.len();
        if let Some(with) = &query.with {
            if with.recursive {
                return Err(self.unsupported(node::offset(with.with_token.0.span.start), "WITH RECURSIVE"));
            }
            self.frame.ctes.extend(&with.cte_tables);
        }
        self.query_depth += 1;
        let rows = self.ordered(query, offset).and_then(|rows| self.limit(rows, query.limit_clause.as_ref()));
        self.query_depth -= 1;
        self.frame.ctes.truncate(outer_ctes);
        rows
    }

    fn ordered(&mut self, query: &'a Query, offset: usize) -> Result<Relation> {
        match (&*query.body, &query.order_by) {
            (SetExpr::Select(select), order) => self.select(select, order.as_ref()),
            (body, None) => self.body(body),
            (body, Some(order)) => {
                let Relation { plan, fields } = self.body(body)?;
                let mut binder = Binder::new(self, fields, Clause::OrderBy);
                let outputs: Vec<_> = binder.fields.iter().map(|field| field.column).collect();
                let (order, position) = binder.order_by(order, &outputs)?;
                if !binder.aggregates.is_empty() {
                    return Err(binder.analyzer.unsupported(offset, "an aggregate in the ORDER BY of a set operation"));
                }
                let plan = binder.apply(plan, Node::Sort(order), position)?;
                Ok(Relation { plan, fields: binder.fields })
            }
        }
    }

    pub(super) fn body(&mut self, body: &'a SetExpr) -> Result<Relation> {
        match body {
            SetExpr::Select(select) => self.select(select, None),
            SetExpr::Query(query) => self.query(query),
            SetExpr::Values(values) => self.values(values, node::body_position(body)),
            SetExpr::SetOperation { .. } => self.set_operation(body),
            _ => Err(self.error(0, "this must be a query that starts with SELECT, WITH or VALUES")),
        }
    }

    /// The common table expression of this name, if one is in sight.
    pub(super) fn cte(&mut self, name: &str) -> Result<Option<Relation>> {
        let Some(index) = self.frame.ctes.iter().rposition(|cte| same_name(&cte.alias.name.value, name)) else {
            return Ok(None);
        };
        let later = self.frame.ctes.split_off(index);
        let cte = later[0];
        let rows = self.query(&cte.query);
        self.frame.ctes.extend(later);
        self.alias(rows?, Some(&cte.alias)).map(Some)
    }

    fn limit(&mut self, rows: Relation, clause: Option<&'a LimitClause>) -> Result<Relation> {
        let (limit, skip) = match clause {
            Some(LimitClause::LimitOffset { limit, offset, .. }) => (limit.as_ref(), offset.as_ref().map(|o| &o.value)),
            Some(LimitClause::OffsetCommaLimit { offset, limit }) => (Some(limit), Some(offset)),
            None => (None, None),
        };
        let Some(position) = limit.or(skip).map(node::position) else { return Ok(rows) };
        let count = limit.map(|limit| self.count(limit, "LIMIT")).transpose()?;
        let offset = skip.map(|skip| self.count(skip, "OFFSET")).transpose()?.unwrap_or(0);
        Ok(Relation { plan: self.plan(position, Node::Limit { offset, count }, vec![rows.plan])?, ..rows })
    }

    /// A constant number of rows.
    pub(super) fn count(&mut self, expr: &'a ast::Expr, what: &str) -> Result<u64> {
        let offset = node::position(expr);
        let value = Binder::new(self, Vec::new(), Clause::Constant).bind(expr)?;
        let value = if types::is_integral(value.data_type()) {
            self.at(offset, self.context.cast(value, &DataType::Int64).and_then(|value| value.constant()))?
        } else {
            None
        };
        let count = value.and_then(|value| value.as_primitive::<Int64Type>().iter().next()?);
        let count = count.and_then(|count| u64::try_from(count).ok());
        count.ok_or_else(|| self.error(offset, format_args!("{what} takes a constant whole number, 0 or more")))
    }
}
