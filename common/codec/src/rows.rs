//! Rows under construction: a format's parser, and the corrupt-record column beside it.

use arrow::array::ArrayRef;
use arrow::datatypes::{FieldRef, Fields};
use bytes::Bytes;
use tidewheel_error::{Error, Result};
use tidewheel_functions::types::STRING;

use crate::column::Column;
use crate::csv::CsvParser;
use crate::json::JsonParser;
use crate::search::{find, line_end_length};

/// What a parser made of a record.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Clean,
    /// Spark takes the record as clean, so its rows stand in every mode. But something in it was passed over or
    /// probably misread, so it is reported.
    Suspect(String),
    /// Its rows, of which there is at least one, hold what could be read.
    Malformed(String),
}

/// Appends records to columns.
#[derive(Debug)]
pub(crate) enum Parser {
    /// Each record is the value of the one column, if that is read at all.
    Text {
        column: Option<Column>,
        rows: usize,
    },
    Json(JsonParser),
    Csv(CsvParser),
}

impl Parser {
    fn rows(&self) -> usize {
        match self {
            Self::Text { rows, .. } => *rows,
            Self::Json(parser) => parser.rows(),
            Self::Csv(parser) => parser.rows(),
        }
    }
}

/// Parts the corrupt-record column from the fields that records hold, and gives its position.
pub(crate) fn without_corrupt_column(fields: &Fields, name: &str) -> Result<(Fields, Option<usize>)> {
    let Some((position, field)) = fields.find(name) else { return Ok((fields.clone(), None)) };
    if field.data_type() != &STRING {
        return Err(Error::refused(format!("`{name}` takes the text of malformed records, so it must be a STRING")));
    }
    let others: Vec<FieldRef> = fields.iter().filter(|field| field.name() != name).cloned().collect();
    Ok((others.into(), Some(position)))
}

#[derive(Debug)]
pub(crate) struct Rows {
    parser: Parser,
    /// The corrupt-record column and its position. It is filled up with nulls only when it has to be.
    corrupt: Option<(usize, Column)>,
}

impl Rows {
    pub(crate) fn new(parser: Parser, corrupt_position: Option<usize>) -> Result<Self> {
        let column = Column::new("the corrupt record", &STRING)?;
        Ok(Self { parser, corrupt: corrupt_position.map(|position| (position, column)) })
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.parser.rows()
    }

    /// Names the block that the records up to the next [`Rows::finish`] lie in.
    pub(crate) fn attach(&mut self, block: &Bytes) {
        // A malformed JSON array puts its text beside each of its rows, which must not cost a copy each.
        self.corrupt.iter_mut().for_each(|(_, column)| column.attach(block));
        match &mut self.parser {
            Parser::Text { column, .. } => column.iter_mut().for_each(|column| column.attach(block)),
            Parser::Json(parser) => parser.attach(block),
            Parser::Csv(parser) => parser.attach(block),
        }
    }

    /// Appends a row for each clean line that `text` starts with, up to `most`, and gives their length and number.
    /// It stops before a line that is anything but clean or has no `\n`, and may stop sooner. This is the quick way
    /// through a block: it finds the lines by itself, and has nothing to report.
    pub(crate) fn parse_lines(&mut self, text: &str, most: usize) -> (usize, usize) {
        match &mut self.parser {
            Parser::Text { column, rows } => {
                let (length, lines) = each_line(text, most, |line| {
                    column.iter_mut().for_each(|column| column.push_str(line));
                });
                *rows += lines;
                (length, lines)
            }
            Parser::Json(parser) => parser.parse_lines(text, most),
            Parser::Csv(_) => (0, 0),
        }
    }

    /// Appends a record's rows: none for a blank line, and several for a JSON array.
    #[inline(always)]
    pub(crate) fn parse(&mut self, record: &str) -> Verdict {
        match &mut self.parser {
            Parser::Text { column, rows } => {
                if let Some(column) = column {
                    column.push_str(record);
                }
                *rows += 1;
                Verdict::Clean
            }
            Parser::Json(parser) => parser.parse(record),
            Parser::Csv(parser) => parser.parse(record),
        }
    }

    /// Appends a row of nulls. Text has no such row: a line that cannot be read gives nothing.
    pub(crate) fn push_nulls(&mut self) {
        match &mut self.parser {
            Parser::Text { .. } => {}
            Parser::Json(parser) => parser.push_nulls(),
            Parser::Csv(parser) => parser.push_nulls(),
        }
    }

    /// Puts a malformed record's text beside its rows, which are those from `first` on.
    pub(crate) fn mark_corrupt(&mut self, first: usize, record: &str) {
        if let Some((_, column)) = &mut self.corrupt {
            (column.len()..first).for_each(|_| column.push_null());
            (first..self.parser.rows()).for_each(|_| column.push_str(record));
        }
    }

    /// Takes back the rows of the last record, before it is marked as corrupt.
    pub(crate) fn truncate(&mut self, length: usize) {
        match &mut self.parser {
            Parser::Text { column, rows } => {
                column.iter_mut().for_each(|column| column.truncate(length));
                *rows = length;
            }
            Parser::Json(parser) => parser.truncate(length),
            Parser::Csv(parser) => parser.truncate(length),
        }
    }

    /// Takes out the rows so far, and lets go of the block.
    pub(crate) fn finish(&mut self) -> Result<Vec<ArrayRef>> {
        self.mark_corrupt(self.len(), "");
        let mut columns = match &mut self.parser {
            Parser::Text { column, rows } => {
                *rows = 0;
                column.iter_mut().map(Column::finish).collect::<Result<_>>()?
            }
            Parser::Json(parser) => parser.finish()?,
            Parser::Csv(parser) => parser.finish()?,
        };
        if let Some((position, column)) = &mut self.corrupt {
            columns.insert(*position, column.finish()?);
        }
        Ok(columns)
    }
}

#[inline(always)]
fn each_line(text: &str, most: usize, mut take: impl FnMut(&str)) -> (usize, usize) {
    let mut start = 0;
    for lines in 0..most {
        let end = find(text.as_bytes(), start, b'\n', b'\r', 0);
        let terminator = line_end_length(&text.as_bytes()[end..]);
        if terminator == 0 {
            return (start, lines);
        }
        take(&text[start..end]);
        start = end + terminator;
    }
    (start, most)
}
