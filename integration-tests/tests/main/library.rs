//! The programs in `examples/library`, which are outside the workspace and see only the library's public items.

use std::io::Write;
use std::net::{TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

use tidewheel_integration_tests::chaos::{self, Chaos, Fault};
use tidewheel_integration_tests::{
    Cluster, Process, Scratch, assert_same_rows, binary, command_of, events, free_port, jobs, repository, wait_until,
};

static VISITS: LazyLock<PathBuf> = LazyLock::new(|| build("visits"));

/// Compiles a program against the library that the binary under test was built with. Cargo would give the crate a
/// workspace of its own, and spend minutes compiling that same library again.
fn build(name: &str) -> PathBuf {
    let target = binary().parent().unwrap();
    let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    let mut rustc = Command::new(Path::new(env!("CARGO")).with_file_name("rustc"));
    rustc.args(["--edition=2024", "-Dwarnings", "-o"]).arg(&program);
    rustc.arg(format!("--extern=tidewheel={}", target.join("libtidewheel.rlib").display()));
    rustc.arg(format!("-Ldependency={}", target.join("deps").display()));
    // Linking has no deadline: on a busy machine it can take longer than a test's patience.
    let output = rustc.arg(repository().join(format!("examples/library/src/bin/{name}.rs"))).output().unwrap();
    assert!(output.status.success(), "cannot build {name}:\n{}", String::from_utf8_lossy(&output.stderr));
    program
}

fn visits_job() -> String {
    let view =
        "[[views]]\nname = 'visits'\nsql = 'SELECT k, ts FROM e'\nkeyed = { function = 'visits', key = ['k'] }\n";
    chaos::job(&[("visits", "SELECT * FROM visits")]) + view
}

fn finite_visits_job() -> Scratch {
    let scratch = Scratch::new(&visits_job().replace("[[queries]]\n", "[[queries]]\ntrigger = 'available_now'\n"));
    jobs::feed(&scratch, "e", events::files(3, 200, 60), 0..12);
    scratch
}

#[test]
fn a_users_program_runs_on_a_cluster_of_two_executors() {
    let (on_cluster, alone) = (finite_visits_job(), finite_visits_job());
    let cluster = Cluster::start_program(&VISITS, 1, 2);
    cluster.run(&["submit", &on_cluster.job(), "--wait", "--drain"]).success();
    Process::run(&mut command_of(&VISITS, ["run", &alone.job(), "--drain"])).success();

    let rows = on_cluster.rows("out/visits");
    assert_same_rows(&rows, &alone.rows("out/visits"), "visits");
    let events = |row: &String| serde_json::from_str::<serde_json::Value>(row).unwrap()["events"].as_u64().unwrap();
    assert_eq!(rows.iter().map(events).sum::<u64>(), 200 * 12, "each event is in one visit");
}

#[test]
fn the_examples_job_file_passes_explain() {
    let job = repository().join("examples/library/visits.toml");
    Process::run(command_of(&VISITS, ["explain"]).arg(job)).success().prints("visits");
}

#[test]
fn an_executor_that_lacks_a_function_is_refused_at_submission() {
    let (cluster, scratch) = (Cluster::start_program(&VISITS, 1, 1), finite_visits_job());
    let _stock = Process::spawn(&mut command_of(
        binary(),
        ["executor", "--listen", "127.0.0.1:0", "--master", &cluster.master()],
    ));
    cluster.wait_for_executors(2);
    cluster.run(&["submit", &scratch.job()]).exits(2).says("keyed function `visits`");
    assert!(!scratch.path("out").exists());
}

#[test]
fn a_keyed_function_with_timeouts_survives_chaos_and_rescaling() {
    use Fault::{FreezeExecutor, FreezeLeader, KillEverything, KillExecutor, KillFollower, KillLeader, ScaleTo};
    let mut chaos = Chaos::start(Cluster::start_program(&VISITS, 3, 1), &visits_job(), 1);
    for fault in
        [KillLeader, ScaleTo(4), KillExecutor, ScaleTo(2), FreezeExecutor, KillFollower, FreezeLeader, KillEverything]
    {
        chaos.strike(fault);
    }
    assert!(!chaos.scratch.rows("out/visits").is_empty(), "no visit ended before the drain");
    chaos.finish();
}

fn start_example(program: &Path, scratch: &Scratch, port: u16) -> Process {
    Process::spawn(command_of(program, ["run"]).env("PORT", port.to_string()).current_dir(scratch.root()))
}

fn has_row(process: &Process, cells: &str) -> bool {
    process.stdout().replace(' ', "").contains(cells)
}

#[test]
fn the_word_count_is_short_and_keeps_its_totals_across_a_restart() {
    assert!(include_str!("../../../examples/library/src/bin/word_count.rs").lines().count() < 40);
    let (program, scratch, server) = (build("word_count"), Scratch::empty(), TcpListener::bind("127.0.0.1:0").unwrap());
    server.set_nonblocking(true).unwrap();
    for total in [2, 4] {
        let mut process = start_example(&program, &scratch, server.local_addr().unwrap().port());
        let mut connection = None;
        process.wait_until("a connection", |_| {
            connection = server.accept().ok();
            connection.is_some()
        });
        connection.as_mut().unwrap().0.write_all(b"Owl cat owl\n").unwrap();
        process.wait_until("the total", |process| has_row(process, &format!("|owl|{total}|")));
        process.terminate().success();
    }
}

#[test]
fn what_the_custom_receiver_acknowledges_survives_a_kill() {
    let (program, scratch, port) = (build("receiver"), Scratch::empty(), free_port());
    let mut process = start_example(&program, &scratch, port);
    let client = UdpSocket::bind("127.0.0.1:0").unwrap();
    client.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    wait_until("an acknowledgement", || {
        client.send_to(b"hello\n", ("127.0.0.1", port)).unwrap();
        client.recv(&mut [0; 8]).is_ok()
    });
    process.kill();
    if !has_row(&process, "|HELLO|") {
        start_example(&program, &scratch, port).wait_until("the row", |process| has_row(process, "|HELLO|"));
    }
}
