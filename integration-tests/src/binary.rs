//! Finds the binary under test.

use std::env;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use serde_json::Value;

/// The root of the checkout.
pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("this crate is inside the workspace")
}

/// The binary that `TIDEWHEEL_BIN` names, or else one that Cargo has just brought up to date.
pub fn binary() -> &'static Path {
    static BINARY: OnceLock<PathBuf> = OnceLock::new();
    BINARY.get_or_init(|| match env::var_os("TIDEWHEEL_BIN") {
        Some(path) => Path::new(&path).canonicalize().expect("TIDEWHEEL_BIN names a file, by its absolute path"),
        None => build(),
    })
}

/// A command line of the binary, free of any settings in the developer's environment.
pub fn tidewheel(arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
    command_of(binary(), arguments)
}

/// The same for any program that has Tidewheel's command line.
pub fn command_of(program: &Path, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
    let mut command = Command::new(program);
    command.args(arguments);
    remove_variables(&mut command, &["TIDEWHEEL_", "RUST_LOG"]);
    command
}

/// Cargo gives up its lock on the target folder before it runs tests, so this cannot deadlock.
fn build() -> PathBuf {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(repository()).args(["build", "-p", "tidewheel"]);
    cargo.arg("--message-format=json-render-diagnostics");
    // Some build scripts watch the variables that Cargo sets for a test, and would run again.
    remove_variables(&mut cargo, &["CARGO_PKG_", "CARGO_MANIFEST_"]);
    let output = cargo.output().expect("cargo starts");
    assert!(output.status.success(), "cannot build tidewheel:\n{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout)
        .lines()
        .filter_map(|line| serde_json::from_str::<Value>(line).ok())
        .find_map(|message| message["executable"].as_str().map(PathBuf::from))
        .expect("cargo names the binary that it built")
}

fn remove_variables(command: &mut Command, prefixes: &[&str]) {
    for (name, _) in env::vars_os() {
        if prefixes.iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            command.env_remove(name);
        }
    }
}
