//! One test for each row of the table in `docs/dstreams.md`.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

use super::{Trial, push_words};
use crate::{Connector, Extent, ForeachWriter, Keyed, Outcome, Query, Queue, State, Tidewheel, View};

const WORDS: &[&str] = &["ant bee ant", "bee", "", "cat ant"];

fn words(program: Tidewheel) -> Trial {
    Trial::new(program).words("words", WORDS)
}

fn pairs(program: Tidewheel) -> Trial {
    words(program).words("others", &["ant cat", "bee bee", "dog", ""])
}

fn last(name: &str, source: &str, length: u64, slide: u64) -> View {
    View::new(name, &format!("SELECT word FROM {source}")).batch_window(Extent::Batches(length), Extent::Batches(slide))
}

fn with_joined() -> Tidewheel {
    Tidewheel::new().reduce("joined", |a: String, b: String| Ok(format!("{a}+{b}")))
}

#[test]
fn map() {
    let trial = words(Tidewheel::new().scalar("shout", |word: String| Ok(word.to_uppercase())));
    assert_eq!(trial.run("SELECT shout(word) FROM words"), ["ANT, ANT, BEE", "BEE", "", "ANT, CAT"]);
}

#[test]
fn flat_map() {
    let letters = |word: String| Ok(word.chars().map(String::from).collect::<Vec<_>>());
    let trial = words(Tidewheel::new().table_function("letters", ["letter"], letters));
    assert_eq!(trial.run("SELECT letters(word) FROM words WHERE word > 'b'"), ["b, e, e", "b, e, e", "", "a, c, t"]);
}

#[test]
fn filter() {
    let trial = words(Tidewheel::new().scalar("has_t", |word: String| Ok(word.contains('t'))));
    assert_eq!(trial.run("SELECT word FROM words WHERE has_t(word)"), ["ant, ant", "", "", "ant, cat"]);
}

#[test]
fn repartition() {
    let batches = words(Tidewheel::new()).run("SELECT /*+ REPARTITION(2) */ word FROM words");
    assert_eq!(batches, ["ant, ant, bee", "bee", "", "ant, cat"]);
}

#[test]
fn union() {
    let batches = pairs(Tidewheel::new()).run("SELECT word FROM words UNION ALL SELECT word FROM others");
    assert_eq!(batches, ["ant, ant, ant, bee, cat", "bee, bee, bee", "dog", "ant, cat"]);
}

#[test]
fn count() {
    assert_eq!(words(Tidewheel::new()).per_batch("SELECT count(*) FROM words"), ["3", "1", "0", "2"]);
}

#[test]
fn reduce() {
    let batches = words(with_joined()).per_batch("SELECT joined(word) FROM words HAVING count(*) > 0");
    assert_eq!(batches, ["ant+bee+ant", "bee", "", "cat+ant"]);
}

#[test]
fn count_by_value() {
    let batches = words(Tidewheel::new()).per_batch("SELECT word, count(*) FROM words GROUP BY word");
    assert_eq!(batches, ["ant 2, bee 1", "bee 1", "", "ant 1, cat 1"]);
}

#[test]
fn reduce_by_key() {
    let batches = words(with_joined()).per_batch("SELECT word, joined(left(word, 1)) FROM words GROUP BY word");
    assert_eq!(batches, ["ant a+a, bee b", "bee b", "", "ant a, cat c"]);
}

fn joined(kind: &str) -> Vec<String> {
    pairs(Tidewheel::new())
        .per_batch(&format!("SELECT a.word, b.word FROM words a {kind} JOIN others b ON a.word = b.word"))
}

#[test]
fn join() {
    assert_eq!(joined("INNER"), ["ant ant, ant ant", "bee bee, bee bee", "", ""]);
}

#[test]
fn left_outer_join() {
    assert_eq!(joined("LEFT"), ["ant ant, ant ant, bee null", "bee bee, bee bee", "", "ant null, cat null"]);
}

