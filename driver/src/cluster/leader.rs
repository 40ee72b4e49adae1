//! What a driver does for as long as it leads: run every job that the log holds.
//!
//! Nothing here is told that the term is over. Each thread finds that the log takes no more from it, and ends.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tidewheel_checkpoint::manifest;
use tidewheel_error::{Error, Result};
use tidewheel_job::Job;
use tidewheel_proto::log_record::Record;
use tidewheel_proto::query_change::Change;
use tidewheel_proto::{ClusterOwner, JobEntry, LogRecord, Outcome, RunState, Stop, StopRequested, Witness};

use super::Node;
use super::feed::Feed;
use super::ownership::Ownership;
use crate::accept::pinned_job;
use crate::log::Log;
use crate::query::{Inbox, Mailbox, Monitor, Query, Seat, spawn_thread};
use crate::trigger::{Backoff, Event};
use crate::{catalog, status, stored};

/// How often a running query's checkpoint gets a new preview.
const PREVIEW_INTERVAL: Duration = Duration::from_secs(2);
/// How long the events of a job that has ended are kept.
const FEED_AFTERLIFE: Duration = Duration::from_secs(60);

pub(super) struct Leader {
    pub node: Arc<Node>,
    pub log: Arc<Log>,
    pub term: u64,
    /// Held while a submission is checked and logged, so that two cannot take one name or one checkpoint.
    pub submitting: Mutex<()>,
    /// By submission.
    jobs: Mutex<BTreeMap<String, Arc<LedJob>>>,
}

/// A job that this leader has taken up.
pub(super) struct LedJob {
    pub feed: Arc<Feed>,
    pub queries: Vec<LedQuery>,
}

#[derive(Clone)]
pub(super) struct LedQuery {
    pub seat: Seat,
    pub ownership: Ownership,
    pub monitor: Arc<Monitor>,
    mailbox: Mailbox,
}

impl Leader {
    pub fn start(node: &Arc<Node>, log: &Arc<Log>, term: u64) -> Result<Arc<Self>> {
        let (node, log) = (node.clone(), log.clone());
        let leader = Arc::new(Self { node, log, term, submitting: Mutex::default(), jobs: Mutex::default() });
        let jobs =
            leader.log.read(|replica| Vec::from_iter(replica.catalog().jobs.iter().map(|it| it.submission.clone())));
        jobs.iter().try_for_each(|submission| leader.take_up(submission))?;
        let this = leader.clone();
        spawn_thread("previews", move || this.keep_house())?;
        Ok(leader)
    }

    pub fn is_current(&self) -> bool {
        self.log.standing().check(self.term).is_ok()
    }

    /// The jobs that it has taken up, by submission.
    pub fn jobs(&self) -> BTreeMap<String, Arc<LedJob>> {
        self.jobs.lock().clone()
    }

    pub fn append(&self, record: Record) -> Result<()> {
        self.log.append(self.term, &LogRecord { record: Some(record) })
    }

    /// Starts a thread for each query of a logged job that is not over.
    pub fn take_up(self: &Arc<Self>, submission: &str) -> Result<()> {
        // With this held, a request to stop is either in the entry or finds the job here.
        let mut jobs = self.jobs.lock();
        let entry = self.log.read(|replica| catalog::job(replica.catalog(), submission).cloned());
        let Some(entry) = entry.filter(|entry| !catalog::is_over(entry)) else { return Ok(()) };
        let (job, feed) = (Arc::new(Job::from_json(&entry.job)?), Arc::new(Feed::default()));
        let root = stored::root(&job)?.ok_or_else(|| Error::internal("a logged job has no checkpoint"))?;
        let mut queries = Vec::new();
        for name in entry.queries.iter().filter(|query| !query.released).map(|query| query.name.clone()) {
            let (mailbox, inbox) = tokio::sync::mpsc::unbounded_channel();
            let (events, source) = (feed.clone(), name.clone());
            let query = LedQuery {
                monitor: Arc::new(Monitor::new(job.clone(), &name, move |event| events.push(&source, event))),
                ownership: Ownership { folder: stored::query_folder(&root, &name), owner: self.owner(&entry) },
                seat: Seat { log: self.log.clone(), term: self.term, submission: submission.to_owned(), query: name },
                mailbox,
            };
            entry.stop.into_iter().for_each(|stop| query.stop(stop));
            queries.push(query.clone());
            let task = Task { leader: self.clone(), job: job.clone(), drain: entry.drain, feed: feed.clone(), query };
            spawn_thread("query", move || task.lead(inbox))?;
        }
        jobs.insert(submission.to_owned(), Arc::new(LedJob { feed, queries }));
        Ok(())
    }

    /// Asks the job of this name to stop, and gives its submission.
    pub fn stop(&self, name: &str, stop: Stop) -> Result<String> {
        let found = self.log.read(|replica| {
            let job = replica.catalog().jobs.iter().find(|job| job.name == name)?;
            let is_drained =
                job.queries.iter().flat_map(|query| &query.checkpoint).all(|checkpoint| checkpoint.drained);
            Some((job.submission.clone(), catalog::is_over(job), is_drained))
        });
        match found.ok_or_else(|| no_such_job(name))? {
            (_, true, false) if stop.drain => Err(Error::refused(format_args!(
                "job `{name}` has already ended, so it cannot be drained. Submit it again with --drain"
            ))),
            (submission, true, _) => Ok(submission),
            (submission, false, _) => {
                self.append(Record::StopRequested(StopRequested { submission: submission.clone(), stop: Some(stop) }))?;
                self.jobs().get(&submission).iter().flat_map(|job| &job.queries).for_each(|query| query.stop(stop));
                Ok(submission)
            }
        }
    }

