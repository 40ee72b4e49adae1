//! Files on a local disk, with the syncs that make them survive a loss of power.

use std::collections::BTreeSet;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::Entry;

/// How many folders are remembered as durable. Forgetting one costs a sync.
const MAX_DURABLE_FOLDERS: usize = 4096;

/// Folders whose own names this process has synced. That a folder exists proves nothing: its maker may
/// still be about to sync it, or may have died first.
static DURABLE_FOLDERS: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());

/// Turns "no such file" into `None`.
pub(crate) fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

pub(crate) fn stat(path: &Path) -> io::Result<Option<Entry>> {
    let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    Ok(if_found(fs::metadata(path))?.map(|metadata| entry(name, &metadata)))
}

pub(crate) fn read(path: &Path) -> io::Result<Option<Bytes>> {
    Ok(if_found(fs::read(path))?.map(Bytes::from))
}

pub(crate) fn list(folder: &Path, keep: &mut dyn FnMut(&str) -> bool) -> io::Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for child in if_found(fs::read_dir(folder))?.into_iter().flatten() {
        let child = child?;
        let name = child.file_name();
        if !keep(&name.to_string_lossy()) {
            continue;
        }
        let name = name
            .into_string()
            .map_err(|name| io::Error::other(format!("the name {name:?} is not UTF-8; rename that file")))?;
        let metadata = if child.file_type()?.is_symlink() { fs::metadata(child.path()) } else { child.metadata() };
        // Opening a pipe or a device could block for ever.
        let metadata = if_found(metadata)?.filter(|metadata| metadata.is_file() || metadata.is_dir());
        entries.extend(metadata.map(|metadata| entry(name, &metadata)));
    }
    Ok(entries)
}

fn entry(name: String, metadata: &Metadata) -> Entry {
    let modified_ms = metadata.mtime().saturating_mul(1000).saturating_add(metadata.mtime_nsec() / 1_000_000);
    Entry { name, size: metadata.len(), modified_ms, is_folder: metadata.is_dir() }
}

pub(crate) fn create(path: &Path) -> io::Result<File> {
    in_folder(path, || File::create(path))
}

pub(crate) fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    through_temporary(path, bytes, |temporary| fs::rename(temporary, path))
}

pub(crate) fn write_if_absent(path: &Path, bytes: &[u8]) -> io::Result<bool> {
    let mut wrote = true;
    through_temporary(path, bytes, |temporary| {
        match fs::hard_link(temporary, path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => wrote = false,
            other => other?,
        }
        fs::remove_file(temporary)
    })?;
    Ok(wrote)
}

/// Writes a hidden file beside `path`, syncs it, lets `install` give it its name, and syncs that.
fn through_temporary(path: &Path, bytes: &[u8], install: impl FnOnce(&Path) -> io::Result<()>) -> io::Result<()> {
    let temporary = path.with_file_name(format!(".{}.tmp", uuid::Uuid::new_v4().simple()));
    let mut file = create(&temporary)?;
    if let Err(error) = file.write_all(bytes).and_then(|()| file.sync_data()).and_then(|()| install(&temporary)) {
        let _ = fs::remove_file(&temporary);
        return Err(error);
    }
    sync_folder(parent(path))
}

pub(crate) fn rename(from: &Path, to: &Path) -> io::Result<bool> {
    Ok(if_found(in_folder(to, || fs::rename(from, to)))?.is_some())
}

pub(crate) fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

pub(crate) fn parent(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

/// Runs `make` once the folder of `path` durably exists.
fn in_folder<T>(path: &Path, make: impl Fn() -> io::Result<T>) -> io::Result<T> {
    let folder = parent(path);
    if DURABLE_FOLDERS.lock().contains(folder) {
        match make() {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            other => return other,
        }
    }
    make_folder(folder)?;
    make()
}

/// Makes each level durable before the next one exists, so an existing folder leaves only its own name in doubt.
fn make_folder(folder: &Path) -> io::Result<()> {
    let Some(above) = folder.parent() else { return Ok(()) };
    if !folder.is_dir() {
        make_folder(above)?;
        match fs::create_dir(folder) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            other => other?,
        }
        sync_folder(above)?;
    } else if !DURABLE_FOLDERS.lock().contains(folder) {
        match sync_folder(above) {
            // What cannot be opened or synced, such as a read-only root above a volume, holds nothing of ours.
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::PermissionDenied | ErrorKind::InvalidInput | ErrorKind::ReadOnlyFilesystem
                ) => {}
            other => other?,
        }
    }
    let mut durable = DURABLE_FOLDERS.lock();
    if durable.len() >= MAX_DURABLE_FOLDERS {
        durable.clear();
    }
    durable.insert(folder.to_owned());
    Ok(())
}
