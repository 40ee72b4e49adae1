//! Finds where records end. A search can stop at the end of a block and go on in the next.

use memchr::{memchr, memchr2};

use crate::csv::CsvFramer;
use crate::json::ElementFramer;

/// What a search came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scan {
    /// A record ends at `end`, and the one after starts at `next`.
    Cut { end: usize, next: usize },
    /// No record ends before `resume`, where the search goes on once there are more bytes.
    More { resume: usize },
}

/// What ends a line.
#[derive(Clone, Debug)]
pub(crate) enum Terminator {
    /// `\n`, `\r\n` or `\r`.
    Newline,
    /// These bytes, of which there is at least one.
    Exactly(Vec<u8>),
}

impl Terminator {
    pub(crate) fn new(separator: Option<&str>) -> Self {
        separator.map_or(Self::Newline, |separator| Self::Exactly(separator.into()))
    }

    /// The most bytes that it takes.
    pub(crate) fn longest(&self) -> usize {
        match self {
            Self::Newline => 2,
            Self::Exactly(separator) => separator.len(),
        }
    }

    /// Its length, if `bytes` starts with it.
    pub(crate) fn length_at(&self, bytes: &[u8]) -> Option<usize> {
        match (self, bytes) {
            (Self::Newline, [b'\r', b'\n', ..]) => Some(2),
            (Self::Newline, [b'\r' | b'\n', ..]) => Some(1),
            (Self::Newline, _) => None,
            (Self::Exactly(separator), _) => bytes.starts_with(separator).then_some(separator.len()),
        }
    }

    #[inline(always)]
    fn scan(&self, bytes: &[u8], mut from: usize, last: bool) -> Scan {
        loop {
            let found = match self {
                Self::Newline => memchr2(b'\n', b'\r', &bytes[from..]),
                Self::Exactly(separator) => memchr(separator[0], &bytes[from..]),
            };
            let Some(end) = found.map(|found| from + found) else { return Scan::More { resume: bytes.len() } };
            if matches!(self, Self::Newline) && bytes[end] == b'\n' {
                return Scan::Cut { end, next: end + 1 };
            }
            if !last && end + self.longest() > bytes.len() {
                return Scan::More { resume: end };
            }
            match self.length_at(&bytes[end..]) {
                Some(length) => return Scan::Cut { end, next: end + length },
                None => from = end + 1,
            }
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Framer {
    Lines(Terminator),
    /// Lines, but for the line breaks inside quotes.
    Csv(CsvFramer),
    /// The elements of a JSON array, whose opening bracket has been read.
    Elements(ElementFramer),
    /// The whole file is one record.
    Whole,
}

impl Framer {
    /// Searches from `from`, which is a record's start or where the last search said to resume. `last` says that
    /// no bytes follow these.
    #[inline(always)]
    pub(crate) fn scan(&mut self, bytes: &[u8], from: usize, last: bool) -> Scan {
        match self {
            Self::Lines(terminator) => terminator.scan(bytes, from, last),
            Self::Csv(framer) => framer.scan(bytes, from, last),
            Self::Elements(framer) => framer.scan(bytes, from),
            Self::Whole => Scan::More { resume: bytes.len() },
        }
    }

    /// How far before an offset to start so as to see whether a record starts there, or `None` if that can be
    /// told only by reading from the start of the file. So it is with a separator that can overlap itself, like `||`.
    pub(crate) fn look_behind(&self) -> Option<u64> {
        match self {
            Self::Lines(Terminator::Newline) => Some(1),
            Self::Lines(Terminator::Exactly(separator)) => {
                let overlaps = (1..separator.len()).any(|length| separator.ends_with(&separator[..length]));
                (!overlaps).then_some(separator.len() as u64)
            }
            Self::Csv(_) | Self::Elements(_) | Self::Whole => None,
        }
    }
}
