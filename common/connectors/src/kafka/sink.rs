//! The `kafka` sink's options, and its at-least-once delivery.

use std::fmt::{self, Debug};
use std::sync::Arc;

use arrow::array::RecordBatch;
use parking_lot::Mutex;
use rdkafka::producer::Producer as _;
use tidewheel_error::{Error, Result};
use tidewheel_proto::BatchId;

use super::exactly_once::ExactlyOnce;
use super::producer::{self, Producer, Sender, check_rows, check_schema};
use super::settings::Settings;
use super::subscription::is_topic_name;
use super::transactions::Transactions;
use crate::service::{Checked, options_of};
use crate::{CommittedOutput, ConnectorContext, Publisher, Sink, SinkRequest, SinkWriter, StagedRows};

const DEFAULT_MARKER_TOPIC: &str = "tidewheel-batches";

/// Makes a `kafka` sink.
pub(crate) fn sink(request: &SinkRequest<'_>) -> Result<Arc<dyn Sink>> {
    // Spark's guide sets `includeHeaders` on sinks too, where it does nothing.
    let names = ["kafka.*", "topic", "delivery", "markerTopic", "transactionalIdPrefix", "includeHeaders"];
    let options = options_of(request.spec, &[&names])?;
    let settings = Settings::new(options, request.base)?;
    let topic_in = |name| {
        options.parsed(name, "the name of a topic", |text| is_topic_name(text.trim()).then(|| text.trim().to_owned()))
    };
    let topic = topic_in("topic")?;
    check_schema(&request.schema, topic.is_some()).map_err(|why| request.spec.error("format", why))?;

    if options.choice("delivery", &[("at_least_once", false), ("exactly_once", true)])? != Some(true) {
        return Ok(Arc::new(Direct { settings, topic, producer: Mutex::default() }));
    }
    let marker_topic = topic_in("markerTopic")?.unwrap_or_else(|| DEFAULT_MARKER_TOPIC.to_owned());
    if topic.as_ref() == Some(&marker_topic) {
        return Err(options.error("markerTopic", "markers need a topic of their own; change `markerTopic`"));
    }
    let id_prefix = options.get("transactionalIdPrefix").unwrap_or("tidewheel").to_owned();
    Ok(Arc::new(Staged { settings, topic, marker_topic, id_prefix }))
}

/// Executors produce the rows as they come, so a batch that is replayed is produced again.
struct Direct {
    settings: Settings,
    topic: Option<String>,
    /// Made by the first writer, and shared by all in the process.
    producer: Mutex<Option<Producer>>,
}

impl Debug for Direct {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Direct").field(&self.settings).field(&self.topic).finish()
    }
}

impl Sink for Direct {
    fn publisher(&self, _context: &ConnectorContext) -> Result<Box<dyn Publisher>> {
        Ok(Box::new(AlreadyProduced))
    }

    fn writer(&self, _context: &ConnectorContext, _batch: BatchId, _part: u64) -> Result<Box<dyn SinkWriter>> {
        let mut shared = self.producer.lock();
        let producer = match shared.take().filter(|producer| producer.client().fatal_error().is_none()) {
            Some(producer) => producer,
            None => producer::producer(&self.settings, &[], &[])?,
        };
        *shared = Some(producer.clone());
        Ok(Box::new(DirectWriter { sender: Sender::new(producer), topic: self.topic.clone() }))
    }
}

struct DirectWriter {
    sender: Sender,
    topic: Option<String>,
}

impl SinkWriter for DirectWriter {
    fn write(&mut self, rows: &RecordBatch) -> Result<()> {
        check_rows(rows, self.topic.as_deref())?;
        self.sender.send_rows(rows, self.topic.as_deref())
    }

    fn finish(self: Box<Self>) -> Result<Vec<u8>> {
        self.sender.wait().map(|()| Vec::new())
    }
}

struct AlreadyProduced;

impl Publisher for AlreadyProduced {
    fn publish(&mut self, output: CommittedOutput<'_>) -> Result<()> {
        if output.receipts.iter().all(|receipt| receipt.is_empty()) {
            return Ok(());
        }
        Err(Error::failed(format_args!(
            "batch {} was staged and has yet to be sent; run the job once more with `delivery = \"exactly_once\"`",
            output.batch
        )))
    }
}

/// Executors stage the rows, and the driver sends each committed batch in one transaction.
#[derive(Debug)]
struct Staged {
    settings: Settings,
    topic: Option<String>,
    marker_topic: String,
    id_prefix: String,
}

impl Sink for Staged {
    fn publisher(&self, context: &ConnectorContext) -> Result<Box<dyn Publisher>> {
        let broker = Transactions {
            settings: self.settings.clone(),
            id: format!("{}-{}-{}", self.id_prefix, context.query_id, context.folder.name()),
            topic: self.topic.clone(),
            marker_topic: self.marker_topic.clone(),
        };
        Ok(Box::new(ExactlyOnce::start(Box::new(broker), StagedRows::new(context))?))
    }

    fn writer(&self, context: &ConnectorContext, batch: BatchId, part: u64) -> Result<Box<dyn SinkWriter>> {
        let (writer, topic) = (StagedRows::new(context).writer(batch, part), self.topic.clone());
        Ok(Box::new(Checked { writer, check: move |rows: &RecordBatch| check_rows(rows, topic.as_deref()) }))
    }
}
