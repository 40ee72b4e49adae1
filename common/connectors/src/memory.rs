//! A sink that keeps its rows in the driver's memory, for tests.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use parking_lot::Mutex;
use tidewheel_error::Result;
use tidewheel_job::OutputMode;
use tidewheel_proto::{Attempt, BatchId};

use crate::{CommittedOutput, ConnectorContext, Publisher, Sink, SinkRequest, SinkWriter, StagedRows};

/// What the `memory` sinks of a registry, and of its clones, have been given in this process.
#[derive(Clone, Debug, Default)]
pub struct MemoryTables(Arc<Mutex<HashMap<String, Contents>>>);

#[derive(Debug, Default)]
struct Contents {
    query_id: String,
    last_batch: Option<BatchId>,
    rows: Vec<RecordBatch>,
}

impl MemoryTables {
    /// A query's rows so far. In complete mode they are those of its last batch.
    pub fn rows(&self, query: &str) -> Vec<RecordBatch> {
        self.0.lock().get(query).map(|contents| contents.rows.clone()).unwrap_or_default()
    }

    pub(crate) fn sink(&self, request: &SinkRequest<'_>) -> Result<Arc<dyn Sink>> {
        request.spec.options.check_names(&[])?;
        request.refuse_file_keys()?;
        Ok(Arc::new(MemorySink { tables: self.clone(), replaces: request.output_mode == OutputMode::Complete }))
    }
}

#[derive(Clone, Debug)]
struct MemorySink {
    tables: MemoryTables,
    replaces: bool,
}

impl Sink for MemorySink {
    fn keeps_order(&self) -> bool {
        true
    }

    fn publisher(&self, context: &ConnectorContext) -> Result<Box<dyn Publisher>> {
        let mut tables = self.tables.0.lock();
        if tables.get(&context.query).is_none_or(|contents| contents.query_id != context.query_id) {
            tables
                .insert(context.query.clone(), Contents { query_id: context.query_id.clone(), ..Contents::default() });
        }
        Ok(Box::new(MemoryPublisher {
            sink: self.clone(),
            query: context.query.clone(),
            staged: StagedRows::new(context),
        }))
    }

    fn writer(&self, context: &ConnectorContext, batch: BatchId, part: u64) -> Result<Box<dyn SinkWriter>> {
        Ok(StagedRows::new(context).writer(batch, part))
    }
}

struct MemoryPublisher {
    sink: MemorySink,
    query: String,
    staged: StagedRows,
}

impl Publisher for MemoryPublisher {
    fn publish(&mut self, output: CommittedOutput<'_>) -> Result<()> {
        let rows = self.staged.read_all(output.receipts)?;
        let mut tables = self.sink.tables.0.lock();
        let contents = tables.entry(self.query.clone()).or_default();
        if contents.last_batch < Some(output.batch) {
            contents.last_batch = Some(output.batch);
            if self.sink.replaces {
                contents.rows.clear();
            }
            contents.rows.extend(rows);
        }
        Ok(())
    }

    fn forget(&mut self, output: CommittedOutput<'_>) -> Result<()> {
        self.staged.forget(output.receipts)
    }

    fn discard_stale(&mut self, current: Attempt) -> Result<()> {
        self.staged.discard_stale(current)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Site, json_rows, lines, publish, spec};

    #[test]
    fn a_batch_counts_once_and_complete_mode_replaces() {
        for (mode, expected) in [(OutputMode::Update, &["0", "1"][..]), (OutputMode::Complete, &["1"])] {
            let site = Site::new();
            for (term, batch) in [(1, 0), (1, 1), (2, 0), (2, 1)] {
                let rows = json_rows("n INT", &format!("{{\"n\":{batch}}}"));
                let sink = site.sink(&spec("memory", ""), &rows, mode).unwrap();
                let receipt = site.stage(&*sink, term, batch, &[rows]);
                publish(&mut *sink.publisher(&site.context(term)).unwrap(), batch, &[&receipt]).unwrap();
            }
            assert_eq!(lines(&site.registry.clone().memory_tables().rows("q")), expected);
        }
    }
}
