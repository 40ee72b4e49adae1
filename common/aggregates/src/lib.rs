//! Spark's aggregate and analytic functions over Arrow arrays.

mod accumulator;

pub use accumulator::{Accumulator, AggregateFunction};
