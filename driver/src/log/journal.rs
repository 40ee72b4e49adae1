//! Where a replica's writes are kept.

use tidewheel_checkpoint::envelope::Format;
use tidewheel_error::{Error, Result};
use tidewheel_proto::LogWrite;

/// The frame of each stored write.
pub(super) const FORMAT: Format = Format { magic: *b"TWLG", version: 1, what: "log" };

/// A durable list of writes. It is only ever read whole, before a replica starts.
pub(crate) trait Journal: Send {
    /// Adds a write, and returns once it would survive a loss of power.
    fn append(&mut self, write: &LogWrite) -> Result<()>;

    /// Puts one write, which has a snapshot, in place of all before it: atomically, and as durably.
    fn replace(&mut self, write: &LogWrite) -> Result<()>;

    /// Whether it has grown enough to be worth replacing.
    fn is_due(&self) -> bool;
}

/// The one write that a journal's writes add up to.
pub(crate) fn merge(writes: impl IntoIterator<Item = LogWrite>) -> Result<LogWrite> {
    let mut whole = LogWrite::default();
    for write in writes {
        let LogWrite { driver, term, vote, commit, snapshot, entries } = write;
        (whole.driver, whole.term, whole.vote, whole.commit) = (driver, term, vote, commit);
        if snapshot.is_some() {
            (whole.snapshot, whole.entries) = (snapshot, Vec::new());
        }
        let base = whole.snapshot.as_ref().ok_or_else(|| Error::failed("it does not start with a snapshot"))?.index;
        for entry in entries {
            let position = (entry.index.checked_sub(base + 1).filter(|&at| at <= whole.entries.len() as u64))
                .ok_or_else(|| Error::failed(format_args!("entry {} follows no other", entry.index)))?;
            whole.entries.truncate(position as usize);
            whole.entries.push(entry);
        }
    }
    whole.snapshot.is_some().then_some(whole).ok_or_else(|| Error::failed("it holds no write"))
}

/// The failure to read the journal at `place`.
pub(super) fn damaged(place: impl std::fmt::Display, how: impl std::fmt::Display) -> Error {
    Error::failed(format_args!("the log {place} is damaged: {how}. Restore it from a copy, or start a new checkpoint"))
}
