//! The server behind an `http` source. The queries that read one source share it.

use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use axum::Router;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tidewheel_error::{Error, ErrorKind, Result};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::intake::Intake;
use super::source::Endpoint;
use crate::Inbox;
use crate::service::{Runtime, cryptography};

/// Further connections wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 512;

/// How long a connection may take over a TLS handshake, or stay idle before a request's headers are complete.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// How long a stop waits for requests that are under way.
const STOP_TIMEOUT: Duration = Duration::from_secs(2);

/// The pause after a failure to accept, such as a lack of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// The servers in this process. A port is the one thing that queries cannot each have for themselves.
static LISTENERS: Mutex<Vec<Listener>> = Mutex::new(Vec::new());

/// Passes an endpoint's requests to one query for as long as it lives.
pub(super) struct Subscription {
    intake: Arc<Intake>,
    inbox: Inbox,
}

impl Subscription {
    pub(super) fn open(endpoint: &Endpoint, inbox: &Inbox) -> Result<Self> {
        let mut listeners = LISTENERS.lock();
        let shared = listeners.iter().find(|listener| listener.intake.admits(endpoint, inbox));
        let intake = match shared {
            Some(listener) => listener.intake.clone(),
            None => {
                // A port that was once this query's may be held for a while by the leader before this one.
                let kind = if inbox.is_first_start() { ErrorKind::Failed } else { ErrorKind::Transient };
                let listener = Listener::start(endpoint, kind)?;
                let intake = listener.intake.clone();
                listeners.push(listener);
                intake
            }
        };
        intake.add(inbox);
        Ok(Self { intake, inbox: inbox.clone() })
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut listeners = LISTENERS.lock();
        self.intake.remove(&self.inbox);
        listeners.retain(|listener| listener.intake.has_readers());
    }
}

/// Dropping it frees its port.
struct Listener {
    intake: Arc<Intake>,
    stop: watch::Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Listener {
    fn start(endpoint: &Endpoint, kind_if_unbound: ErrorKind) -> Result<Self> {
        let tls = endpoint.tls.as_ref().map(|(chain, key)| acceptor(chain, key)).transpose()?;
        let runtime = Runtime::new()?;
        let socket = runtime.block_on(TcpListener::bind((endpoint.host.as_str(), endpoint.port))).map_err(|error| {
            let advice = "stop what listens there, or change `host` or `port`";
            Error::new(kind_if_unbound, format_args!("cannot listen on {}: {error}; {advice}", endpoint.address()))
        })?;
        tracing::info!("the http source listens on {}", endpoint.address());

        let intake = Arc::new(Intake::new(endpoint.clone()));
        let (router, (stop, stopped)) = (intake.clone().router(), watch::channel(()));
        let serve = move || runtime.block_on(accept(socket, tls, router, stopped));
        Ok(Self { intake, stop, thread: Some(thread::Builder::new().name("http-source".into()).spawn(serve)?) })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.stop.send_replace(());
        // A panic there has already been printed.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn acceptor(chain_file: &Path, key_file: &Path) -> Result<TlsAcceptor> {
    let unreadable = |option: &str, file: &Path, error| {
        Error::failed(format_args!("cannot read `{option}`, {}, as PEM: {error}", file.display()))
    };
    let chain = CertificateDer::pem_file_iter(chain_file)
        .and_then(Iterator::collect)
        .map_err(|error| unreadable("tlsCert", chain_file, error))?;
    let key = PrivateKeyDer::from_pem_file(key_file).map_err(|error| unreadable("tlsKey", key_file, error))?;
    let config =
        rustls::ServerConfig::builder_with_provider(cryptography().into()).with_safe_default_protocol_versions();
    let config = config.map_err(Error::internal)?.with_no_client_auth().with_single_cert(chain, key);
    let config = config.map_err(|error| Error::failed(error).at("cannot use `tlsCert` with `tlsKey`"))?;
    Ok(Arc::new(config).into())
}

async fn accept(socket: TcpListener, tls: Option<TlsAcceptor>, router: Router, mut stopped: watch::Receiver<()>) {
    let mut connections = JoinSet::new();
    loop {
        let accepted = tokio::select! {
            _ = stopped.changed() => break,
            Some(_) = connections.join_next() => continue,
            accepted = socket.accept(), if connections.len() < MAX_CONNECTIONS => accepted,
        };
        let Ok((stream, _)) = accepted else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let (tls, router, stopped) = (tls.clone(), router.clone(), stopped.clone());
        connections.spawn(async move {
            let Some(tls) = tls else { return converse(Box::new(stream), router, stopped).await };
            if let Ok(Ok(stream)) = timeout(IDLE_TIMEOUT, tls.accept(stream)).await {
                converse(Box::new(stream), router, stopped).await;
            }
        });
    }
    drop(socket);
    // Those that are cut off were not acknowledged, so their senders try again.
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
