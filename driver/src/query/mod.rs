//! Carrying out a trigger loop's commands.
//!
//! A query has three threads. The loop's own appends to the log and waits for the executors, which is all that
//! lies between one batch and the next. The sources' and the sinks' threads do their work meanwhile, and answer
//! through the loop's [`Mailbox`].

mod calls;
mod monitor;
mod progress;
mod sinks;
mod sources;
mod worker;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use calls::vet;
pub(crate) use monitor::Monitor;
use tidewheel_connectors::ConnectorContext;
use tidewheel_error::{Error, ErrorKind, Result};
use tidewheel_job::Job;
use tidewheel_plan::physical::QueryPlan;
use tidewheel_proto::query_change::Change;
use tidewheel_proto::{Attempt, Outcome, QueryEntry, Witness};
use tidewheel_storage::Location;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};
pub(crate) use worker::spawn_thread;

use self::calls::Calls;
use self::sinks::Sinks;
use self::sources::Sources;
use self::worker::Worker;
use crate::clock::{Clock, system_ms};
use crate::log::{Log, Standing};
use crate::pool::Pool;
use crate::trigger::{Command, Event, Now, Rules, TriggerLoop};
use crate::{catalog, crash};

/// How long a source that is stuck in a call may hold up the end of its query.
const SOURCES_GRACE: Duration = Duration::from_secs(10);

/// Where a query's events go. Each kind of work has one answer under way at most, which bounds it.
pub(crate) type Mailbox = mpsc::UnboundedSender<Event>;
/// The other end of a [`Mailbox`].
pub(crate) type Inbox = mpsc::UnboundedReceiver<Event>;

/// A query's place in a log, for as long as one term lasts.
#[derive(Clone)]
pub(crate) struct Seat {
    pub log: Arc<Log>,
    pub term: u64,
    pub submission: String,
    pub query: String,
}

impl Seat {
    pub fn append(&self, changes: Vec<Change>) -> Result<()> {
        self.log.append(self.term, &catalog::record_of(&self.submission, &self.query, changes))
    }

    /// The query, as the log has it.
    pub fn entry(&self) -> Result<QueryEntry> {
        let entry = self.log.read(|replica| catalog::query(replica.catalog(), &self.submission, &self.query).cloned());
        entry.ok_or_else(|| Error::internal(format_args!("the log has no query `{}`", self.query)))
    }

    /// Runs `body`, which ends the query in the log unless it fails. If it does, that failure ends the query.
    /// An error from here means that the log took no more.
    pub fn conclude(&self, body: impl FnOnce() -> Result<Outcome>) -> Result<Outcome> {
        Error::catch_panic("the driver", body).or_else(|error| {
            let outcome = Outcome { failure: Some(error.into()), stopped: false };
            self.append(vec![Change::Ended(outcome.clone())]).map(|()| outcome)
        })
    }
}

/// All that running a query takes.
pub(crate) struct Query {
    pub seat: Seat,
    /// With its schemas pinned.
    pub job: Arc<Job>,
    pub plan: Arc<QueryPlan>,
    /// Its part of the checkpoint.
    pub folder: Location,
    pub drain: bool,
    pub pool: Arc<Pool>,
    /// If set, an executor gets work only once it has compiled the query and seen this file.
    pub witness: Option<Witness>,
    /// Whether what console sinks print goes to the monitor, in place of standard output.
    pub reports_output: bool,
    pub clock: Option<Arc<dyn Clock>>,
    pub runtime: Handle,
    pub monitor: Arc<Monitor>,
    pub mailbox: Mailbox,
}

/// What a query's three threads share.
struct Shared {
    query: Query,
    id: String,
    attempt: Attempt,
}

impl Shared {
    fn context(&self, folder: Location) -> ConnectorContext {
        ConnectorContext {
            query_id: self.id.clone(),
            query: self.query.plan.name.clone(),
            folder,
            attempt: self.attempt,
        }
    }

    /// Calls a connector, which may be a user's own code.
    fn guard<T>(&self, kind: &str, name: &str, call: impl FnOnce() -> Result<T>) -> Result<T> {
        let result = Error::catch_panic("it", call);
        result.map_err(|error| self.query.job.redact_error(error.at(format_args!("{kind} `{name}`"))))
    }

    /// Garbage that is left now does no harm, and goes with the next sweep.
    fn tolerate(&self, cleaning: Result<()>) {
        if let Err(error) = cleaning {
            self.query.monitor.warn(&format!("could not clean up: {error}"));
        }
    }

    fn answer(&self, event: Event) {
        // The loop may have ended, and then it needs no answer.
        let _ = self.query.mailbox.send(event);
    }
}

