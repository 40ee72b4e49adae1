//! The HTTP server behind the web page and the `http` source: a bounded number of connections, none of which can
//! stay idle for long, with or without TLS.

mod tls;

use std::time::Duration;

use axum::Router;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

pub use self::tls::{Identity, cryptography};

/// Further connections wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 512;

/// How long a connection may take over a TLS handshake, or stay idle before a request's headers are complete.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// How long a stop waits for requests that are under way.
const STOP_TIMEOUT: Duration = Duration::from_secs(2);

/// The pause after a failure to accept, such as a lack of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Answers requests until `stop` ends. With an identity, it speaks only HTTPS.
pub async fn serve(socket: TcpListener, identity: Option<Identity>, router: Router, stop: impl Future<Output = ()>) {
    let (mut stop, stopping) = (std::pin::pin!(stop), watch::Sender::new(()));
    let mut connections = JoinSet::new();
    loop {
        let accepted = tokio::select! {
            () = &mut stop => break,
            Some(_) = connections.join_next() => continue,
            accepted = socket.accept(), if connections.len() < MAX_CONNECTIONS => accepted,
        };
        let Ok((stream, _)) = accepted else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let (identity, router, stopped) = (identity.clone(), router.clone(), stopping.subscribe());
        connections.spawn(async move {
            let Some(identity) = identity else { return converse(Box::new(stream), router, stopped).await };
            if let Ok(Ok(stream)) = timeout(IDLE_TIMEOUT, identity.0.accept(stream)).await {
                converse(Box::new(stream), router, stopped).await;
            }
        });
    }
    drop(socket);
    stopping.send_replace(());
    // Those that are cut off have had no answer, so their senders try again.
    let _ = timeout(STOP_TIMEOUT, connections.join_all()).await;
}

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

async fn converse(stream: Box<dyn Stream>, router: Router, mut stopped: watch::Receiver<()>) {
    let connection = hyper::server::conn::http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIMEOUT)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router));
    let mut connection = std::pin::pin!(connection);
    // A broken connection is its sender's to deal with.
    tokio::select! {
        _ = &mut connection => {}
        _ = stopped.changed() => {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }
}
