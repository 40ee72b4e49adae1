//! Formats, sources and sinks, behind two traits.
//!
//! The engine sees only [`Source`] (with [`Table`] for static data) and [`Sink`]. Each has two halves. The
//! driver's half decides what a batch reads, or makes a committed batch visible. The executors' half moves
//! the rows. All that passes between the halves is bytes that the driver logs, so a replay does the same.
//!
//! A [`ConnectorRegistry`] maps a job file's `format` to the function that makes the connector. A new
//! connector is one module and one line in [`ConnectorRegistry::built_in`].
//!
//! - `file` finds, splits and publishes files, whatever they hold, and `format` knows what they hold.
//! - [`ReceiverSource`] keeps input in the checkpoint for sources that cannot be read twice, such as `socket`.
//! - [`StagedRows`] keeps a batch's output in the checkpoint for sinks that cannot stage it themselves.

mod console;
mod file;
mod format;
mod http;
mod kafka;
#[cfg(feature = "kinesis")]
mod kinesis;
mod memory;
mod noop;
mod postgres;
mod rate;
mod receiver;
mod registry;
mod service;
mod sink;
mod socket;
mod source;
mod staged;
#[cfg(test)]
mod testing;
mod versioned;

pub use memory::MemoryTables;
pub use receiver::{Inbox, Receiver, ReceiverSource};
pub use registry::{ConnectorRegistry, SchemaRule, SinkRequest, SourceRequest};
pub use sink::{CommittedOutput, Print, Publisher, Sink, SinkWriter};
pub use source::{
    Admission, Backlog, CHUNK_ROWS, ConnectorContext, Malformed, Source, SourcePlanner, SourceReader, Split,
    SplitOutput, Table, Wake,
};
pub use staged::StagedRows;