    pub fn owner(&self, job: &JobEntry) -> ClusterOwner {
        let drivers = self.node.group.values().map(|peer| peer.address.clone()).collect();
        ClusterOwner { submission: job.submission.clone(), job: job.name.clone(), drivers }
    }

    /// Writes previews, and forgets what is kept of jobs that have ended.
    fn keep_house(&self) {
        let (mut previewed, mut ended) = (BTreeMap::new(), BTreeMap::new());
        while self.is_current() {
            std::thread::sleep(PREVIEW_INTERVAL);
            for (submission, job) in self.jobs() {
                match self.log.read(|replica| catalog::job(replica.catalog(), &submission).map(catalog::is_over)) {
                    Some(false) => {
                        let known = previewed.entry(submission).or_insert_with(|| vec![None; job.queries.len()]);
                        job.queries.iter().zip(known).for_each(|(query, known)| query.preview(known));
                    }
                    Some(true)
                        if ended.entry(submission.clone()).or_insert_with(Instant::now).elapsed() < FEED_AFTERLIFE => {}
                    Some(true) => job.feed.clear(),
                    None => drop((
                        self.jobs.lock().remove(&submission),
                        previewed.remove(&submission),
                        ended.remove(&submission),
                    )),
                }
            }
        }
    }
}

pub(super) fn no_such_job(name: &str) -> Error {
    Error::refused(format_args!("the cluster has no job `{name}`; `tidewheel list` shows those that it has"))
}

impl LedQuery {
    fn stop(&self, stop: Stop) {
        // A query that has ended needs no telling.
        let _ = self.mailbox.send(Event::Stop(stop));
    }

    /// Writes a preview, unless the last one, of `known` published batches, is still true.
    fn preview(&self, known: &mut Option<u64>) {
        let Seat { log, submission, query, .. } = &self.seat;
        let checkpoint = log.read(|replica| {
            let query = catalog::query(replica.catalog(), submission, query).filter(|query| query.outcome.is_none())?;
            let is_new = |published| published > query.first_batch && Some(published) != *known;
            query.checkpoint.as_ref().filter(|checkpoint| is_new(checkpoint.published)).cloned()
        });
        if let Some(checkpoint) = checkpoint {
            let published = checkpoint.published;
            // Only readers suffer if this fails, and it is tried again.
            *known = self.ownership.preview(checkpoint).ok().map(|()| published);
        }
    }
}

/// One query's thread.
struct Task {
    leader: Arc<Leader>,
    job: Arc<Job>,
    drain: bool,
    feed: Arc<Feed>,
    query: LedQuery,
}

impl Task {
    fn lead(self, inbox: Inbox) {
        let LedQuery { seat, ownership, .. } = &self.query;
        let ended = seat.entry().and_then(|entry| {
            let outcome = entry.outcome.map_or_else(|| seat.conclude(|| self.run(inbox)), Ok)?;
            self.insist(|| ownership.release(seat.entry()?))?;
            seat.append(vec![Change::Released(true)]).map(|()| outcome)
        });
        // An error means that the term is over, and the query is the next leader's.
        match ended.map(|outcome| status::result_of(&seat.query, &outcome)) {
            Ok(Ok(())) => tracing::info!("job `{}`: query `{}` has ended", self.job.name, seat.query),
            Ok(Err(error)) => tracing::error!("job `{}`: {error}", self.job.name),
            Err(_) => {}
        }
        self.feed.wake();
    }

    fn run(&self, inbox: Inbox) -> Result<Outcome> {
        let (LedQuery { seat, ownership, monitor, mailbox }, node) = (self.query.clone(), &self.leader.node);
        let (entry, folder) = (seat.entry()?, ownership.folder.clone());
        if !self.insist(|| ownership.claim(&entry))? {
            return Err(self
                .job
                .redact_error(Error::refused(format_args!("another process took the checkpoint {folder}"))));
        }
        let job = Arc::new(pinned_job(&self.job, &entry.checkpoint.unwrap_or_default()));
        let plan = Arc::new(tidewheel_plan::compile(&job, &seat.query, &node.extensions)?);
        let file = manifest::file(&folder, entry.manifest).to_string();
        let witness = Some(Witness { file, what: format!("the checkpoint {folder}") });
        let (pool, runtime) = (node.pool.clone(), node.network.runtime().clone());
        Query {
            seat,
            job,
            plan,
            folder,
            drain: self.drain,
            pool,
            witness,
            reports_output: true,
            clock: None,
            runtime,
            monitor,
            mailbox,
        }
        .run(inbox)
    }

    /// Tries a change of owner until it works or the term ends. To give up would leave the checkpoint to nobody.
    fn insist<T>(&self, change: impl Fn() -> Result<T>) -> Result<T> {
        let (started, mut backoff) = (Instant::now(), Backoff::default());
        loop {
            self.leader.log.standing().check(self.leader.term)?;
            match change() {
                Ok(done) => return Ok(done),
                Err(error) => self.query.monitor.retrying(&error),
            }
            self.query.monitor.set_activity((RunState::Retrying, "Retrying to write the manifest"));
            backoff.fail(started.elapsed());
            std::thread::sleep(backoff.until().saturating_sub(started.elapsed()));
        }
    }
}
