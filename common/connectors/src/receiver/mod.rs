//! Turns input that cannot be read twice, such as a socket, into a source that can.
//!
//! A [`Receiver`] runs beside the driver and hands rows to its [`Inbox`]. One thread writes all that is waiting
//! there as the next numbered *block* in the checkpoint, and only then acknowledges it. A batch is a run of
//! blocks, which the executors read and which are deleted once it is committed.
//!
//! ```text
//! blocks/00000000000000000007   rows, and the keys of the deliveries that brought them
//! keys/...                      the keys of blocks that were planned, which outlive those blocks
//! owners/t3a0                   the attempts that have written here; only the newest may acknowledge
//! ```

pub(crate) mod block;
mod inbox;
mod keys;
pub(crate) mod lines;
mod planner;
mod store;
#[cfg(test)]
mod tests;

use std::fmt::Debug;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use prost::Message;
use serde_json::Value;
use tidewheel_error::Result;

pub use inbox::Inbox;
pub(crate) use inbox::{Delivery, Reply};

use crate::{ConnectorContext, Source, SourcePlanner, SourceReader, Split, Wake, versioned};

/// How much may be received and not yet committed, unless the source says otherwise.
const DEFAULT_MAX_BACKLOG_BYTES: u64 = 64 << 20;

/// Takes rows from somewhere that cannot give them again.
pub trait Receiver: Debug + Send + Sync + 'static {
    /// The columns of the rows that it stores.
    fn schema(&self) -> SchemaRef;

    /// Stores rows in `inbox` until that [is closed](Inbox::is_closed), which it should notice within a second.
    ///
    /// It runs on a thread of its own in the driver, once for each query that reads the source. If it returns
    /// `Ok` or a transient error, it is called again after a pause. Any other error, or a panic, fails the query.
    fn receive(&self, inbox: &Inbox) -> Result<()>;
}

/// The source that a [`Receiver`] feeds.
#[derive(Clone, Debug)]
pub struct ReceiverSource {
    receiver: Arc<dyn Receiver>,
    /// The receiver's columns, or some of them.
    schema: SchemaRef,
    max_backlog_bytes: u64,
}

impl ReceiverSource {
    /// A source with the receiver's columns, and room for 64 MiB that is not yet committed.
    pub fn new(receiver: impl Receiver) -> Self {
        Self { schema: receiver.schema(), receiver: Arc::new(receiver), max_backlog_bytes: DEFAULT_MAX_BACKLOG_BYTES }
    }

    /// Sets how much may be received and not yet committed before the receiver has to wait.
    #[must_use]
    pub fn with_max_backlog(self, bytes: u64) -> Self {
        Self { max_backlog_bytes: bytes.max(1), ..self }
    }
}

/// A position: what has been planned.
#[derive(Clone, Copy, PartialEq, Message)]
struct Planned {
    #[prost(uint64, tag = "1")]
    blocks: u64,
    #[prost(uint64, tag = "2")]
    rows: u64,
}

/// A range.
#[derive(Clone, PartialEq, Message)]
struct Blocks {
    #[prost(message, required, tag = "1")]
    from: Planned,
    #[prost(message, required, tag = "2")]
    to: Planned,
    /// The first block of each split.
    #[prost(uint64, repeated, tag = "3")]
    splits: Vec<u64>,
}

impl Blocks {
    fn open(range: &[u8]) -> Result<Self> {
        versioned::decode(range, "a range of received blocks")
    }
}

impl Source for ReceiverSource {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn first_position(&self, _context: &ConnectorContext, _now_ms: i64) -> Result<Vec<u8>> {
        Ok(versioned::encode(&Planned::default()))
    }

    fn advance(&self, position: &[u8], ranges: &[&[u8]]) -> Result<Vec<u8>> {
        ranges.last().map_or_else(|| Ok(position.to_vec()), |range| Ok(versioned::encode(&Blocks::open(range)?.to)))
    }

    fn describe(&self, range: &[u8]) -> Result<(Value, Value)> {
        let range = Blocks::open(range)?;
        Ok((range.from.rows.into(), range.to.rows.into()))
    }

    fn planner(&self, context: &ConnectorContext, position: &[u8], wake: Wake) -> Result<Box<dyn SourcePlanner>> {
        let planned = versioned::decode(position, "the position of a receiver")?;
        Ok(Box::new(planner::Planner::start(self, context, planned, wake)?))
    }

    fn reader(&self, context: &ConnectorContext, columns: &[usize]) -> Result<Box<dyn SourceReader>> {
        Ok(Box::new(Reader { folder: store::Folder::new(context), schema: self.schema.project(columns)?.into() }))
    }
}

struct Reader {
    folder: store::Folder,
    schema: SchemaRef,
}

impl SourceReader for Reader {
    fn splits(&self, range: &[u8]) -> Result<Vec<Box<dyn Split>>> {
        let range = Blocks::open(range)?;
        let ends = range.splits.iter().skip(1).chain([&range.to.blocks]);
        let split = |(&first, &end): (&u64, &u64)| {
            block::split((first..end).map(|number| self.folder.block(number)).collect(), &self.schema)
        };
        Ok(range.splits.iter().zip(ends).map(split).collect())
    }
}
