//! Runs a parser over records, and deals with those that are malformed.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Fields, Schema, SchemaRef};
use bytes::Bytes;
use tidewheel_error::{Error, Result};
use tidewheel_functions::types::STRING;

use crate::column::{Column, excerpt};
use crate::csv::{CsvParser, Header};
use crate::format::Syntax;
use crate::input::{Frame, Framer, Records};
use crate::json::JsonParser;
use crate::options::ParseMode;
use crate::rows::{Parser, Rows, Verdict, without_corrupt_column};
use crate::{LineFormat, TextFile};

/// A batch is handed on once it has this many rows, or at the end of a block.
const BATCH_ROWS: usize = 4096;

/// How much is kept of a record that is over the limit.
const TOO_LONG_SAMPLE_BYTES: usize = 1024;

/// Where decoded rows go. An error from it is returned as it is.
pub trait DecodeOutput {
    /// Takes the next rows. With no columns, the batch still has its row count.
    fn rows(&mut self, rows: RecordBatch) -> Result<()>;

    /// Takes note of a malformed record, whatever the parse mode then does with it. `raw` is the record, or its
    /// start if it is too long.
    fn malformed(&mut self, raw: &[u8], position: &str, reason: &str) -> Result<()>;

    /// Whether malformed records are stored, so that passing over one loses nothing.
    fn keeps_malformed(&self) -> bool {
        false
    }
}

/// Decodes some columns of a [`LineFormat`]. It holds no state, so threads can share one.
#[derive(Clone, Debug)]
pub struct Decoder {
    format: LineFormat,
    /// The columns that are given.
    output: SchemaRef,
    /// The fields that a record holds.
    stored: Fields,
    /// Those of them that are given.
    wanted: Fields,
    corrupt_position: Option<usize>,
}

impl Decoder {
    pub(crate) fn new(format: LineFormat, schema: &Schema, columns: &[usize]) -> Result<Self> {
        let is_one_string = matches!(&schema.fields()[..], [field] if field.data_type() == &STRING);
        if matches!(format.syntax, Syntax::Text) && !is_one_string {
            return Err(Error::refused("text has one STRING column; leave the schema out, or use csv or json"));
        }
        let output = Arc::new(schema.project(columns)?);
        let (stored, _) = without_corrupt_column(schema.fields(), &format.leniency.corrupt_column)?;
        let (wanted, corrupt_position) = without_corrupt_column(output.fields(), &format.leniency.corrupt_column)?;
        let decoder = Self { format, output, stored, wanted, corrupt_position };
        decoder.parser(&decoder.stored, None)?;
        Ok(decoder)
    }

    /// The columns that it gives.
    pub fn schema(&self) -> SchemaRef {
        self.output.clone()
    }

    /// Decodes whole records that are held in memory, as if they were a file called `name`.
    pub fn decode(&self, name: &str, bytes: &Bytes, out: &mut dyn DecodeOutput) -> Result<()> {
        let open = || Ok(Records::of(bytes, self.format.framer.clone(), &self.format.layout));
        let (records, rows) = self.start(name, &open)?;
        Pass { decoder: self, name, records, rows, out, stops_at_wrong_encoding: false }.run()
    }

    /// Decodes the records that start in a range of a file. Ranges that cover the file give each record once.
    pub fn read(&self, file: &dyn TextFile, range: Range<u64>, out: &mut dyn DecodeOutput) -> Result<()> {
        let name = &file.name();
        let (mut records, rows) = self.start(name, &|| self.format.open(file))?;
        records.narrow(file, range)?;
        // A file is read only once. Unless the user has provided for malformed records, going on would lose
        // every record of it that has an accent, where stopping loses none.
        let stops_at_wrong_encoding = self.format.layout.charset.is_none()
            && self.format.leniency.mode.is_none()
            && self.corrupt_position.is_none()
            && !out.keeps_malformed();
        Pass { decoder: self, name, records, rows, out, stops_at_wrong_encoding }.run()
    }

