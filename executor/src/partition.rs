//! One operator in one partition, with its stored state and its share of memory.

use std::sync::Arc;
use std::time::Instant;

use arrow::array::RecordBatch;
use tidewheel_error::Result;
use tidewheel_plan::physical::OperatorPlan;
use tidewheel_proto::{KeyGroupRange, OperatorMetrics, StateChange, StateFile};

use crate::memory::Share;
use crate::operators::{self, Context, Operator};
use crate::shuffle::Block;
use crate::state::{Chain, Store};
use crate::time::Clock;

pub(crate) struct Partition {
    operator: Box<dyn Operator>,
    tables: Vec<Chain>,
    memory: Share,
}

/// What a partition is given to work with for a while.
pub(crate) struct Turn<'a> {
    pub plan: &'a OperatorPlan,
    pub clock: Clock,
    pub metrics: &'a mut OperatorMetrics,
    pub downstream: &'a mut dyn FnMut(RecordBatch) -> Result<()>,
}

impl Partition {
    /// A partition that holds nothing. Before it runs, one with state must be [attached](Self::attach).
    pub(crate) fn new(plan: &OperatorPlan, owns_empty_key: bool, store: &Store) -> Self {
        let memory = store.memory.share(format!("operator {}", operators::name(plan)));
        Self { operator: operators::create(plan, owns_empty_key), tables: Vec::new(), memory }
    }

    /// Finds its files among the query's committed ones, and writes as this store's attempt from now on.
    pub(crate) fn attach(
        &mut self,
        plan: &OperatorPlan,
        store: &Arc<Store>,
        range: KeyGroupRange,
        state: &[StateFile],
    ) {
        let specs = plan.state.iter().flat_map(|state| self.operator.tables(&state.name));
        self.tables = specs.map(|spec| Chain::new(store.clone(), spec, range, state)).collect();
    }

    /// Loads the state as it was after the batch of this clock.
    pub(crate) fn load(&mut self, clock: &Clock) -> Result<()> {
        self.tables.iter().enumerate().try_for_each(|(table, chain)| {
            chain.load(clock, |rows| {
                self.operator.restore(table, rows)?;
                self.memory.set(self.operator.holdings().bytes)
            })
        })
    }

    pub(crate) fn rows(&self) -> usize {
        self.operator.holdings().rows
    }

    pub(crate) fn push(&mut self, block: Block, turn: &mut Turn<'_>) -> Result<()> {
        turn.metrics.updates_us += timed(|| self.run(turn, |operator, context| operator.push(block, context)))?;
        Ok(())
    }

    /// Ends the batch, and makes its changes durable.
    pub(crate) fn finish(&mut self, turn: &mut Turn<'_>, change: &mut StateChange) -> Result<()> {
        turn.metrics.removals_us = timed(|| self.run(turn, |operator, context| operator.finish(context)))?;
        let holdings = self.operator.holdings();
        let commit = |chain: &mut Chain| chain.commit(&turn.clock, holdings.rows, change);
        turn.metrics.commit_us = timed(|| self.tables.iter_mut().try_for_each(commit))?;
        turn.metrics.rows_total = holdings.rows as u64;
        turn.metrics.memory_bytes = holdings.bytes as u64;
        turn.metrics.open_windows = holdings.awaiting_watermark as u64;
        let as_watermark =
            |expiry: i64| expiry.saturating_add(999).div_euclid(1000).saturating_add(turn.plan.hold_back_ms);
        turn.metrics.next_eviction_ms = holdings.next_expiry_us.map(as_watermark);
        turn.metrics.next_timeout_ms = holdings.next_timeout_ms;
        Ok(())
    }

    fn run(
        &mut self,
        turn: &mut Turn<'_>,
        step: impl FnOnce(&mut dyn Operator, &mut Context<'_>) -> Result<()>,
    ) -> Result<()> {
        let Turn { plan, clock, metrics, downstream } = turn;
        step(
            self.operator.as_mut(),
            &mut Context {
                plan,
                clock: *clock,
                metrics,
                tables: &mut self.tables,
                memory: &mut self.memory,
                downstream,
            },
        )?;
        self.memory.set(self.operator.holdings().bytes)
    }
}

/// The microseconds that a step takes.
fn timed(step: impl FnOnce() -> Result<()>) -> Result<u64> {
    let start = Instant::now();
    step().map(|()| start.elapsed().as_micros() as u64)
}
