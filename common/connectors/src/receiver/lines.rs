//! Cuts received bytes into lines.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{Array, RecordBatch, StringViewBuilder, TimestampMicrosecondArray};
use arrow::datatypes::SchemaRef;
use tidewheel_error::Result;
use tidewheel_functions::types;
use tidewheel_job::Options;

use super::block::BadRecord;
use super::{DEFAULT_MAX_BACKLOG_BYTES, Delivery, Receiver, ReceiverSource};
use crate::Source;
use crate::service::{schema_of, size};

/// The options that [`source`] reads.
pub(crate) const OPTIONS: &[&str] = &["includeTimestamp", "maxBacklogBytes"];

/// How much of a line that is too long is kept, to show what it was.
const EXCERPT_BYTES: usize = 1024;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// What a receiver of lines stores. The time is always there, so `includeTimestamp` can change between runs.
pub(crate) fn schema() -> SchemaRef {
    schema_of([("value", types::STRING), ("timestamp", types::timestamp())])
}

/// The source for a receiver of lines.
pub(crate) fn source(receiver: impl Receiver, options: &Options) -> Result<Arc<dyn Source>> {
    let backlog = size(options, "maxBacklogBytes")?.map_or(DEFAULT_MAX_BACKLOG_BYTES, |bytes| bytes as u64);
    let mut source = ReceiverSource::new(receiver).with_max_backlog(backlog);
    if options.boolean("includeTimestamp")? != Some(true) {
        source.schema = source.schema.project(&[0])?.into();
    }
    Ok(Arc::new(source))
}

/// Collects lines that end in LF, CRLF or CR, from bytes that come in pieces of any size.
pub(crate) struct Lines {
    /// Where the bytes come from, for messages.
    origin: String,
    max_line_bytes: usize,
    values: StringViewBuilder,
    malformed: Vec<BadRecord>,
    /// The start of a line whose end has not come. It stops growing one byte past the limit.
    partial: Vec<u8>,
    /// Whether the last byte was a CR, so that an LF now ends no line.
    after_return: bool,
    count: u64,
}

impl Lines {
    pub(crate) fn new(origin: String, max_line_bytes: usize) -> Self {
        let (values, malformed, partial) = Default::default();
        Self { origin, max_line_bytes, values, malformed, partial, after_return: false, count: 0 }
    }

    pub(crate) fn push(&mut self, bytes: &[u8]) {
        let mut start = 0;
        for end in memchr::memchr2_iter(b'\n', b'\r', bytes) {
            let follows_return = if end == 0 { self.after_return } else { bytes[end - 1] == b'\r' };
            if !(follows_return && bytes[end] == b'\n') {
                self.end_line(&bytes[start..end]);
            }
            start = end + 1;
        }
        self.hold(&bytes[start..]);
        self.after_return = bytes.last().map_or(self.after_return, |&last| last == b'\r');
    }

    /// The input ended as its sender meant it to, so a last line needs no ending.
    pub(crate) fn finish(&mut self) {
        if !self.partial.is_empty() {
            self.end_line(&[]);
        }
    }

    /// The input broke off, so a last line with no ending is only part of one.
    pub(crate) fn break_off(&mut self) {
        let partial = std::mem::take(&mut self.partial);
        if !partial.is_empty() {
            self.count += 1;
            self.report(&partial, "the connection was lost in the middle of this line".to_owned());
        }
    }

    /// The whole lines so far, with the present time.
    pub(crate) fn take(&mut self) -> Result<Delivery> {
        let values = self.values.finish();
        let now = TimestampMicrosecondArray::from_value(chrono::Utc::now().timestamp_millis() * 1000, values.len());
        let rows =
            RecordBatch::try_new(schema(), vec![Arc::new(values), Arc::new(now.with_data_type(types::timestamp()))])?;
        Ok(Delivery { rows, malformed: std::mem::take(&mut self.malformed), key: None })
    }

    fn hold(&mut self, bytes: &[u8]) {
        let room = self.max_line_bytes + 1 - self.partial.len();
        self.partial.extend_from_slice(&bytes[..bytes.len().min(room)]);
    }

    fn end_line(&mut self, rest: &[u8]) {
        if self.partial.is_empty() {
            return self.add(rest);
        }
        self.hold(rest);
        let line = std::mem::take(&mut self.partial);
        self.add(&line);
    }

    fn add(&mut self, line: &[u8]) {
        self.count += 1;
        if line.len() > self.max_line_bytes {
            let reason = format!("the line is over {} bytes; raise `maxRecordBytes` to take it", self.max_line_bytes);
            return self.report(&line[..EXCERPT_BYTES.min(self.max_line_bytes)], reason);
        }
        let line = if self.count == 1 { line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line) } else { line };
        // As in Spark, the line is still a row.
        let text = str::from_utf8(line).map_or_else(|_| String::from_utf8_lossy(line), Cow::Borrowed);
        if matches!(text, Cow::Owned(_)) {
            self.report(line, "the line is not UTF-8, so its row has U+FFFD in place of some bytes".to_owned());
        }
        self.values.append_value(text);
    }

    fn report(&mut self, raw: &[u8], reason: String) {
        let position = format!("{}, line {}", self.origin, self.count);
        self.malformed.push(BadRecord { raw: raw.to_vec(), position, reason });
    }
}
