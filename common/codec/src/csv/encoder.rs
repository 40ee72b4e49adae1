//! Writes rows as Spark's CSV writer does.

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::buffer::NullBuffer;
use arrow::datatypes::Schema;
use memchr::memmem;
use tidewheel_error::{Error, Result};
use tidewheel_functions::Session;
use tidewheel_job::Options;

use super::options::Dialect;
use crate::options::{flag, line_separator};
use crate::print::Values;
use crate::search::find;
use crate::times::TimePrinters;

/// Writes rows as CSV. By default values are trimmed, a null is nothing, an empty string is `""`, and a quote
/// inside quotes has a backslash before it.
#[derive(Clone, Debug)]
pub struct CsvEncoder {
    dialect: Dialect,
    times: TimePrinters,
    line_separator: String,
    /// What stands for an empty string.
    empty: String,
    quotes_all: bool,
    /// Whether a value is quoted because it holds a quote.
    quotes_quotes: bool,
}

impl CsvEncoder {
    pub(crate) const OPTIONS: &[&str] = &["escapeQuotes", "quoteAll"];

    /// An encoder with Spark's options for writing CSV. Options of other names are left to the caller.
    pub fn with_options(options: &Options, session: &Session) -> Result<Self> {
        Ok(Self {
            dialect: Dialect::new(options, true)?,
            times: TimePrinters::new(options, session)?,
            line_separator: line_separator(options)?.unwrap_or_else(|| "\n".to_owned()),
            empty: options.get("emptyValue").unwrap_or("\"\"").to_owned(),
            quotes_all: flag(options, "quoteAll", false)?,
            quotes_quotes: flag(options, "escapeQuotes", true)?,
        })
    }

    /// Appends a line of the columns' names.
    pub fn write_header(&self, schema: &Schema, out: &mut Vec<u8>) {
        for (index, field) in schema.fields().iter().enumerate() {
            self.write_cell(index, Some(field.name().as_bytes()), out);
        }
        out.extend_from_slice(self.line_separator.as_bytes());
    }

    /// Appends a line for each row. As in Spark, a row that is only one null has no line.
    pub fn write_lines(&self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        let mut rows = self.rows(batch.columns())?;
        for row in 0..batch.num_rows() {
            let start = out.len();
            rows.write(row, out);
            if out.len() > start {
                out.extend_from_slice(self.line_separator.as_bytes());
            }
        }
        Ok(())
    }

    pub(crate) fn rows<'a>(&'a self, columns: &'a [ArrayRef]) -> Result<CsvRows<'a>> {
        let column = |array: &'a ArrayRef| match Values::of(array.as_ref()) {
            Some(values) => Ok((array.logical_nulls(), values)),
            None => Err(Error::failed("CSV cannot hold arrays, maps or structs; write them with to_json")),
        };
        Ok(CsvRows { encoder: self, columns: columns.iter().map(column).collect::<Result<_>>()?, scratch: Vec::new() })
    }

    fn write_cell(&self, index: usize, value: Option<&[u8]>, out: &mut Vec<u8>) {
        let dialect = &self.dialect;
        if index > 0 {
            out.extend_from_slice(dialect.separator.as_bytes());
        }
        let (text, is_stand_in) = match value.map(|text| self.trim(text)) {
            None => (dialect.null.as_bytes(), true),
            Some([]) => (self.empty.as_bytes(), true),
            Some(text) => (text, false),
        };
        let is_quoted = |quote| is_stand_in && matches!(text, [first, .., last] if *first == quote && *last == quote);
        match dialect.quote {
            Some(quote) if !is_quoted(quote) && self.needs_quotes(index, text, quote) => {
                self.write_quoted(text, quote, out)
            }
            _ => out.extend_from_slice(text),
        }
    }

    fn trim<'a>(&self, mut text: &'a [u8]) -> &'a [u8] {
        while let (true, [0..=b' ', rest @ ..]) = (self.dialect.trims_start, text) {
            text = rest;
        }
        while let (true, [rest @ .., 0..=b' ']) = (self.dialect.trims_end, text) {
            text = rest;
        }
        text
    }

    fn needs_quotes(&self, index: usize, text: &[u8], quote: u8) -> bool {
        let separator = self.dialect.separator.as_bytes();
        let Some(&first) = text.first() else { return self.quotes_all };
        if self.quotes_all || first == quote || (index == 0 && first == self.dialect.comment.unwrap_or(b'#')) {
            return true;
        }
        let is_plain = self.line_separator == "\n" && find(text, 0, quote, separator[0], b' ') == text.len();
        !is_plain
            && (text.iter().any(|&byte| matches!(byte, b'\n' | b'\r') || (byte == quote && self.quotes_quotes))
                || [separator, self.line_separator.as_bytes()].iter().any(|mark| memmem::find(text, mark).is_some()))
    }

    fn write_quoted(&self, text: &[u8], quote: u8, out: &mut Vec<u8>) {
        out.push(quote);
        for &byte in text {
            if byte == quote {
                out.extend(self.dialect.escape);
            } else if Some(byte) == self.dialect.escape {
                out.extend(self.dialect.escape_escape);
            }
            out.push(byte);
        }
        out.push(quote);
    }
}

/// Rows that are ready to be written.
pub(crate) struct CsvRows<'a> {
    encoder: &'a CsvEncoder,
    columns: Vec<(Option<NullBuffer>, Values<'a>)>,
    scratch: Vec<u8>,
}

impl CsvRows<'_> {
    /// Appends a row, with no line break after it.
    pub(crate) fn write(&mut self, row: usize, out: &mut Vec<u8>) {
        for (index, (nulls, values)) in self.columns.iter().enumerate() {
            let value = nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)).then(|| {
                self.scratch.clear();
                values.print(row, &self.encoder.times, &mut self.scratch);
                self.scratch.as_slice()
            });
            self.encoder.write_cell(index, value, out);
        }
    }
}
