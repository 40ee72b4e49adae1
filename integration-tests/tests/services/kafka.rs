//! Kafka's source and sink on librdkafka's mock cluster, with `kcat` on the other side.

use std::ops::Range;
use std::process::Command;

use rdkafka::mocking::MockCluster;
use rdkafka::producer::DefaultProducerContext;
use serde_json::json;
use tidewheel_integration_tests::contract::{Files, Guarantee, Input, Output, check, lines, number_in};
use tidewheel_integration_tests::{Process, Scratch};

pub struct Kafka {
    cluster: MockCluster<'static, DefaultProducerContext>,
    pub servers: String,
}

impl Kafka {
    /// Three brokers, and topics of three partitions.
    pub fn start(topics: &[&str]) -> Self {
        let cluster = MockCluster::new(3).unwrap();
        topics.iter().for_each(|topic| cluster.create_topic(topic, 3, 1).unwrap());
        Self { servers: cluster.bootstrap_servers(), cluster }
    }

    /// Sends a record for each line.
    pub fn produce(&self, topic: &str, text: &str, arguments: &[&str]) {
        let scratch = Scratch::empty();
        scratch.write("records", text);
        let mut kcat = Command::new("kcat");
        kcat.args(["-P", "-b", &self.servers, "-t", topic, "-X", "sticky.partitioning.linger.ms=0"]).args(arguments);
        Process::run(kcat.arg("-l").arg(scratch.path("records"))).success();
    }

    fn consume(&self, topic: &str, format: &str) -> Vec<String> {
        let mut kcat = Command::new("kcat");
        kcat.args([
            "-C",
            "-b",
            &self.servers,
            "-t",
            topic,
            "-eqZ",
            "-X",
            "fetch.wait.max.ms=10",
            "-f",
            &format!("{format}\n"),
        ]);
        Process::run(&mut kcat).success().stdout.lines().map(String::from).collect()
    }

    fn connector(&self, options: &str) -> String {
        format!("{{ 'kafka.bootstrap.servers' = '{}', {options} }}", self.servers)
    }
}

impl Input for Kafka {
    fn source(&self) -> String {
        format!("format = 'kafka'\noptions = {}", self.connector("subscribe = 'in', startingOffsets = 'earliest'"))
    }

    fn offer(&mut self, _scratch: &Scratch, _run: &mut Process, numbers: Range<u64>) -> bool {
        self.produce("in", &lines(numbers), &[]);
        true
    }
}

#[test]
fn the_source_replays() {
    check(&mut Kafka::start(&["in"]), &Files("text"), &["--executors", "2"]);
}

struct Sink(Kafka, Guarantee);

impl Output for Sink {
    fn sink(&self) -> String {
        let delivery = if self.1 == Guarantee::ExactlyOnce { ", delivery = 'exactly_once'" } else { "" };
        format!("{{ format = 'kafka', options = {} }}", self.0.connector(&format!("topic = 'out'{delivery}")))
    }

    fn numbers(&self, _scratch: &Scratch, _printed: &str) -> Vec<u64> {
        self.0.consume("out", "%s").iter().map(|value| number_in(value)).collect()
    }

    fn guarantee(&self) -> Guarantee {
        self.1
    }

    /// The mock shows the records of a transaction that was never committed.
    fn guarantee_under_kills(&self) -> Guarantee {
        Guarantee::AtLeastOnce
    }
}

#[test]
fn the_sink_is_at_least_once() {
    check(&mut Files("text"), &Sink(Kafka::start(&["out"]), Guarantee::AtLeastOnce), &[]);
}

#[test]
fn the_sink_is_exactly_once_on_request() {
    check(&mut Files("text"), &Sink(Kafka::start(&["out"]), Guarantee::ExactlyOnce), &[]);
}

#[test]
fn keys_tombstones_and_headers_pass_through_and_an_outage_is_waited_out() {
    let kafka = Kafka::start(&["in", "out"]);
    let source =
        "subscribe = 'in', startingOffsets = 'earliest', includeHeaders = true, 'kafka.default.api.timeout.ms' = 1000";
    let scratch = Scratch::new(&format!(
        "name = 'mirror'\ncheckpoint = 'checkpoint'\n[sources.input]\nformat = 'kafka'\noptions = {}\n[[queries]]\n\
         name = 'copy'\nsql = 'SELECT * FROM input'\nsink = {{ format = 'kafka', options = {} }}",
        kafka.connector(source),
        kafka.connector("topic = 'out'"),
    ));
    kafka.produce("in", "a:1\nb:\n", &["-p", "2", "-K:", "-Z", "-H", "h=x", "-z", "zstd"]);
    let mut run = scratch.start(&["--progress", "progress"]);
    run.wait_until("a batch", |_| !scratch.progress("progress").is_empty());
    let source = &scratch.progress("progress")[0]["sources"][0];
    assert_eq!(source["endOffset"], json!({"in": {"0": 0, "1": 0, "2": 2}}));
    assert_eq!(source["metrics"]["offsetsBehindLatest.in-2"], "0");

    (1..=3).for_each(|broker| kafka.cluster.broker_down(broker).unwrap());
    run.wait_for_log("Kafka at");
    (1..=3).for_each(|broker| kafka.cluster.broker_up(broker).unwrap());
    kafka.produce("in", "c:3\n", &["-p", "2", "-K:", "-z", "gzip"]);
    run.wait_until("every record", |_| kafka.consume("out", "%k").len() >= 3);
    run.terminate().success();
    assert_eq!(kafka.consume("out", "%p %k %s %h"), ["2 a 1 h=x", "2 b NULL h=x", "2 c 3 "]);
}

/// The example's README offers this broker, which is years older than the other mock.
#[test]
fn both_connectors_work_with_kcats_own_mock_broker() {
    let mock = ["-C", "-b", "127.0.0.1:1", "-X", "test.mock.num.brokers=1", "-t", "in"];
    let mut broker = Process::spawn(Command::new("kcat").args(mock));
    broker.wait_for_log("Reached end");
    let log = broker.stderr();
    let servers = log.split_once("replaced with ").unwrap().1.lines().next().unwrap();
    let kcat = |arguments: &[&str]| Process::run(Command::new("kcat").args(["-b", servers]).args(arguments)).success();

    let scratch = Scratch::new(&format!(
        "name = 'old'\ncheckpoint = 'checkpoint'\n[sources.input]\nformat = 'kafka'\n\
         options = {{ 'kafka.bootstrap.servers' = '{servers}', subscribe = 'in', startingOffsets = 'earliest' }}\n\
         [[queries]]\nname = 'q'\nsql = 'SELECT value FROM input'\ntrigger = 'available_now'\n\
         [queries.sink]\nformat = 'kafka'\n\
         options = {{ 'kafka.bootstrap.servers' = '{servers}', topic = 'out', delivery = 'exactly_once' }}"
    ));
    scratch.write("records", lines(0..5));
    kcat(&["-P", "-t", "in", "-l", &scratch.path("records").display().to_string()]);
    assert!(scratch.crash_at("after-publish", &[]).crashed());
    scratch.run(&[]).success();
    assert_eq!(kcat(&["-C", "-t", "out", "-eq"]).stdout.lines().count(), 5);
}