    /// Reads what comes before the first record.
    fn start<'a>(&self, name: &str, open: &dyn Fn() -> Result<Records<'a>>) -> Result<(Records<'a>, Rows)> {
        let mut records = open()?;
        let header = match &self.format.syntax {
            Syntax::Csv(options) => Header::read(name, &mut records, open, options, &self.stored)?,
            Syntax::Text | Syntax::Json(_) => None,
        };
        let mut parser = self.parser(&self.wanted, header)?;
        if let (Parser::Csv(parser), Framer::Csv(_), None) =
            (&mut parser, &self.format.framer, &self.format.layout.line_separator)
        {
            parser.folds_crlf = open()?.next_ends_with_crlf()?;
        }
        Ok((records, Rows::new(parser, self.corrupt_position)?))
    }

    fn parser(&self, wanted: &Fields, header: Option<Header>) -> Result<Parser> {
        Ok(match &self.format.syntax {
            Syntax::Text => {
                let column = wanted.first().map(|field| Column::new(field.name(), &STRING)).transpose()?;
                Parser::Text { column, rows: 0 }
            }
            Syntax::Json(options) => Parser::Json(JsonParser::for_records(options.clone(), wanted)?),
            Syntax::Csv(options) => Parser::Csv(CsvParser::for_records(options.clone(), &self.stored, wanted, header)?),
        })
    }
}

/// One pass over some records.
struct Pass<'a> {
    decoder: &'a Decoder,
    name: &'a str,
    records: Records<'a>,
    rows: Rows,
    out: &'a mut dyn DecodeOutput,
    stops_at_wrong_encoding: bool,
}

