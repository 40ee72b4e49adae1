//! A driver of a cluster.
//!
//! Its `peers` keep the log replicated. While it is the `leader` it runs every job that the log holds, and its
//! `control` service takes a `submission` from a `client` and gives it a job's `feed` of events. A driver that
//! does not lead passes such calls on.

mod client;
mod control;
mod feed;
mod leader;
mod ownership;
mod peers;
mod submission;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

pub use client::{Client, Submission};
use futures::FutureExt;
use parking_lot::Mutex;
use tidewheel_error::{Error, Result};
use tidewheel_plan::Extensions;
use tidewheel_proto::control_server::ControlServer;
use tidewheel_proto::raft_server::RaftServer;
use tidewheel_proto::{DescribeRequest, LogWrite};
use tidewheel_rpc::{MAX_MESSAGE_BYTES, Network, Routes, Server};
use tidewheel_storage::Location;
use tokio::sync::oneshot;

use self::control::ControlService;
use self::leader::Leader;
use self::peers::{Peer, RaftService};
use crate::local::Lock;
use crate::log::{Log, SledJournal};
use crate::pool::Pool;
use crate::query::spawn_thread;
use crate::status::Observer;

/// How to start a [`Driver`].
pub struct DriverOptions {
    /// Its number in its group, from 1.
    pub id: u64,
    /// The address to listen on.
    pub listen: String,
    /// The folder of its log. If that is empty, the driver copies the log from the others before it takes part.
    pub data_dir: PathBuf,
    /// The address of every driver of the group, this one included. With none, it is a group of one.
    pub peers: BTreeMap<u64, String>,
    /// The functions and connectors that jobs may name.
    pub extensions: Extensions,
    /// Guards its connections.
    pub network: Network,
}

/// One driver of a group of 1, 3 or 5.
pub struct Driver {
    node: Arc<Node>,
    address: SocketAddr,
    server: Server,
    /// How the thread that replicates the log ended.
    replication: oneshot::Receiver<Result<()>>,
    /// Dropping this asks that thread to end.
    running: oneshot::Sender<()>,
}

/// What the parts of a driver share.
struct Node {
    id: u64,
    /// Every driver of the group, this one included.
    group: BTreeMap<u64, Peer>,
    /// Empty until a driver with an empty disk has heard from the others.
    log: OnceLock<Arc<Log>>,
    leader: Mutex<Option<Arc<Leader>>>,
    pool: Arc<Pool>,
    extensions: Extensions,
    network: Network,
}

impl Driver {
    /// Opens the log and starts serving. It does not wait for the others.
    pub fn start(options: DriverOptions) -> Result<Self> {
        let DriverOptions { id, listen, data_dir, mut peers, extensions, network } = options;
        check_group(id, &peers)?;
        let listener = network.listen(&listen)?;
        let address = listener.address();
        peers.entry(id).or_insert_with(|| address.to_string());
        let group =
            peers.iter().map(|(&id, address)| Ok((id, Peer::new(address, &network)?))).collect::<Result<_>>()?;
        let lock = Lock::take(&Location::local(&data_dir))?;
        let folder = data_dir.join("log");
        let stored = SledJournal::read(&folder).map_err(|error| match peers.len() {
            1 => error,
            _ => error.at("delete this driver's data folder, and it will copy the log from the others"),
        })?;
        stored.iter().try_for_each(|stored| check_stored(id, &peers, stored, &data_dir))?;

        let pool = Pool::remote(&network);
        let node =
            Arc::new(Node { id, group, log: OnceLock::new(), leader: Mutex::default(), pool, extensions, network });
        // A driver that has a log must never answer as one that has none, so the log comes before the server.
        stored.map(|whole| peers::open(&node, whole, &folder)).transpose()?;
        let (raft, inbox) = RaftService::new(node.clone());
        let others = peers.into_iter().filter(|&(other, _)| other != id).map(|(_, address)| address).collect();
        let this = node.clone();
        let routes = Routes::new(RaftServer::new(raft).max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(ControlServer::new(ControlService(node.clone())).max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(node.pool.service(&node.network, others, move || this.leader().is_some()));
        let server = node.network.serve(listener, routes)?;

        let ((running, stop), (ended, replication)) = (oneshot::channel(), oneshot::channel());
        let this = node.clone();
        spawn_thread("raft", move || {
            let result = peers::replicate(&this, &folder, &inbox, stop);
            this.log.get().inspect(|log| log.close());
            this.leader.lock().take();
            drop(lock);
            let _ = ended.send(result);
        })?;
        tracing::info!("driver {id} is listening on {address}");
        Ok(Self { node, address, server, replication, running })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// A view of the cluster.
    pub fn observer(&self) -> Observer {
        let node = self.node.clone();
        Observer(Arc::new(move |history| {
            control::observe(node.clone(), DescribeRequest { job: None, history }).boxed()
        }))
    }

    /// Serves until `shutdown`, or until the log cannot be written. Jobs carry on under the next leader.
    pub async fn run_until(mut self, shutdown: impl Future<Output = ()>) -> Result<()> {
        let ended = tokio::select! {
            ended = &mut self.replication => ended,
            () = shutdown => {
                drop(self.running);
                self.replication.await
            }
        };
        self.server.shut_down().await;
        ended.unwrap_or_else(|_| Err(Error::internal("the log's thread panicked")))
    }
}

impl Node {
    /// This driver as the leader, if it is that.
    fn leader(&self) -> Option<Arc<Leader>> {
        self.leader.lock().clone().filter(|leader| leader.is_current())
    }
}

fn check_group(id: u64, peers: &BTreeMap<u64, String>) -> Result<()> {
    if id == 0 || peers.contains_key(&0) {
        Err(Error::refused("a driver's id is 1 or more"))
    } else if !peers.is_empty() && !peers.contains_key(&id) {
        Err(Error::refused(format_args!("--peers must name every driver of the group, but lacks this one, {id}")))
    } else if ![0, 1, 3, 5].contains(&peers.len()) {
        Err(Error::refused(format_args!("a group has 1, 3 or 5 drivers, but --peers names {}", peers.len())))
    } else {
        Ok(())
    }
}

fn check_stored(id: u64, peers: &BTreeMap<u64, String>, stored: &LogWrite, data_dir: &Path) -> Result<()> {
    let voters = stored.snapshot.as_ref().map_or(&[][..], |snapshot| &snapshot.voters);
    if stored.driver == id && voters.iter().eq(peers.keys()) {
        return Ok(());
    }
    Err(Error::refused(format_args!(
        "{} holds the log of driver {} of the group {voters:?}, not of driver {id} of {:?}. Check --id and --peers: \
         a group's addresses may change, but not its ids",
        data_dir.display(),
        stored.driver,
        Vec::from_iter(peers.keys())
    )))
}
