//! Models of a source, executors, storage and a sink, and what must always be true of them.
//!
//! Row `n` has the event time `n` and the key group `n % 8`. A set of rows is a bit mask. The query passes each
//! row to the sink, and its state is the set of all rows so far.

use std::collections::BTreeMap;

use rand::Rng;
use tidewheel_error::{Error, Result};
use tidewheel_job::Trigger;
use tidewheel_plan::physical::{WatermarkPlan, WatermarkPolicy};
use tidewheel_proto::{
    Attempt, Backlog, BatchResult, Catalog, CommittedBatch, EventTimes, JobEntry, KeyGroupRange, Planned,
    QueryCheckpoint, QueryEntry, RetiredState, SourceCheckpoint, SourceRange, StagedOutput, StateChange, StateFile,
};

use super::Checked;
use super::world::STORM_MS;
use crate::catalog;
use crate::placement::Candidate;
use crate::trigger::{Assignment, Command, Input, Rules};

pub const ROWS: u8 = 48;
const ALL_ROWS: u64 = (1 << ROWS) - 1;
const ROWS_PER_BATCH: u8 = 4;
const KEY_GROUPS: u32 = 8;

macro_rules! ensure {
    ($condition:expr, $($violation:tt)*) => {
        if !$condition {
            return Err(format!($($violation)*));
        }
    };
}

/// The driver's half of the source. A position is one byte, and a range two.
#[derive(Default)]
pub struct Planner {
    next: u8,
    end: Option<u8>,
}

impl Planner {
    pub fn open(&mut self, stored: &[SourceCheckpoint]) -> Vec<SourceCheckpoint> {
        self.next = stored.first().map_or(0, |it| it.ranges.last().map_or(it.position[0], |range| range[1]));
        Vec::from_iter(stored.is_empty().then(|| self.position()))
    }

    pub fn poll(&mut self, arrived: u8, finite: bool, folds: bool) -> Input {
        let available = if finite { *self.end.get_or_insert(arrived) } else { arrived };
        let (start, end) = (self.next, available.min(self.next + ROWS_PER_BATCH));
        if start >= end {
            return Input::default();
        }
        self.next = end;
        Input {
            ranges: vec![SourceRange { source: "rows".into(), range: vec![start, end].into() }],
            positions: Vec::from_iter(folds.then(|| self.position())),
            backlogs: vec![Backlog { amount: (available - end).into(), ..Backlog::default() }],
            ..Input::default()
        }
    }

    fn position(&self) -> SourceCheckpoint {
        SourceCheckpoint { name: "rows".into(), position: vec![self.next].into(), ..SourceCheckpoint::default() }
    }
}

#[derive(Default)]
struct Executor {
    lives: u32,
    down: bool,
    leaving: bool,
    attempt: Attempt,
    /// Each partition, its rows, and the files that hold them.
    partitions: Vec<(KeyGroupRange, u64, Vec<String>)>,
}

#[derive(Default)]
pub struct Model {
    pub has_ended: bool,
    all_at_once: bool,
    executors: [Executor; 3],
    /// By attempt: its executors, and the last batch that it ran.
    attempts: BTreeMap<Attempt, (Vec<Candidate>, Option<u64>)>,
    /// State files and staged output: the attempt that wrote each, and its rows.
    storage: BTreeMap<String, (Attempt, u64)>,
    /// The first plan that was run for each batch.
    planned: BTreeMap<u64, Planned>,
    committed: BTreeMap<u64, Attempt>,
    /// The rows of each published batch.
    sink: Vec<u64>,
}

fn rows_of(groups: KeyGroupRange) -> u64 {
    ((1_u64 << groups.end) - (1 << groups.start)) * 0x0101_0101_0101
}

fn input_of(planned: &Planned) -> u64 {
    planned.sources.first().map_or(0, |source| (1 << source.range[1]) - (1 << source.range[0]))
}

impl Model {
    pub fn new(all_at_once: bool) -> Self {
        Self { all_at_once, ..Self::default() }
    }

    pub fn catalog() -> Catalog {
        let checkpoint = Some(QueryCheckpoint { key_groups: KEY_GROUPS, ..QueryCheckpoint::default() });
        let queries = vec![QueryEntry { checkpoint, ..QueryEntry::default() }];
        Catalog { jobs: vec![JobEntry { queries, ..JobEntry::default() }] }
    }

