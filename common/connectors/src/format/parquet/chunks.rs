//! The bytes of a Parquet file, as its decoder asks for them.

use std::io::{self, BufReader, Read};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};
use tidewheel_error::{Error, Result};
use tidewheel_storage::FileReader;

/// How much is read to find the end of a page's header.
const HEADER_BYTES: usize = 512;

/// Reads a page at a time, except from ranges that were fetched ahead.
#[derive(Clone)]
pub(super) struct Chunks {
    file: Arc<FileReader>,
    len: u64,
    /// With their offsets.
    fetched: Arc<[(u64, Bytes)]>,
}

impl Chunks {
    pub(super) fn new(file: FileReader, len: u64) -> Self {
        Self { file: Arc::new(file), len, fetched: Arc::new([]) }
    }

    /// The same file with these ranges, which are in order, in memory. Neighbours take one request.
    pub(super) fn fetch(&self, ranges: impl Iterator<Item = Range<u64>>) -> Result<Self> {
        let mut merged: Vec<Range<u64>> = Vec::new();
        for range in ranges {
            match merged.last_mut() {
                Some(last) if last.end == range.start => last.end = range.end,
                _ => merged.push(range),
            }
        }
        let fetch = |range: Range<u64>| Ok((range.start, self.read(range.start, range.end - range.start)?));
        Ok(Self { fetched: merged.into_iter().map(fetch).collect::<Result<_>>()?, ..self.clone() })
    }

    /// What is in memory from `start` on.
    fn fetched_from(&self, start: u64) -> Option<Bytes> {
        let holds = |(offset, bytes): &&(u64, Bytes)| (*offset..offset + bytes.len() as u64).contains(&start);
        self.fetched.iter().find(holds).map(|(offset, bytes)| bytes.slice((start - offset) as usize..))
    }

    /// A length from a damaged file is checked before memory is set aside for it.
    pub(super) fn read(&self, start: u64, length: u64) -> Result<Bytes> {
        let end = start.checked_add(length).filter(|&end| end <= self.len);
        let end = end.ok_or_else(|| Error::failed("it refers to bytes beyond its end"))?;
        match self.fetched_from(start).filter(|bytes| bytes.len() as u64 >= length) {
            Some(bytes) => Ok(bytes.slice(..length as usize)),
            None => self.file.read_range(start..end),
        }
    }
}

impl Length for Chunks {
    fn len(&self) -> u64 {
        self.len
    }
}

impl ChunkReader for Chunks {
    type T = BufReader<Cursor>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        Ok(BufReader::with_capacity(HEADER_BYTES, Cursor { chunks: self.clone(), position: start }))
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        self.read(start, length as u64).map_err(|error| ParquetError::External(Box::new(error)))
    }
}

pub(super) struct Cursor {
    chunks: Chunks,
    position: u64,
}

impl Read for Cursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let at_hand = self.chunks.fetched_from(self.position).map(|bytes| bytes.len() as u64);
        let count = at_hand.unwrap_or(self.chunks.len.saturating_sub(self.position)).min(buffer.len() as u64);
        buffer[..count as usize].copy_from_slice(&self.chunks.read(self.position, count).map_err(io::Error::other)?);
        self.position += count;
        Ok(count as usize)
    }
}
