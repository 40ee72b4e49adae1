//! Turns a JSON record into rows.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, Fields};
use bytes::Bytes;
use tidewheel_error::Result;

use super::node::{Context, Node};
use super::object::Object;
use super::{JsonOptions, Scanned, Scanner, Token};
use crate::rows::Verdict;

/// Reads objects as rows.
#[derive(Debug)]
pub(crate) struct JsonParser {
    object: Object,
    context: Context,
    /// Whether records come from a file, where an array holds a row for each element.
    reads_file: bool,
}

impl JsonParser {
    pub(crate) fn for_records(options: Arc<JsonOptions>, fields: &Fields) -> Result<Self> {
        let keeps_spelling = options.keeps_spelling;
        Ok(Self { object: Object::new("", fields)?, context: Context::new(options, keeps_spelling), reads_file: true })
    }

    pub(crate) fn for_column(options: Arc<JsonOptions>, fields: &Fields) -> Result<Self> {
        Ok(Self { object: Object::new("", fields)?, context: Context::new(options, false), reads_file: false })
    }

    /// See [`Rows::parse_lines`](crate::rows::Rows::parse_lines). An object's end shows where its line ends, so
    /// the text is gone through only once.
    pub(crate) fn parse_lines(&mut self, text: &str, most: usize) -> (usize, usize) {
        let Some(dialect) = self.context.options.dialect.within_a_line() else { return (0, 0) };
        let (mut scanner, first, mut length) = (Scanner::new(text, dialect), self.object.rows(), 0);
        for lines in 0..most {
            let is_clean = scanner.rest().starts_with(b"{")
                && scanner.open().and_then(|()| self.object.read(&mut scanner, &mut self.context)).is_ok()
                && self.context.mismatch.is_none()
                && self.context.suspicion.is_none()
                && scanner.line_end();
            if !is_clean {
                self.object.truncate(first + lines);
                (self.context.mismatch, self.context.suspicion) = (None, None);
                return (length, lines);
            }
            length = scanner.position();
        }
        (length, most)
    }

    pub(crate) fn parse(&mut self, record: &str) -> Verdict {
        // Files that were joined end to end have byte-order marks in the middle.
        let record = record.strip_prefix('\u{FEFF}').filter(|_| self.reads_file).unwrap_or(record);
        let mut scanner = Scanner::new(record, self.context.options.dialect);
        if scanner.is_done() {
            return Verdict::Clean;
        }
        let first = self.object.rows();
        match self.read_rows(&mut scanner) {
            Ok(true) if self.context.mismatch.is_none() && self.context.suspicion.is_none() && scanner.is_done() => {
                Verdict::Clean
            }
            outcome => self.judge(outcome, first, &mut scanner),
        }
    }

    /// Gives false if the record is JSON, but not objects.
    #[inline(always)]
    fn read_rows(&mut self, scanner: &mut Scanner) -> Scanned<bool> {
        match scanner.peek() {
            b'{' => scanner.open().and_then(|()| self.object.read(scanner, &mut self.context)).map(|()| true),
            b'[' if self.reads_file => {
                scanner.open()?;
                let mut all_objects = true;
                scanner.elements(|scanner| match scanner.token()? {
                    Token::Object => self.object.read(scanner, &mut self.context),
                    other => scanner.skip_rest(other).map(|()| all_objects = false),
                })?;
                Ok(all_objects)
            }
            _ => scanner.token().map(|_| false),
        }
    }

    #[cold]
    fn judge(&mut self, outcome: Scanned<bool>, first: usize, scanner: &mut Scanner) -> Verdict {
        let reason = match (outcome, self.context.mismatch.take(), self.context.suspicion.take()) {
            (Err(fault), ..) => scanner.explain(fault),
            (Ok(false), ..) => {
                "the record is not a JSON object; if records span several lines, set `multiLine`".to_owned()
            }
            (Ok(true), Some(mismatch), _) => return Verdict::Malformed(mismatch),
            (Ok(true), None, Some(suspicion)) => return Verdict::Suspect(suspicion),
            // An array that was printed with an element to a line reads well enough.
            (Ok(true), None, None) if scanner.rest().trim_ascii() == b"," => return Verdict::Clean,
            (Ok(true), None, None) => {
                return Verdict::Suspect(
                    "what follows the first JSON value was not read; each record needs a line of its own, or with \
                     `multiLine` a place in one array"
                        .to_owned(),
                );
            }
        };
        self.object.truncate(first);
        self.object.push_nulls();
        Verdict::Malformed(reason)
    }

    pub(crate) fn rows(&self) -> usize {
        self.object.rows()
    }

    pub(crate) fn push_nulls(&mut self) {
        self.object.push_nulls();
    }

    pub(crate) fn truncate(&mut self, rows: usize) {
        self.object.truncate(rows);
    }

    pub(crate) fn attach(&mut self, block: &Bytes) {
        self.object.attach(block);
    }

    pub(crate) fn finish(&mut self) -> Result<Vec<ArrayRef>> {
        self.object.finish()
    }
}

/// Reads each record as one array or map.
#[derive(Debug)]
pub(crate) struct ValueParser {
    node: Node,
    context: Context,
}

impl ValueParser {
    pub(crate) fn new(options: Arc<JsonOptions>, data_type: &DataType) -> Result<Self> {
        Ok(Self { node: Node::new("the value", data_type)?, context: Context::new(options, false) })
    }

    /// Appends one value, which is null if the record is blank or cannot be read.
    pub(crate) fn parse(&mut self, record: &str) -> Verdict {
        let mut scanner = Scanner::new(record, self.context.options.dialect);
        if scanner.is_done() {
            self.node.push_null();
            return Verdict::Clean;
        }
        let first = self.node.len();
        match (self.node.read_root(&mut scanner, &mut self.context), self.context.mismatch.take()) {
            (Ok(_), mismatch) => mismatch.map_or(Verdict::Clean, Verdict::Malformed),
            (Err(fault), _) => {
                self.node.truncate(first);
                self.node.push_null();
                Verdict::Malformed(scanner.explain(fault))
            }
        }
    }

    pub(crate) fn finish(&mut self) -> Result<ArrayRef> {
        self.node.finish()
    }
}
