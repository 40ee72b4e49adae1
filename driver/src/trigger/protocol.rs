//! What the trigger loop is told, and what it asks for.

use std::time::Duration;

use tidewheel_connectors::Admission;
use tidewheel_error::{Error, Result};
use tidewheel_job::Trigger;
use tidewheel_plan::physical::{QueryPlan, WatermarkPlan, WatermarkPolicy};
use tidewheel_proto::query_change::Change;
use tidewheel_proto::{
    Attempt, Backlog, BatchResult, CommittedBatch, Durations, Outcome, Partition, Planned, SourceCheckpoint,
    SourceRange, StateFile, StateVersion, Stop, TableVersion,
};

use crate::placement::Candidate;

/// What the loop needs to know of a query.
#[derive(Clone, Debug)]
pub(crate) struct Rules {
    pub trigger: Trigger,
    /// The names of its sources, in the plan's order.
    pub sources: Vec<String>,
    pub watermarks: Vec<WatermarkPlan>,
    pub policy: WatermarkPolicy,
    pub evicts_by_watermark: bool,
    pub runs_every_interval: bool,
    pub partitions: Option<u32>,
    /// Whether to drain when the input ends.
    pub drain: bool,
    /// Whether the clock stands still unless a test moves it.
    pub manual_clock: bool,
}

impl Rules {
    /// Whether the trigger ends the input by itself.
    pub fn is_finite(&self) -> bool {
        matches!(self.trigger, Trigger::AvailableNow | Trigger::Once)
    }

    /// An endless input ends when the query is stopped.
    pub fn drains_at_stop(&self) -> bool {
        self.drain && !self.is_finite()
    }

    pub fn of(plan: &QueryPlan, drain: bool, manual_clock: bool) -> Self {
        Self {
            trigger: plan.trigger,
            sources: plan.sources.iter().map(|source| source.name.clone()).collect(),
            watermarks: plan.watermarks.clone(),
            policy: plan.watermark_policy,
            evicts_by_watermark: plan.evicts_by_watermark,
            runs_every_interval: plan.runs_every_interval,
            partitions: plan.partitions,
            drain,
            manual_clock,
        }
    }
}

/// The time at which an event is handled.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Now {
    /// The time of day, which batches are stamped with. It may jump.
    pub clock_ms: i64,
    /// The time since some start, which waits are measured by. It never falls.
    pub steady: Duration,
}

/// Something that happened.
#[derive(Debug)]
pub(crate) enum Event {
    /// Time has passed.
    Tick,
    /// These are all the executors that there are now.
    Executors(Vec<Candidate>),
    /// A source says that it has something new.
    InputArrived,
    /// The answer to [`Command::Log`]. A write that fails is the end of the loop, so it has no answer.
    Logged,
    /// The answer to [`Command::OpenSources`]: the first positions of those that had none.
    SourcesOpened(Result<Vec<SourceCheckpoint>>),
    /// The answer to [`Command::Poll`].
    Polled(Result<Input>),
    /// The answer of all executors to [`Command::Assign`].
    Assigned(Attempt, Result<()>),
    /// The answer of all executors to [`Command::Run`].
    Ran(Attempt, u64, Result<Vec<BatchResult>>),
    /// The answer to [`Command::OpenSinks`] or [`Command::Publish`].
    SinksAnswered(Result<()>),
    /// Someone wants a [`Command::CaughtUp`] with this number, which is higher than any before.
    CatchUp(u64),
    Stop(Stop),
    /// Fails the query from outside.
    Abort(Error),
}

/// What the sources have for a batch.
#[derive(Clone, Debug, Default)]
pub(crate) struct Input {
    pub ranges: Vec<SourceRange>,
    pub tables: Vec<TableVersion>,
    /// For sources whose ranges have piled up: positions that take them all in, `ranges` included.
    pub positions: Vec<SourceCheckpoint>,
    /// What each source has left.
    pub backlogs: Vec<Backlog>,
    /// How long asking took, apart from the sources that are cheap to ask.
    pub cost: Duration,
}

/// Something to do. Commands are carried out in order, and only those that say so are answered.
#[derive(Debug)]
pub(crate) enum Command {
    /// Append these changes as one record.
    Log(Vec<Change>),
    /// Start the sources at these positions.
    OpenSources(Vec<SourceCheckpoint>),
    Poll(Poll),
    /// This batch is committed, so its input will not be needed again.
    Consumed(Planned),
    Assign(Assignment),
    Run(Attempt, Planned),
    /// Free the executors of the last assignment.
    Release,
    /// Claim the sinks' destinations, and fence earlier terms.
    OpenSinks,
    Publish(CommittedBatch, Trace),
    /// The log holds that this batch is published, so what was staged for it can go.
    Forget(CommittedBatch),
    /// Delete these state files.
    Delete(Vec<String>),
    /// Delete all that attempts before this one left, but for these state files.
    Sweep(Attempt, Vec<String>),
    Warn(String),
    /// A passing fault, after which the work will be tried again.
    Retrying(Error),
    /// All that was there at the [`Event::CatchUp`] with this number is published.
    CaughtUp(u64),
    /// The log holds that the query has ended. This is the last command.
    End(Outcome),
}

/// A question to the sources.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Poll {
    pub admission: Admission,
    pub now_ms: i64,
    /// The input ends with what was there at the first poll that had this set.
    pub finite: bool,
    /// A batch will run even if there is no input, so tables should be refreshed regardless.
    pub forced: bool,
}

/// The start of an attempt.
#[derive(Clone, Debug)]
pub(crate) struct Assignment {
    pub attempt: Attempt,
    pub executors: Vec<Candidate>,
    pub partitions: Vec<Partition>,
    pub state: Vec<StateFile>,
    pub version: Option<StateVersion>,
}

/// What a progress report tells of a batch that the log does not.
#[derive(Clone, Debug, Default)]
pub(crate) struct Trace {
    pub durations: Durations,
    pub backlogs: Vec<Backlog>,
    pub partitions: u32,
}
