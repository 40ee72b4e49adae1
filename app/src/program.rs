//! The library's entry point.

use std::fmt::{self, Debug};
use std::process::ExitCode;
use std::sync::Arc;

use tidewheel_driver::{Clock, Listener, RunOptions};
use tidewheel_error::{Error, Result};
use tidewheel_job::{QuerySpec, Trigger};
use tidewheel_plan::Extensions;
use tidewheel_rpc::{Network, Security};

use crate::{Job, ManualClock, Progress, RunningJob, cli, machine};

type ProgressListener = Arc<dyn Fn(&Progress) + Send + Sync>;

/// Tidewheel with your additions. Names are case-insensitive, and yours replace built-in ones.
#[derive(Clone, Default)]
pub struct Tidewheel {
    pub(crate) extensions: Extensions,
    job: Option<Job>,
    clock: Option<ManualClock>,
    listeners: Vec<ProgressListener>,
}

impl Tidewheel {
    /// Tidewheel as it comes: Spark's functions and the built-in connectors.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the job that `run`, `submit`, `explain` and `state` take when the command line names no job file.
    #[must_use]
    pub fn job(self, job: Job) -> Self {
        Self { job: Some(job), ..self }
    }

    /// Runs the `tidewheel` command line on this process's arguments, and returns its exit code.
    pub fn main(self) -> ExitCode {
        cli::main(self.extensions, self.job.map(|job| job.0))
    }

    /// Has the jobs of [`start`](Self::start) go by this clock.
    #[must_use]
    pub fn clock(self, clock: &ManualClock) -> Self {
        Self { clock: Some(clock.clone()), ..self }
    }

    /// Has the jobs of [`start`](Self::start) call `listener` after each batch, in order. It should return soon.
    #[must_use]
    pub fn on_progress(mut self, listener: impl Fn(&Progress) + Send + Sync + 'static) -> Self {
        self.listeners.push(Arc::new(listener));
        self
    }

    /// Checks a job and starts it in this process, resuming from its checkpoint. Unlike [`main`](Self::main), it
    /// leaves signals and logging to you; logs go to `tracing`. Like the job's handles it blocks, so call it outside
    /// async code.
    pub fn start(&self, job: Job) -> Result<RunningJob> {
        let runtime = machine::runtime()?;
        let network = Network::new(&Security::default(), runtime.handle().clone())?;
        let options = RunOptions {
            extensions: self.extensions.clone(),
            executors: machine::in_process(&self.extensions, &network, machine::cores(), machine::default_memory()),
            network,
            drain: false,
            clock: self.clock.clone().map(|clock| Arc::new(clock) as Arc<dyn Clock>),
            listener: self.listener(),
        };
        let is_timed = |query: &&QuerySpec| self.clock.is_some() && matches!(query.trigger, Trigger::Interval(_));
        let timed: Vec<_> = job.0.queries.iter().filter(is_timed).map(|query| query.name.clone()).collect();
        // The caller's stack may be too small to compile a query.
        let starter = std::thread::Builder::new().name("start".to_owned()).stack_size(tidewheel_executor::STACK_BYTES);
        let started = starter.spawn(move || tidewheel_driver::run(job.0, options))?.join();
        let handle = started.map_err(|_| Error::internal("starting the job panicked"))??;
        // A query must have read the manual clock before the caller can move it, or it would miss that trigger.
        for query in handle.queries().iter().filter(|query| timed.iter().any(|name| *name == query.name())) {
            // A failure stays with the query, for `wait` to report.
            let _ = query.process_all_available();
        }
        Ok(RunningJob::new(handle, self.extensions.connectors.memory_tables().clone(), runtime))
    }

    /// A listener only watches, so its panic is logged and the query goes on.
    fn listener(&self) -> Option<Listener> {
        let listeners = Some(self.listeners.clone()).filter(|listeners| !listeners.is_empty())?;
        Some(Arc::new(move |progress| {
            let progress = Progress::new(progress);
            for listener in &listeners {
                let called = Error::catch_panic("a progress listener", || {
                    listener(&progress);
                    Ok(())
                });
                called.unwrap_or_else(|error| tracing::warn!("{error}"));
            }
        }))
    }
}

impl Debug for Tidewheel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tidewheel").field("job", &self.job).field("clock", &self.clock).finish_non_exhaustive()
    }
}
