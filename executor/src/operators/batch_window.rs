//! The rows of the last few batches, for what cannot be kept as partial aggregates.

use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use tidewheel_checkpoint::rows::compact;
use tidewheel_error::Result;
use tidewheel_plan::physical::{BatchWindow, OperatorPlan};
use tidewheel_proto::BatchId;

use super::{Context, Holdings, Operator};
use crate::columns;
use crate::memory::column_bytes;
use crate::shuffle::Block;
use crate::state::{StateRows, TableClock, TableSpec, Writes};

/// The last batch whose window holds the rows of `batch`.
pub(super) fn last_use(window: BatchWindow, batch: i64) -> i64 {
    batch.saturating_add_unsigned(window.length - 1)
}

pub(super) fn fires(window: BatchWindow, batch: BatchId) -> bool {
    batch.next().0.is_multiple_of(window.slide)
}

pub(super) struct RecentBatches {
    window: BatchWindow,
    schema: SchemaRef,
    /// By the last batch that uses them.
    kept: BTreeMap<i64, Vec<RecordBatch>>,
    holdings: Holdings,
}

impl RecentBatches {
    pub(super) fn new(plan: &OperatorPlan, window: BatchWindow) -> Self {
        Self { window, schema: plan.inputs[0].schema.clone(), kept: BTreeMap::new(), holdings: Holdings::default() }
    }

    fn keep(&mut self, until: i64, rows: &RecordBatch) -> Result<()> {
        let rows = compact(rows)?;
        self.holdings.rows += rows.num_rows();
        self.holdings.bytes += column_bytes(rows.columns());
        self.kept.entry(until).or_default().push(rows);
        Ok(())
    }
}

impl Operator for RecentBatches {
    fn tables(&self, name: &str) -> Vec<TableSpec> {
        vec![TableSpec::new(name.into(), Writes::Insert, TableClock::Batch, self.schema.fields())]
    }

    fn restore(&mut self, _: usize, rows: StateRows) -> Result<()> {
        let batch = columns::batch(&self.schema, rows.values, rows.expiries.len())?;
        let mut start = 0;
        for run in rows.expiries.chunk_by(|a, b| a == b) {
            self.keep(run[0], &batch.slice(start, run.len()))?;
            start += run.len();
        }
        Ok(())
    }

    fn push(&mut self, block: Block, context: &mut Context<'_>) -> Result<()> {
        let (until, rows) = (last_use(self.window, context.clock.batch.0 as i64), block.len());
        self.keep(until, &columns::batch(&self.schema, block.columns.clone(), rows)?)?;
        context.metrics.rows_updated += rows as u64;
        let expiries = vec![until; rows];
        context.store(0, || Ok(StateRows { keys: block.keys, slots: Vec::new(), expiries, values: block.columns }))
    }

    fn finish(&mut self, context: &mut Context<'_>) -> Result<()> {
        if fires(self.window, context.clock.batch) {
            self.kept.values().flatten().try_for_each(|rows| context.emit(rows.columns().to_vec(), rows.num_rows()))?;
        }
        let still_used = self.kept.split_off(&(context.clock.batch.next().0 as i64));
        for rows in std::mem::replace(&mut self.kept, still_used).into_values().flatten() {
            self.holdings.rows -= rows.num_rows();
            self.holdings.bytes -= column_bytes(rows.columns());
            context.metrics.rows_removed += rows.num_rows() as u64;
        }
        Ok(())
    }

    fn holdings(&self) -> Holdings {
        self.holdings
    }
}
