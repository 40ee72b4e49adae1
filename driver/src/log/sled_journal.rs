//! A journal in sled, with what sled leaves out.
//!
//! - sled's `flush` does not reach the disk on Linux, so each write ends with an `fdatasync` of its file.
//! - sled never syncs the blobs that it makes of large pages, so writes are cut into chunks too small to make one.
//! - sled takes damage for a torn tail, and drops all that follows. So a small `head` file counts the writes that
//!   were acknowledged, and a journal with fewer is refused. The count is updated only after the sync, and is not
//!   synced itself: a loss of power can leave it behind, which is harmless, but never ahead.
//! - sled gives little space back, so compaction starts a new database, a *generation*, and deletes the old.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use prost::Message;
use tidewheel_checkpoint::envelope::Format;
use tidewheel_error::{Context, Error, Result};
use tidewheel_proto::LogWrite;
use tidewheel_storage::Location;

use super::journal::{FORMAT, Journal, damaged, merge};
use crate::crash;

const HEAD: Format = Format { magic: *b"TWLH", version: 1, what: "log" };
/// A page holds up to 17 chunks, and becomes a blob at a quarter of a segment.
const CHUNK_BYTES: usize = 16 << 10;
const SEGMENT_BYTES: usize = 2 << 20;
/// sled reuses a segment once it believes a later one to be on the disk. Syncing this often keeps that true.
const CHUNKS_PER_SYNC: usize = 16;
const CACHE_BYTES: u64 = 4 << 20;
/// A generation is replaced once it has taken this much, or twice its snapshot if that is more.
const GENERATION_BYTES: usize = 2 << 20;
/// What a write counts for beside its bytes, which limits how many small ones a restart has to read.
const WRITE_OVERHEAD_BYTES: usize = 2 << 10;

/// A journal in a local folder.
pub(crate) struct SledJournal {
    folder: PathBuf,
    /// Absent until the first write.
    current: Option<(Generation, File)>,
}

struct Generation {
    number: u64,
    path: PathBuf,
    db: sled::Db,
    /// A second handle on sled's file, to sync it by.
    file: File,
    writes: u64,
    bytes_left: usize,
}

impl SledJournal {
    /// A journal that will replace whatever `folder` holds.
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), current: None }
    }

    /// What the journal in `folder` adds up to, unless it was never written. It changes nothing there.
    pub fn read(folder: &Path) -> Result<Option<LogWrite>> {
        let Some((number, acknowledged)) = read_head(folder)? else {
            // Only the first generation is made before there is a head.
            return match generations(folder)?.into_iter().any(|number| number > 1) || has_writes_past_first(folder) {
                true => Err(damaged(folder.display(), "its `head` file is missing")),
                false => Ok(None),
            };
        };
        let path = folder.join(number.to_string());
        let place = path.join("db");
        let writes = read_copy(&path).at(|| format!("cannot read the log {}", place.display()))?;
        if (writes.len() as u64) < acknowledged {
            let how = format!("only {} of its {acknowledged} writes pass their checksums", writes.len());
            return Err(damaged(place.display(), how));
        }
        merge(writes).map(Some).map_err(|how| damaged(place.display(), how))
    }

    fn cannot_write(&self) -> String {
        format!("cannot write the log {}", self.folder.display())
    }

    fn start_generation(&mut self, write: &LogWrite) -> Result<()> {
        let head = Location::local(self.folder.join("head"));
        let number = read_head(&self.folder)?.map_or(1, |(number, _)| number + 1);
        let mut generation = Generation::create(&self.folder, number, write)?;
        generation.append(write)?;
        crash::point("log-replacing");
        head.write(&generation.head())?;
        self.current = Some((generation, File::options().write(true).open(self.folder.join("head"))?));
        for old in generations(&self.folder)?.into_iter().filter(|&other| other != number) {
            fs::remove_dir_all(self.folder.join(old.to_string()))?;
        }
        Ok(())
    }
}

impl Journal for SledJournal {
    fn append(&mut self, write: &LogWrite) -> Result<()> {
        let (generation, head) = self.current.as_mut().ok_or_else(|| Error::internal("the log has no snapshot"))?;
        let result = generation.append(write).and_then(|()| Ok(head.write_all_at(&generation.head(), 0)?));
        result.at(|| self.cannot_write())
    }

    fn replace(&mut self, write: &LogWrite) -> Result<()> {
        self.start_generation(write).at(|| self.cannot_write())
    }

    fn is_due(&self) -> bool {
        self.current.as_ref().is_some_and(|(generation, _)| generation.bytes_left == 0)
    }
}