impl Query {
    /// Runs the query on this thread until the log holds its end, or takes no more.
    pub fn run(self, inbox: Inbox) -> Result<Outcome> {
        let entry = self.seat.entry()?;
        let checkpoint = entry.checkpoint.clone().unwrap_or_default();
        let started = Instant::now();
        let rules = Rules::of(&self.plan, self.drain, self.clock.is_some());
        if rules.drains_at_stop() {
            tracing::info!("query `{}` has an endless trigger, so it will drain when it is stopped", self.plan.name);
        }
        let trigger = TriggerLoop::new(rules, &entry, self.seat.term, self.now(started));
        self.monitor.describe(&self.plan);
        self.plan.warnings.iter().for_each(|warning| self.monitor.warn(warning));
        let standing = self.seat.log.watch();
        let shared = Arc::new(Shared { id: checkpoint.query_id.clone(), attempt: trigger.attempt(), query: self });
        let (for_sources, for_sinks) = (shared.clone(), shared.clone());
        let pending = checkpoint.pending.as_ref().and_then(|pending| pending.planned.as_ref());
        let last = pending.or(catalog::last_planned(&checkpoint)).cloned();
        let mut runner = Runner {
            sources: Worker::start("sources", move || Sources::new(for_sources, last.as_ref()))?,
            sinks: Worker::start("sinks", move || Sinks::new(for_sinks, &checkpoint, entry.first_batch))?,
            calls: Calls::new(shared.clone())?,
            shared,
            trigger,
            inbox,
            standing,
            started,
        };
        let outcome = runner.run();
        // A driver that was only deposed leaves the executors their state, for the next leader.
        if outcome.as_ref().is_err_and(|error| error.kind() != ErrorKind::Transient) {
            runner.calls.release();
        }
        runner.calls.finish();
        runner.sources.finish(Some(SOURCES_GRACE));
        runner.sinks.finish(None);
        outcome
    }

    fn now(&self, started: Instant) -> Now {
        Now { clock_ms: self.clock.as_ref().map_or_else(system_ms, |clock| clock.now_ms()), steady: started.elapsed() }
    }
}

struct Runner {
    shared: Arc<Shared>,
    trigger: TriggerLoop,
    calls: Calls,
    sources: Worker<Sources>,
    sinks: Worker<Sinks>,
    inbox: Inbox,
    standing: watch::Receiver<Standing>,
    started: Instant,
}

impl Runner {
    fn run(&mut self) -> Result<Outcome> {
        let shared = self.shared.clone();
        let query = &shared.query;
        let mut event = self.calls.executors();
        loop {
            let mut logged = false;
            for command in self.trigger.handle(event, query.now(self.started)) {
                match command {
                    Command::Log(changes) => {
                        append(&query.seat, changes)?;
                        logged = true;
                    }
                    Command::OpenSources(stored) => self.sources.send(|sources| sources.open(stored)),
                    Command::Poll(poll) => self.sources.send(move |sources| sources.poll(poll)),
                    Command::Consumed(planned) => self.sources.send(move |sources| sources.consumed(&planned)),
                    Command::Assign(assignment) => self.calls.assign(assignment),
                    Command::Run(attempt, planned) => self.calls.run(attempt, planned),
                    Command::Release => self.calls.release(),
                    Command::OpenSinks => self.sinks.send(Sinks::open),
                    Command::Publish(batch, trace) => self.sinks.send(move |sinks| sinks.publish(&batch, trace)),
                    Command::Forget(batch) => self.sinks.send(move |sinks| sinks.forget(&batch)),
                    Command::Delete(names) => self.sinks.send(move |sinks| sinks.delete_state(&names)),
                    Command::Sweep(attempt, keep) => self.sinks.send(move |sinks| sinks.sweep(attempt, keep)),
                    Command::Warn(warning) => query.monitor.warn(&warning),
                    Command::Retrying(error) => query.monitor.retrying(&error),
                    Command::CaughtUp(request) => query.monitor.caught_up(request),
                    Command::End(outcome) => return Ok(outcome),
                }
            }
            query.monitor.set_activity(self.trigger.activity());
            event = if logged { Event::Logged } else { query.runtime.block_on(self.next_event())? };
        }
    }

    async fn next_event(&mut self) -> Result<Event> {
        let (term, wake_in) = (self.shared.query.seat.term, self.trigger.wake_in());
        self.standing.borrow_and_update().check(term)?;
        // The executors come first, so that a call that was just made starts before anything else is looked at.
        Ok(tokio::select! {
            biased;
            event = self.calls.next_event() => event,
            Some(event) = self.inbox.recv() => event,
            _ = self.standing.changed() => Event::Tick,
            () = async { tokio::time::sleep(wake_in.unwrap_or_default()).await }, if wake_in.is_some() => Event::Tick,
        })
    }
}

fn append(seat: &Seat, changes: Vec<Change>) -> Result<()> {
    let commits = changes.iter().any(|change| matches!(change, Change::Committed(_)));
    let plans = changes.iter().any(|change| matches!(change, Change::Planned(_)));
    let pass =
        |points: [(bool, &str); 2]| points.iter().filter(|point| point.0).for_each(|point| crash::point(point.1));
    pass([(commits, "before-commit"), (plans, "before-plan")]);
    seat.append(changes)?;
    pass([(commits, "after-commit"), (plans, "after-plan")]);
    Ok(())
}
