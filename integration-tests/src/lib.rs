//! The harness for tests that drive the real `tidewheel` binary.
//!
//! There are two test binaries. `main` needs only Rust and a C toolchain. `services` also needs what
//! `make test-all` installs, and fails if something is missing.
//!
//! A test writes a job and its input into a [`Scratch`] folder, runs it to an [`Outcome`] or starts it as a
//! [`Process`], and reads what came out. [`Cluster`] starts drivers and executors on loopback. Everything
//! here panics on failure, with the logs that explain it, and cleans up when it is dropped.

mod binary;
pub mod chaos;
mod cluster;
pub mod conformance;
pub mod contract;
pub mod events;
pub mod http;
pub mod jobs;
mod output;
mod ports;
mod process;
mod scratch;
mod wait;

pub use binary::{binary, command_of, repository, tidewheel};
pub use cluster::Cluster;
pub use nix::sys::signal::Signal;
pub use output::{Batch, assert_same_rows, files_under, sink_rows};
pub use ports::{free_address, free_port};
pub use process::{Outcome, Process};
pub use scratch::Scratch;
pub use wait::{PATIENCE, in_parallel, wait_for, wait_until};
