//! Putting a status together from the log and the monitors.

use std::sync::Arc;

use futures::future::BoxFuture;
use tidewheel_error::{Error, Result};
use tidewheel_proto::{ClusterStatus, JobStatus, Outcome, QueryEntry, QueryStatus, RunState, SourceStatus};

use crate::catalog;

/// A read-only view of a driver, or of a job under [`run`](crate::run).
#[derive(Clone)]
pub struct Observer(pub(crate) Arc<dyn Fn(u32) -> BoxFuture<'static, ClusterStatus> + Send + Sync>);

impl Observer {
    /// How things stand, with at most `history` reports for each query. A driver that does not lead asks the one
    /// that does, and if there is none, tells what it knows itself.
    pub async fn status(&self, history: u32) -> ClusterStatus {
        (self.0)(history).await
    }
}

/// A query's status. `live` is what its monitor tells, if this driver runs the query or did.
pub(crate) fn of_query(entry: &QueryEntry, live: Option<QueryStatus>) -> QueryStatus {
    let mut status = live.unwrap_or_default();
    status.name.clone_from(&entry.name);
    // The log of a `run` is gone by the time its checkpoint is handed back, so only the monitor knows of that.
    let is_over = entry.released || status.state() == RunState::Finished;
    if let Some(outcome) = entry.outcome.as_ref().filter(|_| is_over) {
        status.set_state(match outcome {
            Outcome { failure: Some(_), .. } => RunState::Failed,
            Outcome { stopped: true, .. } => RunState::Stopped,
            _ => RunState::Finished,
        });
        status.message = if status.state() == RunState::Failed { "Terminated with an error" } else { "Stopped" }.into();
        outcome.failure.iter().for_each(|failure| status.last_error.clone_from(&failure.message));
    }
    let Some(checkpoint) = &entry.checkpoint else { return status };
    if status.sources.is_empty() {
        let named = checkpoint.sources.iter().map(|source| (source.name.clone(), source.format.clone()));
        status.sources = named.map(|(name, format)| SourceStatus { name, format, ..SourceStatus::default() }).collect();
    }
    for source in &mut status.sources {
        source.last_data_ms =
            checkpoint.sources.iter().find(|it| it.name == source.name).and_then(|it| it.last_data_ms);
    }
    for current in status.watermarks.iter_mut().filter_map(|mark| mark.current.as_mut()) {
        if let Some(stored) = checkpoint.watermarks.iter().find(|stored| stored.name == current.name) {
            current.clone_from(stored);
        }
    }
    let declares_watermark = !status.watermarks.is_empty() || !checkpoint.watermarks.is_empty();
    let is_placed = entry.outcome.is_none() && status.state() != RunState::Waiting;
    QueryStatus {
        id: checkpoint.query_id.clone(),
        batches: catalog::committed_batches(checkpoint),
        totals: Some(checkpoint.totals.unwrap_or_default()),
        watermark_ms: declares_watermark
            .then(|| catalog::last_planned(checkpoint).map_or(0, |it| it.eviction_watermark_ms)),
        next_eviction_ms: catalog::next_eviction_ms(checkpoint),
        open_windows: catalog::open_windows(checkpoint),
        partitions: checkpoint.placement.clone().filter(|_| is_placed).unwrap_or_default().partitions,
        drained: checkpoint.drained,
        ..status
    }
}

/// A job's status. Its state is the one among its queries' that most needs attention.
pub(crate) fn of_job(name: &str, submitted_ms: i64, queries: Vec<QueryStatus>) -> JobStatus {
    use RunState::{Failed, Finished, Retrying, Running, Starting, Stopped, Stopping, Waiting};
    let mut by_urgency = [Waiting, Retrying, Starting, Running, Stopping, Failed, Stopped].into_iter();
    let state = by_urgency.find(|&state| queries.iter().any(|query| query.state() == state)).unwrap_or(Finished);
    JobStatus { name: name.to_owned(), state: state.into(), submitted_ms, queries }
}

/// What an outcome means to whoever waited for the query.
pub(crate) fn result_of(query: &str, outcome: &Outcome) -> Result<()> {
    outcome
        .failure
        .clone()
        .map_or(Ok(()), |failure| Err(Error::from(failure).at(format_args!("query `{query}` failed"))))
}
