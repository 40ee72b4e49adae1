//! Writing and reading one state file: Arrow IPC streams end to end, since each run of rows has its own
//! [narrowed](super::narrow) types.

use std::fmt::{self, Display};
use std::io::{self, Write};

use arrow::array::RecordBatch;
use arrow::ipc::MetadataVersion;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use tidewheel_error::{Context, Error, Result};
use tidewheel_proto::{Attempt, BatchId, KeyGroupRange, StateFile};
use tidewheel_storage::{FileWriter, Location};

use super::narrow::{narrow, widen};
use crate::envelope::{Format, Sealer};
use crate::rows;

const FORMAT: Format = Format { magic: *b"TWST", version: 1, what: "state file" };

/// A file no larger than this goes into the commit record, which saves a small batch two syncs.
pub const INLINE_BYTES: usize = 16 << 10;

/// What makes a state file's name unique.
#[derive(Clone, Debug)]
pub struct FileName {
    /// The table that it holds.
    pub table: String,
    /// The key groups that it holds.
    pub key_groups: KeyGroupRange,
    /// The newest batch whose changes it holds.
    pub batch: BatchId,
    /// Whether it was merged from others. If not, it is that batch's delta.
    pub snapshot: bool,
    /// The attempt that writes it.
    pub attempt: Attempt,
}

impl Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { table, key_groups: KeyGroupRange { start, end }, batch, snapshot, attempt } = self;
        write!(f, "{table}-g{start}-{end}-b{batch}-{}-{attempt}.state", if *snapshot { "snapshot" } else { "delta" })
    }
}

/// Writes rows to a state file as they come.
pub struct StateWriter {
    sealer: Sealer<Spill>,
    file: StateFile,
}

impl StateWriter {
    /// Starts a file in `folder`. Nothing is stored until it outgrows [`INLINE_BYTES`].
    pub fn new(folder: &Location, name: &FileName) -> Result<Self> {
        let file = StateFile {
            name: name.to_string(),
            table: name.table.clone(),
            key_groups: Some(name.key_groups),
            batch: name.batch.0,
            expires: i64::MIN,
            ..Default::default()
        };
        let spill = Spill { location: folder.join(&file.name), held: Vec::new(), stored: None };
        Ok(Self { sealer: FORMAT.writer(spill)?, file })
    }

    /// Adds rows, the last of which to go expires at `expires`.
    pub fn write(&mut self, batch: &RecordBatch, expires: i64) -> Result<()> {
        self.file.rows += batch.num_rows() as u64;
        self.file.expires = self.file.expires.max(expires);
        let stored = narrow(rows::compact(batch)?)?;
        let options = IpcWriteOptions::try_new(16, false, MetadataVersion::V5)?;
        let mut stream = StreamWriter::try_new_with_options(&mut self.sealer, stored.schema_ref(), options)?;
        stream.write(&stored)?;
        Ok(stream.finish()?)
    }

    /// Makes the file durable, or gives its content inline.
    pub fn finish(self) -> Result<StateFile> {
        let (spill, bytes) = self.sealer.finish()?;
        let Some(stored) = spill.stored else {
            return Ok(StateFile { bytes, inline: spill.held.into(), ..self.file });
        };
        stored.finish()?;
        Ok(StateFile { bytes, ..self.file })
    }
}

/// Reads and checks a state file.
pub fn read(folder: &Location, file: &StateFile) -> Result<Vec<RecordBatch>> {
    let location = folder.join(&file.name);
    let sealed =
        if file.inline.is_empty() { location.read().at(|| "reading a state file")? } else { file.inline.clone() };
    let batches =
        rows::decode(FORMAT.open(sealed, &location)?).and_then(|stored| stored.into_iter().map(widen).collect());
    let batches: Vec<_> = batches.at(|| format!("the state file {location}"))?;
    let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
    if rows as u64 != file.rows {
        let expected = file.rows;
        return Err(Error::failed(format!("the state file {location} is damaged: it has {rows} rows, not {expected}")));
    }
    Ok(batches)
}

/// Holds a file in memory until it is too large to go inline.
struct Spill {
    location: Location,
    held: Vec<u8>,
    stored: Option<FileWriter>,
}

impl Write for Spill {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let stored = match &mut self.stored {
            Some(stored) => stored,
            None if self.held.len() + bytes.len() <= INLINE_BYTES => return self.held.write(bytes),
            None => {
                let stored = self.stored.insert(self.location.create().map_err(io::Error::other)?);
                stored.write_all(&std::mem::take(&mut self.held))?;
                stored
            }
        };
        stored.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
