//! Sources, tables, sinks and checkpoints on S3.

use std::sync::Mutex;

use tidewheel_integration_tests::{Cluster, Outcome, Process, Scratch, assert_same_rows, events, http, wait_until};

use crate::moto::Moto;

/// One server at a time, since each is a large Python process.
static ONE_SERVER: Mutex<()> = Mutex::new(());

fn with_bucket(test: impl FnOnce(&Moto)) {
    let _turn = ONE_SERVER.lock();
    let moto = Moto::start();
    http::client().put(format!("{}/bucket", moto.endpoint)).send().unwrap().error_for_status().unwrap();
    test(&moto);
}

fn job(checkpoint: &str, source: &str, sql: &str, sink: &str) -> Scratch {
    Scratch::new(&format!(
        "name = 's3'\ncheckpoint = '{checkpoint}'\n\
         [[queries]]\nname = 'q'\nsql = \"{sql}\"\ntrigger = 'available_now'\nsink = {{ {sink} }}\n[sources.e]\n{source}\n"
    ))
}

fn start(moto: &Moto, scratch: &Scratch) -> Process {
    Process::spawn(scratch.command("run", &[]).envs(moto.environment()))
}

fn run(moto: &Moto, scratch: &Scratch) -> Outcome {
    start(moto, scratch).wait()
}

/// The rows that a source gives, as lines of CSV.
fn download(moto: &Moto, source: &str) -> Vec<String> {
    let scratch = job("checkpoint", source, "SELECT * FROM e", "format = 'csv', path = 'out'");
    run(moto, &scratch).success();
    scratch.rows("out")
}

#[test]
fn large_and_partitioned_files_go_up_and_come_back() {
    with_bucket(|moto| {
        // It takes two parts to upload, and three splits to read.
        let rows: Vec<String> = (0..10_000).map(|row| format!("{row:01000}")).collect();
        let upload = job(
            "checkpoint",
            "format = 'text'\npath = 'in'",
            "SELECT * FROM e",
            "format = 'text', path = 's3://bucket/text'",
        );
        upload.write("in/a", rows.join("\n"));
        run(moto, &upload).success();
        assert_same_rows(&download(moto, "format = 'text'\npath = 's3://bucket/text'"), &rows, "text");

        let source = "format = 'text'\npath = 's3://bucket/te*/*.txt'\n\
                      options = { cleanSource = 'archive', sourceArchiveDir = 's3://bucket/old' }";
        let sql = "SELECT CAST(value AS INT) AS n, 'a b:' || right(value, 1) AS k FROM e";
        let convert =
            job("checkpoint", source, sql, "format = 'parquet', path = 's3://bucket/parquet', partition_by = ['k']");
        run(moto, &convert).success();
        let mut expected: Vec<String> = (0..10_000).map(|row| format!("{row},a b:{}", row % 10)).collect();
        expected.sort();
        assert_same_rows(
            &download(moto, "format = 'parquet'\npath = 's3://bucket/parquet'\nschema = 'n INT'"),
            &expected,
            "Parquet",
        );
        assert!(download(moto, "format = 'text'\npath = 's3://bucket/text'").is_empty());
        assert_eq!(download(moto, "format = 'text'\npath = 's3://bucket/old/text'").len(), rows.len());

        upload.edit_job("'checkpoint'", "'another'");
        run(moto, &upload).exits(2).says("s3://bucket/text holds the output of another query");
        upload.edit_job("s3://bucket", "s3://missing");
        assert!(run(moto, &upload).says("s3://missing/text").says("NoSuchBucket").code != Some(0));
    });
}

/// A windowed count over eight batches, with enough keys that its state takes files.
fn windows(checkpoint: &str, out: &str) -> Scratch {
    let source = format!(
        "format = 'json'\npath = 'in'\nschema = '{}'\noptions = {{ maxFilesPerTrigger = 1 }}\n\
         watermark = {{ column = 'ts', delay = '1 minute' }}",
        events::SCHEMA
    );
    let sql = "SELECT unix_seconds(window.start) AS start, k, count(*) AS n FROM e GROUP BY window(ts, '2 minutes'), k";
    let scratch = job(checkpoint, &source, sql, &format!("format = 'csv', path = '{out}'"));
    events::files(1, 2000, 5000).take(8).enumerate().for_each(|(file, rows)| scratch.write(format!("in/{file}"), rows));
    scratch
}

fn assert_matches_a_local_run(moto: &Moto) {
    let clean = windows("checkpoint", "out");
    clean.run(&[]).success();
    assert!(clean.rows("out").len() > 1000);
    let source = "format = 'csv'\npath = 's3://bucket/out'\nschema = 'start BIGINT, k STRING, n BIGINT'";
    assert_same_rows(&download(moto, source), &clean.rows("out"), "on S3");
}

#[test]
fn a_cluster_with_its_checkpoint_and_sink_on_s3_survives_losing_an_executor() {
    with_bucket(|moto| {
        let scratch = windows("s3://bucket/checkpoint", "s3://bucket/out");
        let mut cluster = Cluster::start_with(1, 2, &moto.environment());
        cluster.wait_for_executors(2);
        let progress = scratch.path("progress").display().to_string();
        let mut submit =
            Process::spawn(&mut cluster.command(&["submit", &scratch.job(), "--wait", "--progress", &progress]));
        submit.wait_until("two batches", |_| scratch.progress("progress").len() >= 2);
        cluster.restart_executor(0);
        submit.wait().success();
        assert_matches_a_local_run(moto);
    });
}

#[test]
fn a_run_that_is_killed_again_and_again_writes_each_row_to_s3_once() {
    with_bucket(|moto| {
        let scratch = windows("checkpoint", "s3://bucket/out");
        for batches in [1, 3, 5] {
            let mut process =
                Process::spawn(scratch.command("run", &["--progress", "progress"]).envs(moto.environment()));
            wait_until("more batches", || scratch.progress("progress").len() >= batches || !process.is_running());
            process.kill();
        }
        run(moto, &scratch).success();
        assert_matches_a_local_run(moto);
    });
}

#[test]
fn a_checkpoint_on_s3_has_one_owner_and_outlives_kills() {
    with_bucket(|moto| {
        let scratch = windows("s3://bucket/checkpoint", "s3://bucket/out");
        for point in ["after-commit:2", "claimed", "before-commit:2"] {
            let mut command = scratch.command("run", &[]);
            assert!(Process::run(command.envs(moto.environment()).env("TIDEWHEEL_CRASH_AT", point)).crashed());
        }
        scratch.edit_job("trigger = 'available_now'\n", "");
        let mut owner = Process::spawn(scratch.command("run", &["--progress", "progress"]).envs(moto.environment()));
        owner.wait_until("the last batch", |_| scratch.progress("progress").iter().any(|it| it["batchId"] == 8));
        run(moto, &scratch).exits(2).says("in use");

        // An owner that is merely frozen loses the checkpoint, and must commit nothing once it wakes.
        owner.signal(tidewheel_integration_tests::Signal::SIGSTOP);
        scratch.edit_job("name = 'q'\n", "name = 'q'\ntrigger = 'available_now'\n");
        run(moto, &scratch).success();
        scratch.write("in/later", events::line(0, 3600, "k0", 1));
        owner.signal(tidewheel_integration_tests::Signal::SIGCONT);
        owner.wait().exits(1).says("another process has taken over");
        assert_matches_a_local_run(moto);
    });
}
