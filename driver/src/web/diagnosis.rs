//! Answers to "why is there no output?", "where did my rows go?" and "why is my state growing?".

use tidewheel_proto::{DeclaredWatermark, QueryStatus, RunState};

use super::counted;
use super::status::{backlog, has_ended};
use super::words::{span, time_beside};

/// A watermark that has had no rows for this long is called idle.
const IDLE_AFTER_MS: i64 = 10_000;
/// A watermark this far past the clock was moved by a wrong time.
const FAR_AHEAD_MS: i64 = 86_400_000;
/// A backlog that has grown in each of this many batches is a trend.
const TREND_BATCHES: usize = 5;

/// What a person should know about a query now, in whole sentences, most pressing first. Times are in UTC.
pub fn diagnose(query: &QueryStatus, now_ms: i64) -> Vec<String> {
    let mut findings: Vec<_> = [halted(query), far_ahead(query, now_ms), output(query, now_ms), falling_behind(query)]
        .into_iter()
        .flatten()
        .collect();
    findings.extend(missing_rows(query));
    findings.extend(growing_state(query, now_ms));
    findings
}

fn halted(query: &QueryStatus) -> Option<String> {
    let finding = match query.state() {
        RunState::Waiting => "Waiting for an executor: none can run this query. Start one with `tidewheel executor`.",
        RunState::Retrying => "Held up by a fault that may pass. The batch will be tried again, and nothing is lost.",
        RunState::Failed => {
            "Failed. Mend the cause and start the job again: it resumes after its last committed batch."
        }
        _ if query.drained => "Drained: every window was closed and emitted, so this checkpoint takes no more input.",
        _ => return None,
    };
    Some(finding.to_owned())
}

fn output(query: &QueryStatus, now_ms: i64) -> Option<String> {
    let totals = query.totals.unwrap_or_default();
    if has_ended(query) {
        let open = counted(query.open_windows, "open window");
        return (query.open_windows > 0 && query.state() != RunState::Failed)
            .then(|| format!("Ended with {open}. To close and emit them, run the job with --drain."));
    }
    if totals.input_rows == 0 {
        let names: Vec<_> = query.sources.iter().map(|source| format!("source `{}`", source.name)).collect();
        let is_listening = query.state() == RunState::Running && !names.is_empty();
        return is_listening.then(|| format!("No output yet: no rows have been read from {}.", names.join(" or ")));
    }
    match query.next_eviction_ms.filter(|_| query.open_windows > 0) {
        Some(end) if totals.output_rows == 0 => waiting("No output yet: the first window ends", end, query, now_ms),
        Some(end) => waiting("The next window ends", end, query, now_ms),
        None => (totals.output_rows == 0).then(|| {
            let read = counted(totals.input_rows, "row");
            format!("No output yet: of {read} read, none has passed the query's filters and joins.")
        }),
    }
}

/// Says what the watermark has to reach, where it is, and what keeps it there.
fn waiting(subject: &str, target_ms: i64, query: &QueryStatus, now_ms: i64) -> Option<String> {
    let (decider, has_idle_timeout) = deciding_watermark(query)?;
    let kind = if query.sources.iter().any(|source| source.name == decider.name) { "source" } else { "view" };
    let holder = format!("held back by {kind} `{}`", decider.name);
    let cure = if has_idle_timeout { "" } else { " `idle_timeout` on its watermark would let time move on." };
    let current_ms = decider.watermark_ms.max(query.watermark_ms.unwrap_or(0));
    if current_ms == 0 && decider.max_event_time_ms.is_none() {
        let target = time_beside(target_ms, now_ms);
        return Some(format!(
            "{subject} at {target} and there is no watermark, {holder}, which has had no rows.{cure}"
        ));
    }
    let (target, current) = (time_beside(target_ms, current_ms), time_beside(current_ms, target_ms));
    let position = format!("{subject} at {target} and the watermark is {current}");
    Some(match idle_ms(decider, now_ms) {
        _ if current_ms >= target_ms => return None,
        Some(idle) => format!("{position}, {holder}, idle for {}.{cure}", span(idle)),
        None if query.watermarks.len() > 1 => format!("{position}, {holder}."),
        None => format!("{position}. It moves on as {kind} `{}` sees later event times.", decider.name),
    })
}

