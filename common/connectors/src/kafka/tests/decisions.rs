//! What is decided without a broker.

use std::path::Path;

use tidewheel_error::ErrorKind;
use tidewheel_job::Options;

use super::source;
use crate::kafka::offsets::{self, OnLoss, Partition, Span};
use crate::kafka::settings::Settings;

fn span(index: i32, id: &str, start: i64, end: i64) -> Span {
    Span { partition: Partition { topic: "t".into(), index }, topic_id: id.into(), start, end }
}

#[test]
fn each_kind_of_loss_is_an_error_or_is_skipped() {
    let cases = [
        ("a", vec![span(0, "b", 0, 99)], "deleted and recreated", vec![span(0, "b", 0, 99)]),
        ("a", vec![span(0, "a", 0, 7)], "now ends at offset 7", vec![span(0, "a", 7, 7)]),
        ("", vec![span(0, "", 0, 7)], "truncated or its topic recreated", vec![span(0, "", 0, 7)]),
        ("a", vec![span(0, "a", 11, 20)], "now starts at offset 11", vec![span(0, "a", 11, 20)]),
        ("a", vec![], "no longer exists", vec![]),
    ];
    for (id, stored, cause, skipped) in cases {
        let planned = [span(0, id, 5, 10)];
        let error = offsets::unread(&planned, stored.clone(), OnLoss::Fail).unwrap_err().to_string();
        assert!(error.contains(cause) && error.contains("t-0") && error.contains("failOnDataLoss"), "{error}");
        assert_eq!(offsets::unread(&planned, stored, OnLoss::Warn).unwrap(), skipped);
    }
}

#[test]
fn a_new_partition_is_read_from_its_start() {
    let unread = offsets::unread(&[span(0, "a", 5, 10)], vec![span(0, "a", 10, 12), span(1, "a", 3, 8)], OnLoss::Fail);
    assert_eq!(unread.unwrap(), [span(0, "a", 10, 12), span(1, "a", 3, 8)]);
}

#[test]
fn a_limit_is_shared_as_in_spark() {
    let mut spans = [span(0, "", 0, 101), span(1, "", 0, 11), span(2, "", 0, 1), span(3, "", 4, 4)];
    offsets::limit(&mut spans, 10);
    assert_eq!(spans.map(|span| span.len()), [8, 1, 1, 0]);
}

#[test]
fn javas_settings_are_translated() {
    let jaas = r#"org.apache.kafka.common.security.plain.PlainLoginModule required username="me" password="a\"b;c";"#;
    let options = Options::from_iter([
        ("kafka.bootstrap.servers", "127.0.0.1:1"),
        ("kafka.security.protocol", "SASL_SSL"),
        ("kafka.sasl.mechanism", "SCRAM-SHA-512"),
        ("kafka.sasl.jaas.config", jaas),
        ("kafka.ssl.truststore.location", "ca.pem"),
        ("kafka.max.poll.records", "500"),
    ]);
    let settings = Settings::new(&options, Path::new("/job")).unwrap();
    let found =
        ["sasl.username", "sasl.password", "ssl.ca.location", "max.poll.records"].map(|name| settings.get(name));
    assert_eq!(found, [Some("me"), Some("a\"b;c"), Some("/job/ca.pem"), None]);
    assert_eq!(format!("{settings:?}"), r#"Kafka("127.0.0.1:1")"#);
}

#[test]
fn bad_options_are_refused_without_their_values() {
    let cases = [
        (("assign", r#"{"t":[0]}"#), "exactly one of"),
        (("subscribe", "a b"), "names of topics"),
        (("startingOffsets", r#"{"t":{"0":-3}}"#), "`earliest`, `latest`"),
        (("commitOffsets", "true"), "kafka.group.id"),
        (("kafka.auto.offset.reset", "earliest"), "startingOffsets"),
        (("kafka.plugin.library.paths", "s3cret"), "may not load"),
        (("kafka.sasl.pasword", "s3cret"), "No such configuration property"),
        (("kafka.security.protocol", "s3cret"), "security.protocol"),
        (("kafka.sasl.jaas.config", "s3cret"), "username"),
    ];
    for (option, expected) in cases {
        let error = source("127.0.0.1:1", &[("subscribe", "t"), option]).unwrap_err();
        let text = error.to_string();
        assert!(error.kind() == ErrorKind::Refused && text.contains(expected) && !text.contains("s3cret"), "{text}");
    }
}
