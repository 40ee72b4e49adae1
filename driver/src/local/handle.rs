//! Watching and steering a job that runs in this process.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use futures::FutureExt;
use parking_lot::Mutex;
use tidewheel_error::{Error, Result};
use tidewheel_proto::{ClusterStatus, DriverStatus, JobStatus, QueryStatus, Stop};

use super::Listener;
use super::claim::DRIVER;
use crate::catalog;
use crate::clock::system_ms;
use crate::pool::Pool;
use crate::query::{Mailbox, Monitor, Seat};
use crate::status::{self, Observer};
use crate::trigger::Event;

/// A job that [`run`](crate::run) has started. Dropping this does not stop it.
#[derive(Clone)]
pub struct JobHandle {
    name: String,
    started_ms: i64,
    queries: Vec<QueryHandle>,
    listeners: Arc<Mutex<Vec<Listener>>>,
    pool: Arc<Pool>,
}

/// One query of a [`JobHandle`].
#[derive(Clone)]
pub struct QueryHandle {
    seat: Seat,
    monitor: Arc<Monitor>,
    mailbox: Mailbox,
    catch_ups: Arc<AtomicU64>,
}

impl JobHandle {
    pub(super) fn new(
        name: &str,
        queries: Vec<QueryHandle>,
        listeners: Arc<Mutex<Vec<Listener>>>,
        pool: Arc<Pool>,
    ) -> Self {
        Self { name: name.to_owned(), started_ms: system_ms(), queries, listeners, pool }
    }

    /// Its queries, in the job's order.
    pub fn queries(&self) -> Vec<QueryHandle> {
        self.queries.clone()
    }

    /// See [`QueryHandle::stop`].
    pub fn stop(&self) {
        self.queries.iter().for_each(QueryHandle::stop);
    }

    /// See [`QueryHandle::drain`].
    pub fn drain(&self) {
        self.queries.iter().for_each(QueryHandle::drain);
    }

    /// Fails every query, without waiting for the batches that are running.
    pub fn abort(&self, error: Error) {
        self.queries.iter().for_each(|query| query.send(Event::Abort(error.clone())));
    }

    /// Waits until every query has ended and the checkpoint is free, and gives the first failure.
    pub fn wait(&self) -> Result<()> {
        self.queries.iter().map(QueryHandle::wait).fold(Ok(()), Result::and)
    }

    /// Like [`wait`](Self::wait), but gives `None` once `limit` has passed.
    pub fn wait_timeout(&self, limit: Duration) -> Option<Result<()>> {
        let deadline = Instant::now().checked_add(limit);
        self.queries.iter().try_fold(Ok(()), |first, query| Some(first.and(query.monitor.wait(None, deadline)?)))
    }

    /// See [`QueryHandle::process_all_available`].
    pub fn process_all_available(&self) -> Result<()> {
        self.queries.iter().map(QueryHandle::process_all_available).fold(Ok(()), Result::and)
    }

    /// Adds a listener, for the batches from now on.
    pub fn subscribe(&self, listener: Listener) {
        self.listeners.lock().push(listener);
    }

    /// How it stands.
    pub fn status(&self) -> JobStatus {
        self.status_with(u32::MAX)
    }

    /// A view of it as a cluster of one driver.
    pub fn observer(&self) -> Observer {
        let job = self.clone();
        Observer(Arc::new(move |history| {
            let job = job.clone();
            async move { tokio::task::spawn_blocking(move || job.as_cluster(history)).await.unwrap_or_default() }
                .boxed()
        }))
    }

    fn status_with(&self, history: u32) -> JobStatus {
        status::of_job(&self.name, self.started_ms, self.queries.iter().map(|it| it.status_with(history)).collect())
    }

    fn as_cluster(&self, history: u32) -> ClusterStatus {
        ClusterStatus {
            now_ms: system_ms(),
            leader: Some(DRIVER),
            term: self.queries.iter().map(|query| query.seat.term).max().unwrap_or_default(),
            drivers: vec![DriverStatus { id: DRIVER, address: "local".into(), reachable: true, lag: 0 }],
            executors: self.pool.statuses(),
            jobs: vec![self.status_with(history)],
        }
    }
}

impl QueryHandle {
    pub(super) fn new(seat: Seat, monitor: Arc<Monitor>, mailbox: Mailbox) -> Self {
        Self { seat, monitor, mailbox, catch_ups: Arc::default() }
    }

    /// Its name in the job.
    pub fn name(&self) -> &str {
        &self.seat.query
    }

    /// How it stands, with the reports of its latest batches.
    pub fn status(&self) -> QueryStatus {
        self.status_with(u32::MAX)
    }

    /// Asks it to stop once the current batch is published, and does not wait. A query with an endless trigger
    /// that was started with `drain` drains now.
    pub fn stop(&self) {
        self.send(Event::Stop(Stop { drain: false }));
    }

    /// Asks it to take the input that is there now, close every window and end, and does not wait.
    pub fn drain(&self) {
        self.send(Event::Stop(Stop { drain: true }));
    }

    /// Waits for it to end.
    pub fn wait(&self) -> Result<()> {
        self.monitor.wait(None, None).unwrap_or(Ok(()))
    }

    /// Like [`wait`](Self::wait), but gives `None` once `limit` has passed.
    pub fn wait_timeout(&self, limit: Duration) -> Option<Result<()>> {
        self.monitor.wait(None, Instant::now().checked_add(limit))
    }

    /// Waits until the sources have nothing new and all that follows from their input is published, or until the
    /// query ends. Under a manual clock it does not wait for a trigger that is not yet due.
    pub fn process_all_available(&self) -> Result<()> {
        let request = self.catch_ups.fetch_add(1, Ordering::SeqCst) + 1;
        self.send(Event::CatchUp(request));
        self.monitor.wait(Some(request), None).unwrap_or(Ok(()))
    }

    fn status_with(&self, history: u32) -> QueryStatus {
        let (Seat { log, submission, query, .. }, live) = (&self.seat, self.monitor.status(history));
        let logged = |replica: &crate::log::Replica| {
            catalog::query(replica.catalog(), submission, query).map(|entry| status::of_query(entry, Some(live)))
        };
        log.read(logged).unwrap_or_default()
    }

    fn send(&self, event: Event) {
        // A query that has ended needs no telling.
        let _ = self.mailbox.send(event);
    }
}
