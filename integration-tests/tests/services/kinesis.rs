//! The Kinesis source on `moto`.

use std::ops::Range;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use tidewheel_integration_tests::contract::{Files, Input, check};
use tidewheel_integration_tests::{Process, Scratch, http};

use crate::moto::Moto;

/// A stream of two shards.
struct Kinesis(Moto);

impl Kinesis {
    fn start() -> Self {
        let kinesis = Self(Moto::start());
        kinesis.call("CreateStream", json!({"ShardCount": 2}));
        kinesis
    }

    /// `moto` reads the service and the region from the signature, and checks nothing else in it.
    fn call(&self, action: &str, mut request: Value) {
        request["StreamName"] = "clicks".into();
        let response = http::client()
            .post(&self.0.endpoint)
            .header("authorization", "AWS4-HMAC-SHA256 Credential=dummy/20240101/us-east-1/kinesis/aws4_request")
            .header("content-type", "application/x-amz-json-1.1")
            .header("x-amz-target", format!("Kinesis_20131202.{action}"))
            .body(request.to_string());
        response.send().unwrap().error_for_status().unwrap();
    }

    fn put(&self, numbers: Range<u64>) {
        let record = |number: u64| json!({"Data": BASE64_STANDARD.encode(number.to_string()), "PartitionKey": number.to_string()});
        self.call("PutRecords", json!({"Records": numbers.map(record).collect::<Vec<_>>()}));
    }

    fn options(&self, more: &str) -> String {
        let endpoint = &self.0.endpoint;
        format!(
            "format = 'kinesis'\noptions = {{ streamName = 'clicks', region = 'us-east-1', endpointUrl = '{endpoint}', {more} }}"
        )
    }
}

impl Input for Kinesis {
    fn source(&self) -> String {
        self.options("startingPosition = 'trim_horizon', awsAccessKeyId = 'dummy', awsSecretKey = 'dummy'")
    }

    fn number(&self) -> &str {
        "data"
    }

    fn offer(&mut self, _scratch: &Scratch, _run: &mut Process, numbers: Range<u64>) -> bool {
        self.put(numbers);
        true
    }
}

#[test]
fn the_source_replays() {
    check(&mut Kinesis::start(), &Files("text"), &[]);
}

#[test]
fn it_starts_at_the_latest_record_and_follows_a_merge() {
    let kinesis = Kinesis::start();
    let scratch = Scratch::new(&format!(
        "name = 'k'\ncheckpoint = 'checkpoint'\n[sources.clicks]\n{}\n[[queries]]\nname = 'q'\ntrigger = 'available_now'\n\
         sql = 'SELECT CAST(data AS STRING) FROM clicks'\nsink = {{ format = 'text', path = 'out' }}",
        kinesis.options("maxRecordsPerFetch = 2")
    ));
    let run = || Process::run(scratch.command("run", &[]).envs(kinesis.0.environment()));
    kinesis.put(100..110);
    run().success();
    kinesis.put(0..6);
    run().success();
    assert_eq!(scratch.rows("out").concat(), "012345");

    // `moto` copies the parents' records into their child, which Kinesis does not do, so only new ones are compared.
    let parents = json!({"ShardToMerge": "shardId-000000000000", "AdjacentShardToMerge": "shardId-000000000001"});
    kinesis.call("MergeShards", parents);
    kinesis.put(6..9);
    run().success();
    assert!(scratch.rows("out").concat().ends_with("5678"));

    scratch.edit_job("streamName = 'clicks'", "streamName = 'clacks'");
    run().exits(1).says("ResourceNotFoundException");
}
