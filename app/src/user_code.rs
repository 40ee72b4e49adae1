//! The fence around users' code: whatever goes wrong inside comes out as an error that names it.

use std::fmt::{self, Display};
use std::sync::Arc;

use tidewheel_error::{Error, Result};

/// What your closures return, so that `?` works on any error.
///
/// An error fails the query. One made by [`Error::transient`] has the batch tried again instead.
pub type Outcome<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// A piece of a user's code, as messages call it.
#[derive(Clone, Debug)]
pub(crate) struct UserCode(Arc<str>);

impl UserCode {
    pub fn new(kind: &str, name: &str) -> Self {
        Self(format!("{kind} `{name}`").into())
    }

    /// Calls a closure of the user's.
    pub fn call<T>(&self, body: impl FnOnce() -> Outcome<T>) -> Result<T> {
        self.guard(|| body().map_err(to_error))
    }

    /// Calls the user's implementation of one of the engine's traits.
    pub fn guard<T>(&self, body: impl FnOnce() -> Result<T>) -> Result<T> {
        Error::catch_panic(self, || body().map_err(|error| error.at(self)))
    }
}

impl Display for UserCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// One of ours keeps its kind. Any other is a failure, with its chain of causes.
pub(crate) fn to_error(error: Box<dyn std::error::Error + Send + Sync>) -> Error {
    error.downcast_ref::<Error>().cloned().unwrap_or_else(|| {
        let causes = std::iter::successors(error.source(), |cause| cause.source());
        Error::failed(causes.fold(error.to_string(), |text, cause| format!("{text}: {cause}")))
    })
}
