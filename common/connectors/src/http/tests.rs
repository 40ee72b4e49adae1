use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{RecordBatch, StringViewArray};
use reqwest::blocking::RequestBuilder;
use serde_json::{Value, json};
use tidewheel_error::ErrorKind;
use tidewheel_functions::types;

use crate::service::testing::{self, MockServer, Reading, free_port, publish, shared_source, sink, stage, wait_for};
use crate::service::{schema_of, web};

fn listen(port: &str, options: &[(&str, &str)], queries: &[&str], query: &str) -> Reading {
    let source = shared_source("http", &[&[("port", port)], options].concat(), queries).unwrap();
    let reading = Reading::open(source, query).unwrap();
    wait_for_port(port);
    reading
}

fn wait_for_port(port: &str) {
    wait_for(|| TcpStream::connect(format!("127.0.0.1:{port}")).ok());
}

fn post(port: &str, path: &str, body: impl AsRef<[u8]>) -> RequestBuilder {
    let url = format!("http://127.0.0.1:{port}{path}").parse().unwrap();
    web::client(&url, Duration::from_secs(60), vec![]).unwrap().post(url).body(body.as_ref().to_vec())
}

fn status(request: RequestBuilder) -> u16 {
    request.send().unwrap().status().as_u16()
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

fn words(words: &[&str]) -> RecordBatch {
    let column = Arc::new(StringViewArray::from(words.to_vec()));
    RecordBatch::try_new(schema_of([("word", types::STRING)]), vec![column]).unwrap()
}

#[test]
fn acknowledged_lines_and_their_keys_survive_a_restart() {
    let port = free_port();
    let mut reading = listen(&port, &[], &[], "q");
    let keyed =
        || post(&port, "/any", "a\r\nb").header("Idempotency-Key", "k").send().unwrap().json::<Value>().unwrap();
    assert_eq!(keyed(), json!({"lines": 2, "duplicate": false}));
    assert_eq!(reading.take(2, "value"), ["a", "b"]);
    assert_eq!(status(post(&port, "/", gzip("c\n")).header("Content-Encoding", "gzip")), 200);
    assert_eq!(status(post(&port, "/", "")), 200);

    reading.restart();
    wait_for_port(&port);
    assert_eq!(keyed(), json!({"lines": 2, "duplicate": true}));
    assert_eq!(reading.next().unwrap().unwrap(), [json!({"value": "c"})]);
}

#[test]
fn each_kind_of_bad_request_has_its_status_and_stores_nothing() {
    let port = free_port();
    let mut reading = listen(&port, &[("token", "s3cret"), ("maxRequestBytes", "100")], &[], "q");
    let with_token = |body: &[u8]| post(&port, "/", body).bearer_auth("s3cret");
    assert_eq!(status(post(&port, "/", "a")), 401);
    assert_eq!(status(post(&port, "/", "a").bearer_auth("s3cre")), 401);
    assert_eq!(status(with_token(&vec![b'x'; 4 << 20])), 413);
    assert_eq!(status(with_token(b"").body(reqwest::blocking::Body::new(&[b'x'; 101][..]))), 413);
    assert_eq!(status(with_token(&gzip(&"x".repeat(101))).header("Content-Encoding", "gzip")), 413);
    assert_eq!(status(with_token(b"a").header("Content-Encoding", "gzip")), 400);
    assert_eq!(status(with_token(b"a").header("Content-Encoding", "br")), 415);
    assert_eq!(status(with_token(b"caf\xe9")), 400);
    assert_eq!(reading.next().unwrap(), None);
    assert_eq!(status(post(&port, "/?token=s3cret", "a")), 200);
    assert!(!format!("{:?}", reading.source).contains("s3cret"));
}

#[test]
fn an_address_off_loopback_needs_a_token() {
    let error = testing::source("http", &[("host", "0.0.0.0"), ("port", "1")]).unwrap_err();
    assert!(error.to_string().contains("set the option `token`"), "{error}");
    testing::source("http", &[("host", "0.0.0.0"), ("port", "1"), ("token", "t")]).unwrap();
}

#[test]
fn it_answers_429_while_behind() {
    let port = free_port();
    let mut reading = listen(&port, &[("maxBacklogBytes", "1")], &[], "q");
    assert_eq!(status(post(&port, "/", "a")), 200);
    let refused = post(&port, "/", "b").send().unwrap();
    assert_eq!((refused.status().as_u16(), &refused.headers()["retry-after"]), (429, &"1".parse().unwrap()));
    assert_eq!(reading.take(1, "value"), ["a"]);
    assert_eq!(status(post(&port, "/", "c")), 200);
    assert_eq!(reading.take(1, "value"), ["c"]);
}

#[test]
fn a_request_is_acknowledged_only_once_every_query_has_it() {
    let port = free_port();
    let mut first = listen(&port, &[], &["first", "second"], "first");
    let early = post(&port, "/", "early").send().unwrap();
    assert_eq!(early.status(), 503);
    assert!(early.text().unwrap().contains("query `second` is not running"));

    let mut second = listen(&port, &[], &["first", "second"], "second");
    wait_for(|| (status(post(&port, "/", "both")) == 200).then_some(()));
    assert_eq!(first.take(1, "value"), ["both"]);
    assert_eq!(second.take(1, "value"), ["both"]);
}

#[test]
fn a_port_in_use_fails_a_new_query() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    let error = listen(&port, &[], &[], "q").wait().unwrap_err();
    assert!(error.kind() == ErrorKind::Failed && error.to_string().contains("cannot listen on"), "{error}");
}

