//! Sinks that call a user's closure.

use std::fmt::{self, Debug};
use std::sync::Arc;

use arrow::array::RecordBatch;
use tidewheel_error::{Error, Result};

use super::{Attempt, BatchId, CommittedOutput, ConnectorContext, Publisher, Sink, SinkWriter, StagedRows};
use crate::user_code::to_error;
use crate::{Outcome, Row, Tidewheel};

/// Takes the rows of one partition of one batch, on the executor that computed them.
pub trait ForeachWriter: Send + 'static {
    /// The query's columns.
    type Row: Row;

    /// Takes a row.
    fn process(&mut self, row: Self::Row) -> Outcome<()>;

    /// Ends the partition. `complete` is false if the batch failed or was abandoned before all its rows had come.
    fn close(self, complete: bool) -> Outcome<()>;
}

/// The whole output of one batch.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Batch {
    /// The name of its query.
    pub query: String,
    /// Its number, from 0.
    pub id: u64,
    /// Its rows as Arrow data. There are no chunks if it has no rows.
    pub chunks: Vec<RecordBatch>,
}

impl Batch {
    /// Its rows as Rust values.
    pub fn rows<R: Row>(&self) -> Result<Vec<R>> {
        rows_of(&self.chunks)
    }
}

pub(crate) fn rows_of<R: Row>(chunks: &[RecordBatch]) -> Result<Vec<R>> {
    Ok(chunks.iter().map(R::from_batch).collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
}

impl Tidewheel {
    /// Adds a sink format that gives each row to a [`ForeachWriter`]. `open` gets the partition and the batch id,
    /// and is called for each partition that has rows.
    ///
    /// The batch commits only once every writer has closed, so each row comes at least once. A batch that is run
    /// again has the same id and rows, but may divide them differently.
    #[must_use]
    pub fn foreach<W: ForeachWriter>(
        self,
        format: &str,
        open: impl Fn(u64, u64) -> Outcome<W> + Send + Sync + 'static,
    ) -> Self {
        let sink = Foreach(Arc::new(move |partition, batch| Ok(Box::new(Open(Some(open(partition, batch)?))))));
        self.sink(format, move |request| {
            let (given, taken) = (request.schema.fields().len(), W::Row::WIDTH);
            if given != taken {
                return Err(request
                    .spec
                    .error("format", format_args!("it takes {taken} column(s), and the query has {given}"))
                    .into());
            }
            Ok(sink.clone())
        })
    }

    /// Adds a sink format that gives each batch to `function`, which may write it to any number of places.
    ///
    /// It runs in the driver once the batch is committed, for every batch in order, empty ones too. After a crash or
    /// an error the same batch comes again, with the same id and the same rows, and is not computed again. Skip an
    /// id that you have seen, and each batch takes effect exactly once.
    #[must_use]
    pub fn foreach_batch(self, format: &str, function: impl Fn(&Batch) -> Outcome<()> + Send + Sync + 'static) -> Self {
        let sink = ForeachBatch(Arc::new(function));
        self.sink(format, move |_| Ok(sink.clone()))
    }
}

type Opener = dyn Fn(u64, u64) -> Outcome<Box<dyn SinkWriter>> + Send + Sync;

#[derive(Clone)]
struct Foreach(Arc<Opener>);

impl Debug for Foreach {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("foreach")
    }
}

impl Sink for Foreach {
    fn publisher(&self, _: &ConnectorContext) -> Result<Box<dyn Publisher>> {
        Ok(Box::new(self.clone()))
    }

    fn writer(&self, _: &ConnectorContext, batch: BatchId, part: u64) -> Result<Box<dyn SinkWriter>> {
        (self.0)(part, batch.0).map_err(to_error)
    }
}

impl Publisher for Foreach {
    fn publish(&mut self, _: CommittedOutput<'_>) -> Result<()> {
        Ok(())
    }
}

/// A writer that has not been closed.
struct Open<W: ForeachWriter>(Option<W>);

impl<W: ForeachWriter> SinkWriter for Open<W> {
    fn write(&mut self, rows: &RecordBatch) -> Result<()> {
        let Some(writer) = &mut self.0 else { return Ok(()) };
        W::Row::from_batch(rows)?.into_iter().try_for_each(|row| writer.process(row)).map_err(to_error)
    }

    fn finish(mut self: Box<Self>) -> Result<Vec<u8>> {
        self.0.take().map_or(Ok(()), |writer| writer.close(true)).map_err(to_error)?;
        Ok(Vec::new())
    }
}

impl<W: ForeachWriter> Drop for Open<W> {
    fn drop(&mut self) {
        let Some(writer) = self.0.take() else { return };
        // The batch has already failed, and that first error is the one to report.
        if let Err(error) = Error::catch_panic("close", || writer.close(false).map_err(to_error)) {
            tracing::warn!("a foreach writer of a failed batch did not close: {error}");
        }
    }
}

type Deliver = dyn Fn(&Batch) -> Outcome<()> + Send + Sync;

#[derive(Clone)]
struct ForeachBatch(Arc<Deliver>);

impl Debug for ForeachBatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("foreach_batch")
    }
}

impl Sink for ForeachBatch {
    fn keeps_order(&self) -> bool {
        true
    }

    fn publisher(&self, context: &ConnectorContext) -> Result<Box<dyn Publisher>> {
        Ok(Box::new(Delivery {
            function: self.0.clone(),
            query: context.query.clone(),
            staged: StagedRows::new(context),
        }))
    }

    fn writer(&self, context: &ConnectorContext, batch: BatchId, part: u64) -> Result<Box<dyn SinkWriter>> {
        Ok(StagedRows::new(context).writer(batch, part))
    }
}

struct Delivery {
    function: Arc<Deliver>,
    query: String,
    staged: StagedRows,
}

impl Publisher for Delivery {
    fn publish(&mut self, output: CommittedOutput<'_>) -> Result<()> {
        let chunks = self.staged.read_all(output.receipts)?;
        (self.function)(&Batch { query: self.query.clone(), id: output.batch.0, chunks }).map_err(to_error)
    }

    fn forget(&mut self, output: CommittedOutput<'_>) -> Result<()> {
        self.staged.forget(output.receipts)
    }

    fn discard_stale(&mut self, current: Attempt) -> Result<()> {
        self.staged.discard_stale(current)
    }
}
