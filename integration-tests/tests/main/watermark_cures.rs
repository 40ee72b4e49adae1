//! `--drain`, `late_rows`, `max_future` and `idle_timeout`, each through a crash and a replay.

use tidewheel_integration_tests::jobs::{self, CONSOLE, JSON_FILES};
use tidewheel_integration_tests::{Cluster, Process, Scratch, events, wait_for, wait_until};

const SQL: &str = "SELECT minute(window.start) AS minute, count(*) AS n FROM e GROUP BY window(ts, '1 minute')";
const DAY: i64 = 86_400;

/// A file of events at these seconds past noon. Each event's id is its second.
fn file(seconds: &[i64]) -> String {
    seconds.iter().map(|&second| events::line(second.unsigned_abs(), second, "a", 0)).collect()
}

fn counts(pairs: &[(u32, u32)]) -> Vec<String> {
    pairs.iter().map(|(minute, n)| format!("{{\"minute\":{minute},\"n\":{n}}}")).collect()
}

#[test]
fn drain_emits_the_last_windows_once_and_finishes_the_checkpoint() {
    for point in ["after-plan", "before-commit", "after-commit", "after-publish"] {
        let scratch = Scratch::new(&jobs::job(SQL, JSON_FILES));
        scratch.write("in/e/1.json", file(&[0, 10, 70, 130]));
        scratch.run(&[]).success().says("2 ").says("window").says("--drain");
        assert_eq!(scratch.rows("out"), counts(&[(0, 2)]));

        assert!(scratch.crash_at(point, &["--drain"]).crashed(), "{point}");
        scratch.run(&["--drain"]).success();
        assert_eq!(scratch.rows("out"), counts(&[(0, 2), (1, 1), (2, 1)]), "{point}");

        scratch.write("in/e/2.json", file(&[500]));
        scratch.run(&[]).exits(2).says("drained");
        assert_eq!(scratch.rows("out").len(), 3);
    }
}

#[test]
fn stop_with_drain_closes_a_cluster_jobs_windows() {
    let (cluster, scratch) = (Cluster::start(1, 1), Scratch::new(&jobs::endless(&jobs::job(SQL, JSON_FILES))));
    scratch.write("in/e/1.json", file(&[0, 10, 70]));
    cluster.run(&["submit", &scratch.job()]).success();
    wait_until("the rows", || cluster.status("test")["queries"][0]["totals"]["numInputRows"] == 3);
    cluster.run(&["stop", "test", "--drain"]).success().prints("Drained");
    assert_eq!(scratch.rows("out"), counts(&[(0, 2), (1, 1)]));
    cluster.run(&["submit", &scratch.job(), "--wait"]).exits(2).says("drained");
}

#[test]
fn late_rows_reach_their_sink_exactly_once_and_count_as_input() {
    let start = |keys: &str| {
        let scratch = Scratch::new(&(jobs::job(SQL, JSON_FILES) + keys));
        for (position, seconds) in [&[0, 300][..], &[310], &[5, 15, 320]].into_iter().enumerate() {
            scratch.write(format!("in/e/{position}.json"), file(seconds));
        }
        scratch
    };
    let plain = start("");
    plain.run(&["--progress", "progress"]).success();
    let third = &plain.progress("progress")[2];
    assert_eq!(third["numInputRows"], 3);
    assert_eq!(third["stateOperators"][0]["numRowsDroppedByWatermark"], 2);

    for point in ["before-commit:3", "after-commit:3", "after-publish:3"] {
        let scratch = start("late_rows = { format = \"json\", path = \"late\" }\n");
        assert!(scratch.crash_at(point, &[]).crashed());
        scratch.run(&["--drain"]).success();
        assert_eq!(scratch.rows("out"), counts(&[(0, 1), (5, 3)]), "{point}");
        let late = scratch.rows("late");
        assert!(late.len() == 2 && late[0].contains("12:00:15") && late[1].contains("12:00:05"), "{point}: {late:?}");
    }
}

