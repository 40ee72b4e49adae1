//! Writes rows as Spark's CSV writer does.

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{Fields, Schema};
use memchr::memmem;
use tidewheel_error::Result;
use tidewheel_functions::Session;
use tidewheel_job::Options;

use super::options::Dialect;
use crate::options::{flag, line_separator};
use crate::print::{Printable, Shape, items};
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
        let mut rows = self.rows(batch.schema_ref().fields(), batch.columns())?;
        for row in 0..batch.num_rows() {
            let start = out.len();
            rows.write(row, out);
            if out.len() > start {
                out.extend_from_slice(self.line_separator.as_bytes());
            }
        }
        Ok(())
    }

    pub(crate) fn rows<'a>(&'a self, fields: &Fields, columns: &'a [ArrayRef]) -> Result<CsvRows<'a>> {
        let columns = fields.iter().zip(columns).map(|(field, array)| Printable::of_column(field, array.as_ref()));
        Ok(CsvRows { encoder: self, columns: columns.collect::<Result<_>>()?, scratch: Vec::new() })
    }

    /// Appends a value that is not null. Only `to_csv` has nested ones, which it writes as `[1, 2]` and `{k -> v}`.
    fn print(&self, values: &Printable, row: usize, out: &mut Vec<u8>) {
        let item = |values: &Printable, row, before: &[u8], out: &mut Vec<u8>| {
            out.extend_from_slice(before);
            if !values.is_null(row) {
                return self.print(values, row, out);
            }
            out.extend_from_slice(self.dialect.null.as_bytes());
            out.pop_if(|last| *last == b' ' && self.dialect.null.is_empty() && !before.is_empty());
        };
        let comma = |index| if index == 0 { &b""[..] } else { b", " };
        match &values.shape {
            Shape::Simple(values) => values.print(row, &self.times, out),
            Shape::Struct(members) => {
                out.push(b'{');
                members.iter().enumerate().for_each(|(index, (_, member))| item(member, row, comma(index), out));
                out.push(b'}');
            }
            Shape::List(offsets, elements) => {
                out.push(b'[');
                items(offsets, row).enumerate().for_each(|(index, row)| item(elements, row, comma(index), out));
                out.push(b']');
            }
            Shape::Map(offsets, entries) => {
                out.push(b'{');
                for (index, row) in items(offsets, row).enumerate() {
                    item(&entries[0], row, comma(index), out);
                    item(&entries[1], row, b" -> ", out);
                }
                out.push(b'}');
            }
        }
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
    columns: Vec<Printable<'a>>,
    scratch: Vec<u8>,
}

impl CsvRows<'_> {
    /// Appends a row, with no line break after it.
    pub(crate) fn write(&mut self, row: usize, out: &mut Vec<u8>) {
        for (index, values) in self.columns.iter().enumerate() {
            let value = (!values.is_null(row)).then(|| {
                self.scratch.clear();
                self.encoder.print(values, row, &mut self.scratch);
                self.scratch.as_slice()
            });
            self.encoder.write_cell(index, value, out);
        }
    }
}
