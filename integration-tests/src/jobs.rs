//! Jobs over the stream in [`crate::events`], for tests that care more about what happens to a job than what it is.

use crate::{Scratch, events};

/// Sliding windows by key. In append mode each result is emitted once, so a lost or repeated input row shows.
pub const WINDOWS: &str = "SELECT window.start AS start, k, count(*) AS n, sum(v) AS total, min(id) AS lowest \
                           FROM e GROUP BY window(ts, '2 minutes', '1 minute'), k";

/// A sink that prints a line for each batch.
pub const CONSOLE: &str = r#"{ format = "console", options = { style = "json" } }"#;

/// A sink that writes JSON lines to `out`.
pub const JSON_FILES: &str = r#"{ format = "json", path = "out" }"#;

/// A table to append to a job, so that the size of its files does not depend on the machine's cores.
pub const ONE_PARTITION: &str = "[conf]\n\"spark.sql.shuffle.partitions\" = 1\n";

/// A source that reads one file of `in/NAME` in each batch, with a watermark one minute behind.
pub fn source(name: &str) -> String {
    format!(
        r#"[sources.{name}]
format = "json"
path = "in/{name}"
schema = "{}"
options = {{ maxFilesPerTrigger = 1 }}
watermark = {{ column = "ts", delay = "1 minute" }}
"#,
        events::SCHEMA
    )
}

/// The job `test`, whose query `q` runs `sql` over the source `e` until the input ends. The query's table
/// comes last, so that a test can append keys to it.
pub fn job(sql: &str, sink: &str) -> String {
    format!(
        r#"name = "test"
checkpoint = "checkpoint"

{}
[[queries]]
name = "q"
sql = "{sql}"
trigger = "available_now"
sink = {sink}
"#,
        source("e")
    )
}

/// The same job, which waits for more input until it is stopped.
pub fn endless(job: &str) -> String {
    job.replace("trigger = \"available_now\"\n", "")
}

/// Writes the files at these positions of a stream into a source's folder.
pub fn feed(scratch: &Scratch, source: &str, stream: impl Iterator<Item = String>, files: std::ops::Range<usize>) {
    for (position, text) in stream.enumerate().take(files.end).skip(files.start) {
        scratch.write(format!("in/{source}/{position:04}.json"), text);
    }
}

/// A folder with a job, and this many files of 60 events with 8 keys for its source `e`.
pub fn with_events(job: &str, files: usize) -> Scratch {
    let scratch = Scratch::new(job);
    more_events(&scratch, 0..files);
    scratch
}

/// Adds later files of the stream that [`with_events`] began.
pub fn more_events(scratch: &Scratch, files: std::ops::Range<usize>) {
    feed(scratch, "e", events::files(1, 60, 8), files);
}