#[test]
fn max_future_keeps_one_wrong_time_from_making_the_rest_late() {
    let start = || {
        let scratch = Scratch::new(&jobs::job(SQL, JSON_FILES));
        // The second row is in 2099.
        for (position, seconds) in [&[0, 75 * 365 * DAY + 1_800][..], &[10], &[20]].into_iter().enumerate() {
            scratch.write(format!("in/e/{position}.json"), file(seconds));
        }
        scratch
    };
    let unguarded = start();
    unguarded.run(&["--drain"]).success().says("max_future");
    assert_eq!(unguarded.rows("out"), counts(&[(0, 2), (30, 1)]));

    let guarded = start();
    guarded.edit_job("delay = \"1 minute\"", "delay = \"1 minute\", max_future = \"1 hour\"");
    assert!(guarded.crash_at("before-commit", &[]).crashed());
    guarded.run(&["--drain"]).success();
    assert_eq!(guarded.rows("out"), counts(&[(0, 3), (30, 1)]));
}

#[test]
fn a_replay_judges_max_future_by_the_batchs_logged_time() {
    let scratch = Scratch::new(&jobs::job(SQL, CONSOLE));
    scratch.edit_job("delay = \"1 minute\"", "delay = \"0 seconds\", max_future = \"1 second\"");
    // Too far ahead when the batch is planned, and in the past when it is replayed. A machine so slow
    // that the time has come before the first run ends would prove nothing, so then the gap is doubled.
    let soon = (1..8).map(|power| chrono::Utc::now() + chrono::Duration::seconds(1 << power)).find(|soon| {
        let _ = std::fs::remove_dir_all(scratch.path("checkpoint"));
        scratch.write("in/e/1.json", format!("{}{{\"ts\":\"{}\"}}\n", file(&[30]), soon.format("%FT%T%.3fZ")));
        assert!(scratch.crash_at("before-commit", &[]).crashed());
        chrono::Utc::now() + chrono::Duration::seconds(1) < *soon
    });
    wait_until("the row's time to pass", || chrono::Utc::now() > soon.unwrap());
    let batches = scratch.run(&[]).success().batches();
    assert_eq!(batches[1].watermark.as_deref(), Some("2024-03-01T12:00:30.000Z"));
}

#[test]
fn idle_timeout_lets_output_past_a_silent_source_and_replays_the_same_watermark() {
    let sql = SQL.replace("FROM e", "FROM (SELECT ts FROM e UNION ALL SELECT ts FROM quiet)");
    let quiet = jobs::source("quiet").replace("\"1 minute\"", "\"1 minute\", idle_timeout = \"300 milliseconds\"");
    let scratch = Scratch::new(&(jobs::endless(&jobs::job(&sql, CONSOLE)) + &quiet));
    scratch.write("in/e/1.json", file(&[0, 10, 130]));

    let mut run = scratch.start(&[]);
    run.wait_until("the first window", |run| run.batches().iter().any(|batch| !batch.rows.is_empty()));
    let emitted = run.kill().batches().into_iter().find(|batch| !batch.rows.is_empty()).unwrap();
    assert_eq!(emitted.sorted_rows(), counts(&[(0, 2)]));
    assert_eq!(emitted.watermark.as_deref(), Some("2024-03-01T12:01:10.000Z"), "the busy source still holds it");

    // Once both may go idle the watermark is the clock's, and only the log can give a replay the same one.
    scratch.edit_job("delay = \"1 minute\" }", "delay = \"1 minute\", idle_timeout = \"300 milliseconds\" }");
    let pending = wait_for("a batch planned by the clock", || {
        assert!(scratch.crash_at("before-commit:2", &[]).crashed());
        let state = Process::run(&mut scratch.command("state", &["--json"])).success().json();
        let last = state["queries"][0]["batches"].as_array()?.last()?.clone();
        (last["state"] == "planned" && last["watermark"].as_str()? > "2025").then_some(last)
    });
    let mut replay = scratch.start(&[]);
    replay.wait_until("the replay", |run| run.batches().iter().any(|batch| batch.id == pending["batchId"]));
    let replayed =
        replay.terminate().success().batches().into_iter().find(|batch| batch.id == pending["batchId"]).unwrap();
    assert_eq!(replayed.watermark.as_deref(), pending["watermark"].as_str());
}
