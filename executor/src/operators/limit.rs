//! `LIMIT` and `OFFSET`, counted across batches.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{AsArray, UInt64Array};
use arrow::datatypes::{DataType, Field, UInt64Type};
use tidewheel_error::Result;
use tidewheel_keys::Keys;

use super::{Context, Holdings, Operator};
use crate::shuffle::Block;
use crate::state::{StateRows, TableClock, TableSpec, Writes};
use crate::time::NEVER;

pub(super) struct Limit {
    /// The numbers of the rows to emit.
    wanted: Range<u64>,
    /// It stops at the end of `wanted`, so a finished limit writes no more state.
    seen: u64,
    stored: u64,
}

impl Limit {
    pub(super) fn new(offset: u64, count: u64) -> Self {
        Self { wanted: offset..offset.saturating_add(count), seen: 0, stored: 0 }
    }
}

impl Operator for Limit {
    fn tables(&self, name: &str) -> Vec<TableSpec> {
        let values = vec![Field::new("rows", DataType::UInt64, true)].into();
        vec![TableSpec::new(name.into(), Writes::Replace, TableClock::Watermark, &values)]
    }

    fn restore(&mut self, _: usize, rows: StateRows) -> Result<()> {
        self.seen = rows.values[0].as_primitive::<UInt64Type>().value(0);
        self.stored = self.seen;
        Ok(())
    }

    fn push(&mut self, block: Block, context: &mut Context<'_>) -> Result<()> {
        let end = self.wanted.end.saturating_sub(self.seen).min(block.len() as u64);
        let start = self.wanted.start.saturating_sub(self.seen).min(end);
        self.seen += end;
        let rows = (end - start) as usize;
        context.emit(block.columns.iter().map(|column| column.slice(start as usize, rows)).collect(), rows)
    }

    fn finish(&mut self, context: &mut Context<'_>) -> Result<()> {
        if !context.keeps_state() {
            self.seen = 0;
        }
        if std::mem::replace(&mut self.stored, self.seen) == self.seen {
            return Ok(());
        }
        context.metrics.rows_updated += 1;
        let values = vec![Arc::new(UInt64Array::from(vec![self.seen])) as _];
        context.store(0, || Ok(StateRows { keys: Keys::empty(1), slots: vec![0], expiries: vec![NEVER], values }))
    }

    fn holdings(&self) -> Holdings {
        Holdings { rows: usize::from(self.seen > 0), ..Holdings::default() }
    }
}
