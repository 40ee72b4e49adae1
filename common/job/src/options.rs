//! Named settings whose names are case-insensitive, as Spark's options are.

use std::collections::BTreeMap;
use std::fmt::{self, Debug, Display};
use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tidewheel_error::{Error, Result};

use crate::{Place, parse_bytes, parse_duration, suggestion};

/// A connector's options, or a job's settings. As in Spark every value is text, so `9999` and `"9999"` are the same.
///
/// Each typed getter gives `None` for an option that is not set, and a refusal at its line for a bad value.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Options {
    /// By lower-case name.
    entries: BTreeMap<String, Entry>,
    /// Where a missing option should have been.
    pub(crate) place: Place,
}

#[derive(Clone, Serialize, Deserialize)]
struct Entry {
    name: String,
    value: String,
    place: Place,
}

impl Options {
    /// Sets an option, replacing any of that name.
    pub fn set(&mut self, name: &str, value: impl Display) {
        self.insert(name, &value.to_string(), Place::default());
    }

    /// The same options, with this one set.
    #[must_use]
    pub fn with(mut self, name: &str, value: impl Display) -> Self {
        self.set(name, value);
        self
    }

    pub(crate) fn insert(&mut self, name: &str, value: &str, place: Place) {
        self.entries.insert(name.to_lowercase(), Entry { name: name.to_owned(), value: value.to_owned(), place });
    }

    /// Takes an option out, and gives its value.
    pub fn remove(&mut self, name: &str) -> Option<String> {
        self.entries.remove(&name.to_lowercase()).map(|entry| entry.value)
    }

    /// Every name, as it was written, and value.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.entries.values().map(|entry| (entry.name.as_str(), entry.value.as_str()))
    }

    /// The options whose names start with `prefix`, without it.
    pub fn with_prefix<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.iter().filter_map(move |(name, value)| Some((after_prefix(name, prefix)?, value)))
    }

    /// An option's text.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.entries.get(&name.to_lowercase()).map(|entry| entry.value.as_str())
    }

    /// The text of an option that must be set.
    pub fn require(&self, name: &str) -> Result<&str> {
        let missing = || format!("the option `{name}` is missing; add it, as in options = {{ \"{name}\" = ... }}");
        self.get(name).ok_or_else(|| self.place.error(missing()))
    }

    /// An option as `parse` reads it. `expected` completes "must be ...".
    pub fn parsed<T>(&self, name: &str, expected: &str, parse: impl FnOnce(&str) -> Option<T>) -> Result<Option<T>> {
        let Some(value) = self.get(name) else { return Ok(None) };
        // The value is left out: the quoted line shows it as it was written, which keeps a secret hidden.
        parse(value).map(Some).ok_or_else(|| self.error(name, format_args!("`{name}` must be {expected}")))
    }

    /// `true` or `false`, in any case.
    pub fn boolean(&self, name: &str) -> Result<Option<bool>> {
        self.parsed(name, "true or false", |value| value.trim().to_ascii_lowercase().parse().ok())
    }

    /// A whole number in a range.
    pub fn integer(&self, name: &str, range: RangeInclusive<i64>) -> Result<Option<i64>> {
        let expected = match (*range.start(), *range.end()) {
            (i64::MIN, i64::MAX) => "a whole number".to_owned(),
            (least, i64::MAX) => format!("a whole number, {least} or more"),
            (least, most) => format!("a whole number from {least} to {most}"),
        };
        self.parsed(name, &expected, |value| value.trim().parse().ok().filter(|number| range.contains(number)))
    }

    /// A length of time, such as `10 seconds` or `7d`.
    pub fn duration(&self, name: &str) -> Result<Option<Duration>> {
        self.parsed(name, "a length of time, such as \"10 seconds\"", parse_duration)
    }

    /// A size, such as `1024` or `16m`.
    pub fn bytes(&self, name: &str) -> Result<Option<u64>> {
        self.parsed(name, "a size, such as \"16 MB\"", parse_bytes)
    }

    /// One of some words, in any case.
    pub fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let words: Vec<&str> = choices.iter().map(|&(word, _)| word).collect();
        self.parsed(name, &format!("one of `{}`", words.join("`, `")), |value| {
            choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(value.trim())).map(|&(_, choice)| choice)
        })
    }

    /// Refuses an option that is in none of these lists, and suggests the nearest. A known name that ends in
    /// `*`, such as `kafka.*`, stands for all that start that way.
    pub fn check_names(&self, known: &[&[&str]]) -> Result<()> {
        let known = known.concat();
        let is_known = |name: &str| {
            known.iter().any(|known| match known.strip_suffix('*') {
                Some(prefix) => after_prefix(name, prefix).is_some(),
                None => known.eq_ignore_ascii_case(name),
            })
        };
        match self.iter().find(|(name, _)| !is_known(name)) {
            Some((name, _)) => {
                Err(self
                    .error(name, format_args!("unknown option `{name}`{}", suggestion(name, known.iter().copied()))))
            }
            None => Ok(()),
        }
    }

    /// A refusal that points at an option, or at its owner if it is not set.
    pub fn error(&self, name: &str, message: impl Display) -> Error {
        self.entries.get(&name.to_lowercase()).map_or(&self.place, |entry| &entry.place).error(message)
    }
}

fn after_prefix<'a>(name: &'a str, prefix: &str) -> Option<&'a str> {
    name.split_at_checked(prefix.len()).filter(|(start, _)| start.eq_ignore_ascii_case(prefix)).map(|(_, rest)| rest)
}

impl<N: AsRef<str>, V: Display> FromIterator<(N, V)> for Options {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(pairs: I) -> Self {
        pairs.into_iter().fold(Self::default(), |options, (name, value)| options.with(name.as_ref(), value))
    }
}

/// Shows only the names, since a value may be a secret.
impl Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter().map(|(name, _)| name)).finish()
    }
}
