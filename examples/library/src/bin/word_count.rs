//! A running word count that keeps its own state.
//!
//! Start `nc -lk 9999`, then `cargo run --bin word_count -- run`, and type into `nc`. The totals survive a restart.

use std::process::ExitCode;

use tidewheel::{Connector, Job, Keyed, Query, State, Tidewheel, View};

fn main() -> ExitCode {
    let split = |line: String| Ok(line.split_whitespace().map(str::to_lowercase).collect::<Vec<_>>());
    let count = Keyed::new(["word", "total"], |word: String, rows: Vec<()>, state: &mut State<i64>| {
        let total = state.get_or_default();
        *total += rows.len() as i64;
        Ok([(word, *total)])
    });

    let port = std::env::var("PORT").unwrap_or("9999".into());
    let job = Job::new("word-count")
        .checkpoint("checkpoint")
        .source("lines", Connector::new("socket").option("host", "localhost").option("port", port))
        .view(View::new("totals", "SELECT words(value) FROM lines").keyed("running_count", &["word"]))
        .query(Query::new("counts", "SELECT word, total FROM totals").sink(Connector::new("console")));

    Tidewheel::new().table_function("words", ["word"], split).keyed("running_count", count).job(job).main()
}
