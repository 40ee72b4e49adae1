//! The commands and their options. The doc comments here are the text of `--help`.

use std::path::PathBuf;

use clap::builder::RangedU64ValueParser;
use clap::{Args, Parser, Subcommand, ValueEnum};
use tidewheel_rpc::Security;
use tracing_subscriber::filter::Targets;

const MAX_LOCAL_EXECUTORS: u64 = 256;
const MAX_CORES: u64 = 1024;

/// A stream processor that gives Spark Structured Streaming's results from one binary
#[derive(Parser)]
#[command(
    name = "tidewheel",
    version,
    after_help = "\
Examples:
  tidewheel explain job.toml      Check a job and see its plan
  tidewheel run job.toml          Run it here, resuming from its checkpoint
  tidewheel help run              See one command's options and examples

Exit codes: 0 done or stopped cleanly, 1 failed while running, 2 refused before any batch."
)]
pub(super) struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub logs: LogArgs,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Run a job here, resuming from its checkpoint
    #[command(after_help = "\
Examples:
  tidewheel run job.toml --ui 127.0.0.1:4040
  tidewheel run job.toml --drain --progress progress.jsonl
  tidewheel run job.toml --executors 2 --conf spark.sql.shuffle.partitions=8

Ctrl-C and SIGTERM finish the current batch and exit 0. A second Ctrl-C exits at once, and loses nothing.")]
    Run(RunArgs),
    /// Check a job, and print its schemas, its stages and what bounds its state
    #[command(after_help = "Example:\n  tidewheel explain job.toml")]
    Explain(JobArgs),
    /// Read a job's checkpoint: batches, offsets, watermarks and state rows
    #[command(after_help = "\
Examples:
  tidewheel state job.toml
  tidewheel state job.toml --query counts --operator 0-aggregate --json")]
    State(StateArgs),
    /// Start one of a cluster's drivers
    #[command(after_help = "\
Examples:
  tidewheel driver --id 1 --listen 127.0.0.1:7077 --data-dir driver-1 --ui 127.0.0.1:4040
  TIDEWHEEL_TOKEN=secret tidewheel driver --id 2 --listen 0.0.0.0:7077 --data-dir /var/lib/tidewheel \\
      --peers 1=a:7077,2=b:7077,3=c:7077")]
    Driver(DriverArgs),
    /// Start one of a cluster's executors
    #[command(after_help = "\
Examples:
  tidewheel executor --master 127.0.0.1:7077 --listen 127.0.0.1:7078
  TIDEWHEEL_TOKEN=secret tidewheel executor --master a:7077,b:7077,c:7077 --listen 0.0.0.0:7078 \\
      --advertise d:7078 --cores 8 --memory 24g")]
    Executor(ExecutorArgs),
    /// Hand a job to a cluster
    #[command(after_help = "Example:\n  tidewheel submit job.toml --master a:7077,b:7077,c:7077 --wait")]
    Submit(SubmitArgs),
    /// List a cluster's jobs
    #[command(after_help = "Example:\n  tidewheel list --master 127.0.0.1:7077")]
    List(ReportArgs),
    /// Show a job's progress and diagnosis, or with no name, the whole cluster
    #[command(after_help = "Example:\n  tidewheel status word-count --master 127.0.0.1:7077 --json")]
    Status(StatusArgs),
    /// Stop a cluster's job after its current batch
    #[command(after_help = "Example:\n  tidewheel stop word-count --master 127.0.0.1:7077 --drain")]
    Stop(StopArgs),
    /// Exit 0 if a driver or an executor answers its health check
    #[command(after_help = "Example:\n  tidewheel health 127.0.0.1:7077")]
    Health(HealthArgs),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(tidewheel completions bash)")]
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
pub(super) struct JobArgs {
    /// The job file
    #[arg(value_name = "JOB")]
    pub path: Option<PathBuf>,
    /// Override a setting of the job's `conf` table
    #[arg(long, value_name = "KEY=VALUE")]
    pub conf: Vec<String>,
}

/// What `run` and `submit` share.
#[derive(Args)]
pub(super) struct LaunchArgs {
    /// Append a line of JSON for each batch, shaped like Spark's StreamingQueryProgress
    #[arg(long, value_name = "FILE")]
    pub progress: Option<PathBuf>,
    /// At the end of the input, emit every open window and mark the checkpoint finished
    #[arg(long)]
    pub drain: bool,
}

#[derive(Args)]
pub(super) struct ResourceArgs {
    /// How many tasks run at once [default: one for each core]
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_CORES))]
    pub cores: Option<usize>,
    /// The limit on state and buffers, such as 512m or 4g [default: 75% of the machine's or cgroup's memory]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub memory: Option<u64>,
}

#[derive(Args)]
pub(super) struct RunArgs {
    #[command(flatten)]
    pub job: JobArgs,
    #[command(flatten)]
    pub launch: LaunchArgs,
    /// Start this many executor processes, which share --cores and --memory
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_LOCAL_EXECUTORS))]
    pub executors: Option<usize>,
    /// Serve the web page and metrics at this address
    #[arg(long, value_name = "ADDR")]
    pub ui: Option<String>,
    #[command(flatten)]
    pub resources: ResourceArgs,
    #[command(flatten)]
    pub security: SecurityArgs,
}

