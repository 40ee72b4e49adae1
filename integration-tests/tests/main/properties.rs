//! Seeded properties of every stateful operator. `TIDEWHEEL_SEED=N` tries other streams and restarts.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tidewheel_integration_tests::jobs::{self, CONSOLE};
use tidewheel_integration_tests::{Batch, Scratch, events, in_parallel};

struct Operator {
    name: &'static str,
    job: String,
    /// Whether the watermark bounds its state.
    evicts: bool,
}

fn operators() -> Vec<Operator> {
    let operator = |name, evicts, sql: &str, mode: &str, view: &str| {
        let views = format!("[[views]]\nname = \"d\"\nsql = \"SELECT id, ts, k, v, id % 50 AS slot FROM e\"\n{view}\n");
        let job = format!("{}output_mode = \"{mode}\"\n\n{}\n{views}", jobs::job(sql, CONSOLE), jobs::source("f"));
        Operator { name, job, evicts }
    };
    let append = |name, sql: &str| operator(name, true, sql, "append", "");
    let join = |name, kind: &str, columns: &str| {
        let bound = "f.ts BETWEEN e.ts - INTERVAL 10 SECONDS AND e.ts + INTERVAL 5 SECONDS";
        append(name, &format!("SELECT {columns} FROM e {kind} JOIN f ON e.k = f.k AND {bound}"))
    };
    let by_minute = "SELECT window, k, count(*) AS n, max(v) AS v, sort_array(collect_set(v)) AS seen \
                     FROM e GROUP BY window(ts, '1 minute'), k";
    let sessions = "SELECT session_window, k, count(*) AS n FROM e GROUP BY session_window(ts, '10 seconds'), k";
    vec![
        append("sliding windows", jobs::WINDOWS),
        operator("windows in update mode", true, by_minute, "update", ""),
        operator(
            "a running aggregate",
            false,
            "SELECT k, sum(v) AS v, first(id) AS id FROM e GROUP BY k",
            "complete",
            "",
        ),
        append("sessions", sessions),
        operator("sessions in complete mode", false, sessions, "complete", ""),
        append(
            "windows of windows",
            &format!("SELECT window, sum(n) AS n FROM ({by_minute}) GROUP BY window(window, '3 minutes')"),
        ),
        operator("deduplication", true, "SELECT * FROM d", "append", "drop_duplicates = [\"k\", \"ts\"]"),
        operator("deduplication for ever", false, "SELECT * FROM d", "append", "drop_duplicates = [\"k\", \"v\"]"),
        operator(
            "deduplication within the watermark",
            true,
            "SELECT * FROM d",
            "append",
            "drop_duplicates_within_watermark = [\"slot\"]",
        ),
        join("an inner join", "INNER", "e.id, f.id AS other"),
        join("a left join", "LEFT", "e.id, f.id AS other"),
        join("a right join", "RIGHT", "e.id, f.id AS other"),
        join("a full join", "FULL", "e.id, f.id AS other"),
        join("a semi join", "LEFT SEMI", "e.id"),
        operator("a limit", false, "SELECT id FROM e LIMIT 200", "append", ""),
    ]
}

fn seed() -> u64 {
    std::env::var("TIDEWHEEL_SEED").map_or(1, |seed| seed.parse().unwrap())
}

fn scratch(operator: &Operator, seed: u64, files: usize) -> Scratch {
    let scratch = Scratch::new(&operator.job);
    jobs::feed(&scratch, "e", events::files(seed, 40, 10), 0..files);
    jobs::feed(&scratch, "f", events::files(!seed, 40, 10), 0..files);
    scratch
}

/// Each batch's watermark and rows. A batch that is printed again after a crash must be the same again.
#[derive(Debug, Default, PartialEq)]
struct Output(BTreeMap<u64, (Option<String>, Vec<String>)>);

impl Output {
    fn add(&mut self, batches: Vec<Batch>) {
        for batch in batches {
            let content = (batch.watermark.clone(), batch.sorted_rows());
            assert_eq!(*self.0.entry(batch.id).or_insert_with(|| content.clone()), content);
        }
    }
}

#[test]
fn output_depends_neither_on_partitions_nor_on_restarts() {
    const FILES: usize = 9;

    let cases: Vec<_> = operators().into_iter().zip(seed() * 100..).collect();
    in_parallel(&cases, |(operator, seed)| {
        let partitions = |count: u32| format!("--conf=spark.sql.shuffle.partitions={count}");
        let mut expected = Output::default();
        expected.add(scratch(operator, *seed, FILES).run(&[&partitions(1)]).success().batches());
        assert!(expected.0.values().any(|(_, rows)| !rows.is_empty()), "{} gave no rows", operator.name);

        // Each stretch has its own partition count and ends in a crash, and the last has executor processes.
        let (mut random, scratch, mut got) =
            (StdRng::seed_from_u64(*seed), scratch(operator, *seed, FILES), Output::default());
        let mut history = Vec::new();
        for _ in 0..3 {
            let point = ["after-plan", "before-commit", "after-commit", "after-publish"][random.random_range(0..4)];
            let (point, partitions) =
                (format!("{point}:{}", random.random_range(2..=3)), partitions(random.random_range(1..=7)));
            let outcome = scratch.crash_at(&point, &[&partitions]);
            history.push((point, partitions));
            got.add(if outcome.crashed() { outcome.batches() } else { outcome.success().batches() });
        }
        got.add(scratch.run(&["--executors", "2", &partitions(5)]).success().batches());
        assert_eq!(got, expected, "{} with seed {seed}, after {history:?}", operator.name);
    });
}

#[test]
fn state_stays_level_on_an_endless_stream() {
    const FILES: usize = 60;

    let evicting: Vec<_> = operators().into_iter().filter(|operator| operator.evicts).collect();
    in_parallel(&evicting, |operator| {
        let scratch = scratch(operator, seed(), FILES);
        scratch.run(&["--progress", "progress"]).success();
        let progress = scratch.progress("progress");
        // A third of the stream is enough to fill the state. Without eviction the end would hold three times as much.
        for (figure, slack) in [("numRowsTotal", 1.5), ("memoryUsedBytes", 2.1)] {
            let size = |batch: &serde_json::Value| -> u64 {
                batch["stateOperators"].as_array().unwrap().iter().map(|each| each[figure].as_u64().unwrap()).sum()
            };
            let [early, late] =
                [0..FILES / 3, FILES * 2 / 3..FILES].map(|part| progress[part].iter().map(size).max().unwrap());
            assert!(
                early > 0 && late as f64 <= early as f64 * slack,
                "{}: {figure} grew from {early} to {late}",
                operator.name
            );
        }
    });
}
