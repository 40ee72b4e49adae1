use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::types::{RDKafkaApiKey, RDKafkaRespErr};
use rdkafka::{Offset, TopicPartitionList};
use serde_json::json;
use tidewheel_error::{Error, ErrorKind};

use super::*;
use crate::kafka::offsets::Spans;
use crate::service::testing::wait_for;
use crate::versioned;

#[test]
fn records_have_sparks_columns_and_a_tombstone_is_a_row() {
    let mock = Mock::with_topics(&[("t", 1)]);
    let headers = OwnedHeaders::new()
        .insert(Header { key: "h", value: Some("1") })
        .insert(Header { key: "h", value: None::<&str> });
    mock.send(BaseRecord::to("t").key("k").payload("").timestamp(1500).headers(headers));
    mock.send(BaseRecord::to("t").key("k").timestamp(2000));
    let expected = [
        json!({"key": "aw==", "value": "", "topic": "t", "partition": 0, "offset": 0,
               "timestamp": "1970-01-01T00:00:01.500Z", "timestampType": 0,
               "headers": [{"key": "h", "value": "MQ=="}, {"key": "h"}]}),
        json!({"key": "aw==", "topic": "t", "partition": 0, "offset": 1,
               "timestamp": "1970-01-01T00:00:02.000Z", "timestampType": 0}),
    ];
    assert_eq!(everything(&mock.servers, "t"), expected);
}

#[test]
fn batches_are_limited_replayable_and_report_their_lag() {
    let mock = Mock::with_topics(&[("t", 2)]);
    mock.produce("t", 0, &["a", "b", "c", "d"]);
    mock.produce("t", 1, &["x", "y"]);
    let mut reading = mock.read(&[("subscribe", "t"), ("maxOffsetsPerTrigger", "3"), ("minPartitions", "3")]);
    reading.planner().stop_at_available(0).unwrap();
    mock.produce("t", 1, &["later"]);

    assert_eq!(values(&reading.wait().unwrap()), ["a", "b", "x"]);
    assert_eq!(values(&reading.read().unwrap()), ["a", "b", "x"]);
    let offsets = reading.source.describe(&reading.range).unwrap();
    assert_eq!(offsets, (json!({"t": {"0": 0, "1": 0}}), json!({"t": {"0": 2, "1": 1}})));
    let backlog = reading.planner().backlog();
    assert_eq!(backlog.amount, 4);
    assert!(backlog.metrics.contains(&("offsetsBehindLatest.t-1".into(), "2".into())));

    assert_eq!(values(&reading.wait().unwrap()), ["c", "d", "y"]);
    assert_eq!(reading.next().unwrap(), None);
    reading.restart();
    assert_eq!(values(&reading.wait().unwrap()), ["later"]);
}

