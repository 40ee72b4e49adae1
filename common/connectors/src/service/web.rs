//! Calls to HTTP services.

use std::io::Read;
use std::net::IpAddr;
use std::time::Duration;

use reqwest::blocking::{Client, Response};
use reqwest::{Certificate, Url, redirect};
use tidewheel_error::{Error, Result};
use tidewheel_job::Options;

use super::{CONNECT_TIMEOUT, with_causes};

/// How much of a refusal's body goes into a message.
const MAX_EXCERPT_BYTES: u64 = 1024;

/// An option that holds an `http` or `https` address.
pub(crate) fn url(options: &Options, name: &str) -> Result<Option<Url>> {
    options.parsed(name, "an address that starts with http:// or https://", |text| {
        Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
    })
}

/// The part of an address that messages may show. Its user, path and query often hold a secret.
pub(crate) fn origin(url: &Url) -> String {
    url.origin().ascii_serialization()
}

/// Whether a host name or address means this machine alone.
pub(crate) fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
}

/// A client for one service. It trusts `authorities` if there are any, and otherwise the system's.
///
/// It follows no redirect, which would hand rows and credentials to a place that the job does not name.
pub(crate) fn client(url: &Url, timeout: Duration, authorities: Vec<Certificate>) -> Result<Client> {
    // It fails only if a provider is already set.
    let _ = tidewheel_http::cryptography().install_default();
    let mut builder = Client::builder()
        .user_agent(concat!("tidewheel/", env!("CARGO_PKG_VERSION")))
        .redirect(redirect::Policy::none())
        .connect_timeout(CONNECT_TIMEOUT)
        .timeout(timeout);
    if url.host_str().is_some_and(is_loopback) {
        builder = builder.no_proxy();
    }
    // Plain HTTP must work on a machine that has no authorities at all.
    if url.scheme() == "http" || !authorities.is_empty() {
        builder = builder.tls_certs_only(authorities);
    }
    builder.build().map_err(|error| Error::failed(with_causes(&error)).at(origin(url)))
}

/// The error for a request that got no answer.
pub(crate) fn unanswered(url: &Url, error: reqwest::Error) -> Error {
    let cause = with_causes(&error.without_url());
    if cause.contains("invalid peer certificate") {
        Error::failed(format_args!("cannot trust {}: {cause}", origin(url)))
    } else {
        Error::transient(format_args!("no answer from {}: {cause}", origin(url)))
    }
}

/// The start of a response's body, on one line.
pub(crate) fn excerpt(response: Response) -> String {
    let mut body = Vec::new();
    // Whatever came before an error is still the best explanation there is.
    let _ = response.take(MAX_EXCERPT_BYTES).read_to_end(&mut body);
    String::from_utf8_lossy(&body).trim().replace(char::is_control, " ")
}
