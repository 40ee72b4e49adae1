//! Turns a CSV record into a row.

use std::mem::take;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::Fields;
use bytes::Bytes;
use tidewheel_error::Result;
use tidewheel_functions::text;

use super::cells::{Cells, Flaw};
use super::options::StrayQuote;
use super::{CsvOptions, Header, check_flat};
use crate::column::{Column, Kind};
use crate::rows::Verdict;

const EMPTY_ROW: &str = "an empty row was read as nulls; set `skipEmptyRows` to true to drop it, or false to keep it";

#[derive(Debug)]
pub(crate) struct CsvParser {
    options: Arc<CsvOptions>,
    /// Each with the position of its cell.
    columns: Vec<(usize, Column)>,
    rows: usize,
    cells: Cells,
    /// How many cells a record should have.
    width: usize,
    /// Spark counts a line's cells only if the query reads every column.
    counts_cells: bool,
    /// Whether records come from a file, where blank lines and comments give no row.
    reads_file: bool,
    /// The schema, until the first record has been checked for being a header that was not declared.
    undeclared_header: Option<Fields>,
    /// Whether `\r\n` inside quotes is read as `\n`, as it is in a file whose lines end that way.
    pub(crate) folds_crlf: bool,
}

impl CsvParser {
    /// Reads the `wanted` ones of a file's `fields`.
    pub(crate) fn for_records(
        options: Arc<CsvOptions>,
        fields: &Fields,
        wanted: &Fields,
        header: Option<Header>,
    ) -> Result<Self> {
        check_flat(fields)?;
        let header = header.unwrap_or_else(|| Header::positional(fields));
        let mut columns = Vec::with_capacity(wanted.len());
        for (index, field) in wanted.iter().filter_map(|field| fields.find(field.name())) {
            columns.push((header.positions[index], Column::new(field.name(), field.data_type())?));
        }
        Ok(Self {
            columns,
            rows: 0,
            cells: Cells::default(),
            width: header.width,
            counts_cells: options.multi_line || wanted.len() >= fields.len(),
            reads_file: true,
            undeclared_header: (!options.has_header).then(|| fields.clone()),
            folds_crlf: false,
            options,
        })
    }

    pub(crate) fn for_column(options: Arc<CsvOptions>, fields: &Fields) -> Result<Self> {
        Ok(Self { reads_file: false, undeclared_header: None, ..Self::for_records(options, fields, fields, None)? })
    }

    pub(crate) fn parse(&mut self, record: &str) -> Verdict {
        let options = &*self.options;
        if self.reads_file && options.passes_over(record) {
            return Verdict::Clean;
        }
        let record = if self.folds_crlf && record.contains('\r') { &record.replace("\r\n", "\n") } else { record };
        self.cells.split(record, options);
        let may_be_filler = self.reads_file && options.skips_empty_rows.is_none() && options.is_empty_row(record);
        let (mut mismatch, mut suspicion) = (None, may_be_filler.then(|| EMPTY_ROW.to_owned()));
        for (position, column) in &mut self.columns {
            match self.cells.get(record, *position, options) {
                Some(cell) if push(column, cell, options).is_some() => {
                    if is_serial_date(column.kind(), cell) {
                        suspicion = Some(format!(
                            "`{cell}` was read as a year, but looks like a spreadsheet's day number; save dates as yyyy-MM-dd"
                        ));
                    }
                }
                Some(cell) => {
                    column.push_null();
                    mismatch.get_or_insert_with(|| column.mismatch(cell) + advice(column.kind(), cell));
                }
                None => column.push_null(),
            }
        }
        self.rows += 1;
        let is_whole = self.cells.len() == self.width && self.cells.flaw.is_none();
        let needs_a_look = self.undeclared_header.is_some() || record.len() > options.max_chars_per_column;
        if is_whole && mismatch.is_none() && !needs_a_look {
            suspicion.map_or(Verdict::Clean, Verdict::Suspect)
        } else {
            self.judge(record, mismatch, suspicion)
        }
    }

