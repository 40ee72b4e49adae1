//! The file source's ranges and positions, as the log holds them.

use std::path::Path;

use prost::Message;
use tidewheel_error::{Context, Result};
use tidewheel_storage::Location;

use crate::file::pattern::Pattern;
use crate::file::stamp::FileStamp;
use crate::versioned;

/// How many of the last ranges a position keeps apart. Only those can be uncommitted, or not yet cleaned up.
const RECENT_RANGES: usize = 2;

const WHAT: &str = "a file source's offset";

/// Files under one root. A range is one of these, with its files in input order.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Files {
    /// Counts the source's ranges, from 0.
    #[prost(uint64, tag = "1")]
    pub log_offset: u64,
    #[prost(string, tag = "2")]
    pub root: String,
    /// See [`Pattern::spelling`].
    #[prost(string, tag = "3")]
    pub root_spelling: String,
    #[prost(message, repeated, tag = "4")]
    pub files: Vec<FileStamp>,
    /// The term in which they were listed.
    #[prost(uint64, tag = "5")]
    pub term: u64,
}

impl Files {
    pub(super) fn from_bytes(range: &[u8]) -> Result<Self> {
        versioned::decode(range, WHAT)
    }

    /// Where the files are now. If the job still spells its path the same, they moved with the job.
    pub(super) fn root(&self, pattern: &Pattern) -> Result<Location> {
        if self.root_spelling == pattern.spelling {
            Ok(pattern.root.clone())
        } else {
            Location::parse(&self.root, Path::new("/"))
        }
    }
}

/// The files that have been taken and are not yet too old to matter.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Position {
    /// One for each root that the source has had.
    #[prost(message, repeated, tag = "1")]
    pub earlier: Vec<Files>,
    /// The last ranges, oldest first.
    #[prost(message, repeated, tag = "2")]
    pub recent: Vec<Files>,
    /// How many files have been forgotten.
    #[prost(uint64, tag = "3")]
    pub forgotten: u64,
    /// The newest time of those. Nothing that old is new, even if `maxFileAge` is raised later.
    #[prost(int64, optional, tag = "4")]
    pub forgotten_until_ms: Option<i64>,
}

/// The names in a folder are much alike, so a position shrinks several times over.
#[derive(Clone, PartialEq, Message)]
struct Compressed {
    #[prost(bytes = "vec", tag = "1")]
    zstd: Vec<u8>,
}

impl Position {
    pub(super) fn from_bytes(position: &[u8]) -> Result<Self> {
        let Compressed { zstd } = versioned::decode(position, WHAT)?;
        versioned::decode(&zstd::decode_all(zstd.as_slice()).at(|| WHAT)?, WHAT)
    }

    pub(super) fn to_bytes(&self) -> Result<Vec<u8>> {
        Ok(versioned::encode(&Compressed { zstd: zstd::bulk::compress(&versioned::encode(self), 1)? }))
    }

    pub(super) fn next_log_offset(&self) -> u64 {
        self.recent.last().map_or(0, |range| range.log_offset + 1)
    }

    pub(super) fn groups(&self) -> impl Iterator<Item = &Files> {
        self.earlier.iter().chain(&self.recent)
    }

    pub(super) fn advance(mut self, ranges: Vec<Files>, max_age_ms: i64) -> Self {
        self.recent.extend(ranges);
        for mut range in self.recent.drain(..self.recent.len().saturating_sub(RECENT_RANGES)) {
            range.files.iter_mut().for_each(|file| file.tail_hash = None);
            let same_root = |group: &&mut Files| group.root == range.root && group.root_spelling == range.root_spelling;
            match self.earlier.iter_mut().find(same_root) {
                Some(group) => group.files.append(&mut range.files),
                None => self.earlier.push(range),
            }
        }
        let newest_ms = self.groups().flat_map(|group| &group.files).map(|file| file.modified_ms).max();
        let horizon_ms = newest_ms.unwrap_or(i64::MIN).saturating_sub(max_age_ms);
        for group in &mut self.earlier {
            for file in group.files.extract_if(.., |file| file.modified_ms < horizon_ms) {
                self.forgotten += 1;
                self.forgotten_until_ms = self.forgotten_until_ms.max(Some(file.modified_ms));
            }
        }
        self.earlier.retain(|group| !group.files.is_empty());
        self
    }
}
