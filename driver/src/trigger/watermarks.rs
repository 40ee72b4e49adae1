//! The rules of watermarks.

use tidewheel_plan::physical::{WatermarkPlan, WatermarkPolicy};
use tidewheel_proto::{DeclaredWatermark, EventTimes};

/// The declared watermarks of `plans`, as `stored` has them under the same names. A new one starts at the epoch.
pub(super) fn by_name(plans: &[WatermarkPlan], stored: &[DeclaredWatermark]) -> Vec<DeclaredWatermark> {
    let find = |plan: &WatermarkPlan| stored.iter().find(|mark| mark.name == plan.name).cloned();
    let new = |plan: &WatermarkPlan| DeclaredWatermark { name: plan.name.clone(), ..DeclaredWatermark::default() };
    plans.iter().map(|plan| find(plan).unwrap_or_else(|| new(plan))).collect()
}

/// The query's watermark, which never falls below `previous_ms`.
pub(super) fn combine(policy: WatermarkPolicy, marks: &[DeclaredWatermark], previous_ms: i64) -> i64 {
    let values = marks.iter().map(|mark| mark.watermark_ms);
    let combined = match policy {
        WatermarkPolicy::Min => values.min(),
        WatermarkPolicy::Max => values.max(),
    };
    combined.unwrap_or(0).max(previous_ms)
}

/// Moves each watermark by what it saw in a batch at `time_ms`. Those past the end of `seen` saw nothing.
///
/// One that has seen nothing for its `idle_timeout` moves as if a row had come at `time_ms`. Silence before
/// `listening_ms` does not count, as nobody was there to hear a row.
pub(super) fn advance(
    plans: &[WatermarkPlan],
    marks: &mut [DeclaredWatermark],
    seen: &[EventTimes],
    time_ms: i64,
    listening_ms: i64,
) {
    for (position, (plan, mark)) in plans.iter().zip(marks).enumerate() {
        let seen = seen.get(position).copied().unwrap_or_default();
        let mut latest_ms = None;
        if seen.count + seen.too_far_ahead > 0 {
            (mark.last_rows_ms, mark.idle) = (Some(time_ms), false);
            latest_ms = (seen.count > 0).then_some(seen.max_ms);
            mark.max_event_time_ms = mark.max_event_time_ms.max(latest_ms);
        } else if let Some(timeout_ms) = plan.idle_timeout_ms {
            // One that has never seen a row has been silent since its first batch.
            let silent_since_ms = (*mark.last_rows_ms.get_or_insert(time_ms)).max(listening_ms);
            if time_ms.saturating_sub(silent_since_ms) >= timeout_ms {
                (latest_ms, mark.idle) = (Some(time_ms), true);
            }
        }
        if let Some(latest_ms) = latest_ms {
            mark.watermark_ms = mark.watermark_ms.max(latest_ms.saturating_sub(plan.delay_ms));
        }
    }
}