    #[cold]
    fn judge(&mut self, record: &str, mismatch: Option<String>, suspicion: Option<String>) -> Verdict {
        let (options, count) = (&*self.options, self.cells.len());
        let is_header = |fields: Fields| Header::by_name(&Cells::texts(record, options), &fields).is_some();
        let is_too_long = |index| {
            self.cells
                .get(record, index, options)
                .is_some_and(|cell| cell.chars().count() > options.max_chars_per_column)
        };
        let mut is_malformed = mismatch.is_some() || (count != self.width && self.counts_cells);
        let reason = match self.cells.flaw {
            _ if take(&mut self.undeclared_header).is_some_and(is_header) => {
                "the record holds the names of the columns; set `header` to true".to_owned()
            }
            Some(Flaw::TooManyCells) => {
                is_malformed = true;
                format!("the record has more than {count} columns; to read it, raise `maxColumns`")
            }
            _ if (0..count).any(is_too_long) => {
                is_malformed = true;
                "a value is longer than `maxCharsPerColumn`".to_owned()
            }
            Some(Flaw::OpenQuote) if options.multi_line => "a quote is never closed".to_owned(),
            Some(Flaw::OpenQuote) => "a quote is not closed; if values span lines, set `multiLine`".to_owned(),
            Some(Flaw::StrayQuote) if matches!(options.stray_quote, None | Some(StrayQuote::RaiseError)) => {
                is_malformed |= options.stray_quote.is_some();
                r#"a quote inside quotes is not escaped; if quotes are doubled, set `escape` to "\"""#.to_owned()
            }
            _ if count != self.width => {
                let advice = if count == 1 { "; if the separator is another, set `sep`" } else { "" };
                format!("the record has {count} column(s), where {} were expected{advice}", self.width)
            }
            _ => return mismatch.map(Verdict::Malformed).or(suspicion.map(Verdict::Suspect)).unwrap_or(Verdict::Clean),
        };
        if is_malformed { Verdict::Malformed(reason) } else { Verdict::Suspect(reason) }
    }

    pub(crate) fn rows(&self) -> usize {
        self.rows
    }

    pub(crate) fn push_nulls(&mut self) {
        self.columns.iter_mut().for_each(|(_, column)| column.push_null());
        self.rows += 1;
    }

    pub(crate) fn truncate(&mut self, rows: usize) {
        self.columns.iter_mut().for_each(|(_, column)| column.truncate(rows));
        self.rows = rows;
    }

    pub(crate) fn attach(&mut self, block: &Bytes) {
        self.columns.iter_mut().for_each(|(_, column)| column.attach(block));
    }

    pub(crate) fn finish(&mut self) -> Result<Vec<ArrayRef>> {
        self.rows = 0;
        self.columns.iter_mut().map(|(_, column)| column.finish()).collect()
    }
}

/// Appends a cell, if it is a value of the column's type.
#[inline(always)]
fn push(column: &mut Column, cell: &str, options: &CsvOptions) -> Option<()> {
    match column.kind() {
        Kind::String => column.push_str(cell),
        Kind::Long => column.push_word(cell.parse().ok()?),
        Kind::Int => column.push_word(cell.parse::<i32>().ok()?.into()),
        Kind::Short => column.push_word(cell.parse::<i16>().ok()?.into()),
        Kind::Byte => column.push_word(cell.parse::<i8>().ok()?.into()),
        Kind::Double => column.push_double(floating(cell, options, text::parse_double)?),
        Kind::Float => column.push_double(floating(cell, options, |cell| text::parse_float(cell).map(f64::from))?),
        Kind::Boolean => column.push_word(boolean(cell)?.into()),
        Kind::Binary => column.push_bytes(cell.as_bytes()),
        Kind::Void => column.push_null(),
        _ => return column.push_text(cell, &options.times),
    }
    Some(())
}

/// Whether a cell is five digits where a date should be. `CAST` takes those for a year.
#[inline(always)]
fn is_serial_date(kind: Kind, cell: &str) -> bool {
    matches!(kind, Kind::Date | Kind::Timestamp | Kind::TimestampNtz)
        && cell.len() == 5
        && cell.bytes().all(|byte| byte.is_ascii_digit())
}

/// Reads a float as `cast` does, but with Java's words for those that are not finite, and the user's.
pub(super) fn floating(cell: &str, options: &CsvOptions, cast: fn(&str) -> Option<f64>) -> Option<f64> {
    if let Some(index) = options.non_finite.iter().position(|word| word == cell) {
        return Some([f64::NAN, f64::INFINITY, f64::NEG_INFINITY][index]);
    }
    let is_javas = || {
        let unsigned = cell.trim_ascii().trim_start_matches(['+', '-']);
        matches!(unsigned, "NaN" | "Infinity") || !unsigned.starts_with(char::is_alphabetic)
    };
    cast(cell).filter(|value| value.is_finite() || is_javas())
}

pub(super) fn boolean(cell: &str) -> Option<bool> {
    let is_true = cell.eq_ignore_ascii_case("true");
    (is_true || cell.eq_ignore_ascii_case("false")).then_some(is_true)
}

/// Names the option that would make a cell readable, where one would.
fn advice(kind: Kind, cell: &str) -> &'static str {
    let is_time = matches!(kind, Kind::Date | Kind::Timestamp | Kind::TimestampNtz);
    if cell.trim_ascii().len() != cell.len() {
        "; to trim values, set `ignoreLeadingWhiteSpace` and `ignoreTrailingWhiteSpace`"
    } else if !is_time && !cell.contains(|character: char| character.is_numeric()) {
        "; if that means null, set `nullValue`"
    } else {
        ""
    }
}
