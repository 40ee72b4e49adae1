//! Gives committed files their names.

use std::collections::HashSet;
use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::time::SystemTime;

use tidewheel_error::{Error, Result};
use tidewheel_proto::Attempt;
use tidewheel_storage::Location;

use super::STAGING_FOLDER;
use super::receipt::{Receipt, StagedFile};
use crate::staged::{attempt_of, discard_before};
use crate::{CommittedOutput, Publisher};

pub(super) struct FilePublisher {
    folder: Location,
    attempt: Attempt,
}

impl FilePublisher {
    pub(super) fn new(folder: Location, attempt: Attempt) -> Self {
        Self { folder, attempt }
    }

    /// Where a receipt's files go. If the job's `path` changed between the commit and now, they stay with their batch.
    fn folder_of(&self, receipt: &Receipt) -> Result<Location> {
        let then = Location::parse(&receipt.folder, Path::new("/"))?;
        let stem = format!("{}-", receipt.stem);
        let holds_files = |folder: &Location| {
            folder.join(STAGING_FOLDER).list_where(&mut |name| name.starts_with(&stem)).map(|files| !files.is_empty())
        };
        Ok(if then != self.folder && !holds_files(&self.folder)? && holds_files(&then)? {
            then
        } else {
            self.folder.clone()
        })
    }

    /// Writes a file that came in its receipt.
    fn write(&self, folder: &Location, contents: &[u8], target: &Location) -> Result<()> {
        if target.stat()?.is_some() {
            return Ok(());
        }
        if target.as_local().is_none() {
            return target.write(contents);
        }
        // A stale leader may be writing the same file, so the name is this publisher's own.
        let temporary =
            folder.join(STAGING_FOLDER).join(format!("{}-{}.tmp", self.attempt, uuid::Uuid::new_v4().simple()));
        let mut file = temporary.create()?;
        file.write_all(contents)?;
        file.finish_contents()?;
        if reveal(&temporary, target)? || target.stat()?.is_some() {
            return Ok(());
        }
        Err(Error::transient(format_args!("{temporary} was deleted before it could be published")))
    }

    /// A file that is neither staged nor published is lost, unless an earlier run published it and a reader took it away.
    fn report_missing(&self, receipt: &Receipt, file: &Location) -> Result<()> {
        if attempt_of(&receipt.stem).is_some_and(|attempt| attempt < self.attempt) {
            tracing::warn!("{file} belongs to a committed batch, and has been moved or deleted");
            return Ok(());
        }
        Err(Error::failed(format_args!(
            "{file} cannot be published, since its staged rows are gone; the driver and every executor must see the \
             same folder, and nothing else may delete from {STAGING_FOLDER} in it"
        )))
    }
}

/// Moves a staged file into place. It is dated now, so that a reader who goes by time gets the batches in order.
fn reveal(staged: &Location, target: &Location) -> Result<bool> {
    if let Some(path) = staged.as_local() {
        // Only a file's owner may date it, and the order is a courtesy.
        let _ = File::open(path).and_then(|file| file.set_modified(SystemTime::now()));
    }
    staged.move_to(target)
}

impl Publisher for FilePublisher {
    fn publish(&mut self, output: CommittedOutput<'_>) -> Result<()> {
        // An earlier try may have moved a file and died before the sync, so every folder is synced regardless.
        let mut folders = HashSet::new();
        for receipt in output.receipts {
            let mut receipt = Receipt::from_bytes(receipt)?;
            let folder = self.folder_of(&receipt)?;
            let staging = folder.join(STAGING_FOLDER);
            if !receipt.load(&staging)? {
                self.report_missing(&receipt, &receipt.list(&staging))?;
            }
            for StagedFile { number, name, contents } in &receipt.files {
                let target = folder.join(name);
                if let Some(contents) = contents {
                    self.write(&folder, contents, &target)?;
                } else if !reveal(&receipt.staged(&staging, *number), &target)? && target.stat()?.is_none() {
                    self.report_missing(&receipt, &target)?;
                    continue;
                }
                folders.extend(target.parent());
            }
        }
        folders.iter().try_for_each(Location::sync_folder)
    }

    fn forget(&mut self, output: CommittedOutput<'_>) -> Result<()> {
        output.receipts.iter().try_for_each(|receipt| {
            let receipt = Receipt::from_bytes(receipt)?;
            if receipt.is_spilled { receipt.list(&self.folder.join(STAGING_FOLDER)).delete() } else { Ok(()) }
        })
    }

    fn discard_stale(&mut self, current: Attempt) -> Result<()> {
        discard_before(&self.folder.join(STAGING_FOLDER), current)
    }
}
