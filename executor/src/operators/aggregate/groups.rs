//! Running aggregates by key and time.

use tidewheel_connectors::CHUNK_ROWS;
use tidewheel_error::Result;
use tidewheel_keys::KeyTable;
use tidewheel_plan::physical::AggregateCall;

use super::Calls;
use crate::shuffle::Block;

/// A group for each key and time: the start of a pane or a window, a batch id, or 0.
pub(super) struct Groups {
    pub table: KeyTable<i64>,
    pub calls: Calls,
    /// The group of each row of the last block.
    pub ids: Vec<u32>,
    /// The rows of the last block that started a group.
    pub firsts: Vec<u32>,
}

impl Groups {
    pub(super) fn new(calls: &[AggregateCall]) -> Self {
        Self { table: KeyTable::default(), calls: Calls::new(calls), ids: Vec::new(), firsts: Vec::new() }
    }

    pub(super) fn add(&mut self, block: &Block) -> Result<()> {
        self.table.intern(&block.keys, &block.times, &mut self.ids, &mut self.firsts)?;
        self.calls.grow(self.table.id_limit());
        if block.partial {
            self.calls.merge(&self.ids, &block.columns)
        } else {
            self.calls.update(&self.ids, &block.columns)
        }
    }

    /// The partial results of these groups.
    pub(super) fn partials(&self, ids: &[u32]) -> Result<Block> {
        let times = ids.iter().map(|&id| self.table.slot(id)).collect();
        Ok(Block { input: 0, partial: true, keys: self.table.keys(ids), times, columns: self.calls.state(ids)? })
    }

    /// Hands on every group's partial result, and forgets them.
    pub(super) fn drain(&mut self, mut next: impl FnMut(Block) -> Result<()>) -> Result<()> {
        if !self.table.is_empty() {
            let ids: Vec<u32> = self.table.ids().collect();
            ids.chunks(CHUNK_ROWS).try_for_each(|ids| next(self.partials(ids)?))?;
            self.table.clear();
            self.calls.clear();
        }
        Ok(())
    }

    pub(super) fn bytes(&self) -> usize {
        self.table.bytes() + self.calls.bytes()
    }
}
