//! Submitting, following and stopping jobs on a cluster.

use tidewheel_integration_tests::jobs::{self, CONSOLE, JSON_FILES, WINDOWS};
use tidewheel_integration_tests::{Cluster, Process, Scratch, assert_same_rows, wait_until};

fn wait_for_rows(cluster: &Cluster, job: &str, files: u64) {
    wait_until("the input to be read", || cluster.status(job)["queries"][0]["totals"]["numInputRows"] == files * 60);
}

#[test]
fn a_job_moves_from_run_to_a_cluster_and_back_with_one_owner_at_a_time() {
    let (job, mut cluster) = (jobs::job(WINDOWS, JSON_FILES), Cluster::start(1, 1));
    let scratch = jobs::with_events(&job, 3);
    assert!(scratch.crash_at("after-commit", &[]).crashed());
    cluster.run(&["submit", &scratch.job()]).exits(2).says("cut short");
    scratch.run(&[]).success();

    scratch.write("job.toml", jobs::endless(&job));
    jobs::more_events(&scratch, 3..6);
    cluster.run(&["submit", &scratch.job()]).success();
    scratch.run(&[]).exits(2).says("in use by job `test` of the cluster");
    cluster.restart_driver(0);
    wait_for_rows(&cluster, "test", 6);
    let state = || Process::run(&mut scratch.command("state", &[])).success().stdout;
    wait_until("`state` to show the cluster's batches", || state().contains(r#"{"logOffset":5}"#));
    cluster.run(&["stop", "test"]).success();
    assert_eq!(cluster.status("test")["state"], "stopped");

    scratch.write("job.toml", &job);
    jobs::more_events(&scratch, 6..8);
    scratch.run(&["--drain"]).success();
    cluster.run(&["submit", &scratch.job()]).exits(2).says("drained");

    let clean = jobs::with_events(&job, 3);
    for more in [3..6, 6..8] {
        clean.run(&[]).success();
        jobs::more_events(&clean, more);
    }
    clean.run(&["--drain"]).success();
    // Where a batch with no input falls decides which rows are late, and that is the same in both.
    assert_same_rows(&scratch.rows("out"), &clean.rows("out"), "after two moves");
}

#[test]
fn submit_prints_each_batch_once_through_a_failover_and_from_any_driver() {
    let (job, mut cluster) = (jobs::job(WINDOWS, CONSOLE), Cluster::start(3, 1));
    let (scratch, leader) = (jobs::with_events(&job, 40), cluster.leader());
    let follower = &cluster.driver_addresses[(leader + 1) % 3];
    let mut submit = Process::spawn(&mut scratch.command("submit", &["--wait", "--master", follower]));
    submit.wait_until("a few batches", |submit| submit.batches().len() >= 3);
    cluster.drivers[leader].kill();
    let [got, expected] = [submit.wait(), jobs::with_events(&job, 40).run(&[])]
        .map(|outcome| Vec::from_iter(outcome.success().batches().iter().map(|batch| batch.sorted_rows())));
    assert_eq!(got, expected);
}

#[test]
fn a_job_waits_for_an_executor_starts_once_and_is_handed_over_without_a_failed_batch() {
    let mut cluster = Cluster::start(1, 0);
    let scratch = jobs::with_events(&jobs::endless(&jobs::job(WINDOWS, JSON_FILES)), 30);
    cluster.run(&["submit", &scratch.job()]).success();
    wait_until("the job to wait", || cluster.status("test")["state"] == "waiting");
    cluster.run(&["status", "test"]).success().prints("executor");
    cluster.run(&["submit", &scratch.job()]).success().says("already running");
    cluster.run(&["submit", &scratch.job(), "--drain"]).exits(2).says("another job named `test`");
    scratch.edit_job("name = \"test\"", "name = \"twin\"");
    cluster.run(&["submit", &scratch.job()]).exits(2).says("in use by job `test`");
    cluster.run(&["stop", "twin"]).exits(2).says("no job `twin`");

    let first = cluster.add_executor();
    wait_until("a batch", || cluster.status("test")["queries"][0]["batches"] != 0);
    cluster.add_executor();
    cluster.executors[first].terminate().success();
    wait_for_rows(&cluster, "test", 30);
    assert_eq!(cluster.status("test")["queries"][0]["error"], serde_json::Value::Null);
}

#[test]
fn a_bad_job_is_refused_or_fails_alone() {
    let cluster = Cluster::start(1, 1);
    let good = jobs::with_events(&jobs::endless(&jobs::job(WINDOWS, JSON_FILES)), 1);
    cluster.run(&["submit", &good.job()]).success();

    let bad =
        jobs::with_events(&jobs::job("SELECT CAST(kk AS INT) FROM e", JSON_FILES).replace("\"test\"", "\"bad\""), 1);
    cluster.run(&["submit", &bad.job()]).exits(2).says("kk");
    assert!(!bad.path("checkpoint").exists() && !bad.path("out").exists());
    bad.edit_job("CAST(kk AS INT)", "CAST(k AS INT) AS n");
    cluster.run(&["submit", &bad.job(), "--wait"]).exits(1).says("INT");
    let status = cluster.status("bad");
    assert!(status["state"] == "failed" && status["queries"][0]["error"].as_str().unwrap().contains("INT"), "{status}");
    bad.edit_job("CAST(k AS INT)", "k");
    cluster.run(&["submit", &bad.job(), "--wait"]).success();
    assert_eq!(bad.rows("out").len(), 60);

    jobs::more_events(&good, 1..2);
    wait_for_rows(&cluster, "test", 2);
}

#[test]
fn a_job_that_never_rests_holds_up_no_other() {
    let (cluster, busy) = (Cluster::start(1, 1), Scratch::empty());
    busy.write(
        "job.toml",
        r#"name = "busy"
checkpoint = "checkpoint"
sources.ticks = { format = "rate-micro-batch", options = { rowsPerBatch = 50000, numPartitions = 16 } }
queries = [{ name = "q", sql = "SELECT count(*) FROM ticks", output_mode = "complete", sink = { format = "noop" } }]
"#,
    );
    cluster.run(&["submit", &busy.job()]).success();
    let batches = || cluster.status("busy")["queries"][0]["batches"].as_u64().unwrap();
    wait_until("the busy job to start", || batches() > 0);

    let (small, before) = (jobs::with_events(&jobs::job("SELECT id FROM e", JSON_FILES), 10), batches());
    cluster.run(&["submit", &small.job(), "--wait"]).success();
    assert_eq!(small.rows("out").len(), 600);
    wait_until("the busy job to go on", || batches() > before + 1);
    assert_eq!(cluster.status("busy")["state"], "running");
}

/// `/proc/self/cwd` is one path that names another folder in each process, as a local disk does on each machine.
#[cfg(target_os = "linux")]
#[test]
fn storage_that_an_executor_does_not_share_is_refused() {
    let (mut cluster, folders) = (Cluster::start(1, 1), [Scratch::empty(), Scratch::empty()]);
    cluster.drivers[0].kill();
    cluster.executors[0].kill();
    cluster.drivers[0] = Process::spawn(cluster.driver_command(0).current_dir(folders[0].root()));
    cluster.executors[0] = Process::spawn(cluster.executor_command(0).current_dir(folders[1].root()));
    cluster.wait_for_executors(1);
    for name in ["checkpoint", "out"] {
        let job = jobs::job(WINDOWS, JSON_FILES).replace(&format!("\"{name}\""), &format!("\"/proc/self/cwd/{name}\""));
        let scratch = jobs::with_events(&job, 1);
        cluster.run(&["submit", &scratch.job()]).exits(2).says("same storage").says(&format!("cwd/{name}"));
        assert!(folders[0].contents("").is_empty() && !scratch.path("checkpoint").exists());
    }
    folders[0].write("in/e/first.json", "");
    folders[1].write("in/e/other.json", "");
    let scratch = Scratch::empty();
    scratch.write("job.toml", jobs::job(WINDOWS, JSON_FILES).replace("in/e", "/proc/self/cwd/in/e"));
    cluster.run(&["submit", &scratch.job()]).exits(2).says("same storage as the driver at the input");
}