#[derive(Args)]
pub(super) struct StateArgs {
    #[command(flatten)]
    pub job: JobArgs,
    /// Show only this query
    #[arg(long, value_name = "NAME")]
    pub query: Option<String>,
    /// Show only this operator's rows
    #[arg(long, value_name = "NAME")]
    pub operator: Option<String>,
    /// The most rows to show of each operator; 0 reads no state [default: 20, or all with --json]
    #[arg(long, value_name = "N")]
    pub limit: Option<usize>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub(super) struct DriverArgs {
    /// This driver's number, from 1
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    pub id: u64,
    /// Where to serve other drivers, executors and clients
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7077")]
    pub listen: String,
    /// The folder for this driver's copy of the log
    #[arg(long, value_name = "DIR")]
    pub data_dir: PathBuf,
    /// Every driver of the group, this one included [default: a group of one]
    #[arg(long, value_name = "ID=ADDR,...", env = "TIDEWHEEL_PEERS", value_delimiter = ',', value_parser = peer)]
    pub peers: Vec<(u64, String)>,
    /// Serve the web page and metrics at this address
    #[arg(long, value_name = "ADDR")]
    pub ui: Option<String>,
    #[command(flatten)]
    pub security: SecurityArgs,
}

#[derive(Args)]
pub(super) struct ExecutorArgs {
    /// Where to serve drivers and other executors
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0")]
    pub listen: String,
    /// The address at which others reach it, if that is not --listen
    #[arg(long, value_name = "ADDR")]
    pub advertise: Option<String>,
    /// Exit when standard input closes
    #[arg(long, hide = true)]
    pub attached: bool,
    #[command(flatten)]
    pub resources: ResourceArgs,
    #[command(flatten)]
    pub cluster: ClusterArgs,
}

#[derive(Args)]
pub(super) struct SubmitArgs {
    #[command(flatten)]
    pub job: JobArgs,
    #[command(flatten)]
    pub launch: LaunchArgs,
    /// Follow the job through failovers, and exit as `run` would; --progress implies it
    #[arg(long)]
    pub wait: bool,
    #[command(flatten)]
    pub cluster: ClusterArgs,
}

#[derive(Args)]
pub(super) struct ReportArgs {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub cluster: ClusterArgs,
}

#[derive(Args)]
pub(super) struct StatusArgs {
    /// The job's name
    pub job_name: Option<String>,
    #[command(flatten)]
    pub report: ReportArgs,
}

#[derive(Args)]
pub(super) struct StopArgs {
    /// The job's name
    pub job_name: String,
    /// First emit every open window, and mark the checkpoint finished
    #[arg(long)]
    pub drain: bool,
    #[command(flatten)]
    pub report: ReportArgs,
}

#[derive(Args)]
pub(super) struct HealthArgs {
    /// Where it listens
    #[arg(value_name = "ADDR")]
    pub address: String,
    #[command(flatten)]
    pub security: SecurityArgs,
}

#[derive(Args)]
pub(super) struct ClusterArgs {
    /// The drivers; any that answers will do
    #[arg(long, value_name = "ADDR,...", env = "TIDEWHEEL_MASTER", value_delimiter = ',', required = true)]
    pub master: Vec<String>,
    #[command(flatten)]
    pub security: SecurityArgs,
}

#[derive(Args)]
pub(super) struct SecurityArgs {
    /// The secret that a cluster's members and clients share; the variable keeps it out of `ps`
    #[arg(long, env = "TIDEWHEEL_TOKEN", hide_env_values = true, help_heading = "Security")]
    token: Option<String>,
    /// Allow listening beyond loopback with no token
    #[arg(long, help_heading = "Security")]
    insecure: bool,
    /// This process's certificate chain, in PEM; it turns on TLS
    #[arg(long, value_name = "FILE", env = "TIDEWHEEL_TLS_CERT", help_heading = "Security")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", env = "TIDEWHEEL_TLS_KEY", help_heading = "Security")]
    tls_key: Option<PathBuf>,
    /// The authorities that vouch for other processes, in PEM [default: --tls-cert]
    #[arg(long, value_name = "FILE", env = "TIDEWHEEL_TLS_CA", help_heading = "Security")]
    tls_ca: Option<PathBuf>,
}

impl SecurityArgs {
    pub fn settings(&self) -> Security {
        Security {
            token: self.token.clone(),
            insecure: self.insecure,
            tls_cert: self.tls_cert.clone(),
            tls_key: self.tls_key.clone(),
            tls_ca: self.tls_ca.clone(),
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Logs")]
pub(super) struct LogArgs {
    /// The form of log lines on standard error
    #[arg(long = "log-format", global = true, env = "TIDEWHEEL_LOG_FORMAT", default_value = "text")]
    pub format: LogFormat,
    /// error, warn, info or debug; or a list such as info,tidewheel_driver=debug
    #[arg(long = "log-level", global = true, env = "TIDEWHEEL_LOG", default_value = "info", value_parser = levels)]
    pub level: Targets,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum LogFormat {
    Text,
    Json,
}

fn size(text: &str) -> Result<u64, &'static str> {
    tidewheel_job::parse_bytes(text).filter(|&bytes| bytes > 0).ok_or("write a size such as 512m or 4g")
}

fn peer(text: &str) -> Result<(u64, String), &'static str> {
    let parsed =
        text.split_once('=').and_then(|(id, address)| Some((id.trim().parse().ok()?, address.trim().to_owned())));
    parsed.ok_or("write each driver as ID=HOST:PORT")
}

/// A level alone is for Tidewheel's own logs. Libraries say much that is no use to a user.
fn levels(text: &str) -> Result<Targets, String> {
    let targets =
        text.split(',').map(|part| if part.contains('=') { part.to_owned() } else { format!("tidewheel={part}") });
    targets.collect::<Vec<_>>().join(",").parse().map_err(|error| format!("{error}"))
}
