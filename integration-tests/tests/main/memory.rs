//! State and buffers stay within `--memory`, or the query fails by name and can be resumed.

use tidewheel_integration_tests::{Batch, Scratch};

/// A job whose view `numbers` has each `n` below the numbers in its input files, which come one to a batch.
fn job(sql: &str, mode: &str) -> Scratch {
    Scratch::new(&format!(
        r#"
        name = "memory"
        checkpoint = "checkpoint"

        [sources.sizes]
        format = "json"
        path = "in"
        schema = "size INT"

        [[views]]
        name = "numbers"
        sql = "SELECT explode(sequence(0, size - 1)) AS n FROM sizes"

        [[queries]]
        name = "result"
        sql = "{sql}"
        output_mode = "{mode}"
        trigger = "available_now"
        sink = {{ format = "console", options = {{ style = "json" }} }}
        "#
    ))
}

fn printed_rows(scratch: &Scratch, arguments: &[&str]) -> Vec<String> {
    scratch.run(arguments).success().batches().iter().flat_map(Batch::sorted_rows).collect()
}

#[test]
fn a_query_past_its_memory_names_the_operator_and_resumes_with_more() {
    let scratch = job("SELECT n, count(*) AS c FROM numbers GROUP BY n HAVING c + n < 3", "update");
    scratch.write("in/0.json", r#"{"size": 1}"#);
    assert_eq!(printed_rows(&scratch, &["--memory", "2m"]), [r#"{"n":0,"c":1}"#]);
    scratch.write("in/1.json", r#"{"size": 100000}"#);
    scratch.run(&["--memory", "2m"]).exits(1).says("out of memory: operator 0-aggregate").says("--memory");
    assert_eq!(printed_rows(&scratch, &["--memory", "64m"]), [r#"{"n":0,"c":2}"#, r#"{"n":1,"c":1}"#]);
    scratch.write("in/2.json", r#"{"size": 1}"#);
    scratch.run(&["--memory", "2m"]).exits(1).says("out of memory").says("operator 0-aggregate");
}

#[test]
fn one_row_in_very_many_windows_is_stopped_as_it_grows() {
    let timed = "SELECT n, timestamp_seconds(n) AS ts FROM numbers";
    let scratch = job(&format!("SELECT count(*) FROM ({timed}) GROUP BY window(ts, '1 day', '1 second'), n"), "update");
    scratch.write("in/0.json", r#"{"size": 20000}"#);
    scratch.run(&["--memory", "16m"]).exits(1).says("out of memory: operator 0-aggregate");
}

/// Each task sends several times what the buffers hold, so senders wait, in and out of order, for local and remote
/// operators that are themselves waiting for the next.
#[test]
fn a_shuffle_larger_than_its_buffers_is_pushed_back_and_loses_nothing() {
    let sql = "SELECT /*+ REPARTITION(3) */ n FROM numbers UNION ALL SELECT n FROM numbers";
    for arguments in [&["--cores", "1"][..], &["--cores", "3"], &["--executors", "3"]] {
        let scratch = job(
            &format!("SELECT count(*) AS c, sum(n) AS total FROM (SELECT /*+ REPARTITION(5) */ n FROM ({sql}))"),
            "complete",
        );
        // Small files would share a task.
        let padding = " ".repeat(3 << 20);
        (0..4).for_each(|file| scratch.write(format!("in/{file}.json"), format!(r#"{{"size": 40000{padding}}}"#)));
        let limits = ["--memory", "12m", "--conf", "spark.sql.shuffle.partitions=5"];
        let rows = printed_rows(&scratch, &[arguments, &limits].concat());
        assert_eq!(rows, [format!(r#"{{"c":320000,"total":{}}}"#, 8 * (0..40_000_i64).sum::<i64>())]);
    }
}
