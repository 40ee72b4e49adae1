//! A column of encoded keys, laid out for hashing and comparing.

use std::sync::LazyLock;

use arrow::array::{Array, BinaryArray};
use arrow::buffer::{OffsetBuffer, ScalarBuffer};
use tidewheel_error::{Error, Result};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Hash tables are seeded anew in each process, so that input cannot be made to collide. Nothing that is
/// stored or emitted depends on the seed.
pub(crate) static SEED: LazyLock<[u64; 2]> = LazyLock::new(rand::random);

/// The longest key that fits in a [`Cell`].
pub(crate) const INLINE: usize = 15;
const LONG: u8 = 0xFF;

/// A key in 16 bytes. A short key is its bytes, zeros, and its length in the last byte. A longer one is its
/// length (4 bytes), its hash (4), its offset in a buffer beside the cells (7), and [`LONG`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(align(8))]
pub(crate) struct Cell([u8; 16]);

impl Cell {
    /// A short key, from its bytes as a little-endian number.
    #[inline]
    pub(crate) fn inline(bytes: u128, length: usize) -> Self {
        Self((bytes | (length as u128) << 120).to_le_bytes())
    }

    #[inline]
    fn new(key: &[u8], long: &mut Vec<u8>) -> Self {
        if key.len() <= INLINE {
            return Self::inline(little_endian(key), key.len());
        }
        let hash = xxh3_64_with_seed(key, SEED[0]) << 32;
        Self::long(hash | key.len() as u64, key, long)
    }

    fn long(head: u64, key: &[u8], long: &mut Vec<u8>) -> Self {
        let tail = long.len() as u64 | u64::from(LONG) << 56;
        long.extend_from_slice(key);
        Self((u128::from(head) | u128::from(tail) << 64).to_le_bytes())
    }

    #[inline]
    pub(crate) fn is_long(&self) -> bool {
        self.0[15] == LONG
    }

    #[inline]
    fn halves(&self) -> (u64, u64) {
        let bits = u128::from_le_bytes(self.0);
        (bits as u64, (bits >> 64) as u64)
    }

    /// Two words that equal keys share, wherever they are kept.
    #[inline]
    pub(crate) fn fingerprint(&self) -> (u64, u64) {
        let (head, tail) = self.halves();
        (head, if self.is_long() { 0 } else { tail })
    }

    #[inline]
    pub(crate) fn bytes<'a>(&'a self, long: &'a [u8]) -> &'a [u8] {
        if !self.is_long() {
            return &self.0[..usize::from(self.0[15] & 15)];
        }
        let (head, tail) = self.halves();
        &long[(tail << 8 >> 8) as usize..][..head as u32 as usize]
    }

    #[inline]
    pub(crate) fn same_key(&self, long: &[u8], other: &Self, other_long: &[u8]) -> bool {
        if self.is_long() { other.is_long() && self.bytes(long) == other.bytes(other_long) } else { self == other }
    }

    /// The same key, with its bytes copied from one buffer to another if it is long.
    #[inline]
    pub(crate) fn moved(&self, from: &[u8], to: &mut Vec<u8>) -> Self {
        if self.is_long() { Self::long(self.halves().0, self.bytes(from), to) } else { *self }
    }
}

/// Up to 16 bytes as a number. Overlapping loads are much cheaper than a copy of unknown length.
#[inline]
pub(crate) fn little_endian(bytes: &[u8]) -> u128 {
    let length = bytes.len();
    if let (Some(head), Some(tail)) = (bytes.first_chunk(), bytes.last_chunk()) {
        u128::from(u64::from_le_bytes(*head)) | u128::from(u64::from_le_bytes(*tail)) << (8 * (length - 8))
    } else if let (Some(head), Some(tail)) = (bytes.first_chunk(), bytes.last_chunk()) {
        u128::from(u64::from(u32::from_le_bytes(*head)) | u64::from(u32::from_le_bytes(*tail)) << (8 * (length - 4)))
    } else {
        u128::from(bytes.iter().rev().fold(0, |number, &byte| number << 8 | u32::from(byte)))
    }
}

/// Encoded keys, one for each row.
#[derive(Clone, Debug, Default)]
pub struct Keys {
    pub(crate) cells: Vec<Cell>,
    pub(crate) long: Vec<u8>,
}

impl Keys {
    /// The key of a query with no key columns, `rows` times.
    pub fn empty(rows: usize) -> Self {
        Self { cells: vec![Cell::default(); rows], long: Vec::new() }
    }

    /// How many rows there are.
    pub fn len(&self) -> usize {
        self.cells.len()
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.cells.is_empty()
    }

    /// A row's key.
    #[inline]
    pub fn get(&self, row: usize) -> &[u8] {
        self.cells[row].bytes(&self.long)
    }

    /// Each row's key.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.cells.iter().map(|cell| cell.bytes(&self.long))
    }

    /// Adds a row.
    #[inline]
    pub fn push(&mut self, key: &[u8]) {
        self.cells.push(Cell::new(key, &mut self.long));
    }

    /// The keys of these rows.
    #[must_use]
    pub fn take(&self, rows: &[u32]) -> Self {
        Self::gather(rows.iter().map(|&row| &self.cells[row as usize]), &self.long)
    }

    /// Several runs of keys, end to end.
    pub fn concat<'a>(runs: impl Iterator<Item = &'a Self>) -> Self {
        let mut all = Self::default();
        runs.for_each(|run| all.cells.extend(run.cells.iter().map(|cell| cell.moved(&run.long, &mut all.long))));
        all
    }

    pub(crate) fn gather<'a>(cells: impl Iterator<Item = &'a Cell>, from: &[u8]) -> Self {
        let mut long = Vec::new();
        if from.is_empty() {
            return Self { cells: cells.copied().collect(), long };
        }
        Self { cells: cells.map(|cell| cell.moved(from, &mut long)).collect(), long }
    }

    /// The memory in use.
    pub fn bytes(&self) -> usize {
        self.cells.capacity() * size_of::<Cell>() + self.long.capacity()
    }

    /// The form in which keys are stored and sent.
    pub fn to_array(&self) -> Result<BinaryArray> {
        let most = self.len() * size_of::<Cell>() + self.long.len();
        if i32::try_from(most).is_err() {
            return Err(Error::failed(format!("{} keys take over 2 GiB; use shorter keys, or a hash", self.len())));
        }
        let mut values = Vec::with_capacity(most);
        let mut offsets = Vec::with_capacity(self.len() + 1);
        offsets.push(0);
        offsets.extend(self.cells.iter().map(|cell| {
            if cell.is_long() {
                values.extend_from_slice(cell.bytes(&self.long));
            } else {
                // A copy of fixed size is two moves, where one of the key's length would be a call.
                let end = values.len() + usize::from(cell.0[15]);
                values.extend_from_slice(&cell.0);
                values.truncate(end);
            }
            values.len() as i32
        }));
        Ok(BinaryArray::try_new(OffsetBuffer::new(ScalarBuffer::from(offsets)), values.into(), None)?)
    }

    /// Reads what [`to_array`](Self::to_array) made.
    pub fn from_array(array: &BinaryArray) -> Self {
        let mut long = Vec::new();
        Self { cells: (0..array.len()).map(|row| Cell::new(array.value(row), &mut long)).collect(), long }
    }
}
