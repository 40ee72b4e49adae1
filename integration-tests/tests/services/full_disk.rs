//! A disk that really fills: a small file system, in a mount namespace of the test's own.

use std::process::Command;

use tidewheel_integration_tests::jobs::{self, JSON_FILES};
use tidewheel_integration_tests::{Process, Scratch, assert_same_rows, binary, events, in_parallel};

/// Runs the job `$2` with `$1` KiB free, then again with room, and copies the output off the disk.
const SCRIPT: &str = r#"
set -e
mkdir disk
mount -t tmpfs -o size=16m none disk
head -c $((16 * 1024 - $1))K /dev/zero > disk/ballast
"$0" run "$2" 2> full.log || echo $? > full.code
rm disk/ballast
"$0" run "$2"
cp -r disk/out out
"#;

#[test]
fn a_full_disk_fails_the_run_with_the_cause_and_the_next_run_resumes() {
    let start = |folder: &str| {
        let sql = "SELECT k, max(sha2(CAST(id AS STRING), 256)) AS wide FROM e GROUP BY window(ts, '1 minute'), k";
        let job = jobs::job(sql, JSON_FILES).replace("\"out\"", &format!("\"{folder}/out\""));
        let scratch = Scratch::new(&job.replace("\"checkpoint\"", &format!("\"{folder}/checkpoint\"")));
        jobs::feed(&scratch, "e", events::files(1, 2_000, 3_000), 0..8);
        scratch
    };
    let clean = start(".");
    clean.run(&[]).success();

    // The disk fills at the very first write, in the new log, in state, and in later batches' output.
    in_parallel(&[0, 4, 8, 16, 32, 100, 300, 600], |free| {
        let scratch = start("disk");
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-c", SCRIPT]).arg(binary());
        Process::run(command.args([free.to_string(), scratch.job()]).current_dir(scratch.root())).success();
        let log = scratch.read("full.log");
        let is_clear = log.contains("No space left on device") && !log.contains("panicked");
        assert!(
            scratch.read("full.code") == "1\n" && is_clear,
            "with {free} KiB free: exit {}{log}",
            scratch.read("full.code")
        );
        assert_same_rows(&scratch.rows("out"), &clean.rows("out"), &format!("with {free} KiB free"));
    });
}
