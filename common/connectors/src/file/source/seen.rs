//! The files that a source has taken.

use std::collections::HashMap;

use crate::file::stamp::FileStamp;

/// Old files are swept out when the map has doubled, and not before it has this many.
const FIRST_SWEEP: usize = 1024;

/// What a listed file is to the source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Novelty {
    New,
    Taken,
    /// It was taken, and differs from the last time that it was seen.
    Changed,
    /// It is older than what is remembered, so there is no telling.
    TooOld,
}

pub(super) struct Seen {
    /// Lengths and times, by path from the root or by bare name.
    files: HashMap<String, (u64, i64)>,
    name_only: bool,
    max_age_ms: i64,
    /// A file older than this is as good as forgotten, whether or not it has been swept out.
    horizon_ms: i64,
    next_sweep: usize,
    swept: u64,
}

impl Seen {
    pub(super) fn new(name_only: bool, max_age_ms: i64, forgotten_until_ms: Option<i64>) -> Self {
        let horizon_ms = forgotten_until_ms.map_or(i64::MIN, |time| time.saturating_add(1));
        Self { files: HashMap::new(), name_only, max_age_ms, horizon_ms, next_sweep: FIRST_SWEEP, swept: 0 }
    }

    /// How many files have been forgotten since it was made.
    pub(super) fn swept(&self) -> u64 {
        self.swept
    }

    fn key<'a>(&self, name: &'a str) -> &'a str {
        name.rsplit_once('/').filter(|_| self.name_only).map_or(name, |(_, bare)| bare)
    }

    pub(super) fn judge(&mut self, file: &FileStamp) -> Novelty {
        let (key, stamp) = (self.key(&file.name), (file.len, file.modified_ms));
        match self.files.get_mut(key) {
            Some(known) if *known == stamp => Novelty::Taken,
            // It was caught between being made and being written, so none of it has been read.
            Some((0, _)) if file.len > 0 && file.modified_ms >= self.horizon_ms => Novelty::New,
            Some(known) if known.1 >= self.horizon_ms => {
                if self.name_only {
                    return Novelty::Taken;
                }
                *known = stamp;
                Novelty::Changed
            }
            _ if file.modified_ms < self.horizon_ms => Novelty::TooOld,
            _ => Novelty::New,
        }
    }

    pub(super) fn insert(&mut self, name: &str, file: &FileStamp) {
        self.files.insert(self.key(name).to_owned(), (file.len, file.modified_ms));
        self.horizon_ms = self.horizon_ms.max(file.modified_ms.saturating_sub(self.max_age_ms));
        if self.files.len() >= self.next_sweep {
            self.swept += self.files.extract_if(|_, (_, modified_ms)| *modified_ms < self.horizon_ms).count() as u64;
            self.next_sweep = FIRST_SWEEP.max(2 * self.files.len());
        }
    }
}
