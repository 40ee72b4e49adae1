//! Output modes, the bounds of state, and hold-backs.

use super::*;
use crate::physical::{Grouping, OperatorKind, SinkRole};

#[test]
fn each_kind_of_query_runs_in_the_modes_that_can_be_right() {
    for (sql, modes) in [
        ("SELECT id FROM l", "au"),
        ("SELECT id FROM l LEFT JOIN names USING (k)", "au"),
        ("SELECT id FROM l WHERE k NOT IN (SELECT k FROM names)", "au"),
        ("SELECT count(*) FROM l GROUP BY window(ts, '1 hour')", "auc"),
        ("SELECT count(*) FROM (SELECT ts AS t FROM l) GROUP BY t", "auc"),
        ("SELECT count(*) FROM l GROUP BY window(ts + INTERVAL 1 HOUR, '1 hour')", "uc"),
        ("SELECT count(*) FROM l GROUP BY k", "uc"),
        ("SELECT DISTINCT k FROM l", "uc"),
        ("SELECT count(*) FROM l GROUP BY session_window(ts, '1 hour'), k", "ac"),
        ("SELECT k FROM l GROUP BY k ORDER BY count(*) LIMIT 1", "c"),
        ("SELECT id FROM l LIMIT 1", "a"),
        ("SELECT l.id FROM l JOIN r ON l.k = r.k", "au"),
        ("SELECT l.id FROM l, r WHERE l.k = r.k", "au"),
        (&format!("SELECT id FROM l SEMI JOIN r ON {IN_RANGE}"), "au"),
        (&format!("SELECT l.id FROM l FULL JOIN r ON {IN_RANGE}"), "a"),
        ("SELECT max(n) FROM (SELECT window, count(*) n FROM l GROUP BY window(ts, '1 hour')) GROUP BY window", "a"),
        ("SELECT l.id FROM l JOIN r ON l.v < r.v", ""),
        ("SELECT l.id FROM l LEFT JOIN r ON l.k = r.k AND r.ts >= l.ts", ""),
        ("SELECT l.id FROM l LEFT JOIN r ON l.k = r.k AND l.v > r.v", ""),
        (&format!("SELECT id FROM l ANTI JOIN r ON {IN_RANGE}"), ""),
        ("SELECT label FROM names WHERE k IN (SELECT k FROM l)", ""),
        ("SELECT count(DISTINCT k) FROM l", ""),
        ("SELECT rank() OVER (ORDER BY v) FROM l", ""),
        ("SELECT k FROM l UNION ALL SELECT k FROM names", ""),
    ] {
        for name in ["append", "update", "complete"] {
            let outcome = try_compile(sql, &mode(name));
            assert_eq!(outcome.is_ok(), modes.contains(&name[..1]), "{sql} in {name} mode: {:?}", outcome.err());
            let per_batch = compile(sql, &format!("per_batch = true\n{}", mode(name)));
            assert!(per_batch.dataflow.operators.iter().all(|operator| operator.state.is_none()), "{sql}");
        }
    }
    assert!(refusal("SELECT k FROM names", "").contains("reads no stream"));
}

#[test]
fn a_joins_range_is_solved_for_each_side_and_holds_back_what_follows() {
    for (range, left_ms, right_ms) in [
        ("r.ts BETWEEN l.ts AND l.ts + INTERVAL 20 SECONDS", Some(20_001), Some(1)),
        ("r.ts > l.ts + INTERVAL 5 SECONDS AND r.ts < l.ts + INTERVAL '1' MINUTE", Some(60_000), Some(-5_000)),
        ("r.ts - INTERVAL 1 SECOND <= l.ts AND l.ts - r.ts < INTERVAL 2 SECONDS", Some(1_001), Some(2_000)),
        ("CAST(r.ts AS LONG) < CAST(l.ts AS LONG) + 3", Some(3_000), None),
        ("r.ts < l.ts + INTERVAL 1 SECOND AND r.ts < l.ts + INTERVAL 2 SECONDS AND l.v > 0", Some(2_000), None),
        ("r.ts < l.ts + INTERVAL 1 MONTH", None, None),
        ("r.ts = l.ts", Some(0), Some(0)),
    ] {
        let plan = compile(
            &format!("SELECT count(*) FROM l JOIN r ON l.k = r.k AND {range} GROUP BY window(l.ts, '1 hour')"),
            "",
        );
        let [join, aggregate] = &plan.dataflow.operators[..] else { panic!("{plan}") };
        let expiries = [0, 1].map(|side| join.inputs[side].time.as_ref().unwrap().expires_after_us.map(|us| us / 1000));
        assert_eq!(expiries, [left_ms, right_ms], "{range}");
        assert_eq!((join.hold_back_ms, aggregate.hold_back_ms), (0, left_ms.max(right_ms).unwrap_or(0)), "{range}");
        assert_eq!(plan.warnings.len(), usize::from(right_ms.is_none()), "{range}");
    }
}

