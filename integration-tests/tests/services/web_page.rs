//! The web page in a real browser, and the metrics under Prometheus's own checker.

use std::process::Command;

use tidewheel_integration_tests::jobs::{self, JSON_FILES, WINDOWS};
use tidewheel_integration_tests::{Cluster, Process, Scratch, http, wait_for, wait_until};

use crate::browser::Browser;

const NAME: &str = "<script>window.broken = true</script><img src=x>";

fn submit(cluster: &Cluster) -> Scratch {
    let scratch = jobs::with_events(&jobs::endless(&jobs::job(WINDOWS, JSON_FILES)), 3);
    scratch.edit_job("name = \"test\"", &format!("name = \"{NAME}\""));
    scratch.edit_job("GROUP BY", "WHERE k <> '<b>bold</b>' GROUP BY");
    cluster.run(&["submit", &scratch.job()]).success();
    scratch
}

#[test]
fn the_page_follows_a_running_cluster_and_shows_names_as_text() {
    let mut cluster = Cluster::start_with(1, 2, &[("TIDEWHEEL_TOKEN", "sesame")]);
    let scratch = submit(&cluster);
    let mut browser = Browser::open(&format!("http://anyone:sesame@{}/", cluster.ui_addresses[0]));

    let title = wait_for("the job", || {
        browser.evaluate("document.querySelector('.query h2').textContent").as_str().map(str::to_owned)
    });
    assert_eq!(title, format!("{NAME} / q"));
    assert_eq!(browser.evaluate("document.querySelector('.plan').textContent.includes('<b>bold</b>')"), true);
    assert_eq!(browser.evaluate("!window.broken && !document.querySelector('main :is(script, img, b)')"), true);
    assert_eq!(browser.evaluate("document.querySelector('#drivers .badge').textContent"), "leader");

    // The fewest corners that any of the five charts' lines has.
    let corners = "(lines => lines.length == 5 ? Math.min(...lines.map(line => line.getAttribute('d').split('L').length)) : 0)\
                   ([...document.querySelectorAll('figure path.first')])";
    let before = wait_for("the charts", || browser.evaluate(corners).as_u64().filter(|&corners| corners >= 3));
    jobs::more_events(&scratch, 3..8);
    wait_until("the charts to advance", || browser.evaluate(corners).as_u64() >= Some(before + 5));

    let lost = "[...document.querySelectorAll('#executors .lost')].map(badge => badge.closest('tr').cells[0].textContent).join()";
    assert_eq!(browser.evaluate(lost), "");
    cluster.executors[1].kill();
    wait_until("the executor's death", || browser.evaluate(lost) == cluster.executor_addresses[1]);

    let hosts = "[...new Set(performance.getEntriesByType('resource').map(entry => new URL(entry.name).host))].join()";
    assert_eq!(browser.evaluate(hosts), cluster.ui_addresses[0]);
    cluster.drivers[0].kill();
    wait_until("the driver's death", || {
        browser.evaluate("document.getElementById('connection').textContent") == "unreachable"
    });
}

#[test]
fn promtool_accepts_the_metrics() {
    let cluster = Cluster::start(1, 1);
    let scratch = submit(&cluster);
    let metrics = wait_for("every metric to have a value", || {
        let (_, text) = http::get(&cluster.ui_addresses[0], "/metrics")?;
        let mut names = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
        names.all(|name| text.contains(&format!("\n{name}"))).then(|| text.clone())
    });
    assert!(metrics.contains("tidewheel_state_rows{"), "{metrics}");
    scratch.write("metrics", metrics);
    Process::run(Command::new("sh").args(["-c", "promtool check metrics < metrics"]).current_dir(scratch.root()))
        .success();
}
