//! The steps of a stage that take more than an expression.

mod event_times;
mod generate;
mod lookup;

pub(crate) use event_times::measure;
pub(crate) use generate::{generate, windows};
pub(crate) use lookup::LookupTable;
