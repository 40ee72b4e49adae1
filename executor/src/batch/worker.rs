//! One thread's part of a batch: tasks and turns, each taken through its stage.

use std::collections::{BTreeMap, HashMap};

use arrow::array::RecordBatch;
use tidewheel_connectors::{Malformed, SplitOutput};
use tidewheel_error::{Error, Result};
use tidewheel_plan::physical::{SinkRole, Stage, StageInput, StageOutput, Step};
use tidewheel_proto::{BatchResult, OperatorMetrics, ShuffleBlock, ShuffleRequest};

use super::exchange::{Cargo, Load, Parcel};
use super::schedule::{Task, Unanswered, Wait, Work};
use super::writers::{BadRows, Writers};
use super::{Batch, lookup_key};
use crate::partition::Turn;
use crate::shuffle::Sender;
use crate::time::Clock;
use crate::{columns, steps};

/// What a stage keeps between the chunks of one task, or between the turns of one partition.
#[derive(Default)]
pub(super) struct Downstream {
    sender: Option<Sender>,
    /// A sender has one request out to each executor at most, so its parcels arrive in order.
    unanswered: Unanswered,
    turns: u64,
}

/// A stage, as one task or turn runs it.
struct Run<'a, 'b> {
    stage: &'a Stage,
    downstream: &'b mut Downstream,
    /// Its number, if it is a task.
    task: Option<u64>,
    /// Where its output stands, for a sink that keeps order.
    place: u64,
    /// The first operator whose turns it may take while it waits.
    helps_from: usize,
}

pub(super) struct Worker<'a> {
    batch: &'a Batch,
    clock: Clock,
    /// By stage, for its next task.
    idle: HashMap<usize, Downstream>,
    writers: Writers<'a>,
    report: BatchResult,
}

impl<'a> Worker<'a> {
    pub(super) fn new(batch: &'a Batch) -> Self {
        let report = BatchResult {
            event_times: vec![Default::default(); batch.resources.plan.watermarks.len()],
            sources: vec![Default::default(); batch.resources.plan.sources.len()],
            operators: vec![Default::default(); batch.flow.dataflow.operators.len()],
            ..Default::default()
        };
        Self { batch, clock: Clock::new(&batch.planned, 0), idle: HashMap::new(), writers: Writers::new(batch), report }
    }

    pub(super) fn run(mut self) -> Result<BatchResult> {
        while let Some(work) = self.batch.schedule.next()? {
            match work {
                Work::Task(task) => self.task(task)?,
                Work::Turn(operator, load) => self.turn(operator, load)?,
            }
        }
        Ok(BatchResult { staged: self.writers.finish()?, ..self.report })
    }

    fn task(&mut self, Task { stage: index, number, split }: Task) -> Result<()> {
        let stage = &self.batch.flow.dataflow.stages[index];
        let mut downstream = self.idle.remove(&index).unwrap_or_default();
        let place = (index as u64) << 40 | number;
        let run = Run { stage, downstream: &mut downstream, task: Some(number), place, helps_from: 0 };
        let mut reading = Reading { worker: self, run, bad_rows: BadRows::default(), warned: false };
        split.read(&mut reading)?;
        let Reading { mut run, mut bad_rows, .. } = reading;
        bad_rows.flush(&mut self.writers, place)?;
        self.writers.close(Some(place))?;
        self.send(&mut run, true)?;
        self.idle.insert(index, downstream);
        Ok(())
    }

