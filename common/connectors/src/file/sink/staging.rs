//! Writes files out of sight.

use std::io::{self, Write};
use std::sync::Arc;

use arrow::array::RecordBatch;
use tidewheel_error::Result;
use tidewheel_proto::BatchId;
use tidewheel_storage::{FileWriter, Location};
use xxhash_rust::xxh3::xxh3_64;

use super::receipt::{Receipt, StagedFile};
use super::{Layout, STAGING_FOLDER};
use crate::format::{Compressor, FileEncoder};
use crate::{ConnectorContext, SinkWriter};

/// How much of a writer's output may travel in its receipt.
const MAX_INLINE_BYTES: usize = 16 << 10;

/// A file is closed once it is this long. S3 cannot rename one of over 5 GB.
const MAX_FILE_BYTES: u64 = 1 << 30;

/// The most rows that an encoder is given at once, which bounds its buffer.
const MAX_WRITE_ROWS: usize = 16 << 10;

/// The files of one writer.
pub(super) struct Staging {
    layout: Arc<Layout>,
    folder: Location,
    receipt: Receipt,
    /// Published names have the file's number between these. They sort by batch, and are the same in every attempt.
    name_start: String,
    name_end: String,
    opened: u32,
    inline_room: usize,
}

/// A file that is being written.
pub(super) struct OpenFile {
    entry: StagedFile,
    rows: usize,
    encoder: Box<dyn FileEncoder>,
    compressor: Compressor<Spool>,
}

impl OpenFile {
    pub(super) fn held_bytes(&self) -> usize {
        self.encoder.held_bytes()
    }
}

impl Staging {
    pub(super) fn new(layout: Arc<Layout>, context: &ConnectorContext, batch: BatchId, part: u64) -> Self {
        // Two sinks of one query may share a folder.
        let sink = xxh3_64(format!("{}/{}", context.query_id, context.folder.name()).as_bytes()) as u32;
        let stem = format!("{}-{sink:08x}-{batch}-{part}", context.attempt);
        Self {
            folder: layout.folder.join(STAGING_FOLDER),
            receipt: Receipt { folder: layout.folder.to_string(), stem, ..Receipt::default() },
            name_start: format!("part-{:010}-{part:05}", batch.0),
            name_end: format!("{sink:08x}.{}", layout.suffix),
            opened: 0,
            inline_room: MAX_INLINE_BYTES,
            layout,
        }
    }

    /// Adds rows to the file in `slot`, and starts and ends files as needed. `folders` is empty or ends in `/`.
    pub(super) fn write(&mut self, slot: &mut Option<OpenFile>, folders: &str, rows: &RecordBatch) -> Result<()> {
        let mut done = 0;
        while done < rows.num_rows() {
            let file = match slot {
                Some(file) => file,
                None => slot.insert(self.open(folders)?),
            };
            let count = (rows.num_rows() - done).min(self.layout.max_file_rows - file.rows).min(MAX_WRITE_ROWS);
            file.encoder.write(&rows.slice(done, count), file.compressor.out())?;
            file.rows += count;
            done += count;
            if file.rows == self.layout.max_file_rows || file.compressor.inner().len >= MAX_FILE_BYTES {
                self.close(slot)?;
            }
        }
        Ok(())
    }

    fn open(&mut self, folders: &str) -> Result<OpenFile> {
        let number = self.opened;
        self.opened += 1;
        let name = format!("{folders}{}-{number:03}-{}", self.name_start, self.name_end);
        let spool = Spool { location: self.receipt.staged(&self.folder, number), held: Vec::new(), file: None, len: 0 };
        Ok(OpenFile {
            entry: StagedFile { number, name, contents: None },
            rows: 0,
            encoder: self.layout.format.encoder()?,
            compressor: self.layout.compression.encoder(spool)?,
        })
    }

    /// Ends the file in `slot`, if there is one.
    pub(super) fn close(&mut self, slot: &mut Option<OpenFile>) -> Result<()> {
        let Some(OpenFile { mut entry, encoder, mut compressor, .. }) = slot.take() else { return Ok(()) };
        encoder.finish(compressor.out())?;
        let mut spool = compressor.finish()?;
        if spool.file.is_none() && spool.held.len() <= self.inline_room {
            self.inline_room -= spool.held.len();
            entry.contents = Some(spool.held);
        } else {
            spool.take_file()?.finish_contents()?;
        }
        self.receipt.files.push(entry);
        Ok(())
    }

    /// The receipt, once every file has been closed.
    pub(super) fn finish(self) -> Result<Vec<u8>> {
        self.receipt.seal(&self.folder)
    }
}

/// A file's bytes, in memory for as long as they might fit in the receipt.
struct Spool {
    location: Location,
    held: Vec<u8>,
    file: Option<FileWriter>,
    len: u64,
}

impl Spool {
    fn take_file(&mut self) -> Result<FileWriter> {
        let mut file = self.file.take().map_or_else(|| self.location.create(), Ok)?;
        file.write_all(&std::mem::take(&mut self.held))?;
        Ok(file)
    }
}

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.len += bytes.len() as u64;
        if self.file.is_none() && self.len > MAX_INLINE_BYTES as u64 {
            self.file = Some(self.take_file().map_err(io::Error::other)?);
        }
        match &mut self.file {
            Some(file) => file.write_all(bytes)?,
            None => self.held.extend_from_slice(bytes),
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes straight into the output folder.
pub(super) struct UnpartitionedWriter {
    staging: Staging,
    file: Option<OpenFile>,
}

impl UnpartitionedWriter {
    pub(super) fn new(staging: Staging) -> Self {
        Self { staging, file: None }
    }
}

impl SinkWriter for UnpartitionedWriter {
    fn write(&mut self, rows: &RecordBatch) -> Result<()> {
        self.staging.write(&mut self.file, "", rows)
    }

    fn finish(mut self: Box<Self>) -> Result<Vec<u8>> {
        self.staging.close(&mut self.file)?;
        self.staging.finish()
    }
}
