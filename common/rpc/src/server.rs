//! Listening and serving.

use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::time::Duration;

use tidewheel_error::{Error, Result};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tonic::service::{InterceptorLayer, Routes};
use tonic::transport::server::TcpIncoming;

use crate::client::{PING_INTERVAL, PING_TIMEOUT, causes};
use crate::guard::Demand;
use crate::{CONNECTION_WINDOW_BYTES, Network, STREAM_WINDOW_BYTES};

/// How long calls that are under way get to finish when a server shuts down.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(1);

/// A socket on an address that the security settings allow.
pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
}

impl Listener {
    /// Where it listens, with the port filled in if 0 was asked for.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The socket, in non-blocking mode, for a server that is not gRPC.
    pub fn into_socket(self) -> TcpListener {
        self.socket
    }
}

/// A running server. Dropping it closes its port.
pub struct Server {
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl Server {
    /// Closes the port, and gives calls that are under way a moment to finish.
    pub async fn shut_down(self) {
        drop(self.stop);
        // Callers take a call that was cut off for a passing fault.
        let _ = tokio::time::timeout(SHUTDOWN_GRACE, self.task).await;
    }
}

impl Network {
    /// Binds `address`. Beyond loopback that needs a token, or `insecure`.
    pub fn listen(&self, address: &str) -> Result<Listener> {
        let refuse = |error| Error::refused(format_args!("cannot listen on {address}: {error}"));
        let candidates: Vec<_> = address.to_socket_addrs().map_err(refuse)?.collect();
        let loopback = candidates.iter().all(|candidate| candidate.ip().is_loopback());
        if !loopback && self.0.token.is_none() && !self.0.insecure {
            return Err(Error::refused(format_args!(
                "{address} is not a loopback address, so other machines could use it: set a shared token with \
                 --token or TIDEWHEEL_TOKEN, or pass --insecure"
            )));
        }
        let socket = TcpListener::bind(&*candidates).map_err(refuse)?;
        socket.set_nonblocking(true).map_err(refuse)?;
        Ok(Listener { address: socket.local_addr().map_err(refuse)?, socket })
    }

    /// Serves `routes` and the health service, behind the token and under TLS if there is a certificate.
    pub fn serve(&self, listener: Listener, routes: Routes) -> Result<Server> {
        let _runtime = self.0.runtime.enter();
        let mut builder = tonic::transport::Server::builder()
            .http2_keepalive_interval(Some(PING_INTERVAL))
            .http2_keepalive_timeout(Some(PING_TIMEOUT))
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_concurrent_streams(None);
        match &self.0.server_tls {
            Some(tls) => {
                builder = builder.tls_config(tls.clone().timeout(PING_TIMEOUT)).map_err(|error| {
                    Error::refused(format_args!("--tls-cert and --tls-key cannot be used: {}", causes(&error)))
                })?;
            }
            None if self.0.client_tls.is_some() => {
                return Err(Error::refused("with --tls-ca, a process that listens needs --tls-cert and --tls-key too"));
            }
            None => {}
        }
        let incoming = TcpIncoming::from(tokio::net::TcpListener::from_std(listener.socket)?).with_nodelay(Some(true));
        let (_, health) = tonic_health::server::health_reporter();
        let router =
            builder.layer(InterceptorLayer::new(Demand(self.0.token.clone()))).add_routes(routes.add_service(health));
        let (stop, stopped) = oneshot::channel();
        let task = tokio::spawn(async move {
            // Once the socket is bound, serving fails only for single connections, whose callers try again.
            let _ = router.serve_with_incoming_shutdown(incoming, async { drop(stopped.await) }).await;
        });
        Ok(Server { stop, task })
    }
}
