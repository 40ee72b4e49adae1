//! What the log's records mean.
//!
//! Every driver applies the same records to its [`Catalog`]. The trigger loop applies each change to its own
//! copy of one query's checkpoint, with the same function, at the moment that it decides on it.

use tidewheel_checkpoint::state;
use tidewheel_proto::log_record::Record;
use tidewheel_proto::query_change::Change;
use tidewheel_proto::{
    BatchMetrics, Catalog, Committed, CommittedBatch, JobEntry, LogRecord, OperatorMetrics, Planned, QueryChange,
    QueryChanges, QueryCheckpoint, QueryEntry,
};

/// How many committed batches a checkpoint remembers, beside any that are not yet published.
const REMEMBERED_BATCHES: usize = 10;
/// How many jobs are still listed once they have ended.
const REMEMBERED_JOBS: usize = 100;

/// Applies one entry of the log.
pub(crate) fn apply(catalog: &mut Catalog, record: LogRecord) {
    match record.record {
        Some(Record::Submitted(job)) => {
            catalog.jobs.retain(|other| other.name != job.name);
            let mut surplus = catalog.jobs.iter().filter(|job| is_over(job)).count().saturating_sub(REMEMBERED_JOBS);
            catalog.jobs.retain(|job| {
                let forget = surplus > 0 && is_over(job);
                surplus -= usize::from(forget);
                !forget
            });
            catalog.jobs.push(job);
        }
        Some(Record::StopRequested(request)) => {
            if let Some(job) = catalog.jobs.iter_mut().find(|job| job.submission == request.submission) {
                job.stop = request.stop;
            }
        }
        Some(Record::Query(changes)) => {
            if let Some(job) = catalog.jobs.iter_mut().find(|job| job.submission == changes.submission) {
                apply_to_job(job, changes);
            }
        }
        None => {}
    }
}

fn apply_to_job(job: &mut JobEntry, changes: QueryChanges) {
    let Some(query) = job.queries.iter_mut().find(|query| query.name == changes.query) else { return };
    for change in changes.changes.into_iter().filter_map(|change| change.change) {
        match change {
            Change::Ended(outcome) => query.outcome = Some(outcome),
            Change::Released(_) => query.released = true,
            change => drop(apply_to_query(query.checkpoint.get_or_insert_default(), change)),
        }
    }
    if is_over(job) {
        // The manifests hold the rest now, and the job's secrets need not outlive it.
        job.job.clear();
        for checkpoint in job.queries.iter_mut().filter_map(|query| query.checkpoint.as_mut()) {
            checkpoint.state.clear();
            checkpoint.sources.iter_mut().for_each(|source| (source.position, source.ranges) = Default::default());
            checkpoint.batches.drain(..checkpoint.batches.len().saturating_sub(1));
        }
    }
}

/// Applies one change to a query. Returns the state files that it makes garbage.
pub(crate) fn apply_to_query(checkpoint: &mut QueryCheckpoint, change: Change) -> Vec<String> {
    match change {
        Change::Began(term) => checkpoint.term = term,
        Change::Positioned(new) => match checkpoint.sources.iter_mut().find(|source| source.name == new.name) {
            Some(source) => (source.position, source.ranges) = (new.position, new.ranges),
            None => checkpoint.sources.push(new),
        },
        Change::Placed(placement) => checkpoint.placement = Some(placement),
        Change::Planned(batch) => {
            for planned in batch.planned.iter() {
                for range in &planned.sources {
                    if let Some(source) = checkpoint.sources.iter_mut().find(|source| source.name == range.source) {
                        source.ranges.push(range.range.clone());
                        source.last_data_ms = Some(planned.time_ms);
                    }
                }
            }
            checkpoint.pending = Some(batch);
        }
        Change::Committed(committed) => return commit(checkpoint, committed),
        Change::Published(published) => {
            checkpoint.published = published;
            let done = checkpoint.batches.iter().take_while(|batch| id_of(batch) < published).count();
            checkpoint.batches[..done].iter_mut().for_each(|batch| batch.staged.clear());
            checkpoint.batches.drain(..done.min(checkpoint.batches.len().saturating_sub(REMEMBERED_BATCHES)));
        }
        Change::Drained(_) => checkpoint.drained = true,
        Change::Ended(_) | Change::Released(_) => {}
    }
    Vec::new()
}

