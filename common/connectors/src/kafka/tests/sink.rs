use arrow::array::{ArrayRef, Int32Array, RecordBatch, StringViewArray};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::types::{RDKafkaApiKey, RDKafkaRespErr};
use serde_json::json;
use tidewheel_error::ErrorKind;
use tidewheel_functions::types::parse_schema;

use super::*;
use crate::Sink;
use crate::service::testing::{context, publish, stage};
use crate::testing::read_splits;

fn texts(values: &[Option<&str>]) -> ArrayRef {
    Arc::new(StringViewArray::from(values.to_vec()))
}

pub(super) fn rows(values: &[&str]) -> RecordBatch {
    RecordBatch::try_from_iter([("value", Arc::new(StringViewArray::from(values.to_vec())) as _)]).unwrap()
}

fn sink(mock: &Mock, options: &[(&str, &str)], rows: &RecordBatch) -> Arc<dyn Sink> {
    testing::sink("kafka", &[&[("kafka.bootstrap.servers", &*mock.servers)], options].concat(), rows.schema()).unwrap()
}

#[test]
fn columns_choose_the_topic_and_the_partition() {
    let mock = Mock::with_topics(&[("a", 3), ("b", 1000)]);
    let rows = RecordBatch::try_from_iter([
        ("Topic", texts(&[Some("a"), Some("b")])),
        ("key", texts(&[None, Some("21")])),
        ("value", texts(&[Some("v"), None])),
        ("partition", Arc::new(Int32Array::from(vec![Some(2), None]))),
    ])
    .unwrap();
    let folder = tempfile::tempdir().unwrap();
    stage(&*sink(&mock, &[], &rows), &context(&folder, "q"), 0, &rows).unwrap();
    let found = |topic| {
        everything(&mock.servers, topic)
            .iter()
            .map(|it| json!([it["partition"], it["key"], it["value"]]))
            .collect::<Vec<_>>()
    };
    assert_eq!(found("a"), [json!([2, null, "dg=="])]);
    // Java's murmur2 of "21" is -973932308, whose low 31 bits end in 340.
    assert_eq!(found("b"), [json!([340, "MjE=", null])]);
}

#[test]
fn what_the_source_reads_the_sink_writes_back_with_its_headers() {
    let mock = Mock::with_topics(&[("in", 1), ("out", 1)]);
    let headers = OwnedHeaders::new().insert(Header { key: "h", value: Some("1") });
    mock.send(BaseRecord::to("in").payload("v").headers(headers));
    let mut reading = mock.read(&[("subscribe", "in"), ("includeHeaders", "true")]);
    assert!(reading.plan(0).unwrap());
    let reader = reading.source.reader(&reading.context, &[7, 1, 2]).unwrap();
    let rows = read_splits(reader.splits(&reading.range).unwrap()).unwrap().remove(0);
    stage(&*sink(&mock, &[("topic", "out")], &rows), &reading.context, 0, &rows).unwrap();
    assert_eq!(everything(&mock.servers, "out")[0]["headers"], json!([{"key": "h", "value": "MQ=="}]));
}

#[test]
fn a_schema_in_another_layout_is_refused() {
    let cases = [
        ("key STRING, topic STRING", "needs a column `value`"),
        ("value STRING", "needs the option `topic`"),
        ("value BIGINT, topic STRING", "`value` must be STRING or BINARY, not BIGINT"),
        ("value STRING, topic STRING, headers MAP<STRING, BINARY>", "`headers` must be"),
    ];
    for (schema, expected) in cases {
        let made = testing::sink("kafka", &[("kafka.bootstrap.servers", "127.0.0.1:1")], parse_schema(schema).unwrap());
        assert!(made.unwrap_err().to_string().contains(expected), "{schema}");
    }
}

#[test]
fn a_record_that_is_not_delivered_fails_its_batch() {
    let mock = Mock::with_topics(&[("t", 1)]);
    let folder = tempfile::tempdir().unwrap();
    let error = |options: &[_], rows: RecordBatch| {
        stage(&*sink(&mock, options, &rows), &context(&folder, "q"), 0, &rows).unwrap_err()
    };

    let no_topic = RecordBatch::try_from_iter([("topic", texts(&[None])), ("value", texts(&[Some("v")]))]).unwrap();
    assert!(error(&[("delivery", "exactly_once")], no_topic).to_string().contains("`topic` holds null"));
    assert!(error(&[("topic", "t")], rows(&[&"x".repeat(2 << 20)])).to_string().contains("kafka.max.request.size"));
    mock.cluster.broker_down(1).unwrap();
    assert_eq!(
        error(&[("topic", "t"), ("kafka.delivery.timeout.ms", "200")], rows(&["v"])).kind(),
        ErrorKind::Transient
    );
}

/// The mock shows aborted records, so this covers the markers and the calls, and `protocol` covers aborts.
#[test]
fn exactly_once_sends_a_replayed_batch_once_and_keeps_queries_apart() {
    let mock = Mock::with_topics(&[("t", 1), ("tidewheel-batches", 1)]);
    let sink = sink(&mock, &[("topic", "t"), ("delivery", "exactly_once")], &rows(&[]));
    let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let [ours, theirs] = folders.each_ref().map(|folder| context(folder, "q"));
    let receipts = [(0, "a"), (1, "b"), (2, "c")].map(|(batch, it)| stage(&*sink, &ours, batch, &rows(&[it])).unwrap());
    assert_eq!(everything(&mock.servers, "t").len(), 0);

    let mut publisher = sink.publisher(&ours).unwrap();
    publish(&mut *publisher, 0, &[&receipts[0]]).unwrap();
    publish(&mut *publisher, 1, &[&receipts[1]]).unwrap();
    let other = stage(&*sink, &theirs, 0, &rows(&["other"])).unwrap();
    publish(&mut *sink.publisher(&theirs).unwrap(), 0, &[&other]).unwrap();
    // Our marker is now further back than the first search looks.
    (0..1100).for_each(|_| mock.producer.send(BaseRecord::<str, str>::to("tidewheel-batches").key("x")).unwrap());
    mock.producer.flush(PATIENCE).unwrap();

    let mut publisher = sink.publisher(&ours).unwrap();
    publish(&mut *publisher, 1, &[&receipts[1]]).unwrap();
    mock.cluster
        .request_errors(RDKafkaApiKey::AddPartitionsToTxn, &[RDKafkaRespErr::RD_KAFKA_RESP_ERR_PRODUCER_FENCED]);
    assert_eq!(publish(&mut *publisher, 2, &[&receipts[2]]).unwrap_err().kind(), ErrorKind::Transient);
    publish(&mut *publisher, 2, &[&receipts[2]]).unwrap();
    assert_eq!(values(&everything(&mock.servers, "t")), ["a", "b", "other", "c"]);
}

#[test]
fn exactly_once_starts_without_a_marker_topic() {
    let mock = Mock::with_topics(&[("t", 1)]);
    let sink = sink(&mock, &[("topic", "t"), ("delivery", "exactly_once")], &rows(&[]));
    let folder = tempfile::tempdir().unwrap();
    let context = context(&folder, "q");
    let receipt = stage(&*sink, &context, 0, &rows(&["a"])).unwrap();
    (0..2).for_each(|_| publish(&mut *sink.publisher(&context).unwrap(), 0, &[&receipt]).unwrap());
    assert_eq!(values(&everything(&mock.servers, "t")), ["a"]);
}
