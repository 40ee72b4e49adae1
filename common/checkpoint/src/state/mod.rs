//! A query's state as it is stored: a list of files, oldest first.
//!
//! Each file holds rows of one table for a range of key groups. A row is its encoded key, its slot if the table
//! has slots, when it expires, and the operator's own columns. A later row replaces an earlier one with the same
//! key and slot. Since that is all there is to know, files can be merged without the operator that wrote them.

mod file;
mod narrow;

use tidewheel_proto::{Attempt, StateChange, StateFile};
use tidewheel_storage::Location;

pub use file::{FileName, INLINE_BYTES, StateWriter, read};

/// The folder of a query's state files.
pub fn folder(checkpoint: &Location) -> Location {
    checkpoint.join("state")
}

/// The attempt that wrote the state file with this name.
pub fn attempt_of(name: &str) -> Option<Attempt> {
    name.strip_suffix(".state")?.rsplit('-').next()?.parse().ok()
}

/// Applies a commit's change to the list. Returns the stored files that the list no longer refers to.
pub fn apply(files: &mut Vec<StateFile>, change: &StateChange) -> Vec<String> {
    let mut unused = Vec::new();
    for retired in &change.retired {
        let gone = retired.key_groups.unwrap_or_default();
        let parts: Vec<_> = files.extract_if(.., |file| file.name == retired.name).collect();
        let before = files.len();
        for part in &parts {
            let rest = part.key_groups.unwrap_or_default().without(gone);
            files.extend(rest.map(|range| StateFile { key_groups: Some(range), ..part.clone() }));
        }
        if files.len() == before && parts.first().is_some_and(|file| file.inline.is_empty()) {
            unused.push(retired.name.clone());
        }
    }
    files.extend(change.added.iter().cloned());
    files.sort_by_key(|file| file.batch);
    unused
}

#[cfg(test)]
mod tests {
    use tidewheel_proto::{KeyGroupRange, RetiredState};

    use super::*;

    fn file(name: &str, batch: u64, start: u32, end: u32) -> StateFile {
        StateFile { name: name.into(), batch, key_groups: Some(KeyGroupRange { start, end }), ..Default::default() }
    }

    fn retire(name: &str, start: u32, end: u32) -> RetiredState {
        RetiredState { name: name.into(), key_groups: Some(KeyGroupRange { start, end }) }
    }

    #[test]
    fn a_file_goes_once_its_last_key_group_is_retired() {
        let mut files = vec![file("old", 0, 0, 8), file("new", 5, 0, 8)];
        let change = StateChange { retired: vec![retire("old", 2, 4)], added: vec![file("merged", 3, 2, 4)] };
        assert!(apply(&mut files, &change).is_empty());
        assert_eq!(files, [file("old", 0, 0, 2), file("old", 0, 4, 8), file("merged", 3, 2, 4), file("new", 5, 0, 8)]);
        let change = StateChange { retired: vec![retire("old", 0, 2), retire("old", 4, 8)], added: vec![] };
        assert_eq!(apply(&mut files, &change), ["old"]);
        assert_eq!(files.len(), 2);
    }

    #[test]
    fn a_name_tells_its_attempt() {
        assert_eq!(attempt_of("0-aggregate-g0-128-b7-delta-t3a1.state"), Some(Attempt { term: 3, number: 1 }));
        assert_eq!(attempt_of("notes.txt"), None);
    }
}
