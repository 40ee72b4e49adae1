//! An executor as a process of its own: it serves, reports to the drivers, and hands over before it leaves.
//!
//! It sends heartbeats to every driver, not just the leader. So a new leader knows it from its first moment, and
//! a failover costs no round of registration.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::time::Duration;

use tidewheel_error::{Error, ErrorKind, Result};
use tidewheel_job::Job;
use tidewheel_plan::Extensions;
use tidewheel_proto::executor_server::ExecutorServer;
use tidewheel_proto::membership_client::MembershipClient;
use tidewheel_proto::vetting_server::{Vetting, VettingServer};
use tidewheel_proto::{Done, HeartbeatReply, HeartbeatRequest, VetRequest};
use tidewheel_rpc::{Channel, MAX_MESSAGE_BYTES, Network, Routes, call_error};
use tidewheel_storage::Location;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, timeout};
use tonic::{Request, Response, Status};

use crate::Executor;

const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(250);
/// While it waits to be let go, it asks more often.
const LEAVING_INTERVAL: Duration = Duration::from_millis(25);
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long it waits for the batches that it is running before it leaves regardless.
const HAND_OVER_LIMIT: Duration = Duration::from_secs(600);

/// How to [`serve`] an executor.
pub struct ServeOptions {
    /// The address to listen on.
    pub listen: String,
    /// The address at which others reach it, if that differs.
    pub advertise: Option<String>,
    /// One or more drivers. It learns of the rest from them.
    pub masters: Vec<String>,
    /// The executor's cores, by which it gets its share of each query.
    pub cores: usize,
    /// The executor's memory limit, for the drivers to show.
    pub memory_limit: Option<u64>,
    /// The executor's functions and connectors.
    pub extensions: Extensions,
    /// Guards its connections.
    pub network: Network,
}

/// Serves `executor` until `leave`, and then until no driver has work on it. It waits for drivers that are down,
/// and fails if one refuses its token or certificate.
pub async fn serve(executor: Executor, options: ServeOptions, leave: impl Future<Output = ()>) -> Result<()> {
    let ServeOptions { listen, advertise, masters, cores, memory_limit, extensions, network } = options;
    let listener = network.listen(&listen)?;
    // A host name is kept, since that is what a certificate names.
    let host = listen.rsplit_once(':').map_or(listen.as_str(), |(host, _)| host);
    let address = advertise.unwrap_or_else(|| format!("{host}:{}", listener.address().port()));
    network.connect(&address)?;
    let routes = Routes::new(ExecutorServer::new(executor).max_decoding_message_size(MAX_MESSAGE_BYTES))
        .add_service(VettingServer::new(Vetter(extensions)).max_decoding_message_size(MAX_MESSAGE_BYTES));
    let server = network.serve(listener, routes)?;
    let heartbeat = HeartbeatRequest {
        incarnation: uuid::Uuid::new_v4().to_string(),
        address,
        cores: u32::try_from(cores).unwrap_or(u32::MAX),
        memory_limit,
        leaving: false,
        version: env!("CARGO_PKG_VERSION").to_owned(),
    };
    let result = report(&network, masters, heartbeat, leave).await;
    server.shut_down().await;
    result
}

/// One driver's answer to one heartbeat.
struct Answer {
    driver: String,
    /// Whether the heartbeat said that the executor is leaving.
    leaving: bool,
    reply: Result<HeartbeatReply>,
}

/// What a driver last said.
#[derive(Default)]
struct Standing {
    /// In words, to log each change once.
    news: String,
    lets_go: bool,
}