    pub fn rules(trigger: Trigger) -> Rules {
        let (name, column) = ("rows".to_owned(), "time".to_owned());
        Rules {
            trigger,
            sources: vec![name.clone()],
            watermarks: vec![WatermarkPlan { name, column, delay_ms: 0, max_future_ms: None, idle_timeout_ms: None }],
            policy: WatermarkPolicy::Min,
            evicts_by_watermark: true,
            runs_every_interval: false,
            partitions: None,
            drain: false,
            manual_clock: false,
        }
    }

    /// How many rows the source has by this time.
    pub fn arrived(&self, now: u64) -> u8 {
        if self.all_at_once { ROWS } else { (now.min(STORM_MS) * 4 / STORM_MS) as u8 * (ROWS / 4) }
    }

    pub fn executors(&self) -> Vec<Candidate> {
        let up = self.executors.iter().enumerate().filter(|(_, executor)| !executor.down);
        up.map(|(position, executor)| Candidate {
            address: position.to_string(),
            incarnation: format!("{position}.{}", executor.lives),
            cores: 1,
            leaving: executor.leaving,
        })
        .collect()
    }

    /// Kills or restarts one, or has it ask to leave.
    pub fn disturb_executor(&mut self, random: &mut impl Rng) {
        let executor = &mut self.executors[random.random_range(0..3)];
        match random.random_range(0..3) {
            0 => executor.leaving = true,
            fate => *executor = Executor { lives: executor.lives + 1, down: fate == 1, ..Executor::default() },
        }
    }

    pub fn revive_executors(&mut self) {
        self.executors.iter_mut().for_each(|executor| (executor.down, executor.leaving) = (false, false));
    }

    /// The position of an executor that is still the process it was, and has seen no later attempt.
    fn reach(&self, candidate: &Candidate, attempt: Attempt) -> Result<usize> {
        let position: usize = candidate.address.parse().unwrap();
        let is_same = self.executors().iter().any(|executor| executor.incarnation == candidate.incarnation);
        (is_same && self.executors[position].attempt <= attempt).then_some(position).ok_or(Error::transient("fenced"))
    }

    pub fn assign(&mut self, assignment: &Assignment) -> Result<()> {
        let Assignment { attempt, executors, partitions, state, .. } = assignment;
        if self.attempts.insert(*attempt, (executors.clone(), None)).is_some() {
            return Err(Error::failed(format_args!("the stale attempt {attempt} was assigned again")));
        }
        for (candidate, place) in executors.iter().zip(0..) {
            let position = self.reach(candidate, *attempt)?;
            let mut loaded = Vec::new();
            for groups in partitions.iter().filter(|it| it.executor == place).filter_map(|it| it.key_groups) {
                let (mut rows, mut files) = (0, Vec::new());
                for (file, part) in state.iter().filter_map(|it| Some((it, it.key_groups?.overlap(groups)?))) {
                    rows |=
                        rows_of(part) & self.storage.get(&file.name).ok_or(Error::failed("a state file is gone"))?.1;
                    files.push(file.name.clone());
                }
                loaded.push((groups, rows, files));
            }
            (self.executors[position].attempt, self.executors[position].partitions) = (*attempt, loaded);
        }
        Ok(())
    }

    pub fn run(&mut self, attempt: Attempt, planned: &Planned) -> Checked<Result<Vec<BatchResult>>> {
        let (batch, input) = (planned.batch, input_of(planned));
        ensure!(
            self.planned.entry(batch).or_insert(planned.clone()) == planned,
            "batch {batch} was replayed differently"
        );
        let (executors, last) = self.attempts.get_mut(&attempt).ok_or("an attempt was never assigned")?;
        let (executors, last) = (executors.clone(), last.replace(batch));
        ensure!(last.is_none_or(|it| self.committed.get(&it) == Some(&attempt)), "batch {batch} builds on stale state");
        let mut results = Vec::new();
        for candidate in &executors {
            let position = match self.reach(candidate, attempt) {
                Ok(position) => position,
                Err(error) => return Ok(Err(error)),
            };
            let (mut change, mut staged) = (StateChange::default(), Vec::new());
            for (groups, rows, files) in &mut self.executors[position].partitions {
                let (name, new) = (format!("{batch}-{}-{attempt}", groups.start), input & rows_of(*groups));
                ensure!(*rows & new == 0, "batch {batch} gave the state a row that it had");
                *rows |= new;
                self.storage.extend([(format!("{name}.state"), (attempt, *rows)), (name.clone(), (attempt, new))]);
                let (key_groups, file) = (Some(*groups), format!("{name}.state"));
                let retired = std::mem::replace(files, vec![file.clone()]);
                change.retired.extend(retired.into_iter().map(|name| RetiredState { name, key_groups }));
                change.added.push(StateFile { name: file, key_groups, batch, ..StateFile::default() });
                staged.push(StagedOutput { receipt: name.into(), ..StagedOutput::default() });
            }
            let max_ms = input.checked_ilog2().unwrap_or(0).into();
            let event_times = vec![EventTimes { count: input.count_ones().into(), max_ms, ..EventTimes::default() }];
            results.push(BatchResult { state: Some(change), staged, event_times, ..BatchResult::default() });
        }
        Ok(Ok(results))
    }

