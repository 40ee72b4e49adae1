use tidewheel_proto::{
    Backlog, ClusterStatus, DeclaredWatermark, JobStatus, OperatorMetrics, OperatorProgress, Progress, QueryStatus,
    RunState, SourceProgress, SourceStatus, Totals, WatermarkStatus,
};

use super::{counted, diagnose, metrics};

const MINUTE: i64 = 60_000;
/// 2024-03-01T12:00:00Z.
const NOON: i64 = 1_709_294_400_000;
const NOW: i64 = NOON + 30 * MINUTE;

fn watermark(name: &str, minute: i64, last_rows_ms: i64) -> WatermarkStatus {
    let at = NOON + minute * MINUTE;
    let (name, max_event_time_ms, last_rows_ms) = (name.to_owned(), Some(at), Some(last_rows_ms));
    let current = DeclaredWatermark { name, watermark_ms: at, max_event_time_ms, last_rows_ms, idle: false };
    WatermarkStatus { current: Some(current), ..Default::default() }
}

/// A query with a window that ends at 12:10, over a busy source and a silent one.
fn held_back() -> QueryStatus {
    QueryStatus {
        name: "q".to_owned(),
        state: RunState::Running.into(),
        totals: Some(Totals { input_rows: 1_200, ..Default::default() }),
        sources: ["views", "clicks"].map(|name| SourceStatus { name: name.to_owned(), ..Default::default() }).into(),
        watermarks: vec![watermark("views", 9, NOW), watermark("clicks", 4, NOW - 3 * MINUTE)],
        next_eviction_ms: Some(NOON + 10 * MINUTE),
        open_windows: 2,
        ..Default::default()
    }
}

#[track_caller]
fn assert_finds(query: &QueryStatus, start: &str) {
    let findings = diagnose(query, NOW);
    assert!(findings.iter().any(|finding| finding.starts_with(start)), "{findings:#?}");
}

#[test]
fn no_output_is_traced_to_the_watermark_that_holds_it_back() {
    let mut query = held_back();
    assert_finds(
        &query,
        "No output yet: the first window ends at 12:10 and the watermark is 12:04, held back by source `clicks`, \
         idle for 3 minutes. `idle_timeout`",
    );
    query.watermark_policy_max = true;
    assert_finds(
        &query,
        "No output yet: the first window ends at 12:10 and the watermark is 12:09, held back by source `views`.",
    );
    query.watermark_policy_max = false;
    query.watermarks[1].current = Some(DeclaredWatermark { name: "parsed".to_owned(), ..Default::default() });
    assert_finds(
        &query,
        "No output yet: the first window ends at 12:10 and there is no watermark, held back by view `parsed`",
    );
}

#[test]
fn other_reasons_for_no_output_are_told_apart() {
    assert_finds(
        &QueryStatus { totals: None, ..held_back() },
        "No output yet: no rows have been read from source `views` or",
    );
    assert_finds(&QueryStatus { open_windows: 0, ..held_back() }, "No output yet: of 1,200 rows read, none has passed");
    assert_finds(&QueryStatus { state: RunState::Waiting.into(), ..held_back() }, "Waiting for an executor");
    assert_finds(&QueryStatus { state: RunState::Stopped.into(), ..held_back() }, "Ended with 2 open windows");
}

#[test]
fn lost_rows_and_growing_state_are_explained() {
    let totals = Some(Totals { input_rows: 9, late_rows: 1, malformed_records: 2, ..Default::default() });
    assert_finds(&QueryStatus { totals, ..held_back() }, "1 row came too late");
    assert_finds(&QueryStatus { totals, ..held_back() }, "2 records could not be decoded");
    let watermarks = vec![watermark("clicks", 3 * 24 * 60, NOW)];
    assert_finds(
        &QueryStatus { watermarks, ..held_back() },
        "The watermark of `clicks` is 2024-03-04 12:00, which is 2 days",
    );
    assert_finds(
        &QueryStatus { open_windows: 0, ..held_back() },
        "State is not being evicted: the oldest goes at 12:10",
    );

    let batch = |amount| Progress {
        sources: vec![SourceProgress { backlog: Some(Backlog { amount, ..Default::default() }), ..Default::default() }],
        state_operators: vec![OperatorProgress {
            name: "0-aggregate".to_owned(),
            metrics: Some(OperatorMetrics { rows_total: 7, ..Default::default() }),
            ..Default::default()
        }],
        ..Default::default()
    };
    let query = QueryStatus { progress: (1..=6).map(batch).collect(), ..held_back() };
    assert_finds(&query, "State only grows: operator `0-aggregate` holds 7 rows");
    assert_finds(&query, "Falling behind: the backlog grew from 1 to 6");
}

#[test]
fn a_healthy_query_has_no_finding() {
    let totals = Some(Totals { input_rows: 5, output_rows: 5, ..Default::default() });
    let query = QueryStatus { totals, open_windows: 0, watermarks: vec![watermark("views", 9, NOW)], ..held_back() };
    assert_eq!(diagnose(&query, NOW), [""; 0]);
}

#[test]
fn counts_are_grouped_in_thousands() {
    let texts = [0, 1, 999, 1_000, 123_456, 1_234_567].map(|count| counted(count, "row"));
    assert_eq!(texts, ["0 rows", "1 row", "999 rows", "1,000 rows", "123,456 rows", "1,234,567 rows"]);
}

#[test]
fn a_name_cannot_leave_its_label() {
    let job = JobStatus { name: "a\"} 1\n\\".to_owned(), queries: vec![held_back()], ..Default::default() };
    let text = metrics::render(&ClusterStatus { jobs: vec![job], ..Default::default() });
    assert!(text.contains("\ntidewheel_input_rows_total{job_name=\"a\\\"} 1\\n\\\\\",query=\"q\"} 1200\n"), "{text}");
}
