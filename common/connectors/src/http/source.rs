//! Lines of text that are posted to the driver.

use std::fmt::{self, Debug};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use tidewheel_error::Result;

use super::listener::Subscription;
use crate::receiver::lines;
use crate::service::{options_of, size, web};
use crate::{Inbox, Receiver, Source, SourceRequest};

const DEFAULT_MAX_REQUEST_BYTES: usize = 16 << 20;

/// Holds the cluster's token, which serves when the source has none of its own.
const TOKEN_VARIABLE: &str = "TIDEWHEEL_TOKEN";

/// Makes an `http` source.
pub(crate) fn source(request: &SourceRequest<'_>) -> Result<Arc<dyn Source>> {
    let names = ["host", "port", "token", "maxRequestBytes", "tlsCert", "tlsKey"];
    let options = options_of(request.spec, &[&names, lines::OPTIONS])?;
    let host = options.get("host").unwrap_or("127.0.0.1").to_owned();
    options.require("port")?;
    let port = options.integer("port", 1..=u16::MAX.into())?.unwrap_or_default() as u16;

    let not_empty = |token: &str| Some(token.to_owned()).filter(|token| !token.is_empty());
    let mut token = options.parsed("token", "a secret that is not empty", not_empty)?;
    if token.is_none() && !web::is_loopback(&host) {
        let advice =
            format!("anyone who can reach {host} could send rows; set the option `token`, or {TOKEN_VARIABLE}");
        let shared = std::env::var(TOKEN_VARIABLE).ok().as_deref().and_then(not_empty);
        token = Some(shared.ok_or_else(|| options.error("host", advice))?);
    }
    let tls = match (options.get("tlsCert"), options.get("tlsKey")) {
        (None, None) => None,
        _ => Some((request.base.join(options.require("tlsCert")?), request.base.join(options.require("tlsKey")?))),
    };
    let max_request_bytes = size(options, "maxRequestBytes")?.unwrap_or(DEFAULT_MAX_REQUEST_BYTES);
    let queries = request.queries.to_vec();
    lines::source(Endpoint { host, port, token, tls, max_request_bytes, queries }, options)
}

/// Where and how a source listens.
#[derive(Clone, PartialEq)]
pub(super) struct Endpoint {
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) token: Option<String>,
    /// The files of the certificate chain and of its key.
    pub(super) tls: Option<(PathBuf, PathBuf)>,
    pub(super) max_request_bytes: usize,
    /// Every query that reads the source. A request is acknowledged once all of them have stored it.
    pub(super) queries: Vec<String>,
}

impl Endpoint {
    pub(super) fn address(&self) -> String {
        format!("{}:{}", self.host, self.port)
    }
}

impl Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("HttpSource").field(&self.address()).finish()
    }
}

impl Receiver for Endpoint {
    fn schema(&self) -> SchemaRef {
        lines::schema()
    }

    fn receive(&self, inbox: &Inbox) -> Result<()> {
        let _subscription = Subscription::open(self, inbox)?;
        inbox.pause(Duration::MAX);
        Ok(())
    }
}
