//! Adding up what the executors report of a batch.

use tidewheel_proto::{
    BatchMetrics, BatchResult, EventTimes, OperatorMetrics, SourceMetrics, StagedOutput, StateChange,
};

/// A whole batch's state change, staged output in its sinks' order, and metrics.
pub(super) fn sum(results: Vec<BatchResult>) -> (StateChange, Vec<StagedOutput>, BatchMetrics) {
    let (mut state, mut staged, mut metrics) = (StateChange::default(), Vec::new(), BatchMetrics::default());
    for result in results {
        let change = result.state.unwrap_or_default();
        state.retired.extend(change.retired);
        state.added.extend(change.added);
        staged.extend(result.staged);
        add_each(&mut metrics.event_times, result.event_times, add_times);
        add_each(&mut metrics.sources, result.sources, add_source);
        add_each(&mut metrics.operators, result.operators, add_operator);
        metrics.output_rows += result.output_rows;
    }
    staged.sort_by_key(|output| output.order);
    (state, staged, metrics)
}

fn add_each<T: Default>(sums: &mut Vec<T>, parts: Vec<T>, add: fn(&mut T, T)) {
    sums.resize_with(sums.len().max(parts.len()), T::default);
    sums.iter_mut().zip(parts).for_each(|(sum, part)| add(sum, part));
}

/// Adds to `sum` the times that `part` saw.
pub(crate) fn add_times(sum: &mut EventTimes, part: EventTimes) {
    if part.count > 0 {
        let known = if sum.count > 0 { *sum } else { part };
        (sum.min_ms, sum.max_ms) = (known.min_ms.min(part.min_ms), known.max_ms.max(part.max_ms));
        sum.count += part.count;
        sum.sum_ms += part.sum_ms;
    }
    sum.too_far_ahead += part.too_far_ahead;
}

fn add_source(sum: &mut SourceMetrics, part: SourceMetrics) {
    sum.rows += part.rows;
    sum.malformed += part.malformed;
    if sum.malformed_example.is_empty() {
        sum.malformed_example = part.malformed_example;
    }
}

fn add_operator(sum: &mut OperatorMetrics, part: OperatorMetrics) {
    let earliest = |a: Option<i64>, b: Option<i64>| a.into_iter().chain(b).min();
    *sum = OperatorMetrics {
        rows_total: sum.rows_total + part.rows_total,
        rows_updated: sum.rows_updated + part.rows_updated,
        rows_removed: sum.rows_removed + part.rows_removed,
        rows_dropped_by_watermark: sum.rows_dropped_by_watermark + part.rows_dropped_by_watermark,
        memory_bytes: sum.memory_bytes + part.memory_bytes,
        next_eviction_ms: earliest(sum.next_eviction_ms, part.next_eviction_ms),
        open_windows: sum.open_windows + part.open_windows,
        next_timeout_ms: earliest(sum.next_timeout_ms, part.next_timeout_ms),
    };
}
