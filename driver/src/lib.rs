//! The driver: it decides what each batch reads, keeps the log that makes that final, and publishes the result.
//!
//! There is one engine and two ways to start it. [`run`] runs a job in this process, with a one-voter log inside
//! the checkpoint. A [`Driver`] is one of a raft group that takes jobs from a [`Client`].
//!
//! The core has no clock, randomness or I/O, and a seeded simulation drives it through every kind of fault:
//!
//! | Module | Job |
//! | --- | --- |
//! | `trigger` | One query's part of the commit protocol: events in, commands out |
//! | `catalog` | What the log's records add up to |
//! | `log` | Raft, and the journals under it |
//! | `placement` | Which executor holds which key groups |
//!
//! Around it:
//!
//! | Module | Job |
//! | --- | --- |
//! | `query` | Carries out a trigger loop's commands, on three threads: the loop's, the sources' and the sinks' |
//! | `pool` | The executors that there are |
//! | `stored`, `accept` | Reading a checkpoint, and deciding whether a job may run over it |
//! | `local`, `cluster` | The two ways to start |
//! | `status`, [`web`] | What they tell of themselves |
//!
//! Functions block unless they are `async`, and must then not be called from async code.

mod accept;
mod catalog;
mod clock;
mod cluster;
mod crash;
mod local;
mod log;
mod placement;
mod pool;
mod query;
#[cfg(test)]
mod simulation;
mod status;
mod stored;
mod trigger;
pub mod web;

pub use accept::compile_stored;
pub use clock::Clock;
pub use cluster::{Client, Driver, DriverOptions, Submission};
pub use crash::CRASH_POINTS;
pub use local::{Executors, JobHandle, Listener, QueryHandle, RunOptions, run};
pub use status::Observer;
pub use stored::{StoredQuery, read_checkpoint};
