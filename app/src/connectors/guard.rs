//! Users' connectors, with every call fenced so that an error or a panic names the format.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, FieldRef, SchemaRef};
use serde_json::Value;
use tidewheel_error::{Error, Result};

use super::{
    Admission, Attempt, Backlog, BatchId, CommittedOutput, ConnectorContext, Malformed, Publisher, Sink, SinkWriter,
    Source, SourcePlanner, SourceReader, Split, SplitOutput, Wake,
};
use crate::user_code::UserCode;

#[derive(Debug)]
pub(super) struct Guarded<T> {
    code: UserCode,
    inner: T,
}

impl<T> Guarded<T> {
    pub fn new(code: &UserCode, inner: T) -> Self {
        Self { code: code.clone(), inner }
    }

    /// Makes a part of the connector, and guards that too.
    fn part<P>(&self, make: impl FnOnce() -> Result<P>) -> Result<Box<Guarded<P>>> {
        Ok(Box::new(Guarded::new(&self.code, self.code.guard(make)?)))
    }
}

impl<S: Source> Source for Guarded<S> {
    fn schema(&self) -> SchemaRef {
        self.inner.schema()
    }

    fn metadata(&self) -> Option<FieldRef> {
        self.inner.metadata()
    }

    fn first_position(&self, context: &ConnectorContext, now_ms: i64) -> Result<Vec<u8>> {
        self.code.guard(|| self.inner.first_position(context, now_ms))
    }

    fn advance(&self, position: &[u8], ranges: &[&[u8]]) -> Result<Vec<u8>> {
        self.code.guard(|| self.inner.advance(position, ranges))
    }

    fn describe(&self, range: &[u8]) -> Result<(Value, Value)> {
        self.code.guard(|| self.inner.describe(range))
    }

    fn planner(&self, context: &ConnectorContext, position: &[u8], wake: Wake) -> Result<Box<dyn SourcePlanner>> {
        Ok(self.part(|| self.inner.planner(context, position, wake))?)
    }

    fn reader(&self, context: &ConnectorContext, columns: &[usize]) -> Result<Box<dyn SourceReader>> {
        let fields: Vec<_> = self.schema().fields().iter().cloned().chain(self.metadata()).collect();
        let types = columns.iter().map(|&column| fields[column].data_type().clone()).collect();
        Ok(self.part(|| Ok(Reading { part: self.inner.reader(context, columns)?, types }))?)
    }
}

impl SourcePlanner for Guarded<Box<dyn SourcePlanner>> {
    fn stop_at_available(&mut self, now_ms: i64) -> Result<()> {
        self.code.guard(|| self.inner.stop_at_available(now_ms))
    }

    fn next_range(&mut self, admission: Admission, now_ms: i64) -> Result<Option<Vec<u8>>> {
        self.code.guard(|| self.inner.next_range(admission, now_ms))
    }

    fn committed(&mut self, range: &[u8]) -> Result<()> {
        self.code.guard(|| self.inner.committed(range))
    }

    fn is_cheap_to_ask(&self) -> bool {
        self.inner.is_cheap_to_ask()
    }

    fn backlog(&self) -> Backlog {
        self.code.guard(|| Ok(self.inner.backlog())).unwrap_or_default()
    }
}

/// A reader or a split, and the types of the columns that it was asked for.
struct Reading<T> {
    part: T,
    types: Arc<[DataType]>,
}

impl SourceReader for Guarded<Reading<Box<dyn SourceReader>>> {
    fn splits(&self, range: &[u8]) -> Result<Vec<Box<dyn Split>>> {
        let splits = self.code.guard(|| self.inner.part.splits(range))?;
        let guarded = |part| Guarded::new(&self.code, Reading { part, types: self.inner.types.clone() });
        Ok(splits.into_iter().map(|split| Box::new(guarded(split)) as Box<dyn Split>).collect())
    }
}

impl Split for Guarded<Reading<Box<dyn Split>>> {
    fn read(self: Box<Self>, out: &mut dyn SplitOutput) -> Result<()> {
        let Self { code, inner: Reading { part, types } } = *self;
        let mut watched = Watched { out, types: &types, failure: None };
        let outcome = code.guard(|| part.read(&mut watched));
        watched.failure.map_or(outcome, Err)
    }
}

/// The rest of the query runs inside a split's `read`. Its failure is not the source's, and may not be swallowed.
struct Watched<'a> {
    out: &'a mut dyn SplitOutput,
    types: &'a [DataType],
    failure: Option<Error>,
}

impl SplitOutput for Watched<'_> {
    fn rows(&mut self, rows: RecordBatch) -> Result<()> {
        let given = rows.columns().iter().map(|column| column.data_type());
        if !given.clone().eq(self.types) {
            return Err(Error::failed(format_args!(
                "its reader was asked for columns of {:?}, but gave {:?}; give just the columns that `reader` names",
                self.types,
                given.collect::<Vec<_>>()
            )));
        }
        self.out.rows(rows).inspect_err(|error| self.failure = Some(error.clone()))
    }

    fn keeps_malformed(&self) -> bool {
        self.out.keeps_malformed()
    }

    fn malformed(&mut self, record: Malformed<'_>) -> Result<()> {
        self.out.malformed(record).inspect_err(|error| self.failure = Some(error.clone()))
    }
}

impl<S: Sink> Sink for Guarded<S> {
    fn keeps_order(&self) -> bool {
        self.inner.keeps_order()
    }

    fn check(&self, query_id: Option<&str>) -> Result<()> {
        self.code.guard(|| self.inner.check(query_id))
    }

    fn publisher(&self, context: &ConnectorContext) -> Result<Box<dyn Publisher>> {
        Ok(self.part(|| self.inner.publisher(context))?)
    }

    fn writer(&self, context: &ConnectorContext, batch: BatchId, part: u64) -> Result<Box<dyn SinkWriter>> {
        Ok(self.part(|| self.inner.writer(context, batch, part))?)
    }
}

impl SinkWriter for Guarded<Box<dyn SinkWriter>> {
    fn write(&mut self, rows: &RecordBatch) -> Result<()> {
        self.code.guard(|| self.inner.write(rows))
    }

    fn finish(self: Box<Self>) -> Result<Vec<u8>> {
        let Self { code, inner } = *self;
        code.guard(|| inner.finish())
    }
}

impl Publisher for Guarded<Box<dyn Publisher>> {
    fn publish(&mut self, output: CommittedOutput<'_>) -> Result<()> {
        self.code.guard(|| self.inner.publish(output))
    }

    fn forget(&mut self, output: CommittedOutput<'_>) -> Result<()> {
        self.code.guard(|| self.inner.forget(output))
    }

    fn discard_stale(&mut self, current: Attempt) -> Result<()> {
        self.code.guard(|| self.inner.discard_stale(current))
    }
}
