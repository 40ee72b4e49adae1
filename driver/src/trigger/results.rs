//! Adding up what the executors report of a batch.

use tidewheel_proto::{BatchMetrics, BatchResult, StagedOutput, StateChange};

/// A whole batch's state change, staged output in its sinks' order, and metrics.
pub(super) fn sum(results: Vec<BatchResult>) -> (StateChange, Vec<StagedOutput>, BatchMetrics) {
    let mut sum = BatchResult::default();
    results.into_iter().for_each(|result| sum += result);
    let BatchResult { state, mut staged, event_times, sources, operators, output_rows, .. } = sum;
    staged.sort_by_key(|output| output.order);
    (state.unwrap_or_default(), staged, BatchMetrics { event_times, sources, operators, output_rows })
}
