//! Formats, sources and sinks, behind two traits.

mod sink;
mod source;

pub use sink::{CommittedOutput, Publisher, Sink, SinkWriter};
pub use source::{
    Admission, Backlog, CHUNK_ROWS, ConnectorContext, Malformed, Source, SourcePlanner, SourceReader, Split,
    SplitOutput, Table, Wake,
};
