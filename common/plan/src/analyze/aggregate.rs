//! Calls of aggregate functions.

use arrow::datatypes::DataType;
use sqlparser::ast::{self, Function, NullTreatment};
use tidewheel_aggregates::{CallSpec, OrderBy};
use tidewheel_error::Result;
use tidewheel_functions::Expr;

use super::Analyzer;
use super::binder::{Binder, Clause};
use crate::logical::{AggregateCall, ColumnId, Order, Role};
use crate::syntax::node;

impl<'a> Binder<'_, 'a> {
    /// The column that will hold an aggregate's result. Equal calls share one.
    pub(super) fn aggregate(&mut self, function: &'a Function, offset: usize) -> Result<Expr> {
        let name = node::last_part(&function.name);
        let misuse = match self.clause {
            _ if self.is_per_row => Some("inside another aggregate; use a subquery"),
            Clause::Constant | Clause::From => Some("before rows are grouped; to filter by it, use HAVING"),
            Clause::GroupBy => Some("in GROUP BY"),
            Clause::Select | Clause::Having | Clause::OrderBy => None,
        };
        if let Some(misuse) = misuse {
            return Err(self.analyzer.error(offset, format_args!("the aggregate {name} cannot be used {misuse}")));
        }
        let (spec, filter) = self.apart(true, |this| {
            Ok((
                this.call_spec(function)?,
                function.filter.as_deref().map(|filter| this.condition(filter)).transpose()?,
            ))
        })?;
        let call = self.analyzer.aggregate_call(spec, filter, offset)?;
        let is_same = |other: &&AggregateCall| {
            other.name == call.name && other.written == call.written && other.filter == call.filter
        };
        let column = self.aggregates.iter().find(is_same).map_or(call.column, |other| other.column);
        if column == call.column {
            self.aggregates.push(call);
        }
        Ok(self.context().column(column))
    }

    pub(super) fn call_spec(&mut self, function: &'a Function) -> Result<CallSpec> {
        let (name, distinct) = (node::last_part(&function.name), node::is_distinct(function));
        let arguments = match node::arguments(function).as_slice() {
            [ast::Expr::Wildcard(_)] if name == "count" && !distinct => Vec::new(),
            [] if name == "count" => {
                return Err(self.analyzer.error(node::name_start(&function.name), "count needs an argument, or `*`"));
            }
            arguments => self.bind_all(arguments)?,
        };
        Ok(CallSpec {
            name: name.to_owned(),
            arguments,
            distinct,
            ignore_nulls: function.null_treatment == Some(NullTreatment::IgnoreNulls),
            within_group: self.order_values(&function.within_group)?.iter().map(order_by).collect(),
        })
    }

    /// `grouping` or `grouping_id`, whose value is settled once the grouping sets are known.
    pub(super) fn grouping_flags(&mut self, name: &str, arguments: &[&'a ast::Expr], offset: usize) -> Result<Expr> {
        if self.is_per_row || matches!(self.clause, Clause::Constant | Clause::From | Clause::GroupBy) {
            return Err(self.analyzer.error(offset, format_args!("{name} cannot be used before rows are grouped")));
        }
        if name == "grouping" && arguments.len() != 1 {
            return Err(self.analyzer.error(offset, "grouping takes one column"));
        }
        let arguments = self.apart(true, |this| this.bind_all(arguments))?;
        let data_type = if name == "grouping" { DataType::Int8 } else { DataType::Int64 };
        let column = self.analyzer.context.add_column(name, &data_type, Role::default());
        self.groupings.push((column, arguments, offset));
        Ok(self.context().column(column))
    }
}

impl Analyzer<'_> {
    pub(super) fn aggregate_call(
        &mut self,
        spec: CallSpec,
        filter: Option<Expr>,
        offset: usize,
    ) -> Result<AggregateCall> {
        let resolved = self.context.extensions.aggregates.resolve_call(&spec, &self.context.session);
        let (function, arguments) = self.at(offset, resolved)?;
        self.check_intervals_kept(&spec.arguments, &function.data_type(), offset)?;
        let column = self.result_column(&spec, &function.data_type());
        let CallSpec { mut name, arguments: mut written, distinct, ignore_nulls, within_group } = spec;
        if name == "count" && arguments.is_empty() {
            written.clear();
        }
        let mut qualify = |applies: bool, word: &str| name.extend(applies.then_some(word));
        qualify(distinct, " distinct");
        qualify(ignore_nulls, " ignore nulls");
        for order in within_group {
            qualify(true, if order.descending { " descending" } else { " ascending" });
            qualify(order.nulls_first == order.descending, " with nulls at the other end");
            written.push(order.value);
        }
        Ok(AggregateCall { column, function, arguments, filter, distinct, name, written })
    }

    /// The column for a call's result. An interval has the fields of the argument, unless it may lie between two.
    pub(super) fn result_column(&mut self, call: &CallSpec, data_type: &DataType) -> ColumnId {
        let column = self.context.add_column(&call.name, data_type, Role::default());
        let is_percentile = matches!(call.name.as_str(), "percentile" | "percentile_cont" | "percentile_disc");
        if !matches!(call.name.as_str(), "avg" | "mean" | "try_avg" | "median") && !is_percentile {
            let ordered = call.within_group.first().map(|order| &order.value);
            self.context.inherit_interval(column, call.arguments.first().or(ordered));
        }
        column
    }

    /// A call that the analyzer makes for its own ends.
    pub(super) fn own_aggregate(&mut self, name: &str, arguments: Vec<Expr>, offset: usize) -> Result<AggregateCall> {
        self.aggregate_call(CallSpec { name: name.to_owned(), arguments, ..CallSpec::default() }, None, offset)
    }
}

pub(super) fn order_by(order: &Order) -> OrderBy {
    OrderBy { value: order.value.clone(), descending: order.descending, nulls_first: order.nulls_first }
}
