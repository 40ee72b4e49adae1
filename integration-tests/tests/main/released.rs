//! Checkpoints that each release wrote still open, whole.
//!
//! `released/N` has a job, its input in two halves, and what a run over the first half left behind in format
//! version N: once after a clean stop, and once after `kill -9`. Those files never change.

use std::fs;

use tidewheel_integration_tests::{Scratch, assert_same_rows, files_under, repository};

#[test]
fn checkpoints_of_every_released_format_resume() {
    let versions: Vec<_> = fs::read_dir(repository().join("integration-tests/released")).unwrap().flatten().collect();
    assert!(!versions.is_empty());
    for version in versions.iter().map(fs::DirEntry::path) {
        let read = |name: &str| fs::read_to_string(version.join(name)).unwrap();
        let job = read("job.toml").replace("[[queries]]", "[[queries]]\ntrigger = \"available_now\"");
        let finish = |scratch: &Scratch| {
            scratch.write("in/after.json", read("after.json"));
            scratch.run(&["--drain"]).success();
            scratch.rows("out")
        };
        let fresh = Scratch::new(&job);
        fresh.write("in/before.json", read("before.json"));
        fresh.run(&[]).success();
        let expected = finish(&fresh);
        for stored in ["stopped", "killed"].map(|how| version.join(how)) {
            let resumed = Scratch::new(&job);
            for file in files_under(&stored) {
                resumed.write(file.strip_prefix(&stored).unwrap(), fs::read(&file).unwrap());
            }
            assert_same_rows(&finish(&resumed), &expected, &stored.display().to_string());
        }
    }
}
