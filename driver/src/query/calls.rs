//! A query's calls to its executors.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, FutureExt, join_all};
use futures::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use tidewheel_error::{Error, ErrorKind, Result};
use tidewheel_proto::executor_client::ExecutorClient;
use tidewheel_proto::vetting_client::VettingClient;
use tidewheel_proto::{AssignRequest, Attempt, BatchResult, Planned, ReleaseRequest, RunBatchRequest, VetRequest};
use tidewheel_rpc::{Channel, MAX_MESSAGE_BYTES, call_error};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tonic::{Request, Response, Status};

use super::Shared;
use crate::placement::Candidate;
use crate::pool::{Lease, Link, Member, Pool};
use crate::trigger::{Assignment, Event};

/// One executor's failure makes the others' shuffles fail too. This is how long its cause is waited for.
const CAUSE_GRACE: Duration = Duration::from_millis(200);
/// An executor that cannot be reached is told again this often, and this many times, to free a query's memory.
const RELEASE_INTERVAL: Duration = Duration::from_secs(2);
const RELEASE_TRIES: u32 = 150;
/// How long the end of a query waits for that.
const RELEASE_GRACE: Duration = Duration::from_secs(1);

/// By incarnation: whether each executor that has been asked can run the query.
type Verdicts = Arc<Mutex<BTreeMap<String, bool>>>;

pub(super) struct Calls {
    shared: Arc<Shared>,
    job: String,
    pool: watch::Receiver<Vec<(Candidate, Arc<Member>)>>,
    /// The executors that the loop was last told of.
    known: Vec<Arc<Member>>,
    verdicts: Verdicts,
    /// The last assignment.
    assigned: (Attempt, Vec<Lease>),
    /// The calls that the loop is waiting for. To replace them is to hang up.
    under_way: Option<BoxFuture<'static, Event>>,
    releases: Vec<JoinHandle<()>>,
}

impl Calls {
    pub fn new(shared: Arc<Shared>) -> Result<Self> {
        Ok(Self {
            job: shared.query.job.to_json()?,
            pool: shared.query.pool.watch(),
            shared,
            known: Vec::new(),
            verdicts: Verdicts::default(),
            assigned: Default::default(),
            under_way: None,
            releases: Vec::new(),
        })
    }

    /// The executors that there are now, less those that have refused the query.
    pub fn executors(&mut self) -> Event {
        let (pool, mut verdicts) = (self.pool.borrow_and_update(), self.verdicts.lock());
        verdicts.retain(|incarnation, _| pool.iter().any(|(_, member)| member.incarnation == *incarnation));
        let fit = pool.iter().filter(|(_, member)| verdicts.get(&member.incarnation) != Some(&false));
        let (candidates, known) = fit.cloned().unzip();
        self.known = known;
        Event::Executors(candidates)
    }

    pub async fn next_event(&mut self) -> Event {
        let Self { under_way, pool, .. } = self;
        let answer = async {
            match under_way {
                Some(calls) => calls.await,
                None => std::future::pending().await,
            }
        };
        let answer = tokio::select! {
            biased;
            event = answer => Some(event),
            Ok(()) = pool.changed() => None,
        };
        let Some(event) = answer else { return self.executors() };
        self.under_way = None;
        if matches!(event, Event::Assigned(_, Err(_))) {
            // One of them may have refused the query.
            self.pool.mark_changed();
        }
        event
    }

    pub fn assign(&mut self, assignment: Assignment) {
        let Assignment { attempt, executors, partitions, state, version } = assignment;
        let is_assigned = |member: &Member| executors.iter().any(|executor| executor.incarnation == member.incarnation);
        self.assigned.1.retain(|lease| !is_assigned(&lease.0));
        self.release();
        let members: Vec<_> = self.known.iter().filter(|member| is_assigned(member)).cloned().collect();
        self.assigned = (attempt, members.iter().cloned().map(Lease::new).collect());
        let query = &self.shared.query;
        let calls = members.iter().zip(0..).map(|(member, position)| {
            let own = || partitions.iter().filter(|it| it.executor == position).filter_map(|it| it.key_groups);
            let is_own = |range| own().any(|own| own.overlap(range).is_some());
            let request = AssignRequest {
                query_id: self.shared.id.clone(),
                attempt: Some(attempt),
                job: self.job.clone(),
                query: query.plan.name.clone(),
                checkpoint: query.folder.to_string(),
                executors: members.iter().map(|member| member.address.clone()).collect(),
                position,
                partitions: partitions.clone(),
                state: state.iter().filter(|file| file.key_groups.is_some_and(is_own)).cloned().collect(),
                version,
            };
            assign(self.shared.clone(), self.verdicts.clone(), member.clone(), request)
        });
        let answers = all(self.shared.clone(), calls.collect());
        self.under_way = Some(answers.map(move |answers| Event::Assigned(attempt, answers.map(drop))).boxed());
    }

    pub fn run(&mut self, attempt: Attempt, planned: Planned) {
        let batch = planned.batch;
        let request =
            RunBatchRequest { query_id: self.shared.id.clone(), attempt: Some(attempt), planned: Some(planned) };
        let calls = self.assigned.1.iter().map(|lease| run(self.shared.clone(), lease.0.clone(), request.clone()));
        let answers = all(self.shared.clone(), calls.collect());
        self.under_way = Some(answers.map(move |answers| Event::Ran(attempt, batch, answers)).boxed());
    }

