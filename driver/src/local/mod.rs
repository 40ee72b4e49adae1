//! Running a job in this process.
//!
//! Each query has a one-voter log in its own part of the checkpoint, so queries never wait for each other's
//! syncs, and deleting a query's folder starts that query afresh.

mod claim;
mod handle;
mod lock;

use std::sync::Arc;
use std::time::Duration;

pub use handle::{JobHandle, QueryHandle};
pub(crate) use lock::Lock;
use parking_lot::Mutex;
use tidewheel_error::{Context, Error, Result};
use tidewheel_job::Job;
use tidewheel_plan::Extensions;
use tidewheel_proto::executor_server::Executor;
use tidewheel_proto::{Progress, job_event};
use tidewheel_rpc::{Network, Routes, Server};
use tidewheel_storage::Location;

use crate::accept::{Accepted, accept};
use crate::clock::Clock;
use crate::pool::Pool;
use crate::query::{Monitor, Query, Seat, spawn_thread};
use crate::status;
use crate::stored::{self, Stored};
use crate::trigger::Event;

/// How long executor processes may take to register.
const REGISTRATION_LIMIT: Duration = Duration::from_secs(60);

/// Is told of every batch once it is published, in order, on a thread of that batch's query.
pub type Listener = Arc<dyn Fn(&Progress) + Send + Sync>;

/// How to [`run`] a job.
pub struct RunOptions {
    /// The functions and connectors that the job may name.
    pub extensions: Extensions,
    /// Where its batches run.
    pub executors: Executors,
    /// Gives the runtime, which must have threads of its own, and guards the executors' connections.
    pub network: Network,
    /// Whether to close every window at the end of the input. For an endless trigger, that is when it is stopped.
    pub drain: bool,
    /// A clock in place of the system's.
    pub clock: Option<Arc<dyn Clock>>,
    /// A listener that misses no batch.
    pub listener: Option<Listener>,
}

/// Where the batches of a [`run`] run.
pub enum Executors {
    /// On an executor in this process, which is called directly.
    InProcess {
        /// The executor.
        executor: Arc<dyn Executor>,
        /// How many cores it has.
        cores: usize,
    },
    /// On processes that register over loopback.
    Processes {
        /// How many to wait for.
        count: usize,
        /// Starts them, given the address to register at. It is not called for a job that is refused.
        #[expect(clippy::type_complexity, reason = "a name would say less")]
        spawn: Box<dyn FnOnce(&str) -> Result<()> + Send>,
    },
}

/// What a run holds until its last query has ended.
struct Held {
    _server: Option<Server>,
    _lock: Lock,
    _temporary: Option<tempfile::TempDir>,
}

/// Checks a job and starts its queries, resuming from its checkpoint. A refused job has written nothing.
pub fn run(job: Job, options: RunOptions) -> Result<JobHandle> {
    start(&job, options).map_err(|error| job.redact_error(error))
}

fn start(job: &Job, options: RunOptions) -> Result<JobHandle> {
    let RunOptions { extensions, executors, network, drain, clock, listener } = options;
    let (root, temporary) = match stored::root(job)? {
        Some(root) => (root, None),
        None => {
            let folder = tempfile::Builder::new().prefix("tidewheel-").tempdir().at(|| "cannot make a checkpoint")?;
            (Location::local(folder.path()), Some(folder))
        }
    };
    let lock = Lock::check(&root)?;
    let was_locked = lock.is_some();
    let mut accepted = accept(job, &extensions, &root, Stored::check_not_in_cluster)?;
    let lock = lock.map_or_else(|| Lock::take(&root), Ok)?;
    if temporary.is_some() {
        tracing::warn!("the job has no `checkpoint`, so it cannot resume: the next run starts from the beginning");
    }
    let (pool, server) = gather(executors, &network)?;
    let seats = accepted.iter_mut().map(|query| claim::claim(query, was_locked)).collect::<Result<Vec<_>>>()?;
    let launcher = Launcher {
        held: Arc::new(Held { _server: server, _lock: lock, _temporary: temporary }),
        listeners: Arc::new(Mutex::new(Vec::from_iter(listener))),
        pool,
        network,
        drain,
        clock,
    };
    let mut queries = Vec::new();
    let mut gates = Vec::new();
    for (query, seat) in accepted.into_iter().zip(seats) {
        let (gate, opened) = std::sync::mpsc::channel::<()>();
        queries.push(launcher.launch(query, seat, opened)?);
        gates.push(gate);
    }
    // Only the queries hold the lock from here on, so it is free by the time that the last has ended.
    let Launcher { held, listeners, pool, .. } = launcher;
    drop((held, gates));
    Ok(JobHandle::new(&job.name, queries, listeners, pool))
}

