//! An index of state by the time at which it goes, so that eviction costs only what it evicts.

use std::collections::BTreeMap;

use crate::time::NEVER;

/// A bucket spans about a second of event time.
const BUCKET_BITS: u32 = 20;
/// How many neighbouring buckets are found without a search. Input is seldom further out of order.
const RECENT: usize = 64;

/// Ids by expiry. Adding is a push onto a bucket, and a bucket is sorted only when the clock stops inside it.
pub(crate) struct Expiries {
    order: BTreeMap<i64, usize>,
    buckets: Vec<Bucket>,
    free: Vec<usize>,
    /// Entries of `order`, each at its number modulo [`RECENT`].
    recent: [Option<(i64, usize)>; RECENT],
    len: usize,
}

#[derive(Default)]
struct Bucket {
    /// The low bits of an expiry, above an id.
    items: Vec<u64>,
    /// The smallest of `items`, or anything if there are none.
    least: u64,
    /// How long `items` was when it was last in order, largest first.
    sorted: usize,
}

impl Default for Expiries {
    fn default() -> Self {
        Self { order: BTreeMap::new(), buckets: Vec::new(), free: Vec::new(), recent: [None; RECENT], len: 0 }
    }
}

impl Expiries {
    /// Adds an id, unless it never expires.
    #[inline]
    pub(crate) fn insert(&mut self, expiry: i64, id: u32) {
        if expiry == NEVER {
            return;
        }
        let number = expiry >> BUCKET_BITS;
        let position = match self.recent[number as usize % RECENT] {
            Some((recent, position)) if recent == number => position,
            _ => self.find_bucket(number),
        };
        let (bucket, item) = (&mut self.buckets[position], low_bits(expiry) << 32 | u64::from(id));
        bucket.least = bucket.least.min(item);
        bucket.items.push(item);
        self.len += 1;
    }

    fn find_bucket(&mut self, number: i64) -> usize {
        let position = *self.order.entry(number).or_insert_with(|| {
            let position = self.free.pop().unwrap_or_else(|| {
                self.buckets.push(Bucket::default());
                self.buckets.len() - 1
            });
            self.buckets[position].least = u64::MAX;
            position
        });
        self.recent[number as usize % RECENT] = Some((number, position));
        position
    }

    /// The soonest expiry.
    pub(crate) fn next(&self) -> Option<i64> {
        let (number, &position) = self.order.first_key_value()?;
        Some(number << BUCKET_BITS | (self.buckets[position].least >> 32) as i64)
    }

    /// Takes out the ids that expire at or before `now`, roughly soonest first.
    pub(crate) fn take_due(&mut self, now: i64) -> Vec<u32> {
        let mut due = Vec::new();
        while self.next().is_some_and(|next| next <= now)
            && let Some(first) = self.order.first_entry()
        {
            let (number, position) = (*first.key(), *first.get());
            let bucket = &mut self.buckets[position];
            if number == now >> BUCKET_BITS {
                if bucket.sorted != bucket.items.len() {
                    bucket.items.sort_by(|a, b| b.cmp(a));
                }
                bucket.sorted = bucket.items.partition_point(|item| item >> 32 > low_bits(now));
                due.extend(bucket.items.drain(bucket.sorted..).rev().map(|item| item as u32));
                if let Some(&least) = bucket.items.last() {
                    bucket.least = least;
                    break;
                }
            }
            due.extend(std::mem::take(bucket).items.into_iter().map(|item| item as u32));
            first.remove();
            self.recent[number as usize % RECENT] = None;
            self.free.push(position);
        }
        self.len -= due.len();
        due
    }

    /// The memory in use, allowing for buckets that are half empty.
    pub(crate) fn bytes(&self) -> usize {
        self.len * 12 + self.buckets.capacity() * size_of::<Bucket>() + self.order.len() * 48
    }
}

fn low_bits(expiry: i64) -> u64 {
    expiry as u64 & ((1 << BUCKET_BITS) - 1)
}
