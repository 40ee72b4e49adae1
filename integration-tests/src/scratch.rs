//! A job in a temporary folder.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use serde_json::Value;
use tempfile::TempDir;

use crate::{Outcome, Process, files_under, sink_rows, tidewheel};

/// A temporary folder that holds `job.toml`. Names are relative to it, and commands start in it.
#[derive(Debug)]
pub struct Scratch {
    folder: TempDir,
    first_modified: SystemTime,
    written: AtomicU64,
}

impl Scratch {
    /// A folder with nothing in it.
    pub fn empty() -> Self {
        let folder = tempfile::Builder::new().prefix("tidewheel-test-").tempdir().expect("a temporary folder");
        Self { folder, first_modified: SystemTime::now() - Duration::from_secs(3600), written: AtomicU64::new(0) }
    }

    /// A folder with this job in it, and an empty folder for each of the job's local file sources.
    pub fn new(job: &str) -> Self {
        let scratch = Self::empty();
        scratch.write("job.toml", job);
        // A job that does not parse is a test's input too.
        let job = job.parse::<toml::Table>().unwrap_or_default();
        let sources = job.get("sources").and_then(toml::Value::as_table).into_iter().flat_map(toml::Table::values);
        for path in sources.filter_map(|source| source.get("path")?.as_str()).filter(|path| !path.contains("://")) {
            let before_glob = path.split('*').next().unwrap_or(path);
            fs::create_dir_all(scratch.path(before_glob)).expect("a source's folder can be made");
        }
        scratch
    }

    /// The folder.
    pub fn root(&self) -> &Path {
        self.folder.path()
    }

    /// The full path of a name.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root().join(name)
    }

    /// The full path of `job.toml`.
    pub fn job(&self) -> String {
        self.path("job.toml").display().to_string()
    }

    /// Moves a file into place whole. Each file's modification time is a second after the one before.
    pub fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        let position = self.written.fetch_add(1, Ordering::Relaxed);
        let (staged, target) = (self.path(format!(".staged-{position}")), self.path(name));
        let place = || {
            fs::create_dir_all(target.parent().unwrap_or(self.root()))?;
            fs::write(&staged, content)?;
            File::open(&staged)?.set_modified(self.first_modified + Duration::from_secs(position))?;
            fs::rename(&staged, &target)
        };
        place().unwrap_or_else(|error| panic!("cannot write {}: {error}", target.display()));
    }

    /// A file's text, which is empty if the file is missing.
    pub fn read(&self, name: impl AsRef<Path>) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    /// Replaces some of the job's text, which must be there.
    #[track_caller]
    pub fn edit_job(&self, old: &str, new: &str) {
        let job = self.read("job.toml");
        assert!(job.contains(old), "the job has no {old:?}");
        self.write("job.toml", job.replace(old, new));
    }

    /// `tidewheel VERB job.toml ARGUMENTS...`, to adjust before it starts.
    pub fn command(&self, verb: &str, arguments: &[&str]) -> Command {
        let mut command = tidewheel([verb, &self.job()]);
        command.args(arguments).current_dir(self.root());
        command
    }

    /// Starts `tidewheel run`.
    #[track_caller]
    pub fn start(&self, arguments: &[&str]) -> Process {
        Process::spawn(&mut self.command("run", arguments))
    }

    /// Runs `tidewheel run` to its end.
    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> Outcome {
        self.start(arguments).wait()
    }

    /// Runs `tidewheel run` until it passes a crash point, given as `NAME` or `NAME:N`, or else to its end.
    #[track_caller]
    pub fn crash_at(&self, point: &str, arguments: &[&str]) -> Outcome {
        Process::run(self.command("run", arguments).env("TIDEWHEEL_CRASH_AT", point))
    }

    /// See [`sink_rows`].
    pub fn rows(&self, folder: &str) -> Vec<String> {
        sink_rows(&self.path(folder))
    }

    /// The whole lines of a `--progress` file.
    pub fn progress(&self, name: &str) -> Vec<Value> {
        let text = self.read(name);
        let lines = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        lines.map(|line| serde_json::from_str(line).expect("a line of progress is JSON")).collect()
    }

    /// Every file under a folder with its content, to show that nothing changed or to put it all back.
    pub fn contents(&self, folder: &str) -> BTreeMap<PathBuf, Vec<u8>> {
        let entry = |path: PathBuf| {
            let name = path.strip_prefix(self.root()).expect("a file is under its folder").to_owned();
            (name, fs::read(&path).expect("a listed file can be read"))
        };
        files_under(&self.path(folder)).into_iter().map(entry).collect()
    }
}
