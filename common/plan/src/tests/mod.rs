//! Tests of what compiling decides. The rows that queries give are tested end to end, against Spark's.

mod agreement;
mod function_list;
mod limits;
mod mistakes;
mod optimization;
mod signature;
mod streaming;

use std::sync::LazyLock;

use tidewheel_error::{ErrorKind, Result};
use tidewheel_job::Job;

use crate::{Extensions, QueryPlan};

static EXTENSIONS: LazyLock<Extensions> = LazyLock::new(Extensions::default);

const INPUTS: &str = r#"
[sources.l]
format = "json"
path = "l"
schema = "id BIGINT, ts TIMESTAMP, k STRING, v INT, tags ARRAY<STRING>"
watermark = { column = "ts", delay = "10 seconds" }

[sources.r]
format = "json"
path = "r"
schema = "id BIGINT, ts TIMESTAMP, k STRING, v INT"
watermark = { column = "ts", delay = "10 seconds" }

[sources.lines]
format = "text"
path = "lines"
schema = "value STRING"

[tables.names]
format = "json"
path = "names"
schema = "k STRING, label STRING"
"#;

/// A join condition under which a left row waits 20 seconds.
const IN_RANGE: &str = "l.k = r.k AND r.ts BETWEEN l.ts AND l.ts + INTERVAL 20 SECONDS";

/// A job whose one query has this SQL, on its line 4, followed by `rest`: more of its keys, and then views.
fn job(sql: &str, rest: &str) -> Result<Job> {
    let text =
        format!("[[queries]]\nname = 'q'\nsql = '''\n{sql}\n'''\nsink = {{ format = 'noop' }}\n{rest}\n{INPUTS}");
    let mut job = Job::parse(&text, "job.toml", &|_| Some("hunter2".to_owned()))?;
    let sources = job.sources.iter_mut().map(|source| &mut source.connector);
    sources
        .chain(job.tables.iter_mut().map(|table| &mut table.connector))
        .for_each(|spec| spec.schema_is_pinned = true);
    Ok(job)
}

fn try_compile(sql: &str, rest: &str) -> Result<QueryPlan> {
    crate::compile(&job(sql, rest)?, "q", &EXTENSIONS)
}

fn compile(sql: &str, rest: &str) -> QueryPlan {
    try_compile(sql, rest).unwrap_or_else(|error| panic!("{error}"))
}

fn refusal(sql: &str, rest: &str) -> String {
    let Err(error) = try_compile(sql, rest) else { panic!("accepted: {sql:.200}") };
    assert_eq!(error.kind(), ErrorKind::Refused);
    assert!(!error.to_string().contains("panicked"), "{error}");
    error.to_string()
}

fn view(name: &str, sql: &str, keys: &str) -> String {
    format!("\n[[views]]\nname = '{name}'\nsql = '''\n{sql}\n'''\n{keys}\n")
}

fn mode(name: &str) -> String {
    format!("output_mode = '{name}'\n")
}

/// Requires the text to hold these parts, in this order.
#[track_caller]
fn assert_in_order(text: &str, parts: &[&str]) {
    parts.iter().fold(text, |rest, part| match rest.split_once(part) {
        Some((_, after)) => after,
        None => panic!("no `{part}` at its place in:\n{text}"),
    });
}
