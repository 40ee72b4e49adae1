//! Functions with an `OVER` clause, over one batch.

use tidewheel_connectors::CHUNK_ROWS;
use tidewheel_error::Result;
use tidewheel_keys::KeyTable;
use tidewheel_plan::physical::Analytic;

use super::sort::row_order;
use super::{Context, Holdings, Operator};
use crate::columns;
use crate::shuffle::{Block, Pile};

pub(super) struct Over {
    plan: Analytic,
    input: Pile,
}

impl Over {
    pub(super) fn new(plan: &Analytic) -> Self {
        Self { plan: plan.clone(), input: Pile::default() }
    }
}

impl Operator for Over {
    fn push(&mut self, block: Block, _: &mut Context<'_>) -> Result<()> {
        self.input.push(block);
        Ok(())
    }

    fn finish(&mut self, context: &mut Context<'_>) -> Result<()> {
        let Some(block) = self.input.take()? else { return Ok(()) };
        let rows = block.len();
        let mut groups = Vec::new();
        KeyTable::default().intern(&block.keys, &vec![(); rows], &mut groups, &mut Vec::new())?;
        let by_key = |a: u32, b: u32| groups[a as usize].cmp(&groups[b as usize]);
        let by_order = row_order(&self.plan.order, &block.columns)?;
        let by_both = |a: u32, b: u32| by_key(a, b).then_with(|| by_order(a, b));
        let mut order: Vec<u32> = (0..rows as u32).collect();
        order.sort_by(|&a, &b| by_both(a, b));

        let is_edge = |row: usize| row == 0 || row == rows;
        let partitions: Vec<_> =
            (0..=rows).filter(|&row| is_edge(row) || by_key(order[row - 1], order[row]).is_ne()).collect();
        let peers: Vec<_> =
            (0..=rows).filter(|&row| is_edge(row) || by_both(order[row - 1], order[row]).is_ne()).collect();
        let mut output = columns::take(&block.columns, &order)?;
        let results = self.plan.calls.iter().map(|call| call.evaluate(&output, &partitions, &peers));
        output.extend(results.collect::<Result<Vec<_>>>()?);
        (0..rows).step_by(CHUNK_ROWS).try_for_each(|start| {
            let count = CHUNK_ROWS.min(rows - start);
            context.emit(output.iter().map(|column| column.slice(start, count)).collect(), count)
        })
    }

    fn holdings(&self) -> Holdings {
        Holdings { bytes: self.input.bytes(), ..Holdings::default() }
    }
}
