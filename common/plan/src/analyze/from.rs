//! The `FROM` clause: tables, subqueries, table functions and lateral views.

use sqlparser::ast::{self, FunctionArg, Ident, ObjectName, Select, TableAlias, TableFactor};
use tidewheel_error::Result;
use tidewheel_functions::literal;

use super::binder::{Binder, Clause};
use super::scope::Reach;
use super::{Analyzer, Field, Relation};
use crate::logical::{Node, Plan};
use crate::syntax::node;

impl<'a> Analyzer<'a> {
    pub(super) fn input_rows(&mut self, select: &'a Select, offset: usize) -> Result<Relation> {
        let mut rows = None;
        for tables in &select.from {
            rows = Some(self.joined(rows, tables)?);
        }
        let mut rows = rows.map_or_else(|| self.one_row(offset), Ok)?;
        for view in &select.lateral_views {
            let offset = node::position(&view.lateral_view);
            let (name, arguments) = node::as_call(&view.lateral_view).unwrap_or_default();
            let Relation { plan, fields } =
                self.generated(&rows.fields, rows.plan, name, &arguments, view.outer, offset)?;
            let added = self.rename(Relation { plan, fields }, &view.lateral_col_alias.iter().collect::<Vec<_>>())?;
            rows = beside(rows.fields, added.qualified(node::last_part(&view.lateral_view_name)));
        }
        Ok(rows)
    }

    pub(super) fn one_row(&self, offset: usize) -> Result<Relation> {
        Ok(Relation { plan: self.plan(offset, Node::OneRow, Vec::new())?, fields: Vec::new() })
    }

    pub(super) fn table(&mut self, table: &'a TableFactor) -> Result<Relation> {
        let offset = position(table);
        let (rows, alias) = match table {
            TableFactor::Table { sample: Some(_), .. } | TableFactor::Derived { sample: Some(_), .. } => {
                return Err(self.error(offset, "TABLESAMPLE is not supported; filter by rand() < fraction instead"));
            }
            TableFactor::Table { name, alias, args: Some(arguments), .. } => {
                return self.table_function(self.one_row(offset)?, name, &arguments.args, alias.as_ref(), false);
            }
            TableFactor::Table { name, alias, .. } => {
                let name = node::parts(name).iter().map(|part| part.value.as_str()).collect::<Vec<_>>().join(".");
                let rows = match self.cte(&name)? {
                    Some(rows) => rows,
                    None => self.declared(&name, offset)?,
                };
                (rows.qualified(&name), alias)
            }
            TableFactor::Derived { subquery, alias, .. } => (self.query(subquery)?, alias),
            TableFactor::NestedJoin { table_with_joins, alias } => (self.joined(None, table_with_joins)?, alias),
            TableFactor::Pivot { alias, .. } => (self.pivot(table, offset)?, alias),
            TableFactor::Unpivot { alias, .. } => (self.unpivot(table, offset)?, alias),
            _ => return Err(self.unsupported(offset, "this kind of table")),
        };
        self.alias(rows, alias.as_ref())
    }

    /// The rows of `left`, each beside those that a function such as `explode` makes of it.
    pub(super) fn table_function(
        &mut self,
        left: Relation,
        name: &ObjectName,
        arguments: &'a [FunctionArg],
        alias: Option<&TableAlias>,
        outer: bool,
    ) -> Result<Relation> {
        let (function, offset) = (node::last_part(name).to_lowercase(), node::name_start(name));
        let added = self.generated(&left.fields, left.plan, &function, &node::unnamed(arguments), outer, offset)?;
        Ok(beside(left.fields, self.alias(added, alias)?))
    }

