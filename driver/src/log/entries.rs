//! The log in memory, which is all that raft-rs reads.

use raft::eraftpb::{Entry, HardState, Snapshot};
use raft::{GetEntriesContext, RaftState, Storage, StorageError};
use tidewheel_proto::RaftSnapshot;

use super::wire;

/// The latest snapshot, and every entry since the one before it: a follower that is a little behind at a
/// compaction then needs no snapshot.
pub(super) struct Entries {
    initial: HardState,
    snapshot: RaftSnapshot,
    /// The index and the term of the entry before `entries[0]`.
    before: (u64, u64),
    entries: Vec<Entry>,
}

impl Entries {
    pub fn new(initial: HardState, snapshot: RaftSnapshot) -> Self {
        Self { initial, before: (snapshot.index, snapshot.term), snapshot, entries: Vec::new() }
    }

    pub fn latest_snapshot(&self) -> &RaftSnapshot {
        &self.snapshot
    }

    /// The entries that the latest snapshot does not hold.
    pub fn since_snapshot(&self) -> &[Entry] {
        &self.entries[self.position(self.snapshot.index + 1)..]
    }

    /// Adds entries, in place of any at the same or higher indexes.
    pub fn append(&mut self, entries: Vec<Entry>) {
        if let Some(first) = entries.first() {
            self.entries.truncate(self.position(first.index));
            self.entries.extend(entries);
        }
    }

    /// Takes a snapshot of this log's own entries.
    pub fn compact(&mut self, snapshot: RaftSnapshot) {
        let older = std::mem::replace(&mut self.snapshot, snapshot);
        self.entries.drain(..self.position(older.index + 1));
        self.before = (older.index, older.term);
    }

    /// Takes the leader's snapshot in place of everything.
    pub fn restore(&mut self, snapshot: RaftSnapshot) {
        *self = Self::new(self.initial.clone(), snapshot);
    }

    fn position(&self, index: u64) -> usize {
        (index - self.before.0 - 1) as usize
    }
}

impl Storage for Entries {
    fn initial_state(&self) -> raft::Result<RaftState> {
        Ok(RaftState::new(self.initial.clone(), wire::voters(&self.snapshot)))
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_size: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<Entry>> {
        if low <= self.before.0 {
            return Err(StorageError::Compacted.into());
        }
        let found = self.entries.get(self.position(low)..self.position(high)).ok_or(StorageError::Unavailable)?;
        let mut found = found.to_vec();
        raft::util::limit_size(&mut found, max_size.into());
        Ok(found)
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        match index.cmp(&self.before.0) {
            std::cmp::Ordering::Less => Err(StorageError::Compacted.into()),
            std::cmp::Ordering::Equal => Ok(self.before.1),
            std::cmp::Ordering::Greater => {
                Ok(self.entries.get(self.position(index)).ok_or(StorageError::Unavailable)?.term)
            }
        }
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.before.0 + 1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.before.0 + self.entries.len() as u64)
    }

    fn snapshot(&self, _request_index: u64, _to: u64) -> raft::Result<Snapshot> {
        Ok(wire::decode_snapshot(&self.snapshot))
    }
}