/// The declared watermark that the query's follows, and whether it has an idle timeout.
fn deciding_watermark(query: &QueryStatus) -> Option<(&DeclaredWatermark, bool)> {
    let all = query.watermarks.iter().filter_map(|each| Some((each.current.as_ref()?, each.idle_timeout_ms.is_some())));
    if query.watermark_policy_max {
        all.max_by_key(|(current, _)| current.watermark_ms)
    } else {
        all.min_by_key(|(current, _)| current.watermark_ms)
    }
}

fn idle_ms(watermark: &DeclaredWatermark, now_ms: i64) -> Option<i64> {
    watermark.last_rows_ms.map(|last| now_ms - last).filter(|&idle| idle >= IDLE_AFTER_MS)
}

fn far_ahead(query: &QueryStatus, now_ms: i64) -> Option<String> {
    let mut declared = query.watermarks.iter().filter_map(|each| each.current.as_ref());
    let ahead = declared.find(|each| !query.drained && each.watermark_ms > now_ms + FAR_AHEAD_MS)?;
    Some(format!(
        "The watermark of `{}` is {}, which is {} ahead of the clock, so rows with true times are late. A row \
         with a wrong time moved it. `max_future` on the watermark prevents this.",
        ahead.name,
        time_beside(ahead.watermark_ms, now_ms),
        span(ahead.watermark_ms - now_ms),
    ))
}

fn falling_behind(query: &QueryStatus) -> Option<String> {
    let recent: Vec<_> = query.progress.last_chunk::<{ TREND_BATCHES + 1 }>()?.iter().map(backlog).collect();
    (!has_ended(query) && recent.is_sorted_by(|before, after| before < after)).then(|| {
        format!(
            "Falling behind: the backlog grew from {} to {} over the last {TREND_BATCHES} batches. Add executors, or \
             let each batch take more.",
            recent[0], recent[TREND_BATCHES],
        )
    })
}

fn missing_rows(query: &QueryStatus) -> impl Iterator<Item = String> {
    let totals = query.totals.unwrap_or_default();
    [
        (
            totals.late_rows,
            "row",
            "came too late for the watermark. A longer `delay` counts such rows, and `late_rows` keeps them",
        ),
        (totals.malformed_records, "record", "could not be decoded. `bad_rows` keeps such records, with the reason"),
        (totals.future_rows, "row", "had a time beyond `max_future`, and did not move the watermark"),
    ]
    .into_iter()
    .filter(|&(count, ..)| count > 0)
    .map(|(count, noun, fate)| format!("{} {fate}.", counted(count, noun)))
}

fn growing_state(query: &QueryStatus, now_ms: i64) -> Vec<String> {
    let operators = query.progress.last().into_iter().flat_map(|last| &last.state_operators);
    let unbounded = operators.filter(|operator| operator.bound.is_none()).filter_map(|operator| {
        let rows = operator.metrics.map(|metrics| metrics.rows_total).filter(|&rows| rows > 0)?;
        Some(format!(
            "State only grows: operator `{}` holds {} and nothing evicts them. `tidewheel explain` says what would.",
            operator.name,
            counted(rows, "row"),
        ))
    });
    // With open windows, the finding about output has already named the watermark that is stuck.
    let is_stuck = query.open_windows == 0
        && !has_ended(query)
        && deciding_watermark(query)
            .is_some_and(|(each, _)| each.last_rows_ms.is_none() || idle_ms(each, now_ms).is_some());
    let stuck = query.next_eviction_ms.filter(|_| is_stuck);
    unbounded
        .chain(stuck.and_then(|at| waiting("State is not being evicted: the oldest goes", at, query, now_ms)))
        .collect()
}
