//! Progress, `status`, and the web server's routes.

use serde_json::{Value, json};
use tidewheel_integration_tests::jobs::{self, CONSOLE, WINDOWS};
use tidewheel_integration_tests::{Cluster, Process, Scratch, events, free_address, http, wait_for, wait_until};

#[test]
fn progress_has_sparks_fields_for_every_batch() {
    let scratch =
        Scratch::new(&jobs::job("SELECT k, count(*) AS n FROM e GROUP BY window(ts, '1 minute'), k", CONSOLE));
    scratch.write("in/e/1.json", [events::line(1, 0, "a", 0), events::line(2, 180, "a", 0)].concat());
    scratch.run(&["--progress", "progress"]).success();
    scratch.write("in/e/2.json", events::line(3, 5, "late", 0));
    scratch.run(&["--progress", "progress"]).success();

    let [first, second, third] = &scratch.progress("progress")[..] else { panic!("{}", scratch.read("progress")) };
    let time = |clock: &str| format!("2024-03-01T12:{clock}.000Z");
    let times = json!({ "avg": time("01:30"), "max": time("03:00"), "min": time("00:00"), "watermark": "1970-01-01T00:00:00.000Z" });
    for (batch, field, expected) in [
        (first, "/name", json!("q")),
        (first, "/batchId", json!(0)),
        (first, "/numInputRows", json!(2)),
        (first, "/sources/0/numInputRows", json!(2)),
        (first, "/sources/0/startOffset", Value::Null),
        (first, "/eventTime", times),
        (first, "/stateOperators/0/operatorName", json!("stateStoreSave")),
        (first, "/stateOperators/0/numRowsTotal", json!(2)),
        (first, "/stateOperators/0/numRowsUpdated", json!(2)),
        (second, "/eventTime", json!({ "watermark": time("02:00") })),
        (second, "/stateOperators/0/numRowsRemoved", json!(1)),
        (second, "/sink/numOutputRows", json!(1)),
        (third, "/batchId", json!(2)),
        (third, "/id", first["id"].clone()),
        (third, "/sources/0/startOffset", first["sources"][0]["endOffset"].clone()),
        (third, "/stateOperators/0/numRowsDroppedByWatermark", json!(1)),
    ] {
        assert_eq!(batch.pointer(field), Some(&expected), "{field} of {batch}");
    }
    for time in ["allUpdatesTimeMs", "allRemovalsTimeMs", "commitTimeMs"] {
        assert!(first["stateOperators"][0][time].is_u64(), "{time} of {first}");
    }
    assert_ne!(first["runId"], third["runId"]);
    assert!(first["processedRowsPerSecond"].as_f64().unwrap() > 0.0);
    assert!(first["stateOperators"][0]["memoryUsedBytes"].as_u64().unwrap() > 0);
    assert!(
        first["durationMs"]["triggerExecution"].as_u64().unwrap() >= first["durationMs"]["addBatch"].as_u64().unwrap()
    );
}

#[test]
fn status_names_the_source_that_holds_the_watermark_back() {
    let sql = "SELECT count(*) AS n FROM (SELECT ts FROM e UNION ALL SELECT ts FROM clicks) GROUP BY window(ts, '10 minutes')";
    let scratch = Scratch::new(&(jobs::endless(&jobs::job(sql, CONSOLE)) + &jobs::source("clicks")));
    scratch.write("in/e/1.json", events::line(1, 900, "a", 0));
    scratch.write("in/clicks/1.json", events::line(2, 300, "a", 0));
    let cluster = Cluster::start(1, 1);
    cluster.run(&["submit", &scratch.job()]).success();

    let finding =
        "No output yet: the first window ends at 12:10 and the watermark is 12:04, held back by source `clicks`";
    wait_until("the diagnosis", || cluster.run(&["status", "test"]).success().stdout.contains(finding));
    let query = &cluster.status("test")["queries"][0];
    assert!(query["diagnosis"][0].as_str().unwrap().starts_with(finding));
    assert_eq!(query["recentProgress"][0]["numInputRows"], 2);
    assert!(http::get(&cluster.ui_addresses[0], "/api/status").unwrap().1.contains(finding));
    assert_eq!(cluster.run(&["list", "--json"]).success().json()[0]["state"], "running");
    cluster.run(&["list"]).success().prints("test  q      running");
    cluster.run(&["status", "tset"]).exits(2).says("tset");
    cluster.run(&["stop", "test"]).success().prints("2 open windows").prints("--drain");
}

fn serving(arguments: &[&str]) -> (Scratch, Process, String) {
    let (scratch, address) = (jobs::with_events(&jobs::endless(&jobs::job(WINDOWS, CONSOLE)), 2), free_address());
    scratch.edit_job("GROUP BY", "WHERE k <> '${PASSWORD}' GROUP BY");
    let mut run = Process::spawn(scratch.command("run", arguments).args(["--ui", &address]).env("PASSWORD", "hunter2"));
    run.wait_until("the batches", |run| run.batches().len() == 3);
    (scratch, run, address)
}

#[test]
fn run_serves_progress_and_metrics_read_only_and_with_no_secret() {
    let (_scratch, _run, address) = serving(&[]);
    let get = |path| http::get(&address, path).filter(|(status, _)| *status == 200).unwrap().1;
    let reports = wait_for("three reports", || {
        serde_json::from_str::<Vec<Value>>(&get("/api/progress?job=test&query=q"))
            .ok()
            .filter(|reports| reports.len() == 3)
    });
    assert_eq!(reports[1]["numInputRows"], 60);
    assert_eq!(get("/api/progress?query=other"), "[]");
    assert!(get("/metrics").contains("\ntidewheel_input_rows_total{job_name=\"test\",query=\"q\"} 120\n"));
    let status = get("/api/status");
    assert!(status.contains("${PASSWORD}") && !status.contains("hunter2"), "{status}");

    let url = format!("http://{address}/api/status");
    assert_eq!(http::client().post(&url).send().unwrap().status(), 405);
    assert_eq!(http::client().get(&url).header("Host", "rebound.example").send().unwrap().status(), 403);
}

#[test]
fn with_a_token_every_route_needs_it() {
    let (_scratch, _run, address) = serving(&["--token", "sesame"]);
    for path in ["/", "/page.js", "/api/status", "/api/progress", "/metrics"] {
        let request = || http::client().get(format!("http://{address}{path}"));
        let requests = [
            request(),
            request().bearer_auth("sesam"),
            request().bearer_auth("sesame"),
            request().basic_auth("", Some("sesame")),
        ];
        assert_eq!(requests.map(|request| request.send().unwrap().status().as_u16()), [401, 401, 200, 200], "{path}");
    }
}

#[test]
fn with_a_certificate_the_page_is_served_only_over_tls() {
    let (files, identity) = (Scratch::empty(), rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap());
    files.write("cert", identity.cert.pem());
    files.write("key", identity.signing_key.serialize_pem());
    let [cert, key] = ["cert", "key"].map(|name| format!("--tls-{name}={}", files.path(name).display()));
    let (_scratch, _run, address) = serving(&[&cert, &key, "--executors=1"]);

    assert_eq!(http::get(&address, "/"), None);
    let trusted = reqwest::Certificate::from_der(identity.cert.der()).unwrap();
    let client = reqwest::blocking::Client::builder().no_proxy().tls_certs_only([trusted]).build().unwrap();
    assert!(client.get(format!("https://{address}/")).send().unwrap().text().unwrap().contains("<title>Tidewheel"));
}
