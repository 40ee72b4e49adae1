//! Guarded gRPC servers and clients.
//!
//! A process makes one [`Network`] from its [`Security`] settings, and opens every connection through it.
//! There is no other way to serve, so no service can be left unguarded: [`Network::serve`] puts one tower
//! layer, which checks the shared token, in front of all routes, the standard health service included.

mod client;
mod guard;
mod security;
mod server;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use client::{Channel, call_error, check_health};
pub use security::Security;
pub use server::{Listener, Server};
use tidewheel_error::Result;
use tokio::runtime::Handle;
pub use tonic::service::Routes;
use tonic::transport::{ClientTlsConfig, ServerTlsConfig};

/// The largest message that any service sends or takes.
pub const MAX_MESSAGE_BYTES: usize = 256 << 20;

/// HTTP/2 flow-control windows, large enough that a shuffle is not paced by round trips.
const STREAM_WINDOW_BYTES: u32 = 8 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 32 << 20;

/// A process's way onto the network. Its methods may be called from any thread.
#[derive(Clone)]
pub struct Network(Arc<Settings>);

struct Settings {
    token: Option<guard::Token>,
    insecure: bool,
    client_tls: Option<ClientTlsConfig>,
    server_tls: Option<ServerTlsConfig>,
    runtime: Handle,
}

impl Network {
    /// Reads the certificates that `security` names. Connections will run on `runtime`.
    pub fn new(security: &Security, runtime: Handle) -> Result<Self> {
        Ok(Self(Arc::new(Settings {
            token: security.token.as_deref().map(guard::Token::new).transpose()?,
            insecure: security.insecure,
            client_tls: security.client_tls()?,
            server_tls: security.server_tls()?,
            runtime,
        })))
    }

    /// The runtime that its connections run on.
    pub fn runtime(&self) -> &Handle {
        &self.0.runtime
    }

    /// Whether `token` is the shared token, or none is set. The comparison takes constant time.
    pub fn accepts(&self, token: &str) -> bool {
        self.0.token.as_ref().is_none_or(|own| own.matches(token.as_bytes()))
    }
}
