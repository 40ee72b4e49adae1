//! Typed reading of TOML values, with a refusal at the right line for whatever does not fit.

use std::cell::RefCell;
use std::fmt::Display;
use std::time::Duration;

use tidewheel_error::{Error, Result};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::document::{Document, Written};
use crate::{Options, Place, Secrets, Sql, parse_duration, suggestion, variables};

/// What all values of one file share.
pub(crate) struct Reader<'a> {
    pub(crate) document: &'a Document,
    pub(crate) environment: &'a dyn Fn(&str) -> Option<String>,
    pub(crate) secrets: RefCell<Secrets>,
}

/// A value and the key that it is under.
#[derive(Clone, Copy)]
pub(crate) struct Item<'a> {
    reader: &'a Reader<'a>,
    pub(crate) key: &'a str,
    key_start: usize,
    value: &'a Spanned<DeValue<'a>>,
}

/// A table whose keys are all known.
pub(crate) struct Table<'a> {
    pub(crate) items: Vec<Item<'a>>,
    pub(crate) place: Place,
    /// What it is, such as "a query".
    what: &'static str,
}

impl<'a> Reader<'a> {
    /// A table's items, in the file's order.
    pub(crate) fn items(&'a self, table: &'a DeTable<'a>) -> Vec<Item<'a>> {
        let items = table.iter().map(|(key, value)| Item {
            reader: self,
            key: key.get_ref().as_ref(),
            key_start: key.span().start,
            value,
        });
        let mut items: Vec<_> = items.collect();
        items.sort_by_key(|item| item.key_start);
        items
    }
}

impl<'a> Table<'a> {
    pub(crate) fn new(items: Vec<Item<'a>>, place: Place, what: &'static str, keys: &[&str]) -> Result<Self> {
        if let Some(item) = items.iter().find(|item| !keys.contains(&item.key)) {
            let hint = match suggestion(item.key, keys.iter().copied()) {
                hint if keys.contains(&"options") && !hint.ends_with('?') => {
                    format!("{hint}. A format's own options go in options = {{ ... }}")
                }
                hint => hint,
            };
            return Err(item.key_place().error(format_args!("unknown key `{}` in {what}{hint}", item.key)));
        }
        Ok(Self { items, place, what })
    }

    pub(crate) fn get(&self, key: &str) -> Option<Item<'a>> {
        self.items.iter().find(|item| item.key == key).copied()
    }

    pub(crate) fn optional<T>(&self, key: &str, read: impl FnOnce(Item<'a>) -> Result<T>) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    pub(crate) fn require(&self, key: &str) -> Result<Item<'a>> {
        self.get(key).ok_or_else(|| self.place.error(format_args!("{} needs the key `{key}`", self.what)))
    }

    /// Each element of an array of tables, which may be absent.
    pub(crate) fn each<T>(&self, key: &str, read: impl Fn(Item<'a>) -> Result<T>) -> Result<Vec<T>> {
        let Some(item) = self.get(key) else { return Ok(Vec::new()) };
        let elements =
            item.elements().ok_or_else(|| item.must_be(format_args!("a list: start each with [[{key}]]")))?;
        elements.into_iter().map(read).collect()
    }
}

impl<'a> Item<'a> {
    pub(crate) fn place(self) -> Place {
        self.reader.document.place(self.value.span().start)
    }

    pub(crate) fn key_place(self) -> Place {
        self.reader.document.place(self.key_start)
    }

    pub(crate) fn must_be(self, expected: impl Display) -> Error {
        self.place().error(format_args!("`{}` must be {expected}", self.key))
    }

    pub(crate) fn children(self) -> Option<Vec<Self>> {
        self.value.get_ref().as_table().map(|table| self.reader.items(table))
    }

    pub(crate) fn elements(self) -> Option<Vec<Self>> {
        let array = self.value.get_ref().as_array()?;
        Some(array.iter().map(|value| Self { value, key_start: value.span().start, ..self }).collect())
    }

    pub(crate) fn table(self, what: &'static str, keys: &[&str]) -> Result<Table<'a>> {
        let example = || self.must_be(format_args!("a table, such as {{ {} = ... }}", keys[0]));
        Table::new(self.children().ok_or_else(example)?, self.key_place(), what, keys)
    }

    pub(crate) fn sql(self) -> Result<Sql> {
        let text = self.value.get_ref().as_str().ok_or_else(|| self.must_be("text in quotes"))?;
        let resolved = variables::resolve(text, self.reader.environment, &mut self.reader.secrets.borrow_mut());
        let (text, substitutions) = resolved.map_err(|name| {
            self.place().error(format_args!(
                "the environment variable {name} is not set; set it, or write $${{{name}}} to mean the text itself"
            ))
        })?;
        Ok(Sql { text, written: Some(Written { span: self.value.span(), substitutions }) })
    }

    pub(crate) fn string(self) -> Result<String> {
        Ok(self.sql()?.text)
    }

    /// A list of strings, or one string.
    pub(crate) fn strings(self) -> Result<Vec<String>> {
        let elements = self.elements().unwrap_or_else(|| vec![self]);
        if elements.iter().any(|element| !element.value.get_ref().is_str()) {
            return Err(self.must_be("a list of names, such as [\"id\"]"));
        }
        elements.into_iter().map(Self::string).collect()
    }

    /// Any single value as text, so that a variable can stand for a number or a boolean.
    pub(crate) fn scalar(self) -> Result<String> {
        match self.value.get_ref() {
            DeValue::String(_) => self.string(),
            DeValue::Integer(integer) => i64::from_str_radix(integer.as_str(), integer.radix())
                .map(|number| number.to_string())
                .map_err(|_| self.must_be("a number that fits in 64 bits")),
            DeValue::Float(float) => Ok(float.as_str().to_owned()),
            DeValue::Boolean(boolean) => Ok(boolean.to_string()),
            DeValue::Datetime(time) => Ok(time.to_string()),
            DeValue::Array(_) | DeValue::Table(_) => Err(self.must_be("a single value")),
        }
    }

    pub(crate) fn boolean(self) -> Result<bool> {
        self.scalar()?.parse().map_err(|_| self.must_be("true or false"))
    }

    pub(crate) fn duration(self) -> Result<Duration> {
        parse_duration(&self.scalar()?)
            .ok_or_else(|| self.must_be("a length of time that is not negative, such as \"10 seconds\""))
    }

    pub(crate) fn options(self) -> Result<Options> {
        let mut options = Options::default();
        for item in self.children().ok_or_else(|| self.must_be("a table, such as { header = true }"))? {
            item.add_option(item.key, &mut options)?;
        }
        Ok(options)
    }

    /// TOML reads an unquoted `a.b = 1` as a table in a table, and people mean the option `a.b`.
    fn add_option(self, name: &str, options: &mut Options) -> Result<()> {
        if let Some(children) = self.children() {
            return children.into_iter().try_for_each(|item| item.add_option(&format!("{name}.{}", item.key), options));
        }
        if options.get(name).is_some() {
            return Err(self.key_place().error(format_args!("`{name}` is set twice; names are case-insensitive")));
        }
        let values = self.elements().unwrap_or_else(|| vec![self]).into_iter().map(Self::scalar);
        options.insert(name, &values.collect::<Result<Vec<_>>>()?.join(","), self.key_place());
        Ok(())
    }
}
