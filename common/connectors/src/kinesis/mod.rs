//! Amazon Kinesis Data Streams.
//!
//! Kinesis cannot say where a shard ends without handing over its records, and allows each shard only five reads
//! and 2 MB a second. So the driver reads each page once, and keeps it in the checkpoint as a block until its batch
//! is committed. A range names those blocks, and the sequence number that each shard has then been read to.

mod api;
mod planner;
mod shard;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use prost::Message;
use serde_json::Value;
use tidewheel_error::Result;
use tidewheel_functions::types;
use tidewheel_storage::Location;

use self::api::Stream;
use crate::receiver::block;
use crate::service::{count, options_of, schema_of};
use crate::{ConnectorContext, Source, SourcePlanner, SourceReader, SourceRequest, Split, Wake, versioned};

/// The most records that Kinesis gives in one page.
const MAX_PAGE_RECORDS: u64 = 10_000;

/// Makes a `kinesis` source.
pub(crate) fn source(request: &SourceRequest<'_>) -> Result<Arc<dyn Source>> {
    let names = ["startingPosition", "startingTimestamp", "maxRecordsPerFetch", "failOnDataLoss"];
    let options = options_of(request.spec, &[&names, api::OPTIONS])?;
    let positions = [("latest", Start::Now), ("trim_horizon", Start::Earliest), ("earliest", Start::Earliest)];
    let position = options.choice("startingPosition", &positions)?.unwrap_or(Start::Now);
    Ok(Arc::new(KinesisSource {
        stream: Stream::new(options)?,
        start: options.integer("startingTimestamp", 0..=i64::MAX)?.map_or(position, Start::At),
        page_records: count(options, "maxRecordsPerFetch", MAX_PAGE_RECORDS as i64)?.unwrap_or(MAX_PAGE_RECORDS),
        fails_on_loss: options.boolean("failOnDataLoss")?.unwrap_or(true),
    }))
}

#[derive(Clone, Copy, Debug)]
enum Start {
    Now,
    Earliest,
    At(i64),
}

#[derive(Clone, Debug)]
struct KinesisSource {
    stream: Stream,
    start: Start,
    page_records: u64,
    fails_on_loss: bool,
}

/// How far one shard has been read.
#[derive(Clone, PartialEq, Message)]
struct Progress {
    /// That of the last record read, if there was one.
    #[prost(string, optional, tag = "1")]
    sequence_number: Option<String>,
    /// The shard is closed and read to its end, so its children may be read.
    #[prost(bool, tag = "2")]
    is_finished: bool,
}

#[derive(Clone, PartialEq, Message)]
struct Position {
    /// A shard with no sequence number yet is read from this time, or else from its oldest record. A time means
    /// the same after a restart, which Kinesis's own `LATEST` does not.
    #[prost(int64, optional, tag = "1")]
    since_ms: Option<i64>,
    #[prost(btree_map = "string, message", tag = "2")]
    shards: BTreeMap<String, Progress>,
    /// How many ranges there have been. A range's blocks start with its number.
    #[prost(uint64, tag = "3")]
    ranges: u64,
}

#[derive(Clone, PartialEq, Message)]
struct Range {
    #[prost(message, required, tag = "1")]
    from: Position,
    #[prost(message, required, tag = "2")]
    to: Position,
    #[prost(string, repeated, tag = "3")]
    blocks: Vec<String>,
}

impl Range {
    fn open(range: &[u8]) -> Result<Self> {
        versioned::decode(range, "a range of a Kinesis source")
    }
}

fn schema() -> SchemaRef {
    schema_of([
        ("data", DataType::Binary),
        ("streamName", types::STRING),
        ("partitionKey", types::STRING),
        ("sequenceNumber", types::STRING),
        ("approximateArrivalTimestamp", types::timestamp()),
        ("shardId", types::STRING),
    ])
}

fn blocks_folder(context: &ConnectorContext) -> Location {
    context.folder.join("pages")
}

impl Source for KinesisSource {
    fn schema(&self) -> SchemaRef {
        schema()
    }

    fn first_position(&self, _context: &ConnectorContext, now_ms: i64) -> Result<Vec<u8>> {
        let since_ms = match self.start {
            Start::Now => Some(now_ms),
            Start::Earliest => None,
            Start::At(time_ms) => Some(time_ms),
        };
        Ok(versioned::encode(&Position { since_ms, ..Position::default() }))
    }

    fn advance(&self, position: &[u8], ranges: &[&[u8]]) -> Result<Vec<u8>> {
        ranges.last().map_or_else(|| Ok(position.to_vec()), |range| Ok(versioned::encode(&Range::open(range)?.to)))
    }

    fn describe(&self, range: &[u8]) -> Result<(Value, Value)> {
        let Range { from, to, .. } = Range::open(range)?;
        let numbers =
            |position: Position| position.shards.into_iter().map(|(id, it)| (id, it.sequence_number)).collect();
        Ok((numbers(from), numbers(to)))
    }

    fn planner(&self, context: &ConnectorContext, position: &[u8], _wake: Wake) -> Result<Box<dyn SourcePlanner>> {
        let position = versioned::decode(position, "the position of a Kinesis source")?;
        Ok(Box::new(planner::Planner::new(self.clone(), context, position)?))
    }

    fn reader(&self, context: &ConnectorContext, columns: &[usize]) -> Result<Box<dyn SourceReader>> {
        Ok(Box::new(Reader { folder: blocks_folder(context), schema: schema().project(columns)?.into() }))
    }
}

struct Reader {
    folder: Location,
    schema: SchemaRef,
}

impl SourceReader for Reader {
    fn splits(&self, range: &[u8]) -> Result<Vec<Box<dyn Split>>> {
        Ok(Range::open(range)?
            .blocks
            .iter()
            .map(|name| block::split(vec![self.folder.join(name)], &self.schema))
            .collect())
    }
}
