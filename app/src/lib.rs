//! A stream processor that gives Spark Structured Streaming's results from one binary, and the library with which
//! to make that binary your own.
//!
//! Register functions and connectors by name on a [`Tidewheel`], and call [`Tidewheel::main`]. Your program then has
//! the whole `tidewheel` command line, so the one binary is your driver and your executor.
//!
//! ```no_run
//! fn main() -> std::process::ExitCode {
//!     tidewheel::Tidewheel::new().scalar("shout", |text: String| Ok(text.to_uppercase())).main()
//! }
//! ```
//!
//! | To | Use |
//! | --- | --- |
//! | Map, filter, reduce and flat-map in Rust | [`Tidewheel::scalar`], [`Tidewheel::aggregate`], [`Tidewheel::table_function`] |
//! | Keep your own state for each key | [`Keyed`] |
//! | Send rows anywhere | [`Tidewheel::foreach`], [`Tidewheel::foreach_batch`] |
//! | Add a source, a receiver or a sink | [`connectors`] |
//! | Describe a job in code | [`Job`] |
//! | Test a job | [`Tidewheel::start`], [`Queue`], [`ManualClock`] |
//!
//! Code never travels: a job names what it calls, and each process looks the name up in its own binary. Each kind of
//! function is an adapter from your closure to the trait that the built-in ones implement, so it is planned,
//! shuffled, checkpointed and recovered as they are. An error or a panic in it fails the one query that called it.

mod cli;
mod clock;
pub mod connectors;
mod functions;
mod job;
mod machine;
mod program;
mod running;
#[cfg(test)]
mod tests;
mod user_code;
mod values;

/// The version of Arrow that the library's arrays belong to.
pub use arrow;
pub use clock::ManualClock;
pub use connectors::foreach::{Batch, ForeachWriter};
pub use connectors::queue::Queue;
pub use functions::keyed::Keyed;
pub use functions::state::State;
pub use job::{Connector, Job, Query, View};
pub use program::Tidewheel;
pub use running::{Progress, RunningJob, RunningQuery, Status};
pub use tidewheel_aggregates::{Accumulator, AggregateFunction};
pub use tidewheel_error::{Error, ErrorKind, Result};
pub use tidewheel_job::{Extent, OutputMode, Trigger};
pub use tidewheel_plan::physical::Timeout;
pub use user_code::Outcome;
pub use values::{Row, Timestamp, Value};
