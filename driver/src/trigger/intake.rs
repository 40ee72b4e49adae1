//! Asking the sources, and planning a batch.

use std::time::Duration;

use tidewheel_connectors::Admission;
use tidewheel_error::Result;
use tidewheel_job::Trigger;
use tidewheel_proto::query_change::Change;
use tidewheel_proto::{DRAINED_WATERMARK_MS, DeclaredWatermark, Planned, PlannedBatch, SourceCheckpoint};

use super::{Backoff, Command, Ending, Input, Now, Poll, Rules, TriggerLoop, watermarks};
use crate::catalog;

/// With no trigger, silent sources are asked again after a tenth of their silence, within these bounds.
const MIN_POLL_DELAY: Duration = Duration::from_millis(5);
const MAX_POLL_DELAY: Duration = Duration::from_millis(100);
/// Sources that are slow to ask rest for this many times what asking cost, up to [`MAX_POLL_REST`].
const POLL_REST_FACTOR: u32 = 300;
const MAX_POLL_REST: Duration = Duration::from_secs(2);
/// The least time between batches that only show an idle watermark's advance, and evict nothing.
const MIN_IDLE_BATCH_MS: i64 = 1000;

#[derive(Debug)]
pub(super) struct Intake {
    stage: Stage,
    pub backoff: Backoff,
    /// Whether the input has an end.
    finite: bool,
    drain: bool,
    /// Whether a finite run has had its one batch that only the clock called for.
    ran_for_clock: bool,
    /// An interval trigger's next firing.
    next_trigger_ms: i64,
    /// When to ask next, with no trigger.
    next_poll: Duration,
    /// When the sources began to have nothing.
    silent_since: Option<Duration>,
    /// Whether they had more than the last batch took.
    behind: bool,
    /// The time from which silence counts towards `idle_timeout`.
    pub listening_ms: i64,
    /// The latest request to catch up.
    catch_up: u64,
}

#[derive(Debug)]
enum Stage {
    Closed,
    Opening,
    Open,
    Asking(Question),
    /// The sources have moved past this input, so it is the next batch or the loop ends.
    Holding(Question, Input),
}

/// How things stood when the sources were asked.
#[derive(Clone, Copy, Debug)]
struct Question {
    poll: Poll,
    /// It was asked ahead of time, or a source has since had news, so "nothing" may no longer be true.
    outdated: bool,
    catch_up: u64,
}

impl Intake {
    pub fn new(rules: &Rules, now: Now) -> Self {
        let finite = rules.is_finite();
        Self {
            stage: Stage::Closed,
            backoff: Backoff::default(),
            finite,
            drain: rules.drain,
            ran_for_clock: false,
            // Firing at once would race with the test that is about to add input and move the clock.
            next_trigger_ms: if rules.manual_clock { next_firing(rules.trigger, now.clock_ms) } else { i64::MIN },
            next_poll: Duration::ZERO,
            silent_since: None,
            behind: false,
            listening_ms: if finite { i64::MIN } else { now.clock_ms },
            catch_up: 0,
        }
    }

    pub fn is_open(&self) -> bool {
        !matches!(self.stage, Stage::Closed | Stage::Opening)
    }

    pub fn found_nothing(&self) -> bool {
        self.silent_since.is_some()
    }

    /// Asks the sources as soon as the trigger allows.
    pub fn hurry(&mut self) {
        self.next_poll = Duration::ZERO;
        if let Stage::Asking(question) | Stage::Holding(question, _) = &mut self.stage {
            question.outdated = true;
        }
    }

    pub fn catch_up(&mut self, number: u64) {
        self.catch_up = self.catch_up.max(number);
        self.hurry();
    }

    /// Ends the input with what is there now, and drains after that.
    pub fn drain(&mut self) {
        (self.finite, self.drain) = (true, true);
    }
}

fn next_firing(trigger: Trigger, now_ms: i64) -> i64 {
    let Trigger::Interval(interval) = trigger else { return i64::MIN };
    let interval_ms = i64::try_from(interval.as_millis()).unwrap_or(i64::MAX).max(1);
    (now_ms - now_ms.rem_euclid(interval_ms)).saturating_add(interval_ms)
}

