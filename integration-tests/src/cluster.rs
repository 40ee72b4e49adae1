//! Drivers and executors as real processes on loopback.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::{Outcome, Process, Scratch, binary, command_of, free_address, wait_for};

/// A cluster whose members a test may stop, kill and start again. Positions count from 0, and the driver
/// at position `n` has the id `n + 1`.
#[derive(Debug)]
pub struct Cluster {
    /// The drivers' processes, running or not.
    pub drivers: Vec<Process>,
    /// The executors' processes, running or not.
    pub executors: Vec<Process>,
    /// Where each driver listens.
    pub driver_addresses: Vec<String>,
    /// Where each driver serves its web page.
    pub ui_addresses: Vec<String>,
    /// Where each executor listens.
    pub executor_addresses: Vec<String>,
    /// Holds each driver's data, in `driver-ID`.
    pub data: Scratch,
    /// What every member and client runs.
    pub program: PathBuf,
    environment: Vec<(String, String)>,
}

impl Cluster {
    /// Starts a cluster, and waits until it has a leader and all its executors.
    pub fn start(drivers: usize, executors: usize) -> Self {
        Self::start_with(drivers, executors, &[])
    }

    /// The same, with variables such as `TIDEWHEEL_TOKEN` set for every member and client.
    pub fn start_with(drivers: usize, executors: usize, environment: &[(&str, &str)]) -> Self {
        Self::launch(binary(), drivers, executors, environment)
    }

    /// A cluster of a program that was built on the library.
    pub fn start_program(program: &Path, drivers: usize, executors: usize) -> Self {
        Self::launch(program, drivers, executors, &[])
    }

    fn launch(program: &Path, drivers: usize, executors: usize, environment: &[(&str, &str)]) -> Self {
        let mut cluster = Self {
            program: program.to_owned(),
            drivers: Vec::new(),
            executors: Vec::new(),
            driver_addresses: (0..drivers).map(|_| free_address()).collect(),
            ui_addresses: (0..drivers).map(|_| free_address()).collect(),
            executor_addresses: Vec::new(),
            data: Scratch::empty(),
            environment: environment.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())).collect(),
        };
        cluster.drivers = (0..drivers).map(|position| Process::spawn(&mut cluster.driver_command(position))).collect();
        for _ in 0..executors {
            cluster.add_executor();
        }
        cluster.wait_for_executors(executors);
        cluster
    }

    /// The value of `--master`.
    pub fn master(&self) -> String {
        self.driver_addresses.join(",")
    }

    /// The command line of a driver, to adjust before it starts.
    pub fn driver_command(&self, position: usize) -> Command {
        let id = (position + 1).to_string();
        let peers: Vec<_> = (1..).zip(&self.driver_addresses).map(|(id, address)| format!("{id}={address}")).collect();
        let mut command =
            command_of(&self.program, ["driver", "--id", &id, "--listen", &self.driver_addresses[position]]);
        command.args(["--peers", &peers.join(","), "--ui", &self.ui_addresses[position]]);
        command.arg("--data-dir").arg(self.data.path(format!("driver-{id}"))).envs(self.environment.clone());
        command
    }

    /// The command line of an executor with one core, to adjust before it starts.
    pub fn executor_command(&self, position: usize) -> Command {
        self.command(&["executor", "--listen", &self.executor_addresses[position], "--cores", "1"])
    }

    /// Kills a driver, if it runs, and starts it again over its data.
    pub fn restart_driver(&mut self, position: usize) {
        self.drivers[position].kill();
        self.drivers[position] = Process::spawn(&mut self.driver_command(position));
    }

    /// Kills an executor, if it runs, and starts it again at the same address.
    pub fn restart_executor(&mut self, position: usize) {
        self.executors[position].kill();
        self.executors[position] = Process::spawn(&mut self.executor_command(position));
    }

    /// Starts one more executor, and gives its position.
    pub fn add_executor(&mut self) -> usize {
        let position = self.executors.len();
        self.executor_addresses.push(free_address());
        self.executors.push(Process::spawn(&mut self.executor_command(position)));
        position
    }

    /// `tidewheel ARGUMENTS... --master ...`, to adjust before it starts.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = command_of(&self.program, arguments);
        command.args(["--master", &self.master()]).envs(self.environment.clone());
        command
    }

    /// Runs a command such as `submit` or `stop` to its end.
    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> Outcome {
        Process::run(&mut self.command(arguments))
    }

    /// What `status JOB --json` prints: the job's `name`, `state` and `queries`.
    #[track_caller]
    pub fn status(&self, job: &str) -> Value {
        self.run(&["status", job, "--json"]).success().json()
    }

    /// What `status --json` prints (`leader`, `drivers`, `executors` and `jobs`), if a leader answers.
    pub fn overview(&self) -> Option<Value> {
        let outcome = self.run(&["status", "--json"]);
        (outcome.code == Some(0)).then(|| outcome.json())
    }

    /// Waits for a leader, and gives its position.
    #[track_caller]
    pub fn leader(&self) -> usize {
        let id = wait_for("a leader", || self.overview()?["leader"].as_u64());
        usize::try_from(id - 1).expect("a small id")
    }

    /// Waits until the leader counts exactly this many live executors.
    #[track_caller]
    pub fn wait_for_executors(&self, count: usize) {
        wait_for(&format!("{count} live executors"), || {
            let overview = self.overview()?;
            let live = overview["executors"].as_array()?.iter().filter(|executor| executor["alive"] == true);
            (live.count() == count).then_some(())
        });
    }
}