    /// Adds a generator to a plan. The fields of the result are the generator's own.
    fn generated(
        &mut self,
        fields: &[Field],
        plan: Plan,
        name: &str,
        arguments: &[&'a ast::Expr],
        outer: bool,
        offset: usize,
    ) -> Result<Relation> {
        let mut binder = Binder::new(self, fields.to_vec(), Clause::From);
        let fields = if name == "range" {
            binder.range(arguments, offset)?
        } else if binder.is_generator(name) {
            binder.generator(name, arguments, outer, offset)?
        } else {
            return Err(
                self.error(offset, "this must be a generator: explode, posexplode, inline, stack or json_tuple")
            );
        };
        let plan = binder.provide(plan, fields.iter().map(|field| field.column).collect())?;
        Ok(Relation { plan, fields })
    }

    pub(super) fn alias(&self, rows: Relation, alias: Option<&TableAlias>) -> Result<Relation> {
        let Some(alias) = alias else { return Ok(rows) };
        let names: Vec<_> = alias.columns.iter().map(|column| &column.name).collect();
        Ok(self.rename(rows, &names)?.qualified(&alias.name.value))
    }

    fn rename(&self, mut rows: Relation, names: &[&Ident]) -> Result<Relation> {
        self.rename_fields(&mut rows.fields, names)?;
        Ok(rows)
    }

    /// With no names, nothing changes.
    pub(super) fn rename_fields(&self, fields: &mut [Field], names: &[&Ident]) -> Result<()> {
        let visible: Vec<_> = fields.iter_mut().filter(|field| field.reach == Reach::Any).collect();
        if let Some(first) = names.first().filter(|_| names.len() != visible.len()) {
            let columns: Vec<_> = visible.iter().map(|field| field.name.as_str()).collect();
            let message = format!("give one name for each of the columns ({}), in brackets", columns.join(", "));
            return Err(self.error(node::offset(first.span.start), message));
        }
        visible.into_iter().zip(names).for_each(|(field, name)| field.name.clone_from(&name.value));
        Ok(())
    }
}

impl<'a> Binder<'_, 'a> {
    /// `range([start,] end[, step])`, whose end is left out.
    fn range(&mut self, arguments: &[&'a ast::Expr], offset: usize) -> Result<Vec<Field>> {
        let bounds = self.bind_all(arguments)?;
        let (start, end, step) = match bounds.as_slice() {
            [end] => (literal::long(0), end.clone(), literal::long(1)),
            [start, end] => (start.clone(), end.clone(), literal::long(1)),
            [start, end, step] | [start, end, step, _] => (start.clone(), end.clone(), step.clone()),
            _ => return Err(self.analyzer.error(offset, "range takes an end, or a start, an end and a step")),
        };
        let long = |value| self.call("bigint", vec![value], offset);
        let (start, end, step) = (long(start)?, long(end)?, long(step)?);
        let direction = long(self.call("sign", vec![step.clone()], offset)?)?;
        let last = self.call("-", vec![end, direction.clone()], offset)?;
        let span =
            self.call("*", vec![self.call("-", vec![last.clone(), start.clone()], offset)?, direction], offset)?;
        let has_rows = self.call(">=", vec![span, literal::long(0)], offset)?;
        let numbers =
            self.call("case", vec![has_rows, self.call("sequence", vec![start, last, step], offset)?], offset)?;
        let mut fields = self.explode(numbers, false, false, false, offset)?;
        "id".clone_into(&mut fields[0].name);
        Ok(fields)
    }
}

/// `right`, with the fields of `left` before its own.
fn beside(mut left: Vec<Field>, right: Relation) -> Relation {
    left.extend(right.fields);
    Relation { plan: right.plan, fields: left }
}

/// Where a table is named.
pub(super) fn position(table: &TableFactor) -> usize {
    match table {
        TableFactor::Table { name, .. } | TableFactor::Function { name, .. } => node::name_start(name),
        TableFactor::Derived { subquery, .. } => node::query_position(subquery),
        TableFactor::NestedJoin { table_with_joins, .. } => position(&table_with_joins.relation),
        TableFactor::Pivot { value_column, .. } => value_column.first().map_or(0, node::position),
        TableFactor::Unpivot { name, .. } => node::offset(name.span.start),
        _ => 0,
    }
}
