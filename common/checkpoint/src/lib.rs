//! The layout and encoding of stored state.
//!
//! Whatever Tidewheel stores goes in an [`envelope`], which names its format and version and ends in a
//! checksum. [`layout`] says where things go in a query's part of the checkpoint. A query's [`state`] is a
//! list of files of [`rows`], which each commit changes. The [`manifest`] says who owns it all.

pub mod envelope;
pub mod layout;
pub mod manifest;
pub mod rows;
pub mod state;
