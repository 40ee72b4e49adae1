//! The one interface between operators and stored state.
//!
//! An operator keeps its working state in memory, in whatever shape suits it. To outlive the process it declares
//! [`TableSpec`]s, stores the [`StateRows`] that each batch changed, and is given the live rows back when its
//! partition is loaded. Deltas, snapshots, eviction from storage and rescaling all happen on this side.

mod chain;
mod expiries;
mod live;
mod rows;
#[cfg(test)]
mod tests;
mod touched;

pub(crate) use chain::{Chain, Store};
pub(crate) use expiries::Expiries;
pub(crate) use live::{Reading, for_live_rows};
pub(crate) use rows::{REMOVED, StateRows, TableClock, TableSpec, Writes};
pub(crate) use touched::Touched;
