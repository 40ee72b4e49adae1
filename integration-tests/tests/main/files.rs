//! File sources, tables and sinks, and the console, as a user meets them.

use std::fs;
use std::io::Read;
use std::process::Stdio;

use tidewheel_integration_tests::{Process, Scratch, assert_same_rows, events, wait_for, wait_until};

const CONSOLE: &str = r#"{ format = "console", options = { style = "json" } }"#;

fn job(source: &str, sql: &str, sink: &str) -> String {
    format!(
        "name = 'files'\ncheckpoint = 'checkpoint'\n[sources.e]\n{source}\n\
         [[queries]]\nname = 'q'\nsql = \"{sql}\"\ntrigger = 'available_now'\nsink = {sink}\n"
    )
}

fn endless(job: &str) -> String {
    job.replace("trigger = 'available_now'\n", "")
}

fn printed(scratch: &Scratch) -> Vec<String> {
    scratch.run(&[]).success().batches().iter().flat_map(|batch| batch.sorted_rows()).collect()
}

#[test]
fn one_jobs_partitioned_output_feeds_another_while_both_run() {
    let source = format!("format = 'json'\npath = 'in'\nschema = '{}'", events::SCHEMA);
    let sink = "{ format = 'parquet', path = 'out', partition_by = ['k'] }";
    let first = Scratch::new(&endless(&job(&source, "SELECT id, k FROM e", sink)));
    let source =
        format!("format = 'parquet'\npath = '{}'\nschema = 'id BIGINT, k STRING'", first.path("out").display());
    let second = Scratch::new(&endless(&job(&source, "SELECT k, id FROM e", "{ format = 'csv', path = 'out' }")));
    let (mut upstream, mut downstream) = (first.start(&[]), second.start(&[]));

    let mut expected = Vec::new();
    for file in 0..4 {
        let ids = file * 100..(file + 1) * 100;
        first.write(
            format!("in/{file}.json"),
            ids.clone().map(|id| events::line(id, 0, &format!("a/{}", id % 3), 0)).collect::<String>(),
        );
        expected.extend(ids.map(|id| format!("a/{},{id}", id % 3)));
        downstream.wait_until("the rows to pass through both jobs", |_| second.rows("out").len() >= expected.len());
    }
    upstream.terminate().success();
    downstream.terminate().success();
    expected.sort();
    assert_same_rows(&second.rows("out"), &expected, "downstream");
}

#[test]
fn a_file_that_changes_after_it_was_read_is_warned_of() {
    let scratch = Scratch::new(&endless(&job("format = 'text'\npath = 'in'", "SELECT * FROM e", CONSOLE)));
    scratch.write("in/log.txt", "first\n");
    let mut process = scratch.start(&[]);
    process.wait_until("the first batch", |process| !process.batches().is_empty());
    fs::write(scratch.path("in/log.txt"), "first\nsecond\n").unwrap();
    process.wait_for_log("log.txt changed after it was read");
    assert_eq!(process.terminate().success().batches().len(), 1);
}