impl TriggerLoop {
    pub(super) fn sources_opened(&mut self, positions: Result<Vec<SourceCheckpoint>>) {
        self.intake.stage = if positions.is_ok() { Stage::Open } else { Stage::Closed };
        let positions = self.source_answer(positions);
        positions.into_iter().flatten().for_each(|position| self.record(Change::Positioned(position)));
    }

    pub(super) fn polled(&mut self, input: Result<Input>) {
        let Stage::Asking(question) = self.intake.stage else { return };
        self.intake.stage = self.source_answer(input).map_or(Stage::Open, |input| Stage::Holding(question, input));
    }

    /// A source's outage is waited out however long it lasts, since no batch is at stake.
    fn source_answer<T>(&mut self, answer: Result<T>) -> Option<T> {
        match answer {
            Ok(answer) => {
                if std::mem::take(&mut self.intake.backoff).is_failing() && !self.intake.finite {
                    self.intake.listening_ms = self.now.clock_ms;
                }
                Some(answer)
            }
            Err(error) => {
                self.intake.backoff.fail(self.now.steady);
                self.fault(error, false);
                None
            }
        }
    }

    pub(super) fn take_input(&mut self) {
        if self.checkpoint.drained {
            self.end_as(Ending::Finished);
        }
        let is_draining = self.checkpoint.pending.as_ref().is_some_and(|pending| pending.drains);
        if self.ending.is_some() || is_draining || !self.has_begun() {
            return;
        }
        let committed = catalog::committed_batches(&self.checkpoint);
        let may_plan = self.checkpoint.pending.is_none() && self.attempts.is_assigned();
        if self.rules.trigger == Trigger::Once && committed > self.first_batch {
            if may_plan {
                self.end_of_input();
            }
            return;
        }
        if may_plan {
            match std::mem::replace(&mut self.intake.stage, Stage::Open) {
                Stage::Holding(question, input) => self.consider(question, input),
                other => self.intake.stage = other,
            }
        }
        if self.ending.is_none() {
            self.ask();
        }
    }

    fn ask(&mut self) {
        if !matches!(self.intake.stage, Stage::Closed | Stage::Open) || !self.has_come(self.intake.backoff.until()) {
            return;
        }
        if !self.intake.is_open() {
            self.intake.stage = Stage::Opening;
            return self.commands.push(Command::OpenSources(self.checkpoint.sources.clone()));
        }
        let (trigger, finite) = (self.rules.trigger, self.intake.finite);
        let ahead = self.checkpoint.pending.is_some();
        let due = match trigger {
            // The next range is asked for during a batch only if it is already there, so it is the same either way.
            Trigger::Once => !ahead,
            _ if finite => true,
            Trigger::Interval(_) => !ahead && self.interval_fires(),
            _ if ahead => self.intake.behind,
            _ => self.has_come(self.intake.next_poll),
        };
        if due {
            let admission = if trigger == Trigger::Once { Admission::All } else { Admission::Limited };
            let forced = self.rules.runs_every_interval && matches!(trigger, Trigger::Interval(_)) && !finite;
            let poll = Poll { admission, now_ms: self.now.clock_ms, finite, forced };
            self.intake.behind = false;
            self.intake.stage = Stage::Asking(Question { poll, outdated: ahead, catch_up: self.intake.catch_up });
            self.commands.push(Command::Poll(poll));
        }
    }

    fn interval_fires(&mut self) -> bool {
        let (now_ms, next_ms) = (self.now.clock_ms, next_firing(self.rules.trigger, self.now.clock_ms));
        let fires = self.intake.next_trigger_ms <= now_ms || self.intake.backoff.is_failing();
        // This also brings the next firing forward if the clock was set back.
        self.intake.next_trigger_ms = next_ms;
        if !fires && self.rules.manual_clock {
            self.output.caught_up(self.intake.catch_up, catalog::committed_batches(&self.checkpoint));
        } else if !fires {
            self.has_come(self.now.steady + Duration::from_millis(next_ms.abs_diff(now_ms)));
        }
        fires
    }