#[test]
fn state_that_is_never_evicted_is_warned_of() {
    let unique = |keys: &str| view("v", "SELECT * FROM l", keys);
    for (sql, rest, warning) in [
        ("SELECT count(*) FROM l GROUP BY k", mode("update"), Some("aggregate in query `q`")),
        ("SELECT count(*) FROM l GROUP BY window(ts, '1 hour')", mode("complete"), Some("complete mode")),
        ("SELECT count(*) FROM l GROUP BY window(ts, '1 hour')", mode("update"), None),
        ("SELECT count(*) FROM l", mode("complete"), None),
        ("SELECT id FROM v", unique("drop_duplicates = ['id']"), Some("deduplication in view `v`")),
        ("SELECT id FROM v", unique("drop_duplicates = ['id', 'ts']"), None),
        ("SELECT id FROM v", unique("drop_duplicates_within_watermark = ['id']"), None),
    ] {
        let plan = compile(sql, &rest);
        assert_eq!(plan.warnings.len(), usize::from(warning.is_some()), "{plan}");
        assert!(warning.is_none_or(|warning| plan.warnings[0].contains(warning)), "{plan}");
    }
}

#[test]
fn an_aggregate_over_a_batch_window_keeps_partial_results_where_that_is_right() {
    let window = view("v", "SELECT * FROM l", "batch_window = { length = '6 seconds', slide = '4 seconds' }");
    let rest = format!("per_batch = true\ntrigger = '2 seconds'{window}");
    for (sql, is_partial) in [
        ("SELECT upper(k), count(DISTINCT v) FROM v JOIN names USING (k) WHERE v > 0 GROUP BY 1", true),
        ("SELECT count(*) FROM v GROUP BY window(ts, '1 hour')", true),
        ("SELECT count(*) FROM v WHERE ts > now() - INTERVAL 1 HOUR", false),
        ("SELECT count(*) FROM (SELECT * FROM v LIMIT 5)", false),
    ] {
        let plan = compile(sql, &rest);
        let first = &plan.dataflow.operators[0].kind;
        let merged =
            matches!(first, OperatorKind::Aggregate(aggregate) if matches!(aggregate.grouping, Grouping::Batches(_)));
        assert_eq!(merged, is_partial, "{plan}");
        assert!(plan.runs_every_interval);
        assert_in_order(&plan.to_string(), &["the last 3 batches, every 2", "only once every 2 batches"]);
    }
}

#[test]
fn late_rows_are_whole_and_change_nothing_else() {
    let late = "late_rows = { format = 'noop' }";
    for (sql, columns) in [
        ("SELECT count(*) FROM l GROUP BY window(ts, '1 hour')", "id ts k v tags"),
        (&format!("SELECT l.id FROM l JOIN r ON {IN_RANGE}"), "_source id ts k v tags"),
        ("SELECT count(*) FROM (SELECT ts FROM l UNION ALL SELECT ts FROM r) GROUP BY ts", "_source id ts k v tags"),
    ] {
        let plan = compile(sql, late);
        let sink = plan.sinks.iter().find(|sink| sink.role == SinkRole::LateRows).unwrap();
        assert_eq!(
            sink.schema.fields().iter().map(|field| field.name().as_str()).collect::<Vec<_>>().join(" "),
            columns
        );
        assert!(plan.dataflow.operators[0].inputs.iter().all(|input| input.late_row.is_some()));
        assert_in_order(&plan.to_string(), &["read source l [id, ts, k, v, tags]"]);
        assert_eq!(plan.signature, compile(sql, "").signature);
    }
    assert!(refusal("SELECT value FROM lines", late).contains("no watermark"));
}

#[test]
fn explain_shows_what_streams_and_what_bounds_state() {
    let views = view("named", "SELECT ts, label FROM l JOIN names USING (k)", "")
        + &view("labels", "SELECT label FROM names", "");
    let job = job("SELECT label, count(*) AS n FROM named GROUP BY window(ts, '1 hour'), label", &views).unwrap();
    assert_in_order(
        &crate::explain(&job, &EXTENSIONS).unwrap(),
        &[
            "view named (streaming)\n  ts TIMESTAMP (event time)\n  label STRING",
            "view labels (static)",
            "query q (append mode",
            "n BIGINT",
            "stage 1",
            "inner join by [k] to static data",
            "shuffle by [label]",
            "a window goes when the watermark reaches its end",
            "stage 2",
        ],
    );
}
