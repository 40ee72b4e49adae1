//! Every connector that needs no other program, under the shared contract. The rest are in the `services` tests.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::thread;

use serde_json::Value;
use tidewheel_integration_tests::contract::{Files, Guarantee, Input, Output, check, lines, number_in};
use tidewheel_integration_tests::{Process, Scratch, free_port, http, in_parallel, wait_for};

#[test]
fn file_sources_and_sinks_are_exactly_once() {
    in_parallel(&["text", "csv", "json", "parquet"], |&format| check(&mut Files(format), &Files(format), &[]));
}

struct Rate(&'static str);

impl Input for Rate {
    fn source(&self) -> String {
        self.0.to_owned()
    }

    fn offer(&mut self, _scratch: &Scratch, _run: &mut Process, _numbers: Range<u64>) -> bool {
        true
    }

    fn is_endless(&self) -> bool {
        true
    }
}

#[test]
fn the_rate_sources_replay() {
    let sources = [
        "format = 'rate'\noptions = { rowsPerSecond = 100 }",
        "format = 'rate-micro-batch'\noptions = { rowsPerBatch = 5 }",
    ];
    in_parallel(&sources, |&source| check(&mut Rate(source), &Files("text"), &[]));
}

/// Holds the connection of each process, by its id.
struct Socket(TcpListener, BTreeMap<u32, TcpStream>);

impl Input for Socket {
    fn source(&self) -> String {
        let port = self.0.local_addr().unwrap().port();
        format!("format = 'socket'\noptions = {{ host = '127.0.0.1', port = {port} }}")
    }

    fn offer(&mut self, _scratch: &Scratch, run: &mut Process, numbers: Range<u64>) -> bool {
        let connection = self.1.entry(run.id()).or_insert_with(|| wait_for("a connection", || self.0.accept().ok()).0);
        connection.write_all(lines(numbers).as_bytes()).unwrap();
        true
    }

    fn acknowledges(&self) -> bool {
        false
    }
}

#[test]
fn the_socket_source_replays_what_it_planned() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    check(&mut Socket(listener, BTreeMap::new()), &Files("text"), &[]);
}

struct HttpSource(u16);

impl Input for HttpSource {
    fn source(&self) -> String {
        format!("format = 'http'\noptions = {{ port = {} }}", self.0)
    }

    /// Each request is sent again once it is acknowledged, and so is the very first one.
    fn offer(&mut self, _scratch: &Scratch, run: &mut Process, numbers: Range<u64>) -> bool {
        let post = |numbers: Range<u64>| {
            let request = http::client().post(format!("http://127.0.0.1:{}", self.0));
            let response = request.header("Idempotency-Key", numbers.start).body(lines(numbers)).send();
            response.is_ok_and(|response| response.status() == 200)
        };
        let is_taken =
            wait_for("an answer", || post(numbers.clone()).then_some(true).or((!run.is_running()).then_some(false)));
        if is_taken {
            post(0..numbers.end - numbers.start);
            post(numbers);
        }
        is_taken
    }
}

#[test]
fn the_http_source_keeps_what_it_acknowledged_and_drops_repeats() {
    check(&mut HttpSource(free_port()), &Files("text"), &["--executors", "2"]);
}

#[test]
fn two_queries_on_one_http_source_both_get_every_line() {
    let mut source = HttpSource(free_port());
    let query = |name: &str, from: &str| {
        format!(
            "[[queries]]\nname = '{name}'\nsql = 'SELECT * FROM {from}'\nsink = {{ format = 'text', path = '{name}' }}\n"
        )
    };
    let scratch = Scratch::new(&format!(
        "name = 'two'\ncheckpoint = 'checkpoint'\n[sources.posts]\n{}\n[[views]]\nname = 'v'\nsql = 'SELECT * FROM posts'\n{}{}",
        source.source(),
        query("a", "posts"),
        query("b", "v")
    ));
    for round in 0..2 {
        let mut run = scratch.start(&[]);
        assert!(source.offer(&scratch, &mut run, round * 3..round * 3 + 3));
        run.kill();
    }
    let mut run = scratch.start(&[]);
    assert!(source.offer(&scratch, &mut run, 6..9));
    run.wait_until("both outputs", |_| scratch.rows("a").len() >= 9 && scratch.rows("b").len() >= 9);
    run.terminate().success();
    assert_eq!([scratch.rows("a").concat(), scratch.rows("b").concat()], ["012345678"; 2]);
}

