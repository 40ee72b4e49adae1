//! Tasks, shuffle, operators and keyed state.
//!
//! An [`Executor`] holds some of each query's partitions and runs its part of every batch:
//!
//! ```text
//!  split ─▶ steps ─▶ sender ─▶ exchange ─▶ operator ─▶ steps ─▶ sink writer
//!           filter   keys,     in input    one for each          staged, for the
//!           project  late      order, with partition             driver to publish
//!           explode  rows,     back-           │
//!           lookup   combiner  pressure        ▼
//!                       │         ▲       state delta
//!                       └─ gRPC ──┘
//! ```
//!
//! | Module | Job |
//! | --- | --- |
//! | `service` | The gRPC calls, and the fencing of old attempts |
//! | `membership` | Serving as a process of its own: heartbeats, and the hand-over before it leaves |
//! | `query` | One attempt: the compiled plan, readers, static tables and partitions, all kept between batches |
//! | `batch` | One batch: a few threads that take tasks and operator turns from one schedule |
//! | `steps`, `shuffle` | Row-by-row work, and getting rows to the owners of their keys |
//! | `operators` | Aggregates, sessions, joins, deduplication and the rest, one to a file or folder |
//! | `state` | The one interface through which operators store and load state |
//!
//! The executor decides nothing. What a batch reads, its watermarks and its time all come from the driver's log,
//! and what it writes counts only once the driver has committed it.

mod batch;
mod columns;
mod inspect;
mod membership;
mod memory;
mod operators;
mod partition;
mod placement;
mod query;
mod service;
mod shuffle;
mod state;
mod steps;
mod time;

pub use inspect::{StoredState, inspect};
pub use membership::{ServeOptions, serve};
pub use service::{Connect, Executor, ExecutorConfig};

/// The stack that a thread needs to evaluate the most deeply nested query that the planner accepts.
pub const STACK_BYTES: usize = 64 << 20;
