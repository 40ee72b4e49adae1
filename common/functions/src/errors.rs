//! Errors in Spark's classes, so that what users know of Spark's errors applies.

use std::fmt::Display;

use tidewheel_error::{Error, Result};

/// How much of an offending value an error shows.
const MAX_SHOWN_CHARS: usize = 200;

/// A failure that the data caused.
#[cold]
pub(crate) fn failure(class: &str, message: impl Display) -> Error {
    Error::failed(format_args!("[{class}] {message}"))
}

/// A mistake in the query.
#[cold]
pub(crate) fn refusal(class: &str, message: impl Display) -> Error {
    Error::refused(format_args!("[{class}] {message}"))
}

/// A failure that only ANSI mode raises. `alternative` is a function that gives null in its place.
#[cold]
pub(crate) fn ansi_failure(class: &str, message: impl Display, alternative: Option<&str>) -> Error {
    let remedy = match alternative {
        Some(name) => format!("Use {name} to get NULL instead, or set"),
        None => "Correct the value, or set".to_owned(),
    };
    failure(class, format_args!("{message}. {remedy} \"spark.sql.ansi.enabled\" to \"false\""))
}

/// A result too large for its type, in any mode.
#[cold]
pub(crate) fn overflow(what: impl Display) -> Error {
    failure("ARITHMETIC_OVERFLOW", format_args!("{what} is out of range. Filter out or correct the value"))
}

/// `value`, or for a missing one the error if `fails` and null if not.
pub(crate) fn or_null<T>(value: Option<T>, fails: bool, error: impl FnOnce() -> Error) -> Result<Option<T>> {
    match value {
        None if fails => Err(error()),
        value => Ok(value),
    }
}

/// `text`, cut short if it is long.
pub(crate) fn shortened(text: &str) -> String {
    match text.char_indices().nth(MAX_SHOWN_CHARS) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}

/// `text` in quotes, cut short if it is long.
pub(crate) fn quoted(text: &str) -> String {
    format!("'{}'", shortened(text))
}
