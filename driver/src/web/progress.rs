//! A batch's progress in the shape of Spark's `StreamingQueryProgress`.

use serde_json::{Map, Value, json};
use tidewheel_proto::{Durations, OperatorProgress, Progress, SinkProgress, SourceProgress};

use super::instant;

/// One batch under Spark's field names. `docs/monitoring.md` lists the few fields that Spark lacks.
pub fn progress_json(progress: &Progress) -> Value {
    let durations = progress.durations.unwrap_or_default();
    json!({
        "id": progress.id,
        "runId": progress.run_id,
        "name": progress.name,
        "timestamp": instant(progress.timestamp_ms),
        "batchId": progress.batch,
        "batchDuration": milliseconds(durations.trigger_execution_us),
        "numInputRows": progress.input_rows,
        "inputRowsPerSecond": progress.input_rows_per_second,
        "processedRowsPerSecond": progress.processed_rows_per_second,
        "durationMs": phases(&durations, milliseconds),
        "durationUs": phases(&durations, |us| us),
        "eventTime": event_time(progress),
        // Spark lists the operator nearest the sink first.
        "stateOperators": progress.state_operators.iter().rev().map(operator).collect::<Value>(),
        "sources": progress.sources.iter().map(source).collect::<Value>(),
        "sink": {
            "description": progress.sinks.first().map(|sink| &sink.format),
            "numOutputRows": progress.output_rows,
        },
        "sinks": progress.sinks.iter().map(sink).collect::<Value>(),
    })
}

fn milliseconds(us: u64) -> u64 {
    (us + 500) / 1000
}

fn phases(durations: &Durations, unit: fn(u64) -> u64) -> Value {
    json!({
        "addBatch": unit(durations.add_batch_us),
        "commitOffsets": unit(durations.commit_offsets_us),
        // A query is planned once, not for each batch, so Spark's two planning phases take no time.
        "getBatch": 0,
        "latestOffset": unit(durations.latest_offset_us),
        "publish": unit(durations.publish_us),
        "queryPlanning": 0,
        "triggerExecution": unit(durations.trigger_execution_us),
        "walCommit": unit(durations.wal_commit_us),
    })
}

fn event_time(progress: &Progress) -> Value {
    let seen = progress.event_times.filter(|times| times.count > 0);
    let times = [
        ("avg", seen.map(|times| (times.sum_ms / times.count as f64) as i64)),
        ("max", seen.map(|times| times.max_ms)),
        ("min", seen.map(|times| times.min_ms)),
        ("watermark", progress.watermark_ms),
    ];
    times.into_iter().filter_map(|(name, ms)| Some((name, instant(ms?)))).collect()
}

fn operator(operator: &OperatorProgress) -> Value {
    let metrics = operator.metrics.unwrap_or_default();
    json!({
        "operatorName": operator.operator_name,
        "numRowsTotal": metrics.rows_total,
        "numRowsUpdated": metrics.rows_updated,
        "allUpdatesTimeMs": milliseconds(metrics.updates_us),
        "numRowsRemoved": metrics.rows_removed,
        "allRemovalsTimeMs": milliseconds(metrics.removals_us),
        "commitTimeMs": milliseconds(metrics.commit_us),
        "memoryUsedBytes": metrics.memory_bytes,
        "numRowsDroppedByWatermark": metrics.rows_dropped_by_watermark,
        "numShufflePartitions": operator.partitions,
        "numStateStoreInstances": operator.partitions,
        "customMetrics": { "numOpenWindows": metrics.open_windows },
        "name": operator.name,
    })
}

fn source(source: &SourceProgress) -> Value {
    let offset = |text: &str| serde_json::from_str(text).unwrap_or(Value::Null);
    let read = source.metrics.clone().unwrap_or_default();
    let backlog = source.backlog.clone().unwrap_or_default();
    // As in Spark, a source's own metrics are strings.
    let mut metrics: Map<_, _> = backlog.metrics.into_iter().map(|(name, value)| (name, value.into())).collect();
    metrics.sort_keys();
    json!({
        "description": format!("{}[{}]", source.format, source.name),
        "startOffset": offset(&source.start_offset),
        "endOffset": offset(&source.end_offset),
        "latestOffset": if backlog.amount == 0 { offset(&source.end_offset) } else { Value::Null },
        "numInputRows": read.rows,
        "inputRowsPerSecond": source.input_rows_per_second,
        "processedRowsPerSecond": source.processed_rows_per_second,
        "metrics": metrics,
        "name": source.name,
        "numMalformedRecords": read.malformed,
        "backlog": backlog.amount,
    })
}

fn sink(sink: &SinkProgress) -> Value {
    json!({ "name": sink.name, "description": sink.format, "numOutputRows": sink.rows })
}
