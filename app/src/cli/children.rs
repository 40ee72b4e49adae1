//! The executor processes of `run --executors N`.
//!
//! Each child reads a pipe that only its parent holds open. However the parent ends, `kill -9` included, the
//! kernel closes the pipe and the child exits.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::mpsc::Sender;
use std::thread;
use std::time::{Duration, Instant};

use tidewheel_error::{Context, Error, Result};
use tidewheel_rpc::Security;

use super::args::LogFormat;

/// The parent tells of children that it loses. A child would also warn whenever a run that has ended stops answering.
const CHILD_LOG_LEVEL: &str = "warn,tidewheel_executor::membership=error";
const RESTART_DELAY: Duration = Duration::from_millis(100);
/// A child that dies this many times in a row, each within [`SHORT_LIFE`] of starting, is not replaced again.
const MAX_SHORT_LIVES: u32 = 10;
const SHORT_LIFE: Duration = Duration::from_secs(30);

/// How to start the executors.
pub(super) struct Children {
    pub count: usize,
    /// For all of them together.
    pub cores: usize,
    /// For all of them together.
    pub memory: Option<u64>,
    pub security: Security,
    pub log_format: LogFormat,
    /// Is told why the job cannot go on.
    pub give_up: Sender<Error>,
}

impl Children {
    /// Starts them, and replaces any that dies for as long as this process lives.
    pub fn start(self, master: &str) -> Result<()> {
        for _ in 0..self.count {
            let (command, give_up) = (self.command(master)?, self.give_up.clone());
            let supervise = move || drop(give_up.send(keep_running(command)));
            thread::Builder::new().name("supervisor".to_owned()).spawn(supervise).at(|| "cannot start a thread")?;
        }
        Ok(())
    }

    fn command(&self, master: &str) -> Result<Command> {
        let mut command = Command::new(std::env::current_exe().at(|| "cannot find this program")?);
        command.args(["executor", "--attached", "--listen", "127.0.0.1:0", "--master", master]);
        command.args(["--cores", &self.cores.div_ceil(self.count).to_string()]);
        if let Some(memory) = self.memory {
            command.args(["--memory", &memory.div_ceil(self.count as u64).to_string()]);
        }
        command.args([
            "--log-level",
            CHILD_LOG_LEVEL,
            "--log-format",
            if self.log_format == LogFormat::Json { "json" } else { "text" },
        ]);
        let Security { token, tls_cert, tls_key, tls_ca, .. } = &self.security;
        for (option, path) in [("--tls-cert", tls_cert), ("--tls-key", tls_key), ("--tls-ca", tls_ca)] {
            command.args(path.iter().flat_map(|path| [option.as_ref(), path.as_os_str()]));
        }
        // Other users can read a process's arguments, but not its environment.
        command.envs(token.iter().map(|token| ("TIDEWHEEL_TOKEN", token)));
        // Ctrl-C goes to the terminal's whole process group, and the children must outlast the batch.
        command.stdin(Stdio::piped()).process_group(0);
        Ok(command)
    }
}

/// Returns only when there is no point in going on.
fn keep_running(mut command: Command) -> Error {
    let mut short_lives = 0;
    loop {
        let started = Instant::now();
        let ended = command.spawn().and_then(|mut child| {
            // `wait` would close the pipe first.
            let _pipe = child.stdin.take();
            child.wait()
        });
        let status = match ended {
            Ok(status) => status,
            Err(error) => return Error::from(error).at("cannot start an executor"),
        };
        short_lives = if started.elapsed() < SHORT_LIFE { short_lives + 1 } else { 0 };
        if short_lives == MAX_SHORT_LIVES {
            return Error::failed(format_args!(
                "an executor died {MAX_SHORT_LIVES} times in a row, soon after it started ({status}); if the system \
                 killed it for its memory, set a lower --memory"
            ));
        }
        tracing::warn!("an executor ended ({status}); starting another");
        thread::sleep(RESTART_DELAY);
    }
}

/// The child's half: exits as soon as the parent is gone. What it had not reported is garbage, as after a crash.
pub(super) fn exit_with_parent() -> Result<()> {
    let watch = || {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        std::process::exit(0)
    };
    thread::Builder::new().name("parent".to_owned()).spawn::<_, ()>(watch).map(drop).at(|| "cannot start a thread")
}