fn commit(checkpoint: &mut QueryCheckpoint, committed: Committed) -> Vec<String> {
    let Committed { batch, attempt, state, staged, watermarks, metrics } = committed;
    let pending = checkpoint.pending.take_if(|pending| pending.planned.as_ref().is_some_and(|it| it.batch == batch));
    let Some(pending) = pending else { return Vec::new() };
    if let Some(metrics) = &metrics {
        count(checkpoint, metrics);
    }
    checkpoint.watermarks = watermarks;
    checkpoint.drained |= pending.drains;
    checkpoint.batches.push(CommittedBatch { planned: pending.planned, attempt, staged, metrics });
    state.map_or_else(Vec::new, |change| state::apply(&mut checkpoint.state, &change))
}

fn count(checkpoint: &mut QueryCheckpoint, metrics: &BatchMetrics) {
    let totals = checkpoint.totals.get_or_insert_default();
    totals.input_rows += metrics.sources.iter().map(|source| source.rows).sum::<u64>();
    totals.malformed_records += metrics.sources.iter().map(|source| source.malformed).sum::<u64>();
    totals.late_rows += metrics.operators.iter().map(|operator| operator.rows_dropped_by_watermark).sum::<u64>();
    totals.future_rows += metrics.event_times.iter().map(|times| times.too_far_ahead).sum::<u64>();
    totals.output_rows += metrics.output_rows;
}

/// The record of some changes to one query.
pub(crate) fn record_of(submission: &str, query: &str, changes: Vec<Change>) -> LogRecord {
    let changes = changes.into_iter().map(|change| QueryChange { change: Some(change) }).collect();
    let changes = QueryChanges { submission: submission.to_owned(), query: query.to_owned(), changes };
    LogRecord { record: Some(Record::Query(changes)) }
}

/// The job of this submission.
pub(crate) fn job<'a>(catalog: &'a Catalog, submission: &str) -> Option<&'a JobEntry> {
    catalog.jobs.iter().find(|job| job.submission == submission)
}

/// One query of this submission.
pub(crate) fn query<'a>(catalog: &'a Catalog, submission: &str, name: &str) -> Option<&'a QueryEntry> {
    job(catalog, submission)?.queries.iter().find(|query| query.name == name)
}

/// Whether every query has ended and handed back its checkpoint.
pub(crate) fn is_over(job: &JobEntry) -> bool {
    job.queries.iter().all(|query| query.released)
}

/// A committed batch's number.
pub(crate) fn id_of(batch: &CommittedBatch) -> u64 {
    batch.planned.as_ref().map_or(0, |planned| planned.batch)
}

/// The plan of the last committed batch.
pub(crate) fn last_planned(checkpoint: &QueryCheckpoint) -> Option<&Planned> {
    checkpoint.batches.last()?.planned.as_ref()
}

/// How many batches are committed, which is the number of the next.
pub(crate) fn committed_batches(checkpoint: &QueryCheckpoint) -> u64 {
    last_planned(checkpoint).map_or(0, |planned| planned.batch + 1)
}

/// How the last committed batch left each operator.
pub(crate) fn last_operators(checkpoint: &QueryCheckpoint) -> &[OperatorMetrics] {
    checkpoint.batches.last().and_then(|batch| batch.metrics.as_ref()).map_or(&[], |metrics| &metrics.operators)
}

/// The watermark at which state will next be evicted.
pub(crate) fn next_eviction_ms(checkpoint: &QueryCheckpoint) -> Option<i64> {
    last_operators(checkpoint).iter().filter_map(|operator| operator.next_eviction_ms).min()
}

/// How many groups wait for the watermark to close their windows.
pub(crate) fn open_windows(checkpoint: &QueryCheckpoint) -> u64 {
    last_operators(checkpoint).iter().map(|operator| operator.open_windows).sum()
}
