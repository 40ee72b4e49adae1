//! Sends rows as records, and waits for the brokers to have them.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int32Type, Schema};
use parking_lot::{Condvar, Mutex};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{BaseRecord, DeliveryResult, Producer as _, ProducerContext, ThreadedProducer};
use tidewheel_error::{Error, Result};
use tidewheel_functions::types;

use super::client::{self, Events};
use super::settings::Settings;
use super::subscription::is_topic_name;

/// The pause while the client's queue is full. Its records time out, so it does not stay full.
const QUEUE_FULL_PAUSE: Duration = Duration::from_millis(5);

pub(super) type Producer = ThreadedProducer<Events>;

pub(super) fn producer(settings: &Settings, defaults: &[(&str, &str)], fixed: &[(&str, &str)]) -> Result<Producer> {
    let waits_for_all = settings.get("acks").is_none_or(|acks| matches!(acks, "all" | "-1"));
    let always = [
        // Java's, so that a key goes to the partition that Spark would send it to.
        ("partitioner", "murmur2_random"),
        ("enable.idempotence", if waits_for_all { "true" } else { "false" }),
        ("message.timeout.ms", "30000"),
        ("queue.buffering.max.kbytes", "65536"),
    ];
    client::create(settings, &settings.config(&[&always, defaults].concat(), fixed))
}

/// Refuses rows that are not in Spark's layout. Columns of other names are ignored.
pub(super) fn check_schema(schema: &Schema, has_topic: bool) -> Result<(), String> {
    let is_bytes = |it: &DataType| matches!(it, DataType::Utf8View | DataType::Binary);
    let is_headers = |it: &DataType| match types::element_type(it) {
        Some(DataType::Struct(fields)) => {
            fields.iter().map(|field| field.data_type()).eq(&[types::STRING, DataType::Binary])
        }
        _ => false,
    };
    type Accepts<'a> = &'a dyn Fn(&DataType) -> bool;
    let rules: [(&str, &str, Accepts<'_>); 5] = [
        ("value", "STRING or BINARY", &is_bytes),
        ("key", "STRING or BINARY", &is_bytes),
        ("topic", "STRING", &|it| has_topic || *it == types::STRING),
        ("partition", "INT", &|it| *it == DataType::Int32),
        ("headers", "ARRAY<STRUCT<key: STRING, value: BINARY>>", &is_headers),
    ];
    for (name, expected, accepts) in rules {
        match position(schema, name).map(|index| schema.field(index).data_type()) {
            None if name == "value" => {
                return Err("a Kafka sink needs a column `value`; select one, as in to_json(struct(*)) AS value".into());
            }
            None if name == "topic" && !has_topic => {
                return Err("a Kafka sink needs the option `topic`, or a column of that name".into());
            }
            Some(found) if !accepts(found) && !found.is_null() => {
                let found = types::sql_name(found);
                return Err(format!("a Kafka sink's column `{name}` must be {expected}, not {found}; cast it"));
            }
            _ => {}
        }
    }
    Ok(())
}

fn position(schema: &Schema, name: &str) -> Option<usize> {
    schema.fields().iter().position(|field| field.name().eq_ignore_ascii_case(name))
}

fn column<'a>(rows: &'a RecordBatch, name: &str) -> Option<&'a ArrayRef> {
    position(rows.schema_ref(), name).map(|index| rows.column(index)).filter(|column| !column.data_type().is_null())
}

/// Finds the rows that no broker would take, while their batch can still be changed.
pub(super) fn check_rows(rows: &RecordBatch, topic: Option<&str>) -> Result<()> {
    if topic.is_none() {
        let topics = column(rows, "topic").and_then(|topics| topics.as_string_view_opt());
        let bad = topics.map_or(Some(None), |topics| topics.iter().find(|topic| !topic.is_some_and(is_topic_name)));
        if let Some(bad) = bad {
            let bad = bad.map_or("null".to_owned(), |name| format!("{name:.250?}"));
            return Err(Error::failed(format_args!(
                "column `topic` holds {bad}, which is not the name of a Kafka topic"
            )));
        }
    }
    let partitions = column(rows, "partition").and_then(|partitions| partitions.as_primitive_opt::<Int32Type>());
    match partitions.and_then(arrow::compute::min) {
        Some(least @ ..0) => Err(Error::failed(format_args!("column `partition` holds {least}; use null for any"))),
        _ => Ok(()),
    }
}

