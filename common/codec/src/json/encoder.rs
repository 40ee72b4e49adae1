//! Writes rows as Spark's `to_json` does.

use arrow::array::{Array, RecordBatch};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use tidewheel_error::Result;
use tidewheel_functions::{Session, text};
use tidewheel_job::Options;

use super::copy::close;
use super::escape::{quote_from, write_string};
use super::restyle;
use crate::options::{flag, line_separator};
use crate::print::{Printable, Shape, Values, items};
use crate::times::TimePrinters;

/// Writes rows as JSON objects. By default null fields are left out, and times are given to the millisecond in the
/// session's zone.
#[derive(Clone, Debug)]
pub struct JsonEncoder {
    times: TimePrinters,
    line_separator: String,
    writes_null_fields: bool,
    is_pretty: bool,
    is_ascii: bool,
    sorts_keys: bool,
}

impl JsonEncoder {
    pub(crate) const OPTIONS: &[&str] =
        &["ignoreNullFields", "pretty", "sortKeys", "writeNonAsciiCharacterAsCodePoint"];

    /// An encoder with the default options.
    pub fn new(session: &Session) -> Self {
        Self::with_options(&Options::default(), session).expect("the default options are valid")
    }

    /// An encoder with Spark's options for writing JSON. Options of other names are left to the caller.
    pub fn with_options(options: &Options, session: &Session) -> Result<Self> {
        Ok(Self {
            times: TimePrinters::new(options, session)?,
            line_separator: line_separator(options)?.unwrap_or_else(|| "\n".to_owned()),
            writes_null_fields: !flag(options, "ignoreNullFields", true)?,
            is_pretty: flag(options, "pretty", false)?,
            is_ascii: flag(options, "writeNonAsciiCharacterAsCodePoint", false)?,
            sorts_keys: flag(options, "sortKeys", false)?,
        })
    }

    /// Appends a line for each row.
    pub fn write_lines(&self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        let rows = self.rows(batch)?;
        for row in 0..batch.num_rows() {
            rows.write(row, out);
            out.extend_from_slice(self.line_separator.as_bytes());
        }
        Ok(())
    }

    /// Gets ready to write the rows of a batch one by one.
    pub fn rows<'a>(&'a self, batch: &'a RecordBatch) -> Result<JsonRows<'a>> {
        Ok(JsonRows { encoder: self, root: Printable::of_fields(batch.schema_ref().fields(), batch.columns())? })
    }

    /// Gets ready to write the values of a column one by one.
    pub fn values<'a>(&'a self, array: &'a dyn Array) -> Result<JsonRows<'a>> {
        Ok(JsonRows { encoder: self, root: Printable::new(array)? })
    }

    #[inline]
    fn write_object<T>(&self, members: impl Iterator<Item = T>, out: &mut Vec<u8>, write: impl Fn(T, &mut Vec<u8>)) {
        out.push(b'{');
        let mut spans = Vec::new();
        for member in members {
            let start = out.len();
            write(member, out);
            out.push(b',');
            spans.extend(self.sorts_keys.then_some(start..out.len()));
        }
        restyle::sort_members(spans, out);
        close(b'}', out);
    }
}

/// Rows that are ready to be written.
#[derive(Debug)]
pub struct JsonRows<'a> {
    encoder: &'a JsonEncoder,
    root: Printable<'a>,
}

impl JsonRows<'_> {
    /// Appends a row, in UTF-8 and with no line break after it.
    pub fn write(&self, row: usize, out: &mut Vec<u8>) {
        let start = out.len();
        self.root.write_json(row, self.encoder, out);
        if self.encoder.is_pretty {
            restyle::indent(&out.split_off(start), out);
        }
        if self.encoder.is_ascii {
            restyle::escape_from('\u{80}', start, out);
        }
    }
}

impl Printable<'_> {
    fn write_json(&self, row: usize, encoder: &JsonEncoder, out: &mut Vec<u8>) {
        match &self.shape {
            _ if self.is_null(row) => out.extend_from_slice(b"null"),
            Shape::Simple(values) => write_simple(values, row, &encoder.times, out),
            Shape::Struct(members) => {
                let written = members.iter().filter(|(_, member)| encoder.writes_null_fields || !member.is_null(row));
                encoder.write_object(written, out, |(label, member), out| {
                    out.extend_from_slice(label);
                    member.write_json(row, encoder, out);
                });
            }
            Shape::List(offsets, elements) => {
                out.push(b'[');
                for item in items(offsets, row) {
                    elements.write_json(item, encoder, out);
                    out.push(b',');
                }
                close(b']', out);
            }
            Shape::Map(offsets, entries) => {
                let [keys, values] = &**entries;
                encoder.write_object(items(offsets, row), out, |item, out| {
                    let start = out.len();
                    keys.write_key(item, encoder, out);
                    quote_from(start, out);
                    out.push(b':');
                    values.write_json(item, encoder, out);
                });
            }
        }
    }

    /// Spark names a map's entry by the way it stores the key, so a date is its number of days.
    fn write_key(&self, row: usize, encoder: &JsonEncoder, out: &mut Vec<u8>) {
        match &self.shape {
            _ if self.is_null(row) => out.extend_from_slice(b"null"),
            Shape::Simple(Values::Date(values) | Values::YearMonth(values, _)) => {
                text::write_long(out, values[row].into())
            }
            Shape::Simple(Values::Timestamp(values) | Values::TimestampNtz(values) | Values::DayTime(values, _)) => {
                text::write_long(out, values[row]);
            }
            Shape::Simple(Values::Binary(values)) => write_base64(values.value(row), out),
            Shape::Simple(values) => values.print(row, &encoder.times, out),
            Shape::Struct(members) => write_keys(members.iter().map(|(_, member)| (member, row)), encoder, out),
            Shape::List(offsets, elements) => {
                write_keys(items(offsets, row).map(|item| (&**elements, item)), encoder, out)
            }
            Shape::Map(..) => self.write_json(row, encoder, out),
        }
    }
}

fn write_keys<'a>(parts: impl Iterator<Item = (&'a Printable<'a>, usize)>, encoder: &JsonEncoder, out: &mut Vec<u8>) {
    out.push(b'[');
    for (writer, row) in parts {
        writer.write_key(row, encoder, out);
        out.push(b',');
    }
    close(b']', out);
}

fn write_simple(values: &Values, row: usize, times: &TimePrinters, out: &mut Vec<u8>) {
    let is_bare = match values {
        Values::String(strings) => return write_string(strings.value(row).as_bytes(), out),
        Values::Long(_) | Values::Int(_) | Values::Short(_) | Values::Byte(_) => true,
        Values::Decimal(..) | Values::Boolean(_) => true,
        Values::Double(values) => values[row].is_finite(),
        Values::Float(values) => values[row].is_finite(),
        _ => false,
    };
    let start = out.len();
    match values {
        Values::Binary(values) => write_base64(values.value(row), out),
        _ => values.print(row, times, out),
    }
    if !is_bare {
        quote_from(start, out);
    }
}

fn write_base64(bytes: &[u8], out: &mut Vec<u8>) {
    let start = out.len();
    out.resize(start + bytes.len().div_ceil(3) * 4, 0);
    BASE64_STANDARD.encode_slice(bytes, &mut out[start..]).expect("four characters for every three bytes");
}
