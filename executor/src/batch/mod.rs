//! Running one batch of a dataflow on this executor.
//!
//! There are two kinds of work. A *task* reads one split and takes its rows through a stage. A *turn* gives one
//! partition of an operator the blocks that are waiting for it, and takes what it emits through the next stage.
//! A few [`Worker`]s take both from one [`Schedule`], so reading, shuffling and state updates overlap, and no stage
//! waits for the one before it to end.

mod exchange;
mod schedule;
mod worker;
mod writers;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use arrow::array::RecordBatch;
use parking_lot::Mutex;
use tidewheel_connectors::Split;
use tidewheel_error::{Error, Result};
use tidewheel_plan::physical::{Dataflow, LookupJoin, StageInput, StageOutput};
use tidewheel_proto::{BatchResult, Planned, ShuffleRequest};

use self::exchange::{Cargo, Exchange, Parcel};
use self::schedule::{Schedule, Task};
use self::worker::{Downstream, Worker};
use crate::partition::Partition;
use crate::placement::Placement;
use crate::query::Resources;
use crate::steps::LookupTable;

/// A batch of one task over less state than this runs on one thread, as waking another would cost more than it saves.
const SMALL_STATE_ROWS: usize = 20_000;

/// A dataflow with its operators running.
pub(crate) struct Flow {
    pub dataflow: Dataflow,
    pub placement: Arc<Placement>,
    /// By operator, then by position among this executor's partitions.
    pub partitions: Vec<Vec<Arc<Mutex<Partition>>>>,
}

/// The static sides of a dataflow's joins, by the address of each join's plan.
pub(crate) type Lookups = HashMap<usize, Arc<LookupTable>>;

pub(crate) fn lookup_key(plan: &Arc<LookupJoin>) -> usize {
    Arc::as_ptr(plan).addr()
}

/// What the workers of one batch share.
pub(crate) struct Batch {
    resources: Arc<Resources>,
    flow: Arc<Flow>,
    planned: Planned,
    lookups: Lookups,
    schedule: Schedule,
    /// Laid out as the flow's partitions.
    downstream: Vec<Vec<Mutex<Downstream>>>,
    /// How many sink writers have been opened.
    parts: AtomicU64,
    /// For static data, the result, which goes to no sink.
    collected: Option<Mutex<Vec<RecordBatch>>>,
    workers: usize,
}

impl Batch {
    /// A batch whose result goes to the query's sinks.
    pub(crate) fn new(resources: Arc<Resources>, flow: Arc<Flow>, planned: Planned, lookups: Lookups) -> Result<Self> {
        let Flow { dataflow, placement, partitions } = &*flow;
        let mut exchanges: Vec<_> = dataflow.operators.iter().map(|_| Exchange::new(placement.local.len())).collect();
        let (mut tasks, mut result_tasks) = (Vec::new(), 0);
        for (index, stage) in dataflow.stages.iter().enumerate() {
            let exchange = match stage.output {
                StageOutput::Operator { operator, .. } => Some(&mut exchanges[operator]),
                StageOutput::Result => None,
            };
            if let StageInput::Operator(_) = stage.input {
                exchange.into_iter().for_each(|exchange| exchange.open_partitions += placement.partitions());
                continue;
            }
            let splits: Vec<Box<dyn Split>> = resources.splits(&stage.input, &planned)?;
            let count = splits.len() as u64;
            let tasks_so_far = exchange.map_or(&mut result_tasks, |exchange| &mut exchange.tasks);
            let first = std::mem::replace(tasks_so_far, *tasks_so_far + count);
            let numbered = (first..).zip(splits).map(|(number, split)| Task { stage: index, number, split });
            tasks.extend(numbered.skip(placement.position).step_by(placement.executor_count));
        }
        let state_rows: usize = partitions.iter().flatten().map(|partition| partition.lock().rows()).sum();
        let small = tasks.len() <= 1 && state_rows < SMALL_STATE_ROWS && placement.executor_count == 1;
        Ok(Self {
            workers: if small { 1 } else { resources.cores },
            schedule: Schedule::new(tasks, exchanges, &resources.store.memory),
            downstream: partitions.iter().map(|local| local.iter().map(|_| Mutex::default()).collect()).collect(),
            parts: AtomicU64::new(0),
            collected: None,
            resources,
            flow,
            planned,
            lookups,
        })
    }

    pub(crate) fn number(&self) -> u64 {
        self.planned.batch
    }

    pub(crate) fn waiting_tasks(&self) -> usize {
        self.schedule.waiting_tasks()
    }

    /// Runs it to its end. The calling thread is one of the workers.
    pub(crate) fn run(self: &Arc<Self>) -> Result<BatchResult> {
        let (sender, receiver) = std::sync::mpsc::channel();
        for _ in 1..self.workers {
            let (batch, sender) = (self.clone(), sender.clone());
            self.resources.runtime.spawn_blocking(move || sender.send(batch.work()).ok());
        }
        drop(sender);
        let reports: Vec<_> = [self.work()].into_iter().chain(receiver).collect();
        self.schedule.wait_for_replies()?;
        if reports.len() < self.workers {
            return Err(Error::transient("the executor is shutting down"));
        }
        let mut result = BatchResult::default();
        reports.into_iter().flatten().for_each(|report| result += report);
        Ok(result)
    }

    /// Runs static data's dataflow on this thread, and returns its rows.
    pub(crate) fn collect(mut self) -> Result<Vec<RecordBatch>> {
        self.collected = Some(Mutex::default());
        self.work();
        self.schedule.check()?;
        Ok(self.collected.unwrap_or_default().into_inner())
    }

    /// One worker's report. A failure goes to the schedule, which stops the others.
    fn work(&self) -> Option<BatchResult> {
        let outcome = Error::catch_panic("a task", || Worker::new(self).run());
        outcome.map_err(|error| self.schedule.fail(error)).ok()
    }

    /// Stops the workers, with this as the batch's outcome.
    pub(crate) fn abandon(&self, reason: Error) {
        self.schedule.fail(reason);
    }

    /// Takes rows from another executor. It ends when there is room for more.
    pub(crate) async fn receive(&self, request: ShuffleRequest) -> Result<()> {
        let ShuffleRequest { operator, task, last, blocks, .. } = request;
        let mut parcel = Parcel { task, last, cargo: Vec::new() };
        for block in blocks {
            parcel.cargo.push((self.flow.placement.local_index(block.partition as usize)?, Cargo::Encoded(block)));
        }
        self.schedule.deliver(operator as usize, parcel)?;
        self.schedule.room(operator as usize, task).await
    }
}