#[test]
fn a_new_query_starts_where_it_is_told_to() {
    let mock = Mock::with_topics(&[("t", 3)]);
    (0..3).for_each(|partition| mock.produce("t", partition, &["a", "b"]));
    let mut latest = mock.read(&[("subscribe", "t"), ("startingOffsets", "latest")]);
    let mut each = mock.read(&[("subscribe", "t"), ("startingOffsets", r#"{"t":{"0":1,"1":-1,"2":-2}}"#)]);
    let mut assigned = mock.read(&[("assign", r#"{"t":[1]}"#)]);
    let by_time = [("subscribe", "t"), ("startingTimestamp", "9999999999999")];
    let mut future = mock.read(&[by_time[0], by_time[1], ("startingOffsetsByTimestampStrategy", "latest")]);
    mock.produce("t", 1, &["new"]);
    assert_eq!(values(&latest.wait().unwrap()), ["new"]);
    assert_eq!(values(&each.wait().unwrap()), ["b", "new", "a", "b"]);
    assert_eq!(values(&assigned.wait().unwrap()), ["a", "b", "new"]);
    assert_eq!(values(&future.wait().unwrap()), ["new"]);

    let refusal = |options: &[_]| Reading::open(mock.source(options).unwrap(), "q").err().unwrap().to_string();
    assert!(refusal(&by_time).contains("t-0 has no record at or after"));
    assert!(refusal(&[("subscribe", "t"), ("startingOffsets", r#"{"t":{"0":1}}"#)]).contains("t-1 is missing"));
}

#[test]
fn a_topic_that_appears_later_is_read_from_its_start() {
    let mock = Mock::with_topics(&[]);
    let mut pattern = mock.read(&[("subscribePattern", "logs-.*"), ("startingOffsets", "latest")]);
    let mut named = mock.read(&[("subscribe", "logs-b"), ("startingOffsets", "latest")]);
    assert_eq!(named.next().unwrap(), None);
    assert!(named.planner().stop_at_available(0).unwrap_err().to_string().contains("no topic `logs-b`"));
    mock.produce("my-logs-a", 0, &["other"]);
    mock.produce("logs-b", 1, &["first"]);
    assert_eq!(values(&pattern.wait().unwrap()), ["first"]);
    assert_eq!(values(&named.wait().unwrap()), ["first"]);
}

#[test]
fn a_small_batch_waits_for_more_but_not_for_ever() {
    let mock = Mock::with_topics(&[("t", 1)]);
    mock.produce("t", 0, &["a"]);
    let mut reading = mock.read(&[("subscribe", "t"), ("minOffsetsPerTrigger", "2"), ("maxTriggerDelay", "1m")]);
    assert_eq!(reading.next_at(0).unwrap(), None);
    assert_eq!(values(&wait_for(|| reading.next_at(60_000).unwrap())), ["a"]);
}

/// Each transaction leaves an offset with no record. With one offset to a batch, some batches are all gap.
#[test]
fn gaps_neither_hang_nor_count_as_loss() {
    let mock = Mock::with_topics(&[("t", 1)]);
    let producer: ThreadedProducer<_> = client(&mock.servers).set("transactional.id", "x").create().unwrap();
    producer.init_transactions(PATIENCE).unwrap();
    for value in ["a", "b"] {
        producer.begin_transaction().unwrap();
        producer.send(BaseRecord::<str, str>::to("t").payload(value)).unwrap();
        producer.commit_transaction(PATIENCE).unwrap();
    }
    for restarts in [false, true] {
        let mut reading = mock.read(&[("subscribe", "t"), ("maxOffsetsPerTrigger", "1")]);
        for expected in [&["a"][..], &[], &["b"], &[]] {
            assert_eq!(values(&reading.wait().unwrap()), expected);
            if restarts {
                reading.restart();
            }
        }
        assert_eq!(reading.next().unwrap(), None);
    }
}

#[test]
fn an_old_end_of_partition_does_not_cut_a_later_batch_short() {
    let mock = Mock::with_topics(&[("t", 1)]);
    let mut reading = mock.read(&[("subscribe", "t")]);
    for value in ["a", "b", "c"] {
        mock.produce("t", 0, &[value]);
        assert_eq!(values(&reading.wait().unwrap()), [value]);
        assert_eq!(reading.next().unwrap(), None);
    }
}

#[test]
fn a_recreated_topic_is_noticed_even_once_it_is_longer() {
    let (old, new) = (Mock::with_topics(&[("t", 1)]), Mock::with_topics(&[("t", 1)]));
    old.produce("t", 0, &["old"]);
    new.produce("t", 0, &["a", "b"]);
    let mut reading = old.read(&[("subscribe", "t")]);
    reading.wait().unwrap();

    reading.source = new.source(&[("subscribe", "t")]).unwrap();
    reading.restart();
    for error in [reading.read().unwrap_err(), reading.next().unwrap_err()] {
        assert!(error.kind() == ErrorKind::Failed && error.to_string().contains("deleted and recreated"), "{error}");
    }
    reading.source = new.source(&[("subscribe", "t"), ("failOnDataLoss", "false")]).unwrap();
    reading.restart();
    assert_eq!(values(&reading.wait().unwrap()), ["a", "b"]);
}

#[test]
fn a_range_that_was_truncated_or_has_expired_is_an_error_or_is_skipped() {
    let mock = Mock::with_topics(&[("t", 1)]);
    mock.produce("t", 0, &["a"]);
    let mut reading = mock.read(&[("subscribe", "t")]);
    assert!(reading.plan(0).unwrap());
    let mut longer = Spans::open(&reading.range).unwrap();
    longer.spans[0].end = 5;
    let planned = std::mem::replace(&mut reading.range, versioned::encode(&longer));
    assert!(reading.read().unwrap_err().to_string().contains("now ends at offset 1"));

    // The mock keeps 5 MB of a partition.
    let large = "x".repeat(900_000);
    (0..7).for_each(|_| mock.produce("t", 0, &[&large]));
    reading.range = planned;
    assert!(reading.read().unwrap_err().to_string().contains("retention has deleted"));
    assert!(reading.next().unwrap_err().to_string().contains("retention has deleted"));

    reading.source = mock.source(&[("subscribe", "t"), ("failOnDataLoss", "false")]).unwrap();
    reading.restart();
    assert_eq!(reading.read().unwrap().len(), 0);
    assert_eq!(reading.take(5, "offset"), [3, 4, 5, 6, 7]);
}

#[test]
fn an_outage_is_a_passing_fault_and_a_refusal_is_not() {
    let mock = Mock::with_topics(&[("t", 1)]);
    mock.produce("t", 0, &["a"]);
    let mut reading = mock.read(&[("subscribe", "t"), ("kafka.default.api.timeout.ms", "1500")]);
    assert!(reading.plan(0).unwrap());

    mock.cluster.broker_down(1).unwrap();
    assert_eq!(reading.read().unwrap_err().kind(), ErrorKind::Transient);
    assert_eq!(reading.next().unwrap_err().kind(), ErrorKind::Transient);
    mock.cluster.broker_up(1).unwrap();
    assert_eq!(values(&wait_for(|| reading.read().ok())), ["a"]);
    mock.produce("t", 0, &["b"]);
    assert_eq!(values(&wait_for(|| reading.next().ok().flatten())), ["b"]);

    reading.restart();
    mock.cluster
        .request_errors(RDKafkaApiKey::Fetch, &[RDKafkaRespErr::RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED; 9]);
    let error = reading.read().unwrap_err();
    assert!(error.kind() == ErrorKind::Failed && error.to_string().contains("grant this user access"), "{error}");
}

#[test]
fn committed_offsets_are_mirrored_on_request_even_by_the_last_batch() {
    let mock = Mock::with_topics(&[("t", 1)]);
    mock.produce("t", 0, &["a", "b"]);
    mock.read(&[("subscribe", "t"), ("kafka.group.id", "g"), ("commitOffsets", "true")]).wait().unwrap();

    let watcher: BaseConsumer = client(&mock.servers).set("group.id", "g").create().unwrap();
    let mut partitions = TopicPartitionList::new();
    partitions.add_partition("t", 0);
    assert_eq!(watcher.committed_offsets(partitions, PATIENCE).unwrap().elements()[0].offset(), Offset::Offset(2));
}

#[test]
fn a_login_that_cannot_succeed_fails_the_query_and_hides_the_password() {
    let mock = Mock::with_topics(&[("t", 1)]);
    let options = [
        ("subscribe", "t"),
        ("kafka.security.protocol", "SASL_PLAINTEXT"),
        ("kafka.sasl.mechanism", "SCRAM-SHA-256"),
        ("kafka.sasl.jaas.config", r#"Scram required username="me" password="s3cret";"#),
        ("kafka.default.api.timeout.ms", "2000"),
    ];
    let lasting = |error: &Error| error.kind() == ErrorKind::Failed;
    let error = wait_for(|| Reading::open(mock.source(&options).unwrap(), "q").err().filter(lasting)).to_string();
    assert!(error.contains("kafka.sasl.*") && !error.contains("s3cret"), "{error}");
}
