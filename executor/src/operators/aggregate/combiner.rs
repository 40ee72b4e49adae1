//! Pre-aggregation, before the shuffle.

use tidewheel_error::Result;
use tidewheel_plan::physical::{Aggregate, Grouping};

use super::groups::Groups;
use crate::shuffle::Block;

/// The groups are handed on when there are this many, which keeps them near the core,
const MOST_GROUPS: usize = 1 << 17;
/// or when their accumulators hold this much.
const MOST_BYTES: usize = 8 << 20;
/// After this many rows, a task that has hardly seen a key twice stops pre-aggregating. One repeat in twenty
/// here means about 80,000 keys, which a whole task will see several times each.
const TRIAL_ROWS: usize = 8192;

/// Reduces one task's rows to partial results, for as long as that pays. It decides from the task's own rows
/// alone, so a replay adds the same numbers in the same order.
pub(crate) struct Combiner {
    groups: Groups,
    /// The rows that `groups` has taken.
    rows: usize,
    pays: bool,
}

impl Combiner {
    /// A combiner, if partial results can stand for this aggregate's rows.
    pub(crate) fn new(aggregate: &Aggregate) -> Option<Self> {
        let groups = Groups::new(&aggregate.calls);
        let possible = match aggregate.grouping {
            Grouping::Session { .. } => false,
            // Grouping by pane would reorder a window's rows.
            Grouping::Window(spec) if spec.length_us != spec.slide_us => !groups.calls.are_order_sensitive(),
            _ => true,
        };
        possible.then_some(Self { groups, rows: 0, pays: true })
    }

    pub(crate) fn push(&mut self, block: Block, mut next: impl FnMut(Block) -> Result<()>) -> Result<()> {
        if !self.pays {
            return next(block);
        }
        self.groups.add(&block)?;
        let trial_ends = self.rows < TRIAL_ROWS && self.rows + block.len() >= TRIAL_ROWS;
        self.rows += block.len();
        let groups = self.groups.table.len();
        let full = groups >= MOST_GROUPS || self.groups.calls.bytes() >= MOST_BYTES;
        self.pays = if full { groups * 10 < self.rows * 7 } else { !trial_ends || groups * 20 < self.rows * 19 };
        if full || !self.pays {
            self.rows = 0;
            self.groups.drain(next)?;
        }
        Ok(())
    }

    /// Hands on what is left, and gets ready for another task.
    pub(crate) fn finish(&mut self, next: impl FnMut(Block) -> Result<()>) -> Result<()> {
        (self.rows, self.pays) = (0, true);
        self.groups.drain(next)
    }
}
