//! Adding up the parts of a batch's result: those of an executor's workers, and then those of the executors.

use std::ops::AddAssign;

use crate::{BatchResult, EventTimes, OperatorMetrics, SourceMetrics};

impl AddAssign for BatchResult {
    fn add_assign(&mut self, part: Self) {
        let (state, change) = (self.state.get_or_insert_default(), part.state.unwrap_or_default());
        state.retired.extend(change.retired);
        state.added.extend(change.added);
        self.staged.extend(part.staged);
        self.output_rows += part.output_rows;
        add_each(&mut self.event_times, part.event_times);
        add_each(&mut self.sources, part.sources);
        add_each(&mut self.operators, part.operators);
    }
}

fn add_each<T: AddAssign + Default>(sums: &mut Vec<T>, parts: Vec<T>) {
    sums.resize_with(sums.len().max(parts.len()), T::default);
    sums.iter_mut().zip(parts).for_each(|(sum, part)| *sum += part);
}

impl AddAssign for EventTimes {
    fn add_assign(&mut self, part: Self) {
        if part.count > 0 {
            let known = if self.count > 0 { *self } else { part };
            (self.min_ms, self.max_ms) = (known.min_ms.min(part.min_ms), known.max_ms.max(part.max_ms));
            self.count += part.count;
            self.sum_ms += part.sum_ms;
        }
        self.too_far_ahead += part.too_far_ahead;
    }
}

impl AddAssign for SourceMetrics {
    fn add_assign(&mut self, part: Self) {
        self.rows += part.rows;
        self.malformed += part.malformed;
        if self.malformed_example.is_empty() {
            self.malformed_example = part.malformed_example;
        }
    }
}

impl AddAssign for OperatorMetrics {
    fn add_assign(&mut self, part: Self) {
        let earliest = |a: Option<i64>, b: Option<i64>| a.into_iter().chain(b).min();
        *self = Self {
            rows_total: self.rows_total + part.rows_total,
            rows_updated: self.rows_updated + part.rows_updated,
            rows_removed: self.rows_removed + part.rows_removed,
            rows_dropped_by_watermark: self.rows_dropped_by_watermark + part.rows_dropped_by_watermark,
            memory_bytes: self.memory_bytes + part.memory_bytes,
            next_eviction_ms: earliest(self.next_eviction_ms, part.next_eviction_ms),
            open_windows: self.open_windows + part.open_windows,
            next_timeout_ms: earliest(self.next_timeout_ms, part.next_timeout_ms),
            updates_us: self.updates_us + part.updates_us,
            removals_us: self.removals_us + part.removals_us,
            commit_us: self.commit_us + part.commit_us,
        };
    }
}
