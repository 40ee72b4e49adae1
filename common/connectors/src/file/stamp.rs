//! What is recorded about a file, so that it can be read again.

use prost::Message;
use tidewheel_error::Result;
use tidewheel_storage::{Entry, Location};
use xxhash_rust::xxh3::xxh3_64;

/// How much of a file's end is hashed.
const TAIL_BYTES: u64 = 1024;

/// A file as it was when it was listed.
#[derive(Clone, PartialEq, Eq, Message)]
pub(super) struct FileStamp {
    /// Its path from the root of its pattern, which is empty if the root is the file.
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(uint64, tag = "2")]
    pub len: u64,
    #[prost(int64, tag = "3")]
    pub modified_ms: i64,
    /// Tells a file that has since grown from one that was replaced. It is set only for a local file of whole
    /// lines: any other that grows was caught half written, and its first `len` bytes are of no use.
    #[prost(fixed64, optional, tag = "4")]
    pub tail_hash: Option<u64>,
}

impl FileStamp {
    pub(super) fn new(name: String, entry: &Entry) -> Self {
        Self { name, len: entry.size, modified_ms: entry.modified_ms, tail_hash: None }
    }

    pub(super) fn matches(&self, entry: &Entry) -> bool {
        (self.len, self.modified_ms) == (entry.size, entry.modified_ms)
    }

    /// The hash of the bytes with which the file ended, if they end a line.
    pub(super) fn hash_tail(&self, file: &Location) -> Result<Option<u64>> {
        let tail = file.read_range(self.len.saturating_sub(TAIL_BYTES)..self.len)?;
        Ok(tail.ends_with(b"\n").then(|| xxh3_64(&tail)))
    }
}
