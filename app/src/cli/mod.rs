//! The command line. Results go to standard output, and logs to standard error.

mod args;
mod children;
mod client;
mod logging;
mod progress_bar;
mod progress_file;
mod report;
mod run;
mod serve;
mod signals;
mod state;
mod table;

use std::io::{self, Write};
use std::process::ExitCode;
use std::thread;

use clap::{CommandFactory, Parser};
use tidewheel_error::{Context, Error, ErrorKind, Result};
use tidewheel_job::Job;
use tidewheel_plan::Extensions;
use tidewheel_rpc::{Network, Security};

use self::args::{Cli, Command, JobArgs, LogFormat};
use crate::machine;

const EXIT_FAILED: u8 = 1;
const EXIT_REFUSED: u8 = 2;

/// Runs the command that this process was started with. `built` is the job to use when none is named.
pub(crate) fn main(extensions: Extensions, built: Option<Job>) -> ExitCode {
    let Cli { command, logs } = Cli::parse();
    logging::start(&logs);
    let log_format = logs.format;
    // The main thread's stack is whatever the system gave it, which may be too small to compile a query.
    let worker = thread::Builder::new().name("command".to_owned()).stack_size(tidewheel_executor::STACK_BYTES);
    let outcome = match worker.spawn(move || dispatch(command, &extensions, built, log_format)) {
        Ok(worker) => worker.join().unwrap_or_else(|_| Err(Error::internal("the command panicked"))),
        Err(error) => Err(Error::from(error).at("cannot start a thread")),
    };
    outcome.map_or_else(
        |error| {
            logging::final_error(&error, log_format);
            ExitCode::from(if error.kind() == ErrorKind::Refused { EXIT_REFUSED } else { EXIT_FAILED })
        },
        |()| ExitCode::SUCCESS,
    )
}

fn dispatch(command: Command, extensions: &Extensions, built: Option<Job>, log_format: LogFormat) -> Result<()> {
    match command {
        Command::Run(args) => run::run(load(&args.job, built)?, &args, extensions, log_format),
        Command::Driver(args) => serve::driver(args, extensions),
        Command::Executor(args) => serve::executor(args, extensions),
        Command::Submit(args) => client::submit(&load(&args.job, built)?, &args),
        Command::List(args) => client::list(&args),
        Command::Status(args) => client::status(&args),
        Command::Stop(args) => client::stop(&args),
        Command::Health(args) => client::health(&args),
        Command::Explain(args) => print(tidewheel_plan::explain(&load(&args, built)?, extensions)?),
        Command::State(args) => state::show(&load(&args.job, built)?, &args, extensions),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "tidewheel", &mut script);
            print(script)
        }
    }
}

fn load(args: &JobArgs, built: Option<Job>) -> Result<Job> {
    let mut job = match &args.path {
        Some(path) => Job::load(path)?,
        None => {
            built.ok_or_else(|| Error::refused("no job was given: name its file, as in `tidewheel run job.toml`"))?
        }
    };
    args.conf.iter().try_for_each(|setting| job.override_conf(setting))?;
    logging::hide(job.secrets.clone());
    Ok(job)
}

/// The process's way onto the network, on a runtime that lasts until it exits. Nothing then waits for the
/// runtime's threads, or for their memory to be freed.
fn network(security: &Security) -> Result<Network> {
    let runtime = Box::leak(Box::new(machine::runtime()?));
    Network::new(security, runtime.handle().clone())
}

/// Writes a result. A reader that has seen enough, as `head` has, is no failure.
fn print(text: impl AsRef<[u8]>) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_ref()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.at(|| "cannot write to standard output"),
    }
}

fn print_json(value: &serde_json::Value) -> Result<()> {
    print(format!("{value:#}\n"))
}
