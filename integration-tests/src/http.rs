//! HTTP requests to servers that a test started.

use reqwest::blocking::Client;

use crate::PATIENCE;

/// A client that uses no proxy and trusts no authority.
pub fn client() -> Client {
    // It fails only if a provider is already set.
    #[expect(deprecated, reason = "the other provider needs more than a C toolchain to build")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    Client::builder().no_proxy().tls_certs_only([]).timeout(PATIENCE).build().expect("an HTTP client")
}

/// The status and body of `http://ADDRESS/PATH`, or `None` if nothing answers there.
pub fn get(address: &str, path: &str) -> Option<(u16, String)> {
    let response = client().get(format!("http://{address}{path}")).send().ok()?;
    Some((response.status().as_u16(), response.text().ok()?))
}
