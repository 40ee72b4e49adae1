//! Static data in files.
//!
//! A table with `refresh` is read from a copy in the checkpoint, never from its path, so a replayed batch sees
//! the version that it first saw.

use std::hash::Hasher;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use parking_lot::Mutex;
use prost::Message;
use tidewheel_checkpoint::envelope::Format;
use tidewheel_error::{Error, ErrorKind, Result};
use tidewheel_storage::Location;
use xxhash_rust::xxh3::Xxh3;

use super::dataset::{Dataset, at_key};
use super::listing::Lister;
use super::scan::Scan;
use super::stamp::FileStamp;
use crate::format::FileFormat;
use crate::staged::attempt_of;
use crate::{ConnectorContext, Malformed, SchemaRule, SourceRequest, Split, SplitOutput, Table, versioned};

const INDEX: Format = Format { magic: *b"TWTI", version: 1, what: "index of a table's copy" };

#[derive(Clone, PartialEq, Message)]
struct Version {
    /// The copy's folder. It starts with the attempt that made it, and a dash.
    #[prost(string, tag = "1")]
    folder: String,
    /// Of the names, lengths and times of the files that were copied.
    #[prost(fixed64, tag = "2")]
    listing_hash: u64,
}

impl Version {
    fn from_bytes(version: &[u8]) -> Result<Self> {
        versioned::decode(version, "a table's version")
    }
}

/// Lists a copy's files, so that a lost one is noticed.
#[derive(Clone, PartialEq, Message)]
struct Index {
    #[prost(message, repeated, tag = "1")]
    files: Vec<FileStamp>,
}

#[derive(Debug)]
pub(super) struct FileTable {
    dataset: Arc<Dataset>,
    /// The last reason for keeping an old version, which is logged only once.
    complaint: Mutex<Option<Error>>,
}

impl FileTable {
    pub(super) fn new(format: &FileFormat, request: &SourceRequest<'_>) -> Result<Self> {
        let table = Self { dataset: Arc::new(Dataset::new(format, request, &[])?), complaint: Mutex::default() };
        if request.schema_rule != SchemaRule::Pinned {
            table.list().map_err(at_key(request.spec, "path"))?;
        }
        Ok(table)
    }

    /// Only a local folder that exists can be an empty table. Anything else that names no file is a mistake.
    fn list(&self) -> Result<Vec<FileStamp>> {
        let pattern = &self.dataset.pattern;
        self.dataset.check_root()?;
        let files = Lister::list(pattern)?;
        if files.is_empty() && (pattern.has_globs() || pattern.root.as_local().is_none()) {
            return Err(Error::refused(format_args!("no file in {} matches the table's `path`", pattern.root)));
        }
        Ok(files)
    }

    fn copy_if_changed(&self, context: &ConnectorContext, current: Option<u64>) -> Result<Option<Version>> {
        let files = self.list()?;
        let mut hasher = Xxh3::new();
        files.iter().for_each(|file| hasher.write(&file.encode_length_delimited_to_vec()));
        if current == Some(hasher.finish()) {
            return Ok(None);
        }
        let root = &self.dataset.pattern.root;
        // A version that cannot be read would fail its batch at every replay, so it is never logged.
        let every_column: Vec<usize> = (0..self.dataset.schema.fields().len()).collect();
        for split in Scan::new(self.dataset.clone(), &every_column)?.splits(root, files.clone(), false) {
            split.read(&mut Discard)?;
        }
        let name = format!("{}-{}", context.attempt, uuid::Uuid::new_v4().simple());
        let folder = context.folder.join(&name);
        let copied = self.copy(&files, &folder);
        if self.list().ok().as_ref() != Some(&files) {
            folder.delete_folder()?;
            return Err(Error::transient(format_args!("the table in {root} changed while it was being copied")));
        }
        copied.or_else(|error| folder.delete_folder().and(Err(error)))?;
        Ok(Some(Version { folder: name, listing_hash: hasher.finish() }))
    }

    fn copy(&self, files: &[FileStamp], folder: &Location) -> Result<()> {
        let (root, mut index) = (&self.dataset.pattern.root, Index::default());
        for file in files {
            // A lone file keeps its own name, which says how it is compressed.
            let name = if file.name.is_empty() { root.name() } else { &file.name };
            root.join(&file.name).copy_to(&folder.join("files").join(name), file.len)?;
            index.files.push(FileStamp { name: name.to_owned(), ..file.clone() });
        }
        folder.join("index").write(&INDEX.seal(&index.encode_to_vec()))
    }
}

impl Table for FileTable {
    fn schema(&self) -> SchemaRef {
        self.dataset.schema.clone()
    }

    fn refresh(&self, context: &ConnectorContext, current: Option<&[u8]>) -> Result<Option<Vec<u8>>> {
        let current = current.map(Version::from_bytes).transpose()?;
        let copied = self.copy_if_changed(context, current.as_ref().map(|version| version.listing_hash));
        let earlier = std::mem::replace(&mut *self.complaint.lock(), copied.as_ref().err().cloned());
        match copied {
            // Its writer may be halfway through.
            Err(error) if current.is_some() => {
                if earlier.as_ref() != Some(&error) {
                    tracing::warn!("a table is not refreshed, and its last version stays in use: {error}");
                }
                Ok(None)
            }
            copied => Ok(copied?.as_ref().map(versioned::encode)),
        }
    }

    fn retain(&self, context: &ConnectorContext, versions: &[&[u8]]) -> Result<()> {
        let kept = versions.iter().map(|version| Version::from_bytes(version)).collect::<Result<Vec<_>>>()?;
        // A later term's copies belong to a leader that this one has not heard of.
        let garbage = context.folder.list_where(&mut |name| {
            attempt_of(name).is_some_and(|attempt| attempt.term <= context.attempt.term)
                && kept.iter().all(|kept| kept.folder != name)
        })?;
        garbage.iter().try_for_each(|entry| context.folder.join(&entry.name).delete_folder())
    }

    fn splits(
        &self,
        context: &ConnectorContext,
        version: Option<&[u8]>,
        columns: &[usize],
    ) -> Result<Vec<Box<dyn Split>>> {
        let scan = Scan::new(self.dataset.clone(), columns)?;
        let Some(version) = version else {
            let is_running = |error: Error| match error.kind() {
                ErrorKind::Refused => error.with_kind(ErrorKind::Failed),
                _ => error,
            };
            return Ok(scan.splits(&self.dataset.pattern.root, self.list().map_err(is_running)?, false));
        };
        let folder = context.folder.join(Version::from_bytes(version)?.folder);
        let file = folder.join("index");
        let index = Index::decode(INDEX.open(file.read()?, &file)?).map_err(|error| Error::failed(error).at(&file))?;
        Ok(scan.splits(&folder.join("files"), index.files, false))
    }
}

struct Discard;

impl SplitOutput for Discard {
    fn rows(&mut self, _rows: RecordBatch) -> Result<()> {
        Ok(())
    }

    fn malformed(&mut self, _record: Malformed<'_>) -> Result<()> {
        Ok(())
    }
}
