//! The token: added to every call that goes out, and demanded of every call that comes in.

use subtle::ConstantTimeEq;
use tidewheel_error::{Error, Result};
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::{Request, Status};

const HEADER: &str = "authorization";
const SCHEME: &str = "Bearer ";

/// The shared token, as the value of its header.
#[derive(Clone)]
pub(crate) struct Token(AsciiMetadataValue);

impl Token {
    pub(crate) fn new(token: &str) -> Result<Self> {
        let printable = !token.is_empty() && token.trim() == token && token.is_ascii();
        let mut value = (format!("{SCHEME}{token}").parse::<AsciiMetadataValue>().ok().filter(|_| printable))
            .ok_or_else(|| Error::refused("the token must be printable ASCII, not empty, with no space at its ends"))?;
        value.set_sensitive(true);
        Ok(Self(value))
    }

    pub(crate) fn matches(&self, token: &[u8]) -> bool {
        self.0.as_bytes()[SCHEME.len()..].ct_eq(token).into()
    }
}

/// Adds the token to a call.
#[derive(Clone)]
pub struct Present(pub(crate) Option<Token>);

impl Interceptor for Present {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(Token(value)) = &self.0 {
            request.metadata_mut().insert(HEADER, value.clone());
        }
        Ok(request)
    }
}

/// Refuses a call without the token, before its body is read.
#[derive(Clone)]
pub(crate) struct Demand(pub(crate) Option<Token>);

impl Interceptor for Demand {
    fn call(&mut self, request: Request<()>) -> Result<Request<()>, Status> {
        let Some(token) = &self.0 else { return Ok(request) };
        match request.metadata().get(HEADER).and_then(|value| value.as_bytes().strip_prefix(SCHEME.as_bytes())) {
            Some(presented) if token.matches(presented) => Ok(request),
            Some(_) => Err(Status::unauthenticated("the token is wrong")),
            None => Err(Status::unauthenticated("a token is needed")),
        }
    }
}
