//! Assigning executors, running the pending batch, and committing it.

use tidewheel_error::{Error, Result};
use tidewheel_proto::query_change::Change;
use tidewheel_proto::{Attempt, BatchResult, Committed, Partition, StateVersion};

use super::{Assignment, Backoff, Command, TriggerLoop, results, watermarks};
use crate::catalog;
use crate::placement::{Candidate, place};

/// How many committed batches may wait for the sinks before the next waits to run. It is planned regardless, so
/// that its plan still shares a write.
const MAX_UNPUBLISHED: u64 = 4;

#[derive(Debug)]
pub(super) struct Attempts {
    /// Only answers that carry this are believed.
    pub current: Attempt,
    stage: Stage,
    pub backoff: Backoff,
    /// All the executors that there are.
    available: Vec<Candidate>,
    /// Those of the current attempt.
    members: Vec<Candidate>,
    /// Whether executors hold the state of some attempt.
    holding: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Unplaced,
    /// The placement is on its way to the log.
    Placed,
    Assigning,
    Ready,
    Running,
}

impl Attempts {
    pub fn new(term: u64) -> Self {
        Self {
            current: Attempt { term, number: 0 },
            stage: Stage::Unplaced,
            backoff: Backoff::default(),
            available: Vec::new(),
            members: Vec::new(),
            holding: false,
        }
    }

    pub fn is_assigned(&self) -> bool {
        matches!(self.stage, Stage::Ready | Stage::Running)
    }

    pub fn has_no_executor(&self) -> bool {
        self.stage == Stage::Unplaced && self.staying().next().is_none()
    }

    fn staying(&self) -> impl Iterator<Item = &Candidate> {
        self.available.iter().filter(|executor| !executor.leaving)
    }
}

impl TriggerLoop {
    pub(super) fn executors_changed(&mut self, executors: Vec<Candidate>) {
        let is_gone = |member: &&Candidate| executors.iter().all(|executor| executor.incarnation != member.incarnation);
        if let Some(gone) = self.attempts.members.iter().find(is_gone) {
            self.commands.push(Command::Retrying(Error::transient(format_args!("executor {} was lost", gone.address))));
            self.abandon_attempt();
        }
        if self.attempts.members.is_empty() && executors != self.attempts.available {
            // The faults so far may have been those of an executor that has now gone.
            self.attempts.backoff.forgive();
        }
        self.attempts.available = executors;
    }

    /// Stops believing the current attempt. The executors learn of that from the next.
    pub(super) fn abandon_attempt(&mut self) {
        if !matches!(self.attempts.stage, Stage::Unplaced | Stage::Placed) {
            self.attempts.current.number += 1;
        }
        self.attempts.stage = Stage::Unplaced;
        self.attempts.members.clear();
    }

    pub(super) fn release(&mut self) {
        if std::mem::take(&mut self.attempts.holding) {
            self.commands.push(Command::Release);
        }
    }

    /// Between batches, makes the placement fit the executors that there are.
    pub(super) fn place(&mut self) {
        if self.ending.is_some() {
            return;
        }
        if self.attempts.stage == Stage::Ready && !self.attempts.staying().eq(&self.attempts.members) {
            self.abandon_attempt();
        }
        if self.attempts.has_no_executor() {
            self.attempts.backoff = Backoff::default();
            return self.release();
        }
        if self.attempts.stage != Stage::Unplaced || !self.has_come(self.attempts.backoff.until()) {
            return;
        }
        self.attempts.members = self.attempts.staying().cloned().collect();
        // Each query starts dealing at another executor, so that small ones do not all land on the first.
        let mut order = self.attempts.members.clone();
        let first = self.checkpoint.query_id.bytes().map(usize::from).sum::<usize>() % order.len();
        order.rotate_left(first);
        let old = self.checkpoint.placement.clone().unwrap_or_default();
        let new = place(&old, &order, self.checkpoint.key_groups, self.rules.partitions);
        if new != old {
            self.record(Change::Placed(new));
        }
        self.attempts.stage = Stage::Placed;
    }

