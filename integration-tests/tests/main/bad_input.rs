//! Mistakes and faults get a clear error, lose nothing, and leave nothing behind.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::process::Command;

use tidewheel_integration_tests::jobs::{self, CONSOLE, JSON_FILES, WINDOWS};
use tidewheel_integration_tests::{Process, Scratch, assert_same_rows, binary, events};

fn clean_rows(files: usize) -> Vec<String> {
    let clean = jobs::with_events(&jobs::job(WINDOWS, JSON_FILES), files);
    clean.run(&[]).success();
    assert!(!clean.rows("out").is_empty());
    clean.rows("out")
}

#[test]
fn a_mistake_in_the_job_is_refused_at_its_line_and_nothing_is_written() {
    let job = jobs::job(WINDOWS, JSON_FILES);
    for (right, wrong, hint) in [
        ("format = \"json\"\npath", "format = json\npath", ""),
        ("trigger =", "triger =", "trigger"),
        ("maxFilesPerTrigger", "maxFilesPerTriger", "maxFilesPerTrigger"),
        ("v INT", "v INTEGRAL", "INTEGRAL"),
        ("delay = \"1 minute\"", "delay = \"soon\"", "soon"),
        ("sum(v)", "sum(amount)", "amount"),
        ("GROUP BY", "GROUP", ""),
        ("{ format = \"json\", path", "{ format = \"jsno\", path", "json"),
    ] {
        let scratch = jobs::with_events(&job, 1);
        scratch.edit_job(right, wrong);
        let line = job[..job.find(right).unwrap()].matches('\n').count() + 1;
        let before = scratch.contents("");
        let outcome = scratch.run(&["--progress", "progress"]).exits(2).says(&format!("job.toml:{line}")).says(hint);
        assert_eq!(outcome.stdout, "");
        assert!(scratch.contents("") == before, "{wrong} left a file behind");
        assert!(!scratch.path("checkpoint").exists() && !scratch.path("out").exists(), "{wrong} left a folder behind");
    }
}

#[test]
fn a_missing_job_file_is_refused_by_name() {
    Scratch::empty().run(&[]).exits(2).says("job.toml");
}

#[test]
fn a_second_process_on_one_checkpoint_is_refused_and_the_first_carries_on() {
    let scratch = jobs::with_events(&jobs::endless(&jobs::job("SELECT id FROM e", CONSOLE)), 1);
    let mut first = scratch.start(&[]);
    first.wait_until("the first batch", |first| !first.batches().is_empty());

    assert_eq!(scratch.run(&[]).exits(2).says("checkpoint").stdout, "");

    jobs::more_events(&scratch, 1..2);
    first.wait_until("the second batch", |first| first.batches().len() == 2);
    first.terminate().success();
}

#[test]
fn a_new_checkpoint_over_another_querys_output_is_refused() {
    let scratch = jobs::with_events(&jobs::job(WINDOWS, JSON_FILES), 4);
    scratch.run(&[]).success();
    let before = scratch.contents("out");

    scratch.edit_job("checkpoint = \"checkpoint\"", "checkpoint = \"another\"");
    scratch.run(&[]).exits(2).says(&scratch.path("out").display().to_string());
    assert!(scratch.contents("out") == before);
    assert!(!scratch.path("another").exists());
}

#[test]
fn an_unreadable_file_fails_the_run_and_the_next_run_resumes() {
    /// Root reads any file, so under root the job runs as this user.
    const NOBODY: u32 = 65_534;

    let scratch = jobs::with_events(&jobs::job(WINDOWS, JSON_FILES), 6);
    let locked = scratch.path("in/e/0004.json");
    fs::set_permissions(&locked, Permissions::from_mode(0o000)).unwrap();
    let mut command = scratch.command("run", &[]);
    if fs::metadata(scratch.root()).unwrap().uid() == 0 {
        // The binary's own folder may be closed to other users.
        let reachable = scratch.path("tidewheel");
        fs::hard_link(binary(), &reachable).or_else(|_| fs::copy(binary(), &reachable).map(drop)).unwrap();
        chown(scratch.root(), Some(NOBODY), Some(NOBODY)).unwrap();
        command = Command::new(reachable);
        command.args(["run", &scratch.job()]).current_dir(scratch.root()).uid(NOBODY).gid(NOBODY);
    }
    Process::run(&mut command).exits(1).says("0004.json").says("Permission denied");

    fs::set_permissions(&locked, Permissions::from_mode(0o644)).unwrap();
    Process::run(&mut command).success();
    assert_same_rows(&scratch.rows("out"), &clean_rows(6), "after the file became readable");
}

/// A limit on the size of files stands in for a full disk, with no need to mount one. The `services` tests fill a real one.
#[test]
fn a_write_that_fails_ends_the_run_with_the_cause_and_the_next_run_resumes() {
    let start = || {
        let scratch = Scratch::new(&jobs::job("SELECT id, repeat(k, 500) AS wide FROM e", JSON_FILES));
        jobs::feed(&scratch, "e", events::files(1, 10, 8), 0..2);
        jobs::feed(&scratch, "e", events::files(1, 3_000, 8), 2..3);
        scratch
    };
    let clean = start();
    clean.run(&[]).success();
    assert_eq!(clean.rows("out").len(), 3_020);

    // In blocks of 512 bytes: too little for the log, then too little only for the third batch's output.
    for blocks in [4, 4_096] {
        let scratch = start();
        let mut limited = Command::new("sh");
        limited.args(["-c", &format!("ulimit -f {blocks} && exec \"$@\""), "sh"]).arg(binary());
        Process::run(limited.args(["run", &scratch.job()])).exits(1).says("File too large");
        scratch.run(&[]).success();
        assert_same_rows(&scratch.rows("out"), &clean.rows("out"), &format!("after a limit of {blocks} blocks"));
    }
}
