//! Remembers the keys of recent deliveries, so that a repeated one is dropped, even after a restart.

use std::collections::{HashSet, VecDeque};

use tidewheel_checkpoint::envelope::Format;
use tidewheel_error::{Error, Result};
use tidewheel_storage::Location;

/// How many of the newest keys are remembered.
pub(super) const REMEMBERED_KEYS: usize = 100_000;

/// A file with fewer keys is replaced by a longer one, so that neither files nor writes grow without bound.
const FILE_KEYS: usize = 4096;

const FORMAT: Format = Format { magic: *b"TWRK", version: 1, what: "file of delivery keys" };

/// The hash of a key. It is stored, so the function never changes.
pub(super) type Key = [u8; 16];

pub(super) fn hash(key: &[u8]) -> Key {
    xxhash_rust::xxh3::xxh3_128(key).to_le_bytes()
}

/// Keys that are stored end to end.
pub(super) fn unpack(bytes: &[u8]) -> &[Key] {
    bytes.as_chunks().0
}

/// The newest keys.
#[derive(Default)]
pub(super) struct RecentKeys {
    members: HashSet<Key>,
    oldest_first: VecDeque<Key>,
}

impl RecentKeys {
    pub(super) fn contains(&self, key: &Key) -> bool {
        self.members.contains(key)
    }

    /// Adds keys, and gives those that were new.
    pub(super) fn extend(&mut self, keys: &[Key]) -> Vec<Key> {
        let added: Vec<Key> = keys.iter().copied().filter(|&key| self.members.insert(key)).collect();
        self.oldest_first.extend(&added);
        for key in self.oldest_first.drain(..self.oldest_first.len().saturating_sub(REMEMBERED_KEYS)) {
            self.members.remove(&key);
        }
        added
    }
}

/// The keys of planned blocks.
pub(super) struct KeyFiles {
    folder: Location,
    /// Each file's name and how many keys it adds to those before it, oldest first.
    files: VecDeque<(String, usize)>,
    /// All the keys in the last file.
    newest: Vec<Key>,
}

impl KeyFiles {
    /// Adds the stored keys to `recent`.
    pub(super) fn open(folder: Location, recent: &mut RecentKeys) -> Result<Self> {
        let (mut files, mut newest) = (VecDeque::new(), Vec::new());
        for entry in folder.list_where(&mut |name| name.starts_with(|first: char| first.is_ascii_digit()))? {
            let file = folder.join(&entry.name);
            let replaced = || Error::transient("an earlier leader is still writing here").at(&folder);
            newest = unpack(&FORMAT.open(file.read_if_exists()?.ok_or_else(replaced)?, &file)?).to_vec();
            files.push_back((entry.name, recent.extend(&newest).len()));
        }
        Ok(Self { folder, files, newest })
    }

    /// Stores more keys, under a name that starts with a digit and sorts after all earlier ones.
    pub(super) fn append(&mut self, name: String, keys: &[Key]) -> Result<()> {
        let extends_last = self.newest.len() < FILE_KEYS;
        let content = if extends_last { [&self.newest, keys].concat() } else { keys.to_vec() };
        self.folder.join(&name).write(&FORMAT.seal(content.as_flattened()))?;
        self.newest = content;

        let replaced = if extends_last { self.files.pop_back() } else { None };
        self.files.push_back((name, keys.len() + replaced.as_ref().map_or(0, |(_, count)| *count)));
        let mut garbage = Vec::from_iter(replaced);
        while self.files.iter().skip(1).map(|(_, count)| count).sum::<usize>() >= REMEMBERED_KEYS {
            garbage.extend(self.files.pop_front());
        }
        for (name, _) in garbage {
            // The keys are safe, so the caller must not try again. The next start finds what is left.
            if let Err(error) = self.folder.join(name).delete() {
                tracing::warn!("cannot delete old delivery keys: {error}");
            }
        }
        Ok(())
    }
}
