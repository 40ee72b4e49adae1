//! The trigger loop: one query's part of the commit protocol, as a pure state machine.
//!
//! [`TriggerLoop::handle`] takes an [`Event`] and the time, and gives [`Command`]s. It has no clock, randomness
//! or I/O of its own, so the simulation can drive it through any order of events and stop it at any step.
//!
//! Four kinds of work go on at once, each with at most one request under way:
//!
//! | File | Work |
//! | --- | --- |
//! | `writes` | Appending to the log |
//! | `intake` | Asking the sources, and planning a batch |
//! | `attempts` | Assigning executors, running the batch, and committing it |
//! | `output` | Publishing, and collecting garbage |
//!
//! An event only changes state. After each, every kind of work starts whatever the state now allows. The loop
//! applies a change to its checkpoint as soon as it decides on it, so one event can commit a batch and plan the
//! next in a single write. Nothing outside sees a change until the log holds it.

mod attempts;
mod backoff;
mod intake;
mod output;
mod protocol;
mod results;
#[cfg(test)]
mod tests;
mod warnings;
mod watermarks;
mod writes;

use std::time::Duration;

pub(crate) use backoff::Backoff;
pub(crate) use protocol::{Assignment, Command, Event, Input, Now, Poll, Rules, Trace};
use tidewheel_error::{Error, ErrorKind};
use tidewheel_proto::query_change::Change;
use tidewheel_proto::{Attempt, Outcome, QueryCheckpoint, QueryEntry, RunState};

use self::attempts::Attempts;
use self::intake::Intake;
use self::output::Output;
use self::warnings::Warnings;
use self::writes::Writes;
use crate::catalog;

/// One query under one leader.
#[derive(Debug)]
pub(crate) struct TriggerLoop {
    rules: Rules,
    /// With every change that has been decided on, logged or not.
    checkpoint: QueryCheckpoint,
    /// The first batch that this job has to publish.
    first_batch: u64,
    ending: Option<Ending>,
    /// The end is decided, so only its write is still awaited.
    ended: bool,
    writes: Writes,
    intake: Intake,
    attempts: Attempts,
    output: Output,
    warnings: Warnings,
    /// The time of the event that is being handled.
    now: Now,
    /// What that event has led to so far.
    commands: Vec<Command>,
    /// The soonest that some work wants to be tried again.
    wake_in: Option<Duration>,
}

/// Why no more batches are planned.
#[derive(Debug)]
enum Ending {
    Finished,
    Stopped,
    Failed(Error),
}

impl TriggerLoop {
    /// Takes up a query where the log has it. Nothing happens until the first event.
    pub fn new(rules: Rules, query: &QueryEntry, raft_term: u64, now: Now) -> Self {
        let checkpoint = query.checkpoint.clone().unwrap_or_default();
        // The checkpoint may come from a log whose terms had run further than this one's.
        let term = raft_term.max(checkpoint.term + 1);
        let mut this = Self {
            writes: Writes::new(&checkpoint),
            intake: Intake::new(&rules, now),
            attempts: Attempts::new(term),
            output: Output::default(),
            warnings: Warnings::default(),
            first_batch: query.first_batch,
            ending: None,
            ended: false,
            rules,
            checkpoint,
            now,
            commands: Vec::new(),
            wake_in: None,
        };
        this.record(Change::Began(term));
        this
    }

    /// The attempt that is under way, or that will be the next.
    pub fn attempt(&self) -> Attempt {
        self.attempts.current
    }

    /// How soon it needs an [`Event::Tick`], if nothing else happens.
    pub fn wake_in(&self) -> Option<Duration> {
        self.wake_in
    }

