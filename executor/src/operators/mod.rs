//! Operators: the work that needs all rows of a key in one place.
//!
//! One instance runs in each partition and lives from batch to batch. It is given its input a [`Block`] at a time,
//! with late rows already dropped, and is then told that the batch is over. Only one thread has it at once.

pub(crate) mod aggregate;
mod analytic;
mod batch_window;
mod deduplicate;
pub(crate) mod join;
mod keyed;
mod limit;
mod repartition;
mod sort;

use arrow::array::{ArrayRef, RecordBatch};
use tidewheel_error::{Error, Result};
use tidewheel_plan::physical::{Grouping, OperatorKind, OperatorPlan};
use tidewheel_proto::OperatorMetrics;

use crate::columns;
use crate::memory::Share;
use crate::shuffle::Block;
use crate::state::{Chain, StateRows, TableSpec};
use crate::time::Clock;

/// One operator in one partition.
pub(crate) trait Operator: Send {
    /// Its state tables, named after `name`. It is asked only if its plan has state.
    fn tables(&self, _name: &str) -> Vec<TableSpec> {
        Vec::new()
    }

    /// Takes back live rows of one of its tables. Each comes once, in no particular order.
    fn restore(&mut self, _table: usize, _rows: StateRows) -> Result<()> {
        Err(Error::internal("state came for an operator that keeps none"))
    }

    /// Takes some of the batch's input.
    fn push(&mut self, block: Block, context: &mut Context<'_>) -> Result<()>;

    /// Ends the batch: emits what is due, evicts, and stores what changed.
    fn finish(&mut self, context: &mut Context<'_>) -> Result<()>;

    /// What it holds. This takes constant time.
    fn holdings(&self) -> Holdings;
}

/// What an operator holds.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Holdings {
    pub rows: usize,
    pub bytes: usize,
    /// The operator's watermark at which it next has something to evict.
    pub next_expiry_us: Option<i64>,
    /// Rows that it will emit when the watermark passes them.
    pub awaiting_watermark: usize,
    /// The batch time at which it next has a timeout to fire.
    pub next_timeout_ms: Option<i64>,
}

/// What an operator can see and do during a batch.
pub(crate) struct Context<'a> {
    pub plan: &'a OperatorPlan,
    pub clock: Clock,
    /// The operator counts the rows that it updates and removes.
    pub metrics: &'a mut OperatorMetrics,
    pub tables: &'a mut [Chain],
    /// It is set from the holdings after each call. An operator that can grow a lot within one sets it as it goes.
    pub memory: &'a mut Share,
    pub downstream: &'a mut dyn FnMut(RecordBatch) -> Result<()>,
}

impl Context<'_> {
    /// Sends rows on.
    pub(crate) fn emit(&mut self, output: Vec<ArrayRef>, rows: usize) -> Result<()> {
        if rows == 0 { Ok(()) } else { (self.downstream)(columns::batch(&self.plan.schema, output, rows)?) }
    }

    /// Whether state outlives the batch. If not, the operator must hold nothing once it has finished.
    pub(crate) fn keeps_state(&self) -> bool {
        self.plan.state.is_some()
    }

    /// Adds rows to this batch's delta of a table. They are not even made if the operator keeps no state.
    pub(crate) fn store(&mut self, table: usize, rows: impl FnOnce() -> Result<StateRows>) -> Result<()> {
        self.tables.get_mut(table).map_or(Ok(()), |chain| chain.store(rows()?, &self.clock))
    }
}

/// An operator with no state yet. `owns_empty_key` is true in the one partition that gets rows with no key.
pub(crate) fn create(plan: &OperatorPlan, owns_empty_key: bool) -> Box<dyn Operator> {
    match &plan.kind {
        OperatorKind::Aggregate(aggregate) => match aggregate.grouping {
            Grouping::Session { start } => Box::new(aggregate::Sessions::new(plan, aggregate, start)),
            _ => Box::new(aggregate::Aggregation::new(plan, aggregate, owns_empty_key)),
        },
        OperatorKind::Deduplicate => Box::new(deduplicate::Deduplicate::new(plan)),
        OperatorKind::Join(join) => Box::new(join::SymmetricJoin::new(plan, join)),
        OperatorKind::Limit { offset, count } => Box::new(limit::Limit::new(*offset, *count)),
        OperatorKind::Sort { keys, offset, limit } => Box::new(sort::Sort::new(keys, *offset, *limit)),
        OperatorKind::Analytic(analytic) => Box::new(analytic::Over::new(analytic)),
        OperatorKind::Repartition(_) => Box::new(repartition::Repartition),
        OperatorKind::BatchWindow(window) => Box::new(batch_window::RecentBatches::new(plan, *window)),
        OperatorKind::Keyed(keyed) => Box::new(keyed::KeyedState::new(plan, keyed)),
    }
}

/// What messages call an operator.
pub(crate) fn name(plan: &OperatorPlan) -> &str {
    match (&plan.state, &plan.kind) {
        (Some(state), _) => &state.name,
        (None, OperatorKind::Aggregate(_)) => "aggregate",
        (None, OperatorKind::Join(_)) => "join",
        (None, OperatorKind::Sort { .. }) => "ORDER BY",
        (None, OperatorKind::Analytic(_)) => "OVER",
        (None, OperatorKind::Deduplicate) => "DISTINCT",
        (None, _) => "shuffle",
    }
}
