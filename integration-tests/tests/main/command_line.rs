//! Help, exit codes, logs, signals and `state`.

use std::fs;
use std::os::unix::process::CommandExt;

use nix::sys::signal::{kill, killpg};
use nix::unistd::Pid;
use serde_json::{Value, json};
use tidewheel_integration_tests::jobs::{self, CONSOLE, JSON_FILES, WINDOWS};
use tidewheel_integration_tests::{
    Process, Scratch, Signal, assert_same_rows, events, free_address, tidewheel, wait_until,
};

#[test]
fn every_command_has_an_example_in_its_help_and_a_completion() {
    let run = |arguments: &[&str]| Process::run(&mut tidewheel(arguments)).success();
    let script = run(&["completions", "bash"]).prints("--drain");
    for command in ["run", "explain", "state", "driver", "executor", "submit", "list", "status", "stop", "health"] {
        run(&[command, "--help"]).prints("Example").prints(&format!("  tidewheel {command} "));
        assert!(script.stdout.contains(&format!("tidewheel,{command})")), "{command}");
    }
}

#[test]
fn a_wrong_command_line_is_refused_before_anything_is_written() {
    let scratch = jobs::with_events(&jobs::job(WINDOWS, JSON_FILES), 1);
    for (arguments, cause) in [
        (["--memory", "lots"], "512m"),
        (["--executors", "0"], "--executors"),
        (["--conf", "spark.sql.shuffle.partition=2"], "spark.sql.shuffle.partitions"),
        (["--progress", "missing/progress"], "missing/progress"),
        (["--ui", "0.0.0.0:0"], "--token"),
        (["--log-level", "loud"], "--log-level"),
    ] {
        scratch.run(&arguments).exits(2).says(cause);
        assert!(!scratch.path("checkpoint").exists(), "{arguments:?}");
    }
    Process::run(&mut tidewheel(["health", &free_address()])).exits(1).says("cannot reach");
}

#[test]
fn explain_prints_the_plan_and_writes_nothing() {
    let scratch = Scratch::new(&jobs::job(WINDOWS, JSON_FILES));
    Process::run(&mut scratch.command("explain", &[])).success().prints("TIMESTAMP").prints("watermark");
    assert_eq!(scratch.contents("").len(), 1);
}

#[test]
fn a_job_with_no_checkpoint_runs_with_a_warning() {
    let scratch =
        jobs::with_events(&jobs::job("SELECT id FROM e", CONSOLE).replace("checkpoint = \"checkpoint\"", ""), 1);
    assert_eq!(scratch.run(&[]).success().says("cannot resume").batches()[0].rows.len(), 60);
}

#[test]
fn structured_logs_are_json_lines_and_no_log_shows_a_secret() {
    const SECRET: &str = "hunter\"two";

    let scratch = Scratch::new(&jobs::job("SELECT CAST(k AS INT) AS n FROM e WHERE k = '${PASSWORD}'", CONSOLE));
    scratch.write("in/e/1.json", format!("{}\n", json!({ "k": SECRET })));
    for arguments in [&["--log-format=text"][..], &["--log-format=json"], &["--log-format=json", "--executors=2"]] {
        let mut command = scratch.command("run", arguments);
        let outcome =
            Process::run(command.arg("--log-level=debug").env("PASSWORD", SECRET)).exits(1).says("${PASSWORD}");
        assert!(!outcome.stderr.contains("hunter"), "{outcome}");
        if arguments[0].ends_with("json") {
            let lines: Vec<Value> = outcome.stderr.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
            assert!(lines.iter().all(|line| line["timestamp"].is_string() && line["message"].is_string()), "{outcome}");
            assert!(lines.iter().any(|line| line["level"] == "ERROR"));
        }
    }
}

