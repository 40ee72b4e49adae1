//! The cluster, its jobs and their queries as JSON.

use serde_json::{Value, json};
use tidewheel_proto::executor_status::State;
use tidewheel_proto::{
    ClusterStatus, DriverStatus, ExecutorStatus, JobStatus, OperatorMetrics, Progress, QueryStatus, RunState,
    SourceStatus, WatermarkStatus,
};

use super::{diagnose, instant, progress_json};

/// What to give of a query's recent batches, beside the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detail {
    /// Nothing.
    Summary,
    /// `history`: the few figures that the page draws.
    Charts,
    /// `recentProgress`: whole reports, as Spark gives them.
    Reports,
}

/// The drivers, the executors and every job.
pub fn cluster_json(cluster: &ClusterStatus, detail: Detail) -> Value {
    let drivers = cluster.drivers.iter().map(|driver| {
        json!({ "id": driver.id, "address": driver.address, "role": driver_role(driver, cluster), "lag": driver.lag })
    });
    json!({
        "timestamp": instant(cluster.now_ms),
        "leader": cluster.leader,
        "term": cluster.term,
        "drivers": drivers.collect::<Value>(),
        "executors": cluster.executors.iter().map(|each| executor(each, cluster)).collect::<Value>(),
        "jobs": cluster.jobs.iter().map(|job| job_json(job, cluster.now_ms, detail)).collect::<Value>(),
    })
}

/// One job and its queries.
pub fn job_json(job: &JobStatus, now_ms: i64, detail: Detail) -> Value {
    json!({
        "name": job.name,
        "state": state_name(job.state()),
        "submitted": instant(job.submitted_ms),
        "queries": job.queries.iter().map(|each| query(each, now_ms, detail)).collect::<Value>(),
    })
}

/// The word for a state, such as `running`.
pub fn state_name(state: RunState) -> String {
    state.as_str_name().to_ascii_lowercase()
}

/// `leader`, `follower` or `unreachable`.
pub fn driver_role(driver: &DriverStatus, cluster: &ClusterStatus) -> &'static str {
    match (cluster.leader == Some(driver.id), driver.reachable) {
        (true, _) => "leader",
        (false, true) => "follower",
        (false, false) => "unreachable",
    }
}

fn executor(executor: &ExecutorStatus, cluster: &ClusterStatus) -> Value {
    let mut partitions = Vec::new();
    for job in &cluster.jobs {
        for query in job.queries.iter().filter(|query| !has_ended(query)) {
            let held = query.partitions.iter().filter(|partition| partition.executor == executor.address);
            partitions.extend(held.filter_map(|partition| partition.key_groups).map(|groups| {
                json!({ "job": job.name, "query": query.name, "keyGroups": { "start": groups.start, "end": groups.end } })
            }));
        }
    }
    json!({
        "address": executor.address,
        "state": executor.state().as_str_name().to_ascii_lowercase(),
        "alive": executor.state() != State::Lost,
        "problem": text_if_any(&executor.problem),
        "cores": executor.cores,
        "memoryLimitBytes": executor.memory_limit,
        "lastHeartbeat": instant(executor.last_heartbeat_ms),
        "partitions": partitions,
    })
}

pub(super) fn has_ended(query: &QueryStatus) -> bool {
    matches!(query.state(), RunState::Stopped | RunState::Finished | RunState::Failed)
}

fn query(query: &QueryStatus, now_ms: i64, detail: Detail) -> Value {
    let totals = query.totals.unwrap_or_default();
    let mut object = json!({
        "name": query.name,
        "id": query.id,
        "state": state_name(query.state()),
        "message": query.message,
        "diagnosis": diagnose(query, now_ms),
        "error": text_if_any(&query.last_error),
        "errorTimestamp": query.last_error_ms.map(instant),
        "warnings": query.warnings,
        "outputMode": query.output_mode,
        "batches": query.batches,
        "totals": {
            "numInputRows": totals.input_rows,
            "numOutputRows": totals.output_rows,
            "numRowsDroppedByWatermark": totals.late_rows,
            "numMalformedRecords": totals.malformed_records,
            "numRowsBeyondMaxFuture": totals.future_rows,
        },
        "watermark": query.watermark_ms.map(instant),
        "openWindows": query.open_windows,
        "drained": query.drained,
        "sources": query.sources.iter().map(source).collect::<Value>(),
        "watermarks": query.watermarks.iter().map(watermark).collect::<Value>(),
        "plan": query.plan,
        "lastProgress": query.progress.last().map(progress_json),
    });
    match detail {
        Detail::Summary => {}
        Detail::Charts => object["history"] = query.progress.iter().map(chart_point).collect(),
        Detail::Reports => object["recentProgress"] = query.progress.iter().map(progress_json).collect(),
    }
    object
}

fn source(source: &SourceStatus) -> Value {
    let backlog = source.backlog.clone().unwrap_or_default();
    json!({
        "name": source.name,
        "format": source.format,
        "backlog": backlog.amount,
        "backlogUnit": backlog.unit,
        "lastData": source.last_data_ms.map(instant),
    })
}

fn watermark(watermark: &WatermarkStatus) -> Value {
    let current = watermark.current.clone().unwrap_or_default();
    json!({
        "name": current.name,
        "column": watermark.column,
        "delayMs": watermark.delay_ms,
        "watermark": instant(current.watermark_ms),
        "maxEventTime": current.max_event_time_ms.map(instant),
        "lastRows": current.last_rows_ms.map(instant),
        "idle": current.idle,
    })
}

fn chart_point(progress: &Progress) -> Value {
    let state = |figure: fn(OperatorMetrics) -> u64| -> u64 {
        progress.state_operators.iter().filter_map(|operator| operator.metrics).map(figure).sum()
    };
    json!({
        "batchId": progress.batch,
        "inputRows": progress.input_rows,
        "inputRate": progress.input_rows_per_second,
        "outputRows": progress.output_rows,
        "durationMs": progress.durations.unwrap_or_default().trigger_execution_us as f64 / 1000.0,
        "backlog": backlog(progress),
        "stateRows": state(|metrics| metrics.rows_total),
        "stateBytes": state(|metrics| metrics.memory_bytes),
        // The first watermark and the one that drains are not event times, and would flatten the chart.
        "watermarkMs": progress.watermark_ms.filter(|&ms| ms != 0 && ms < tidewheel_proto::DRAINED_WATERMARK_MS),
        "maxEventTimeMs": progress.event_times.filter(|times| times.count > 0).map(|times| times.max_ms),
    })
}

/// What all sources had left once this batch was planned.
pub(super) fn backlog(progress: &Progress) -> u64 {
    progress.sources.iter().filter_map(|source| source.backlog.as_ref()).map(|backlog| backlog.amount).sum()
}

fn text_if_any(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}
