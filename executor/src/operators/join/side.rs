//! The rows that one side of a join holds, indexed by key and by expiry.

use arrow::array::ArrayRef;
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::SchemaRef;
use tidewheel_connectors::CHUNK_ROWS;
use tidewheel_error::{Error, Result};
use tidewheel_keys::ABSENT;
use tidewheel_plan::physical::OperatorInput;
use tidewheel_proto::BatchId;

use super::payload::{Address, Payload};
use crate::columns;
use crate::state::{Expiries, Touched};
use crate::time::Lifetime;

/// When chunks hold this many rows for each live one, the live ones are copied out of them.
const SPARSE: usize = 4;

/// A link in its key's list. `key` is [`ABSENT`] while the id is unused.
#[derive(Clone, Copy)]
struct Row {
    key: u32,
    older: u32,
    newer: u32,
    address: Address,
}

/// What a side that tracks matches needs to store a row again.
#[derive(Clone, Copy, Default)]
struct Tracking {
    /// Tells the row from the key's others in stored state.
    serial: i64,
    expiry: i64,
    matched: bool,
}

pub(super) struct Side {
    pub schema: SchemaRef,
    pub lifetime: Lifetime,
    pub tracks_matches: bool,
    pub expiries: Expiries,
    /// How many rows have found no match, if it tracks that.
    pub unmatched: usize,
    /// By key id.
    newest: Vec<u32>,
    rows: Vec<Row>,
    free: Vec<u32>,
    payload: Payload,
    /// By row id, or empty.
    tracking: Vec<Tracking>,
    changed: Touched,
    /// How many rows this batch has added.
    added: u32,
}

