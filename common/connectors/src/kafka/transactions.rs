//! The exactly-once protocol's steps, on a broker.
//!
//! A marker is a record in the first partition of a compacted topic. Its key is the transactional id and its value
//! the batch id. A consumer group's offsets could hold it too, but they expire while a job is stopped.

use std::time::Duration;

use arrow::array::RecordBatch;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::error::{KafkaResult, RDKafkaErrorCode};
use rdkafka::producer::Producer as _;
use tidewheel_error::{Error, Result};
use tidewheel_proto::BatchId;

use super::client::{self, Consumer, Events};
use super::cluster::Cluster;
use super::cursor::{Cursor, Rules};
use super::exactly_once::{Broker, Transactor};
use super::offsets::{OnLoss, Partition, Span};
use super::producer::{self, Sender};
use super::settings::Settings;
use super::subscription::{EARLIEST, LATEST, Subscription};

/// How long one batch may take to send. It is also how long a crash can hold up readers, if no restart follows.
const TRANSACTION_TIMEOUT_MS: &str = "600000";

/// The search for a marker reads this many of the newest offsets, and then ever more of those before them.
const FIRST_SEARCH_OFFSETS: i64 = 1024;

/// How long the search waits for another query's open transaction before it counts as a passing fault.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(30);

const ABORT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(super) struct Transactions {
    pub(super) settings: Settings,
    pub(super) id: String,
    pub(super) topic: Option<String>,
    pub(super) marker_topic: String,
}

impl Transactions {
    fn consumer(&self, isolation: &str) -> Result<Consumer> {
        client::consumer(&self.settings, &self.id, &[("isolation.level", isolation)])
    }

    /// The offsets of the markers' partition, open transactions and all. It is made if it is missing.
    fn markers(&self) -> Result<Span> {
        let consumer = self.consumer("read_uncommitted")?;
        let cluster = Cluster { consumer: &consumer, timeout: self.settings.timeout };
        let partition = Partition { topic: self.marker_topic.clone(), index: 0 };
        if cluster.topology(&Subscription::Topics([self.marker_topic.clone()].into()))?.partitions.is_empty() {
            self.create_marker_topic()?;
            return Ok(Span { partition, ..Span::default() });
        }
        let edge = |edge| cluster.edges(std::slice::from_ref(&partition), edge).map(|offsets| offsets[0]);
        Ok(Span { start: edge(EARLIEST)?, end: edge(LATEST)?, topic_id: Vec::new(), partition })
    }

    fn create_marker_topic(&self) -> Result<()> {
        let admin: AdminClient<Events> = client::create(&self.settings, &self.settings.config(&[], &[]))?;
        // -1 asks for the broker's own number of replicas. Small segments let compaction keep up.
        let topic = NewTopic::new(&self.marker_topic, 1, TopicReplication::Fixed(-1))
            .set("cleanup.policy", "compact")
            .set("segment.bytes", "16777216");
        let options = AdminOptions::new().request_timeout(Some(self.settings.timeout));
        let results = futures::executor::block_on(admin.create_topics([&topic], &options));
        let cause = match results.map(|mut results| results.pop().and_then(Result::err)) {
            Ok(None) => return Ok(()),
            Ok(Some((_, RDKafkaErrorCode::TopicAlreadyExists))) => {
                return Err(Error::transient(format_args!("not every broker knows of `{}` yet", self.marker_topic)));
            }
            Ok(Some((_, code))) => code.to_string(),
            Err(error) => error.to_string(),
        };
        // The broker may still make it on first use. If not, the first marker fails and says so.
        tracing::warn!("cannot create `{}` ({cause}); it should have `cleanup.policy=compact`", self.marker_topic);
        Ok(())
    }
}

impl Broker for Transactions {
    fn fence(&self) -> Result<Box<dyn Transactor>> {
        let defaults = [("transaction.timeout.ms", TRANSACTION_TIMEOUT_MS)];
        let sender = Sender::new(producer::producer(&self.settings, &defaults, &[("transactional.id", &self.id)])?);
        let transactor = KafkaTransactor { sender, broker: self.clone() };
        transactor.check("start transactions", transactor.sender.producer.init_transactions(self.settings.timeout))?;
        Ok(Box::new(transactor))
    }

    /// Another query's open transaction hides every later marker, so this reads to the very end, and waits for it.
    fn last_marker(&self) -> Result<Option<BatchId>> {
        let mut unsearched = self.markers()?;
        let rules = Rules {
            with_headers: false,
            on_loss: OnLoss::Warn,
            awaits_transactions: true,
            lookup_timeout: self.settings.timeout,
            poll_timeout: SEARCH_TIMEOUT,
        };
        let mut cursor = Cursor::new(self.consumer("read_committed")?, rules);
        let (mut marker, mut width) = (None, FIRST_SEARCH_OFFSETS);
        while marker.is_none() && unsearched.len() > 0 {
            let newest = Span { start: unsearched.start.max(unsearched.end - width), ..unsearched.clone() };
            cursor.read(&newest, &mut |record| {
                if record.key.as_deref() == Some(self.id.as_bytes()) {
                    let batch = record.value.as_deref().and_then(|value| str::from_utf8(value).ok()?.parse().ok());
                    let bad = || format!("offset {} of {} is not a batch marker", record.offset, newest.partition);
                    marker = Some(BatchId(batch.ok_or_else(|| Error::failed(bad()))?));
                }
                Ok(())
            })?;
            (unsearched.end, width) = (newest.start, width.saturating_mul(16));
        }
        Ok(marker)
    }
}

struct KafkaTransactor {
    sender: Sender,
    broker: Transactions,
}

impl KafkaTransactor {
    fn check(&self, what: &str, outcome: KafkaResult<()>) -> Result<()> {
        outcome.map_err(|error| self.sender.explain(what, &error))
    }
}

impl Transactor for KafkaTransactor {
    fn begin(&mut self) -> Result<()> {
        self.check("begin a transaction", self.sender.producer.begin_transaction())
    }

    fn send(&mut self, rows: &RecordBatch) -> Result<()> {
        self.sender.send_rows(rows, self.broker.topic.as_deref())
    }

    fn mark(&mut self, batch: BatchId) -> Result<()> {
        // The marker goes last. So its topic, which queries share, is held up only briefly, and a broker that shows
        // aborted records repeats rows but loses none.
        self.sender.wait()?;
        let (topic, batch) = (&self.broker.marker_topic, batch.to_string());
        let marker = self.sender.record(topic).partition(0).key(self.broker.id.as_bytes()).payload(batch.as_bytes());
        let sent = self.sender.send(marker).and_then(|()| self.sender.wait());
        sent.map_err(|error| error.at(format_args!("the marker topic `{topic}`")))
    }

    fn commit(&mut self) -> Result<()> {
        self.check("commit a transaction", self.sender.producer.commit_transaction(self.broker.settings.timeout))
    }

    fn abort(&mut self) {
        // If this fails, the next fence does it.
        let _ = self.sender.producer.abort_transaction(ABORT_TIMEOUT);
    }
}