#[test]
fn a_damaged_file_is_named_and_the_job_resumes_once_it_is_replaced_or_removed() {
    let maker =
        Scratch::new(&job("format = 'text'\npath = 'in'", "SELECT * FROM e", "{ format = 'parquet', path = 'out' }"));
    maker.write("in/a", "mended\n");
    maker.run(&[]).success();
    let good = maker.contents("out").into_iter().find(|(name, _)| name.extension().is_some()).unwrap().1;

    let scratch =
        Scratch::new(&job("format = 'parquet'\npath = 'in'\nschema = 'value STRING'", "SELECT * FROM e", CONSOLE));
    scratch.write("in/1.parquet", &good[..good.len() / 2]);
    scratch.run(&[]).exits(1).says("1.parquet").says("no footer");
    scratch.write("in/1.parquet", &good);
    assert_eq!(printed(&scratch), [r#"{"value":"mended"}"#]);

    scratch.write("in/2.parquet", "not Parquet at all");
    scratch.write("in/3.parquet", &good);
    scratch.run(&[]).exits(1).says("2.parquet");
    fs::remove_file(scratch.path("in/2.parquet")).unwrap();
    assert_eq!(printed(&scratch), [r#"{"value":"mended"}"#]);
}

#[test]
fn an_inferred_schema_and_its_folder_columns_are_pinned() {
    let job = job("format = 'json'\npath = 'in'", "SELECT * FROM e", CONSOLE);
    let scratch = Scratch::new(&format!("{job}[conf]\n'spark.sql.streaming.schemaInference' = true\n"));
    scratch.write("in/day=1/a.json", r#"{"n":1}"#);
    assert_eq!(printed(&scratch), [r#"{"n":1,"day":1}"#]);
    fs::remove_dir_all(scratch.path("in/day=1")).unwrap();
    scratch.write("in/day=2/hour=3/b.json", r#"{"n":2,"extra":true}"#);
    assert_eq!(printed(&scratch), [r#"{"n":2,"day":2}"#]);
}

#[test]
fn clean_source_empties_the_folder_by_the_end_of_the_run() {
    let source = "format = 'text'\npath = 'in'\noptions = { cleanSource = 'delete', maxFilesPerTrigger = 1 }";
    let scratch = Scratch::new(&job(source, "SELECT _metadata.file_name FROM e", "{ format = 'text', path = 'out' }"));
    ["a", "b", "c"].iter().for_each(|name| scratch.write(format!("in/{name}"), "row"));
    scratch.run(&[]).success();
    assert_eq!(scratch.rows("out"), ["a", "b", "c"]);
    assert!(scratch.contents("in").is_empty());
}

#[test]
fn a_missing_source_folder_is_refused_and_nothing_is_written() {
    let scratch =
        Scratch::new(&job("format = 'text'\npath = 'in'", "SELECT * FROM e", "{ format = 'text', path = 'out' }"));
    fs::remove_dir(scratch.path("in")).unwrap();
    scratch.run(&[]).exits(2).says("does not exist");
    assert!(!scratch.path("checkpoint").exists() && !scratch.path("out").exists());
}

#[test]
fn the_console_survives_a_closed_pipe() {
    let source = "format = 'text'\npath = 'in'\noptions = { maxFilesPerTrigger = 1 }";
    let scratch = Scratch::new(&job(source, "SELECT * FROM e", CONSOLE));
    (0..3).for_each(|file| scratch.write(format!("in/{file}"), "a row that fills the pipe\n".repeat(5000)));
    let mut child = scratch.command("run", &[]).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
    assert_eq!(wait_for("the run to end", || child.try_wait().unwrap()).code(), Some(0));
    assert!(Process::run(&mut scratch.command("run", &[])).success().batches().is_empty());
}

#[test]
fn a_table_with_refresh_follows_its_file() {
    let job =
        job("format = 'text'\npath = 'in'", "SELECT word FROM e CROSS JOIN t", "{ format = 'text', path = 'out' }");
    let table = "[tables.t]\nformat = 'csv'\npath = 't.csv'\nschema = 'word STRING'\nrefresh = '10 milliseconds'\n";
    let scratch = Scratch::new(&(endless(&job) + table));
    scratch.write("t.csv", "old\n");
    scratch.write("in/0", "x\n");
    let mut process = scratch.start(&[]);
    process.wait_until("the first row", |_| scratch.rows("out") == ["old"]);
    scratch.write("t.csv", "new\n");
    let mut files = 1;
    wait_until("a row that has the new word", || {
        let rows = scratch.rows("out");
        if rows.len() == files {
            scratch.write(format!("in/{files}"), "x\n");
            files += 1;
        }
        rows.contains(&"new".to_owned())
    });
    process.terminate().success();
}

/// Spark 4.3.0 wrote both files, the second with `writeLegacyFormat`. Their timestamps are `INT96`.
#[test]
fn parquet_from_spark_is_read_with_its_types() {
    let expected = concat!(
        r#"{"b":1,"t":"2024-03-01T12:00:00.123Z","far":"9999-12-31T23:59:59.000Z","ntz":"2024-03-01T12:00:00.000","#,
        r#""d":1.25,"a":["x",null],"req":[1,2],"m":{"k":["1969-12-31T23:59:59.500Z"]},"st":{"s":"text","l":[{"i":1}]}}"#
    );
    let job = job("format = 'parquet'\npath = 'in'", "SELECT * FROM e", CONSOLE);
    let scratch = Scratch::new(&format!("{job}[conf]\n'spark.sql.streaming.schemaInference' = true\n"));
    scratch.write("in/1", include_bytes!("../../data/spark.parquet"));
    scratch.write("in/2", include_bytes!("../../data/spark-legacy.parquet"));
    assert_eq!(printed(&scratch), [expected, expected]);
}
