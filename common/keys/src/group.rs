//! The unit in which keys are placed and moved.

use xxhash_rust::xxh3::xxh3_64;

/// One of the fixed number of groups that a query's keys hash to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyGroup(pub u32);

impl KeyGroup {
    /// The group of an encoded key, out of `count`: the top half of its xxh3 hash, scaled down.
    #[inline]
    pub fn of(key: &[u8], count: u32) -> Self {
        Self((((xxh3_64(key) >> 32) * u64::from(count)) >> 32) as u32)
    }
}
