//! Errors on the wire.

use tidewheel_error::{Error, ErrorKind, Result};

use crate::failure::Kind;
use crate::{Done, Failure};

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let kind = match error.kind() {
            ErrorKind::Refused => Kind::Refused,
            ErrorKind::Failed => Kind::Failed,
            ErrorKind::Transient => Kind::Transient,
            ErrorKind::Internal => Kind::Internal,
        };
        Self { kind: kind.into(), message: error.to_string() }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        let kind = match failure.kind() {
            Kind::Refused => ErrorKind::Refused,
            Kind::Failed => ErrorKind::Failed,
            Kind::Transient => ErrorKind::Transient,
            Kind::Internal => ErrorKind::Internal,
        };
        Error::new(kind, failure.message)
    }
}

impl From<Result<()>> for Done {
    fn from(result: Result<()>) -> Self {
        Self { failure: result.err().map(Failure::from) }
    }
}

impl Done {
    /// The outcome that this reply carries.
    pub fn into_result(self) -> Result<()> {
        self.failure.map_or(Ok(()), |failure| Err(failure.into()))
    }
}
