//! Watching and steering a running job.

use std::sync::mpsc;
use std::time::Duration;

use super::{Trial, push_words};
use crate::{Connector, Extent, ManualClock, OutputMode, Query, Queue, Tidewheel, Timestamp, Trigger, View};

#[test]
fn a_query_reports_its_progress_and_stops() {
    let (notify, notices) = mpsc::channel();
    let program = Tidewheel::new().on_progress(|_| panic!("a careless listener")).on_progress(move |progress| {
        notify.send((progress.batch, progress.input_rows, progress.output_rows, progress.state_rows)).unwrap();
    });
    let queue = Queue::new("word STRING").unwrap();
    let trial = Trial::new(program).queue("words", &queue);
    let counts = Query::new("counts", "SELECT word, count(*) FROM words GROUP BY word ORDER BY word");
    let job = trial.start(counts.output_mode(OutputMode::Complete).sink(Connector::new("memory"))).unwrap();
    let query = job.query("counts").unwrap();
    ["b a b", "c"].iter().for_each(|words| push_words(&queue, words));
    query.process_all_available().unwrap();

    assert_eq!(query.memory_rows::<(String, i64)>().unwrap(), [("a".into(), 1), ("b".into(), 2), ("c".into(), 1)]);
    assert_eq!(notices.iter().take(2).collect::<Vec<_>>(), [(0, 3, 2, 2), (1, 1, 3, 3)]);
    assert_eq!(query.recent_progress()[1].json["numInputRows"], 1);
    assert!(query.status().is_active && query.wait_timeout(Duration::ZERO).is_none());
    query.stop().unwrap();
    assert!(!query.status().is_active);
    assert!(job.query("other").is_err());
    job.wait().unwrap();
}

#[test]
fn a_manual_clock_moves_a_window_of_time() {
    let seconds = Duration::from_secs;
    let (clock, queue) =
        (ManualClock::starting_at(Timestamp::from_millis(100_000)), Queue::new("word STRING").unwrap());
    push_words(&queue, "a b");
    let recent =
        View::new("recent", "SELECT word FROM words").batch_window(Extent::Time(seconds(20)), Extent::Batches(1));
    let trial = Trial::new(Tidewheel::new().clock(&clock)).queue("words", &queue).view(recent);
    let query = Query::new("result", "SELECT unix_seconds(current_timestamp()), count(*) FROM recent").per_batch();
    let job = trial.start(query.trigger(Trigger::Interval(seconds(10)))).unwrap();
    for wait in [0, 9, 1, 10, 10] {
        clock.advance(seconds(wait));
        job.process_all_available().unwrap();
    }
    assert_eq!(trial.batches(), ["110 2", "120 2", "130 0"]);
}
