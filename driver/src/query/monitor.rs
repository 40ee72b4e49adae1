//! What is known of a running query beyond what the log holds.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};
use tidewheel_error::{Error, Result};
use tidewheel_job::Job;
use tidewheel_plan::physical::{QueryPlan, WatermarkPolicy};
use tidewheel_proto::job_event::Event;
use tidewheel_proto::{
    Backlog, ConsoleOutput, DeclaredWatermark, Progress, QueryStatus, RunState, SourceStatus, WatermarkStatus,
};

use crate::clock::system_ms;

/// How many batches' reports are kept.
const MAX_PROGRESS: usize = 300;
/// How many warnings are kept.
const MAX_WARNINGS: usize = 10;

/// A query's threads write here, and anyone may read. All text is stripped of secrets on its way in.
pub(crate) struct Monitor {
    job: Arc<Job>,
    query: String,
    report: Box<dyn Fn(Event) + Send + Sync>,
    live: Mutex<Live>,
    changed: Condvar,
}

#[derive(Default)]
struct Live {
    status: QueryStatus,
    progress: VecDeque<Progress>,
    caught_up: u64,
    result: Option<Result<()>>,
}

impl Monitor {
    /// Watches a query of `job`, and passes its progress, output and warnings on to `report`.
    pub fn new(job: Arc<Job>, query: &str, report: impl Fn(Event) + Send + Sync + 'static) -> Self {
        Self { job, query: query.to_owned(), report: Box::new(report), live: Mutex::default(), changed: Condvar::new() }
    }

    /// The parts of a status that the log does not hold, with the last `history` reports.
    pub fn status(&self, history: u32) -> QueryStatus {
        let live = self.live.lock();
        let progress =
            live.progress.iter().skip(live.progress.len().saturating_sub(history as usize)).cloned().collect();
        QueryStatus { progress, ..live.status.clone() }
    }

    pub(super) fn describe(&self, plan: &QueryPlan) {
        let sources = plan.sources.iter().map(|source| SourceStatus {
            name: source.name.clone(),
            format: source.format.clone(),
            ..SourceStatus::default()
        });
        let watermarks = plan.watermarks.iter().map(|mark| WatermarkStatus {
            current: Some(DeclaredWatermark { name: mark.name.clone(), ..DeclaredWatermark::default() }),
            column: mark.column.clone(),
            delay_ms: mark.delay_ms,
            idle_timeout_ms: mark.idle_timeout_ms,
            max_future_ms: mark.max_future_ms,
        });
        let status = &mut self.live.lock().status;
        (status.plan, status.output_mode) = (self.job.redact(&plan.to_string()), plan.output_mode.to_string());
        (status.sources, status.watermarks) = (sources.collect(), watermarks.collect());
        status.watermark_policy_max = plan.watermark_policy == WatermarkPolicy::Max;
    }

    pub fn set_activity(&self, (state, message): (RunState, &str)) {
        let mut live = self.live.lock();
        let starts_waiting = state == RunState::Waiting && live.status.state() != state;
        live.status.set_state(state);
        message.clone_into(&mut live.status.message);
        drop(live);
        if starts_waiting {
            self.announce("waiting for an executor: there is none that can run it".to_owned());
        }
    }

    pub(super) fn set_backlogs(&self, backlogs: &[Backlog]) {
        for (source, backlog) in self.live.lock().status.sources.iter_mut().zip(backlogs) {
            source.backlog = Some(backlog.clone());
        }
    }

    pub(super) fn progress(&self, progress: Progress) {
        let mut live = self.live.lock();
        if live.progress.len() == MAX_PROGRESS {
            live.progress.pop_front();
        }
        live.progress.push_back(progress.clone());
        drop(live);
        let listened = Error::catch_panic("a progress listener", || {
            (self.report)(Event::Progress(progress));
            Ok(())
        });
        listened.unwrap_or_else(|error| self.warn(&error.to_string()));
    }

    pub(super) fn output(&self, output: ConsoleOutput) {
        (self.report)(Event::Output(output));
    }

    /// Logs a warning and keeps it, unless it is among those that are kept already.
    pub fn warn(&self, warning: &str) {
        let warning = self.job.redact(warning);
        let mut live = self.live.lock();
        let warnings = &mut live.status.warnings;
        if !warnings.contains(&warning) {
            warnings.push(warning.clone());
            warnings.drain(..warnings.len().saturating_sub(MAX_WARNINGS));
            drop(live);
            self.announce(warning);
        }
    }

    pub fn retrying(&self, error: &Error) {
        self.announce(format!("{}; trying again", self.note_error(error)));
    }

    pub(super) fn caught_up(&self, request: u64) {
        self.live.lock().caught_up = request;
        self.changed.notify_all();
    }

    /// Notes that nothing more will be done for the query here.
    pub fn finish(&self, result: Result<()>) {
        let result = result.map_err(|error| self.job.redact_error(error));
        self.set_activity(match &result {
            Ok(()) => (RunState::Finished, "Stopped"),
            Err(error) => {
                self.note_error(error);
                (RunState::Failed, "Terminated with an error")
            }
        });
        self.live.lock().result = Some(result);
        self.changed.notify_all();
    }

    /// Waits for the end, or until a request to catch up is met. Gives `None` if `deadline` came first.
    pub fn wait(&self, catch_up: Option<u64>, deadline: Option<std::time::Instant>) -> Option<Result<()>> {
        let mut live = self.live.lock();
        while live.result.is_none() && catch_up.is_none_or(|request| live.caught_up < request) {
            match deadline {
                Some(deadline) if self.changed.wait_until(&mut live, deadline).timed_out() => {
                    return live.result.clone();
                }
                Some(_) => {}
                None => self.changed.wait(&mut live),
            }
        }
        Some(live.result.clone().unwrap_or(Ok(())))
    }

    fn note_error(&self, error: &Error) -> String {
        let status = &mut self.live.lock().status;
        (status.last_error, status.last_error_ms) = (self.job.redact(&error.to_string()), Some(system_ms()));
        status.last_error.clone()
    }

    fn announce(&self, warning: String) {
        tracing::warn!(job = self.job.name, "query `{}`: {warning}", self.query);
        (self.report)(Event::Warning(warning));
    }
}
