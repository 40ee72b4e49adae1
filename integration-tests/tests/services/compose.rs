//! The cluster of `deploy/compose.yaml`, with containers killed and cut off from the network.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::{Value, json};
use tidewheel_integration_tests::jobs::{self, JSON_FILES, WINDOWS};
use tidewheel_integration_tests::{
    Outcome, Process, Scratch, assert_same_rows, binary, free_port, repository, wait_for, wait_until,
};

const MEMBERS: [&str; 6] = ["driver-1", "driver-2", "driver-3", "executor-1", "executor-2", "executor-3"];

/// An aggregate and a join. No row is late under this delay, so the result does not depend on timing.
fn job() -> String {
    let join = r#"
[[queries]]
name = "pairs"
sql = "SELECT a.id, b.id AS other FROM e a JOIN e b ON a.k = b.k AND b.ts BETWEEN a.ts AND a.ts + INTERVAL 5 SECONDS"
trigger = "available_now"
sink = { format = "json", path = "pairs" }
"#;
    (jobs::job(WINDOWS, JSON_FILES) + join).replace("delay = \"1 minute\"", "delay = \"6 minutes\"")
}

#[track_caller]
fn docker(arguments: &[&str]) -> String {
    Process::run(Command::new("docker").args(arguments)).success().stdout.trim().to_owned()
}

/// The running cluster. Dropping it removes its containers, volumes, network and image.
struct Compose {
    /// The name of the project, and of its image.
    name: String,
    settings: Scratch,
}

impl Compose {
    /// Starts it with `data` at `/data`, on a network with no way out.
    fn up(data: &Scratch) -> Self {
        let compose = Self { name: format!("tidewheel-test-{}", std::process::id()), settings: Scratch::empty() };
        fs::set_permissions(data.root(), Permissions::from_mode(0o777)).unwrap();
        let overrides = json!({
            "services": MEMBERS.into_iter().map(|member| (member, json!({ "dns": ["127.0.0.1"] }))).collect::<Value>(),
            "networks": { "default": { "internal": true } },
            "volumes": { "data": { "driver_opts": { "type": "none", "o": "bind", "device": data.root() } } },
        });
        compose.settings.write("overrides.json", overrides.to_string());
        let ports: String = (1..=3).map(|driver| format!("TIDEWHEEL_UI_PORT_{driver}={}\n", free_port())).collect();
        compose.settings.write("env", format!("TIDEWHEEL_TOKEN=sesame\nTIDEWHEEL_IMAGE={}\n{ports}", compose.name));

        Process::run(Command::new(repository().join("deploy/pack-image")).arg(binary()).arg(&compose.name)).success();
        compose.run(&["up", "-d"]).success();
        compose.wait_until_healthy();
        compose
    }

    fn run(&self, arguments: &[&str]) -> Outcome {
        let mut command = Command::new("docker-compose");
        command.args(["-p", &self.name, "--env-file"]).arg(self.settings.path("env"));
        command
            .arg("-f")
            .arg(repository().join("deploy/compose.yaml"))
            .arg("-f")
            .arg(self.settings.path("overrides.json"));
        Process::run(command.args(arguments))
    }

    fn container(&self, member: &str) -> String {
        let labels = [("project", self.name.as_str()), ("service", member)];
        let [project, service] =
            labels.map(|(label, value)| format!("--filter=label=com.docker.compose.{label}={value}"));
        docker(&["ps", "--all", "--quiet", &project, &service])
    }

    fn wait_until_healthy(&self) {
        for container in MEMBERS.map(|member| self.container(member)) {
            wait_until("a health check", || {
                docker(&["inspect", "--format={{.State.Health.Status}}", &container]) == "healthy"
            });
        }
    }

    /// Runs a command in a container that no fault touches for long.
    fn tidewheel(&self, arguments: &[&str]) -> Outcome {
        Process::run(Command::new("docker").args(["exec", &self.container("executor-3"), "tidewheel"]).args(arguments))
    }

    fn status(&self) -> Option<Value> {
        serde_json::from_str(&self.tidewheel(&["status", "--json"]).stdout).ok()
    }

    fn leader(&self) -> String {
        format!("driver-{}", wait_for("a leader", || self.status()?["leader"].as_u64()))
    }

    /// An executor that holds a partition, other than the one that runs commands.
    fn busy_executor(&self) -> &'static str {
        wait_for("an executor with partitions", || {
            let status = self.status()?;
            let mut busy = status["executors"].as_array()?.iter().filter(|each| each["partitions"] != json!([]));
            busy.find_map(|each| {
                MEMBERS[3..5].iter().copied().find(|member| each["address"] == format!("{member}:7078"))
            })
        })
    }
}

impl Drop for Compose {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.run(&["logs", "--no-color", "--tail=25"]).stdout);
        }
        self.run(&["down", "--volumes", "--timeout=1", "--rmi=all"]);
    }
}

#[test]
fn the_compose_cluster_gives_a_clean_runs_output_through_kills_and_partitions() {
    const FILES_PER_STEP: usize = 8;

    let data = Scratch::new(&jobs::endless(&job()));
    let compose = Compose::up(&data);
    assert_eq!(docker(&["inspect", "--format={{.Config.User}}", &compose.container("driver-1")]), "65532:65532");
    compose.tidewheel(&["submit", "/data/job.toml"]).success();

    // Each fault comes while files are being read, and the job must get through them before it is mended.
    let mut files = 0;
    let mut through = |fault: &dyn Fn()| {
        jobs::more_events(&data, files..files + FILES_PER_STEP - 1);
        fault();
        files += FILES_PER_STEP;
        jobs::more_events(&data, files - 1..files);
        wait_for("both queries to read every file", || {
            let status = compose.status()?;
            let mut queries = status["jobs"][0]["queries"].as_array()?.iter();
            queries
                .all(|query| {
                    query["totals"]["numInputRows"].as_u64() >= Some(files as u64 * 60)
                        && query["sources"][0]["backlog"] == 0
                })
                .then_some(())
        });
    };
    through(&|| {});
    let network = format!("{}_default", compose.name);
    let victims: [&dyn Fn() -> String; 2] = [&|| compose.leader(), &|| compose.busy_executor().to_owned()];
    for choose in victims {
        let container = compose.container(&choose());
        through(&|| drop(docker(&["kill", &container])));
        docker(&["start", &container]);

        let member = choose();
        let container = compose.container(&member);
        through(&|| drop(docker(&["network", "disconnect", &network, &container])));
        docker(&["network", "connect", "--alias", &member, &network, &container]);
    }
    let everything = MEMBERS.map(|member| compose.container(member));
    through(&|| {
        for verb in ["kill", "start"] {
            Process::run(Command::new("docker").arg(verb).args(&everything)).success();
        }
    });
    compose.tidewheel(&["stop", "test", "--drain"]).success();

    let clean = jobs::with_events(&job(), files);
    clean.run(&["--drain"]).success();
    for sink in ["out", "pairs"] {
        assert!(!clean.rows(sink).is_empty());
        assert_same_rows(&data.rows(sink), &clean.rows(sink), sink);
    }

    compose.tidewheel(&["submit", "/examples/flights/cluster.toml", "--wait", "--drain"]).success().prints("JFK");
    let flights =
        data.rows("flights/delays").iter().filter_map(|row| row.split(',').nth(3)?.parse::<u64>().ok()).sum::<u64>();
    assert_eq!(flights, 2 * 6_063);
}
