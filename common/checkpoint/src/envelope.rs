//! The frame around everything that is stored.
//!
//! It is four bytes that name the format, the version as a little-endian `u32`, eight zeros (which keep the
//! content aligned for Arrow), the content, and a little-endian CRC-32 of all that comes before it.

use std::fmt::Display;
use std::io::{self, Write};

use bytes::Bytes;
use tidewheel_error::{Error, Result};

const HEADER_BYTES: usize = 16;

/// A kind of stored thing.
#[derive(Clone, Copy, Debug)]
pub struct Format {
    /// Its first four bytes.
    pub magic: [u8; 4],
    /// The version that this build writes. It reads that and every earlier one.
    pub version: u32,
    /// What to call it in a message, such as `state file`.
    pub what: &'static str,
}

impl Format {
    /// Frames `content`.
    pub fn seal(&self, content: &[u8]) -> Vec<u8> {
        let mut sealed = [&self.header(), content].concat();
        sealed.extend(crc32fast::hash(&sealed).to_le_bytes());
        sealed
    }

    /// Frames content as it is written.
    pub fn writer<W: Write>(&self, inner: W) -> io::Result<Sealer<W>> {
        let mut sealer = Sealer { inner, checksum: crc32fast::Hasher::new(), bytes: 0 };
        sealer.write_all(&self.header())?;
        Ok(sealer)
    }

    /// Checks the frame and gives the content. `name` says where it was read from.
    pub fn open(&self, sealed: Bytes, name: impl Display) -> Result<Bytes> {
        let damaged = |how: &str| {
            let what = self.what;
            Error::failed(format!(
                "the {what} {name} is damaged: {how}. Restore it from a copy, or start a new checkpoint"
            ))
        };
        let (framed, checksum) = sealed
            .split_last_chunk()
            .filter(|(framed, _)| framed.len() >= HEADER_BYTES)
            .ok_or_else(|| damaged("it is too short to hold a checksum"))?;
        if crc32fast::hash(framed) != u32::from_le_bytes(*checksum) {
            return Err(damaged("its checksum does not match"));
        }
        if framed[..4] != self.magic {
            return Err(damaged("it holds another kind of data"));
        }
        let version = u32::from_le_bytes([framed[4], framed[5], framed[6], framed[7]]);
        if version > self.version {
            return Err(Error::failed(format!(
                "the {} {name} has format version {version}, and this Tidewheel reads up to {}. Use a newer release",
                self.what, self.version
            )));
        }
        Ok(sealed.slice(HEADER_BYTES..framed.len()))
    }

    fn header(&self) -> [u8; HEADER_BYTES] {
        let mut header = [0; HEADER_BYTES];
        header[..4].copy_from_slice(&self.magic);
        header[4..8].copy_from_slice(&self.version.to_le_bytes());
        header
    }
}

/// Frames what is written through it.
#[derive(Debug)]
pub struct Sealer<W> {
    inner: W,
    checksum: crc32fast::Hasher,
    bytes: u64,
}

impl<W: Write> Sealer<W> {
    /// Ends the frame. Gives the writer back, with the number of bytes that it was given.
    pub fn finish(mut self) -> io::Result<(W, u64)> {
        let checksum = self.checksum.finalize().to_le_bytes();
        self.inner.write_all(&checksum)?;
        Ok((self.inner, self.bytes + checksum.len() as u64))
    }
}

impl<W: Write> Write for Sealer<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.inner.write(bytes)?;
        self.checksum.update(&bytes[..written]);
        self.bytes += written as u64;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORMAT: Format = Format { magic: *b"TEST", version: 2, what: "test file" };

    #[test]
    fn content_comes_back_however_it_was_sealed() {
        let mut sealer = FORMAT.writer(Vec::new()).unwrap();
        sealer.write_all(b"rows").unwrap();
        assert_eq!(sealer.finish().unwrap(), (FORMAT.seal(b"rows"), 24));
        assert_eq!(FORMAT.open(FORMAT.seal(b"rows").into(), "f").unwrap(), &b"rows"[..]);
    }

    #[test]
    fn any_flipped_bit_or_lost_tail_is_named() {
        let sealed = FORMAT.seal(b"rows");
        for position in 0..sealed.len() {
            let mut flipped = sealed.clone();
            flipped[position] ^= 4;
            for damaged in [flipped, sealed[..position].to_vec()] {
                let message = FORMAT.open(damaged.into(), "a/b").unwrap_err().to_string();
                assert!(message.starts_with("the test file a/b is damaged"), "{message}");
            }
        }
    }

    #[test]
    fn older_versions_open_and_newer_ones_ask_for_a_newer_release() {
        assert!(FORMAT.open(Format { version: 1, ..FORMAT }.seal(b"").into(), "f").is_ok());
        let error = FORMAT.open(Format { version: 3, ..FORMAT }.seal(b"").into(), "f").unwrap_err();
        assert!(error.to_string().contains("format version 3"), "{error}");
    }
}
