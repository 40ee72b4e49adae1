//! A hash table from keys to small integers, worked a column at a time.

use tidewheel_error::{Error, Result};

use crate::keys::{Cell, Keys, SEED};
use crate::prefetch;

/// What [`KeyTable::find`] gives for a key that is not there. It is never an id.
pub const ABSENT: u32 = u32::MAX;

/// The most keys in one table, which keeps a bucket's position within 32 bits of hash.
const MAX_KEYS: usize = 1 << 31;
const MIN_BUCKETS: usize = 64;
/// A table with more buckets than this has outgrown the nearest caches, so prefetching pays.
const CACHED_BUCKETS: usize = 1 << 15;
/// How many rows ahead an entry is fetched. Its bucket is fetched twice as far ahead.
const PREFETCH_ROWS: usize = 16;
/// How many buckets from its home a key is looked for when prefetching. Nearly all are that near.
const NEAR_BUCKETS: usize = 4;

/// A fixed-size part of an entry's identity beside its key, such as a window's start.
pub trait Slot: Copy + Eq + Default {
    /// The value as a number, for hashing.
    fn bits(self) -> u64;
}

impl Slot for () {
    fn bits(self) -> u64 {
        0
    }
}

impl Slot for i64 {
    fn bits(self) -> u64 {
        self as u64
    }
}

#[derive(Clone, Copy, Default)]
struct Entry<S> {
    cell: Cell,
    slot: S,
}

/// Gives each distinct key (and slot) an id, which stays the same until it is removed. Ids are dense, and
/// those of removed keys are used again, so they can index columns of state.
///
/// Removing only clears a bit. The buckets are swept once a third of them are dead, so eviction costs an
/// amortised constant for each key and touches memory in order.
#[derive(Default)]
pub struct KeyTable<S = ()> {
    /// Open addressing with linear probing. A bucket is 0, or a hash above an id plus one. The top bits of
    /// the hash are its home, so a rebuild reads and writes front to back. The length is a power of two.
    buckets: Vec<u64>,
    entries: Vec<Entry<S>>,
    long: Vec<u8>,
    /// A bit for each entry.
    alive: Vec<u64>,
    /// Ids that no bucket points to, largest first.
    free: Vec<u32>,
    len: usize,
    /// Removed entries that a bucket still points to.
    dead: usize,
    hashes: Vec<u32>,
}

impl<S: Slot> KeyTable<S> {
    /// How many keys it holds.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether it holds no key.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// A number above every id.
    pub fn id_limit(&self) -> usize {
        self.entries.len()
    }

    /// The memory in use.
    pub fn bytes(&self) -> usize {
        (self.buckets.capacity() + self.alive.capacity()) * 8
            + self.entries.capacity() * size_of::<Entry<S>>()
            + (self.free.capacity() + self.hashes.capacity()) * 4
            + self.long.capacity()
    }

    /// Sets `ids` to each row's id, adding the keys that are missing, and `added` to the rows that added one.
    pub fn intern(&mut self, keys: &Keys, slots: &[S], ids: &mut Vec<u32>, added: &mut Vec<u32>) -> Result<()> {
        self.reserve(keys.len())?;
        let mut hashes = std::mem::take(&mut self.hashes);
        hash_rows(keys, slots, &mut hashes);
        let prefetching = self.buckets.len() > CACHED_BUCKETS;
        ids.clear();
        added.clear();
        ids.extend(keys.cells.iter().zip(slots).zip(&hashes).enumerate().map(|(row, ((cell, &slot), &hash))| {
            if prefetching {
                self.prefetch(&hashes, row);
            }
            let id = match self.probe(cell, &keys.long, slot, hash) {
                Ok(id) if self.dead == 0 || self.is_alive(id) => return id,
                Ok(id) => {
                    self.dead -= 1;
                    id
                }
                Err(position) => {
                    let id = self.allocate(cell, &keys.long, slot);
                    self.buckets[position] = u64::from(hash) << 32 | u64::from(id + 1);
                    id
                }
            };
            self.alive[id as usize / 64] |= 1 << (id % 64);
            self.len += 1;
            added.push(row as u32);
            id
        }));
        self.hashes = hashes;
        Ok(())
    }

    /// Sets `ids` to each row's id, or [`ABSENT`].
    pub fn find(&self, keys: &Keys, slots: &[S], ids: &mut Vec<u32>) {
        ids.clear();
        if self.is_empty() {
            return ids.resize(keys.len(), ABSENT);
        }
        // Each hash is replaced by its id, behind those that prefetching still reads.
        hash_rows(keys, slots, ids);
        for (row, (cell, &slot)) in keys.cells.iter().zip(slots).enumerate() {
            if self.buckets.len() > CACHED_BUCKETS {
                self.prefetch(ids, row);
            }
            let found = self.probe(cell, &keys.long, slot, ids[row]);
            ids[row] = found.ok().filter(|&id| self.dead == 0 || self.is_alive(id)).unwrap_or(ABSENT);
        }
    }

    /// Removes the keys with these ids. One that is already gone is passed over.
    pub fn remove(&mut self, ids: &[u32]) {
        for &id in ids {
            if self.is_alive(id) {
                self.alive[id as usize / 64] &= !(1 << (id % 64));
                self.len -= 1;
                self.dead += 1;
            }
        }
    }

    /// Removes every key, and keeps the memory.
    pub fn clear(&mut self) {
        self.buckets.fill(0);
        self.entries.clear();
        self.long.clear();
        self.alive.clear();
        self.free.clear();
        (self.len, self.dead) = (0, 0);
    }

    /// Whether this id belongs to a key.
    #[inline]
    pub fn is_alive(&self, id: u32) -> bool {
        self.alive[id as usize / 64] & 1 << (id % 64) != 0
    }

