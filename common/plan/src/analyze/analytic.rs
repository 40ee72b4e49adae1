//! Orders, and the functions with an `OVER` clause.

use sqlparser::ast::{
    self, Function, Ident, NamedWindowExpr, OrderBy, OrderByExpr, OrderByKind, OrderByOptions, OrderBySort,
    WindowFrame, WindowFrameBound, WindowFrameUnits, WindowSpec, WindowType,
};
use tidewheel_aggregates::{CallSpec, FrameBound, FrameSpec, Over};
use tidewheel_error::Result;
use tidewheel_functions::{Expr, literal, types};

use super::Analyzer;
use super::aggregate::order_by;
use super::binder::{Binder, Clause};
use super::scope::same_name;
use crate::logical::{Analytic, ColumnId, Node, Order};
use crate::syntax::node;

impl<'a> Binder<'_, 'a> {
    /// A query's `ORDER BY`, and where it is.
    pub(super) fn order_by(&mut self, clause: &'a OrderBy, outputs: &[ColumnId]) -> Result<(Vec<Order>, usize)> {
        match &clause.kind {
            OrderByKind::Expressions(list) => self.order_list(list, outputs),
            OrderByKind::All(options) => Ok((self.order_by_all(options, outputs, 0)?, 0)),
        }
    }

    pub(super) fn order_list(&mut self, list: &'a [OrderByExpr], outputs: &[ColumnId]) -> Result<(Vec<Order>, usize)> {
        let offset = list.first().map_or(0, |first| node::position(&first.expr));
        if let [OrderByExpr { expr: ast::Expr::CompoundIdentifier(name), options, .. }] = list
            && same_name(&name[0].value, "all")
            && self.name(name).is_err()
        {
            return Ok((self.order_by_all(options, outputs, offset)?, offset));
        }
        let order = list.iter().map(|OrderByExpr { expr, options, .. }| {
            let value = match node::as_ordinal(expr) {
                Some(ordinal) => self.context().column(outputs[self.item_position(ordinal, outputs.len(), expr)?]),
                None => self.bind(expr)?,
            };
            self.order(value, options, node::position(expr))
        });
        Ok((order.collect::<Result<_>>()?, offset))
    }

    fn order_by_all(&self, options: &OrderByOptions, outputs: &[ColumnId], offset: usize) -> Result<Vec<Order>> {
        outputs.iter().map(|&column| self.order(self.context().column(column), options, offset)).collect()
    }

    /// An order in which a number is only a number.
    pub(super) fn order_values(&mut self, list: &'a [OrderByExpr]) -> Result<Vec<Order>> {
        let order = list.iter().map(|OrderByExpr { expr, options, .. }| {
            let value = self.bind(expr)?;
            self.order(value, options, node::position(expr))
        });
        order.collect()
    }

    fn order(&self, value: Expr, options: &OrderByOptions, offset: usize) -> Result<Order> {
        if !types::is_orderable(value.data_type()) {
            return Err(self
                .analyzer
                .error(offset, format_args!("{} has no order", types::sql_name(value.data_type()))));
        }
        let descending = matches!(options.sort, Some(OrderBySort::Desc));
        Ok(Order { value, descending, nulls_first: options.nulls_first.unwrap_or(!descending) })
    }

    /// The position in the select list that `GROUP BY 2` or `ORDER BY 2` means.
    pub(super) fn item_position(&self, ordinal: i32, count: usize, expr: &ast::Expr) -> Result<usize> {
        let position = usize::try_from(ordinal).ok().and_then(|ordinal| ordinal.checked_sub(1));
        position.filter(|&position| position < count).ok_or_else(|| {
            self.analyzer
                .error(node::position(expr), format_args!("the select list has columns 1 to {count}, not {ordinal}"))
        })
    }

    pub(super) fn analytic(&mut self, function: &'a Function, over: &'a WindowType, offset: usize) -> Result<Expr> {
        if self.is_per_row || !matches!(self.clause, Clause::Select | Clause::OrderBy) {
            let message =
                "a function with OVER can be used only in the select list, QUALIFY and ORDER BY; use a subquery";
            return Err(self.analyzer.error(offset, message));
        }
        if function.filter.is_some() {
            return Err(self.analyzer.unsupported(offset, "FILTER together with OVER"));
        }
        // The clause and the named ones that it builds on.
        let mut specs = vec![match over {
            WindowType::WindowSpec(spec) => spec,
            WindowType::NamedWindow(name) => self.named_window(name)?,
        }];
        specs.extend(specs[0].window_name.as_ref().map(|name| self.named_window(name)).transpose()?);
        let (node, column) = self.apart(false, |this| {
            let partition: Vec<_> = specs.iter().flat_map(|spec| &spec.partition_by).collect();
            let partition = this.bind_all(&partition)?;
            let order = specs.iter().map(|spec| spec.order_by.as_slice()).find(|order| !order.is_empty());
            let order = this.order_values(order.unwrap_or_default())?;
            let frame = specs.iter().find_map(|spec| spec.window_frame.as_ref());
            let frame = frame.map(|frame| this.frame(frame, offset)).transpose()?;
            let call = this.call_spec(function)?;
            let analytic = this.analyzer.analytic(&call, partition, order, frame);
            this.analyzer.at(offset, analytic)
        })?;
        self.defer(node, None, offset)?;
        Ok(column)
    }

    pub(super) fn named_window(&self, name: &Ident) -> Result<&'a WindowSpec> {
        let mut wanted = name;
        for _ in self.named_windows {
            match self.named_windows.iter().find(|window| same_name(&window.0.value, &wanted.value)).map(|w| &w.1) {
                Some(NamedWindowExpr::WindowSpec(spec)) => return Ok(spec),
                Some(NamedWindowExpr::NamedWindow(other)) => wanted = other,
                None => break,
            }
        }
        Err(self
            .analyzer
            .error(node::offset(name.span.start), format_args!("no WINDOW clause defines `{}`", name.value)))
    }

    fn frame(&mut self, frame: &'a WindowFrame, offset: usize) -> Result<FrameSpec> {
        let end = frame.end_bound.as_ref().unwrap_or(&WindowFrameBound::CurrentRow);
        if frame.start_bound == WindowFrameBound::Following(None) || *end == WindowFrameBound::Preceding(None) {
            return Err(self.analyzer.error(offset, "this frame ends before it starts"));
        }
        let mut bound = |bound: &'a WindowFrameBound| match bound {
            WindowFrameBound::CurrentRow => Ok(FrameBound::CurrentRow),
            WindowFrameBound::Preceding(None) | WindowFrameBound::Following(None) => Ok(FrameBound::Unbounded),
            WindowFrameBound::Preceding(Some(distance)) => self.bind(distance).map(FrameBound::Preceding),
            WindowFrameBound::Following(Some(distance)) => self.bind(distance).map(FrameBound::Following),
        };
        Ok(FrameSpec {
            range: frame.units == WindowFrameUnits::Range,
            start: bound(&frame.start_bound)?,
            end: bound(end)?,
        })
    }
}

impl Analyzer<'_> {
    /// A node that computes one call, and the column of its result.
    fn analytic(
        &mut self,
        call: &CallSpec,
        partition: Vec<Expr>,
        order: Vec<Order>,
        frame: Option<FrameSpec>,
    ) -> Result<(Node, Expr)> {
        let over = Over { order: order.iter().map(order_by).collect(), frame };
        let extensions = self.context.extensions;
        let (function, arguments) =
            extensions.aggregates.resolve_analytic(call, &over, &extensions.functions, &self.context.session)?;
        let column = self.result_column(call, &function.data_type());
        let node = Node::Analytic(Analytic { partition, order, calls: vec![(column, function, arguments)] });
        Ok((node, self.context.column(column)))
    }

    /// Numbers the rows of each partition from 1. With no order, any will do.
    pub(super) fn row_numbers(&mut self, partition: Vec<Expr>, mut order: Vec<Order>) -> Result<(Node, Expr)> {
        if order.is_empty() {
            order.push(Order { value: literal::int(0), descending: false, nulls_first: true });
        }
        self.analytic(&CallSpec { name: "row_number".to_owned(), ..CallSpec::default() }, partition, order, None)
    }
}
