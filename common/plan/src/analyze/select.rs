//! One `SELECT`: its clauses are all read first, then put in the plan in the order in which they apply.

use sqlparser::ast::{
    self, Distinct, Ident, OrderBy, Select, SelectItem, SelectItemQualifiedWildcardKind, WildcardAdditionalOptions,
};
use tidewheel_error::Result;
use tidewheel_functions::Expr;
use tidewheel_job::suggestion;

use super::binder::{Binder, Clause, Item};
use super::pending::Definition;
use super::scope::{self, same_name};
use super::{Analyzer, Field, Relation};
use crate::logical::expression::conjuncts;
use crate::logical::{Columns, Node, Plan, Role};
use crate::syntax::node;

impl<'a> Analyzer<'a> {
    pub(super) fn select(&mut self, select: &'a Select, order: Option<&'a OrderBy>) -> Result<Relation> {
        let offset = node::offset(select.select_token.0.span.start);
        self.selects += 1;
        let Relation { mut plan, fields } = self.input_rows(select, offset)?;
        let mut binder = Binder::new(self, fields, Clause::From);
        binder.named_windows = &select.named_window;
        if let Some(condition) = &select.selection {
            plan = binder.filter_rows(plan, condition)?;
        }

        binder.clause = Clause::GroupBy;
        binder.name_group_window(&select.group_by)?;
        binder.clause = Clause::Select;
        select.projection.iter().try_for_each(|item| binder.select_item(item))?;
        let generated: Columns = binder.generated_columns();
        let outputs: Vec<_> = binder.items.iter().map(|item| item.column).collect();
        binder.clause = Clause::GroupBy;
        let sets = binder.group_by(&select.group_by)?;
        binder.clause = Clause::Having;
        let mut having = binder.filter_clause(select.having.as_ref())?;
        binder.clause = Clause::OrderBy;
        let mut qualify = binder.filter_clause(select.qualify.as_ref())?;
        let sort = match order {
            Some(order) => Some(binder.order_by(order, &outputs)?),
            None if select.sort_by.is_empty() => None,
            None => Some(binder.order_list(&select.sort_by, &outputs)?),
        };
        let mut sort = sort.map(|(order, offset)| Definition { node: Node::Sort(order), subquery: None, offset });
        let is_distinct = matches!(select.distinct, Some(Distinct::Distinct));
        if let Some(sort) = sort.as_mut().filter(|_| is_distinct) {
            binder.sort_by_outputs(sort, &outputs)?;
        }

        if sets.is_some() || having.is_some() || !binder.aggregates.is_empty() || !binder.groupings.is_empty() {
            let later = having.iter_mut().chain(&mut qualify).chain(&mut sort).collect();
            plan = binder.group(plan, sets.flatten(), later, offset)?;
        }
        if let Some(having) = having {
            plan = binder.apply(plan, having.node, having.offset)?;
        }
        plan = binder.provide(plan, generated)?;
        let qualified = qualify.iter().flat_map(|qualify| qualify.node.uses());
        plan = binder.provide(plan, outputs.iter().copied().chain(qualified).collect())?;
        if let Some(qualify) = qualify {
            plan = binder.apply(plan, qualify.node, qualify.offset)?;
        }
        let fields = binder.items.iter().map(|item| Field::new(&item.name, item.column)).collect();
        let mut rows = Relation { plan, fields };
        if is_distinct {
            rows = binder.analyzer.distinct(rows, offset)?;
        }
        for hint in select.optimizer_hints.iter().filter(|hint| hint.prefix.is_empty()) {
            rows = binder.analyzer.hint(rows, &hint.text, offset)?;
        }
        if let Some(sort) = sort {
            rows.plan = binder.apply(rows.plan, sort.node, sort.offset)?;
        }
        Ok(rows)
    }

    /// Follows `REPARTITION(n[, columns])` and `COALESCE(n)`. Other hints change no result, and are passed over.
    fn hint(&mut self, mut rows: Relation, text: &str, offset: usize) -> Result<Relation> {
        for (name, arguments) in text.split(')').filter_map(|hint| hint.split_once('(')) {
            let name = name.rsplit([',', ' ', '\n']).find(|word| !word.is_empty()).unwrap_or_default();
            if !same_name(name, "repartition") && !same_name(name, "coalesce") {
                continue;
            }
            let mut arguments = arguments.split(',').map(|argument| argument.trim().trim_matches('`')).peekable();
            let count = arguments.next_if(|first| first.starts_with(|c: char| c.is_ascii_digit() || c == '-'));
            let partitions = count.map_or(Some(u32::MAX), |count| count.parse().ok().filter(|&count| count > 0));
            let partitions =
                partitions.ok_or_else(|| self.error(offset, format_args!("{name} takes a count of 1 or more")))?;
            let keys = arguments.filter(|key| !key.is_empty()).map(|key| match scope::named(&rows.fields, key) {
                Ok(Some(field)) => Ok(field.column),
                _ => Err(self
                    .error(offset, format_args!("{name} names `{key}`, which is not one column of the select list"))),
            });
            let node = Node::Repartition { partitions, keys: keys.collect::<Result<_>>()? };
            rows.plan = self.plan(offset, node, vec![rows.plan])?;
        }
        Ok(rows)
    }
}