    fn consider(&mut self, question: Question, input: Input) {
        let mut marks = watermarks::by_name(&self.rules.watermarks, &self.checkpoint.watermarks);
        if !input.ranges.is_empty() {
            (self.intake.silent_since, self.intake.next_poll) = (None, Duration::ZERO);
            self.intake.behind = input.backlogs.iter().any(|backlog| backlog.amount > 0);
            return self.plan(input, marks, false);
        }
        let warnings = self.warnings.malformed_by(self.now.steady);
        self.commands.extend(warnings.into_iter().map(Command::Warn));
        let Poll { finite, forced, .. } = question.poll;
        if question.outdated && !finite && self.rules.trigger == Trigger::Default {
            return;
        }
        let by_events = self.rules.evicts_by_watermark && self.eviction_ms(&marks) > self.last_eviction_ms();
        watermarks::advance(&self.rules.watermarks, &mut marks, &[], self.now.clock_ms, self.intake.listening_ms);
        let by_clock = !self.intake.ran_for_clock && self.clock_calls_for_batch(&marks);
        let silent_since = *self.intake.silent_since.get_or_insert(self.now.steady);
        let next = catalog::committed_batches(&self.checkpoint);
        if by_events || by_clock || forced {
            self.intake.ran_for_clock |= finite && by_clock;
            // Batches that the clock calls for never end, so whoever wants to catch up waits for just one.
            if !by_events || forced {
                self.output.caught_up(question.catch_up, next + 1);
            }
            self.plan(input, marks, false);
        } else if finite {
            self.end_of_input();
        } else {
            let delay = ((self.now.steady - silent_since) / 10).clamp(MIN_POLL_DELAY, MAX_POLL_DELAY);
            self.intake.next_poll = self.now.steady + delay.max((input.cost * POLL_REST_FACTOR).min(MAX_POLL_REST));
            self.output.caught_up(question.catch_up, next);
        }
    }

    /// Whether a timeout is due, or `idle_timeout` has moved the watermark to `marks` and that is worth a batch.
    fn clock_calls_for_batch(&self, marks: &[DeclaredWatermark]) -> bool {
        let (Some(last), now_ms) = (catalog::last_planned(&self.checkpoint), self.now.clock_ms) else { return false };
        let operators = catalog::last_operators(&self.checkpoint);
        let timed_out = operators.iter().any(|operator| operator.next_timeout_ms.is_some_and(|due| due <= now_ms));
        let eviction_ms = self.eviction_ms(marks);
        let evicts = catalog::next_eviction_ms(&self.checkpoint).is_some_and(|next| next <= eviction_ms);
        let pace_ms = self.rules.watermarks.iter().filter_map(|plan| plan.idle_timeout_ms).min().unwrap_or(i64::MAX);
        let shows = now_ms.saturating_sub(last.time_ms) >= pace_ms.max(MIN_IDLE_BATCH_MS);
        let advanced = self.rules.evicts_by_watermark && eviction_ms > last.eviction_watermark_ms;
        (timed_out && now_ms > last.time_ms && !self.intake.finite) || (advanced && (evicts || shows))
    }

    fn end_of_input(&mut self) {
        if !self.intake.drain {
            self.end_as(Ending::Finished);
        } else if let Some(last) = catalog::last_planned(&self.checkpoint).filter(|_| self.rules.evicts_by_watermark) {
            let input = Input { tables: last.tables.clone(), ..Input::default() };
            self.plan(input, watermarks::by_name(&self.rules.watermarks, &self.checkpoint.watermarks), true);
        } else {
            self.record(Change::Drained(true));
            self.end_as(Ending::Finished);
        }
    }

    fn plan(&mut self, input: Input, watermarks: Vec<DeclaredWatermark>, drains: bool) {
        let Input { ranges, tables, positions, backlogs, cost } = input;
        let planned = Planned {
            batch: catalog::committed_batches(&self.checkpoint),
            time_ms: self.now.clock_ms,
            late_watermark_ms: self.last_eviction_ms(),
            eviction_watermark_ms: self.eviction_ms(&watermarks).max(if drains { DRAINED_WATERMARK_MS } else { 0 }),
            sources: ranges,
            tables,
        };
        self.output.note_plan(planned.batch, cost, backlogs, self.now.steady);
        self.record(Change::Planned(PlannedBatch { planned: Some(planned), watermarks, drains }));
        positions.into_iter().for_each(|position| self.record(Change::Positioned(position)));
    }

    fn last_eviction_ms(&self) -> i64 {
        catalog::last_planned(&self.checkpoint).map_or(0, |last| last.eviction_watermark_ms)
    }

    fn eviction_ms(&self, marks: &[DeclaredWatermark]) -> i64 {
        watermarks::combine(self.rules.policy, marks, self.last_eviction_ms())
    }
}
