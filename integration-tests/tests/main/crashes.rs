//! Whenever the process dies, a file sink ends up with a clean run's rows, and never shows any other.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::Instant;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tidewheel_integration_tests::jobs::{self, WINDOWS};
use tidewheel_integration_tests::{Scratch, Signal, assert_same_rows, events, in_parallel, wait_until};

/// An aggregate whose state outgrows the log into files, beside a query that copies every row into partition folders.
fn scratch(files: usize) -> Scratch {
    let windows = WINDOWS.replace("min(id)", "min(sha2(CAST(id AS STRING), 512))");
    let copy = r#"
[[queries]]
name = "copy"
sql = "SELECT id, k, id % 2 AS odd FROM e"
trigger = "available_now"
sink = { format = "csv", path = "out/copy", partition_by = ["odd"] }
"#;
    let scratch = Scratch::new(&(jobs::job(&windows, r#"{ format = "parquet", path = "out/windows" }"#) + copy));
    jobs::feed(&scratch, "e", events::files(3, 300, 200), 0..files);
    scratch
}

/// The clean run's rows, which are all different.
fn clean_rows(clean: &Scratch) -> Vec<String> {
    clean.run(&["--progress", "progress"]).success();
    assert!(!clean.rows("out/windows").is_empty() && !clean.rows("out/copy").is_empty());
    clean.rows("out")
}

#[track_caller]
fn assert_part_of(seen: &[String], whole: &[String], context: &str) {
    assert_eq!(seen.windows(2).find(|pair| pair[0] == pair[1]), None, "{context}: a row is repeated");
    assert_eq!(seen.iter().find(|row| whole.binary_search(row).is_err()), None, "{context}: a row is out of place");
}

/// Taken from the driver's source, so that a new point is tested with no need to link the driver in here.
fn crash_points() -> Vec<&'static str> {
    let source = include_str!("../../../driver/src/crash.rs");
    let list = source.split_once("CRASH_POINTS: &[&str] = &[").unwrap().1.split_once("];").unwrap().0;
    list.split('"').skip(1).step_by(2).collect()
}

#[test]
fn a_crash_at_each_step_of_the_commit_protocol_changes_nothing() {
    let expected = clean_rows(&scratch(5));
    assert!(crash_points().contains(&"after-commit"));
    in_parallel(&crash_points(), |point| {
        let mut crashes = 0;
        // In a new checkpoint, in the recovery from an earlier crash, and later on with executor processes.
        for (earlier, passing, arguments) in [(false, 1, &[][..]), (true, 1, &[]), (false, 6, &["--executors", "2"])] {
            let (scratch, context) = (scratch(5), format!("{point}:{passing}"));
            if earlier {
                assert!(scratch.crash_at("after-commit:5", &[]).crashed());
            }
            let outcome = scratch.crash_at(&context, arguments);
            if outcome.crashed() {
                crashes += 1;
            } else {
                outcome.success();
            }
            assert_part_of(&scratch.rows("out"), &expected, &context);
            scratch.run(&[]).success();
            assert_same_rows(&scratch.rows("out"), &expected, &context);
        }
        assert!(crashes > 0, "no run reached {point}");
    });
}

#[test]
fn a_hundred_kills_at_random_moments_change_nothing() {
    const FILES: usize = 16;

    let clean = scratch(FILES);
    let started = Instant::now();
    let expected = clean_rows(&clean);
    let batch_time = started.elapsed() / FILES as u32;

    let kills_after_progress = AtomicUsize::new(0);
    in_parallel(&[1, 2, 3, 4], |&seed| {
        let (mut random, mut kills) = (StdRng::seed_from_u64(seed), 0);
        while kills < 25 {
            let (scratch, context) = (scratch(FILES), format!("seed {seed}"));
            with_a_reader(&scratch, &expected, &context, || {
                while kills < 25 {
                    let batches = scratch.read("progress").len();
                    let mut run = scratch.start(&["--progress", "progress"]);
                    // Half of the moments fall in start-up and recovery, and half among the batches.
                    if random.random_bool(0.5) {
                        wait_until("a batch", || scratch.read("progress").len() > batches || !run.is_running());
                    }
                    thread::sleep(batch_time.mul_f64(random.random_range(0.0..3.0)));
                    let outcome = run.kill();
                    if outcome.signal != Some(Signal::SIGKILL as i32) {
                        outcome.success();
                        break;
                    }
                    kills += 1;
                    kills_after_progress
                        .fetch_add(usize::from(scratch.read("progress").len() > batches), Ordering::Relaxed);
                }
                scratch.run(&[]).success();
            });
            assert_same_rows(&scratch.rows("out"), &expected, &context);
        }
    });
    assert!(kills_after_progress.into_inner() >= 20, "too few kills fell among the batches");
}

/// Runs `work` while another thread reads the sink again and again.
fn with_a_reader(scratch: &Scratch, expected: &[String], context: &str, work: impl FnOnce() + Send) {
    thread::scope(|scope| {
        let worker = scope.spawn(work);
        let mut before = Vec::new();
        while !worker.is_finished() {
            let started = Instant::now();
            let seen = scratch.rows("out");
            assert_part_of(&seen, expected, context);
            assert_part_of(&before, &seen, &format!("{context}, of what was seen earlier"));
            before = seen;
            // Most of the processor is left to the job.
            thread::sleep(started.elapsed() * 4);
        }
    });
}
