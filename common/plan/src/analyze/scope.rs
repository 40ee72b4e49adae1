//! The columns that SQL can name.

use sqlparser::ast::Ident;

use crate::logical::{ColumnId, Plan};

/// A plan, and the names that SQL knows its columns by.
pub(crate) struct Relation {
    pub(crate) plan: Plan,
    pub(crate) fields: Vec<Field>,
}

#[derive(Clone)]
pub(crate) struct Field {
    pub(crate) name: String,
    pub(crate) column: ColumnId,
    pub(super) qualifier: Option<String>,
    pub(super) reach: Reach,
}

/// How a field can be referred to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    Any,
    /// Only with its table's name: a key that `USING` merged away.
    Qualified,
    /// Only by name, and not by `*`: `_metadata`.
    Named,
}

impl Field {
    pub(super) fn new(name: impl Into<String>, column: ColumnId) -> Self {
        Self { name: name.into(), column, qualifier: None, reach: Reach::Any }
    }

    pub(super) fn is_in(&self, table: &str) -> bool {
        self.qualifier.as_deref().is_some_and(|qualifier| same_name(qualifier, table))
    }

    pub(super) fn full_name(&self) -> String {
        self.qualifier.as_ref().map_or_else(|| self.name.clone(), |qualifier| format!("{qualifier}.{}", self.name))
    }
}

impl Relation {
    /// The fields that `*` stands for.
    pub(crate) fn visible(&self) -> impl Iterator<Item = &Field> {
        self.fields.iter().filter(|field| field.reach == Reach::Any)
    }

    pub(super) fn columns(&self) -> Vec<ColumnId> {
        self.visible().map(|field| field.column).collect()
    }

    /// The same, under a table's name.
    pub(super) fn qualified(mut self, table: &str) -> Self {
        self.fields.retain(|field| field.reach != Reach::Qualified);
        self.fields.iter_mut().for_each(|field| field.qualifier = Some(table.to_owned()));
        self
    }
}

/// Whether two names are the same, whatever their case.
pub(super) fn same_name(a: &str, b: &str) -> bool {
    a.eq_ignore_ascii_case(b) || !a.is_ascii() && a.to_lowercase() == b.to_lowercase()
}

/// The field that a name starts with, and how many of the name's parts that took. The rest name nested fields.
/// The error says why the name is ambiguous.
pub(super) fn find<'f>(fields: &'f [Field], parts: &[Ident]) -> Result<Option<(&'f Field, usize)>, String> {
    if let [table, name, ..] = parts {
        let found = fields.iter().filter(|field| field.is_in(&table.value) && same_name(&field.name, &name.value));
        if let Some(field) = only(found)? {
            return Ok(Some((field, 2)));
        }
    }
    let Some(name) = parts.first() else { return Ok(None) };
    Ok(named(fields, &name.value)?.map(|field| (field, 1)))
}

/// The field that a name with no table refers to.
pub(super) fn named<'f>(fields: &'f [Field], name: &str) -> Result<Option<&'f Field>, String> {
    only(fields.iter().filter(|field| field.reach != Reach::Qualified && same_name(&field.name, name)))
}

fn only<'f>(mut found: impl Iterator<Item = &'f Field>) -> Result<Option<&'f Field>, String> {
    let Some(first) = found.next() else { return Ok(None) };
    match found.find(|other| other.column != first.column) {
        None => Ok(Some(first)),
        Some(other) if other.full_name() == first.full_name() => Err(format!(
            "the column `{}` is ambiguous: there are two of that name; give one another with AS",
            first.full_name()
        )),
        Some(other) => Err(format!(
            "the column `{}` is ambiguous: write `{}` or `{}`",
            first.name,
            first.full_name(),
            other.full_name()
        )),
    }
}
