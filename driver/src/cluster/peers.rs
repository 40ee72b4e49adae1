//! Raft over the network.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use futures::future::join_all;
use parking_lot::Mutex;
use tidewheel_error::{Error, ErrorKind, Result};
use tidewheel_proto::raft_client::RaftClient;
use tidewheel_proto::raft_server::Raft;
use tidewheel_proto::{Delivered, LogWrite, RaftMessage, RaftMessages, RecallRequest, Recollection};
use tidewheel_rpc::{Channel, MAX_MESSAGE_BYTES, Network, call_error};
use tokio::sync::oneshot::{self, error::TryRecvError};
use tokio::time::timeout;
use tonic::{Request, Response, Status};

use super::Node;
use super::leader::Leader;
use crate::log::{Log, Replica, Role, SledJournal, TICK, recall};

/// How many messages may wait to be sent to one driver, or to be taken by this one. Raft repeats what is dropped.
const MAX_QUEUED_MESSAGES: usize = 256;
const MAX_MESSAGES_PER_CALL: usize = 16;
/// How long a call may take. It may carry a whole snapshot.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);
const RECALL_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a driver with an empty disk waits to hear from all the others, before a majority will do.
const RECALL_PATIENCE: Duration = Duration::from_secs(2);
/// A driver counts as reachable for this long after its last message.
const REACHABLE_FOR: Duration = Duration::from_secs(2);

/// A driver of the group.
pub(super) struct Peer {
    pub address: String,
    pub channel: Channel,
    last_heard: Mutex<Option<Instant>>,
}

impl Peer {
    pub fn new(address: &str, network: &Network) -> Result<Self> {
        Ok(Self { address: address.to_owned(), channel: network.connect(address)?, last_heard: Mutex::default() })
    }

    pub fn is_reachable(&self) -> bool {
        self.last_heard.lock().is_some_and(|heard| heard.elapsed() < REACHABLE_FOR)
    }

    fn client(&self) -> RaftClient<Channel> {
        RaftClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }
}

pub(super) struct RaftService {
    node: Arc<Node>,
    inbox: mpsc::SyncSender<RaftMessage>,
}

impl RaftService {
    /// The service, and the messages that it takes.
    pub fn new(node: Arc<Node>) -> (Self, mpsc::Receiver<RaftMessage>) {
        let (inbox, messages) = mpsc::sync_channel(MAX_QUEUED_MESSAGES);
        (Self { node, inbox }, messages)
    }
}

#[tonic::async_trait]
impl Raft for RaftService {
    async fn deliver(&self, request: Request<RaftMessages>) -> Result<Response<Delivered>, Status> {
        for message in request.into_inner().messages {
            let Some(sender) = self.node.group.get(&message.from).filter(|_| message.to == self.node.id) else {
                return Err(Status::failed_precondition(format!("it is driver {} of another --peers", self.node.id)));
            };
            if self.node.log.get().is_some() {
                *sender.last_heard.lock() = Some(Instant::now());
                let _ = self.inbox.try_send(message);
            }
        }
        Ok(Response::new(Delivered {}))
    }

    async fn recall(&self, _: Request<RecallRequest>) -> Result<Response<Recollection>, Status> {
        let log = self.node.log.get().cloned();
        let recollect = move || log.map(|log| log.read(Replica::recollection)).unwrap_or_default();
        tokio::task::spawn_blocking(recollect)
            .await
            .map(Response::new)
            .map_err(|error| Status::internal(error.to_string()))
    }
}

