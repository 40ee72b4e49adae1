//! Functions with state for each key.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Trial, assert_says, push_words};
use crate::{
    ErrorKind, Job, Keyed, ManualClock, OutputMode, Query, Queue, State, Tidewheel, Timeout, Timestamp, Trigger, View,
};

const SECOND: Duration = Duration::from_secs(1);

/// Counts each word, and forgets one that comes three times in a batch.
fn counting() -> Keyed<i64> {
    Keyed::new(["word", "total"], |word: String, rows: Vec<()>, state: &mut State<i64>| {
        *state.get_or_default() += rows.len() as i64;
        if rows.len() == 3 {
            state.remove();
        }
        Ok([(word, state.get().copied())])
    })
}

fn over_words<S: Serialize + for<'a> Deserialize<'a> + 'static>(
    program: Tidewheel,
    function: Keyed<S>,
    queue: &Queue,
) -> Trial {
    let trial = Trial::new(program.keyed("f", function)).queue("words", queue);
    trial.view(View::new("called", "SELECT word FROM words").keyed("f", &["word"]))
}

fn called() -> Query {
    Query::new("result", "SELECT * FROM called")
}

#[test]
fn state_and_its_removal_survive_restarts_and_rescaling() {
    let queue = Queue::new("word STRING").unwrap();
    let mut trial = over_words(Tidewheel::new(), counting(), &queue);
    for (words, partitions) in [("a b c a", 1), ("a a a b", 5), ("a b c", 2)] {
        push_words(&queue, words);
        trial.job = trial.job.conf("spark.sql.shuffle.partitions", partitions);
        trial.try_run(called()).unwrap();
    }
    assert_eq!(trial.batches(), ["a 2, b 1, c 1", "a null, b 2", "a 1, b 3, c 2"]);
}

#[test]
fn rows_come_in_input_order_with_a_key_of_several_columns() {
    let order = Keyed::new(["in_order"], |(half, odd): (i64, Option<bool>), rows: Vec<i64>, _: &mut State<()>| {
        let belongs = |n: &i64| n % 3000 / 2 == half && odd == (n % 2 == 1).then_some(true);
        Ok([rows.len() == 4 && rows.is_sorted() && rows.iter().all(belongs)])
    });
    let sql = "SELECT n % 3000 DIV 2 AS half, n, nullif(n % 2 = 1, false) AS odd FROM numbers";
    let trial = Trial::new(Tidewheel::new().keyed("order", order)).source(
        "numbers",
        "n INT",
        [(0..12_000).collect::<Vec<i32>>()],
    );
    let trial = trial.view(View::new("called", sql).keyed("order", &["half", "odd"]));
    assert_eq!(trial.per_batch("SELECT in_order, count(*) FROM called GROUP BY in_order"), ["true 3000"]);
}

#[test]
fn its_output_can_be_aggregated() {
    let queue = Queue::new("word STRING").unwrap();
    ["a b", "a"].iter().for_each(|words| push_words(&queue, words));
    let query =
        Query::new("result", "SELECT total, count(*) FROM called GROUP BY total").output_mode(OutputMode::Complete);
    assert_eq!(over_words(Tidewheel::new(), counting(), &queue).try_run(query).unwrap(), ["1 2", "1 2, 2 1"]);
}

#[test]
fn an_event_time_timeout_fires_once_the_watermark_is_past_it() {
    let visits = Keyed::new(["user", "clicks"], |user: String, times: Vec<Timestamp>, state: &mut State<i64>| {
        let Some(&last) = times.iter().max() else { return Ok(state.remove().map(|clicks| (user, clicks))) };
        *state.get_or_default() += times.len() as i64;
        state.set_timeout(last + 10 * SECOND);
        Ok(None)
    });
    let queue = Queue::new("user STRING, ts TIMESTAMP").unwrap();
    let trial = Trial::new(Tidewheel::new().keyed("visits", visits.timeout(Timeout::EventTime)))
        .queue("clicks", &queue)
        .view(View::new("timed", "SELECT * FROM clicks").watermark("ts", Duration::ZERO))
        .view(View::new("called", "SELECT * FROM timed").keyed("visits", &["user"]));
    let emitted = |clicks: &[(&str, i64)]| {
        let before = trial.batches().len();
        queue.push(clicks.iter().map(|&(user, ms)| (user.to_owned(), Timestamp::from_millis(ms)))).unwrap();
        trial.try_run(called()).unwrap()[before..].concat()
    };
    assert_eq!(emitted(&[("ann", 1000), ("ann", 2000), ("bob", 3000)]), "");
    assert_eq!(emitted(&[("bob", 12_000)]), "", "the watermark is at ann's timeout, not past it");
    assert_eq!(emitted(&[("cy", 12_001), ("ann", 500)]), "ann 2", "her late click is dropped");
    assert_eq!(emitted(&[("dee", 60_000)]), "bob 2, cy 1");
}

