//! The executor's gRPC service, which `run` also calls directly.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tidewheel_error::{Error, Result};
use tidewheel_plan::Extensions;
use tidewheel_proto::{
    AssignRequest, Attempt, BatchResult, Done, ReleaseRequest, RunBatchRequest, ShuffleRequest, executor_server,
};
use tidewheel_rpc::Channel;
use tonic::{Request, Response, Status};

use crate::memory::MemoryPool;
use crate::query::Query;

/// Opens a channel to the executor at an address.
pub type Connect = Arc<dyn Fn(&str) -> Result<Channel> + Send + Sync>;

/// What an executor has to work with.
#[derive(Clone)]
pub struct ExecutorConfig {
    /// How many threads a batch may use.
    pub cores: usize,
    /// The most bytes of state and buffers, over all queries.
    pub memory_limit: Option<u64>,
    /// The functions and connectors that jobs may name.
    pub extensions: Extensions,
    /// How to reach other executors.
    pub connect: Connect,
}

/// Runs the batches that a driver gives it. Its work is done on the blocking threads of the Tokio runtime that
/// calls it, which need stacks of [`STACK_BYTES`](crate::STACK_BYTES).
#[derive(Clone)]
pub struct Executor(Arc<Host>);

pub(crate) struct Host {
    pub config: ExecutorConfig,
    pub memory: Arc<MemoryPool>,
    /// By query id.
    assignments: Mutex<HashMap<String, Assignment>>,
}

struct Assignment {
    attempt: Attempt,
    /// `None` until it has loaded.
    query: Option<Arc<Query>>,
}

fn superseded() -> Error {
    Error::transient("the executor is no longer working on this attempt")
}

impl Executor {
    /// An executor with no queries.
    pub fn new(config: ExecutorConfig) -> Self {
        Self(Arc::new(Host { memory: MemoryPool::new(config.memory_limit), config, assignments: Mutex::default() }))
    }

    /// How many tasks of the running batches have yet to start.
    pub fn waiting_tasks(&self) -> usize {
        let queries: Vec<_> =
            self.0.assignments.lock().values().filter_map(|assigned| assigned.query.clone()).collect();
        queries.iter().map(|query| query.waiting_tasks()).sum()
    }
}

impl Host {
    fn assign(&self, request: &AssignRequest) -> Result<()> {
        let attempt = request.attempt.unwrap_or_default();
        let previous = {
            let mut assignments = self.assignments.lock();
            match assignments.get(&request.query_id) {
                Some(current) if current.attempt == attempt && current.query.is_some() => return Ok(()),
                Some(current) if current.attempt >= attempt => return Err(superseded()),
                _ => assignments.insert(request.query_id.clone(), Assignment { attempt, query: None }),
            }
        };
        let previous = previous.and_then(|assignment| assignment.query).inspect(|query| query.end(superseded()));
        let query = Arc::new(Query::open(self, request, previous)?);
        let mut assignments = self.assignments.lock();
        let current = assignments.get_mut(&request.query_id).filter(|current| current.attempt == attempt);
        current.ok_or_else(superseded)?.query = Some(query);
        Ok(())
    }

    fn query(&self, id: &str, attempt: Option<Attempt>) -> Result<Arc<Query>> {
        let assignments = self.assignments.lock();
        let current = assignments.get(id).filter(|current| Some(current.attempt) == attempt);
        current.and_then(|current| current.query.clone()).ok_or_else(superseded)
    }

    fn release(&self, request: &ReleaseRequest) -> Option<Arc<Query>> {
        let mut assignments = self.assignments.lock();
        assignments.get(&request.query_id).filter(|current| Some(current.attempt) <= request.attempt)?;
        assignments.remove(&request.query_id)?.query.inspect(|query| query.end(superseded()))
    }
}

/// Keeps work off the threads that answer calls and send heartbeats.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    let outcome = tokio::task::spawn_blocking(|| Error::catch_panic("the executor", work)).await;
    outcome.unwrap_or_else(|_| Err(Error::transient("the executor is shutting down")))
}

#[tonic::async_trait]
impl executor_server::Executor for Executor {
    async fn assign(&self, request: Request<AssignRequest>) -> Result<Response<Done>, Status> {
        let host = self.0.clone();
        Ok(Response::new(blocking(move || host.assign(request.get_ref())).await.into()))
    }

    async fn run_batch(&self, request: Request<RunBatchRequest>) -> Result<Response<BatchResult>, Status> {
        let (host, RunBatchRequest { query_id, attempt, planned }) = (self.0.clone(), request.into_inner());
        let outcome = blocking(move || host.query(&query_id, attempt)?.run(planned.unwrap_or_default())).await;
        Ok(Response::new(
            outcome.unwrap_or_else(|error| BatchResult { failure: Some(error.into()), ..Default::default() }),
        ))
    }

    async fn release(&self, request: Request<ReleaseRequest>) -> Result<Response<Done>, Status> {
        // Freeing large state takes a while, and the caller has no need to wait for it.
        let query = self.0.release(request.get_ref());
        tokio::task::spawn_blocking(move || drop(query));
        Ok(Response::new(Done::default()))
    }

    async fn shuffle(&self, request: Request<ShuffleRequest>) -> Result<Response<Done>, Status> {
        let request = request.into_inner();
        let outcome = match self.0.query(&request.query_id, request.attempt) {
            Ok(query) => query.receive(request).await,
            Err(error) => Err(error),
        };
        Ok(Response::new(outcome.into()))
    }
}
