//! Deduplication: the first row of each key passes, and the key is remembered until it expires.

use arrow::datatypes::Fields;
use tidewheel_error::Result;
use tidewheel_keys::{KeyTable, Keys};
use tidewheel_plan::physical::OperatorPlan;

use super::{Context, Holdings, Operator};
use crate::shuffle::Block;
use crate::state::{Expiries, StateRows, TableClock, TableSpec, Writes};
use crate::time::Lifetime;

pub(super) struct Deduplicate {
    lifetime: Lifetime,
    seen: KeyTable,
    expiries: Expiries,
    ids: Vec<u32>,
    /// The rows of the last block whose keys were new.
    firsts: Vec<u32>,
}

impl Deduplicate {
    pub(super) fn new(plan: &OperatorPlan) -> Self {
        let lifetime = Lifetime::of(plan.inputs[0].time.as_ref());
        Self { lifetime, seen: KeyTable::default(), expiries: Expiries::default(), ids: Vec::new(), firsts: Vec::new() }
    }

    fn remember(&mut self, keys: &Keys, expiry: impl Fn(usize) -> i64) -> Result<()> {
        self.seen.intern(keys, &vec![(); keys.len()], &mut self.ids, &mut self.firsts)?;
        self.firsts.iter().for_each(|&row| self.expiries.insert(expiry(row as usize), self.ids[row as usize]));
        Ok(())
    }
}

impl Operator for Deduplicate {
    fn tables(&self, name: &str) -> Vec<TableSpec> {
        vec![TableSpec::new(name.into(), Writes::Insert, TableClock::Watermark, &Fields::empty())]
    }

    fn restore(&mut self, _: usize, rows: StateRows) -> Result<()> {
        self.remember(&rows.keys, |row| rows.expiries[row])
    }

    fn push(&mut self, block: Block, context: &mut Context<'_>) -> Result<()> {
        let lifetime = self.lifetime;
        self.remember(&block.keys, |row| lifetime.expiry(block.times[row]))?;
        let Block { keys, mut times, columns, .. } = block.keep(&self.firsts)?;
        context.metrics.rows_updated += keys.len() as u64;
        context.emit(columns, keys.len())?;
        times.iter_mut().for_each(|time| *time = lifetime.expiry(*time));
        context.store(0, || Ok(StateRows { keys, slots: Vec::new(), expiries: times, values: Vec::new() }))
    }

    fn finish(&mut self, context: &mut Context<'_>) -> Result<()> {
        if !context.keeps_state() {
            *self = Self::new(context.plan);
        }
        let due = self.expiries.take_due(context.clock.eviction_us);
        self.seen.remove(&due);
        context.metrics.rows_removed += due.len() as u64;
        Ok(())
    }

    fn holdings(&self) -> Holdings {
        let bytes = self.seen.bytes() + self.expiries.bytes();
        Holdings { rows: self.seen.len(), bytes, next_expiry_us: self.expiries.next(), ..Holdings::default() }
    }
}
