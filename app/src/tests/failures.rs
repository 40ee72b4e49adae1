//! An error or a panic in a user's code fails its query by name, commits nothing, and harms no other query.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use arrow::array::Int32Array;
use parking_lot::Mutex;

use super::dstreams::Noting;
use super::{Trial, assert_says, push_words};
use crate::{Connector, Error, ErrorKind, Keyed, Outcome, Query, Queue, State, Tidewheel, View};

fn touchy(word: &str) -> Outcome<()> {
    assert!(word != "panic", "out of cheese");
    if word == "error" { Err("out of cheese".into()) } else { Ok(()) }
}

#[test]
fn each_kind_of_function_is_named() {
    let keyed = Keyed::new(["word"], |word: String, _: Vec<()>, _: &mut State<()>| touchy(&word).map(|()| [word]));
    let program = Tidewheel::new()
        .scalar("one", |word: String| touchy(&word).map(|()| word))
        .table_function("many", ["word"], |word: String| touchy(&word).map(|()| [word]))
        .reduce("all_of", |_: String, word: String| touchy(&word).map(|()| word))
        .keyed("each", keyed);
    for (sql, name) in [
        ("SELECT one(word) FROM words", "function `one`"),
        ("SELECT many(word) FROM words", "function `many`"),
        ("SELECT all_of(word) FROM words", "aggregate function `all_of`"),
        ("SELECT * FROM called", "keyed function `each`"),
    ] {
        for fault in ["error", "panic"] {
            let trial = Trial::new(program.clone()).words("words", &["fine", &format!("fine {fault}")]);
            let trial = trial.view(View::new("called", "SELECT word FROM words").keyed("each", &["word"]));
            let error = trial.try_run(Query::new("result", sql).per_batch()).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Failed, "{error}");
            assert_says(&error, &[name, "out of cheese"]);
            assert!(trial.batches().len() <= 1, "the failed batch reached the sink");
        }
    }
}

#[test]
fn a_failed_batch_leaves_no_state_and_other_queries_go_on() {
    let broken = Arc::new(AtomicBool::new(true));
    let is_broken = broken.clone();
    let count = Keyed::new(["word", "total"], move |word: String, rows: Vec<()>, state: &mut State<i64>| {
        *state.get_or_default() += rows.len() as i64;
        if is_broken.load(Ordering::Relaxed) {
            touchy(&word)?;
        }
        Ok([(word, state.get().copied())])
    });
    let queue = Queue::new("word STRING").unwrap();
    let mut trial = Trial::new(Tidewheel::new().keyed("count", count)).queue("words", &queue);
    trial = trial.view(View::new("called", "SELECT word FROM words").keyed("count", &["word"]));
    trial.job = trial.job.query(Query::new("bystander", "SELECT word FROM words").sink(Connector::new("memory")));
    let counts = Query::new("result", "SELECT * FROM called");

    let job = trial.start(counts.clone()).unwrap();
    ["a", "a b panic"].iter().for_each(|words| push_words(&queue, words));
    let (failed, bystander) = (job.query("result").unwrap(), job.query("bystander").unwrap());
    assert_says(&failed.wait().unwrap_err(), &["keyed function `count` panicked"]);
    assert!(!failed.status().is_active && failed.status().last_error.is_some());
    push_words(&queue, "a");
    bystander.process_all_available().unwrap();
    assert_eq!(bystander.memory_rows::<String>().unwrap(), ["a", "a", "b", "panic", "a"]);
    drop(job);

    broken.store(false, Ordering::Relaxed);
    trial.start(counts).unwrap().process_all_available().unwrap();
    assert_eq!(trial.batches(), ["a 1", "a 2, b 1, panic 1", "a 3"]);
}

#[test]
fn a_transient_error_has_the_batch_tried_again() {
    let calls = AtomicUsize::new(0);
    let flaky = move |word: String| match calls.fetch_add(1, Ordering::Relaxed) {
        0 => Err(Error::transient("not just now").into()),
        _ => Ok(word),
    };
    let trial = Trial::new(Tidewheel::new().scalar("flaky", flaky)).words("words", &["a"]);
    assert_eq!(trial.run("SELECT flaky(word) FROM words"), ["a"]);
}

#[test]
fn a_wrong_array_is_blamed_on_its_function() {
    let seven = |_: &[_]| -> Outcome<arrow::array::ArrayRef> { Ok(Arc::new(Int32Array::from(vec![7]))) };
    let program = Tidewheel::new().scalar_arrays("seven", &["STRING"], "BIGINT", seven);
    for (words, reason) in [("a b", "1 values for 2 rows"), ("a", "array of Int32")] {
        let error = Trial::new(program.clone()).words("words", &[words]).error("SELECT seven(word) FROM words");
        assert_says(&error, &["function `seven`", reason]);
    }
}

#[test]
fn a_failed_foreach_writer_is_closed_and_nothing_is_committed() {
    let notes = Arc::new(Mutex::new(Vec::new()));
    let shared = notes.clone();
    let program = Tidewheel::new().foreach("noting", move |_, batch| Ok(Noting { batch, notes: shared.clone() }));
    let trial = Trial::new(program).words("words", &["a boom b"]);
    let error =
        trial.try_run(Query::new("result", "SELECT word FROM words").sink(Connector::new("noting"))).unwrap_err();
    assert_says(&error, &["sink `noting`", "no room for a boom"]);
    assert_eq!(*notes.lock(), ["0:a", "0 closed false"]);
    assert!(trial.batches().is_empty());
}

#[test]
fn a_batch_that_foreach_batch_failed_on_comes_again() {
    let deliveries = Arc::new(Mutex::new(Vec::new()));
    let shared = deliveries.clone();
    let program = Tidewheel::new().foreach_batch("shaky", move |batch| {
        let mut deliveries = shared.lock();
        deliveries.push((batch.id, batch.rows::<String>()?.join(" ")));
        touchy(if deliveries.len() == 1 { "panic" } else { "fine" })
    });
    let trial = Trial::new(program).words("words", &["a b"]);
    let query = Query::new("result", "SELECT word FROM words").sink(Connector::new("shaky"));
    assert_says(&trial.try_run(query.clone()).unwrap_err(), &["sink `shaky` panicked", "out of cheese"]);
    trial.try_run(query).unwrap();
    assert_eq!(*deliveries.lock(), [(0, "a b".to_owned()), (0, "a b".to_owned())]);
}
