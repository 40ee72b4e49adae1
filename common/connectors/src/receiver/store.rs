//! Writes blocks, and keeps a deposed leader from acknowledging rows that nobody will read.
//!
//! A new owner leaves its mark and *then* lists the blocks. Every owner writes a block and *then* looks for a newer
//! mark, and acknowledges only if there is none. So every acknowledged block is in the next owner's listing. A block
//! is never overwritten: one that a deposed owner slips in under the next number is taken as input like any other.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use arrow::compute::concat_batches;
use bytes::Bytes;
use tidewheel_error::{Error, ErrorKind, Result};
use tidewheel_proto::Attempt;
use tidewheel_storage::Location;

use super::block::Block;
use super::keys::{self, Key, RecentKeys};
use super::{Delivery, Inbox};
use crate::ConnectorContext;

/// A block takes no more deliveries once it holds this much.
const BLOCK_BYTES: u64 = 8 << 20;

/// The least that a block adds to the backlog, which thereby also bounds the number of files.
const MIN_BLOCK_BYTES: u64 = 1024;

/// The pause before storage is tried again. It is tried until the query stops, and the receiver waits meanwhile.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// A durable block.
pub(super) struct Stored {
    pub(super) rows: u64,
    /// What it adds to the backlog.
    pub(super) bytes: u64,
    /// Those of its keys that no key file holds.
    pub(super) keys: Vec<Key>,
}

/// A receiver's part of the checkpoint, as one attempt sees it.
#[derive(Clone)]
pub(super) struct Folder {
    blocks: Location,
    owners: Location,
    attempt: Attempt,
}

impl Folder {
    pub(super) fn new(context: &ConnectorContext) -> Self {
        Self { blocks: context.folder.join("blocks"), owners: context.folder.join("owners"), attempt: context.attempt }
    }

    pub(super) fn block(&self, number: u64) -> Location {
        self.blocks.join(format!("{number:020}"))
    }

    /// Becomes the owner. Returns whether there was one before.
    pub(super) fn claim(&self) -> Result<bool> {
        let earlier = self.owners()?;
        self.check_owner(&earlier)?;
        self.owners.join(self.attempt.to_string()).write(&[])?;
        for owner in earlier.iter().filter(|&&owner| owner < self.attempt) {
            self.owners.join(owner.to_string()).delete()?;
        }
        Ok(!earlier.is_empty())
    }

    /// Every block's number and size. What a crash left half written is deleted.
    pub(super) fn list(&self) -> Result<BTreeMap<u64, u64>> {
        let mut blocks = BTreeMap::new();
        for entry in self.blocks.list()? {
            match entry.name.parse() {
                Ok(number) => drop(blocks.insert(number, entry.size)),
                Err(_) => self.blocks.join(entry.name).delete()?,
            }
        }
        if !blocks.is_empty() {
            // The last writer may have been killed between naming a block and making that name durable.
            self.blocks.sync_folder()?;
        }
        Ok(blocks)
    }

    fn owners(&self) -> Result<Vec<Attempt>> {
        Ok(self.owners.list()?.iter().filter_map(|entry| entry.name.parse().ok()).collect())
    }

    fn check_owner(&self, owners: &[Attempt]) -> Result<()> {
        if owners.iter().any(|&owner| owner > self.attempt) {
            return Err(Error::transient("another driver has taken over this source"));
        }
        Ok(())
    }
}

/// The one writer of a folder's blocks.
pub(super) struct Store {
    pub(super) folder: Folder,
    pub(super) inbox: Inbox,
    pub(super) recent: RecentKeys,
    /// The number of the next block.
    pub(super) next: u64,
}

impl Store {
    /// Takes in the blocks before `end` that an earlier owner left unplanned.
    pub(super) fn recover(&mut self, end: u64) -> Result<()> {
        while self.next < end {
            let file = self.folder.block(self.next);
            let missing =
                || Error::failed("this block of received rows is missing; restore it, or use a new checkpoint");
            self.admit(file.read_if_exists()?.ok_or_else(|| missing().at(&file))?)?;
        }
        Ok(())
    }

    /// Stores and answers deliveries until the inbox is sealed and empty.
    pub(super) fn run(mut self) {
        let mut failure: Option<Error> = None;
        loop {
            let (deliveries, replies) = self.inbox.take(BLOCK_BYTES);
            if deliveries.is_empty() {
                return;
            }
            let outcome = match failure.clone() {
                Some(error) => Err(error),
                None => Error::catch_panic("storing received rows", || self.append(&deliveries)),
            };
            self.inbox.release(deliveries.iter().map(Delivery::bytes).sum());
            if let Err(error) = &outcome {
                failure = Some(error.clone());
                self.inbox.fail(error.clone());
            }
            for (index, reply) in replies.into_iter().enumerate() {
                reply(outcome.as_ref().map(|is_new| is_new[index]).map_err(Error::clone));
            }
        }
    }

    /// Writes the deliveries that are new as one block, and says which those were.
    fn append(&mut self, deliveries: &[Delivery]) -> Result<Vec<bool>> {
        loop {
            let mut in_block = HashSet::new();
            let mut is_new_key = |key: Key| !self.recent.contains(&key) && in_block.insert(key);
            let is_new: Vec<bool> =
                deliveries.iter().map(|delivery| delivery.key.is_none_or(&mut is_new_key)).collect();
            let new: Vec<&Delivery> =
                deliveries.iter().zip(&is_new).filter(|(_, new)| **new).map(|(it, _)| it).collect();
            let Some(first) = new.first() else { return Ok(is_new) };

            let mut block = Block::new(&concat_batches(first.rows.schema_ref(), new.iter().map(|it| &it.rows))?)?;
            block.malformed = new.iter().flat_map(|delivery| delivery.malformed.iter().cloned()).collect();
            block.keys = new.iter().filter_map(|delivery| delivery.key).flatten().collect();
            block.writer = self.folder.attempt.to_string();
            let ours = Bytes::from(block.seal());

            let stored = self.write(&ours)?;
            self.folder.check_owner(&self.retrying(|| self.folder.owners())?)?;
            let is_ours = stored == ours;
            self.admit(stored)?;
            if is_ours {
                return Ok(is_new);
            }
        }
    }

    /// Writes the next block unless there is one, and gives what is then stored.
    fn write(&self, sealed: &Bytes) -> Result<Bytes> {
        let file = self.folder.block(self.next);
        self.retrying(|| {
            if file.write_if_absent(sealed)? {
                return Ok(sealed.clone());
            }
            self.folder.blocks.sync_folder()?;
            file.read_if_exists()?.ok_or_else(|| Error::transient("another driver deleted this block").at(&file))
        })
    }

    fn admit(&mut self, sealed: Bytes) -> Result<()> {
        let bytes = MIN_BLOCK_BYTES.max(sealed.len() as u64);
        let block = Block::open(sealed, &self.folder.block(self.next))?;
        self.inbox.add(Stored { rows: block.row_count, bytes, keys: self.recent.extend(keys::unpack(&block.keys)) });
        self.next += 1;
        Ok(())
    }

    fn retrying<T>(&self, action: impl Fn() -> Result<T>) -> Result<T> {
        loop {
            match action() {
                Err(error) if error.kind() == ErrorKind::Transient && !self.inbox.is_closed() => {
                    tracing::warn!("cannot store received rows, and will try again: {error}");
                    self.inbox.pause(RETRY_PAUSE);
                }
                outcome => return outcome,
            }
        }
    }
}