#[test]
fn right_outer_join() {
    assert_eq!(joined("RIGHT"), ["ant ant, ant ant, null cat", "bee bee, bee bee", "null dog", ""]);
}

#[test]
fn full_outer_join() {
    let expected = ["ant ant, ant ant, bee null, null cat", "bee bee, bee bee", "null dog", "ant null, cat null"];
    assert_eq!(joined("FULL"), expected);
}

#[test]
fn cogroup() {
    let sizes = Keyed::cogroup(
        ["word", "ours", "theirs"],
        |word: String, ours: Vec<()>, theirs: Vec<()>, _: &mut State<()>| {
            Ok([(word, ours.len() as i32, theirs.len() as i32)])
        },
    );
    let trial = pairs(Tidewheel::new().keyed("sizes", sizes));
    let trial = trial.view(View::new("grouped", "SELECT word FROM words").cogroup("sizes", &["word"], "others"));
    assert_eq!(
        trial.run("SELECT * FROM grouped"),
        ["ant 2 1, bee 1 0, cat 0 1", "bee 1 2", "dog 0 1", "ant 1 0, cat 1 0"]
    );
}

#[test]
fn transform() {
    let sql = "SELECT word, rank() OVER (ORDER BY count(*) DESC, word) FROM words GROUP BY word";
    assert_eq!(words(Tidewheel::new()).per_batch(sql), ["ant 1, bee 2", "bee 1", "", "ant 1, cat 2"]);
}

#[test]
fn update_state_by_key() {
    let total = Keyed::new(["word", "total"], |word: String, rows: Vec<()>, state: &mut State<i64>| {
        let total = state.get_or_default();
        *total += rows.len() as i64;
        Ok([(word, *total)])
    });
    let trial = words(Tidewheel::new().keyed("total", total.every_key()));
    let trial = trial.view(View::new("totals", "SELECT word FROM words").keyed("total", &["word"]));
    assert_eq!(
        trial.run("SELECT * FROM totals"),
        ["ant 2, bee 1", "ant 2, bee 2", "ant 2, bee 2", "ant 3, bee 2, cat 1"]
    );
}

#[test]
fn window() {
    let batches = words(Tidewheel::new()).view(last("recent", "words", 3, 2)).per_batch("SELECT word FROM recent");
    assert_eq!(batches, ["", "ant, ant, bee, bee", "", "ant, bee, cat"]);
}

#[test]
fn count_by_window() {
    let batches = words(Tidewheel::new()).view(last("recent", "words", 2, 1)).per_batch("SELECT count(*) FROM recent");
    assert_eq!(batches, ["3", "4", "1", "2"]);
}

#[test]
fn reduce_by_window() {
    let batches = words(with_joined()).view(last("recent", "words", 2, 1)).per_batch("SELECT joined(word) FROM recent");
    assert_eq!(batches, ["ant+bee+ant", "ant+bee+ant+bee", "bee", "cat+ant"]);
}

#[test]
fn reduce_by_key_and_window() {
    let trial = words(with_joined()).view(last("recent", "words", 2, 1));
    let batches = trial.per_batch("SELECT word, joined(left(word, 1)) FROM recent GROUP BY word");
    assert_eq!(batches, ["ant a+a, bee b", "ant a+a, bee b+b", "bee b", "ant a, cat c"]);
}

#[test]
fn reduce_by_key_and_window_incrementally() {
    let rows_seen = Arc::new(AtomicUsize::new(0));
    let counter = rows_seen.clone();
    let update = move |total: &mut i64, _: String| {
        counter.fetch_add(1, Ordering::Relaxed);
        *total += 1;
        Ok(())
    };
    let merge = |total: &mut i64, more| {
        *total += more;
        Ok(())
    };
    let trial = words(Tidewheel::new().aggregate("tally", update, merge, |&total| Ok(total)));
    let batches =
        trial.view(last("recent", "words", 3, 1)).per_batch("SELECT word, tally(word) FROM recent GROUP BY word");
    assert_eq!(batches, ["ant 2, bee 1", "ant 2, bee 2", "ant 2, bee 2", "ant 1, bee 1, cat 1"]);
    assert_eq!(rows_seen.load(Ordering::Relaxed), 6, "each row is added once, however many windows hold it");
}