    fn turn(&mut self, operator: usize, load: Load) -> Result<()> {
        let Batch { flow, planned, schedule, downstream, .. } = self.batch;
        let reads_it =
            |(_, stage): &(usize, &Stage)| matches!(stage.input, StageInput::Operator(read) if read == operator);
        let reader = flow.dataflow.stages.iter().enumerate().find(reads_it);
        let (index, stage) = reader.ok_or_else(|| Error::internal("no stage reads an operator"))?;
        let mut partition = flow.partitions[operator][load.partition].lock();
        let mut downstream = downstream[operator][load.partition].lock();
        downstream.turns += 1;
        let place = (index as u64) << 40 | (flow.placement.local[load.partition].0 as u64) << 24 | downstream.turns;
        let mut run = Run { stage, downstream: &mut downstream, task: None, place, helps_from: operator + 1 };

        let plan = &flow.dataflow.operators[operator];
        let (mut metrics, mut change) = (OperatorMetrics::default(), Default::default());
        let mut onward = |rows| self.feed(&stage.steps, rows, &mut run);
        let mut turn = Turn {
            plan,
            clock: Clock::new(planned, plan.hold_back_ms),
            metrics: &mut metrics,
            downstream: &mut onward,
        };
        for cargo in load.cargo {
            schedule.check()?;
            partition.push(cargo.open()?, &mut turn)?;
        }
        if load.last {
            partition.finish(&mut turn, &mut change)?;
            self.send(&mut run, true)?;
        }
        self.writers.close(Some(place))?;
        self.report.operators[operator] += metrics;
        self.report += BatchResult { state: Some(change), ..Default::default() };
        drop((partition, downstream));
        schedule.end_turn(operator, load.partition);
        Ok(())
    }

    /// Takes rows through these steps and on to the stage's output.
    fn feed(&mut self, remaining: &'a [Step], rows: RecordBatch, run: &mut Run<'a, '_>) -> Result<()> {
        if rows.num_rows() == 0 {
            return Ok(());
        }
        let Some((step, rest)) = remaining.split_first() else { return self.output(rows, run) };
        let (batch, eval) = (self.batch, &{ self.clock.eval });
        let rows = match step {
            Step::Filter(condition) => columns::filter(&rows, columns::truth(&condition.evaluate(&rows, eval)?))?,
            Step::Project { columns, schema } => {
                columns::batch(schema, columns::evaluate(columns, &rows, eval)?, rows.num_rows())?
            }
            Step::Watermark { watermark, time } => {
                let ahead = batch.resources.plan.watermarks[*watermark].max_future_ms;
                let horizon = ahead.map(|ahead| batch.planned.time_ms.saturating_add(ahead));
                self.report.event_times[*watermark] += steps::measure(&time.evaluate(&rows, eval)?, horizon)?;
                rows
            }
            Step::OnlyEvery(batches) if self.clock.batch.next().0.is_multiple_of(*batches) => rows,
            Step::OnlyEvery(_) => return Ok(()),
            Step::Generate(plan) => return steps::generate(plan, &rows, eval, &mut |rows| self.feed(rest, rows, run)),
            Step::Windows { time, spec, schema } => {
                return steps::windows(time, *spec, schema, &rows, eval, &mut |rows| self.feed(rest, rows, run));
            }
            Step::Lookup(plan) => {
                let table =
                    batch.lookups.get(&lookup_key(plan)).ok_or_else(|| Error::internal("a table was not loaded"))?;
                return table.join(&rows, eval, &mut |rows| self.feed(rest, rows, run));
            }
        };
        self.feed(rest, rows, run)
    }

    fn output(&mut self, rows: RecordBatch, run: &mut Run<'a, '_>) -> Result<()> {
        let Batch { flow, planned, schedule, collected, .. } = self.batch;
        schedule.check()?;
        let StageOutput::Operator { operator, input } = run.stage.output else {
            self.report.output_rows += rows.num_rows() as u64;
            let Some(collected) = collected else {
                return self.writers.write(SinkRole::Result, run.place, rows.columns(), rows.num_rows());
            };
            collected.lock().push(rows);
            return Ok(());
        };
        let sender = run.downstream.sender.get_or_insert_with(|| {
            let plan = &flow.dataflow.operators[operator];
            Sender::new(plan, input, Clock::new(planned, plan.hold_back_ms), flow.placement.clone())
        });
        if let Some(late) = sender.push(&rows)? {
            self.report.operators[operator].rows_dropped_by_watermark += late.num_rows() as u64;
            if let Some(late_row) = &sender.input().late_row {
                let output = columns::evaluate(late_row, &late, &self.clock.eval)?;
                self.writers.write(SinkRole::LateRows, run.place, &output, late.num_rows())?;
            }
        }
        if sender.bytes() > schedule.parcel_bytes() { self.send(run, false) } else { Ok(()) }
    }