/// Drives the log until `stop` closes. If the disk had none, it first gets one from the others.
pub(super) fn replicate(
    node: &Arc<Node>,
    folder: &Path,
    inbox: &mpsc::Receiver<RaftMessage>,
    mut stop: oneshot::Receiver<()>,
) -> Result<()> {
    let log = match node.log.get() {
        Some(log) => log,
        None => {
            let recalled = node.network.runtime().block_on(async {
                tokio::select! {
                    whole = recall_log(node) => Some(whole),
                    _ = &mut stop => None,
                }
            });
            let Some(whole) = recalled else { return Ok(()) };
            open(node, whole, folder)?
        }
    };
    let (mut next_tick, mut known) = (Instant::now(), Role::default());
    while stop.try_recv() == Err(TryRecvError::Empty) {
        let first = inbox.recv_timeout(next_tick.saturating_duration_since(Instant::now())).ok();
        log.drive(|replica| {
            first.into_iter().chain(inbox.try_iter().take(MAX_QUEUED_MESSAGES)).for_each(|it| replica.step(it));
            // Ticks that were missed are not made up, or a driver that was paused would call an election at once.
            if next_tick <= Instant::now() {
                next_tick = Instant::now() + TICK;
                replica.tick();
            }
        })?;
        let role = log.standing().role;
        if role.leading() != known.leading() {
            *node.leader.lock() = role.leading().map(|term| Leader::start(node, log, term)).transpose()?;
        }
        if let Some(leader) = role.leader.filter(|_| (role.leader, role.term) != (known.leader, known.term)) {
            tracing::info!("driver {leader} is the leader in term {}", role.term);
        }
        known = role;
    }
    Ok(())
}

/// Starts the node's log from the whole of one.
pub(super) fn open<'a>(node: &'a Node, whole: LogWrite, folder: &Path) -> Result<&'a Arc<Log>> {
    let others = node.group.iter().filter(|&(&id, _)| id != node.id);
    let queues: BTreeMap<_, _> = others.map(|(&id, peer)| (id, start_sending(&node.network, id, peer))).collect();
    let send = move |message: RaftMessage| {
        if let Some(queue) = queues.get(&message.to) {
            let _ = queue.try_send(message);
        }
    };
    let log = Arc::new(Log::new(Replica::start(whole, Box::new(SledJournal::new(folder)))?, send)?);
    Ok(node.log.get_or_init(|| log))
}

fn start_sending(network: &Network, id: u64, peer: &Peer) -> tokio::sync::mpsc::Sender<RaftMessage> {
    let (queue, mut queued) = tokio::sync::mpsc::channel(MAX_QUEUED_MESSAGES);
    let (mut client, name) = (peer.client(), format!("driver {id} at {}", peer.address));
    network.runtime().spawn(async move {
        let (mut messages, mut was_reached) = (Vec::new(), true);
        while queued.recv_many(&mut messages, MAX_MESSAGES_PER_CALL).await > 0 {
            let call = client.deliver(RaftMessages { messages: std::mem::take(&mut messages) });
            let reply = match timeout(CALL_TIMEOUT, call).await {
                Ok(reply) => reply.map_err(|status| call_error(&name, &status)),
                Err(_) => Err(Error::transient(format_args!("{name} did not answer within {CALL_TIMEOUT:?}"))),
            };
            if let Some(error) = reply.as_ref().err().filter(|_| was_reached) {
                tracing::warn!("{error}");
            }
            was_reached = reply.is_ok();
        }
    });
    queue
}

/// Asks the others until their answers say what log to start from.
async fn recall_log(node: &Node) -> LogWrite {
    let (voters, started) = (Vec::from_iter(node.group.keys().copied()), Instant::now());
    let mut has_said_so = false;
    loop {
        let waited = started.elapsed() > RECALL_PATIENCE;
        let ask = |peer: &Peer| {
            let mut client = peer.client();
            async move { timeout(RECALL_TIMEOUT, client.recall(RecallRequest {})).await }
        };
        let others: Vec<_> = node.group.iter().filter(|&(&id, _)| id != node.id).map(|(_, peer)| peer).collect();
        let mut answers = Vec::new();
        for (peer, reply) in others.iter().zip(join_all(others.iter().map(|peer| ask(peer))).await) {
            match reply
                .map(|reply| reply.map_err(|status| call_error(format_args!("driver {}", peer.address), &status)))
            {
                Ok(Ok(answer)) => answers.push(answer.into_inner()),
                Ok(Err(error)) if waited && !has_said_so && error.kind() == ErrorKind::Refused => {
                    tracing::warn!("{error}")
                }
                _ => {}
            }
        }
        if let Some(whole) = recall(node.id, &voters, answers, waited) {
            if whole.term > 0 {
                tracing::info!("this driver had no log, and has copied the leader's");
            }
            return whole;
        }
        if waited && !std::mem::replace(&mut has_said_so, true) {
            tracing::warn!("this driver has no log yet, and waits until enough of the others can say what it holds");
        }
        tokio::time::sleep(TICK).await;
    }
}
