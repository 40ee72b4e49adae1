//! A bar on the terminal while a job works through a long backlog.

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use tidewheel_driver::web::counted;
use tidewheel_executor::Executor;
use tidewheel_job::Job;
use tidewheel_proto::JobStatus;

/// Shorter work is over before a bar would be read.
const SHOW_AFTER: Duration = Duration::from_secs(1);
const TEMPLATE: &str = "{spinner} {elapsed_precise} {bar:30} {percent:>3}% {wide_msg}";

static SHOWN: Mutex<Option<ProgressBar>> = Mutex::new(None);

/// Runs code that writes to the terminal, with the bar out of its way.
pub(super) fn above<T>(write: impl FnOnce() -> T) -> T {
    let shown = SHOWN.lock().clone();
    match shown {
        Some(bar) => bar.suspend(write),
        None => write(),
    }
}

/// Follows a job's backlog: the input that waits for later batches or, if one batch has taken it all, that batch's
/// tasks. Dropping it clears the bar.
pub(super) struct Backlog {
    /// The executor, if it is in this process.
    executor: Option<Executor>,
    /// While it follows tasks, how many batches came before theirs.
    batches: Option<u64>,
    /// When the present backlog was first seen, and the most that it has been.
    spell: Option<(Instant, u64)>,
}

impl Backlog {
    /// `None` unless standard error is a terminal. Results that print there show progress themselves, and
    /// a bar would be drawn through them.
    pub fn on_terminal(job: &Job, executor: Option<Executor>) -> Option<Self> {
        let mut sinks = job.queries.iter().flat_map(|query| &query.sinks);
        let prints_results = io::stdout().is_terminal() && sinks.any(|sink| sink.connector.format == "console");
        (io::stderr().is_terminal() && !prints_results).then(|| Self { executor, batches: None, spell: None })
    }

    /// Shows, moves or clears the bar.
    pub fn update(&mut self, job: &JobStatus) {
        let sources = job.queries.iter().flat_map(|query| &query.sources);
        let backlogs = sources.filter_map(|source| source.backlog.as_ref()).filter(|each| each.amount > 0);
        let mut waiting: Vec<_> = backlogs.map(|each| (each.amount, each.unit.as_str())).collect();
        let batches = waiting.is_empty().then(|| job.queries.iter().map(|query| query.batches).sum());
        if std::mem::replace(&mut self.batches, batches) != batches {
            self.clear();
        }
        if waiting.is_empty() {
            waiting.extend(self.executor.as_ref().map(|executor| (executor.waiting_tasks() as u64, "tasks")));
        }
        let left: u64 = waiting.iter().map(|(amount, _)| amount).sum();
        if left == 0 {
            return self.clear();
        }
        let (since, most) = self.spell.get_or_insert((Instant::now(), 0));
        *most = left.max(*most);
        if since.elapsed() < SHOW_AFTER {
            return;
        }
        let rows = job.queries.iter().filter_map(|query| query.totals).map(|totals| totals.input_rows).sum();
        let amounts: Vec<_> = waiting.iter().map(|(amount, unit)| format!("{amount} {unit}")).collect();
        let new_bar = || {
            let style = ProgressStyle::with_template(TEMPLATE).unwrap_or_else(|_| ProgressStyle::default_bar());
            ProgressBar::new(*most).with_style(style).with_elapsed(since.elapsed())
        };
        let bar = SHOWN.lock().get_or_insert_with(new_bar).clone();
        bar.set_length(*most);
        bar.set_position(*most - left);
        let read = if rows > 0 { format!(", {} read", counted(rows, "row")) } else { String::new() };
        bar.set_message(format!("{} to go{read}", amounts.join(" and ")));
    }

    fn clear(&mut self) {
        self.spell = None;
        if let Some(bar) = SHOWN.lock().take() {
            bar.finish_and_clear();
        }
    }
}

impl Drop for Backlog {
    fn drop(&mut self) {
        self.clear();
    }
}
