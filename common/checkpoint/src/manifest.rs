//! Who owns a query's checkpoint, and what it held when they took it or gave it back.
//!
//! Manifests are numbered, and only the highest counts. A number is written only if it is absent, so of two
//! processes that both read manifest `n` and want the checkpoint, one writes `n + 1` and the other is told so.

use prost::Message;
use tidewheel_error::{Error, Result};
use tidewheel_proto::Manifest;
use tidewheel_storage::Location;

use crate::envelope::Format;

const FORMAT: Format = Format { magic: *b"TWMF", version: 1, what: "manifest" };
const PREFIX: &str = "manifest-";
const PREVIEW: &str = "preview";

/// The file of the manifest with this number.
pub fn file(folder: &Location, number: u64) -> Location {
    folder.join(format!("{PREFIX}{number:06}"))
}

/// The number of the manifest that counts, if there is one.
pub fn latest_number(folder: &Location) -> Result<Option<u64>> {
    Ok(numbers(folder)?.into_iter().max())
}

/// The manifest that counts, with its number.
pub fn latest(folder: &Location) -> Result<Option<(u64, Manifest)>> {
    let mut vanished = None;
    while let Some(number) = latest_number(folder)? {
        match read(&file(folder, number))? {
            Some(manifest) => return Ok(Some((number, manifest))),
            // Its successor was written between the listing and the reading.
            None if vanished < Some(number) => vanished = Some(number),
            None => return Err(Error::failed(format_args!("{} is listed but cannot be read", file(folder, number)))),
        }
    }
    Ok(None)
}

/// Writes the manifest with this number. Returns whether it now counts, which it does if this is a repeat.
pub fn write(folder: &Location, number: u64, manifest: &Manifest) -> Result<bool> {
    let file = file(folder, number);
    if !file.write_if_absent(&FORMAT.seal(&manifest.encode_to_vec()))? && read(&file)?.as_ref() != Some(manifest) {
        return Ok(false);
    }
    // The number may have been absent only because it was used and deleted long ago.
    let numbers = numbers(folder)?;
    let highest = numbers.iter().copied().max();
    for superseded in numbers.into_iter().filter(|&other| Some(other) < highest) {
        self::file(folder, superseded).delete()?;
    }
    Ok(highest == Some(number))
}

/// Where a cluster, whose log lies elsewhere, leaves a recent copy for readers. No query resumes from it.
pub fn preview_file(folder: &Location) -> Location {
    folder.join(PREVIEW)
}

/// Replaces the [preview](preview_file).
pub fn write_preview(folder: &Location, manifest: &Manifest) -> Result<()> {
    preview_file(folder).write(&FORMAT.seal(&manifest.encode_to_vec()))
}

/// The [preview](preview_file), if there is one.
pub fn read_preview(folder: &Location) -> Result<Option<Manifest>> {
    read(&preview_file(folder))
}

fn numbers(folder: &Location) -> Result<Vec<u64>> {
    let entries = folder.list_where(&mut |name| name.starts_with(PREFIX))?;
    Ok(entries.iter().filter_map(|entry| entry.name.strip_prefix(PREFIX)?.parse().ok()).collect())
}

fn read(file: &Location) -> Result<Option<Manifest>> {
    file.read_if_exists()?.map(|sealed| FORMAT.open_message(sealed, file)).transpose()
}

impl Format {
    /// Checks the frame and decodes the protobuf message in it. `name` says where it was read from.
    pub fn open_message<M: Message + Default>(&self, sealed: bytes::Bytes, name: impl std::fmt::Display) -> Result<M> {
        M::decode(self.open(sealed, &name)?)
            .map_err(|error| Error::failed(format_args!("the {} {name} is damaged: {error}", self.what)))
    }
}

#[cfg(test)]
mod tests {
    use tidewheel_proto::QueryCheckpoint;

    use super::*;

    fn of_term(term: u64) -> Manifest {
        Manifest { checkpoint: Some(QueryCheckpoint { term, ..Default::default() }), owner: None }
    }

    #[test]
    fn one_of_two_claims_wins_and_a_stale_one_never_does() {
        let temporary = tempfile::tempdir().unwrap();
        let folder = Location::local(temporary.path());
        assert_eq!(latest(&folder).unwrap(), None);
        assert!(write(&folder, 1, &of_term(1)).unwrap());
        assert!(write(&folder, 1, &of_term(1)).unwrap());
        assert!(!write(&folder, 1, &of_term(9)).unwrap());
        assert!(write(&folder, 2, &of_term(2)).unwrap());
        assert!(!write(&folder, 1, &of_term(9)).unwrap());
        assert_eq!(latest(&folder).unwrap(), Some((2, of_term(2))));
        assert_eq!(folder.list().unwrap().len(), 1);
    }

    #[test]
    fn the_first_version_stays_readable() {
        let stored = FORMAT.seal(&[0x0a, 0x05, 0x0a, 0x01, b'q', 0x30, 0x07]);
        let checkpoint = FORMAT.open_message::<Manifest>(stored.into(), "m").unwrap().checkpoint.unwrap();
        assert_eq!((checkpoint.query_id.as_str(), checkpoint.term), ("q", 7));
    }
}
