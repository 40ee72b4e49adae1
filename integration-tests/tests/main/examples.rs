//! The examples run, and every job file in the documentation is valid.

use std::fs;
use std::io::Write;
use std::net::TcpListener;
use std::path::PathBuf;

use tidewheel_integration_tests::{Process, Scratch, Signal, files_under, in_parallel, repository, tidewheel};

fn files_with_suffix(folder: &str, suffix: &str) -> Vec<PathBuf> {
    let mut files = files_under(&repository().join(folder));
    files.retain(|path| path.extension().is_some_and(|found| found == suffix));
    files
}

/// The cells of each row of the tables that a console sink printed.
fn table_rows(stdout: &str) -> Vec<Vec<&str>> {
    let rows = stdout.lines().filter_map(|line| line.strip_prefix('|')?.strip_suffix('|'));
    rows.map(|row| row.split('|').map(str::trim).collect()).collect()
}

#[test]
fn the_flights_example_prints_the_same_results_twice_from_any_folder() {
    let example = repository().join("examples/flights");
    let (elsewhere, before) = (Scratch::empty(), files_under(&example));
    for _ in 0..2 {
        let mut command = tidewheel(["run", "--drain"]);
        let outcome = Process::run(command.arg(example.join("job.toml")).current_dir(elsewhere.root())).success();
        let rows = table_rows(&outcome.stdout);
        // Counted from the file with awk: the flights from JFK scheduled in these twelve hours.
        let morning = ["2013-01-02 00:00:00", "2013-01-02 12:00:00", "JFK", "108"];
        assert!(rows.iter().any(|row| row.starts_with(&morning)), "{}", outcome.stdout);
        // Each of the week's flights is in two windows.
        assert_eq!(rows.iter().filter_map(|row| row[3].parse::<u64>().ok()).sum::<u64>(), 2 * 6_063);
    }
    assert_eq!(files_under(&example), before);
    assert!(elsewhere.contents("").is_empty());
}

#[test]
fn the_word_count_examples_count_what_is_typed() {
    for name in ["running", "windowed"] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let scratch =
            Scratch::new(&fs::read_to_string(repository().join(format!("examples/word-count/{name}.toml"))).unwrap());
        scratch.edit_job("port = 9999", &format!("port = {}", listener.local_addr().unwrap().port()));
        let mut run = scratch.start(&[]);
        let mut connection = None;
        run.wait_until("a connection", |_| {
            connection = listener.accept().ok();
            connection.is_some()
        });
        connection.as_mut().unwrap().0.write_all(b"owl cat owl\n").unwrap();
        run.wait_until("the counts", |run| {
            let stdout = run.stdout();
            [["owl", "2"], ["cat", "1"]].iter().all(|count| table_rows(&stdout).iter().any(|row| row.ends_with(count)))
        });
        run.signal(Signal::SIGINT);
        run.wait().success();
    }
}

/// `explain`, with a made-up value for each `${NAME}`.
fn explain(job: &std::path::Path) -> Result<(), String> {
    let mut command = tidewheel(["explain"]);
    for (name, _) in fs::read_to_string(job).unwrap().split("${").skip(1).filter_map(|rest| rest.split_once('}')) {
        command.env(name, if name == "DATABASE_URL" { "postgresql://localhost/example" } else { "localhost" });
    }
    let outcome = Process::run(command.arg(job));
    if outcome.code == Some(0) { Ok(()) } else { Err(outcome.to_string()) }
}

#[test]
fn every_example_job_passes_explain() {
    let mut jobs = files_with_suffix("examples", "toml");
    // These need the functions of their own program, which the library's tests build.
    jobs.retain(|job| !job.with_file_name("Cargo.toml").exists());
    assert!(jobs.len() >= 3);
    in_parallel(&jobs, |job| explain(job).unwrap_or_else(|error| panic!("{}: {error}", job.display())));
}

/// A TOML block with a `[[queries]]` table and a source is a whole job. Any other must at least be TOML.
#[test]
fn every_job_in_the_documentation_passes_explain() {
    let mut pages = files_with_suffix("docs", "md");
    pages.push(repository().join("README.md"));
    let (mut jobs, mut failures) = (0, Vec::new());
    for page in pages {
        let text = fs::read_to_string(&page).unwrap();
        for (block, _) in text.split("```toml\n").skip(1).filter_map(|rest| rest.split_once("```")) {
            let checked = block.parse::<toml::Table>().map_err(|error| error.to_string()).and_then(|table| {
                if !(table.contains_key("queries") && table.contains_key("sources")) {
                    return Ok(());
                }
                jobs += 1;
                explain(&Scratch::new(block).path("job.toml"))
            });
            failures.extend(checked.err().map(|error| format!("{}: {error}", page.display())));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
    assert!(jobs > 0, "the documentation has no job");
}
