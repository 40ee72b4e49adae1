//! Against a model of the service on loopback, for what is hard to bring about in a real one.

use std::collections::VecDeque;

use base64::prelude::{BASE64_STANDARD, Engine};
use parking_lot::Mutex;
use serde_json::json;
use tidewheel_error::ErrorKind;

use super::*;
use crate::Admission;
use crate::service::testing::{self, MockRequest, MockServer, Reading};

#[derive(Default)]
struct ModelShard {
    id: &'static str,
    parents: &'static [&'static str],
    /// A record's sequence number is its place here, and it arrived that many seconds after the epoch. An empty
    /// name stands for a stretch with no records, which gives an empty page.
    records: Vec<&'static str>,
    is_closed: bool,
}

#[derive(Default)]
struct Model {
    shards: Vec<ModelShard>,
    /// The answers to the next reads of records.
    faults: VecDeque<(u16, &'static str)>,
}

impl Model {
    fn answer(&mut self, request: &MockRequest) -> (u16, Value) {
        let signature = request.header("authorization");
        assert!(signature.starts_with("AWS4-HMAC-SHA256 Credential=id/") && signature.contains("/eu-west-1/kinesis/"));
        let body = &request.body;
        let number = |field: &Value| field.as_str().map(|number| number.parse::<usize>().unwrap());
        match request.header("x-amz-target").trim_start_matches("Kinesis_20131202.") {
            "ListShards" => {
                assert_ne!(body["StreamName"].is_null(), body["NextToken"].is_null());
                let index = number(&body["NextToken"]).unwrap_or(0);
                let ModelShard { id, parents, is_closed, .. } = self.shards[index];
                let shard = json!({"ShardId": id, "ParentShardId": parents.first(), "AdjacentParentShardId": parents.get(1),
                                   "SequenceNumberRange": {"EndingSequenceNumber": is_closed.then_some("999")}});
                let token = (index + 1 < self.shards.len()).then(|| (index + 1).to_string());
                (200, json!({"Shards": [shard], "NextToken": token}))
            }
            "GetShardIterator" => {
                let at =
                    number(&body["StartingSequenceNumber"]).or(body["Timestamp"].as_f64().map(|it| it.ceil() as usize));
                (200, json!({"ShardIterator": format!("{}:{}", body["ShardId"].as_str().unwrap(), at.unwrap_or(0))}))
            }
            _ => match self.faults.pop_front() {
                Some((status, name)) => (status, json!({"__type": name, "message": "as planned"})),
                None => (200, self.page(body)),
            },
        }
    }

    fn page(&self, request: &Value) -> Value {
        let (id, from) = request["ShardIterator"].as_str().unwrap().split_once(':').unwrap();
        let (shard, from) = (self.shards.iter().find(|shard| shard.id == id).unwrap(), from.parse().unwrap());
        let records = shard.records.iter().enumerate().skip(from).take_while(|(_, data)| !data.is_empty());
        let records: Vec<_> = records
            .take(request["Limit"].as_u64().unwrap() as usize)
            .map(|(number, data)| {
                json!({"Data": BASE64_STANDARD.encode(data), "PartitionKey": data,
                       "SequenceNumber": number.to_string(), "ApproximateArrivalTimestamp": number})
            })
            .collect();
        let next = (from + records.len().max(1)).min(shard.records.len());
        let left = shard.records.len() - next;
        let iterator = (left > 0 || !shard.is_closed).then(|| format!("{id}:{next}"));
        json!({"Records": records, "NextShardIterator": iterator, "MillisBehindLatest": left * 1000})
    }
}

fn start(shards: Vec<ModelShard>, options: &[(&str, &str)]) -> (Arc<Mutex<Model>>, MockServer, Reading) {
    let model = Arc::new(Mutex::new(Model { shards, ..Model::default() }));
    let served = model.clone();
    let server = MockServer::start(move |request| {
        let (status, body) = served.lock().answer(request);
        (status, body.to_string())
    });
    let defaults = [
        ("streamName", "s"),
        ("region", "eu-west-1"),
        ("endpointUrl", &server.url),
        ("awsAccessKeyId", "id"),
        ("awsSecretKey", "s3cret"),
        ("startingPosition", "TRIM_HORIZON"),
    ];
    let reading = Reading::new(testing::source("kinesis", &[&defaults, options].concat()).unwrap());
    (model, server, reading)
}

fn open(id: &'static str, records: &[&'static str]) -> ModelShard {
    ModelShard { id, records: records.to_vec(), ..ModelShard::default() }
}