#[test]
fn ctrl_c_and_sigterm_finish_the_batch_and_exit_zero() {
    let start = || jobs::with_events(&jobs::job("SELECT id FROM e", JSON_FILES), 300);
    let clean = start();
    clean.run(&[]).success();

    let scratch = start();
    for (signal, arguments) in [(Signal::SIGINT, &[][..]), (Signal::SIGTERM, &[]), (Signal::SIGINT, &["--executors=2"])]
    {
        let before = scratch.progress("progress").len();
        let mut run = Process::spawn(scratch.command("run", arguments).arg("--progress=progress").process_group(0));
        run.wait_until("a batch", |_| scratch.progress("progress").len() > before);
        // A terminal signals the whole process group.
        killpg(Pid::from_raw(run.id().cast_signed()), signal).unwrap();
        let outcome = run.wait().success();
        assert!(!outcome.stderr.contains("WARN"), "{outcome}");
        assert_eq!(scratch.rows("out").len(), scratch.progress("progress").len() * 60);
    }
    scratch.run(&[]).success();
    assert_same_rows(&scratch.rows("out"), &clean.rows("out"), "after three stops");
}

/// The live processes whose parent is `parent`.
#[cfg(target_os = "linux")]
fn children(parent: u32) -> Vec<Pid> {
    let threads = fs::read_dir(format!("/proc/{parent}/task")).unwrap().flatten();
    let ids = threads.filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok()).collect::<String>();
    ids.split_whitespace().map(|id| Pid::from_raw(id.parse().unwrap())).filter(|&id| is_alive(id)).collect()
}

#[cfg(target_os = "linux")]
fn is_alive(id: Pid) -> bool {
    fs::read_to_string(format!("/proc/{id}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

#[test]
#[cfg(target_os = "linux")]
fn executor_processes_are_replaced_when_they_die_and_end_with_their_parent() {
    let job = jobs::endless(&jobs::job("SELECT count(*) AS n FROM e", CONSOLE)) + "output_mode = \"complete\"\n";
    let scratch = jobs::with_events(&job, 1);
    let mut run = scratch.start(&["--executors", "2"]);
    run.wait_until("the first batch", |run| !run.batches().is_empty());
    let first = children(run.id());
    assert_eq!(first.len(), 2);

    kill(first[0], Signal::SIGKILL).unwrap();
    jobs::more_events(&scratch, 1..2);
    run.wait_until("the second batch", |run| run.batches().last().unwrap().rows == [json!({ "n": 120 })]);
    run.wait_until("a replacement", |run| children(run.id()).iter().filter(|&&id| id != first[0]).count() == 2);

    let last = children(run.id());
    run.kill();
    wait_until("the executors to follow their parent", || !last.iter().any(|&id| is_alive(id)));
}

#[test]
fn state_shows_batches_offsets_watermarks_and_rows_and_changes_nothing() {
    let scratch =
        Scratch::new(&jobs::job("SELECT k, sum(v) AS total FROM e GROUP BY window(ts, '1 minute'), k", CONSOLE));
    let state = |arguments: &[&str]| Process::run(&mut scratch.command("state", arguments));
    state(&[]).exits(2).says("has not run");
    scratch.write(
        "in/e/1.json",
        [events::line(1, 0, "gone", 1), events::line(2, 130, "owl", 20), events::line(3, 140, "owl", 22)].concat(),
    );
    scratch.run(&[]).success();
    let before = scratch.contents("");

    let text = state(&[]).success().prints("2024-03-01T12:01:20.000Z").prints("0-aggregate").prints("owl");
    assert!(!text.stdout.contains("gone"), "{}", text.stdout);
    let query = &state(&["--json"]).success().json()["queries"][0];
    assert_eq!(query["batches"][0]["numInputRows"], 3);
    assert_eq!(query["batches"][1]["watermark"], "2024-03-01T12:01:20.000Z");
    assert_eq!(query["sources"][0]["offset"], query["batches"][0]["offsets"]["e"]["end"]);
    assert!(!query["sources"][0]["offset"].is_null());
    assert_eq!(query["watermarks"][0]["maxEventTime"], "2024-03-01T12:02:20.000Z");
    let rows = query["operators"][0]["rows"].as_array().unwrap();
    assert!(rows.len() == 1 && rows[0]["k"] == "owl" && rows[0].to_string().contains("42"), "{rows:?}");

    state(&["--operator", "0-agregate"]).exits(2).says("0-aggregate");
    assert!(scratch.contents("") == before);
}