    /// Gives executors their next work. They take that to mean that all before it is committed.
    pub(super) fn dispatch(&mut self) {
        if !self.writes.is_settled() {
            return;
        }
        let pending = self.checkpoint.pending.as_ref().and_then(|pending| pending.planned.as_ref());
        match (self.attempts.stage, pending) {
            (Stage::Placed, _) if self.ending.is_none() => {
                self.commands.push(Command::Assign(self.assignment()));
                (self.attempts.stage, self.attempts.holding) = (Stage::Assigning, true);
            }
            (Stage::Ready, Some(planned))
                if self.output.is_open() && planned.batch - self.checkpoint.published < MAX_UNPUBLISHED =>
            {
                let mut planned = planned.clone();
                // The job may have lost a source since the batch was planned.
                planned.sources.retain(|range| self.rules.sources.contains(&range.source));
                let partitions = self.checkpoint.placement.as_ref().map_or(0, |it| it.partitions.len() as u32);
                self.output.note_run(planned.batch, partitions, self.now.steady);
                self.commands.push(Command::Run(self.attempts.current, planned));
                self.attempts.stage = Stage::Running;
            }
            // A batch that has not started is left for the next run, which spares waiting for the sinks.
            (Stage::Ready, Some(_)) if self.ending.is_some() => self.abandon_attempt(),
            _ => {}
        }
    }

    fn assignment(&self) -> Assignment {
        let executors = self.attempts.members.clone();
        let placed = self.checkpoint.placement.iter().flat_map(|placement| &placement.partitions);
        let partitions = placed.map(|placed| Partition {
            key_groups: placed.key_groups,
            executor: executors.iter().take_while(|executor| executor.address != placed.executor).count() as u32,
        });
        let version = self.checkpoint.batches.last().map(|last| StateVersion {
            batch: catalog::id_of(last),
            attempt: last.attempt,
            eviction_watermark_ms: last.planned.as_ref().map_or(0, |planned| planned.eviction_watermark_ms),
        });
        let (partitions, state) = (partitions.collect(), self.checkpoint.state.clone());
        Assignment { attempt: self.attempts.current, executors, partitions, state, version }
    }

    pub(super) fn assigned(&mut self, attempt: Attempt, result: Result<()>) {
        if (attempt, Stage::Assigning) != (self.attempts.current, self.attempts.stage) {
            return;
        }
        if let Err(error) = result {
            return self.attempt_failed(error);
        }
        if self.checkpoint.pending.is_none() {
            self.attempts.backoff = Backoff::default();
        }
        self.attempts.stage = Stage::Ready;
        self.output.sweep_before(attempt, catalog::committed_batches(&self.checkpoint));
    }

    pub(super) fn ran(&mut self, attempt: Attempt, batch: u64, results: Result<Vec<BatchResult>>) {
        let expected = (self.attempts.current, catalog::committed_batches(&self.checkpoint), self.attempts.stage);
        let Some(pending) = self.checkpoint.pending.clone().filter(|_| expected == (attempt, batch, Stage::Running))
        else {
            return;
        };
        let (state, staged, metrics) = match results {
            Ok(results) => results::sum(results),
            Err(error) => return self.attempt_failed(error),
        };
        let (planned, plans) = (pending.planned.unwrap_or_default(), &self.rules.watermarks);
        let mut watermarks = watermarks::by_name(plans, &pending.watermarks);
        watermarks::advance(plans, &mut watermarks, &metrics.event_times, planned.time_ms, self.intake.listening_ms);
        let warnings = self.warnings.after_batch(&self.rules, &metrics, &watermarks, self.now);
        let (attempt, state, metrics) = (Some(attempt), Some(state), Some(metrics));
        self.record(Change::Committed(Committed { batch, attempt, state, staged, watermarks, metrics }));
        self.once_logged(Command::Consumed(planned));
        warnings.into_iter().for_each(|warning| self.once_logged(Command::Warn(warning)));
        self.output.note_results(self.now.steady);
        (self.attempts.stage, self.attempts.backoff) = (Stage::Ready, Backoff::default());
    }

    fn attempt_failed(&mut self, error: Error) {
        self.abandon_attempt();
        self.attempts.backoff.fail(self.now.steady);
        self.fault(error, self.attempts.backoff.is_exhausted(self.now.steady));
    }
}
