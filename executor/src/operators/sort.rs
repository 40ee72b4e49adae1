//! `ORDER BY`, over one batch.

use std::cmp::Ordering;

use arrow::array::ArrayRef;
use arrow::compute::SortOptions;
use tidewheel_connectors::CHUNK_ROWS;
use tidewheel_error::Result;
use tidewheel_functions::compare;
use tidewheel_plan::physical::SortKey;

use super::{Context, Holdings, Operator};
use crate::columns;
use crate::shuffle::{Block, Pile};

pub(super) struct Sort {
    keys: Vec<SortKey>,
    offset: usize,
    /// How many rows can matter: the offset and the limit.
    wanted: usize,
    input: Pile,
}

impl Sort {
    pub(super) fn new(keys: &[SortKey], offset: u64, limit: Option<u64>) -> Self {
        let wanted = limit.map_or(usize::MAX, |limit| offset.saturating_add(limit) as usize);
        Self { keys: keys.to_vec(), offset: offset as usize, wanted, input: Pile::default() }
    }

    /// The input so far, and the positions of the rows that can matter, in order. Ties stay as they came.
    fn sorted(&mut self) -> Result<Option<(Block, Vec<u32>)>> {
        let Some(block) = self.input.take()? else { return Ok(None) };
        let compare = row_order(&self.keys, &block.columns)?;
        let mut order: Vec<u32> = (0..block.len() as u32).collect();
        order.sort_by(|&a, &b| compare(a, b));
        order.truncate(self.wanted);
        Ok(Some((block, order)))
    }
}

/// Compares rows of `columns` as Spark would.
pub(super) fn row_order(keys: &[SortKey], columns: &[ArrayRef]) -> Result<impl Fn(u32, u32) -> Ordering + use<>> {
    let level = |key: &SortKey| {
        let options = SortOptions { descending: key.descending, nulls_first: key.nulls_first };
        compare::comparator(&columns[key.column], &columns[key.column], options)
    };
    let levels = keys.iter().map(level).collect::<Result<Vec<_>>>()?;
    Ok(move |a: u32, b: u32| {
        levels.iter().map(|level| level(a as usize, b as usize)).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    })
}

impl Operator for Sort {
    fn push(&mut self, block: Block, _: &mut Context<'_>) -> Result<()> {
        self.input.push(block);
        // With a limit, memory stays proportional to it.
        if self.input.rows() > self.wanted.saturating_mul(2).max(4 * CHUNK_ROWS)
            && let Some((block, order)) = self.sorted()?
        {
            self.input.push(block.take(&order)?);
        }
        Ok(())
    }

    fn finish(&mut self, context: &mut Context<'_>) -> Result<()> {
        let Some((block, order)) = self.sorted()? else { return Ok(()) };
        let mut chunks = order.get(self.offset..).unwrap_or_default().chunks(CHUNK_ROWS);
        chunks.try_for_each(|rows| context.emit(columns::take(&block.columns, rows)?, rows.len()))
    }

    fn holdings(&self) -> Holdings {
        Holdings { bytes: self.input.bytes(), ..Holdings::default() }
    }
}
