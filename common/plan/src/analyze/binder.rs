//! What a name means in each clause of a `SELECT`.

use arrow::datatypes::DataType;
use sqlparser::ast::{self, Ident, NamedWindowDefinition};
use tidewheel_error::{Error, Result};
use tidewheel_functions::{Expr, get_field};
use tidewheel_job::suggestion;

use super::pending::Definition;
use super::scope::{self, Reach, same_name};
use super::{Analyzer, Field};
use crate::logical::{AggregateCall, ColumnId, Context};
use crate::syntax::node;

/// Turns the expressions of one `SELECT` into typed ones.
pub(super) struct Binder<'b, 'a> {
    pub(super) analyzer: &'b mut Analyzer<'a>,
    /// The columns of the `FROM` clause.
    pub(super) fields: Vec<Field>,
    pub(super) clause: Clause,
    /// The select list so far.
    pub(super) items: Vec<Item>,
    /// Columns that are named but not yet in the plan. Each comes after those that it uses.
    pub(super) pending: Vec<Definition>,
    pub(super) aggregates: Vec<AggregateCall>,
    /// The calls of `grouping` and `grouping_id`: the column, the arguments and the place.
    pub(super) groupings: Vec<(ColumnId, Vec<Expr>, usize)>,
    /// What `GROUP BY` lists.
    pub(super) keys: Vec<Expr>,
    /// The `window` or `session_window` column that `GROUP BY` adds.
    pub(super) group_window: Option<(&'a str, Expr)>,
    pub(super) named_windows: &'a [NamedWindowDefinition],
    /// The variables of the enclosing lambdas, the innermost last.
    pub(super) variables: Vec<(&'a str, Expr)>,
    /// Whether this is an aggregate's or a time window's argument, which is computed before grouping.
    pub(super) is_per_row: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Clause {
    /// `LIMIT` and `VALUES`.
    Constant,
    /// `FROM` and `WHERE`.
    From,
    GroupBy,
    Select,
    Having,
    /// `ORDER BY` and `QUALIFY`.
    OrderBy,
}

/// One column of the select list.
pub(super) struct Item {
    pub(super) name: String,
    pub(super) column: ColumnId,
    pub(super) value: Expr,
}

impl<'b, 'a> Binder<'b, 'a> {
    pub(super) fn new(analyzer: &'b mut Analyzer<'a>, fields: Vec<Field>, clause: Clause) -> Self {
        Self {
            analyzer,
            fields,
            clause,
            items: Vec::new(),
            pending: Vec::new(),
            aggregates: Vec::new(),
            groupings: Vec::new(),
            keys: Vec::new(),
            group_window: None,
            named_windows: &[],
            variables: Vec::new(),
            is_per_row: false,
        }
    }

    pub(super) fn context(&self) -> &Context<'a> {
        &self.analyzer.context
    }

    /// Binds what is computed apart from the expression around it, and so cannot see a lambda's variables.
    pub(super) fn apart<T>(&mut self, is_per_row: bool, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let (variables, was_per_row) = (std::mem::take(&mut self.variables), self.is_per_row);
        self.is_per_row |= is_per_row;
        let bound = bind(self);
        (self.variables, self.is_per_row) = (variables, was_per_row);
        bound
    }

    /// A column, a variable or an alias, and then the fields inside it.
    pub(super) fn name(&self, parts: &[Ident]) -> Result<Expr> {
        let offset = node::offset(parts[0].span.start);
        let found = self.look_up(parts).map_err(|message| self.analyzer.error(offset, message))?;
        let Some((root, taken)) = found else {
            let name = parts[0].value.to_lowercase();
            let needs_no_brackets = parts.len() == 1 && matches!(name.as_str(), "current_date" | "current_timestamp");
            return if needs_no_brackets { self.call(&name, Vec::new(), offset) } else { Err(self.unknown(parts)) };
        };
        parts[taken..].iter().try_fold(root, |value, part| self.field(value, part))
    }

    pub(super) fn field(&self, value: Expr, name: &Ident) -> Result<Expr> {
        self.analyzer.at(node::offset(name.span.start), get_field(value, &name.value))
    }

    fn look_up(&self, parts: &[Ident]) -> Result<Option<(Expr, usize)>, String> {
        let name = parts[0].value.as_str();
        if let Some((_, variable)) = self.variables.iter().rfind(|(known, _)| same_name(known, name)) {
            return Ok(Some((variable.clone(), 1)));
        }
        let among = |fields: &[Field]| {
            scope::find(fields, parts)
                .map(|found| found.map(|(field, taken)| (self.context().column(field.column), taken)))
        };
        let input = among(&self.fields);
        let window = self.group_window.as_ref().filter(|(known, _)| same_name(known, name));
        let input = match (input, window) {
            (Ok(Some(found)), _) if self.is_per_row => Ok(Some(found)),
            (_, Some((_, window))) => Ok(Some((window.clone(), 1))),
            (input, None) => input,
        };
        let prefers_input = match (&input, self.clause) {
            (Ok(None), _) => false,
            _ if self.is_per_row => true,
            (Ok(Some((_, 2))), _) => true,
            (Ok(Some((column, _))), Clause::Having) => self.keys.contains(column),
            (_, clause) => !matches!(clause, Clause::Having | Clause::OrderBy),
        };
        if !prefers_input && let Some(alias) = self.alias(name)? {
            return Ok(Some((alias, 1)));
        }
        let mut found = input?;
        for fields in self.analyzer.frame.outer.iter().rev() {
            if found.is_none() {
                found = among(fields)?;
            }
        }
        Ok(found)
    }

    fn alias(&self, name: &str) -> Result<Option<Expr>, String> {
        let mut found = self.items.iter().filter(|item| same_name(&item.name, name));
        let Some(item) = found.next() else { return Ok(None) };
        if found.any(|other| other.value != item.value) {
            return Err(format!("`{name}` is ambiguous: the select list has two columns of that name"));
        }
        // Before grouping, the select list's columns are not there yet.
        let is_before_grouping = self.clause == Clause::GroupBy || self.is_per_row;
        Ok(Some(if is_before_grouping { item.value.clone() } else { self.context().column(item.column) }))
    }

    fn unknown(&self, parts: &[Ident]) -> Error {
        let table = parts.get(1).map(|_| parts[0].value.as_str()).filter(|t| self.fields.iter().any(|f| f.is_in(t)));
        let part = &parts[usize::from(table.is_some())];
        let fields = self.fields.iter().filter(|field| table.map_or(field.reach == Reach::Any, |t| field.is_in(t)));
        let mut known: Vec<&str> = fields.map(|field| field.name.as_str()).collect();
        if table.is_none() && parts.len() > 1 {
            known.extend(self.fields.iter().filter_map(|field| field.qualifier.as_deref()));
        }
        known.extend(self.group_window.iter().map(|(name, _)| *name));
        known.sort_unstable();
        known.dedup();
        let written: Vec<_> = parts.iter().map(|part| part.value.as_str()).collect();
        let hint = if table.is_none() && same_name(&part.value, "window") {
            "; it comes from GROUP BY window(time, '10 minutes')".to_owned()
        } else {
            suggestion(&part.value, known)
        };
        let message = format!("there is no column `{}`{hint}", written.join("."));
        self.analyzer.error(node::offset(part.span.start), message)
    }

    /// The columns, with their names, that `*`, `table.*` or `column.*` stands for.
    pub(super) fn star(&self, prefix: &[Ident], offset: usize) -> Result<Vec<(String, Expr)>> {
        let is_meant = |field: &&Field| match prefix {
            [] => field.reach == Reach::Any,
            [table] => field.reach != Reach::Named && field.is_in(&table.value),
            _ => false,
        };
        let columns = self.fields.iter().filter(is_meant);
        let columns: Vec<_> = columns.map(|field| (field.name.clone(), self.context().column(field.column))).collect();
        if !columns.is_empty() {
            return Ok(columns);
        }
        if prefix.is_empty() {
            return Err(self.analyzer.error(offset, "`*` needs a FROM clause"));
        }
        let whole = self.name(prefix)?;
        let DataType::Struct(fields) = whole.data_type() else {
            return Err(self.analyzer.error(offset, "only a table or a struct can be followed by `.*`"));
        };
        let field = |name: &String| Ok((name.clone(), self.analyzer.at(offset, get_field(whole.clone(), name))?));
        fields.iter().map(|nested| field(nested.name())).collect()
    }

    /// The columns that an argument stands for, if it is a star.
    pub(super) fn star_argument(&self, argument: &ast::Expr) -> Option<Result<Vec<(String, Expr)>>> {
        match argument {
            ast::Expr::Wildcard(_) => Some(self.star(&[], node::position(argument))),
            ast::Expr::QualifiedWildcard(name, _) => Some(self.star(&node::parts(name), node::position(argument))),
            _ => None,
        }
    }
}