    /// The id of every key, in order.
    pub fn ids(&self) -> impl Iterator<Item = u32> {
        (0..self.entries.len() as u32).filter(|&id| self.is_alive(id))
    }

    /// The keys with these ids. A removed key can be read until the next [`intern`](Self::intern).
    pub fn keys(&self, ids: &[u32]) -> Keys {
        Keys::gather(ids.iter().map(|&id| &self.entries[id as usize].cell), &self.long)
    }

    /// The slot of the key with this id.
    #[inline]
    pub fn slot(&self, id: u32) -> S {
        self.entries[id as usize].slot
    }

    #[inline]
    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.buckets.len() as u64) >> 32) as usize
    }

    /// The key's id, or the empty bucket where it belongs.
    #[inline(always)]
    fn probe(&self, cell: &Cell, long: &[u8], slot: S, hash: u32) -> Result<u32, usize> {
        let mut position = self.home(hash);
        loop {
            let bucket = self.buckets[position];
            if bucket == 0 {
                return Err(position);
            }
            if (bucket >> 32) as u32 == hash {
                let id = bucket as u32 - 1;
                let entry = &self.entries[id as usize];
                if entry.slot == slot && cell.same_key(long, &entry.cell, &self.long) {
                    return Ok(id);
                }
            }
            position = (position + 1) & (self.buckets.len() - 1);
        }
    }

    #[inline(always)]
    fn prefetch(&self, hashes: &[u32], row: usize) {
        if let Some(&hash) = hashes.get(row + 2 * PREFETCH_ROWS) {
            prefetch(&self.buckets, self.home(hash), NEAR_BUCKETS);
            // Whether a bucket matches is a coin toss, so this is done without a branch: at worst, entry 0.
            let near = hashes[row + PREFETCH_ROWS];
            let first = self.home(near).min(self.buckets.len() - NEAR_BUCKETS);
            let id_if_match = |bucket: &u64| *bucket as u32 * u32::from((bucket >> 32) as u32 == near);
            let id = self.buckets[first..][..NEAR_BUCKETS].iter().map(id_if_match).fold(0, |all, id| all | id);
            prefetch(&self.entries, id.saturating_sub(1) as usize, 1);
        }
    }

    #[inline]
    fn allocate(&mut self, cell: &Cell, long: &[u8], slot: S) -> u32 {
        let entry = Entry { cell: cell.moved(long, &mut self.long), slot };
        if let Some(id) = self.free.pop() {
            self.entries[id as usize] = entry;
            return id;
        }
        if self.entries.len().is_multiple_of(64) {
            self.alive.push(0);
        }
        self.entries.push(entry);
        self.entries.len() as u32 - 1
    }

    /// Makes sure that `extra` more keys leave the buckets at most five eighths full.
    fn reserve(&mut self, extra: usize) -> Result<()> {
        let crowded = (self.len + self.dead + extra) * 8 >= self.buckets.len() * 5;
        let littered = self.dead * 2 > self.len && self.dead * 32 > self.buckets.len();
        if !crowded && !littered {
            return Ok(());
        }
        if self.len + extra > MAX_KEYS {
            return Err(Error::failed("a partition holds over 2^31 keys; raise spark.sql.shuffle.partitions"));
        }
        // A table that has just lost keys is likely to gain as many again.
        let wanted = (self.len + self.dead.min(self.len) + extra) * 2;
        self.rebuild(wanted.next_power_of_two().clamp(MIN_BUCKETS, 2 * MAX_KEYS));
        Ok(())
    }

    fn rebuild(&mut self, buckets: usize) {
        let old = std::mem::replace(&mut self.buckets, vec![0; buckets]);
        let mut kept = [0; 256];
        for run in old.chunks(kept.len()) {
            // Picking out the live buckets first, without a branch, halves the cost of a sweep.
            let mut count = 0;
            for &bucket in run {
                kept[count] = bucket;
                let alive = self.dead == 0 || self.is_alive((bucket as u32).saturating_sub(1));
                count += usize::from((bucket != 0) & alive);
            }
            for &bucket in &kept[..count] {
                let mut position = self.home((bucket >> 32) as u32);
                while self.buckets[position] != 0 {
                    position = (position + 1) & (buckets - 1);
                }
                self.buckets[position] = bucket;
            }
        }
        if self.dead > 0 {
            self.reclaim();
        }
    }

    /// Frees the ids and the bytes of dead keys.
    fn reclaim(&mut self) {
        let mut free = std::mem::take(&mut self.free);
        free.clear();
        free.extend((0..self.entries.len() as u32).rev().filter(|&id| !self.is_alive(id)));
        if !self.long.is_empty() {
            free.iter().for_each(|&id| self.entries[id as usize] = Entry::default());
            let old = std::mem::take(&mut self.long);
            self.entries.iter_mut().for_each(|entry| entry.cell = entry.cell.moved(&old, &mut self.long));
        }
        (self.free, self.dead) = (free, 0);
    }
}

fn hash_rows<S: Slot>(keys: &Keys, slots: &[S], hashes: &mut Vec<u32>) {
    assert_eq!(keys.len(), slots.len(), "every key has a slot");
    let [first, second] = *SEED;
    let fold = |a: u64, b: u64| {
        let product = u128::from(a) * u128::from(b);
        product as u64 ^ (product >> 64) as u64
    };
    hashes.clear();
    hashes.extend(keys.cells.iter().zip(slots).map(|(cell, slot)| {
        let (head, tail) = cell.fingerprint();
        (fold(fold(head ^ first, tail ^ second) ^ slot.bits(), 0x9E37_79B9_7F4A_7C15) >> 32) as u32
    }));
}
