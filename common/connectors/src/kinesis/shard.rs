//! Reads one shard a page at a time, within Kinesis's limits.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::{ArrayRef, BinaryBuilder, RecordBatch, StringViewArray, TimestampMicrosecondArray};
use base64::prelude::{BASE64_STANDARD, Engine};
use tidewheel_error::{Error, Result};
use tidewheel_functions::types;

use super::Progress;
use super::api::{Api, Fault, Page, Record, Shard};

/// A shard serves five reads a second.
const READ_PAUSE: Duration = Duration::from_millis(200);

/// The pause after throttling doubles from the first of these to the second.
const THROTTLE_PAUSES: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(8));

/// What is known of a shard beyond its [`Progress`]. All of it can be found again.
#[derive(Clone, Default)]
pub(super) struct Cursor {
    iterator: Option<String>,
    /// The iterator was asked for *at* the last record read, which tells whether the shard still goes back that far.
    repeats_last: bool,
    pub(super) not_before: Option<Instant>,
    throttle_pause: Duration,
    pub(super) behind_ms: u64,
    /// It has been read to its end, or past the time at which the input was fixed.
    pub(super) is_caught_up: bool,
}

/// One turn of one shard.
pub(super) struct Turn<'a> {
    pub(super) shard: &'a Shard,
    pub(super) progress: Progress,
    pub(super) cursor: Cursor,
}

/// What all turns have in common.
#[derive(Clone, Copy)]
pub(super) struct Reading<'a> {
    pub(super) api: &'a Api,
    pub(super) page_records: u64,
    pub(super) since_ms: Option<i64>,
    pub(super) until_ms: Option<i64>,
}

impl Turn<'_> {
    /// Reads the next page, and gives its rows if it has any.
    pub(super) fn take(&mut self, reading: Reading<'_>) -> Result<Option<RecordBatch>> {
        let outcome = self.fetch(reading);
        let cursor = &mut self.cursor;
        cursor.not_before = Some(Instant::now() + READ_PAUSE);
        let Page { mut records, next_shard_iterator, millis_behind_latest } = match outcome {
            Ok(page) => page,
            Err(Fault::Other(error)) => return Err(error),
            Err(Fault::ExpiredIterator) => {
                cursor.iterator = None;
                return Ok(None);
            }
            Err(Fault::Throttled) => {
                let (shortest, longest) = THROTTLE_PAUSES;
                if cursor.throttle_pause == longest {
                    tracing::warn!("Kinesis keeps throttling {}; has it too many readers?", self.shard.shard_id);
                }
                cursor.throttle_pause = (cursor.throttle_pause * 2).clamp(shortest, longest);
                cursor.not_before = Some(Instant::now() + cursor.throttle_pause);
                return Ok(None);
            }
        };
        // An empty page alone says nothing: the records may lie further on.
        let is_at_end = next_shard_iterator.is_none() || (records.is_empty() && millis_behind_latest == 0);
        let is_past_until =
            records.last().and_then(Record::arrival_ms).zip(reading.until_ms).is_some_and(|(at, until)| at > until);
        self.progress.is_finished = next_shard_iterator.is_none() || (is_at_end && self.shard.is_closed());
        cursor.is_caught_up = is_at_end || is_past_until;
        (cursor.iterator, cursor.behind_ms, cursor.throttle_pause) =
            (next_shard_iterator, millis_behind_latest, Duration::ZERO);

        if let Some(first) = records.first().filter(|_| cursor.repeats_last) {
            cursor.repeats_last = false;
            if Some(&first.sequence_number) == self.progress.sequence_number.as_ref() {
                records.remove(0);
            } else {
                let shard = &self.shard.shard_id;
                tracing::warn!(
                    "data may be lost: the last record read from {shard} has expired, as later ones may have"
                );
            }
        }
        let Some(last) = records.last() else { return Ok(None) };
        self.progress.sequence_number = Some(last.sequence_number.clone());
        rows(&reading.api.stream.name, &self.shard.shard_id, &records).map(Some)
    }

    fn fetch(&mut self, reading: Reading<'_>) -> Result<Page, Fault> {
        if self.cursor.iterator.is_none() {
            let last = self.progress.sequence_number.as_deref();
            self.cursor.iterator = reading.api.iterator(&self.shard.shard_id, last, reading.since_ms)?;
            self.cursor.repeats_last = last.is_some();
        }
        match &self.cursor.iterator {
            Some(iterator) => reading.api.page(iterator, reading.page_records),
            None => Ok(Page { records: Vec::new(), next_shard_iterator: None, millis_behind_latest: 0 }),
        }
    }
}

fn rows(stream: &str, shard: &str, records: &[Record]) -> Result<RecordBatch> {
    let (mut data, mut decoded) = (BinaryBuilder::new(), Vec::new());
    for record in records {
        decoded.clear();
        let bad =
            |error| Error::failed(format_args!("record {} of {shard} is not base 64: {error}", record.sequence_number));
        BASE64_STANDARD.decode_vec(&record.data, &mut decoded).map_err(bad)?;
        data.append_value(&decoded);
    }
    let arrivals: TimestampMicrosecondArray =
        records.iter().map(|record| record.arrival_ms()?.checked_mul(1000)).collect();
    let same = |text: &str| Arc::new(StringViewArray::from_iter_values(std::iter::repeat_n(text, records.len())));
    let columns: Vec<ArrayRef> = vec![
        Arc::new(data.finish()),
        same(stream),
        Arc::new(records.iter().map(|record| record.partition_key.as_deref()).collect::<StringViewArray>()),
        Arc::new(StringViewArray::from_iter_values(records.iter().map(|record| &record.sequence_number))),
        Arc::new(arrivals.with_data_type(types::timestamp())),
        same(shard),
    ];
    Ok(RecordBatch::try_new(super::schema(), columns)?)
}
