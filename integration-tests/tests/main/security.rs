//! The token, TLS and secrets, on real processes.

use std::fs;

use tidewheel_integration_tests::jobs::{self, CONSOLE, JSON_FILES, WINDOWS};
use tidewheel_integration_tests::{Cluster, Process, Scratch, repository, tidewheel};
use tidewheel_rpc::{Network, Security};
use tonic::{Code, Request};

/// The path of every method of every `.proto` file, so that a new one cannot be left out.
fn methods() -> Vec<String> {
    let mut methods = vec!["/grpc.health.v1.Health/Check".to_owned()];
    for file in fs::read_dir(repository().join("proto/tidewheel")).unwrap() {
        let (text, mut service) = (fs::read_to_string(file.unwrap().path()).unwrap(), "");
        for line in text.lines() {
            match line.trim().split([' ', '(']).collect::<Vec<_>>()[..] {
                ["service", name, ..] => service = name,
                ["rpc", name, ..] => methods.push(format!("/tidewheel.{service}/{name}")),
                _ => {}
            }
        }
    }
    methods
}

/// Calls a method with an empty message.
async fn call(address: &str, method: &str, token: Option<&str>) -> Code {
    let security = Security { token: token.map(str::to_owned), ..Security::default() };
    let channel = Network::new(&security, tokio::runtime::Handle::current()).unwrap().connect(address).unwrap();
    let mut client = tonic::client::Grpc::new(channel);
    client.ready().await.unwrap();
    let reply = client.unary(Request::new(()), method.parse().unwrap(), tonic_prost::ProstCodec::<(), ()>::default());
    reply.await.map_or_else(|status| status.code(), |_| Code::Ok)
}

#[test]
fn a_missing_or_wrong_token_is_refused_on_every_service() {
    let cluster = Cluster::start_with(1, 1, &[("TIDEWHEEL_TOKEN", "sesame")]);
    let (runtime, methods) = (tokio::runtime::Runtime::new().unwrap(), methods());
    assert!(methods.len() >= 13, "{methods:?}");
    for method in &methods {
        let mut is_served = false;
        for address in [&cluster.driver_addresses[0], &cluster.executor_addresses[0]] {
            let [missing, wrong, right] =
                [None, Some("sesam"), Some("sesame")].map(|token| runtime.block_on(call(address, method, token)));
            assert_eq!([missing, wrong], [Code::Unauthenticated; 2], "{method}");
            assert_ne!(right, Code::Unauthenticated, "{method}");
            is_served |= right != Code::Unimplemented;
        }
        assert!(is_served, "{method}");
    }
    Process::run(cluster.command(&["list"]).env_remove("TIDEWHEEL_TOKEN")).exits(2).says("token");
    let mut executor = cluster.command(&["executor", "--listen", "127.0.0.1:0"]);
    Process::run(executor.env("TIDEWHEEL_TOKEN", "guess")).exits(2).says("token");
    cluster.wait_for_executors(1);
}

#[test]
fn a_secret_reaches_no_checkpoint_and_a_changed_one_is_still_noticed() {
    let job = jobs::job("SELECT DISTINCT sha2(k || '${SALT}', 256) AS hidden FROM e", CONSOLE);
    let scratch = jobs::with_events(&job.replace("sink =", "output_mode = 'update'\nsink ="), 2);
    let run =
        |salt, crash| Process::run(scratch.command("run", &[]).env("SALT", salt).env("TIDEWHEEL_CRASH_AT", crash));
    for crash in ["after-commit", "never"] {
        assert_eq!(run("pepper", crash).crashed(), crash != "never");
        for (name, content) in scratch.contents("checkpoint") {
            assert!(!String::from_utf8_lossy(&content).contains("pepper"), "{}", name.display());
        }
    }
    assert!(!run("paprika", "never").exits(2).says("keys were").stderr.contains("paprika"));
}

#[test]
fn an_address_beyond_loopback_needs_a_token() {
    let scratch = Scratch::empty();
    let mut driver = tidewheel(["driver", "--id", "1", "--listen", "0.0.0.0:0", "--data-dir", "data"]);
    Process::run(driver.current_dir(scratch.root())).exits(2).says("--insecure");
    assert!(!scratch.path("data").exists());
    Process::run(&mut tidewheel(["executor", "--listen", "0.0.0.0:0", "--master", "127.0.0.1:0"]))
        .exits(2)
        .says("--insecure");
}

#[test]
fn raft_shuffles_and_clients_all_work_under_tls() {
    let scratch = jobs::with_events(&jobs::job(WINDOWS, JSON_FILES), 4);
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    scratch.write("cert.pem", made.cert.pem());
    scratch.write("key.pem", made.signing_key.serialize_pem());
    let [cert, key] = ["cert.pem", "key.pem"].map(|name| scratch.path(name).display().to_string());
    let cluster = Cluster::start_with(3, 2, &[("TIDEWHEEL_TLS_CERT", &cert), ("TIDEWHEEL_TLS_KEY", &key)]);
    cluster.run(&["submit", &scratch.job(), "--wait"]).success();
    assert!(!scratch.rows("out").is_empty());
    let runtime = tokio::runtime::Runtime::new().unwrap();
    for address in [&cluster.driver_addresses[0], &cluster.executor_addresses[0]] {
        assert_ne!(runtime.block_on(call(address, "/grpc.health.v1.Health/Check", None)), Code::Ok);
    }
}
