//! The service that clients call.

use std::sync::Arc;
use std::time::Duration;

use tidewheel_error::{Error, Result};
use tidewheel_proto::control_client::ControlClient;
use tidewheel_proto::control_server::Control;
use tidewheel_proto::{
    ClusterStatus, Cursor, DescribeRequest, DriverStatus, FollowReply, FollowRequest, JobEntry, Stop, StopJobReply,
    StopJobRequest, SubmitReply, SubmitRequest,
};
use tidewheel_rpc::{Channel, MAX_MESSAGE_BYTES};
use tonic::metadata::MetadataValue;
use tonic::{Request, Response, Status};

use super::Node;
use super::leader::Leader;
use crate::clock::system_ms;
use crate::query::spawn_thread;
use crate::{catalog, status};

/// Marks a call that a driver has passed on, so that two who each take the other for the leader do not loop.
const PASSED_ON: &str = "tidewheel-passed-on";
/// How long a follower's call waits for news.
const FOLLOW_WAIT: Duration = Duration::from_secs(1);

type Reply<T> = Result<Response<T>, Status>;

pub(super) struct ControlService(pub Arc<Node>);

pub(super) fn client(channel: &Channel) -> ControlClient<Channel> {
    ControlClient::new(channel.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
}

#[tonic::async_trait]
impl Control for ControlService {
    async fn submit(&self, request: Request<SubmitRequest>) -> Reply<SubmitReply> {
        let Some(leader) = self.0.leader() else {
            return pass_on(&self.0, request, |mut leader, request| async move { leader.submit(request).await }).await;
        };
        let reply = as_leader(leader, move |leader| leader.submit(request.get_ref())).await?;
        Ok(Response::new(
            reply.unwrap_or_else(|error| SubmitReply { failure: Some(error.into()), ..Default::default() }),
        ))
    }

    async fn stop_job(&self, request: Request<StopJobRequest>) -> Reply<StopJobReply> {
        let Some(leader) = self.0.leader() else {
            return pass_on(&self.0, request, |mut leader, request| async move { leader.stop_job(request).await })
                .await;
        };
        let StopJobRequest { job, drain } = request.into_inner();
        Ok(Response::new(match as_leader(leader, move |leader| leader.stop(&job, Stop { drain })).await? {
            Ok(submission) => StopJobReply { submission, failure: None },
            Err(error) => StopJobReply { failure: Some(error.into()), ..Default::default() },
        }))
    }

    async fn describe(&self, request: Request<DescribeRequest>) -> Reply<ClusterStatus> {
        if self.0.leader().is_none() {
            return pass_on(&self.0, request, |mut leader, request| async move { leader.describe(request).await })
                .await;
        }
        Ok(Response::new(own_view(self.0.clone(), request.into_inner()).await))
    }

    async fn follow(&self, request: Request<FollowRequest>) -> Reply<FollowReply> {
        let Some(leader) = self.0.leader() else {
            return pass_on(&self.0, request, |mut leader, request| async move { leader.follow(request).await }).await;
        };
        let request = request.into_inner();
        let look = || {
            let (leader, request) = (leader.clone(), request.clone());
            blocking(move || news(&leader, &request))
        };
        let (reply, mut changes) = look().await?;
        if reply.events.is_empty() && !reply.ended {
            let _ = tokio::time::timeout(FOLLOW_WAIT, changes.changed()).await;
            return Ok(Response::new(look().await?.0));
        }
        Ok(Response::new(reply))
    }
}

/// The leader's view if there is one to be had, or else this driver's own.
pub(super) async fn observe(node: Arc<Node>, request: DescribeRequest) -> ClusterStatus {
    match ControlService(node.clone()).describe(Request::new(request.clone())).await {
        Ok(status) => status.into_inner(),
        Err(_) => ClusterStatus { leader: None, ..own_view(node, request).await },
    }
}

async fn own_view(node: Arc<Node>, request: DescribeRequest) -> ClusterStatus {
    blocking(move || describe(&node, &request)).await.unwrap_or_default()
}

fn describe(node: &Node, request: &DescribeRequest) -> ClusterStatus {
    let (log, led) = (node.log.get(), node.leader().map(|leader| leader.jobs()).unwrap_or_default());
    let of_job = |job: &JobEntry| {
        let monitors = led.get(&job.submission).map_or(&[][..], |job| &job.queries);
        let queries = job.queries.iter().map(|query| {
            let led = monitors.iter().find(|led| led.seat.query == query.name);
            status::of_query(query, led.map(|led| led.monitor.status(request.history)))
        });
        status::of_job(&job.name, job.submitted_ms, queries.collect())
    };
    let is_wanted = |job: &&JobEntry| request.job.as_ref().is_none_or(|name| *name == job.name);
    let jobs = log.map(|log| log.read(|replica| replica.catalog().jobs.iter().filter(is_wanted).map(of_job).collect()));
    let drivers = node.group.iter().map(|(&id, peer)| DriverStatus {
        id,
        address: peer.address.clone(),
        reachable: id == node.id || peer.is_reachable(),
        lag: log.map_or(0, |log| log.read(|replica| replica.lag_of(id))),
    });
    let role = log.map(|log| log.standing().role).unwrap_or_default();
    ClusterStatus {
        now_ms: system_ms(),
        leader: role.leader,
        term: role.term,
        drivers: drivers.collect(),
        executors: node.pool.statuses(),
        jobs: jobs.unwrap_or_default(),
    }
}

/// What a follower has yet to hear, and a way to wait for more.
fn news(leader: &Leader, request: &FollowRequest) -> (FollowReply, tokio::sync::watch::Receiver<()>) {
    let feed = leader.jobs().get(&request.submission).map(|job| job.feed.clone()).unwrap_or_default();
    let changes = feed.watch();
    // The end is looked for first: by then, every event is in the feed.
    let result = leader.log.read(|replica| match catalog::job(replica.catalog(), &request.submission) {
        Some(job) if !catalog::is_over(job) => None,
        Some(job) => Some(job.queries.iter().try_for_each(|query| {
            query.outcome.iter().try_for_each(|outcome| status::result_of(&query.name, outcome))
        })),
        None => Some(Err(Error::failed("the job has ended and been replaced, so how it ended is no longer known"))),
    });
    let next = request.cursor.filter(|cursor| cursor.term == leader.term).map_or(0, |cursor| cursor.next);
    let (start, events) = feed.since(next);
    let reply = FollowReply {
        cursor: Some(Cursor { term: leader.term, next: start + events.len() as u64 }),
        events,
        missed: start - next,
        ended: result.is_some(),
        failure: result.and_then(Result::err).map(Into::into),
    };
    (reply, changes)
}

/// Does a leader's work, on a thread that may compile and block. Work that fails as the term ends is to be repeated.
async fn as_leader<T: Send + 'static>(
    leader: Arc<Leader>,
    work: impl FnOnce(&Arc<Leader>) -> Result<T> + Send + 'static,
) -> Result<Result<T>, Status> {
    let ((done, result), this) = (tokio::sync::oneshot::channel(), leader.clone());
    let started = spawn_thread("control", move || drop(done.send(Error::catch_panic("the driver", || work(&this)))));
    started.map_err(|error| Status::unavailable(error.to_string()))?;
    match result.await {
        Ok(result) if result.is_ok() || leader.is_current() => Ok(result),
        _ => Err(no_leader()),
    }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Status> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Status::internal(error.to_string()))
}

/// Makes the same call to the leader, for as long as that stays the leader.
async fn pass_on<T, R, F: Future<Output = Reply<R>>>(
    node: &Node,
    request: Request<T>,
    call: impl FnOnce(ControlClient<Channel>, Request<T>) -> F,
) -> Reply<R> {
    let mut standing =
        node.log.get().filter(|_| !request.metadata().contains_key(PASSED_ON)).ok_or_else(no_leader)?.watch();
    let leader = standing.borrow().role.leader.filter(|&leader| leader != node.id);
    let peer = leader.and_then(|leader| node.group.get(&leader)).ok_or_else(no_leader)?;
    let mut request = Request::new(request.into_inner());
    request.metadata_mut().insert(PASSED_ON, MetadataValue::from_static("true"));
    let replaced = async { drop(standing.wait_for(|standing| standing.role.leader != leader).await) };
    tokio::select! {
        reply = call(client(&peer.channel), request) => reply.map(|it| Response::new(it.into_inner())).map_err(|_| no_leader()),
        () = replaced => Err(no_leader()),
    }
}

fn no_leader() -> Status {
    Status::unavailable("it knows of no leader, which takes a majority of the drivers")
}
