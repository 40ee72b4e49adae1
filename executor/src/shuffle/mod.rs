//! Moving rows to the partitions that own their keys.
//!
//! A [`Sender`] turns a stage's rows into [`Block`]s, drops the late ones, pre-aggregates, and sorts them by
//! partition. Blocks for this executor are handed over as they are. Those for another are encoded and go to its
//! [`Peer`].

mod block;
mod peer;
mod sender;

pub(crate) use block::{Block, Pile, key_codec};
pub(crate) use peer::Peer;
pub(crate) use sender::Sender;
