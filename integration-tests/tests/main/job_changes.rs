//! Changing a job over its checkpoint.

use tidewheel_integration_tests::jobs::{self, CONSOLE};
use tidewheel_integration_tests::{Scratch, events};

const SQL: &str = "SELECT k, count(*) AS n, min(v) AS v FROM e WHERE v > 0 GROUP BY window(ts, '1 hour'), k";

/// A job that has counted two rows of `a` and one of `b`, with one more of each waiting.
fn started() -> Scratch {
    let scratch = Scratch::new(&(jobs::job(SQL, CONSOLE) + "output_mode = \"update\"\n"));
    scratch.write(
        "in/e/1.json",
        [events::line(1, 0, "a", 5), events::line(2, 1, "a", 7), events::line(3, 2, "b", 9)].concat(),
    );
    scratch.run(&[]).success();
    scratch.write("in/e/2.json", [events::line(4, 3, "a", 6), events::line(5, 4, "b", 1)].concat());
    scratch
}

#[test]
fn a_change_that_keeps_the_meaning_of_state_resumes_from_it() {
    let both = [r#"{"k":"a","n":3,"v":5}"#, r#"{"k":"b","n":2,"v":1}"#];
    let changes: [(&str, &str, &[&str]); 8] = [
        ("v > 0", "v > 1", &both[..1]),
        (
            "k, count(*) AS n, min(v) AS v",
            "upper(k) AS key, count(*) + min(v) AS x",
            &[r#"{"key":"A","x":8}"#, r#"{"key":"B","x":3}"#],
        ),
        (
            "count(*) AS n, min(v) AS v",
            "min(v) AS v, count(*) AS n",
            &[r#"{"k":"a","v":5,"n":3}"#, r#"{"k":"b","v":1,"n":2}"#],
        ),
        ("'1 hour'", "'60 minutes'", &both),
        ("available_now", "once", &both),
        ("delay = \"1 minute\"", "delay = \"10 minutes\"", &both),
        ("[sources.e]", "[conf]\n\"spark.sql.shuffle.partitions\" = 5\n\n[sources.e]", &both),
        ("[sources.e]", &(jobs::source("added") + "\n[sources.e]"), &both),
    ];
    for (old, new, expected) in changes {
        let scratch = started();
        std::fs::create_dir(scratch.path("in/added")).unwrap();
        scratch.edit_job(old, new);
        let batches = scratch.run(&[]).success().batches();
        assert_eq!(batches[0].id, 2, "{new}");
        assert_eq!(batches[0].sorted_rows(), expected, "{new}");
    }
}

#[test]
fn a_change_to_keys_windows_or_aggregates_is_refused_and_leaves_the_checkpoint_alone() {
    let scratch = started();
    let job = scratch.read("job.toml");
    let before = scratch.contents("checkpoint");
    for (old, new, described) in [
        ("min(v)", "max(v)", ["min(v)", "max(v)"]),
        ("min(v) AS v", "min(v) AS v, sum(v) AS s", ["aggregate", "sum("]),
        ("'1 hour'", "'2 hours'", ["1 hour", "2 hours"]),
        ("'1 hour'), k", "'1 hour'), k, id", ["key", "id"]),
        ("k STRING", "k BINARY", ["STRING", "BINARY"]),
        (SQL, "SELECT k FROM e", ["aggregate", "checkpoint"]),
    ] {
        scratch.write("job.toml", job.replace(old, new));
        assert_eq!(scratch.run(&[]).exits(2).says(described[0]).says(described[1]).stdout, "");
        assert!(scratch.contents("checkpoint") == before, "{new} changed the checkpoint");
    }
    scratch.write("job.toml", job);
    assert_eq!(scratch.run(&[]).success().batches()[0].rows.len(), 2);
}

#[test]
fn sources_are_known_by_name_and_not_by_position() {
    let scratch =
        Scratch::new(&(jobs::job("SELECT id FROM e UNION ALL SELECT id FROM f", CONSOLE) + &jobs::source("f")));
    scratch.write("in/e/1.json", events::line(1, 0, "a", 0));
    scratch.write("in/f/2.json", events::line(2, 0, "a", 0));
    scratch.run(&[]).success();

    scratch
        .edit_job("FROM e UNION ALL SELECT id FROM f", "FROM g UNION ALL SELECT id FROM f UNION ALL SELECT id FROM e");
    scratch.write("job.toml", scratch.read("job.toml") + &jobs::source("g"));
    scratch.write("in/f/1.json", events::line(3, 0, "a", 0));
    scratch.write("in/g/1.json", events::line(4, 0, "a", 0));
    let batches = scratch.run(&[]).success().batches();
    assert_eq!(batches.len(), 1);
    assert_eq!(batches[0].sorted_rows(), [r#"{"id":3}"#, r#"{"id":4}"#]);
}
