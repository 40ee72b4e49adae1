//! Adding up what each worker did.

use tidewheel_plan::physical::{Dataflow, QueryPlan};
use tidewheel_proto::{BatchResult, OperatorMetrics};

use crate::steps::merge_event_times;

/// A report of nothing, with a place for each watermark, source and operator.
pub(super) fn blank(plan: &QueryPlan, dataflow: &Dataflow) -> BatchResult {
    BatchResult {
        event_times: vec![Default::default(); plan.watermarks.len()],
        sources: vec![Default::default(); plan.sources.len()],
        operators: vec![Default::default(); dataflow.operators.len()],
        ..Default::default()
    }
}

pub(super) fn merge(mut all: BatchResult, part: BatchResult) -> BatchResult {
    let (state, change) = (all.state.get_or_insert_default(), part.state.unwrap_or_default());
    state.retired.extend(change.retired);
    state.added.extend(change.added);
    all.staged.extend(part.staged);
    all.output_rows += part.output_rows;
    all.event_times.iter_mut().zip(part.event_times).for_each(|(all, part)| merge_event_times(all, part));
    all.operators.iter_mut().zip(part.operators).for_each(|(all, part)| merge_operator(all, part));
    for (all, part) in all.sources.iter_mut().zip(part.sources) {
        all.rows += part.rows;
        all.malformed += part.malformed;
        if all.malformed_example.is_empty() {
            all.malformed_example = part.malformed_example;
        }
    }
    all
}

pub(super) fn merge_operator(all: &mut OperatorMetrics, part: OperatorMetrics) {
    all.rows_total += part.rows_total;
    all.rows_updated += part.rows_updated;
    all.rows_removed += part.rows_removed;
    all.rows_dropped_by_watermark += part.rows_dropped_by_watermark;
    all.memory_bytes += part.memory_bytes;
    all.open_windows += part.open_windows;
    all.next_eviction_ms = all.next_eviction_ms.into_iter().chain(part.next_eviction_ms).min();
    all.next_timeout_ms = all.next_timeout_ms.into_iter().chain(part.next_timeout_ms).min();
}
