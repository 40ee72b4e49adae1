//! The names of batches, attempts and key groups.

use std::fmt::{self, Display};
use std::str::FromStr;

use crate::{Attempt, KeyGroupRange, Planned};

/// The eviction watermark of the batch that drains a query: the last millisecond of the year 9999.
pub const DRAINED_WATERMARK_MS: i64 = 253_402_300_799_999;

/// A batch's number in its query, from 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BatchId(pub u64);

impl BatchId {
    /// The batch after this one.
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl Display for BatchId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Planned {
    /// The batch that this record plans.
    pub fn id(&self) -> BatchId {
        BatchId(self.batch)
    }
}

/// The form that an attempt takes in file names, such as `t3a1`.
impl Display for Attempt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "t{}a{}", self.term, self.number)
    }
}

impl FromStr for Attempt {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (term, number) = text.strip_prefix('t').and_then(|rest| rest.split_once('a')).ok_or(())?;
        Ok(Self { term: term.parse().map_err(drop)?, number: number.parse().map_err(drop)? })
    }
}

impl KeyGroupRange {
    /// How many key groups it holds.
    pub fn len(self) -> u32 {
        self.end.saturating_sub(self.start)
    }

    /// Whether it holds no key group.
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// The key groups that both ranges hold, if there are any.
    pub fn overlap(self, other: Self) -> Option<Self> {
        Some(Self { start: self.start.max(other.start), end: self.end.min(other.end) }).filter(|both| !both.is_empty())
    }

    /// What is left on either side once `other` is taken out.
    pub fn without(self, other: Self) -> impl Iterator<Item = Self> {
        let before = Self { start: self.start, end: self.end.min(other.start) };
        let after = Self { start: self.start.max(other.end), end: self.end };
        [before, after].into_iter().filter(|part| !part.is_empty())
    }
}