async fn report(
    network: &Network,
    mut unknown: Vec<String>,
    heartbeat: HeartbeatRequest,
    leave: impl Future<Output = ()>,
) -> Result<()> {
    let (heartbeat, (answers, mut answered)) = (watch::Sender::new(heartbeat), mpsc::channel(1));
    let (mut drivers, mut leave, mut deadline) = (BTreeMap::new(), std::pin::pin!(leave), None);
    loop {
        for driver in unknown.drain(..) {
            if let Entry::Vacant(new) = drivers.entry(driver.clone()) {
                tokio::spawn(beat(driver.clone(), network.connect(&driver)?, heartbeat.subscribe(), answers.clone()));
                new.insert(Standing::default());
            }
        }
        let Answer { driver, leaving, reply } = tokio::select! {
            Some(answer) = answered.recv() => answer,
            () = &mut leave, if deadline.is_none() => {
                deadline = Some(Instant::now() + HAND_OVER_LIMIT);
                heartbeat.send_modify(|heartbeat| heartbeat.leaving = true);
                continue;
            }
        };
        let (news, is_trouble) = match &reply {
            Err(error) if error.kind() == ErrorKind::Refused => return Err(error.clone()),
            Err(_) => (format!("cannot reach the driver at {driver}; trying again"), true),
            Ok(reply) if !reply.problem.is_empty() => (format!("{driver} gives it no work: {}", reply.problem), true),
            Ok(reply) if reply.leader => (format!("registered with the leader at {driver}"), false),
            Ok(_) => (String::new(), false),
        };
        let standing: &mut Standing = drivers.entry(driver).or_default();
        match (standing.news != news && !news.is_empty() && !leaving, is_trouble) {
            (true, true) => tracing::warn!("executor {}: {news}", heartbeat.borrow().address),
            (true, false) => tracing::info!("executor {}: {news}", heartbeat.borrow().address),
            (false, _) => {}
        }
        *standing = Standing { news, lets_go: leaving && !reply.as_ref().is_ok_and(|reply| reply.in_use) };
        if drivers.values().all(|standing| standing.lets_go) || deadline.is_some_and(|limit| limit < Instant::now()) {
            return Ok(());
        }
        unknown = reply.map(|reply| reply.drivers).unwrap_or_default();
    }
}

/// Sends heartbeats to one driver for as long as anyone takes the answers.
async fn beat(
    driver: String,
    channel: Channel,
    mut heartbeat: watch::Receiver<HeartbeatRequest>,
    answers: mpsc::Sender<Answer>,
) {
    let mut client = MembershipClient::new(channel);
    loop {
        let request = heartbeat.borrow_and_update().clone();
        let leaving = request.leaving;
        let reply = match timeout(HEARTBEAT_TIMEOUT, client.heartbeat(request)).await {
            Ok(reply) => {
                reply.map(Response::into_inner).map_err(|status| call_error(format!("the driver at {driver}"), &status))
            }
            Err(elapsed) => Err(Error::transient(elapsed)),
        };
        if answers.send(Answer { driver: driver.clone(), leaving, reply }).await.is_err() {
            return;
        }
        let _ = timeout(if leaving { LEAVING_INTERVAL } else { HEARTBEAT_INTERVAL }, heartbeat.changed()).await;
    }
}

struct Vetter(Extensions);

#[tonic::async_trait]
impl Vetting for Vetter {
    async fn vet(&self, request: Request<VetRequest>) -> Result<Response<Done>, Status> {
        let extensions = self.0.clone();
        let verdict = tokio::task::spawn_blocking(move || vet(request.get_ref(), &extensions)).await;
        Ok(Response::new(verdict.unwrap_or_else(|panic| Err(Error::internal(panic))).into()))
    }
}

fn vet(request: &VetRequest, extensions: &Extensions) -> Result<()> {
    let job = Job::from_json(&request.job)?;
    for witness in &request.witnesses {
        if Location::parse(&witness.file, &job.base)?.stat()?.is_none() {
            return Err(Error::refused(format_args!(
                "it does not see the same storage as the driver at {}. Use a folder that every machine mounts at the \
                 same path, or an object store",
                witness.what
            )));
        }
    }
    request.queries.iter().try_for_each(|query| tidewheel_plan::compile(&job, query, extensions).map(drop))
}