impl Side {
    pub(super) fn new(input: &OperatorInput, tracks_matches: bool) -> Self {
        Self {
            schema: input.schema.clone(),
            lifetime: Lifetime::of(input.time.as_ref()),
            tracks_matches,
            expiries: Expiries::default(),
            unmatched: 0,
            newest: Vec::new(),
            rows: Vec::new(),
            free: Vec::new(),
            payload: Payload::default(),
            tracking: Vec::new(),
            changed: Touched::default(),
            added: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.rows.len() - self.free.len()
    }

    pub(super) fn bytes(&self) -> usize {
        let indexes = (self.newest.capacity() + self.free.capacity()) * 4 + self.expiries.bytes();
        indexes
            + self.rows.capacity() * size_of::<Row>()
            + self.tracking.capacity() * size_of::<Tracking>()
            + self.payload.bytes
    }

    pub(super) fn grow(&mut self, key_limit: usize) {
        self.newest.resize(key_limit, ABSENT);
    }

    /// One of a key's rows, from which [`next`](Self::next) leads to the rest.
    #[inline]
    pub(super) fn first(&self, key: u32) -> Option<u32> {
        Some(self.newest[key as usize]).filter(|&id| id != ABSENT)
    }

    #[inline]
    pub(super) fn next(&self, id: u32) -> Option<u32> {
        Some(self.rows[id as usize].older).filter(|&id| id != ABSENT)
    }

    pub(super) fn ids(&self) -> Vec<u32> {
        (0..self.rows.len() as u32).filter(|&id| self.rows[id as usize].key != ABSENT).collect()
    }

    pub(super) fn columns(&self, ids: &[u32]) -> Result<Vec<ArrayRef>> {
        self.payload.gather(&self.schema, &ids.iter().map(|&id| self.rows[id as usize].address).collect::<Vec<_>>())
    }

    /// Adds a batch's rows. Returns their columns as they are kept.
    pub(super) fn insert(
        &mut self,
        keys: &[u32],
        expiries: &[i64],
        columns: Vec<ArrayRef>,
        matched: &[bool],
        batch: BatchId,
    ) -> Result<Vec<ArrayRef>> {
        let (ids, kept) = self.link(keys, expiries, columns)?;
        if self.tracks_matches {
            for (row, id) in ids.into_iter().enumerate() {
                let serial = (batch.0 << 32 | u64::from(self.added)) as i64;
                self.track(id, Tracking { serial, expiry: expiries[row], matched: matched[row] });
                self.changed.insert(id);
                self.added += 1;
            }
        }
        Ok(kept)
    }

    /// Adds stored rows. `serials` and `matched` are empty unless it tracks matches.
    pub(super) fn restore(
        &mut self,
        keys: &[u32],
        expiries: &[i64],
        columns: Vec<ArrayRef>,
        serials: &[i64],
        matched: &[bool],
    ) -> Result<()> {
        let (ids, _) = self.link(keys, expiries, columns)?;
        for (row, &serial) in serials.iter().enumerate() {
            self.track(ids[row], Tracking { serial, expiry: expiries[row], matched: matched[row] });
        }
        Ok(())
    }

    fn link(&mut self, keys: &[u32], expiries: &[i64], columns: Vec<ArrayRef>) -> Result<(Vec<u32>, Vec<ArrayRef>)> {
        if keys.is_empty() {
            return Ok((Vec::new(), columns));
        }
        if self.len() + keys.len() >= ABSENT as usize {
            return Err(Error::failed("a partition of a join holds 2^32 rows; raise spark.sql.shuffle.partitions"));
        }
        let (chunk, kept) = self.payload.push(&columns::batch(&self.schema, columns, keys.len())?)?;
        let ids = keys.iter().zip(expiries).enumerate().map(|(offset, (&key, &expiry))| {
            let id = self.free.pop().unwrap_or(self.rows.len() as u32);
            let older = std::mem::replace(&mut self.newest[key as usize], id);
            let row = Row { key, older, newer: ABSENT, address: Address { chunk, offset: offset as u32 } };
            match self.rows.get_mut(id as usize) {
                Some(unused) => *unused = row,
                None => self.rows.push(row),
            }
            if let Some(older) = self.rows.get_mut(older as usize) {
                older.newer = id;
            }
            self.expiries.insert(expiry, id);
            id
        });
        Ok((ids.collect(), kept))
    }

    fn track(&mut self, id: u32, tracking: Tracking) {
        self.tracking.resize(self.rows.len(), Tracking::default());
        self.tracking[id as usize] = tracking;
        self.unmatched += usize::from(!tracking.matched);
    }

    pub(super) fn is_matched(&self, id: u32) -> bool {
        self.tracking[id as usize].matched
    }

    pub(super) fn matched(&self, ids: &[u32]) -> BooleanBuffer {
        ids.iter().map(|&id| self.is_matched(id)).collect()
    }

    /// Notes a match. Returns whether this side tracks them and it is the row's first.
    #[inline]
    pub(super) fn mark_matched(&mut self, id: u32) -> bool {
        let first = self.tracks_matches && !std::mem::replace(&mut self.tracking[id as usize].matched, true);
        if first {
            self.changed.insert(id);
            self.unmatched -= 1;
        }
        first
    }

    /// The tracked rows that this batch added or first matched.
    pub(super) fn take_changed(&mut self) -> Vec<u32> {
        self.added = 0;
        self.changed.take()
    }

    /// The key ids, serials and expiries of tracked rows.
    pub(super) fn identities(&self, ids: &[u32]) -> (Vec<u32>, Vec<i64>, Vec<i64>) {
        let identity = |id: usize| (self.rows[id].key, self.tracking[id].serial, self.tracking[id].expiry);
        ids.iter().map(|&id| identity(id as usize)).collect()
    }

    /// Removes rows, and returns the keys that are left with none on this side.
    pub(super) fn remove(&mut self, ids: &[u32]) -> Result<Vec<u32>> {
        let mut emptied = Vec::new();
        // Freeing ids in order keeps the rows that reuse them together in memory.
        let mut ordered = Touched::default();
        ids.iter().for_each(|&id| ordered.insert(id));
        for id in ordered.take().into_iter().rev() {
            let Row { key, older, newer, address } = self.rows[id as usize];
            *self.rows.get_mut(newer as usize).map_or(&mut self.newest[key as usize], |row| &mut row.older) = older;
            if let Some(older) = self.rows.get_mut(older as usize) {
                older.newer = newer;
            } else if newer == ABSENT {
                emptied.push(key);
            }
            self.rows[id as usize].key = ABSENT;
            self.unmatched -= usize::from(self.tracks_matches && !self.is_matched(id));
            self.payload.release(address);
            self.free.push(id);
        }
        if self.payload.held > self.len() * SPARSE + CHUNK_ROWS {
            self.repack()?;
        }
        Ok(emptied)
    }

    fn repack(&mut self) -> Result<()> {
        let mut packed = Payload::default();
        for ids in self.ids().chunks(CHUNK_ROWS) {
            let (chunk, _) = packed.push(&columns::batch(&self.schema, self.columns(ids)?, ids.len())?)?;
            for (offset, &id) in ids.iter().enumerate() {
                self.rows[id as usize].address = Address { chunk, offset: offset as u32 };
            }
        }
        self.payload = packed;
        Ok(())
    }
}
