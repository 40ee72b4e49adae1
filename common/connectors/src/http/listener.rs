//! The server behind an `http` source. The queries that read one source share it.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;
use tidewheel_error::{Context, Error, ErrorKind, Result};
use tidewheel_http::Identity;
use tokio::net::TcpListener;
use tokio::sync::oneshot;

use super::intake::Intake;
use super::source::Endpoint;
use crate::Inbox;
use crate::service::Runtime;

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
    stop: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Listener {
    fn start(endpoint: &Endpoint, kind_if_unbound: ErrorKind) -> Result<Self> {
        let identity = endpoint.tls.as_ref().map(|(chain, key)| Identity::read(chain, key));
        let identity = identity.transpose().at(|| "`tlsCert` and `tlsKey` cannot be used")?;
        let runtime = Runtime::new()?;
        let socket = runtime.block_on(TcpListener::bind((endpoint.host.as_str(), endpoint.port))).map_err(|error| {
            let advice = "stop what listens there, or change `host` or `port`";
            Error::new(kind_if_unbound, format_args!("cannot listen on {}: {error}; {advice}", endpoint.address()))
        })?;
        tracing::info!("the http source listens on {}", endpoint.address());

        let intake = Arc::new(Intake::new(endpoint.clone()));
        let (router, (stop, stopped)) = (intake.clone().router(), oneshot::channel());
        let serve =
            move || runtime.block_on(tidewheel_http::serve(socket, identity, router, async { _ = stopped.await }));
        Ok(Self {
            intake,
            stop: Some(stop),
            thread: Some(thread::Builder::new().name("http-source".into()).spawn(serve)?),
        })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        drop(self.stop.take());
        // A panic there has already been printed.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
