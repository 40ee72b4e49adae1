//! The library, used as a user's tests would use it.

mod connectors;
mod dstreams;
mod failures;
mod functions;
mod handles;
mod keyed;

use std::sync::Arc;

use arrow::array::{Array, RecordBatch};
use parking_lot::Mutex;
use tempfile::TempDir;
use tidewheel_functions::types::STRING;
use tidewheel_functions::{CastMode, Session, cast_array};

use crate::{Connector, Job, Query, Queue, Result, Row, RunningJob, Tidewheel, Trigger, Value, View};

/// A job over queues, with a sink format `seen` that notes each batch as text.
struct Trial {
    program: Tidewheel,
    job: Job,
    seen: Arc<Mutex<Vec<String>>>,
    folder: TempDir,
}

impl Trial {
    fn new(program: Tidewheel) -> Self {
        let (seen, folder) = (Arc::new(Mutex::new(Vec::new())), tempfile::tempdir().unwrap());
        let notes = seen.clone();
        let program = program.foreach_batch("seen", move |batch| {
            let mut rows: Vec<String> = batch.chunks.iter().flat_map(lines).collect();
            rows.sort();
            let mut notes = notes.lock();
            // After a restart the last batches may come again.
            if batch.id as usize >= notes.len() {
                notes.push(rows.join(", "));
            }
            Ok(())
        });
        let job =
            Job::new("trial").checkpoint(folder.path().join("checkpoint")).conf("spark.sql.shuffle.partitions", 3);
        Self { program, job, seen, folder }
    }

    fn queue(self, name: &str, queue: &Queue) -> Self {
        Self { program: self.program.queue(name, queue), job: self.job.source(name, Connector::new(name)), ..self }
    }

    /// A source with one column, `word`, and a batch for each text.
    fn words(self, name: &str, batches: &[&str]) -> Self {
        let queue = Queue::new("word STRING").unwrap();
        batches.iter().for_each(|words| push_words(&queue, words));
        self.queue(name, &queue)
    }

    fn source<R: Row>(self, name: &str, schema: &str, batches: impl IntoIterator<Item = Vec<R>>) -> Self {
        let queue = Queue::new(schema).unwrap();
        batches.into_iter().for_each(|rows| queue.push(rows).unwrap());
        self.queue(name, &queue)
    }

    fn view(self, view: View) -> Self {
        Self { job: self.job.view(view), ..self }
    }

    fn start(&self, query: Query) -> Result<RunningJob> {
        self.program.start(self.job.clone().query(query.sink(Connector::new("seen"))))
    }

    /// Runs the query over all input, and gives every batch so far.
    fn try_run(&self, query: Query) -> Result<Vec<String>> {
        self.start(query.trigger(Trigger::AvailableNow))?.wait()?;
        Ok(self.batches())
    }

    fn run(&self, sql: &str) -> Vec<String> {
        self.try_run(Query::new("result", sql)).unwrap()
    }

    fn per_batch(&self, sql: &str) -> Vec<String> {
        self.try_run(Query::new("result", sql).per_batch()).unwrap()
    }

    fn error(&self, sql: &str) -> crate::Error {
        self.try_run(Query::new("result", sql)).unwrap_err()
    }

    /// Each batch's rows, sorted and joined by commas, with spaces between columns.
    fn batches(&self) -> Vec<String> {
        self.seen.lock().clone()
    }
}

fn push_words(queue: &Queue, words: &str) {
    queue.push(words.split_whitespace().map(str::to_owned)).unwrap();
}

fn lines(rows: &RecordBatch) -> Vec<String> {
    let texts = |column| {
        String::from_array(&cast_array(column, &STRING, CastMode::Ansi, &Session::default()).unwrap() as &dyn Array)
    };
    let columns: Vec<_> = rows.columns().iter().map(texts).collect();
    let line =
        |row: usize| columns.iter().map(|texts| texts[row].as_deref().unwrap_or("null")).collect::<Vec<_>>().join(" ");
    (0..rows.num_rows()).map(line).collect()
}

#[track_caller]
fn assert_says(error: &crate::Error, parts: &[&str]) {
    assert!(parts.iter().all(|part| error.to_string().contains(part)), "expected {parts:?} in: {error}");
}
