//! A source that is posted to, and a sink that posts.

mod intake;
mod listener;
pub(crate) mod sink;
pub(crate) mod source;
#[cfg(test)]
mod tests;

/// The header that marks a repeat of a request.
const IDEMPOTENCY_KEY: &str = "idempotency-key";