fn gather(executors: Executors, network: &Network) -> Result<(Arc<Pool>, Option<Server>)> {
    match executors {
        Executors::InProcess { executor, cores } => Ok((Pool::in_process(executor, cores), None)),
        Executors::Processes { count, spawn } => {
            let (pool, listener) = (Pool::remote(network), network.listen("127.0.0.1:0")?);
            let address = listener.address().to_string();
            let server = network.serve(listener, Routes::new(pool.service(network, Vec::new(), || true)))?;
            spawn(&address)?;
            let mut live = pool.watch();
            let all =
                async { tokio::time::timeout(REGISTRATION_LIMIT, live.wait_for(|it| it.len() >= count)).await.is_ok() };
            if !network.runtime().block_on(all) {
                return Err(Error::failed(format_args!(
                    "{count} executors did not register in {REGISTRATION_LIMIT:?}"
                )));
            }
            Ok((pool, Some(server)))
        }
    }
}

/// What the queries of a run have in common.
struct Launcher {
    held: Arc<Held>,
    listeners: Arc<Mutex<Vec<Listener>>>,
    pool: Arc<Pool>,
    network: Network,
    drain: bool,
    clock: Option<Arc<dyn Clock>>,
}

impl Launcher {
    /// Starts a query's thread, which does not report its end until `gate` has closed.
    fn launch(&self, accepted: Accepted, seat: Seat, gate: std::sync::mpsc::Receiver<()>) -> Result<QueryHandle> {
        let Accepted { job, plan, stored: Stored { folder, .. }, .. } = accepted;
        let (listeners, has_company) = (self.listeners.clone(), job.queries.len() > 1);
        let monitor = Arc::new(Monitor::new(job.clone(), &plan.name, move |event| {
            if let job_event::Event::Progress(progress) = event {
                let listeners = listeners.lock().clone();
                listeners.iter().for_each(|listener| listener(&progress));
            }
        }));
        let (mailbox, inbox) = tokio::sync::mpsc::unbounded_channel();
        if let Some(clock) = &self.clock {
            let mailbox = mailbox.clone();
            clock.on_advance(Arc::new(move || drop(mailbox.send(Event::InputArrived))));
        }
        let handle = QueryHandle::new(seat.clone(), monitor.clone(), mailbox.clone());
        let query = Query {
            seat: seat.clone(),
            job: job.clone(),
            plan,
            folder: folder.clone(),
            drain: self.drain,
            pool: self.pool.clone(),
            witness: None,
            reports_output: false,
            clock: self.clock.clone(),
            runtime: self.network.runtime().clone(),
            monitor: monitor.clone(),
            mailbox,
        };
        let held = self.held.clone();
        spawn_thread("query", move || {
            let result = seat.conclude(|| query.run(inbox)).and_then(|outcome| {
                let released = claim::release(&seat, &folder);
                status::result_of(&seat.query, &outcome).and(released)
            });
            let _ = gate.recv();
            let others_go_on = Arc::into_inner(held).is_none();
            if let Some(error) = result.as_ref().err().filter(|_| has_company && others_go_on) {
                tracing::error!("{}", job.redact(&error.to_string()));
            }
            monitor.finish(result);
        })?;
        Ok(handle)
    }
}
