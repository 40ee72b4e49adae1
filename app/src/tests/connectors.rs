//! Users' connectors. The queue and `foreach_batch` are themselves a user's source and sink, so little is left.

use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use arrow::datatypes::SchemaRef;

use super::{Trial, assert_says, push_words};
use crate::connectors::{Inbox, Receiver, parse_schema};
use crate::{Connector, ErrorKind, Query, Queue, Result, Row, Tidewheel};

/// Stores one word, acknowledges it, and then waits. It panics on the word `panic`.
#[derive(Debug)]
struct Greeter {
    word: String,
    acknowledge: Sender<()>,
}

impl Receiver for Greeter {
    fn schema(&self) -> SchemaRef {
        parse_schema("word STRING").unwrap()
    }

    fn receive(&self, inbox: &Inbox) -> Result<()> {
        assert!(self.word != "panic", "out of cheese");
        inbox.store(Row::to_batch(vec![self.word.clone()], &self.schema())?)?;
        self.acknowledge.send(()).unwrap();
        while !inbox.is_closed() {
            inbox.pause(Duration::from_secs(60));
        }
        Ok(())
    }
}

fn greeting(connector: Connector) -> (Trial, mpsc::Receiver<()>) {
    let (acknowledge, acknowledged) = mpsc::channel();
    let mut trial = Trial::new(Tidewheel::new().receiver("greeter", move |request| {
        Ok(Greeter { word: request.spec.options.require("word")?.to_owned(), acknowledge: acknowledge.clone() })
    }));
    trial.job = trial.job.source("words", connector);
    (trial, acknowledged)
}

fn all_words() -> Query {
    Query::new("result", "SELECT word FROM words")
}

#[test]
fn what_a_receiver_has_acknowledged_reaches_the_sink() {
    let (trial, acknowledged) = greeting(Connector::new("greeter").option("word", "hello"));
    let job = trial.start(all_words()).unwrap();
    acknowledged.recv().unwrap();
    job.process_all_available().unwrap();
    assert_eq!(trial.batches(), ["hello"]);
}

#[test]
fn a_receivers_faults_name_it() {
    let error = greeting(Connector::new("greeter")).0.start(all_words()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Refused);
    assert_says(&error, &["source `greeter`", "word"]);
    let (trial, _acknowledged) = greeting(Connector::new("greeter").option("word", "panic"));
    assert_says(&trial.start(all_words()).unwrap().wait().unwrap_err(), &["source `greeter`", "out of cheese"]);
}

#[test]
fn a_new_queue_under_an_old_checkpoint_is_an_error() {
    let mut trial = Trial::new(Tidewheel::new()).words("words", &["a", "b"]);
    trial.try_run(all_words()).unwrap();
    let fresh = Queue::new("word STRING").unwrap();
    push_words(&fresh, "c");
    trial.program = trial.program.queue("words", &fresh);
    assert_says(&trial.try_run(all_words()).unwrap_err(), &["has read 2 pushes"]);
}
