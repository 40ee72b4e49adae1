//! The `REPARTITION` hint. The shuffle before it does all the work.

use tidewheel_error::Result;

use super::{Context, Holdings, Operator};
use crate::shuffle::Block;

pub(super) struct Repartition;

impl Operator for Repartition {
    fn push(&mut self, block: Block, context: &mut Context<'_>) -> Result<()> {
        context.emit(block.columns, block.keys.len())
    }

    fn finish(&mut self, _: &mut Context<'_>) -> Result<()> {
        Ok(())
    }

    fn holdings(&self) -> Holdings {
        Holdings::default()
    }
}
