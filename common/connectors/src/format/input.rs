//! A file as a format sees it.

use std::io::{self, BufReader, Read};

use bytes::{Buf, Bytes};
use tidewheel_error::{Error, Result};
use tidewheel_storage::{FileReader, Location};

use super::Compression;

/// How much one request to an object store fetches.
const FETCH_BYTES: u64 = 1 << 20;

/// How much compressed input is read at a time.
const COMPRESSED_BUFFER_BYTES: usize = 128 << 10;

/// A file as it was when it was listed.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct InputFile {
    /// Where it is. This is also its name in messages.
    pub location: Location,
    /// Its stored length. Bytes that were added later are never read, so a replay reads the same ones.
    pub len: u64,
    /// When it last changed.
    pub modified_ms: i64,
}

impl InputFile {
    /// Its contents from `offset` to the end, decompressed if its name says so. Nothing is buffered for a
    /// plain local file. An [`io::Error`] from it converts to an [`Error`] that names the file.
    pub(crate) fn open_at(&self, offset: u64) -> Result<Box<dyn Read + Send>> {
        let compression = Compression::of_file(&self.location)?;
        let stored = StoredBytes {
            file: self.location.open()?,
            position: if compression == Compression::None { offset.min(self.len) } else { 0 },
            len: self.len,
            fetched: self.location.as_local().is_none().then(Bytes::new),
        };
        if compression == Compression::None {
            return Ok(Box::new(stored));
        }
        let decoder = compression.decoder(BufReader::with_capacity(COMPRESSED_BUFFER_BYTES, stored))?;
        let mut contents = Decompressed { decoder, location: self.location.clone() };
        io::copy(&mut contents.by_ref().take(offset), &mut io::sink())?;
        Ok(Box::new(contents))
    }
}

struct StoredBytes {
    file: FileReader,
    /// The next byte to get from the file.
    position: u64,
    len: u64,
    /// For an object store, what has been fetched and not yet read.
    fetched: Option<Bytes>,
}

impl Read for StoredBytes {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = self.len - self.position;
        let Some(fetched) = &mut self.fetched else {
            let count = left.min(buffer.len() as u64) as usize;
            self.file.read_at(self.position, &mut buffer[..count]).map_err(io::Error::other)?;
            self.position += count as u64;
            return Ok(count);
        };
        if fetched.is_empty() {
            let end = self.position + left.min(FETCH_BYTES);
            *fetched = self.file.read_range(self.position..end).map_err(io::Error::other)?;
            self.position = end;
        }
        fetched.reader().read(buffer)
    }
}

struct Decompressed {
    decoder: Box<dyn Read + Send>,
    location: Location,
}

impl Read for Decompressed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.decoder.read(buffer).map_err(|error| {
            let damaged = |cause| Error::failed(format_args!("cannot decompress {}: {cause}", self.location));
            io::Error::other(error.downcast::<Error>().unwrap_or_else(damaged))
        })
    }
}