/// The keys in each batch that has any, until the input that is there now is used up.
fn batches(reading: &mut Reading) -> Vec<String> {
    reading.planner().stop_at_available(i64::MAX).unwrap();
    let keys = |rows: Vec<Value>| rows.iter().map(|row| row["partitionKey"].as_str().unwrap().to_owned()).collect();
    std::iter::from_fn(|| reading.next().unwrap()).map(keys).filter(|keys: &String| !keys.is_empty()).collect()
}

#[test]
fn a_batch_replays_from_the_checkpoint_and_a_restart_goes_on_after_it() {
    let (model, _server, mut reading) = start(vec![open("0", &["a", "b"])], &[("startingTimestamp", "500")]);
    assert!(reading.plan(0).unwrap());
    assert_eq!(reading.source.describe(&reading.range).unwrap().1, json!({"0": "1"}));
    model.lock().shards[0].records.push("c");
    reading.restart();
    let expected = json!({"data": "Yg==", "streamName": "s", "partitionKey": "b", "sequenceNumber": "1",
                          "approximateArrivalTimestamp": "1970-01-01T00:00:01.000Z", "shardId": "0"});
    assert_eq!(reading.read().unwrap(), [expected]);
    assert_eq!(batches(&mut reading), ["c"]);
    assert_eq!(blocks_folder(&reading.context).list().unwrap(), []);
    assert!(!format!("{:?}", reading.source).contains("s3cret"));
}

#[test]
fn throttling_expired_iterators_and_empty_pages_lose_and_repeat_nothing() {
    let (model, _server, mut reading) =
        start(vec![open("0", &["a", "b", "", "", "c"])], &[("maxRecordsPerFetch", "1")]);
    assert_eq!(reading.take(1, "partitionKey"), ["a"]);
    model.lock().faults.extend([(400, "ProvisionedThroughputExceededException"), (400, "ExpiredIteratorException")]);
    assert_eq!(batches(&mut reading), ["b", "c"]);
}

#[test]
fn an_error_has_its_kind_and_moves_no_shard() {
    let (model, _server, mut reading) = start(vec![open("0", &["a"]), open("1", &["b"])], &[]);
    for (status, name, kind) in
        [(503, "ServiceUnavailable", ErrorKind::Transient), (400, "AccessDeniedException", ErrorKind::Failed)]
    {
        model.lock().faults.push_back((status, name));
        let error = reading.next().unwrap_err();
        assert!(error.kind() == kind && error.to_string().contains(name), "{error}");
    }
    assert_eq!(batches(&mut reading), ["ab"]);
}

fn split_and_merged() -> Vec<ModelShard> {
    vec![
        ModelShard { parents: &["left", "right"], ..open("merged", &["f"]) },
        ModelShard { parents: &["root"], is_closed: true, ..open("left", &["c"]) },
        ModelShard { parents: &["root"], is_closed: true, ..open("right", &["d", "", "e"]) },
        ModelShard { parents: &["expired"], is_closed: true, ..open("root", &["a", "b"]) },
    ]
}

#[test]
fn parents_are_read_before_their_children_across_restarts() {
    let (_model, _server, mut reading) = start(split_and_merged(), &[("maxRecordsPerFetch", "1")]);
    assert_eq!(reading.take(1, "partitionKey"), ["a"]);
    reading.restart();
    assert_eq!(batches(&mut reading), ["b", "cd", "e", "f"]);
}

#[test]
fn the_once_trigger_takes_everything_in_order() {
    let (_model, _server, mut reading) = start(split_and_merged(), &[]);
    reading.range = reading.planner().next_range(Admission::All, i64::MAX).unwrap().unwrap();
    let keys: Vec<_> = reading.read().unwrap().iter().map(|row| row["partitionKey"].clone()).collect();
    assert_eq!(keys, ["a", "b", "c", "d", "e", "f"]);
}

#[test]
fn a_shard_that_expires_unread_is_a_loss_and_one_that_was_finished_is_not() {
    let (model, _server, mut reading) = start(vec![open("0", &["a"]), open("1", &["b"]), open("2", &[])], &[]);
    assert_eq!(batches(&mut reading), ["ab"]);
    model.lock().shards[0].is_closed = true;
    assert_eq!(batches(&mut reading).len(), 0);
    model.lock().shards.remove(0);
    reading.restart();
    assert_eq!(reading.next().unwrap(), None);

    model.lock().shards.remove(0);
    reading.restart();
    assert!(reading.next().unwrap_err().to_string().contains("1 of Kinesis stream `s` is gone"));
}
