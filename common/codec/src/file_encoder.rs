//! Rows as the bytes of a file.

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::Schema;
use tidewheel_error::{Error, Result};
use tidewheel_functions::Session;
use tidewheel_functions::types::STRING;
use tidewheel_job::Options;

use crate::input::Charset;
use crate::options::{charset, flag, line_separator};
use crate::times::TIME_OPTIONS;
use crate::{CsvEncoder, JsonEncoder, csv};

const FILE_OPTIONS: &[&str] = &["encoding", "charset", "lineSep"];

#[derive(Clone, Debug)]
enum Lines {
    Text { separator: String },
    Json(JsonEncoder),
    Csv(CsvEncoder),
}

/// Encodes text, JSON or CSV files. Each constructor refuses a schema that its format cannot hold.
#[derive(Clone, Debug)]
pub struct FileEncoder {
    lines: Lines,
    charset: Charset,
    /// In UTF-8.
    header: Vec<u8>,
}

impl FileEncoder {
    /// The names of the options that [`FileEncoder::text`] takes.
    pub const TEXT_OPTIONS: &[&[&str]] = &[FILE_OPTIONS];

    /// The names of the options that [`FileEncoder::json`] takes.
    pub const JSON_OPTIONS: &[&[&str]] = &[FILE_OPTIONS, TIME_OPTIONS, JsonEncoder::OPTIONS];

    /// The names of the options that [`FileEncoder::csv`] takes.
    pub const CSV_OPTIONS: &[&[&str]] =
        &[FILE_OPTIONS, TIME_OPTIONS, csv::DIALECT_OPTIONS, CsvEncoder::OPTIONS, &["header", "multiLine"]];

    /// A line for each value of one STRING column. A null is an empty line.
    pub fn text(schema: &Schema, options: &Options) -> Result<Self> {
        if !matches!(&schema.fields()[..], [field] if field.data_type() == &STRING) {
            return Err(Error::refused(
                "a text file takes one STRING column; join the columns with concat_ws, or write csv or json",
            ));
        }
        let separator = line_separator(options)?.unwrap_or_else(|| "\n".to_owned());
        Self::new(Lines::Text { separator }, Vec::new(), options)
    }

    /// A JSON object for each row.
    pub fn json(options: &Options, session: &Session) -> Result<Self> {
        Self::new(Lines::Json(JsonEncoder::with_options(options, session)?), Vec::new(), options)
    }

    /// A CSV record for each row, under the columns' names if `header` is set.
    pub fn csv(schema: &Schema, options: &Options, session: &Session) -> Result<Self> {
        csv::check_flat(schema.fields())?;
        let (encoder, mut header) = (CsvEncoder::with_options(options, session)?, Vec::new());
        if flag(options, "header", false)? {
            encoder.write_header(schema, &mut header);
        }
        Self::new(Lines::Csv(encoder), header, options)
    }

    fn new(lines: Lines, header: Vec<u8>, options: &Options) -> Result<Self> {
        Ok(Self { lines, charset: charset(options)?.unwrap_or(Charset::Utf8), header })
    }

    /// Appends what each file starts with.
    pub fn write_start(&self, out: &mut Vec<u8>) -> Result<()> {
        out.extend_from_slice(self.charset.mark());
        self.charset.encode(&String::from_utf8_lossy(&self.header), out)
    }

    /// Appends rows.
    pub fn write(&self, rows: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        let start = out.len();
        match &self.lines {
            Lines::Text { separator } => {
                for line in rows.column(0).as_string_view() {
                    out.extend_from_slice(line.unwrap_or("").as_bytes());
                    out.extend_from_slice(separator.as_bytes());
                }
            }
            Lines::Json(encoder) => encoder.write_lines(rows, out)?,
            Lines::Csv(encoder) => encoder.write_lines(rows, out)?,
        }
        if self.charset == Charset::Utf8 {
            return Ok(());
        }
        let lines = out.split_off(start);
        self.charset.encode(&String::from_utf8_lossy(&lines), out)
    }
}
