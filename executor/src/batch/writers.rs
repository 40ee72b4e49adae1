//! One worker's open sink writers.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use arrow::array::{ArrayRef, BinaryBuilder, StringViewBuilder};
use tidewheel_connectors::{Malformed, SinkWriter};
use tidewheel_error::Result;
use tidewheel_plan::physical::SinkRole;
use tidewheel_proto::StagedOutput;

use super::Batch;
use crate::columns;

/// Malformed records are gathered until they take this much.
const BAD_ROWS_BYTES: usize = 1 << 20;

/// A sink that keeps order gets a writer for each task or turn. Any other gets one for the whole of the worker's
/// batch, which makes for few and large files.
pub(super) struct Writers<'a> {
    batch: &'a Batch,
    /// By the place of the task or turn, if the sink keeps order, and the sink's position.
    open: BTreeMap<(Option<u64>, usize), Open>,
    staged: Vec<StagedOutput>,
}

struct Open {
    writer: Box<dyn SinkWriter>,
    order: u64,
    rows: u64,
}

impl<'a> Writers<'a> {
    pub(super) fn new(batch: &'a Batch) -> Self {
        Self { batch, open: BTreeMap::new(), staged: Vec::new() }
    }

    pub(super) fn wants(&self, role: SinkRole) -> bool {
        self.batch.resources.plan.sinks.iter().any(|sink| sink.role == role)
    }

    /// Gives rows to each sink of this role. `place` is that of the task or turn that made them.
    pub(super) fn write(&mut self, role: SinkRole, place: u64, output: &[ArrayRef], rows: usize) -> Result<()> {
        let Batch { resources, flow, planned, parts, .. } = self.batch;
        for (position, plan) in resources.plan.sinks.iter().enumerate().filter(|(_, sink)| sink.role == role) {
            let open = match self.open.entry((plan.sink.keeps_order().then_some(place), position)) {
                Entry::Occupied(open) => open.into_mut(),
                Entry::Vacant(vacant) => {
                    let placement = &flow.placement;
                    let part = parts.fetch_add(1, Ordering::Relaxed) * placement.executor_count as u64
                        + placement.position as u64;
                    let writer = plan.sink.writer(&resources.sink_contexts[position], planned.id(), part)?;
                    vacant.insert(Open { writer, order: place, rows: 0 })
                }
            };
            open.rows += rows as u64;
            open.writer.write(&columns::batch(&plan.schema, output.to_vec(), rows)?)?;
        }
        Ok(())
    }

    /// Finishes the writers of one task or turn, or with `None` those of the whole batch.
    pub(super) fn close(&mut self, place: Option<u64>) -> Result<()> {
        for ((_, position), Open { writer, order, rows }) in self.open.extract_if(.., |(own, _), _| *own == place) {
            let sink = self.batch.resources.plan.sinks[position].name.clone();
            self.staged.push(StagedOutput { sink, order, receipt: writer.finish()?.into(), rows });
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<Vec<StagedOutput>> {
        self.close(None)?;
        Ok(self.staged)
    }
}

/// Malformed records on their way to a `bad_rows` sink.
#[derive(Default)]
pub(super) struct BadRows {
    /// Source, position and reason.
    texts: [StringViewBuilder; 3],
    raw: BinaryBuilder,
    rows: usize,
    bytes: usize,
}

impl BadRows {
    /// Adds one, and says whether it is time to [`flush`](Self::flush).
    pub(super) fn push(&mut self, source: &str, record: Malformed<'_>) -> bool {
        for (column, text) in self.texts.iter_mut().zip([source, record.position, record.reason]) {
            column.append_value(text);
            self.bytes += text.len();
        }
        self.raw.append_value(record.raw);
        self.bytes += record.raw.len();
        self.rows += 1;
        self.bytes >= BAD_ROWS_BYTES
    }

    pub(super) fn flush(&mut self, writers: &mut Writers<'_>, place: u64) -> Result<()> {
        if self.rows == 0 {
            return Ok(());
        }
        let Self { texts, mut raw, rows, .. } = std::mem::take(self);
        let mut output: Vec<ArrayRef> = texts.into_iter().map(|mut column| Arc::new(column.finish()) as _).collect();
        output.push(Arc::new(raw.finish()));
        writers.write(SinkRole::BadRows, place, &output, rows)
    }
}
