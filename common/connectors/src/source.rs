//! What a source or a table is to the engine.
//!
//! Every method may block. The engine calls them on threads that are allowed to.

use std::fmt::Debug;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{FieldRef, SchemaRef};
use tidewheel_error::Result;
use tidewheel_proto::Attempt;
use tidewheel_storage::Location;

/// The most rows that a reader puts in one Arrow batch, so that a task's columns stay in cache.
pub const CHUNK_ROWS: usize = 4096;

/// The query that a connector works for.
#[derive(Clone, Debug)]
pub struct ConnectorContext {
    /// Made with the query's checkpoint, and kept for as long as that lives.
    pub query_id: String,
    /// The query's name.
    pub query: String,
    /// A folder in the checkpoint that belongs to this connector alone. It may not exist yet.
    pub folder: Location,
    /// The attempt in which the connector was opened. A planner or a publisher may outlive it, but not its term.
    pub attempt: Attempt,
}

/// A stream whose input can be read again.
///
/// A *range* names the input of one batch, and a *position* names all input so far. Both are bytes in the
/// source's own versioned encoding, which the driver logs. Making a source has no side effects.
pub trait Source: Debug + Send + Sync {
    /// The columns.
    fn schema(&self) -> SchemaRef;

    /// A hidden column that says where each row came from, such as Spark's `_metadata`. To
    /// [`reader`](Self::reader) it is the column after the schema's last.
    fn metadata(&self) -> Option<FieldRef> {
        None
    }

    /// Where a new query starts. It is logged before the first batch, so that "latest" means one thing.
    fn first_position(&self, context: &ConnectorContext, now_ms: i64) -> Result<Vec<u8>>;

    /// The position once `ranges` have been read. It is a pure function.
    fn advance(&self, position: &[u8], ranges: &[&[u8]]) -> Result<Vec<u8>>;

    /// A range's start and end, as progress reports show them.
    fn describe(&self, range: &[u8]) -> Result<(serde_json::Value, serde_json::Value)>;

    /// Starts the driver's half at a position that takes in every logged range. `wake` may be called
    /// from any thread when there is new input, and makes the driver ask sooner than it would have.
    fn planner(&self, context: &ConnectorContext, position: &[u8], wake: Wake) -> Result<Box<dyn SourcePlanner>>;

    /// Starts an executor's half, which gives only these columns of the schema, in this order.
    fn reader(&self, context: &ConnectorContext, columns: &[usize]) -> Result<Box<dyn SourceReader>>;
}

/// Tells the driver that a source has new input.
pub type Wake = Arc<dyn Fn() + Send + Sync>;

/// How much a batch may take from a source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// As much as options such as `maxFilesPerTrigger` allow.
    Limited,
    /// Everything, as the `once` trigger does.
    All,
}

/// Input that is waiting for a batch.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Backlog {
    /// How much, in `unit`s.
    pub amount: u64,
    /// What is counted, in the plural: files, records, lines.
    pub unit: &'static str,
    /// Further figures for progress reports, such as each partition's lag.
    pub metrics: Vec<(String, String)>,
}

/// The driver's half of a source. Dropping it stops whatever it started.
pub trait SourcePlanner: Send {
    /// Fixes the end of the input at what is there now, as the `available_now` trigger does.
    fn stop_at_available(&mut self, now_ms: i64) -> Result<()>;

    /// The next batch's range, or `None` if nothing is new. The planner moves past what it returns; if
    /// the range cannot be logged, the planner is dropped. After an error it has not moved.
    fn next_range(&mut self, admission: Admission, now_ms: i64) -> Result<Option<Vec<u8>>>;

    /// The batch that read this range is committed, so its input will not be asked for again.
    fn committed(&mut self, _range: &[u8]) -> Result<()> {
        Ok(())
    }

    /// Whether asking costs little however long the answer takes, as with a distant broker. A silent source is
    /// otherwise asked less often the slower it is.
    fn is_cheap_to_ask(&self) -> bool {
        false
    }

    /// What was left when [`next_range`](Self::next_range) was last called. It does no I/O.
    fn backlog(&self) -> Backlog {
        Backlog::default()
    }
}

/// An executor's half of a source. It lives from batch to batch.
pub trait SourceReader: Send + Sync {
    /// Cuts a range into tasks, in input order, without I/O. Every executor must get the same list: with
    /// `n` executors, the one at position `p` reads the splits at `p`, `p + n` and so on.
    fn splits(&self, range: &[u8]) -> Result<Vec<Box<dyn Split>>>;
}

/// One task's input: a few megabytes, where the source can be cut that fine.
pub trait Split: Send {
    /// Reads it through in bounded memory. An error from `out` is returned as it is.
    fn read(self: Box<Self>, out: &mut dyn SplitOutput) -> Result<()>;
}

/// Where a split's rows go.
pub trait SplitOutput {
    /// Takes the next rows. With no columns, the batch still has its row count.
    fn rows(&mut self, rows: RecordBatch) -> Result<()>;

    /// Takes note of a record that could not be decoded, whatever the parse mode then does with it.
    fn malformed(&mut self, record: Malformed<'_>) -> Result<()>;

    /// Whether malformed records are stored, as `bad_rows` does, so that passing over one loses nothing.
    fn keeps_malformed(&self) -> bool {
        false
    }
}

/// A record that could not be decoded.
#[derive(Clone, Copy, Debug)]
pub struct Malformed<'a> {
    /// The record as it came, or its start if it is too long.
    pub raw: &'a [u8],
    /// Where it is, such as a file and a byte offset.
    pub position: &'a str,
    /// What is wrong with it.
    pub reason: &'a str,
}

/// Static data.
pub trait Table: Debug + Send + Sync {
    /// The columns.
    fn schema(&self) -> SchemaRef;

    /// For a table with `refresh`: if it differs from the version `current`, keeps a durable copy of it
    /// and names that. The driver calls this.
    fn refresh(&self, context: &ConnectorContext, current: Option<&[u8]>) -> Result<Option<Vec<u8>>>;

    /// Deletes every copy but these versions.
    fn retain(&self, context: &ConnectorContext, versions: &[&[u8]]) -> Result<()>;

    /// These columns of a version, or of the table as it is now.
    fn splits(
        &self,
        context: &ConnectorContext,
        version: Option<&[u8]>,
        columns: &[usize],
    ) -> Result<Vec<Box<dyn Split>>>;
}