    pub fn publish(&mut self, batch: &CommittedBatch) -> Checked {
        let id = catalog::id_of(batch);
        ensure!(self.committed.get(&id) == batch.attempt.as_ref(), "stale output of batch {id} was published");
        ensure!(id <= self.sink.len() as u64, "batch {id} was published out of order");
        if id == self.sink.len() as u64 {
            let mut rows = 0;
            for name in batch.staged.iter().map(|staged| String::from_utf8_lossy(&staged.receipt)) {
                let &(attempt, staged) = self.storage.get(&*name).ok_or(format!("{name} was deleted unpublished"))?;
                ensure!(Some(attempt) == batch.attempt, "stale output of attempt {attempt} was published");
                rows |= staged;
            }
            ensure!(self.sink.iter().all(|earlier| earlier & rows == 0), "batch {id} repeats a row");
            self.sink.push(rows);
        }
        Ok(())
    }

    pub fn clean(&mut self, command: Command) -> Checked {
        match command {
            Command::Forget(batch) => self.storage.retain(|name, _| batch.staged.iter().all(|it| it.receipt != *name)),
            Command::Delete(names) => self.storage.retain(|name, _| !names.contains(name)),
            Command::Sweep(before, keep) => self.storage.retain(|name, file| file.0 >= before || keep.contains(name)),
            other => return Err(format!("{other:?} is not cleaning")),
        }
        Ok(())
    }

    pub fn check_committed(&self, batch: u64) -> Checked {
        ensure!(self.committed.contains_key(&batch), "the source was told of batch {batch} before its commit");
        Ok(())
    }

    /// Checks what some replica has applied.
    pub fn observe(&mut self, catalog: &Catalog) -> Checked {
        let query = &catalog.jobs[0].queries[0];
        let checkpoint = query.checkpoint.as_ref().ok_or("the checkpoint is gone")?;
        for batch in &checkpoint.batches {
            let (id, attempt) = (catalog::id_of(batch), batch.attempt.unwrap_or_default());
            let is_new = !self.committed.contains_key(&id);
            ensure!(*self.committed.entry(id).or_insert(attempt) == attempt, "batch {id} was committed twice");
            ensure!(!is_new || attempt.term == checkpoint.term, "a stale leader committed batch {id}");
        }
        let Some(outcome) = &query.outcome else { return Ok(()) };
        ensure!(outcome.failure.is_none(), "the query failed: {outcome:?}");
        let published = self.sink.iter().fold(0, |all, rows| all | rows);
        ensure!(published == ALL_ROWS, "the sink lacks rows: {published:b}");
        let stored = |file: &StateFile| Some(self.storage.get(&file.name)?.1 & rows_of(file.key_groups?));
        let state: Option<u64> = checkpoint.state.iter().map(stored).sum();
        ensure!(state == Some(ALL_ROWS), "the state is wrong: {state:?}");
        // No fault may show in the watermarks: each batch's follows from the input before it.
        let (mut late, mut seen) = (0, 0_u64);
        for planned in self.planned.values().take(self.planned.len() - usize::from(checkpoint.drained)) {
            let eviction = seen.checked_ilog2().unwrap_or(0).into();
            let watermarks = (planned.late_watermark_ms, planned.eviction_watermark_ms);
            ensure!(watermarks == (late, eviction), "batch {} has the watermarks {watermarks:?}", planned.batch);
            (late, seen) = (eviction, seen | input_of(planned));
        }
        self.has_ended = true;
        Ok(())
    }
}
