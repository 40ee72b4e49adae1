//! Child processes that never outlive their test.

use std::fmt::{self, Display};
use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, ExitStatus, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::output::Batch;
use crate::wait::poll;

/// How much of a log a failing test prints.
const LOG_TAIL_LINES: usize = 40;

/// A running program whose output is kept. Dropping it kills it, and shows its log if the test is failing.
#[derive(Debug)]
pub struct Process {
    command_line: String,
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Process {
    /// Starts any program.
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().expect("a temporary file"));
        let handle = |file: &NamedTempFile| file.reopen().expect("a temporary file opens");
        let command_line = format!("{:?} {:?}", command.get_program(), command.get_args().collect::<Vec<_>>());
        match command.stdin(Stdio::null()).stdout(handle(&stdout)).stderr(handle(&stderr)).spawn() {
            Ok(child) => Self { command_line, child, stdout, stderr },
            Err(error) => panic!("cannot start {command_line}: {error}; `make test-all` installs the services"),
        }
    }

    /// Runs any program to its end.
    #[track_caller]
    pub fn run(command: &mut Command) -> Outcome {
        Self::spawn(command).wait()
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Its standard output so far.
    pub fn stdout(&self) -> String {
        read(&self.stdout)
    }

    /// Its standard error so far.
    pub fn stderr(&self) -> String {
        read(&self.stderr)
    }

    /// What a console sink with `style = "json"` has printed so far.
    pub fn batches(&self) -> Vec<Batch> {
        let stdout = self.stdout();
        Batch::parse_all(&stdout[..stdout.rfind('\n').unwrap_or(0)])
    }

    /// Whether it has yet to exit.
    pub fn is_running(&mut self) -> bool {
        self.status().is_none()
    }

    /// Sends it a signal, unless it has exited.
    pub fn signal(&mut self, signal: Signal) {
        if self.is_running() {
            kill(Pid::from_raw(self.id().cast_signed()), signal).expect("a child takes signals");
        }
    }

    /// Waits until `condition` holds, and fails at once if the process exits first.
    #[track_caller]
    pub fn wait_until(&mut self, what: &str, mut condition: impl FnMut(&Self) -> bool) {
        let outcome = poll(|| {
            let exited = self.status();
            if condition(self) { Some(Ok(())) } else { exited.map(Err) }
        });
        match outcome {
            Some(Ok(())) => {}
            Some(Err(status)) => panic!("the process ended ({status}) before {what}"),
            None => panic!("timed out waiting for {what}"),
        }
    }

    /// Waits until its standard error holds `text`.
    #[track_caller]
    pub fn wait_for_log(&mut self, text: &str) {
        self.wait_until(&format!("a log line with {text:?}"), |process| process.stderr().contains(text));
    }

    /// Waits for it to exit.
    #[track_caller]
    pub fn wait(&mut self) -> Outcome {
        let Some(status) = poll(|| self.status()) else { panic!("timed out waiting for the process to exit") };
        Outcome { code: status.code(), signal: status.signal(), stdout: self.stdout(), stderr: self.stderr() }
    }

    /// Sends SIGTERM and waits.
    #[track_caller]
    pub fn terminate(&mut self) -> Outcome {
        self.signal(Signal::SIGTERM);
        self.wait()
    }

    /// Sends SIGKILL and waits.
    #[track_caller]
    pub fn kill(&mut self) -> Outcome {
        self.signal(Signal::SIGKILL);
        self.wait()
    }

    fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("a child can be waited for")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if the child is already gone.
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- the log of {}\n{}", self.command_line, tail(&self.stderr()));
        }
    }
}

/// How a process ended.
#[derive(Clone, Debug)]
pub struct Outcome {
    /// Its exit code, unless a signal ended it.
    pub code: Option<i32>,
    /// The signal that ended it.
    pub signal: Option<i32>,
    /// Its standard output.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
}

impl Outcome {
    /// Requires exit code 0.
    #[track_caller]
    pub fn success(self) -> Self {
        self.exits(0)
    }

    /// Requires an exit code, and no panic.
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert!(self.code == Some(code) && !self.stderr.contains("panicked at"), "expected exit {code}, got {self}");
        self
    }

    /// Whether it aborted at a crash point.
    pub fn crashed(&self) -> bool {
        self.signal == Some(Signal::SIGABRT as i32) && self.stderr.contains("crash point")
    }

    /// Requires that standard error holds `text`.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.stderr.contains(text), "expected {text:?} on standard error, got {self}");
        self
    }

    /// Requires that standard output holds `text`.
    #[track_caller]
    pub fn prints(self, text: &str) -> Self {
        assert!(self.stdout.contains(text), "expected {text:?} on standard output, got:\n{}", self.stdout);
        self
    }

    /// Standard output as one JSON value.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error} in {:?}; {self}", self.stdout))
    }

    /// What a console sink with `style = "json"` printed.
    pub fn batches(&self) -> Vec<Batch> {
        Batch::parse_all(&self.stdout)
    }
}

impl Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.code, self.signal) {
            (Some(code), _) => write!(f, "exit {code}")?,
            (None, signal) => write!(f, "signal {}", signal.unwrap_or_default())?,
        }
        write!(f, ":\n{}", tail(&self.stderr))
    }
}

fn read(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&fs::read(file).expect("a process's output can be read")).into_owned()
}

fn tail(log: &str) -> String {
    let lines: Vec<_> = log.lines().collect();
    lines[lines.len().saturating_sub(LOG_TAIL_LINES)..].join("\n")
}