#[test]
fn a_batch_time_timeout_runs_a_batch_with_no_input_even_after_a_restart() {
    let idle = Keyed::new(["word", "at"], |word: String, _: Vec<()>, state: &mut State<()>| {
        if !state.timed_out() {
            state.set_timeout(state.batch_time() + 10 * SECOND);
        }
        Ok(state.timed_out().then(|| (word, state.batch_time().as_millis())))
    });
    let (clock, queue) = (ManualClock::starting_at(Timestamp::from_millis(5000)), Queue::new("word STRING").unwrap());
    let trial = over_words(Tidewheel::new().clock(&clock), idle.timeout(Timeout::BatchTime), &queue);
    let job = trial.start(called()).unwrap();
    for (words, wait) in [("a b", 4), ("b", 6)] {
        push_words(&queue, words);
        job.process_all_available().unwrap();
        clock.advance(wait * SECOND);
    }
    job.process_all_available().unwrap();
    assert_eq!(trial.batches(), ["", ""], "the clock is at the timeout, not past it");
    clock.advance(Duration::from_millis(1));
    job.process_all_available().unwrap();
    job.stop().unwrap();

    clock.advance(60 * SECOND);
    let job = trial.start(called()).unwrap();
    job.process_all_available().unwrap();
    assert_eq!(trial.batches(), ["", "", "a 15001", "b 75001"]);
    assert_eq!(job.query("result").unwrap().recent_progress().last().unwrap().state_rows, 0);
}

#[test]
fn every_key_is_visited_in_every_interval() {
    let (clock, queue) = (ManualClock::default(), Queue::new("word STRING").unwrap());
    push_words(&queue, "a");
    let trial = over_words(Tidewheel::new().clock(&clock), counting().every_key(), &queue);
    let job = trial.start(called().trigger(Trigger::Interval(SECOND))).unwrap();
    job.process_all_available().unwrap();
    for _ in 0..3 {
        clock.advance(SECOND);
        job.process_all_available().unwrap();
    }
    assert_eq!(trial.batches(), ["a 1", "a 1", "a 1"]);
}

#[derive(Default, Serialize, Deserialize)]
struct Tally {
    total: i64,
    batches: i64,
}

#[test]
fn state_of_another_version_needs_an_upgrade() {
    let tallying = || {
        let function = Keyed::new(["word", "total"], |word: String, rows: Vec<()>, state: &mut State<Tally>| {
            let tally = state.get_or_default();
            (tally.total, tally.batches) = (tally.total + rows.len() as i64, tally.batches + 1);
            Ok([(word, tally.total * 100 + tally.batches)])
        });
        function.version(2)
    };
    let queue = Queue::new("word STRING").unwrap();
    let mut trial = over_words(Tidewheel::new(), counting(), &queue);
    push_words(&queue, "a a");
    trial.try_run(called()).unwrap();
    push_words(&queue, "a");

    trial.program = trial.program.keyed("f", tallying());
    assert_says(&trial.try_run(called()).unwrap_err(), &["keyed function `f`", "version 1", ".upgrade(1"]);
    trial.program = trial.program.keyed("f", tallying().version(1));
    assert_says(&trial.try_run(called()).unwrap_err(), &["keyed function `f`", "stored state is not a", "Tally"]);
    trial.program = trial.program.keyed("f", tallying().upgrade(1, |total: i64| Ok(Tally { total, batches: 1 })));
    assert_eq!(trial.try_run(called()).unwrap(), ["a 2", "a 302"]);
}

#[test]
fn a_change_of_function_is_refused() {
    let queue = Queue::new("word STRING").unwrap();
    push_words(&queue, "a");
    let first = over_words(Tidewheel::new(), counting(), &queue);
    first.try_run(called()).unwrap();
    let mut second = Trial::new(Tidewheel::new().keyed("g", counting())).queue("words", &queue);
    second.job = second.job.checkpoint(first.folder.path().join("checkpoint"));
    let error =
        second.view(View::new("called", "SELECT word FROM words").keyed("g", &["word"])).try_run(called()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Refused, "{error}");
}

#[test]
fn a_job_file_calls_one_and_its_mistakes_are_pointed_at() {
    let run = |keyed: &str| {
        let program =
            Tidewheel::new().keyed("counting", counting()).keyed("timed", counting().timeout(Timeout::EventTime));
        let trial = Trial::new(program).words("words", &["a a"]);
        let path = trial.folder.path().join("job.toml");
        let text = format!(
            "[sources.words]\nformat = 'words'\n[[views]]\nname = 'called'\nsql = 'SELECT word FROM words'\nkeyed = {{ {keyed} }}\n\
             [[queries]]\nname = 'q'\nsql = 'SELECT * FROM called'\ntrigger = 'once'\nsink = {{ format = 'seen' }}"
        );
        std::fs::write(&path, text).unwrap();
        trial.program.start(Job::load(&path)?)?.wait().map(|()| trial.batches())
    };
    assert_eq!(run("function = 'Counting', key = ['WORD']").unwrap(), ["a 2"]);
    for (keyed, reason) in [
        ("function = 'countin', key = ['word']", "`counting`"),
        ("function = 'counting', key = ['wrd']", "`wrd`"),
        ("function = 'counting', key = []", "key of 1 column"),
        ("function = 'counting', key = ['word'], cogroup = 'words'", "one input"),
        ("function = 'timed', key = ['word']", "watermark"),
    ] {
        let error = run(keyed).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Refused, "{error}");
        assert_says(&error, &["job.toml:6", reason]);
    }
}
