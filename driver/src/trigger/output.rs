//! Publishing committed batches, and collecting garbage.

use std::collections::VecDeque;
use std::time::Duration;

use tidewheel_error::{ErrorKind, Result};
use tidewheel_proto::query_change::Change;
use tidewheel_proto::{Attempt, Backlog, CommittedBatch};

use super::{Backoff, Command, Ending, Trace, TriggerLoop};
use crate::catalog;

#[derive(Debug, Default)]
pub(super) struct Output {
    stage: Stage,
    pub backoff: Backoff,
    /// An attempt whose forerunners' garbage can go, once this many batches are published.
    sweep: Option<(Attempt, u64)>,
    /// A request to catch up, which is met once this many batches are published.
    catch_up: Option<(u64, u64)>,
    /// The highest such request so far.
    last_catch_up: u64,
    /// The batches that this loop has run, or is running, and has not published.
    timings: VecDeque<Timing>,
    /// When the log last took a commit.
    last_commit: Duration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Closed,
    Opening,
    Open,
    Publishing,
    /// A sink has failed for good.
    Broken,
}

#[derive(Debug, Default)]
struct Timing {
    batch: u64,
    trace: Trace,
    started: Duration,
    /// When the step that is under way began.
    step: Duration,
    committed: bool,
}

impl Timing {
    /// Ends a step, and gives its length.
    fn lap(&mut self, now: Duration) -> u64 {
        micros(now - std::mem::replace(&mut self.step, now))
    }
}

fn micros(duration: Duration) -> u64 {
    u64::try_from(duration.as_micros()).unwrap_or(u64::MAX)
}

impl Output {
    pub fn is_open(&self) -> bool {
        matches!(self.stage, Stage::Open | Stage::Publishing)
    }

    pub fn sweep_before(&mut self, attempt: Attempt, committed: u64) {
        self.sweep = Some((attempt, committed));
    }

    pub fn caught_up(&mut self, request: u64, batches: u64) {
        if request > self.last_catch_up {
            (self.catch_up, self.last_catch_up) = (Some((request, batches)), request);
        }
    }

    pub fn note_plan(&mut self, batch: u64, asking: Duration, backlogs: Vec<Backlog>, now: Duration) {
        let mut trace = Trace { backlogs, ..Trace::default() };
        trace.durations.latest_offset_us = micros(asking);
        self.timings.push_back(Timing {
            batch,
            trace,
            started: now.saturating_sub(asking),
            step: now,
            committed: false,
        });
    }

    pub fn note_run(&mut self, batch: u64, partitions: u32, now: Duration) {
        if self.timings.back().is_none_or(|timing| timing.batch != batch) {
            self.note_plan(batch, Duration::ZERO, Vec::new(), now);
        }
        if let Some(timing) = self.timings.back_mut() {
            // What overlapped the batch before was counted there.
            (timing.started, timing.step) = (timing.started.max(self.last_commit), timing.step.max(self.last_commit));
            (timing.trace.durations.wal_commit_us, timing.trace.partitions) = (timing.lap(now), partitions);
        }
    }

    pub fn note_results(&mut self, now: Duration) {
        if let Some(timing) = self.timings.back_mut() {
            timing.trace.durations.add_batch_us = timing.lap(now);
        }
    }

    pub fn note_commits(&mut self, committed: u64, now: Duration) {
        for timing in self.timings.iter_mut().filter(|timing| timing.batch < committed && !timing.committed) {
            timing.trace.durations.commit_offsets_us = timing.lap(now);
            timing.trace.durations.trigger_execution_us = micros(now - timing.started);
            (timing.committed, self.last_commit) = (true, now);
        }
    }
}

impl TriggerLoop {
    pub(super) fn publish(&mut self) {
        let next = self.checkpoint.published;
        let is_behind = next < self.writes.logged.committed;
        let may_try = self.has_come(self.output.backoff.until());
        match self.output.stage {
            Stage::Closed if may_try && self.has_begun() && (is_behind || self.ending.is_none()) => {
                self.output.stage = Stage::Opening;
                self.commands.push(Command::OpenSinks);
            }
            Stage::Open if may_try && is_behind => {
                let timing = self.output.timings.front().filter(|timing| timing.batch == next);
                let trace = timing.map(|timing| timing.trace.clone()).unwrap_or_default();
                self.commands.push(Command::Publish(self.next_to_publish(), trace));
                self.output.stage = Stage::Publishing;
            }
            _ => {}
        }
        let may_sweep = self.output.is_open() && self.writes.is_settled();
        let published = self.writes.logged.published;
        if let Some((attempt, _)) = self.output.sweep.take_if(|&mut (_, batches)| may_sweep && batches <= published) {
            self.commands.push(self.sweep(attempt));
        }
        if let Some((request, _)) = self.output.catch_up.take_if(|&mut (_, batches)| batches <= next) {
            self.commands.push(Command::CaughtUp(request));
        }
    }

    pub(super) fn sinks_answered(&mut self, result: Result<()>) {
        let was_publishing = self.output.stage == Stage::Publishing;
        if let Err(error) = result {
            self.output.backoff.fail(self.now.steady);
            let exhausted = self.output.backoff.is_exhausted(self.now.steady);
            self.output.stage = match was_publishing {
                _ if exhausted || error.kind() != ErrorKind::Transient => Stage::Broken,
                true => Stage::Open,
                false => Stage::Closed,
            };
            return self.fault(error, exhausted);
        }
        (self.output.stage, self.output.backoff) = (Stage::Open, Backoff::default());
        if was_publishing {
            let batch = self.next_to_publish();
            let published = self.checkpoint.published + 1;
            self.output.timings.retain(|timing| timing.batch >= published);
            self.record(Change::Published(published));
            self.once_logged(Command::Forget(batch));
        }
    }

    /// A query that was told to stop does not wait for a sink that is failing: the next run publishes the rest.
    pub(super) fn has_output_to_wait_for(&self) -> bool {
        let gives_up = self.output.backoff.is_failing() && !matches!(self.ending, Some(Ending::Finished));
        match self.output.stage {
            Stage::Opening | Stage::Publishing => true,
            Stage::Broken => false,
            Stage::Closed | Stage::Open => !gives_up && !self.is_all_published(),
        }
    }

    pub(super) fn sweep_at_end(&mut self) {
        if self.output.is_open() && self.is_all_published() {
            self.once_logged(self.sweep(self.attempts.current));
        }
    }

    fn is_all_published(&self) -> bool {
        self.checkpoint.published == catalog::committed_batches(&self.checkpoint)
    }

    fn next_to_publish(&self) -> CommittedBatch {
        let is_next = |batch: &&CommittedBatch| catalog::id_of(batch) == self.checkpoint.published;
        self.checkpoint.batches.iter().find(is_next).cloned().unwrap_or_default()
    }

    fn sweep(&self, before: Attempt) -> Command {
        let stored = self.checkpoint.state.iter().filter(|file| file.inline.is_empty());
        Command::Sweep(before, stored.map(|file| file.name.clone()).collect())
    }
}
