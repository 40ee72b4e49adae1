//! Aggregation.
//!
//! Before the shuffle, a [`Combiner`] reduces each task's rows to partial results by key and pane. The owner of
//! the key fans each pane out to its windows in an [`Aggregation`], or merges rows into [`Sessions`].

mod calls;
mod combiner;
mod groups;
mod session_list;
mod sessions;
mod windows;

pub(crate) use calls::Calls;
pub(crate) use combiner::Combiner;
pub(super) use sessions::Sessions;
pub(super) use windows::Aggregation;