/// The records of one sender that the brokers have yet to answer for.
#[derive(Default)]
pub(super) struct InFlight {
    /// How many, and the first failure.
    state: Mutex<(u64, Option<KafkaError>)>,
    settled: Condvar,
}

impl InFlight {
    fn settle(&self, failure: Option<&KafkaError>) {
        let (count, first_failure) = &mut *self.state.lock();
        *count -= 1;
        *first_failure = first_failure.take().or_else(|| failure.cloned());
        if *count == 0 || failure.is_some() {
            self.settled.notify_all();
        }
    }
}

impl ProducerContext for Events {
    type DeliveryOpaque = Arc<InFlight>;

    fn delivery(&self, result: &DeliveryResult<'_>, in_flight: Arc<InFlight>) {
        in_flight.settle(result.as_ref().err().map(|(error, _)| error));
    }
}

/// One user of a producer, which others may share.
pub(super) struct Sender {
    pub(super) producer: Producer,
    in_flight: Arc<InFlight>,
}

impl Sender {
    pub(super) fn new(producer: Producer) -> Self {
        Self { producer, in_flight: Arc::default() }
    }

    /// Queues rows that passed [`check_rows`]. The option `topic` overrides the column.
    pub(super) fn send_rows(&self, rows: &RecordBatch, topic: Option<&str>) -> Result<()> {
        let bytes = |name| -> Result<BinaryViewArray> {
            let Some(column) = column(rows, name) else { return Ok(BinaryViewArray::new_null(rows.num_rows())) };
            Ok(cast(column, &DataType::BinaryView)?.as_binary_view().clone())
        };
        let (keys, values) = (bytes("key")?, bytes("value")?);
        let topics = column(rows, "topic").and_then(|topics| topics.as_string_view_opt());
        let partitions = column(rows, "partition").and_then(|partitions| partitions.as_primitive_opt::<Int32Type>());
        let headers = column(rows, "headers").and_then(|headers| headers.as_list_opt::<i32>());

        for (row, (key, payload)) in keys.iter().zip(&values).enumerate() {
            let topic = topic.or(topics.map(|topics| topics.value(row))).unwrap_or_default();
            let partition = partitions.filter(|it| it.is_valid(row)).map(|it| it.value(row));
            let headers = headers.filter(|it| it.is_valid(row)).map(|it| headers_of(&it.value(row)));
            self.send(BaseRecord { key, payload, partition, headers, ..self.record(topic) })?;
        }
        Ok(())
    }

    pub(super) fn record<'a>(&self, topic: &'a str) -> BaseRecord<'a, [u8], [u8], Arc<InFlight>> {
        BaseRecord::with_opaque_to(topic, self.in_flight.clone())
    }

    pub(super) fn send(&self, mut record: BaseRecord<'_, [u8], [u8], Arc<InFlight>>) -> Result<()> {
        let mut state = self.in_flight.state.lock();
        if let Some(failure) = &state.1 {
            return Err(self.explain("write records", failure));
        }
        state.0 += 1;
        drop(state);
        loop {
            match self.producer.send(record) {
                Ok(()) => return Ok(()),
                Err((KafkaError::MessageProduction(Code::QueueFull), returned)) => record = returned,
                Err((error, returned)) => {
                    self.in_flight.settle(Some(&error));
                    return Err(self.explain(&format!("write to `{}`", returned.topic), &error));
                }
            }
            thread::sleep(QUEUE_FULL_PAUSE);
        }
    }

    /// Waits until the brokers have all that was sent. Each record is answered within `message.timeout.ms`.
    pub(super) fn wait(&self) -> Result<()> {
        let mut state = self.in_flight.state.lock();
        self.in_flight.settled.wait_while(&mut state, |(count, failure)| *count > 0 && failure.is_none());
        state.1.as_ref().map_or(Ok(()), |failure| Err(self.explain("write records", failure)))
    }

    pub(super) fn explain(&self, what: &str, error: &KafkaError) -> Error {
        self.producer.client().context().explain(what, error)
    }
}

fn headers_of(entries: &ArrayRef) -> OwnedHeaders {
    let entries = entries.as_struct();
    let pairs = entries.column(0).as_string_view().iter().zip(entries.column(1).as_binary::<i32>());
    let present = pairs.enumerate().filter(|&(index, _)| entries.is_valid(index));
    present.fold(OwnedHeaders::new(), |headers, (_, (key, value))| {
        headers.insert(Header { key: key.unwrap_or(""), value })
    })
}