impl<'a> Binder<'_, 'a> {
    /// The `WHERE` clause. A subquery that a row must match, or must not, is a join and needs no filter.
    fn filter_rows(&mut self, mut plan: Plan, condition: &'a ast::Expr) -> Result<Plan> {
        let offset = node::position(condition);
        let (mut plain, mut joined) = (Vec::new(), Vec::new());
        for conjunct in conjuncts(&self.condition(condition)?) {
            let needs_join = !self.with_dependencies(conjunct.columns()).is_disjoint(&self.subquery_columns());
            if needs_join { joined.push(conjunct) } else { plain.push(conjunct) }
        }
        if !plain.is_empty() {
            plan = self.apply(plan, Node::Filter(plain), offset)?;
        }
        for conjunct in joined {
            plan = match self.take_as_join(&conjunct) {
                Some(Definition { node, subquery, offset }) => {
                    let left = self.provide(plan, node.uses())?;
                    self.analyzer.plan(offset, node, std::iter::once(left).chain(subquery).collect())?
                }
                None => self.apply(plan, Node::Filter(vec![conjunct]), offset)?,
            };
        }
        Ok(plan)
    }

    fn filter_clause(&mut self, condition: Option<&'a ast::Expr>) -> Result<Option<Definition>> {
        let Some(condition) = condition else { return Ok(None) };
        let node = Node::Filter(conjuncts(&self.condition(condition)?));
        Ok(Some(Definition { node, subquery: None, offset: node::position(condition) }))
    }

    fn generated_columns(&self) -> Columns {
        let generators = self.pending.iter().filter(|definition| matches!(definition.node, Node::Generate(_)));
        generators.flat_map(|definition| definition.node.adds()).collect()
    }

    /// After `DISTINCT` only the select list is left to sort by.
    fn sort_by_outputs(&self, sort: &mut Definition, outputs: &[usize]) -> Result<()> {
        sort.rewrite(&|expr| {
            self.items.iter().find(|item| item.value == *expr).map(|item| self.context().column(item.column))
        });
        if sort.node.uses().iter().all(|column| outputs.contains(column)) {
            return Ok(());
        }
        Err(self.analyzer.error(sort.offset, "with DISTINCT, ORDER BY can use only what is in the select list"))
    }

    fn select_item(&mut self, item: &'a SelectItem) -> Result<()> {
        let (expr, aliases): (_, Vec<&Ident>) = match item {
            SelectItem::UnnamedExpr(expr) => (expr, Vec::new()),
            SelectItem::ExprWithAlias { expr, alias } => (expr, vec![alias]),
            SelectItem::ExprWithAliases { expr, aliases } => (expr, aliases.iter().collect()),
            SelectItem::Wildcard(options) => return self.select_star(&[], options),
            SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(name), options) => {
                return self.select_star(&node::parts(name), options);
            }
            SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::Expr(expr), _) => {
                return Err(self.analyzer.unsupported(node::position(expr), "`.*` after an expression"));
            }
        };
        let offset = node::position(expr);
        if let Some((name, arguments)) = node::as_call(expr).filter(|(name, _)| self.is_generator(name)) {
            let mut fields = self.generator(name, &arguments, false, offset)?;
            self.analyzer.rename_fields(&mut fields, &aliases)?;
            return fields.into_iter().try_for_each(|field| {
                self.add_item(field.name, self.context().column(field.column), Role::default(), offset)
            });
        }
        let value = self.bind(expr)?;
        let name = match aliases.as_slice() {
            [] => self.column_name(expr),
            [alias] => alias.value.clone(),
            _ => return Err(self.analyzer.error(offset, "only a generator such as explode takes several names")),
        };
        // A cast to the same type leaves no trace in the expression, but in Spark it ends event time.
        let role =
            if matches!(expr, ast::Expr::Cast { .. }) { Role::default() } else { self.context().role_of(&value) };
        self.add_item(name, value, role, offset)
    }

    fn select_star(&mut self, prefix: &[Ident], options: &WildcardAdditionalOptions) -> Result<()> {
        let offset = node::offset(options.wildcard_token.0.span.start);
        let mut columns = self.star(prefix, offset)?;
        let excepted = options
            .opt_except
            .iter()
            .flat_map(|except| [&except.first_element].into_iter().chain(&except.additional_elements));
        for name in excepted {
            let count = columns.len();
            columns.retain(|(known, _)| !same_name(known, &name.value));
            if columns.len() == count {
                let hint = suggestion(&name.value, columns.iter().map(|(known, _)| known.as_str()));
                let message = format!("there is no column `{}` to leave out{hint}", name.value);
                return Err(self.analyzer.error(node::offset(name.span.start), message));
            }
        }
        columns.into_iter().try_for_each(|(name, value)| {
            let role = self.context().role_of(&value);
            self.add_item(name, value, role, offset)
        })
    }

    pub(super) fn add_item(&mut self, name: String, value: Expr, role: Role, offset: usize) -> Result<()> {
        let column = self.defer_value(&name, value.clone(), role, offset)?;
        self.items.push(Item { name, column, value });
        Ok(())
    }
}
