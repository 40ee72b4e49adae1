//! Handles on a job that runs in this process.

use std::fmt::{self, Debug};
use std::time::Duration;

use tidewheel_connectors::MemoryTables;
use tidewheel_driver::web::progress_json;
use tidewheel_driver::{JobHandle, QueryHandle};
use tidewheel_error::{Error, Result};
use tidewheel_proto::RunState;
use tokio::runtime::Runtime;

use crate::{Row, Timestamp};

/// A job that [`Tidewheel::start`](crate::Tidewheel::start) started. Dropping it stops the job.
#[must_use = "dropping it stops the job"]
pub struct RunningJob {
    handle: JobHandle,
    memory: MemoryTables,
    _runtime: Runtime,
}

impl RunningJob {
    pub(crate) fn new(handle: JobHandle, memory: MemoryTables, runtime: Runtime) -> Self {
        Self { handle, memory, _runtime: runtime }
    }

    /// The query of this name.
    pub fn query(&self, name: &str) -> Result<RunningQuery> {
        let handle = self.handle.queries().into_iter().find(|query| query.name() == name);
        let handle = handle.ok_or_else(|| Error::refused(format_args!("the job has no query `{name}`")))?;
        Ok(RunningQuery { handle, memory: self.memory.clone() })
    }

    /// [`RunningQuery::process_all_available`] for every query.
    pub fn process_all_available(&self) -> Result<()> {
        self.handle.process_all_available()
    }

    /// Stops every query after its current batch, and waits for that. The error is that of a query that has failed.
    pub fn stop(self) -> Result<()> {
        self.handle.stop();
        self.wait()
    }

    /// Waits until every query has ended. The error is that of a query that has failed.
    pub fn wait(&self) -> Result<()> {
        self.handle.wait()
    }
}

impl Drop for RunningJob {
    fn drop(&mut self) {
        self.handle.stop();
        // A failure has been logged, and whoever wanted it has called `stop` or `wait`.
        let _ = self.handle.wait();
    }
}

impl Debug for RunningJob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RunningJob").field(&self.handle.status().name).finish()
    }
}

/// One query of a [`RunningJob`]. Spark calls it `StreamingQuery`.
#[derive(Clone)]
pub struct RunningQuery {
    handle: QueryHandle,
    memory: MemoryTables,
}

impl RunningQuery {
    /// What it is doing.
    pub fn status(&self) -> Status {
        let status = self.handle.status();
        let is_active = !matches!(status.state(), RunState::Stopped | RunState::Finished | RunState::Failed);
        Status {
            is_active,
            message: status.message,
            last_error: Some(status.last_error).filter(|error| !error.is_empty()),
        }
    }

    /// Its latest batches, oldest first.
    pub fn recent_progress(&self) -> Vec<Progress> {
        self.handle.status().progress.iter().map(Progress::new).collect()
    }

    /// Waits until all input that is there now has reached the sinks, or the query has failed. Under a
    /// [`ManualClock`](crate::ManualClock) it does not wait for a trigger that is not yet due.
    pub fn process_all_available(&self) -> Result<()> {
        self.handle.process_all_available()
    }

    /// Stops it after its current batch, and waits for that.
    pub fn stop(&self) -> Result<()> {
        self.handle.stop();
        self.wait()
    }

    /// Waits until it has ended, and gives its failure if it failed.
    pub fn wait(&self) -> Result<()> {
        self.handle.wait()
    }

    /// As [`wait`](Self::wait), or `None` if it is still running after this long.
    pub fn wait_timeout(&self, timeout: Duration) -> Option<Result<()>> {
        self.handle.wait_timeout(timeout)
    }

    /// What its `memory` sink holds: every row so far or, in complete mode, those of the last batch.
    pub fn memory_rows<R: Row>(&self) -> Result<Vec<R>> {
        crate::connectors::foreach::rows_of(&self.memory.rows(self.handle.name()))
    }
}

impl Debug for RunningQuery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RunningQuery").field(&self.handle.name()).finish()
    }
}

/// What a query is doing.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// False once it has stopped, finished or failed.
    pub is_active: bool,
    /// In words, such as "Waiting for data to arrive".
    pub message: String,
    /// The failure that ended it, or the latest fault after which it tried again.
    pub last_error: Option<String>,
}

/// A batch that has reached the sinks.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// The name of its query.
    pub query: String,
    /// Its number, from 0.
    pub batch: u64,
    /// How many rows it read.
    pub input_rows: u64,
    /// How many rows it wrote.
    pub output_rows: u64,
    /// How many rows of state there were after it.
    pub state_rows: u64,
    /// Its watermark, if the query declares one.
    pub watermark: Option<Timestamp>,
    /// All that is known of it, in the shape of Spark's `StreamingQueryProgress`.
    pub json: serde_json::Value,
}

impl Progress {
    pub(crate) fn new(progress: &tidewheel_proto::Progress) -> Self {
        let operators = progress.state_operators.iter().filter_map(|operator| operator.metrics.as_ref());
        Self {
            query: progress.name.clone(),
            batch: progress.batch,
            input_rows: progress.input_rows,
            output_rows: progress.output_rows,
            state_rows: operators.map(|metrics| metrics.rows_total).sum(),
            watermark: progress.watermark_ms.map(Timestamp::from_millis),
            json: progress_json(progress),
        }
    }
}
