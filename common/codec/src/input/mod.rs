//! From a file's bytes to its records.

mod charset;
mod framer;
mod records;

use std::io::Read;

pub(crate) use charset::Charset;
pub(crate) use framer::{Framer, Scan, Terminator};
pub(crate) use records::{Frame, Records};
use tidewheel_error::Result;

/// A file to decode.
pub trait TextFile {
    /// What messages call it.
    fn name(&self) -> String;

    /// How long it is, before any decompression. It only decides how much memory a read starts with.
    fn stored_bytes(&self) -> u64;

    /// Reads from a byte offset to the end. Its errors, and the reader's, should name the file.
    fn open(&self, offset: u64) -> Result<Box<dyn Read + '_>>;
}
