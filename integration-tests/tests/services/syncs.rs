//! What a loss of power would keep. `kill -9` cannot show a missing sync, so these read the system calls.

use std::collections::HashMap;
use std::path::Path;
use std::process::Command;

use tidewheel_integration_tests::jobs::{self, JSON_FILES};
use tidewheel_integration_tests::{Process, Scratch, binary, events};

/// A system call as strace shows it, with the lines of the trace at which it began and returned.
#[derive(Debug)]
struct Call {
    text: String,
    began: usize,
    returned: usize,
}

impl Call {
    fn is(&self, names: &[&str]) -> bool {
        self.text.split_once('(').is_some_and(|(name, _)| names.contains(&name))
    }

    fn is_write(&self) -> bool {
        self.is(&["write", "pwrite64", "writev"])
    }

    /// The file behind its first descriptor.
    fn file(&self) -> &str {
        self.text.split(['<', '>']).nth(1).unwrap_or_default()
    }

    /// Its quoted arguments.
    fn paths(&self) -> Vec<&str> {
        self.text.split('"').skip(1).step_by(2).collect()
    }
}

struct Trace(Vec<Call>);

impl Trace {
    fn of_run(scratch: &Scratch) -> Self {
        let mut strace = Command::new("strace");
        strace.args(["-f", "-y", "-s", "65536", "-o"]).arg(scratch.path("trace"));
        strace.args(["-e", "trace=openat,write,pwrite64,writev,fsync,fdatasync,/^rename,/^link"]);
        Process::run(strace.arg(binary()).args(["run", &scratch.job()])).success();

        let (mut calls, mut unfinished) = (Vec::<Call>::new(), HashMap::<String, usize>::new());
        for (line, text) in scratch.read("trace").lines().enumerate() {
            let (thread, text) = text.split_once(' ').unwrap();
            match unfinished.remove(thread) {
                Some(position) => calls[position].returned = line,
                None => {
                    if text.ends_with("<unfinished ...>") {
                        unfinished.insert(thread.to_owned(), calls.len());
                    }
                    calls.push(Call { text: text.trim_start().to_owned(), began: line, returned: line });
                }
            }
        }
        Self(calls)
    }

    #[track_caller]
    fn first(&self, what: &str, matches: impl Fn(&Call) -> bool) -> &Call {
        self.0.iter().find(|call| matches(call)).unwrap_or_else(|| panic!("the trace has no {what}"))
    }

    /// Requires an `fsync` or `fdatasync` of `file` that lies wholly between two calls.
    #[track_caller]
    fn assert_synced(&self, file: impl AsRef<Path>, after: &Call, before: &Call) {
        let is_between = |call: &&Call| after.returned < call.began && call.returned < before.began;
        let found = self
            .0
            .iter()
            .filter(is_between)
            .any(|call| call.is(&["fsync", "fdatasync"]) && file.as_ref() == Path::new(call.file()));
        assert!(
            found,
            "{} is not synced after {:.150} and before {:.150}",
            file.as_ref().display(),
            after.text,
            before.text
        );
    }

    /// Requires that a new file's content and its name are both durable before a call.
    #[track_caller]
    fn assert_durable(&self, file: &str, before: &Call) {
        let last_write = self.0.iter().rfind(|call| call.is_write() && call.file() == file).unwrap();
        self.assert_synced(file, last_write, before);
        let creation =
            self.first("creation", |call| call.text.contains("O_CREAT") && call.paths().first() == Some(&file));
        self.assert_synced(Path::new(file).parent().unwrap(), creation, before);
    }
}

#[test]
fn each_step_of_a_commit_is_on_disk_before_the_next_begins() {
    let sql = "SELECT k, max(sha2(CAST(id AS STRING), 256)) AS wide FROM e GROUP BY window(ts, '1 minute'), k";
    // One batch in each run, so that no two overlap. The fourth has a full window to emit. With one partition, its
    // state and its output are each too large to go inside the log.
    let scratch = Scratch::new(&(jobs::job(sql, JSON_FILES).replace("available_now", "once") + jobs::ONE_PARTITION));
    for file in 0..4 {
        jobs::feed(&scratch, "e", events::files(1, 1_000, 3_000), file..file + 1);
        if file < 3 {
            scratch.run(&[]).success();
        }
    }
    let trace = Trace::of_run(&scratch);
    let logged = |text: &str| {
        trace.first(text, |call| call.is_write() && call.file().contains("/log") && call.text.contains(text))
    };

    let plan = logged("0003.json");
    // The source also opens a file before it plans it, to see that it can.
    let read = trace.0.iter().rfind(|call| call.is(&["openat"]) && call.text.contains("in/e/0003.json")).unwrap();
    trace.assert_synced(plan.file(), plan, read);

    let state = trace.first("state file", |call| call.is_write() && call.file().contains("/state/")).file();
    let commit = logged(state.rsplit('/').next().unwrap());
    trace.assert_durable(state, commit);

    let publish = trace.first("publication", |call| {
        call.is(&["rename", "renameat", "renameat2", "link", "linkat"]) && call.paths()[1].ends_with(".json")
    });
    trace.assert_durable(publish.paths()[0], commit);
    trace.assert_synced(commit.file(), commit, publish);

    let noted = trace.first("later write to the checkpoint", |call| {
        call.began > publish.returned && call.is_write() && call.file().contains("/checkpoint/")
    });
    trace.assert_synced(scratch.path("out"), publish, noted);
}