/// A service that, as the sink expects of it, takes each key once.
struct HttpSink {
    port: u16,
    /// Every body that came, by its key.
    bodies: Arc<Mutex<BTreeMap<String, Vec<Value>>>>,
}

impl HttpSink {
    fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let sink = Self { port: listener.local_addr().unwrap().port(), bodies: Arc::default() };
        let bodies = sink.bodies.clone();
        thread::spawn(move || {
            for mut connection in listener.incoming().flatten() {
                // A sender that was killed leaves part of a request, or takes no answer.
                if let Some((key, body)) = Self::request(&connection) {
                    bodies.lock().unwrap().entry(key).or_default().push(body);
                    let _ = connection.write_all(b"HTTP/1.1 204 No Content\r\nconnection: close\r\n\r\n");
                }
            }
        });
        sink
    }

    fn request(connection: &TcpStream) -> Option<(String, Value)> {
        let mut reader = BufReader::new(connection);
        let head: Vec<String> = reader.by_ref().lines().map_while(Result::ok).take_while(|it| !it.is_empty()).collect();
        let header = |name: &str| head.iter().find_map(|line| line.strip_prefix(name));
        let body = serde_json::from_reader(reader.take(header("content-length: ")?.parse().ok()?)).ok()?;
        Some((header("idempotency-key: ")?.to_owned(), body))
    }
}

impl Output for HttpSink {
    fn sink(&self) -> String {
        format!("{{ format = 'http', options = {{ url = 'http://127.0.0.1:{}', maxRequestBytes = 100 }} }}", self.port)
    }

    fn numbers(&self, _scratch: &Scratch, _printed: &str) -> Vec<u64> {
        let bodies = self.bodies.lock().unwrap();
        assert!(bodies.values().all(|repeats| repeats.iter().all(|body| *body == repeats[0])), "a replay differs");
        bodies.values().flat_map(|repeats| numbers_of(&repeats[0])).collect()
    }
}

fn numbers_of(batch: &Value) -> Vec<u64> {
    batch["rows"].as_array().unwrap().iter().map(|row| number_in(&row.to_string())).collect()
}

#[test]
fn the_http_sink_repeats_a_request_only_with_the_same_key_and_body() {
    let sink = HttpSink::start();
    check(&mut Files("text"), &sink, &[]);
    assert!(sink.bodies.lock().unwrap().values().any(|repeats| repeats.len() > 1), "no request was replayed");
}

struct Console;

impl Output for Console {
    fn sink(&self) -> String {
        "{ format = 'console', options = { style = 'json' } }".to_owned()
    }

    fn numbers(&self, _scratch: &Scratch, printed: &str) -> Vec<u64> {
        printed
            .lines()
            .filter_map(|line| serde_json::from_str(line).ok())
            .flat_map(|batch| numbers_of(&batch))
            .collect()
    }

    fn guarantee(&self) -> Guarantee {
        Guarantee::AtLeastOnce
    }
}

#[test]
fn the_console_sink_is_at_least_once() {
    check(&mut Files("text"), &Console, &[]);
}

#[test]
#[should_panic(expected = "ExactlyOnce does not hold after after-publish")]
fn the_contract_catches_a_sink_that_promises_too_much() {
    struct Boastful;

    impl Output for Boastful {
        fn sink(&self) -> String {
            Console.sink()
        }

        fn numbers(&self, scratch: &Scratch, printed: &str) -> Vec<u64> {
            Console.numbers(scratch, printed)
        }
    }

    check(&mut Files("text"), &Boastful, &[]);
}
