//! Positions in a job file, for messages.

use std::fmt::Display;

use serde::{Deserialize, Serialize};
use tidewheel_error::Error;

/// Where something was written. The default is nowhere, as for a job made by code.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Place {
    /// Such as `job.toml:12:5`.
    pub(crate) label: String,
    /// The line as written, and a caret under it.
    pub(crate) quote: String,
}

impl Place {
    /// A place outside the file, such as a flag.
    pub fn named(label: &str) -> Self {
        Self { label: label.to_owned(), quote: String::new() }
    }

    /// A refusal that names this place and quotes its line.
    pub fn error(&self, message: impl Display) -> Error {
        let Self { label, quote } = self;
        if label.is_empty() {
            Error::refused(message)
        } else {
            Error::refused(format_args!("{label}: {message}{quote}"))
        }
    }

    /// Points an error at this place, unless it already points into the same file. Its kind is kept.
    pub fn locate(&self, error: Error) -> Error {
        let file = self.label.rsplitn(3, ':').last().unwrap_or_default();
        if error.to_string().starts_with(&format!("{file}:")) {
            return error;
        }
        self.error(&error).with_kind(error.kind())
    }
}
