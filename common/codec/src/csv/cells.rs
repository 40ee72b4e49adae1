//! Splits a CSV record into cells.

use std::ops::Range;

use super::CsvOptions;
use super::options::StrayQuote;
use crate::search::find;

#[derive(Clone, Debug)]
enum Cell {
    /// Nothing at all.
    Missing,
    /// Quotes with nothing in them.
    Empty,
    /// Part of the record.
    Plain(Range<usize>),
    /// Part of [`Cells::built`].
    Built(Range<usize>),
}

/// Something odd in a record, from the least grave to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Flaw {
    StrayQuote,
    OpenQuote,
    TooManyCells,
}

/// The cells of one record, which every method has to be given again.
#[derive(Debug, Default)]
pub(super) struct Cells {
    cells: Vec<Cell>,
    /// The text of cells that had escapes.
    built: String,
    pub(super) flaw: Option<Flaw>,
}

impl Cells {
    pub(super) fn len(&self) -> usize {
        self.cells.len()
    }

    /// A cell's text, or `None` if it is null or the record is too short.
    #[inline(always)]
    pub(super) fn get<'a>(&'a self, record: &'a str, index: usize, options: &'a CsvOptions) -> Option<&'a str> {
        let text = match self.cells.get(index)? {
            Cell::Missing => return None,
            Cell::Empty => &options.empty,
            Cell::Plain(range) => &record[range.clone()],
            Cell::Built(range) => &self.built[range.clone()],
        };
        (text != options.dialect.null).then_some(text)
    }

    /// Every cell's text, which is empty for a null.
    pub(super) fn texts(record: &str, options: &CsvOptions) -> Vec<String> {
        let mut cells = Self::default();
        cells.split(record, options);
        (0..cells.len()).map(|index| cells.get(record, index, options).unwrap_or("").to_owned()).collect()
    }

    pub(super) fn split(&mut self, record: &str, options: &CsvOptions) {
        let (dialect, bytes) = (&options.dialect, record.as_bytes());
        self.cells.clear();
        self.built.clear();
        self.flaw = None;
        let mut start = 0;
        while start <= bytes.len() {
            if self.cells.len() == options.max_columns {
                return self.flaw = Some(Flaw::TooManyCells);
            }
            while dialect.trims_start && dialect.starts_with_space(&bytes[start..]) {
                start += 1;
            }
            let (cell, end) = match dialect.quote {
                Some(quote) if bytes.get(start) == Some(&quote) => self.quoted(record, start, quote, options),
                _ => unquoted(record, start, options),
            };
            self.cells.push(cell);
            start = end + dialect.separator.len();
        }
    }

    /// The cell whose opening quote is at `open`, and where it ends.
    #[inline(always)]
    fn quoted(&mut self, record: &str, open: usize, quote: u8, options: &CsvOptions) -> (Cell, usize) {
        let (dialect, bytes) = (&options.dialect, record.as_bytes());
        let close = find(bytes, open + 1, quote, dialect.escape.unwrap_or(quote), 0);
        match &bytes[close..] {
            [found, rest @ ..] if *found == quote && (rest.is_empty() || dialect.starts_with_separator(rest)) => {
                (if close == open + 1 { Cell::Empty } else { Cell::Plain(open + 1..close) }, close + 1)
            }
            _ => self.build(record, open, quote, options),
        }
    }

    #[inline(never)]
    fn build(&mut self, record: &str, open: usize, quote: u8, options: &CsvOptions) -> (Cell, usize) {
        let (dialect, bytes, start) = (&options.dialect, record.as_bytes(), self.built.len());
        let mut at = open + 1;
        let end = loop {
            let Some(character) = record[at..].chars().next() else {
                self.flaw = self.flaw.max(Some(Flaw::OpenQuote));
                if at == open + 1 {
                    return (Cell::Plain(open..at), at);
                }
                break at;
            };
            if let Some(escaped) = dialect.escaped_at(&bytes[at..]) {
                self.built.push(escaped.into());
                at += 2;
                continue;
            }
            at += character.len_utf8();
            if character != char::from(quote) {
                // An escape at the very end has nothing to escape, and is dropped.
                if at < bytes.len() || dialect.escape.map(char::from) != Some(character) {
                    self.built.push(character);
                }
                continue;
            }
            let after = (at..bytes.len()).find(|&at| !dialect.starts_with_space(&bytes[at..])).unwrap_or(bytes.len());
            if after == bytes.len() || dialect.starts_with_separator(&bytes[after..]) {
                break after;
            }
            self.flaw = self.flaw.max(Some(Flaw::StrayQuote));
            self.built.push(character);
            match options.stray_quote.unwrap_or(StrayQuote::StopAtDelimiter) {
                // Of several quotes in a row, the last may still close the cell.
                _ if bytes[at] == quote => {}
                StrayQuote::StopAtClosingQuote => {}
                StrayQuote::SkipValue => return (Cell::Missing, unquoted(record, at, options).1),
                StrayQuote::StopAtDelimiter | StrayQuote::RaiseError => {
                    let (rest, end) = unquoted(record, at, options);
                    self.built.insert(start, character);
                    if let Cell::Plain(rest) = rest {
                        self.built.push_str(&record[rest]);
                    }
                    break end;
                }
            }
        };
        (if self.built.len() == start { Cell::Empty } else { Cell::Built(start..self.built.len()) }, end)
    }
}

/// The cell that runs from `start` to the next separator, and where that is.
#[inline(always)]
fn unquoted(record: &str, start: usize, options: &CsvOptions) -> (Cell, usize) {
    let (dialect, bytes) = (&options.dialect, record.as_bytes());
    let first = dialect.separator.as_bytes()[0];
    let mut end = find(bytes, start, first, first, 0);
    while end < bytes.len() && !dialect.starts_with_separator(&bytes[end..]) {
        end = find(bytes, end + 1, first, first, 0);
    }
    let mut last = end;
    while dialect.trims_end && last > start && bytes[last - 1] <= b' ' {
        last -= 1;
    }
    (if last == start { Cell::Missing } else { Cell::Plain(start..last) }, end)
}
