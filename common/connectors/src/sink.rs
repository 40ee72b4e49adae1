//! What a sink is to the engine.
//!
//! Output takes two steps. Executors *stage* rows, durably but out of sight, and get a receipt. Once the
//! driver has committed the batch with its receipts, it *publishes* them. Every method may block.

use std::fmt::Debug;
use std::sync::Arc;

use arrow::array::RecordBatch;
use tidewheel_error::Result;
use tidewheel_proto::{Attempt, BatchId};

use crate::ConnectorContext;

/// A place for a query's rows, made for that query's schema and output mode. Making one has no side effects.
pub trait Sink: Debug + Send + Sync {
    /// Whether rows should be published in input order. That costs a writer for each task, where there
    /// would be one for each thread.
    fn keeps_order(&self) -> bool {
        false
    }

    /// Refuses a destination that this query may not write to, and changes nothing. `query_id` is `None`
    /// if the checkpoint is new. It is called before anything is written.
    fn check(&self, _query_id: Option<&str>) -> Result<()> {
        Ok(())
    }

    /// Starts the driver's half, before any writer. It claims the destination and fences older attempts.
    fn publisher(&self, context: &ConnectorContext) -> Result<Box<dyn Publisher>>;

    /// Starts a writer on an executor, once there are rows for it. `part` is unique in the batch's attempt.
    fn writer(&self, context: &ConnectorContext, batch: BatchId, part: u64) -> Result<Box<dyn SinkWriter>>;
}

/// Stages part of a batch's output. If it is dropped unfinished, what it wrote is garbage.
pub trait SinkWriter: Send {
    /// Adds rows.
    fn write(&mut self, rows: &RecordBatch) -> Result<()>;

    /// Makes the rows durable and returns their receipt. It goes into the log, so it is at most 64 KiB.
    fn finish(self: Box<Self>) -> Result<Vec<u8>>;
}

/// A committed batch's output.
#[derive(Clone, Copy, Debug)]
pub struct CommittedOutput<'a> {
    /// The batch.
    pub batch: BatchId,
    /// Its eviction watermark, if the query declares a watermark.
    pub watermark_ms: Option<i64>,
    /// Its writers' receipts, in order. There are none if it gave no rows.
    pub receipts: &'a [&'a [u8]],
}

/// Takes one batch's text in place of standard output.
pub type Print = Arc<dyn Fn(&[u8]) + Send + Sync>;

/// The driver's half of a sink.
pub trait Publisher: Send {
    /// Has a sink that prints hand its text to `print`, so that a cluster can show it where the job was submitted.
    fn redirect(&mut self, _print: Print) {}

    /// Makes a batch visible, durably. Batches come in order, empty ones too. After a crash the last few
    /// may come again, even to a stale leader and a new one at once.
    fn publish(&mut self, output: CommittedOutput<'_>) -> Result<()>;

    /// The log holds that this batch was published, so it will not come again and its staged rows can go.
    fn forget(&mut self, _output: CommittedOutput<'_>) -> Result<()> {
        Ok(())
    }

    /// Deletes what attempts before `current` staged. The log holds that all they committed was published.
    fn discard_stale(&mut self, _current: Attempt) -> Result<()> {
        Ok(())
    }
}