    pub fn release(&mut self) {
        self.under_way = None;
        self.releases.retain(|task| !task.is_finished());
        let request = ReleaseRequest { query_id: self.shared.id.clone(), attempt: Some(self.assigned.0) };
        for lease in self.assigned.1.drain(..) {
            self.releases.push(self.shared.query.runtime.spawn(release(lease.0.clone(), request.clone())));
        }
    }

    /// Waits a moment for the releases.
    pub fn finish(self) {
        let _ = self.shared.query.runtime.block_on(async { timeout(RELEASE_GRACE, join_all(self.releases)).await });
    }
}

/// Every answer in the executors' order, or the failure that explains the others.
async fn all<T>(shared: Arc<Shared>, calls: Vec<impl Future<Output = Result<T>>>) -> Result<Vec<T>> {
    let number = |(position, call): (usize, _)| FutureExt::map(call, move |answer| (position, answer));
    let mut calls: FuturesUnordered<_> = calls.into_iter().enumerate().map(number).collect();
    let mut answers = BTreeMap::new();
    while let Some((position, answer)) = calls.next().await {
        let mut error = match answer {
            Ok(answer) => {
                answers.insert(position, answer);
                continue;
            }
            Err(error) => error,
        };
        while error.kind() == ErrorKind::Transient
            && let Ok(Some((_, answer))) = timeout(CAUSE_GRACE, calls.next()).await
        {
            error = answer.err().filter(|other| other.kind() != ErrorKind::Transient).unwrap_or(error);
        }
        return Err(shared.query.job.redact_error(error));
    }
    Ok(answers.into_values().collect())
}

async fn assign(shared: Arc<Shared>, verdicts: Verdicts, member: Arc<Member>, request: AssignRequest) -> Result<()> {
    let query = &shared.query;
    let is_vetted = verdicts.lock().contains_key(&member.incarnation);
    if let Some(witness) = query.witness.clone().filter(|_| !is_vetted) {
        let job =
            VetRequest { job: request.job.clone(), queries: vec![request.query.clone()], witnesses: vec![witness] };
        match vet(&query.pool, &member, job).await {
            Err(error) if error.kind() == ErrorKind::Transient => return Err(error),
            verdict => {
                verdicts.lock().insert(member.incarnation.clone(), verdict.is_ok());
                // A newcomer that cannot run the query is left out. It is no reason to fail what others can run.
                verdict.inspect_err(|error| query.monitor.warn(&error.to_string())).map_err(Error::transient)?;
            }
        }
    }
    let reply = match &member.link {
        Link::InProcess(executor) => executor.assign(Request::new(request)).await,
        Link::Remote(channel) => client(channel).assign(request).await,
    };
    reached(&query.pool, &member, reply)?.into_result()
}

async fn run(shared: Arc<Shared>, member: Arc<Member>, request: RunBatchRequest) -> Result<BatchResult> {
    let reply = match &member.link {
        Link::InProcess(executor) => executor.run_batch(Request::new(request)).await,
        Link::Remote(channel) => client(channel).run_batch(request).await,
    };
    let mut result = reached(&shared.query.pool, &member, reply)?;
    for source in &mut result.sources {
        source.malformed_example = shared.query.job.redact(&source.malformed_example);
    }
    result.failure.take().map_or(Ok(result), |failure| Err(failure.into()))
}

async fn release(member: Arc<Member>, request: ReleaseRequest) {
    for _ in 0..RELEASE_TRIES {
        let reply = match &member.link {
            Link::InProcess(executor) => executor.release(Request::new(request.clone())).await,
            Link::Remote(channel) => client(channel).release(request.clone()).await,
        };
        if reply.is_ok() {
            return;
        }
        tokio::time::sleep(RELEASE_INTERVAL).await;
    }
}

/// Asks an executor whether it can run a job. The one in this process has the driver's own code and storage.
pub(crate) async fn vet(pool: &Pool, member: &Member, request: VetRequest) -> Result<()> {
    let Link::Remote(channel) = &member.link else { return Ok(()) };
    let verdict = reached(pool, member, VettingClient::new(channel.clone()).vet(request).await)?.into_result();
    verdict.map_err(|error| error.at(format_args!("executor {} cannot run this job", member.address)))
}

fn client(channel: &Channel) -> ExecutorClient<Channel> {
    ExecutorClient::new(channel.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
}

/// The reply to a call. An executor that gave none is lost to every query.
fn reached<T>(pool: &Pool, member: &Member, reply: Result<Response<T>, Status>) -> Result<T> {
    reply.map(Response::into_inner).map_err(|status| {
        let error = call_error(format_args!("executor {}", member.address), &status);
        if matches!(member.link, Link::InProcess(_)) || error.kind() == ErrorKind::Failed {
            return error.with_kind(ErrorKind::Failed);
        }
        pool.lose(member, &error);
        error.with_kind(ErrorKind::Transient)
    })
}
