//! The name of a file or a folder, and what can be done with it.

use std::fmt::{self, Debug, Display};
use std::io::Write;
use std::ops::Range;
use std::path::{Component, Path, PathBuf};

use bytes::Bytes;
use tidewheel_error::{Error, Result};

use crate::bucket::Bucket;
use crate::remote::Object;
use crate::{FileReader, FileWriter, local};

/// How much of a file is held in memory while it is copied.
const COPY_BYTES: u64 = 8 << 20;

/// A file or a folder, on a local disk or in an object store. Its text parses back to an equal value.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Location(pub(crate) Place);

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Place {
    Local(PathBuf),
    Remote(Object),
}

/// What a folder holds under one name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The name inside the folder.
    pub name: String,
    /// The length in bytes.
    pub size: u64,
    /// When it last changed, since the epoch. An object store's folders have 0.
    pub modified_ms: i64,
    /// Whether it is a folder.
    pub is_folder: bool,
}

impl Location {
    /// Reads a path or an address. A relative path starts at `base`. Nothing is opened.
    pub fn parse(text: &str, base: &Path) -> Result<Self> {
        if text.is_empty() {
            return Err(Error::refused("the path is empty"));
        }
        let is_scheme = |word: &str| !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_alphanumeric());
        match text.split_once("://").filter(|(scheme, _)| is_scheme(scheme)) {
            None => Ok(Self::local(base.join(text.strip_prefix("file:/").map_or(text, |_| &text["file:".len()..])))),
            Some(("file", path)) => Ok(Self::local(base.join(path))),
            Some((scheme, rest)) => {
                let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
                let bucket = Bucket::parse(scheme, bucket).map_err(|error| error.at(text))?;
                Ok(Self(Place::Remote(Object::root(bucket).join(key))))
            }
        }
    }

    /// A local path. A relative one starts at the working folder.
    pub fn local(path: impl AsRef<Path>) -> Self {
        let path = std::path::absolute(&path).unwrap_or_else(|_| path.as_ref().to_owned());
        Self(Place::Local(path.components().filter(|part| *part != Component::CurDir).collect()))
    }

    /// What is under this folder. `name` may have several parts, with `/` between them.
    #[must_use]
    pub fn join(&self, name: impl AsRef<str>) -> Self {
        let name = name.as_ref().trim_matches('/');
        match &self.0 {
            _ if name.is_empty() => self.clone(),
            Place::Local(path) => Self(Place::Local(path.join(name))),
            Place::Remote(object) => Self(Place::Remote(object.join(name))),
        }
    }

    /// The folder that holds this, unless it is a root.
    pub fn parent(&self) -> Option<Self> {
        match &self.0 {
            Place::Local(path) => path.parent().map(|parent| Self(Place::Local(parent.to_owned()))),
            Place::Remote(object) => object.parent().map(|parent| Self(Place::Remote(parent))),
        }
    }

    /// The last part of the path, which is empty for a root.
    pub fn name(&self) -> &str {
        match &self.0 {
            Place::Local(path) => path.file_name().and_then(|name| name.to_str()).unwrap_or_default(),
            Place::Remote(object) => object.name(),
        }
    }

    /// The path, if it is on a local disk.
    pub fn as_local(&self) -> Option<&Path> {
        match &self.0 {
            Place::Local(path) => Some(path),
            Place::Remote(_) => None,
        }
    }

    /// What is here, if anything is.
    pub fn stat(&self) -> Result<Option<Entry>> {
        match &self.0 {
            Place::Local(path) => local::stat(path).map_err(self.cannot("inspect")),
            Place::Remote(object) => object.stat().map_err(self.cannot("inspect")),
        }
    }

    /// The whole file.
    pub fn read(&self) -> Result<Bytes> {
        self.read_if_exists()?.ok_or_else(|| self.cannot("read")(Error::failed("no such file")))
    }

    /// The whole file, or `None` if there is none.
    pub fn read_if_exists(&self) -> Result<Option<Bytes>> {
        match &self.0 {
            Place::Local(path) => local::read(path).map_err(self.cannot("read")),
            Place::Remote(object) => object.read().map_err(self.cannot("read")),
        }
    }

    /// Exactly these bytes of the file.
    pub fn read_range(&self, range: Range<u64>) -> Result<Bytes> {
        self.open()?.read_range(range)
    }

    /// Opens the file for reading at any offset.
    pub fn open(&self) -> Result<FileReader> {
        FileReader::open(self)
    }

    /// Replaces the file, atomically and durably, and makes the folders that it needs.
    pub fn write(&self, bytes: &[u8]) -> Result<()> {
        match &self.0 {
            Place::Local(path) => local::replace(path, bytes).map_err(self.cannot("write")),
            Place::Remote(object) => object.put(bytes.to_vec()).map_err(self.cannot("write")),
        }
    }

    /// Like [`write`](Self::write), but leaves a file that is there alone. Returns whether it wrote.
    pub fn write_if_absent(&self, bytes: &[u8]) -> Result<bool> {
        match &self.0 {
            Place::Local(path) => local::write_if_absent(path, bytes).map_err(self.cannot("write")),
            Place::Remote(object) => object.put_if_absent(bytes.to_vec()).map_err(self.cannot("write")),
        }
    }

    /// Starts a file under a name that nothing else uses, and makes the folders that it needs.
    ///
    /// A crash can leave part of it, so nothing may refer to it until [`FileWriter::finish`] has returned.
    pub fn create(&self) -> Result<FileWriter> {
        FileWriter::create(self)
    }

    /// What the folder holds, by name. A missing folder is empty.
    pub fn list(&self) -> Result<Vec<Entry>> {
        self.list_where(&mut |_| true)
    }

    /// Like [`list`](Self::list), for the names that `keep` accepts. On a local disk the others cost no `stat`.
    pub fn list_where(&self, keep: &mut dyn FnMut(&str) -> bool) -> Result<Vec<Entry>> {
        let mut entries = match &self.0 {
            Place::Local(path) => local::list(path, keep).map_err(self.cannot("list"))?,
            Place::Remote(object) => object.list(keep).map_err(self.cannot("list"))?,
        };
        entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(entries)
    }

    /// Deletes the file, if there is one. A loss of power may bring it back.
    pub fn delete(&self) -> Result<()> {
        match &self.0 {
            Place::Local(path) => local::if_found(std::fs::remove_file(path)).map(drop).map_err(self.cannot("delete")),
            Place::Remote(object) => object.delete().map_err(self.cannot("delete")),
        }
    }

    /// Deletes the folder and all that it holds, if there is one.
    pub fn delete_folder(&self) -> Result<()> {
        if let Some(path) = self.as_local() {
            return local::if_found(std::fs::remove_dir_all(path)).map(drop).map_err(self.cannot("delete"));
        }
        self.list()?.iter().try_for_each(|entry| {
            let child = self.join(&entry.name);
            if entry.is_folder { child.delete_folder() } else { child.delete() }
        })
    }

    /// Moves the file within one disk or bucket, replacing `target`, which appears whole or not at all.
    /// Returns `false` if there is no such file.
    ///
    /// The move is durable once the target's folder is [synced](Self::sync_folder).
    pub fn move_to(&self, target: &Self) -> Result<bool> {
        match (&self.0, &target.0) {
            (Place::Local(from), Place::Local(to)) => local::rename(from, to).map_err(Error::from),
            (Place::Remote(from), Place::Remote(to)) if from.shares_bucket(to) => from.rename(to),
            _ => Err(Error::failed("they are in different stores")),
        }
        .map_err(|error| error.at(format_args!("cannot move {self} to {target}")))
    }

    /// Copies the first `len` bytes of the file to a new one, as [`create`](Self::create) makes it.
    pub fn copy_to(&self, target: &Self, len: u64) -> Result<()> {
        let (reader, mut writer) = (self.open()?, target.create()?);
        for start in (0..len).step_by(COPY_BYTES as usize) {
            writer.write_all(&reader.read_range(start..len.min(start + COPY_BYTES))?)?;
        }
        writer.finish()
    }

    /// Makes the names in this folder durable.
    pub fn sync_folder(&self) -> Result<()> {
        self.as_local().map_or(Ok(()), |path| local::sync_folder(path).map_err(self.cannot("sync")))
    }

    /// Names this place, and what was tried on it, in an error.
    pub(crate) fn cannot<E: Into<Error>>(&self, verb: &'static str) -> impl FnOnce(E) -> Error {
        move |error| error.into().at(format_args!("cannot {verb} {self}"))
    }
}

impl Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Place::Local(path) => Display::fmt(&path.display(), f),
            Place::Remote(object) => Display::fmt(object, f),
        }
    }
}

impl Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Display::fmt(self, f)
    }
}
