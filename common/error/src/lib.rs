//! The one error type, which says whose fault a failure is.
//!
//! The [`ErrorKind`] decides what happens next: a refusal exits 2, a passing fault is tried again, and
//! anything else fails the query. The message says what happened, where, and what to do about it.

use std::fmt::{self, Display};

use arrow::error::ArrowError;

/// A result with Tidewheel's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What a caller should do about an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// The job or the command line is wrong, and no batch has run.
    Refused,
    /// The data, the storage or a user's function failed the query. Trying again would not help.
    Failed,
    /// A fault that may pass, such as a lost connection. The work is tried again with back-off.
    Transient,
    /// A broken invariant: a bug in Tidewheel.
    Internal,
}

/// A failure, with a message written for the person who has to act on it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    /// An error of any kind.
    pub fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string() }
    }

    /// An [`ErrorKind::Refused`].
    pub fn refused(message: impl Display) -> Self {
        Self::new(ErrorKind::Refused, message)
    }

    /// An [`ErrorKind::Failed`].
    pub fn failed(message: impl Display) -> Self {
        Self::new(ErrorKind::Failed, message)
    }

    /// An [`ErrorKind::Transient`].
    pub fn transient(message: impl Display) -> Self {
        Self::new(ErrorKind::Transient, message)
    }

    /// An [`ErrorKind::Internal`].
    pub fn internal(message: impl Display) -> Self {
        Self::new(ErrorKind::Internal, format_args!("internal error: {message}"))
    }

    /// What to do about this error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The same message under another kind.
    #[must_use]
    pub fn with_kind(self, kind: ErrorKind) -> Self {
        Self { kind, ..self }
    }

    /// Puts the place of the failure in front of the message.
    #[must_use]
    pub fn at(self, place: impl Display) -> Self {
        Self::new(self.kind, format_args!("{place}: {}", self.message))
    }

    /// Runs code that may panic, such as a user's, and turns a panic into a failure of `what`.
    pub fn catch_panic<T>(what: impl Display, body: impl FnOnce() -> Result<T>) -> Result<T> {
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(body)).unwrap_or_else(|payload| {
            let text = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref::<&str>().copied());
            Err(Self::failed(format_args!("{what} panicked: {}", text.unwrap_or("no message"))))
        })
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// An [`Error`] that was wrapped to pass through `Read` or `Write` comes back with its kind.
impl From<std::io::Error> for Error {
    /// One of our own errors that had to pass through `Read` or `Write` comes back with its kind.
    fn from(error: std::io::Error) -> Self {
        error.downcast().unwrap_or_else(Self::failed)
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        match error {
            ArrowError::IoError(_, cause) => cause.into(),
            other => Self::failed(other),
        }
    }
}

/// Adds the place of a failure to a result.
pub trait Context<T> {
    /// See [`Error::at`]. `place` is called only on failure.
    fn at<P: Display>(self, place: impl FnOnce() -> P) -> Result<T>;
}

impl<T, E: Into<Error>> Context<T> for Result<T, E> {
    fn at<P: Display>(self, place: impl FnOnce() -> P) -> Result<T> {
        self.map_err(|error| error.into().at(place()))
    }
}
