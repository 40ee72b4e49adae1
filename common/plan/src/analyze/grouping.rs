//! `GROUP BY`: its keys, its grouping sets, and what the clauses after it may use.

use sqlparser::ast::{self, GroupByExpr, GroupByWithModifier};
use tidewheel_error::Result;
use tidewheel_functions::{Expr, IntervalFields, literal};

use super::binder::Binder;
use super::pending::Definition;
use crate::logical::expression::{as_call, as_column, columns_of};
use crate::logical::{Aggregate, ColumnId, Columns, Grouping, Node, Plan, Role};
use crate::syntax::node;

/// The most grouping sets, which is what `CUBE` makes of twelve columns.
const MAX_SETS: usize = 4096;

/// For each grouping set, the positions of its keys.
type Sets = Vec<Vec<usize>>;

impl<'a> Binder<'_, 'a> {
    /// Lets the select list call a time window in `GROUP BY` by its function's name.
    pub(super) fn name_group_window(&mut self, clause: &'a GroupByExpr) -> Result<()> {
        let GroupByExpr::Expressions(list, _) = clause else { return Ok(()) };
        for expr in list.iter().flat_map(members) {
            if let Some((name @ ("window" | "session_window"), _)) = node::as_call(expr) {
                self.group_window = Some((name, self.bind(expr)?));
            }
        }
        Ok(())
    }

    /// Fills in the keys. It gives nothing if there is no `GROUP BY`, and otherwise the grouping sets, if any.
    pub(super) fn group_by(&mut self, clause: &'a GroupByExpr) -> Result<Option<Option<Sets>>> {
        let (list, modifiers) = match clause {
            GroupByExpr::Expressions(list, modifiers) if list.is_empty() && modifiers.is_empty() => return Ok(None),
            GroupByExpr::Expressions(list, modifiers) => (list, modifiers),
            GroupByExpr::All(_) => {
                let results: Columns = self.aggregates.iter().map(|call| call.column).collect();
                let values = self.items.iter().map(|item| item.value.clone());
                let keys: Vec<_> =
                    values.filter(|v| self.with_dependencies(v.columns()).is_disjoint(&results)).collect();
                for key in keys.into_iter().filter(|key| key.as_literal().is_none()) {
                    self.add_key(key);
                }
                return Ok(Some(None));
            }
        };
        let offset = list.first().map_or(0, node::position);
        let mut sets = vec![Vec::new()];
        for expr in list {
            let choices = self.sets_of(expr)?;
            if sets.len() * choices.len() > MAX_SETS {
                return Err(self
                    .analyzer
                    .error(offset, format_args!("GROUP BY is limited to {MAX_SETS} grouping sets")));
            }
            sets =
                sets.iter().flat_map(|set| choices.iter().map(move |more| [set.as_slice(), more].concat())).collect();
        }
        let singles: Sets = (0..self.keys.len()).map(|key| vec![key]).collect();
        let has_sets = list
            .iter()
            .any(|expr| matches!(expr, ast::Expr::Rollup(_) | ast::Expr::Cube(_) | ast::Expr::GroupingSets(_)));
        Ok(Some(match modifiers.first() {
            Some(GroupByWithModifier::Rollup) => Some(rollup(&singles)),
            Some(GroupByWithModifier::Cube) => Some(self.cube(&singles, offset)?),
            Some(GroupByWithModifier::GroupingSets(sets)) => Some(self.sets_of(sets)?),
            _ => has_sets.then_some(sets),
        }))
    }

    fn sets_of(&mut self, expr: &'a ast::Expr) -> Result<Sets> {
        let mut bind = |groups: &'a [Vec<ast::Expr>]| -> Result<Sets> {
            groups.iter().map(|group| group.iter().map(|key| self.key(key)).collect()).collect()
        };
        match expr {
            ast::Expr::GroupingSets(groups) => bind(groups),
            ast::Expr::Rollup(groups) => Ok(rollup(&bind(groups)?)),
            ast::Expr::Cube(groups) => bind(groups).and_then(|groups| self.cube(&groups, node::position(expr))),
            ast::Expr::Tuple(none) if none.is_empty() => Ok(vec![Vec::new()]),
            _ => Ok(vec![vec![self.key(expr)?]]),
        }
    }

    fn cube(&self, groups: &[Vec<usize>], offset: usize) -> Result<Sets> {
        if groups.len() > MAX_SETS.ilog2() as usize {
            return Err(self.analyzer.error(offset, format_args!("CUBE is limited to {} columns", MAX_SETS.ilog2())));
        }
        let subset = |bits: usize| groups.iter().enumerate().filter(move |(bit, _)| bits >> bit & 1 == 0);
        Ok((0..1 << groups.len()).map(|bits| subset(bits).flat_map(|(_, group)| group).copied().collect()).collect())
    }

    fn key(&mut self, expr: &'a ast::Expr) -> Result<usize> {
        let key = match node::as_ordinal(expr) {
            Some(ordinal) => self.items[self.item_position(ordinal, self.items.len(), expr)?].value.clone(),
            None => self.bind(expr)?,
        };
        Ok(self.add_key(key))
    }

    fn add_key(&mut self, key: Expr) -> usize {
        self.keys.iter().position(|known| *known == key).unwrap_or_else(|| {
            self.keys.push(key);
            self.keys.len() - 1
        })
    }

    /// Adds the aggregate. What still waits, and the clauses in `later`, are then put in terms of its columns.
    pub(super) fn group(
        &mut self,
        plan: Plan,
        sets: Option<Sets>,
        later: Vec<&mut Definition>,
        offset: usize,
    ) -> Result<Plan> {
        let calls = std::mem::take(&mut self.aggregates);
        let results: Columns = calls.iter().map(|call| call.column).collect();
        let arguments = columns_of(calls.iter().flat_map(|call| call.arguments.iter().chain(&call.filter)));
        let needed = self.with_dependencies(columns_of(&self.keys).union(&arguments).copied().collect());
        if !needed.is_disjoint(&results) || self.groupings.iter().any(|(column, ..)| needed.contains(column)) {
            return Err(self
                .analyzer
                .error(offset, "an aggregate's result cannot be a key in GROUP BY, or be aggregated"));
        }

        let set = sets.as_ref().map(|sets| self.set_numbers(sets.len(), offset)).transpose()?;
        let mut keys: Vec<(Expr, ColumnId)> = Vec::new();
        for (position, key) in self.keys.clone().into_iter().enumerate() {
            let key = self.without_relabelling(key);
            let value = match (&sets, set) {
                (Some(sets), Some(set)) => self.null_outside_sets(key.clone(), position, sets, set, offset)?,
                _ => key.clone(),
            };
            let column = match as_column(&value) {
                Some(column) => column,
                None => self.defer_value(&self.key_name(&key), value, Role::default(), offset)?,
            };
            keys.push((key, column));
        }
        let mut columns: Vec<ColumnId> = keys.iter().map(|(_, column)| *column).chain(set).collect();
        let grouping = self.take_grouping(&mut columns, &arguments, offset)?;
        let aggregate = Aggregate { grouping, keys: columns, calls };
        let grouped: Columns = aggregate.group_columns().collect();
        let plan = self.apply(plan, Node::Aggregate(aggregate), offset)?;

        let gone: Columns = plan.inputs[0].defined().difference(&grouped).copied().collect();
        let mut pending = std::mem::take(&mut self.pending);
        let as_key = |expr: &Expr| {
            let found =
                keys.iter().find(|(key, _)| IntervalFields::same_value(key, expr) && key.as_literal().is_none());
            found.map(|(_, column)| self.context().column(*column))
        };
        for definition in pending.iter_mut().chain(later) {
            definition.rewrite(&as_key);
            if let Some(&column) = definition.node.uses().intersection(&gone).next() {
                let name = self.context().name(column);
                let message = format!(
                    "`{name}` is neither in GROUP BY nor inside an aggregate; add it there, or use any_value({name})"
                );
                return Err(self.analyzer.error(definition.offset, message));
            }
        }
        self.pending = pending;
        let flags =
            std::mem::take(&mut self.groupings).into_iter().map(|(column, arguments, offset)| match (&sets, set) {
                (Some(sets), Some(set)) => Ok((column, self.flags(column, &arguments, sets, set, offset)?)),
                _ => Err(self.analyzer.error(offset, "this function needs ROLLUP, CUBE or GROUPING SETS")),
            });
        Ok(plan.extend(flags.collect::<Result<_>>()?))
    }

    fn key_name(&self, key: &Expr) -> String {
        self.items.iter().find(|item| item.value == *key).map_or("key", |item| &item.name).to_owned()
    }

    /// A window over `TIMESTAMP_NTZ` is a cast of an ordinary one, and it is the ordinary one that makes groups.
    fn without_relabelling(&self, key: Expr) -> Expr {
        match as_call(&key) {
            Some(("cast", [window]))
                if as_column(window).is_some_and(|column| self.waiting_window(column).is_some()) =>
            {
                window.clone()
            }
            _ => key,
        }
    }

    /// Takes a session out of the keys, or else a window that the aggregate can make for itself.
    fn take_grouping(&mut self, keys: &mut Vec<ColumnId>, arguments: &Columns, offset: usize) -> Result<Grouping> {
        let sessions: Vec<_> = keys.iter().copied().filter(|&key| self.context().role(key).is_session).collect();
        if let [session, more @ ..] = sessions.as_slice() {
            if !more.is_empty() {
                return Err(self.analyzer.error(offset, "GROUP BY can have only one session window"));
            }
            keys.retain(|key| key != session);
            return Ok(Grouping::Session(*session));
        }
        let Some((key, waiting)) =
            keys.iter().enumerate().find_map(|(key, &column)| Some((key, self.waiting_window(column)?)))
        else {
            return Ok(Grouping::Keys);
        };
        let others = keys.iter().filter(|&&other| other != keys[key]).chain(arguments).copied().collect();
        let is_event_time = |&column: &ColumnId| self.context().is_event_time(column);
        let has_other_time = !is_event_time(&keys[key]) && keys.iter().any(is_event_time);
        if has_other_time || self.with_dependencies(others).contains(&keys[key]) {
            return Ok(Grouping::Keys);
        }
        keys.remove(key);
        Ok(match self.pending.remove(waiting).node {
            Node::Windows(window) => Grouping::Window(window),
            _ => Grouping::Keys,
        })
    }

    /// Repeats each row once for each grouping set, with the set's number.
    fn set_numbers(&mut self, count: usize, offset: usize) -> Result<ColumnId> {
        let numbers = self.call("array", (0..count as i32).map(literal::int).collect(), offset)?;
        Ok(self.explode(numbers, false, false, false, offset)?[0].column)
    }

    fn null_outside_sets(&self, key: Expr, position: usize, sets: &Sets, set: ColumnId, offset: usize) -> Result<Expr> {
        if sets.iter().all(|keys| keys.contains(&position)) {
            return Ok(key);
        }
        let is_in = self.by_set(sets.iter().map(|keys| literal::boolean(keys.contains(&position))), set, offset)?;
        self.call("case", vec![is_in, key], offset)
    }

    /// A bit for each argument, which is set where that key is left out.
    fn flags(&self, column: ColumnId, arguments: &[Expr], sets: &Sets, set: ColumnId, offset: usize) -> Result<Expr> {
        let arguments = if arguments.is_empty() { &self.keys } else { arguments };
        let positions: Option<Vec<_>> = arguments.iter().map(|a| self.keys.iter().position(|key| key == a)).collect();
        let positions = positions.filter(|positions| positions.len() < 64);
        let positions =
            positions.ok_or_else(|| self.analyzer.error(offset, "this function takes up to 63 keys of GROUP BY"))?;
        let bits = |keys: &Vec<usize>| positions.iter().fold(0, |bits, key| bits << 1 | i64::from(!keys.contains(key)));
        let flags = self.by_set(sets.iter().map(bits).map(literal::long), set, offset)?;
        self.context().cast(flags, self.context().data_type(column))
    }

    fn by_set(&self, values: impl Iterator<Item = Expr>, set: ColumnId, offset: usize) -> Result<Expr> {
        self.call("get_item", vec![self.call("array", values.collect(), offset)?, self.context().column(set)], offset)
    }
}

/// The expressions in one element of `GROUP BY`.
fn members(expr: &ast::Expr) -> Vec<&ast::Expr> {
    match expr {
        ast::Expr::Rollup(groups) | ast::Expr::Cube(groups) | ast::Expr::GroupingSets(groups) => {
            groups.iter().flatten().collect()
        }
        _ => vec![expr],
    }
}

fn rollup(groups: &[Vec<usize>]) -> Sets {
    (0..=groups.len()).rev().map(|count| groups[..count].concat()).collect()
}
