//! Faults on a real cluster, whose output must then equal a clean run's.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::{Cluster, Process, Scratch, Signal, assert_same_rows, command_of, events, jobs, wait_for, wait_until};

const SOURCES: [&str; 2] = ["e", "f"];
/// Enough for some state to outgrow the log and take files.
const ROWS_PER_FILE: u64 = 300;
const KEYS: u64 = 200;

/// Something that happens to a cluster, and is then put right.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    /// SIGKILL of the leader.
    KillLeader,
    /// SIGKILL of a driver that does not lead.
    KillFollower,
    /// SIGKILL of an executor.
    KillExecutor,
    /// SIGKILL of every driver and executor at once.
    KillEverything,
    /// SIGSTOP of the leader until another has committed, and then SIGCONT.
    FreezeLeader,
    /// SIGSTOP of an executor until the others have its partitions, and then SIGCONT.
    FreezeExecutor,
    /// SIGKILL of the leader, which comes back with an empty disk.
    LoseDisk,
    /// Executors start, or get SIGTERM, until there are this many.
    ScaleTo(usize),
}

/// A job under faults. Its input is fed as the faults come, so each of them meets batches that are under way.
pub struct Chaos {
    /// It needs three drivers or more, and two executors for any fault that takes one away.
    pub cluster: Cluster,
    /// The job's folder.
    pub scratch: Scratch,
    /// `submit --wait`, which has to last through it all.
    pub submit: Process,
    queries: Vec<String>,
    /// The positions of the executors that should be running.
    executors: Vec<usize>,
    /// The files that are still to come, for each source.
    streams: [Box<dyn Iterator<Item = String>>; 2],
    files: usize,
    random: StdRng,
}

/// The job `test`, with these queries over the sources `e` and `f`. Each writes to `out/NAME`.
///
/// No row is late, and the job is drained at the end, so its output does not depend on where batches fall.
pub fn job(queries: &[(&str, &str)]) -> String {
    let sources = SOURCES.map(jobs::source).concat().replace("1 minute", "6 minutes");
    let query = |(name, sql): &(&str, &str)| {
        format!("[[queries]]\nname = '{name}'\nsql = \"{sql}\"\nsink = {{ format = 'json', path = 'out/{name}' }}\n")
    };
    format!("name = 'test'\ncheckpoint = 'checkpoint'\n{sources}{}", queries.iter().map(query).collect::<String>())
}

/// A [`job`] with a windowed aggregate and an outer join.
pub fn aggregate_and_join() -> String {
    let join = "SELECT e.id, f.id AS other FROM e LEFT JOIN f ON e.k = f.k AND f.ts BETWEEN e.ts AND e.ts + INTERVAL 30 SECONDS";
    job(&[("windows", jobs::WINDOWS), ("join", join)])
}

impl Chaos {
    /// Submits a [`job`].
    pub fn start(cluster: Cluster, job: &str, seed: u64) -> Self {
        let scratch = Scratch::new(job);
        let progress = scratch.path("progress").display().to_string();
        let submit =
            Process::spawn(&mut cluster.command(&["submit", &scratch.job(), "--wait", "--progress", &progress]));
        let job: toml::Table = job.parse().expect("the job is TOML");
        let queries = job["queries"].as_array().into_iter().flatten().filter_map(|query| query["name"].as_str());
        let (queries, executors) = (queries.map(str::to_owned).collect(), (0..cluster.executors.len()).collect());
        let streams =
            [1, 2].map(|seed| Box::new(events::files(seed, ROWS_PER_FILE, KEYS)) as Box<dyn Iterator<Item = String>>);
        let mut chaos = Self {
            cluster,
            scratch,
            submit,
            queries,
            executors,
            streams,
            files: 0,
            random: StdRng::seed_from_u64(seed),
        };
        chaos.make_progress();
        chaos
    }

    /// Any fault that the cluster can take as it is now.
    pub fn any_fault(&mut self) -> Fault {
        use Fault::{FreezeExecutor, FreezeLeader, KillEverything, KillExecutor, KillFollower, KillLeader, LoseDisk};
        let other_size = (self.executors.len() + self.random.random_range(0..3)) % 4 + 1;
        let faults = [
            KillLeader,
            KillFollower,
            KillEverything,
            FreezeLeader,
            LoseDisk,
            Fault::ScaleTo(other_size),
            KillExecutor,
            FreezeExecutor,
        ];
        faults[self.random.random_range(0..faults.len() - if self.executors.len() > 1 { 0 } else { 2 })]
    }

