//! Damage to any file of a checkpoint is either named or harmless. It never changes the output.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use tidewheel_integration_tests::jobs::{self, JSON_FILES};
use tidewheel_integration_tests::{Scratch, assert_same_rows, events};

/// One long window over many keys, so that state outgrows the log and every state file is still needed.
const SQL: &str = "SELECT k, count(*) AS n, sum(id) AS ids, max(sha2(CAST(id AS STRING), 256)) AS wide \
                   FROM e GROUP BY window(ts, '1 day'), k";

#[derive(Clone, Copy, Debug)]
enum Damage {
    /// A bit flipped this many hundredths of the way through what is not padding.
    Flipped(usize),
    CutInHalf,
    Emptied,
    Missing,
}

impl Damage {
    const ALL: [Self; 6] =
        [Self::Flipped(0), Self::Flipped(50), Self::Flipped(99), Self::CutInHalf, Self::Emptied, Self::Missing];

    /// Returns false if the file has nothing for this damage to change.
    fn apply(self, path: &Path) -> bool {
        let mut bytes = fs::read(path).unwrap();
        let used = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        match self {
            Self::Missing => return fs::remove_file(path).is_ok(),
            _ if used == 0 => return false,
            Self::Flipped(hundredths) => bytes[used * hundredths / 100] ^= 0x10,
            Self::CutInHalf => bytes.truncate(used / 2),
            Self::Emptied => bytes.clear(),
        }
        fs::write(path, bytes).is_ok()
    }
}

fn stream() -> impl Iterator<Item = String> {
    events::files(7, 400, 5_000)
}

fn job() -> String {
    jobs::job(SQL, JSON_FILES) + jobs::ONE_PARTITION
}

fn restore(scratch: &Scratch, files: &BTreeMap<PathBuf, Vec<u8>>) {
    for folder in ["checkpoint", "out"] {
        fs::remove_dir_all(scratch.path(folder)).unwrap();
    }
    for (name, content) in files {
        scratch.write(name, content);
    }
}

fn check_every_file(scratch: &Scratch) {
    scratch.write("job.toml", job());
    jobs::feed(scratch, "e", stream(), 2..3);
    let checkpoint = scratch.contents("checkpoint");
    let mut saved = scratch.contents("out");
    saved.extend(checkpoint.clone());
    scratch.run(&["--drain"]).success();
    let expected = scratch.rows("out");
    let counted = |row: &String| serde_json::from_str::<serde_json::Value>(row).unwrap()["n"].as_u64().unwrap();
    assert_eq!(expected.iter().map(counted).sum::<u64>(), 1_200);

    let mut named = Vec::new();
    for name in checkpoint.keys() {
        for damage in Damage::ALL {
            restore(scratch, &saved);
            if !damage.apply(&scratch.path(name)) {
                continue;
            }
            let context = format!("{} {damage:?}", name.display());
            let outcome = scratch.run(&["--drain"]);
            if outcome.code == Some(0) {
                assert_same_rows(&scratch.rows("out"), &expected, &context);
                continue;
            }
            // The log is a database of several files, so its folder is as near as an error can get.
            let place = name.ancestors().find(|place| place.ends_with("log")).unwrap_or(name).to_str().unwrap();
            let says = |text: &str| outcome.stderr.contains(text);
            // Nothing else records a manifest's number, so a missing one is named by its folder.
            let is_missed = matches!(damage, Damage::Missing) && says("checkpoint/q") && says("no manifest");
            let is_clear = (says(place) || is_missed) && !says("panicked");
            assert!(matches!(outcome.code, Some(1 | 2)) && is_clear, "{context}: {outcome}");
            assert_same_rows(&scratch.rows("out"), &[], &context);
            named.push(name);
        }
    }
    assert!(named.iter().any(|name| name.parent().unwrap().ends_with("state")), "no state file mattered: {named:?}");
}

#[test]
fn damage_after_a_clean_stop_is_named_or_harmless() {
    let scratch = Scratch::new(&job());
    jobs::feed(&scratch, "e", stream(), 0..2);
    scratch.run(&[]).success();
    check_every_file(&scratch);
}

#[test]
fn damage_after_a_kill_is_named_or_harmless() {
    let scratch = Scratch::new(&jobs::endless(&job()));
    jobs::feed(&scratch, "e", stream(), 0..2);
    let mut run = scratch.start(&["--progress", "progress"]);
    run.wait_until("both files and the batch that follows them", |_| scratch.progress("progress").len() == 3);
    run.kill();
    check_every_file(&scratch);
}
