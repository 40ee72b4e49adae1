//! Tests through the crate's public interface, and what they share with the fuzzer.

mod limits;
mod reading;
mod spark;
mod writing;

use std::io::Read;
use std::ops::Range;

use arrow::array::RecordBatch;
use tidewheel_error::Result;
use tidewheel_functions::Session;
use tidewheel_functions::types::parse_schema;
use tidewheel_job::Options;

use crate::{DecodeOutput, Decoder, JsonEncoder, LineFormat, TextFile};

pub(crate) type Pairs<'a> = &'a [(&'a str, &'a str)];

pub(crate) fn options(pairs: Pairs) -> Options {
    pairs.iter().copied().collect()
}

pub(crate) fn format(name: &str, options: &Options) -> Result<LineFormat> {
    match name {
        "text" => LineFormat::text(options),
        "json" => LineFormat::json(options, &Session::default()),
        _ => LineFormat::csv(options, &Session::default()),
    }
}

/// A decoder of every column.
pub(crate) fn decoder(name: &str, schema: &str, pairs: Pairs) -> Decoder {
    let schema = parse_schema(schema).unwrap();
    let columns: Vec<_> = (0..schema.fields().len()).collect();
    format(name, &options(pairs)).unwrap().decoder(&schema, &columns).unwrap()
}

/// A file called `input`.
pub(crate) struct Memory<'a> {
    pub(crate) bytes: &'a [u8],
    /// What it gives as its length. A small figure makes small blocks.
    pub(crate) stored_bytes: u64,
}

impl<'a> Memory<'a> {
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, stored_bytes: bytes.len() as u64 }
    }
}

impl TextFile for Memory<'_> {
    fn name(&self) -> String {
        "input".to_owned()
    }

    fn stored_bytes(&self) -> u64 {
        self.stored_bytes
    }

    fn open(&self, offset: u64) -> Result<Box<dyn Read + '_>> {
        Ok(Box::new(self.bytes.get(offset as usize..).unwrap_or_default()))
    }
}

/// All that a decoder gave.
#[derive(Debug, Default)]
pub(crate) struct Decoded {
    pub(crate) batches: Vec<RecordBatch>,
    /// Each malformed record, and `position: reason` for it.
    pub(crate) malformed: Vec<(Vec<u8>, String)>,
    pub(crate) keeps_malformed: bool,
}

impl Decoded {
    pub(crate) fn of(decoder: &Decoder, bytes: impl AsRef<[u8]>) -> Result<Self> {
        Self::of_ranges(decoder, &Memory::new(bytes.as_ref()), std::iter::once(0..u64::MAX))
    }

    pub(crate) fn of_ranges(
        decoder: &Decoder,
        file: &dyn TextFile,
        ranges: impl Iterator<Item = Range<u64>>,
    ) -> Result<Self> {
        let mut decoded = Self::default();
        for range in ranges {
            decoder.read(file, range, &mut decoded)?;
        }
        Ok(decoded)
    }

    /// The rows as JSON. They are printed only now, so a block that was overwritten too soon would show.
    pub(crate) fn lines(&self) -> Vec<String> {
        let (encoder, mut text) = (JsonEncoder::new(&Session::default()), Vec::new());
        self.batches.iter().for_each(|batch| encoder.write_lines(batch, &mut text).unwrap());
        String::from_utf8(text).unwrap().lines().map(str::to_owned).collect()
    }

    /// The one report that there was.
    pub(crate) fn report(&self) -> &str {
        assert_eq!(self.malformed.len(), 1, "{:?}", self.malformed);
        &self.malformed[0].1
    }
}

impl DecodeOutput for Decoded {
    fn rows(&mut self, rows: RecordBatch) -> Result<()> {
        rows.columns().iter().for_each(|column| column.to_data().validate_full().unwrap());
        self.batches.push(rows);
        Ok(())
    }

    fn malformed(&mut self, raw: &[u8], position: &str, reason: &str) -> Result<()> {
        self.malformed.push((raw.to_vec(), format!("{position}: {reason}")));
        Ok(())
    }

    fn keeps_malformed(&self) -> bool {
        self.keeps_malformed
    }
}

/// Ranges of `step` bytes that cover `length`.
pub(crate) fn ranges(length: usize, step: usize) -> impl Iterator<Item = Range<u64>> {
    (0..length).step_by(step).map(move |start| start as u64..length.min(start + step) as u64)
}

#[track_caller]
fn assert_says(message: impl ToString, parts: &[&str]) {
    let message = message.to_string();
    assert!(parts.iter().all(|part| message.contains(part)), "expected {parts:?} in: {message}");
}