    /// Takes one event, and says what to do.
    pub fn handle(&mut self, event: Event, now: Now) -> Vec<Command> {
        (self.now, self.wake_in) = (now, None);
        match event {
            Event::Logged => self.logged(),
            _ if self.ended => {}
            Event::Tick => {}
            Event::Executors(executors) => self.executors_changed(executors),
            Event::InputArrived => self.intake.hurry(),
            Event::SourcesOpened(positions) => self.sources_opened(positions),
            Event::Polled(input) => self.polled(input),
            Event::Assigned(attempt, result) => self.assigned(attempt, result),
            Event::Ran(attempt, batch, results) => self.ran(attempt, batch, results),
            Event::SinksAnswered(result) => self.sinks_answered(result),
            Event::CatchUp(number) => self.intake.catch_up(number),
            Event::Stop(stop) if stop.drain || self.rules.drains_at_stop() => self.intake.drain(),
            Event::Stop(_) => self.end_as(Ending::Stopped),
            Event::Abort(error) => self.fail(error),
        }
        if !self.ended {
            self.place();
            self.take_input();
            self.dispatch();
            self.publish();
            self.end_if_done();
        }
        self.write();
        std::mem::take(&mut self.commands)
    }

    /// What it is doing, in Spark's words where it has them.
    pub fn activity(&self) -> (RunState, &'static str) {
        if self.ending.is_some() {
            (RunState::Stopping, "Finishing the current batch")
        } else if self.attempts.has_no_executor() {
            (RunState::Waiting, "Waiting for an executor")
        } else if [self.intake.backoff, self.attempts.backoff, self.output.backoff].iter().any(Backoff::is_failing) {
            (RunState::Retrying, "Retrying after a passing fault")
        } else if !self.intake.is_open() {
            (RunState::Starting, "Initializing sources")
        } else if !self.attempts.is_assigned() {
            (RunState::Running, "Loading state")
        } else if self.checkpoint.pending.is_some() {
            (RunState::Running, "Processing new data")
        } else if self.intake.found_nothing() {
            (RunState::Running, "Waiting for data to arrive")
        } else {
            (RunState::Running, "Waiting for next trigger")
        }
    }

    fn end_as(&mut self, ending: Ending) {
        self.ending.get_or_insert(ending);
    }

    fn fail(&mut self, error: Error) {
        let ran = self.checkpoint.pending.is_some() || catalog::committed_batches(&self.checkpoint) > self.first_batch;
        let error = match error.kind() {
            ErrorKind::Refused if !ran => error,
            ErrorKind::Internal => error,
            _ => error.with_kind(ErrorKind::Failed),
        };
        if !matches!(self.ending, Some(Ending::Failed(_))) {
            self.ending = Some(Ending::Failed(error));
        }
        self.abandon_attempt();
    }

    /// Fails the query, unless the error may pass and the work that met it still has patience.
    fn fault(&mut self, error: Error, exhausted: bool) {
        if error.kind() != ErrorKind::Transient {
            self.fail(error);
        } else if exhausted {
            self.fail(error.at(format_args!("gave up after {} minutes of faults", backoff::PATIENCE.as_secs() / 60)));
        } else {
            self.commands.push(Command::Retrying(error));
        }
    }

    /// Whether `time` has come. If not, asks to be woken when it does.
    fn has_come(&mut self, time: Duration) -> bool {
        let left = time.saturating_sub(self.now.steady);
        if !left.is_zero() {
            self.wake_in = Some(self.wake_in.map_or(left, |sooner| sooner.min(left)));
        }
        left.is_zero()
    }

    fn end_if_done(&mut self) {
        let Some(ending) = &self.ending else { return };
        let finishing_batch = self.checkpoint.pending.is_some() && self.attempts.is_assigned();
        if finishing_batch || self.has_output_to_wait_for() {
            return;
        }
        let outcome = match ending {
            Ending::Finished => Outcome::default(),
            Ending::Stopped => Outcome { failure: None, stopped: !self.checkpoint.drained },
            Ending::Failed(error) => Outcome { failure: Some(error.clone().into()), stopped: false },
        };
        let warnings = self.warnings.at_end(&self.checkpoint, outcome.failure.is_some());
        self.commands.extend(warnings.into_iter().map(Command::Warn));
        self.abandon_attempt();
        self.release();
        self.record(Change::Ended(outcome.clone()));
        self.sweep_at_end();
        self.once_logged(Command::End(outcome));
        self.ended = true;
    }
}