    /// Hands what the stage has gathered to the owners of its keys, and waits until they have room for more.
    fn send(&mut self, run: &mut Run<'a, '_>, last: bool) -> Result<()> {
        let StageOutput::Operator { operator, .. } = run.stage.output else { return Ok(()) };
        let Batch { resources, flow, planned, schedule, .. } = self.batch;
        let (placement, task) = (&flow.placement, run.task);
        let mut local = Parcel { task, last, cargo: Vec::new() };
        // Every executor with a partition must hear that a sender is done, even if it had nothing for it.
        let others = placement.executors.iter().filter(|&&executor| last && executor != placement.position);
        let mut remote: BTreeMap<usize, Vec<ShuffleBlock>> = others.map(|&executor| (executor, Vec::new())).collect();
        for (partition, block) in
            run.downstream.sender.as_mut().map(|sender| sender.take(last)).transpose()?.unwrap_or_default()
        {
            match placement.executors[partition] {
                here if here == placement.position => {
                    local.cargo.push((placement.local_index(partition)?, Cargo::Local(block)))
                }
                executor => remote.entry(executor).or_default().push(block.encode(partition)?),
            }
        }
        schedule.deliver(operator, local)?;
        if !remote.is_empty() {
            self.wait(&Wait::Replies(&run.downstream.unanswered), run.helps_from)?;
        }
        for (executor, blocks) in remote {
            let (query_id, attempt) = (resources.query_id.clone(), Some(resources.store.attempt));
            let request = ShuffleRequest {
                query_id,
                attempt,
                batch: planned.batch,
                operator: operator as u32,
                task,
                last,
                blocks,
            };
            let peer = resources.peers.get(&executor).ok_or_else(|| Error::internal("a partition has no executor"))?;
            resources.runtime.spawn(schedule.track(&run.downstream.unanswered, peer.clone().send(request)));
        }
        self.wait(&Wait::Room { operator, task }, run.helps_from)
    }

    fn wait(&mut self, wait: &Wait<'_>, helps_from: usize) -> Result<()> {
        while let Some((operator, load)) = self.batch.schedule.wait_or_help(wait, helps_from)? {
            self.turn(operator, load)?;
        }
        Ok(())
    }
}

/// Takes a split's rows into its stage.
struct Reading<'a, 'b, 'w> {
    worker: &'w mut Worker<'a>,
    run: Run<'a, 'b>,
    bad_rows: BadRows,
    warned: bool,
}

impl SplitOutput for Reading<'_, '_, '_> {
    fn rows(&mut self, rows: RecordBatch) -> Result<()> {
        self.worker.batch.schedule.check()?;
        if let StageInput::Source { source, .. } = self.run.stage.input {
            self.worker.report.sources[source].rows += rows.num_rows() as u64;
        }
        self.worker.feed(&self.run.stage.steps, rows, &mut self.run)
    }

    fn keeps_malformed(&self) -> bool {
        matches!(self.run.stage.input, StageInput::Source { .. }) && self.worker.writers.wants(SinkRole::BadRows)
    }

    fn malformed(&mut self, record: Malformed<'_>) -> Result<()> {
        let Worker { batch, writers, report, .. } = &mut *self.worker;
        let StageInput::Source { source, .. } = self.run.stage.input else {
            if !std::mem::replace(&mut self.warned, true) {
                tracing::warn!("a table has malformed records, such as {}: {}", record.position, record.reason);
            }
            return Ok(());
        };
        // A source that is read twice, as in a self-join, has its bad records reported once.
        let reads_it =
            |stage: &&Stage| matches!(stage.input, StageInput::Source { source: read, .. } if read == source);
        if !batch.flow.dataflow.stages.iter().find(reads_it).is_some_and(|first| std::ptr::eq(first, self.run.stage)) {
            return Ok(());
        }
        let metrics = &mut report.sources[source];
        metrics.malformed += 1;
        if metrics.malformed_example.is_empty() {
            metrics.malformed_example = format!("{}: {}", record.position, record.reason);
        }
        if writers.wants(SinkRole::BadRows) && self.bad_rows.push(&batch.resources.plan.sources[source].name, record) {
            self.bad_rows.flush(writers, self.run.place)?;
        }
        Ok(())
    }
}
