//! A source that a test feeds by hand.

use std::fmt::{self, Debug};
use std::ops::Range;
use std::sync::{Arc, Weak};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use parking_lot::Mutex;
use serde_json::Value;
use tidewheel_error::{Error, Result};

use super::{
    Admission, Backlog, ConnectorContext, Source, SourcePlanner, SourceReader, Split, SplitOutput, Wake, parse_schema,
};
use crate::{Row, Tidewheel};

/// A source for tests, like Spark's `queueStream`. Each push becomes one batch of every query that reads it.
///
/// Clones share the queue. It keeps all that was pushed, so a job can be stopped and started again over it, but only
/// within this process.
#[derive(Clone)]
pub struct Queue {
    schema: SchemaRef,
    shared: Arc<Mutex<Shared>>,
}

#[derive(Default)]
struct Shared {
    pushes: Vec<RecordBatch>,
    planners: Vec<Weak<dyn Fn() + Send + Sync>>,
}

impl Queue {
    /// An empty queue with a schema such as `"word STRING, n INT"`.
    pub fn new(schema: &str) -> Result<Self> {
        Ok(Self { schema: parse_schema(schema)?, shared: Arc::default() })
    }

    /// Adds the rows of one batch. They are cast to the queue's schema, so a string will do for a time or a decimal.
    pub fn push<R: Row>(&self, rows: impl IntoIterator<Item = R>) -> Result<()> {
        let rows = R::to_batch(rows.into_iter().collect(), &self.schema)?;
        let mut shared = self.shared.lock();
        shared.pushes.push(rows);
        let wakes: Vec<Wake> = shared.planners.iter().filter_map(Weak::upgrade).collect();
        drop(shared);
        wakes.iter().for_each(|wake| wake());
        Ok(())
    }

    fn len(&self) -> usize {
        self.shared.lock().pushes.len()
    }

    fn get(&self, pushes: Range<usize>) -> Result<Vec<RecordBatch>> {
        self.shared.lock().pushes.get(pushes.clone()).map(<[_]>::to_vec).ok_or_else(|| {
            Error::failed(format_args!(
                "the checkpoint has read {} pushes, which this queue does not hold; a queue lives in one process, \
                 so use the same one or a new checkpoint",
                pushes.end
            ))
        })
    }
}

impl Debug for Queue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Queue").field("pushes", &self.len()).finish_non_exhaustive()
    }
}

impl Tidewheel {
    /// Adds a source format that reads this queue.
    #[must_use]
    pub fn queue(self, format: &str, queue: &Queue) -> Self {
        let queue = queue.clone();
        self.source(format, move |_| Ok(queue.clone()))
    }
}

/// A range of pushes, as text. A position is the last range read.
fn encode(pushes: Range<usize>) -> Vec<u8> {
    format!("{}..{}", pushes.start, pushes.end).into_bytes()
}

fn decode(bytes: &[u8]) -> Result<Range<usize>> {
    let parse = || {
        let (start, end) = str::from_utf8(bytes).ok()?.split_once("..")?;
        Some(start.parse().ok()?..end.parse().ok()?)
    };
    parse().ok_or_else(|| Error::failed("the checkpoint's offset is not that of a queue"))
}

impl Source for Queue {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn first_position(&self, _: &ConnectorContext, _: i64) -> Result<Vec<u8>> {
        Ok(encode(0..0))
    }

    fn advance(&self, position: &[u8], ranges: &[&[u8]]) -> Result<Vec<u8>> {
        Ok(ranges.last().copied().unwrap_or(position).to_vec())
    }

    fn describe(&self, range: &[u8]) -> Result<(Value, Value)> {
        decode(range).map(|pushes| (pushes.start.into(), pushes.end.into()))
    }

    fn planner(&self, _: &ConnectorContext, position: &[u8], wake: Wake) -> Result<Box<dyn SourcePlanner>> {
        let next = decode(position)?.end;
        self.get(next..next)?;
        let mut shared = self.shared.lock();
        shared.planners.retain(|planner| planner.strong_count() > 0);
        shared.planners.push(Arc::downgrade(&wake));
        Ok(Box::new(Planner { queue: self.clone(), next, last: usize::MAX, _wake: wake }))
    }

    fn reader(&self, _: &ConnectorContext, columns: &[usize]) -> Result<Box<dyn SourceReader>> {
        Ok(Box::new(Reader { queue: self.clone(), columns: columns.to_vec() }))
    }
}

struct Planner {
    queue: Queue,
    next: usize,
    /// Where the input ends, under `available_now`.
    last: usize,
    /// The queue wakes this planner for as long as it holds this.
    _wake: Wake,
}

impl SourcePlanner for Planner {
    fn stop_at_available(&mut self, _: i64) -> Result<()> {
        self.last = self.queue.len();
        Ok(())
    }

    fn next_range(&mut self, admission: Admission, _: i64) -> Result<Option<Vec<u8>>> {
        let (start, available) = (self.next, self.queue.len().min(self.last));
        self.next = if admission == Admission::All { available } else { available.min(start + 1) };
        Ok((self.next > start).then(|| encode(start..self.next)))
    }

    fn backlog(&self) -> Backlog {
        Backlog { amount: (self.queue.len().min(self.last) - self.next) as u64, unit: "pushes", metrics: Vec::new() }
    }
}

struct Reader {
    queue: Queue,
    columns: Vec<usize>,
}

impl SourceReader for Reader {
    fn splits(&self, range: &[u8]) -> Result<Vec<Box<dyn Split>>> {
        let pushes = self.queue.get(decode(range)?)?;
        pushes.iter().map(|rows| Ok(Box::new(Pushed(rows.project(&self.columns)?)) as Box<dyn Split>)).collect()
    }
}

struct Pushed(RecordBatch);

impl Split for Pushed {
    fn read(self: Box<Self>, out: &mut dyn SplitOutput) -> Result<()> {
        let (rows, chunk) = (self.0.num_rows(), tidewheel_connectors::CHUNK_ROWS);
        (0..rows).step_by(chunk).try_for_each(|start| out.rows(self.0.slice(start, chunk.min(rows - start))))
    }
}
