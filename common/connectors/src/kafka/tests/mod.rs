//! Most of these go over the wire, to librdkafka's mock cluster.

mod decisions;
mod protocol;
mod sink;
mod source;

use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use rdkafka::ClientConfig;
use rdkafka::mocking::MockCluster;
use rdkafka::producer::{BaseRecord, DefaultProducerContext, Producer, ThreadedProducer};
use serde_json::Value;
use tidewheel_error::Result;

use crate::Source;
use crate::service::testing::{self, Reading};

const PATIENCE: Duration = Duration::from_secs(60);

struct Mock {
    producer: ThreadedProducer<DefaultProducerContext>,
    cluster: MockCluster<'static, DefaultProducerContext>,
    servers: String,
}

impl Mock {
    fn with_topics(topics: &[(&str, i32)]) -> Self {
        let cluster = MockCluster::new(1).unwrap();
        topics.iter().for_each(|&(topic, partitions)| cluster.create_topic(topic, partitions, 1).unwrap());
        let servers = cluster.bootstrap_servers();
        Self { producer: client(&servers).create().unwrap(), cluster, servers }
    }

    fn send(&self, record: BaseRecord<'_, str, str>) {
        self.producer.send(record).unwrap();
        self.producer.flush(PATIENCE).unwrap();
    }

    fn produce(&self, topic: &str, partition: i32, values: &[&str]) {
        for &value in values {
            self.producer.send(BaseRecord::<str, str>::to(topic).partition(partition).payload(value)).unwrap();
        }
        self.producer.flush(PATIENCE).unwrap();
    }

    fn source(&self, options: &[(&str, &str)]) -> Result<Arc<dyn Source>> {
        source(&self.servers, options)
    }

    fn read(&self, options: &[(&str, &str)]) -> Reading {
        Reading::new(self.source(options).unwrap())
    }
}

fn client(servers: &str) -> ClientConfig {
    ClientConfig::new().set("bootstrap.servers", servers).set("enable.idempotence", "true").clone()
}

/// A source that starts at the earliest offsets, unless `options` say otherwise.
fn source(servers: &str, options: &[(&str, &str)]) -> Result<Arc<dyn Source>> {
    let defaults =
        [("kafka.bootstrap.servers", servers), ("startingOffsets", "earliest"), ("kafka.fetch.max.wait.ms", "20")];
    testing::source("kafka", &[&defaults, options].concat())
}

/// The column `value` of some rows, as text.
fn values(rows: &[Value]) -> Vec<String> {
    let text = |row: &Value| String::from_utf8(BASE64_STANDARD.decode(row["value"].as_str().unwrap()).unwrap());
    rows.iter().map(|row| text(row).unwrap()).collect()
}

/// Everything that a reader of committed records now finds in a topic.
fn everything(servers: &str, topic: &str) -> Vec<Value> {
    let mut reading = Reading::new(source(servers, &[("subscribe", topic), ("includeHeaders", "true")]).unwrap());
    reading.next().unwrap().unwrap_or_default()
}