impl Generation {
    fn create(folder: &Path, number: u64, first: &LogWrite) -> Result<Self> {
        let path = folder.join(number.to_string());
        Location::local(&path).delete_folder()?;
        let db = config(&path).open().map_err(from_sled)?;
        for entry in fs::read_dir(&path)? {
            File::open(entry?.path())?.sync_all()?;
        }
        // The folder's own name is made durable along with the head that points to it.
        File::open(&path)?.sync_all()?;
        File::open(folder)?.sync_all()?;
        let snapshot = first.snapshot.as_ref().map_or(0, Message::encoded_len);
        let bytes_left = snapshot + GENERATION_BYTES.max(2 * snapshot);
        Ok(Self { number, file: File::open(path.join("db"))?, path, db, writes: 0, bytes_left })
    }

    fn append(&mut self, write: &LogWrite) -> Result<()> {
        let sealed = FORMAT.seal(&write.encode_to_vec());
        let chunks = sealed.len().div_ceil(CHUNK_BYTES);
        for (position, chunk) in sealed.chunks(CHUNK_BYTES).enumerate() {
            let key = [self.writes, position as u64, chunks as u64].map(u64::to_be_bytes);
            self.db.insert(key.as_flattened(), chunk).map_err(from_sled)?;
            if (position + 1) % CHUNKS_PER_SYNC == 0 || position + 1 == chunks {
                self.sync()?;
            }
        }
        self.writes += 1;
        self.bytes_left = self.bytes_left.saturating_sub(sealed.len() + WRITE_OVERHEAD_BYTES);
        Ok(())
    }

    fn sync(&self) -> Result<()> {
        self.db.flush().map_err(from_sled)?;
        // There should be none, but that rests on sled's inner workings.
        let blobs = self.path.join("blobs");
        for blob in fs::read_dir(&blobs)? {
            File::open(blob?.path())?.sync_all()?;
            File::open(&blobs)?.sync_all()?;
        }
        Ok(self.file.sync_data()?)
    }

    fn head(&self) -> Vec<u8> {
        HEAD.seal([self.number, self.writes].map(u64::to_le_bytes).as_flattened())
    }
}

fn config(path: &Path) -> sled::Config {
    sled::Config::new().path(path).cache_capacity(CACHE_BYTES).segment_size(SEGMENT_BYTES).flush_every_ms(None)
}

fn from_sled(error: sled::Error) -> Error {
    match error {
        sled::Error::Io(error) => error.into(),
        other => Error::failed(format_args!("it is damaged: {other}")),
    }
}

/// The current generation, and how many of its writes were acknowledged.
fn read_head(folder: &Path) -> Result<Option<(u64, u64)>> {
    let file = Location::local(folder.join("head"));
    let Some(sealed) = file.read_if_exists()? else { return Ok(None) };
    match HEAD.open(sealed, &file)?.as_chunks() {
        (&[number, writes], []) => Ok(Some((u64::from_le_bytes(number), u64::from_le_bytes(writes)))),
        _ => Err(damaged(&file, "it has the wrong length")),
    }
}

fn generations(folder: &Path) -> Result<Vec<u64>> {
    Ok(Location::local(folder).list()?.iter().filter_map(|entry| entry.name.parse().ok()).collect())
}

fn has_writes_past_first(folder: &Path) -> bool {
    let first = folder.join("1");
    first.exists() && read_copy(&first).is_ok_and(|writes| writes.len() > 1)
}

/// The whole writes of a generation. Opening a database changes and locks it, so this opens a copy.
fn read_copy(path: &Path) -> Result<Vec<LogWrite>> {
    let copy = tempfile::tempdir().or_else(|_| tempfile::tempdir_in(path))?;
    copy_files(path, copy.path())?;
    copy_files(&path.join("blobs"), &copy.path().join("blobs"))?;
    Error::catch_panic("it is damaged: reading it", || {
        let db = config(copy.path()).temporary(true).open().map_err(from_sled)?;
        let (mut writes, mut sealed, mut next_chunk) = (Vec::new(), Vec::new(), 0);
        for item in db.iter() {
            let (key, chunk) = item.map_err(from_sled)?;
            let (&[write, position, chunks], []) = key.as_chunks() else { break };
            if [write, position].map(u64::from_be_bytes) != [writes.len() as u64, next_chunk] {
                break;
            }
            sealed.extend_from_slice(&chunk);
            next_chunk += 1;
            if next_chunk == u64::from_be_bytes(chunks) {
                writes.push(FORMAT.open_message(std::mem::take(&mut sealed).into(), path.display())?);
                next_chunk = 0;
            }
        }
        Ok(writes)
    })
}

fn copy_files(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir_all(to)?;
    // A copy of a checkpoint may have lost its empty folders.
    for entry in Location::local(from).list().map_err(io::Error::other)?.iter().filter(|entry| !entry.is_folder) {
        io::copy(&mut File::open(from.join(&entry.name))?, &mut File::create(to.join(&entry.name))?)?;
    }
    Ok(())
}