impl Pass<'_> {
    fn run(&mut self) -> Result<()> {
        loop {
            self.read_block()?;
            if !self.records.refill()? {
                return Ok(());
            }
        }
    }

    fn read_block(&mut self) -> Result<()> {
        let (block, unread) = self.records.block();
        let block = block.clone();
        let (skipped, text) = checked_middle(&block[unread.clone()]);
        let text_start = unread.start + skipped;
        // The checked text at a range of the block. A range that starts before it wraps round, and so is not in it.
        let checked =
            |range: Range<usize>| text.get(range.start.wrapping_sub(text_start)..range.end.wrapping_sub(text_start));
        self.rows.attach(&block);
        loop {
            let plain = self.records.plain_lines();
            let end = text_start + text.floor_char_boundary(plain.end.saturating_sub(text_start));
            let (length, lines) =
                self.rows.parse_lines(checked(plain.start..end).unwrap_or(""), BATCH_ROWS - self.rows.len());
            self.records.pass_lines(length, lines);
            if self.rows.len() < BATCH_ROWS {
                let Some(frame) = self.records.next_in_block() else { return self.flush() };
                let raw = &block[frame.range.clone()];
                self.read_record(
                    &frame,
                    raw,
                    checked(frame.range.clone()).or_else(|| simdutf8::basic::from_utf8(raw).ok()),
                )?;
            }
            if self.rows.len() >= BATCH_ROWS {
                self.flush()?;
                self.rows.attach(&block);
            }
        }
    }

    /// `text` is `raw`, if that is UTF-8.
    fn read_record(&mut self, frame: &Frame, raw: &[u8], text: Option<&str>) -> Result<()> {
        let first = self.rows.len();
        match text {
            _ if frame.too_long => self.too_long(frame, raw),
            Some(record) => match self.rows.parse(record) {
                Verdict::Clean => Ok(()),
                Verdict::Suspect(reason) => self.report(frame, raw, &reason).map(drop),
                Verdict::Malformed(reason) => self.malformed(frame, raw, first, &reason),
            },
            None => self.not_text(frame, raw),
        }
    }

    fn flush(&mut self) -> Result<()> {
        let count = self.rows.len();
        let columns = self.rows.finish()?;
        if count == 0 {
            return Ok(());
        }
        let options = RecordBatchOptions::new().with_row_count(Some(count));
        self.out.rows(RecordBatch::try_new_with_options(self.decoder.output.clone(), columns, &options)?)
    }

    #[cold]
    fn too_long(&mut self, frame: &Frame, raw: &[u8]) -> Result<()> {
        if matches!(self.decoder.format.syntax, Syntax::Json(_)) && self.records.enter_array(frame) {
            return Ok(());
        }
        let limit = self.decoder.format.layout.max_record_bytes;
        let reason = format!("the record is longer than {limit} bytes; to read it, raise `maxRecordBytes`");
        let first = self.rows.len();
        self.rows.push_nulls();
        self.malformed(frame, &raw[..limit.min(TOO_LONG_SAMPLE_BYTES)], first, &reason)
    }

    #[cold]
    fn not_text(&mut self, frame: &Frame, raw: &[u8]) -> Result<()> {
        let (first, lossy) = (self.rows.len(), String::from_utf8_lossy(raw));
        let verdict = self.rows.parse(&lossy);
        let is_comment = self.rows.len() == first;
        self.rows.truncate(first);
        if is_comment {
            return Ok(());
        }
        let reason = match self.decoder.format.layout.charset {
            None => "the bytes are not UTF-8; set `encoding` to the one that was used, such as \"windows-1252\"",
            Some(_) => "the bytes are not valid in the `encoding` that is set",
        };
        // Bytes that are not JSON in any encoding are noise, and no sign that the rest of the file is at risk.
        let is_noise = matches!((&self.decoder.format.syntax, verdict), (Syntax::Json(_), Verdict::Malformed(_)));
        if self.stops_at_wrong_encoding && !is_noise {
            let (place, record) = (self.records.place(self.name, frame), excerpt(&lossy));
            let escape = "or to \"UTF-8\" to treat such records as malformed";
            return Err(Error::failed(format!("{place}: {reason}, {escape}. The record is {record}")));
        }
        self.rows.push_nulls();
        self.malformed(frame, raw, first, reason)
    }

    /// Applies the parse mode to a malformed record, whose rows are those from `first` on.
    #[cold]
    fn malformed(&mut self, frame: &Frame, raw: &[u8], first: usize, reason: &str) -> Result<()> {
        let place = self.report(frame, raw, reason)?;
        let record = String::from_utf8_lossy(raw);
        match self.decoder.format.leniency.mode.unwrap_or_default() {
            ParseMode::Permissive => self.rows.mark_corrupt(first, &record),
            ParseMode::DropMalformed => self.rows.truncate(first),
            ParseMode::FailFast => {
                return Err(Error::failed(format!(
                    "{place}: malformed record {}: {reason}. `mode` is FAILFAST; to go on past such records, set it \
                     to PERMISSIVE or DROPMALFORMED",
                    excerpt(&record)
                )));
            }
        }
        Ok(())
    }

    /// Tells the output of a record, and gives its place.
    #[cold]
    fn report(&mut self, frame: &Frame, raw: &[u8], reason: &str) -> Result<String> {
        let place = self.records.place(self.name, frame);
        self.out.malformed(raw, &place, reason)?;
        Ok(place)
    }
}

/// Checks a block's UTF-8 in one go, and gives it as text with the position where that starts. Either end of a block
/// may cut through a character. The text stops at the first fault, and records past that are checked one by one.
fn checked_middle(bytes: &[u8]) -> (usize, &str) {
    let start = bytes.iter().position(|byte| !(0x80..0xC0).contains(byte)).unwrap_or(0);
    let text = simdutf8::compat::from_utf8(&bytes[start..])
        .or_else(|fault| simdutf8::compat::from_utf8(&bytes[start..][..fault.valid_up_to()]));
    (start, text.unwrap_or(""))
}