    /// Lets a fault happen during some batch, requires that every query goes on, and puts the cluster right.
    pub fn strike(&mut self, fault: Fault) {
        let leader = self.cluster.leader();
        let follower = (leader + 1) % self.cluster.drivers.len();
        let executor = self.executors[self.random.random_range(0..self.executors.len())];
        let before = reported(&self.scratch);
        self.feed(3);
        self.submit.wait_until("a batch", |_| reported(&self.scratch) != before);
        std::thread::sleep(Duration::from_micros(self.random.random_range(0..5000)));
        match fault {
            Fault::KillLeader | Fault::KillFollower | Fault::LoseDisk => {
                let driver = if fault == Fault::KillFollower { follower } else { leader };
                self.cluster.drivers[driver].kill();
                self.make_progress();
                if fault == Fault::LoseDisk {
                    std::fs::remove_dir_all(self.cluster.data.path(format!("driver-{}", driver + 1)))
                        .expect("it had a disk");
                }
                self.cluster.restart_driver(driver);
            }
            Fault::KillExecutor => {
                self.cluster.executors[executor].kill();
                self.make_progress();
                self.cluster.restart_executor(executor);
            }
            Fault::KillEverything => {
                let Cluster { drivers, executors, .. } = &mut self.cluster;
                drivers.iter_mut().chain(executors).for_each(|process| process.signal(Signal::SIGKILL));
                (0..self.cluster.drivers.len()).for_each(|driver| self.cluster.restart_driver(driver));
                self.executors.iter().for_each(|&executor| self.cluster.restart_executor(executor));
            }
            Fault::FreezeLeader => self.freeze(|cluster| &mut cluster.drivers[leader]),
            Fault::FreezeExecutor => self.freeze(|cluster| &mut cluster.executors[executor]),
            Fault::ScaleTo(count) => {
                self.executors
                    .extend((self.executors.len()..count).map(|_| self.cluster.add_executor()).collect::<Vec<_>>());
                for leaving in self.executors.drain(..self.executors.len() - count) {
                    self.cluster.executors[leaving].terminate().success();
                }
            }
        }
        self.wait_until_whole();
        self.make_progress();
    }

    /// Drains the job, and compares its output with that of one undisturbed `run`. Gives the number of rows.
    pub fn finish(mut self) -> usize {
        self.cluster.run(&["stop", "test", "--drain"]).success();
        self.submit.wait().success();
        let job = self.scratch.read("job.toml").replace("[[queries]]\n", "[[queries]]\ntrigger = 'available_now'\n");
        let clean = Scratch::new(&job.replace("maxFilesPerTrigger = 1", "maxFilesPerTrigger = 10"));
        self.scratch.contents("in").into_iter().for_each(|(name, content)| clean.write(name, content));
        Process::run(&mut command_of(&self.cluster.program, ["run", &clean.job(), "--drain"])).success();
        let compare = |query: &String| {
            let [got, expected] = [&self.scratch, &clean].map(|scratch| scratch.rows(&format!("out/{query}")));
            assert!(!expected.is_empty(), "{query} gave no row");
            assert_same_rows(&got, &expected, query);
            got.len()
        };
        self.queries.iter().map(compare).sum()
    }

    fn freeze(&mut self, victim: impl Fn(&mut Cluster) -> &mut Process) {
        victim(&mut self.cluster).signal(Signal::SIGSTOP);
        self.make_progress();
        self.feed(2);
        victim(&mut self.cluster).signal(Signal::SIGCONT);
    }

    /// Waits until every driver has caught up and every executor holds partitions.
    fn wait_until_whole(&self) {
        wait_until("the cluster to be whole", || {
            let overview = self.cluster.overview().unwrap_or_default();
            let list = |name: &str| overview[name].as_array().cloned().unwrap_or_default();
            let drivers = list("drivers").into_iter().filter(|it| it["role"] != "unreachable" && it["lag"] == 0);
            let executors = list("executors").into_iter().filter(|it| it["partitions"].get(0).is_some());
            (drivers.count(), executors.count()) == (self.cluster.drivers.len(), self.executors.len())
        });
    }

    /// Adds input, and waits until every query has committed all that there is.
    fn make_progress(&mut self) {
        self.feed(1);
        let rows = self.files as u64 * ROWS_PER_FILE;
        wait_for("every query to commit its input", || {
            assert!(self.submit.is_running(), "the job has ended");
            let overview = self.cluster.overview()?;
            let has_all = |query: &serde_json::Value| {
                let sources = query["sources"].as_array().map_or(0, Vec::len) as u64;
                sources > 0 && query["totals"]["numInputRows"].as_u64() >= Some(rows * sources)
            };
            overview["jobs"][0]["queries"].as_array()?.iter().all(has_all).then_some(())
        });
    }

    fn feed(&mut self, files: usize) {
        for (source, stream) in SOURCES.into_iter().zip(&mut self.streams) {
            for (position, text) in (self.files..self.files + files).zip(stream) {
                self.scratch.write(format!("in/{source}/{position:05}.json"), text);
            }
        }
        self.files += files;
    }
}

/// A figure that grows with each batch that `submit` hears of.
fn reported(scratch: &Scratch) -> u64 {
    std::fs::metadata(scratch.path("progress")).map_or(0, |metadata| metadata.len())
}

/// Runs a seeded series of faults, and gives how often each kind struck and how many rows came out.
pub fn series(cluster: Cluster, job: &str, seed: u64, faults: usize) -> (BTreeMap<Fault, usize>, usize) {
    let (mut chaos, mut struck) = (Chaos::start(cluster, job, seed), BTreeMap::new());
    for _ in 0..faults {
        let fault = chaos.any_fault();
        eprintln!("seed {seed}: {fault:?}");
        chaos.strike(fault);
        *struck.entry(fault).or_default() += 1;
    }
    (struck, chaos.finish())
}
