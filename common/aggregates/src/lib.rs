//! Spark's aggregate and analytic functions over Arrow arrays.
//!
//! The planner gives a call to the [`AggregateRegistry`], which checks it as Spark would, casts its arguments,
//! takes out the constant ones, and returns an [`AggregateFunction`]. An operator asks that for an
//! [`Accumulator`], which holds the running results of all the operator's groups in flat vectors.
//!
//! ```text
//! rows --update--> accumulator --state--> shuffle, checkpoint --merge--> accumulator --finish--> results
//! ```
//!
//! The columns that `state` gives are written to checkpoints, so they are a stored format: `recorded/state.txt`
//! pins them. The answers, down to the order of floating-point operations, are Spark's: `recorded/answers.tsv`
//! holds them as recorded from Spark.
//!
//! A call with an `OVER` clause becomes an [`AnalyticCall`], which runs over rows that the executor has sorted.

mod accumulator;
mod analytic;
mod arguments;
mod call;
mod columns;
mod fold;
mod functions;
mod packing;
mod registry;
#[cfg(test)]
mod tests;

pub use accumulator::{Accumulator, AggregateFunction};
pub use analytic::AnalyticCall;
pub use call::{CallSpec, FrameBound, FrameSpec, OrderBy, Over};
pub use registry::{AggregateRegistry, Resolved};
