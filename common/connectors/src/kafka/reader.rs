//! An executor's consumers, which it keeps from batch to batch.

use std::sync::Arc;
use std::thread;

use arrow::datatypes::SchemaRef;
use parking_lot::Mutex;
use tidewheel_error::Result;

use super::columns::Columns;
use super::cursor::{Cursor, Rules};
use super::offsets::{self, Span, Spans};
use super::source::KafkaSource;
use crate::{ConnectorContext, Source, SourceReader, Split, SplitOutput};

/// The most consumers that one executor keeps for one source. Past it, partitions take turns.
const MAX_IDLE_CURSORS: usize = 64;

/// The most splits that one partition is cut into.
const MAX_PIECES: u64 = 1024;

pub(super) struct Reader(Arc<Pool>);

struct Pool {
    source: KafkaSource,
    context: ConnectorContext,
    schema: SchemaRef,
    /// In the order of their last use.
    idle: Mutex<Vec<Cursor>>,
}

impl Reader {
    pub(super) fn new(source: KafkaSource, context: ConnectorContext, columns: &[usize]) -> Result<Self> {
        let schema = source.schema().project(columns)?.into();
        Ok(Self(Arc::new(Pool { source, context, schema, idle: Mutex::default() })))
    }
}

impl SourceReader for Reader {
    /// A partition with nothing new still has a split, so that each of the others stays with its executor.
    fn splits(&self, range: &[u8]) -> Result<Vec<Box<dyn Split>>> {
        let (source, spans) = (&self.0.source, Spans::open(range)?.spans);
        let total = spans.iter().map(Span::len).sum::<u64>().max(1);
        let wanted = if source.min_splits > spans.len() as u64 { source.min_splits } else { 0 };
        let pieces = spans.iter().flat_map(|span| {
            let share = (wanted as f64 * span.len() as f64 / total as f64).round() as u64;
            offsets::cut(span, share.max(span.len().div_ceil(source.max_split_offsets)).min(MAX_PIECES))
        });
        Ok(pieces.map(|span| Box::new(SpanSplit { pool: self.0.clone(), span }) as _).collect())
    }
}

impl Pool {
    fn take(&self, span: &Span) -> Result<Cursor> {
        let mut idle = self.idle.lock();
        let nearest = idle.iter().position(|cursor| cursor.continues_at(span));
        let nearest = nearest.or_else(|| idle.iter().position(|cursor| cursor.is_on_partition_of(span)));
        // Partitions come round in order, so the cursor that was used last is the one that will be missed last.
        if let Some(index) = nearest.or_else(|| (idle.len() >= MAX_IDLE_CURSORS).then(|| idle.len() - 1)) {
            return Ok(idle.remove(index));
        }
        drop(idle);
        let rules = Rules {
            with_headers: self.schema.column_with_name("headers").is_some(),
            on_loss: self.source.on_loss,
            awaits_transactions: false,
            lookup_timeout: self.source.settings.timeout,
            poll_timeout: self.source.poll_timeout,
        };
        Ok(Cursor::new(self.source.consumer(&self.context)?, rules))
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // Each consumer takes a tenth of a second to close. One whose thread cannot start closes here.
        thread::scope(|scope| {
            for cursor in self.idle.get_mut().drain(..) {
                let _ = thread::Builder::new().spawn_scoped(scope, move || drop(cursor));
            }
        });
    }
}

struct SpanSplit {
    pool: Arc<Pool>,
    span: Span,
}

impl Split for SpanSplit {
    fn read(self: Box<Self>, out: &mut dyn SplitOutput) -> Result<()> {
        let Self { pool, span } = &*self;
        if span.len() == 0 {
            return Ok(());
        }
        let mut columns = Columns::new(&pool.schema, &span.partition);
        let mut hand_over = |columns: &mut Columns<'_>| columns.take()?.map_or(Ok(()), |rows| out.rows(rows));
        // After an error it is dropped, and the replay gets a new one.
        let mut cursor = pool.take(span)?;
        cursor.read(span, &mut |record| {
            columns.push(record);
            if columns.is_full() { hand_over(&mut columns) } else { Ok(()) }
        })?;
        pool.idle.lock().push(cursor);
        hand_over(&mut columns)
    }
}
