//! Text, CSV and JSON files, which `tidewheel_codec` reads and writes.

use std::io::{Read, Write};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use tidewheel_codec::{DecodeOutput, Decoder, FileEncoder as Encoder, LineFormat, TextFile};
use tidewheel_error::Result;

use super::{FileDecoder, FileEncoder, FileFormat, InputFile, ReadFormat, TEXT_SPLIT_BYTES, WriteFormat};
use crate::{CHUNK_ROWS, Malformed, SplitOutput};

pub(super) const TEXT: FileFormat = FileFormat {
    name: "text",
    suffix: "txt",
    compresses_itself: false,
    read_options: LineFormat::TEXT_OPTIONS,
    write_options: Encoder::TEXT_OPTIONS,
    read: |options, _| Ok(Box::new(LineFormat::text(options)?)),
    write: |options, schema, _| Ok(Box::new(Arc::new(Encoder::text(schema, options)?))),
};

pub(super) const CSV: FileFormat = FileFormat {
    name: "csv",
    suffix: "csv",
    compresses_itself: false,
    read_options: LineFormat::CSV_OPTIONS,
    write_options: Encoder::CSV_OPTIONS,
    read: |options, session| Ok(Box::new(LineFormat::csv(options, session)?)),
    write: |options, schema, session| Ok(Box::new(Arc::new(Encoder::csv(schema, options, session)?))),
};

pub(super) const JSON: FileFormat = FileFormat {
    name: "json",
    suffix: "json",
    compresses_itself: false,
    read_options: LineFormat::JSON_OPTIONS,
    write_options: Encoder::JSON_OPTIONS,
    read: |options, session| Ok(Box::new(LineFormat::json(options, session)?)),
    write: |options, _, session| Ok(Box::new(Arc::new(Encoder::json(options, session)?))),
};

impl ReadFormat for LineFormat {
    fn split_bytes(&self) -> Option<u64> {
        self.is_splittable().then_some(TEXT_SPLIT_BYTES)
    }

    fn fixed_schema(&self) -> Option<SchemaRef> {
        LineFormat::fixed_schema(self)
    }

    fn infer_schema(&self, files: &[InputFile]) -> Result<SchemaRef> {
        let files: Vec<_> = files.iter().map(|file| file as &dyn TextFile).collect();
        LineFormat::infer_schema(self, &files)
    }

    fn decoder(&self, schema: &SchemaRef, columns: &[usize]) -> Result<Box<dyn FileDecoder>> {
        Ok(Box::new(LineFormat::decoder(self, schema, columns)?))
    }
}

impl FileDecoder for Decoder {
    fn read(&self, file: &InputFile, range: Range<u64>, out: &mut dyn SplitOutput) -> Result<()> {
        Decoder::read(self, file, range, &mut ToSplit(out))
    }
}

impl TextFile for InputFile {
    fn name(&self) -> String {
        self.location.to_string()
    }

    fn stored_bytes(&self) -> u64 {
        self.len
    }

    fn open(&self, offset: u64) -> Result<Box<dyn Read + '_>> {
        Ok(self.open_at(offset)?)
    }
}

/// Passes what a decoder gives on to a split's output.
pub(crate) struct ToSplit<'a>(pub &'a mut dyn SplitOutput);

impl DecodeOutput for ToSplit<'_> {
    fn rows(&mut self, rows: RecordBatch) -> Result<()> {
        // One JSON record can hold any number of rows.
        if rows.num_rows() <= CHUNK_ROWS {
            return self.0.rows(rows);
        }
        let mut starts = (0..rows.num_rows()).step_by(CHUNK_ROWS);
        starts.try_for_each(|start| self.0.rows(rows.slice(start, CHUNK_ROWS.min(rows.num_rows() - start))))
    }

    fn malformed(&mut self, raw: &[u8], position: &str, reason: &str) -> Result<()> {
        self.0.malformed(Malformed { raw, position, reason })
    }

    fn keeps_malformed(&self) -> bool {
        self.0.keeps_malformed()
    }
}

impl WriteFormat for Arc<Encoder> {
    fn encoder(&self) -> Result<Box<dyn FileEncoder>> {
        let mut pending = Vec::new();
        self.write_start(&mut pending)?;
        Ok(Box::new(LineWriter { encoder: self.clone(), pending }))
    }
}

struct LineWriter {
    encoder: Arc<Encoder>,
    /// The header until the first rows come, and empty between calls after that.
    pending: Vec<u8>,
}

impl FileEncoder for LineWriter {
    fn write(&mut self, rows: &RecordBatch, out: &mut dyn Write) -> Result<()> {
        self.encoder.write(rows, &mut self.pending)?;
        out.write_all(&self.pending)?;
        self.pending.clear();
        Ok(())
    }

    fn held_bytes(&self) -> usize {
        self.pending.capacity()
    }
}