#[test]
fn count_by_value_and_window() {
    let trial = words(Tidewheel::new()).view(last("recent", "words", 4, 2));
    assert_eq!(
        trial.per_batch("SELECT word, count(*) FROM recent GROUP BY word"),
        ["", "ant 2, bee 2", "", "ant 3, bee 2, cat 1"]
    );
}

#[test]
fn join_of_windows() {
    let trial = pairs(Tidewheel::new()).view(last("ours", "words", 2, 2)).view(last("theirs", "others", 4, 2));
    let batches = trial.per_batch("SELECT word, count(*) FROM ours JOIN theirs USING (word) GROUP BY word");
    assert_eq!(batches, ["", "ant 2, bee 4", "", "ant 1, cat 1"]);
}

#[test]
fn queue_stream() {
    let queue = Queue::new("word STRING").unwrap();
    let trial = Trial::new(Tidewheel::new()).queue("words", &queue);
    let job = trial.start(Query::new("result", "SELECT word FROM words")).unwrap();
    WORDS.iter().for_each(|words| push_words(&queue, words));
    job.process_all_available().unwrap();
    assert_eq!(trial.batches(), ["ant, ant, bee", "bee", "", "ant, cat"]);
}

/// Notes `BATCH:WORD` for each row, and how it was closed. It fails on the word `boom`.
pub(super) struct Noting {
    pub batch: u64,
    pub notes: Arc<Mutex<Vec<String>>>,
}

impl ForeachWriter for Noting {
    type Row = String;

    fn process(&mut self, word: String) -> Outcome<()> {
        if word == "boom" {
            return Err("no room for a boom".into());
        }
        self.notes.lock().push(format!("{}:{word}", self.batch));
        Ok(())
    }

    fn close(self, complete: bool) -> Outcome<()> {
        self.notes.lock().push(format!("{} closed {complete}", self.batch));
        Ok(())
    }
}

#[test]
fn foreach() {
    let notes = Arc::new(Mutex::new(Vec::new()));
    let shared = notes.clone();
    let trial = words(Tidewheel::new().foreach("noting", move |_, batch| Ok(Noting { batch, notes: shared.clone() })));
    trial.try_run(Query::new("result", "SELECT word FROM words").sink(Connector::new("noting"))).unwrap();
    let expected = "0:ant 0:bee 0:ant 0 closed true 1:bee 1 closed true 3:cat 3:ant 3 closed true";
    assert_eq!(notes.lock().join(" "), expected);
}

#[test]
fn foreach_batch() {
    let (calls, places) = (Arc::new(AtomicUsize::new(0)), Arc::new(Mutex::new((Vec::new(), Vec::new()))));
    let (counter, shared) = (calls.clone(), places.clone());
    let program = Tidewheel::new()
        .scalar("counted", move |word: String| {
            counter.fetch_add(1, Ordering::Relaxed);
            Ok(word)
        })
        .foreach_batch("both", move |batch| {
            let (words, sizes) = &mut *shared.lock();
            words.extend(batch.rows::<String>()?);
            sizes.push((batch.id, batch.rows::<String>()?.len()));
            Ok(())
        });
    let query = Query::new("result", "SELECT counted(word) FROM words");
    let batches = words(program).try_run(query.sink(Connector::new("both"))).unwrap();
    assert_eq!(batches, ["ant, ant, bee", "bee", "", "ant, cat"]);
    assert_eq!(places.lock().0.join(" "), "ant bee ant bee cat ant");
    assert_eq!(places.lock().1, [(0, 3), (1, 1), (2, 0), (3, 2)]);
    assert_eq!(calls.load(Ordering::Relaxed), 6, "each row is computed once");
}
