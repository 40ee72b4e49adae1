//! Rows laid out as Spark's `show` does it.

use std::fmt::{self, Display, Write};

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{DataType, Schema};
use tidewheel_error::Result;
use tidewheel_functions::types::STRING;
use tidewheel_functions::{CastMode, EvalContext, Expr, IntervalFields, Session, cast, cast_array};
use unicode_width::UnicodeWidthStr;

const MIN_COLUMN_WIDTH: usize = 3;

pub(super) struct Table {
    /// The header, then the rows.
    lines: Vec<Vec<String>>,
    most_rows: usize,
    has_more: bool,
    /// The most characters in a cell. Cells that may be cut are aligned to the right, others to the left.
    truncate: Option<usize>,
}

impl Table {
    pub(super) fn new(schema: &Schema, most_rows: usize, truncate: Option<usize>) -> Self {
        let header = schema.fields().iter().map(|field| escape(field.name())).collect();
        Self { lines: vec![header], most_rows, has_more: false, truncate }
    }

    pub(super) fn add(&mut self, rows: &RecordBatch, session: &Session) -> Result<()> {
        let room = self.most_rows + 1 - self.lines.len();
        self.has_more |= rows.num_rows() > room;
        let rows = rows.slice(0, rows.num_rows().min(room));
        let columns = (0..rows.num_columns()).map(|index| with_intervals_as_text(&rows, index, session));
        let columns: Vec<_> = columns.collect::<Result<_>>()?;
        for row in 0..rows.num_rows() {
            let cell = |column: &ArrayRef| Ok(self.cut(escape(&text(column, row, session)?)));
            let cells = columns.iter().map(cell).collect::<Result<_>>()?;
            self.lines.push(cells);
        }
        Ok(())
    }

    fn cut(&self, cell: String) -> String {
        match self.truncate {
            Some(most) if cell.chars().count() > most => cell.chars().take(most - 3).chain("...".chars()).collect(),
            _ => cell,
        }
    }
}

impl Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width =
            |column: usize| self.lines.iter().map(|line| line[column].width()).fold(MIN_COLUMN_WIDTH, usize::max);
        let widths: Vec<usize> = (0..self.lines[0].len()).map(width).collect();
        let rule: String = widths.iter().map(|&width| "-".repeat(width) + "+").collect();
        writeln!(f, "+{rule}")?;
        for (number, line) in self.lines.iter().enumerate() {
            for (cell, width) in line.iter().zip(&widths) {
                let padding = " ".repeat(width - cell.width());
                if self.truncate.is_some() { write!(f, "|{padding}{cell}")? } else { write!(f, "|{cell}{padding}")? }
            }
            f.write_str("|\n")?;
            if number == 0 {
                writeln!(f, "+{rule}")?;
            }
        }
        writeln!(f, "+{rule}")?;
        if self.has_more {
            write!(f, "only showing top {} {}", self.most_rows, if self.most_rows == 1 { "row" } else { "rows" })?;
        }
        Ok(())
    }
}

/// An interval's text depends on its column's fields, which its values do not know.
fn with_intervals_as_text(rows: &RecordBatch, index: usize, session: &Session) -> Result<ArrayRef> {
    let column = rows.schema_ref().field(index);
    let Some(fields) = IntervalFields::of_column(column) else { return Ok(rows.column(index).clone()) };
    let intervals = fields.wrap(Expr::column(index, column.data_type().clone()));
    cast(intervals, &STRING, CastMode::Ansi, session)?.evaluate(rows, &EvalContext::default())
}

/// A value as a cast to STRING gives it, but for `NULL` in capitals and bytes in hexadecimal.
fn text(array: &ArrayRef, row: usize, session: &Session) -> Result<String> {
    if array.is_null(row) || *array.data_type() == DataType::Null {
        return Ok("NULL".to_owned());
    }
    let joined = |parts: &mut dyn Iterator<Item = Result<String>>| {
        parts.collect::<Result<Vec<_>>>().map(|parts| parts.join(", "))
    };
    Ok(match array.data_type() {
        DataType::Binary => {
            let bytes: Vec<String> =
                array.as_binary::<i32>().value(row).iter().map(|byte| format!("{byte:02X}")).collect();
            format!("[{}]", bytes.join(" "))
        }
        DataType::List(_) => {
            let items = array.as_list::<i32>().value(row);
            format!("[{}]", joined(&mut (0..items.len()).map(|item| text(&items, item, session)))?)
        }
        DataType::Map(..) => {
            let entries = array.as_map().value(row);
            let side = |column: usize, entry: usize| text(entries.column(column), entry, session);
            let pair = |entry| Ok(format!("{} -> {}", side(0, entry)?, side(1, entry)?));
            format!("{{{}}}", joined(&mut (0..entries.len()).map(pair))?)
        }
        DataType::Struct(_) => {
            format!("{{{}}}", joined(&mut array.as_struct().columns().iter().map(|field| text(field, row, session)))?)
        }
        _ => cast_array(&array.slice(row, 1), &STRING, CastMode::Ansi, session)?.as_string_view().value(0).to_owned(),
    })
}

/// Keeps a cell on its line, and keeps data from steering the terminal.
fn escape(text: &str) -> String {
    text.chars().fold(String::new(), |mut escaped, character| {
        match character {
            '\x07'..='\r' => escaped.extend(['\\', char::from(b"abtnvfr"[character as usize - 7])]),
            control if control.is_control() => drop(write!(escaped, "\\u{:04x}", u32::from(control))),
            other => escaped.push(other),
        }
        escaped
    })
}