#[test]
fn the_sink_posts_parts_whose_keys_and_bodies_are_the_same_on_replay() {
    let statuses = parking_lot::Mutex::new([200, 503].into_iter());
    let server = MockServer::start(move |_| (statuses.lock().next().unwrap_or(200), String::new()));
    let options = [("url", &*server.url), ("maxRequestBytes", "26"), ("header.X-Team", "owls")];
    let rows = words(&["a", "b", "c\n"]);
    let sink = sink("http", &options, rows.schema()).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let mut context = testing::context(&folder, "q");
    let receipt = stage(&*sink, &context, 4, &rows).unwrap();

    let mut publisher = sink.publisher(&context).unwrap();
    assert_eq!(publish(&mut *publisher, 4, &[&receipt]).unwrap_err().kind(), ErrorKind::Transient);
    publish(&mut *publisher, 4, &[&receipt]).unwrap();
    context.attempt.term += 1;
    let mut publisher = sink.publisher(&context).unwrap();
    publish(&mut *publisher, 4, &[&receipt]).unwrap();
    publish(&mut *publisher, 5, &[]).unwrap();

    let requests = server.requests();
    let seen: Vec<_> = requests.iter().map(|it| (it.header("idempotency-key"), it.body.clone())).collect();
    let key = |suffix| format!("{}-{}-{suffix}", context.query_id, context.folder.name());
    let first = (key("4-0"), json!({"batchId": 4, "part": 0, "last": false, "rows": [{"word": "a"}, {"word": "b"}]}));
    let second = (key("4-1"), json!({"batchId": 4, "part": 1, "last": true, "rows": [{"word": "c\n"}]}));
    let empty = (key("5-0"), json!({"batchId": 5, "part": 0, "last": true, "rows": []}));
    assert_eq!(seen, [&first, &second, &second, &first, &second, &empty].map(Clone::clone));
    assert_eq!(["x-team", "tidewheel-batch-id"].map(|name| requests[0].header(name)), ["owls", "4"]);
}

#[test]
fn the_sinks_errors_have_the_right_kind_and_hide_the_address() {
    let server = MockServer::start(|_| (400, "no such hook".to_owned()));
    let folder = tempfile::tempdir().unwrap();
    let outage = format!("http://127.0.0.1:{}", free_port());
    for (origin, kind, text) in
        [(&server.url, ErrorKind::Failed, "no such hook"), (&outage, ErrorKind::Transient, "no answer")]
    {
        let url = format!("{origin}/s3cret?key=s3cret");
        let sink = sink("http", &[("url", &url), ("token", "s3cret")], words(&[]).schema()).unwrap();
        let error = publish(&mut *sink.publisher(&testing::context(&folder, "q")).unwrap(), 0, &[]).unwrap_err();
        assert!(error.kind() == kind && error.to_string().contains(text), "{error}");
        assert!(!format!("{error} {sink:?}").contains("s3cret"));
    }
    let forged = sink("http", &[("url", &server.url), ("header.a", "b\r\nc: d")], words(&[]).schema());
    assert_eq!(forged.unwrap_err().kind(), ErrorKind::Refused);
}

#[test]
fn the_sink_feeds_the_source_over_tls_exactly_once() {
    let folder = tempfile::tempdir().unwrap();
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let [cert, key] =
        [("cert", identity.cert.pem()), ("key", identity.signing_key.serialize_pem())].map(|(name, pem)| {
            std::fs::write(folder.path().join(name), pem).unwrap();
            folder.path().join(name).display().to_string()
        });
    let port = free_port();
    let mut reading = listen(&port, &[("tlsCert", &cert), ("tlsKey", &key), ("token", "t")], &[], "q");

    let url = format!("https://127.0.0.1:{port}");
    let rows = words(&["a", "b"]);
    let sink =
        sink("http", &[("url", &url), ("style", "lines"), ("tlsCa", &cert), ("token", "t")], rows.schema()).unwrap();
    let context = testing::context(&folder, "q");
    let receipt = stage(&*sink, &context, 0, &rows).unwrap();
    for _ in 0..2 {
        publish(&mut *sink.publisher(&context).unwrap(), 0, &[&receipt]).unwrap();
    }
    assert_eq!(reading.take(2, "value"), [r#"{"word":"a"}"#, r#"{"word":"b"}"#]);
}
