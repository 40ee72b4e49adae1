//! Generated rows, for tests and demonstrations: `rate` follows the clock, and `rate-micro-batch` ignores it.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, TimestampMicrosecondArray};
use arrow::datatypes::{DataType, SchemaRef};
use prost::Message;
use serde_json::{Value, json};
use tidewheel_error::{Error, Result};
use tidewheel_functions::types;
use tidewheel_job::Options;

use crate::service::{batch_of, count, options_of, schema_of};
use crate::{
    Admission, CHUNK_ROWS, ConnectorContext, Source, SourcePlanner, SourceReader, SourceRequest, Split, SplitOutput,
    Wake, versioned,
};

/// The rows in a split, unless `numPartitions` says otherwise.
const SPLIT_ROWS: u64 = 1 << 18;

/// The most splits in a batch.
const MAX_SPLITS: u64 = 4096;

/// The last time that a timestamp can hold, in milliseconds.
const MAX_TIME_MS: i64 = i64::MAX / 1000;

/// Makes a `rate` source.
pub(crate) fn per_second(request: &SourceRequest<'_>) -> Result<Arc<dyn Source>> {
    let options = options_of(request.spec, &[&["rowsPerSecond", "rampUpTime", "numPartitions"]])?;
    let rows = options.integer("rowsPerSecond", 1..=i64::MAX)?.unwrap_or(1);
    // As in Spark, a bare number counts seconds.
    let ramp_up = match options.integer("rampUpTime", 0..=i64::MAX) {
        Ok(seconds) => seconds,
        Err(_) => options.duration("rampUpTime")?.map(|time| time.as_secs().try_into().unwrap_or(i64::MAX)),
    };
    Rate::source(Pace::PerSecond { rows, ramp_up_seconds: ramp_up.unwrap_or(0) }, options)
}

/// Makes a `rate-micro-batch` source.
pub(crate) fn per_batch(request: &SourceRequest<'_>) -> Result<Arc<dyn Source>> {
    let options =
        options_of(request.spec, &[&["rowsPerBatch", "startTimestamp", "advanceMillisPerBatch", "numPartitions"]])?;
    options.require("rowsPerBatch")?;
    let pace = Pace::PerBatch {
        rows: options.integer("rowsPerBatch", 1..=i64::MAX)?.unwrap_or_default(),
        start_ms: options.integer("startTimestamp", 0..=MAX_TIME_MS)?.unwrap_or(0),
        advance_ms: options.integer("advanceMillisPerBatch", 0..=i32::MAX.into())?.unwrap_or(1000),
    };
    Rate::source(pace, options)
}

#[derive(Clone, Copy, Debug)]
enum Pace {
    PerSecond { rows: i64, ramp_up_seconds: i64 },
    PerBatch { rows: i64, start_ms: i64, advance_ms: i64 },
}

/// A position: the next row's value and time.
#[derive(Clone, Copy, PartialEq, Message)]
struct Mark {
    #[prost(int64, tag = "1")]
    value: i64,
    #[prost(int64, tag = "2")]
    time_ms: i64,
    /// The seconds, or the batches, since the query began.
    #[prost(int64, tag = "3")]
    step: i64,
}

/// A range. It holds all that decides its rows, so that a replay does not depend on the options.
#[derive(Clone, Copy, PartialEq, Message)]
struct Run {
    #[prost(message, required, tag = "1")]
    from: Mark,
    #[prost(message, required, tag = "2")]
    to: Mark,
    /// The rows' times are spread evenly over this long.
    #[prost(int64, tag = "3")]
    spread_ms: i64,
}

impl Run {
    fn open(range: &[u8]) -> Result<Self> {
        versioned::decode(range, "a range of a rate source")
    }
}

#[derive(Debug)]
struct Rate {
    pace: Pace,
    splits: Option<u64>,
}

impl Rate {
    fn source(pace: Pace, options: &Options) -> Result<Arc<dyn Source>> {
        Ok(Arc::new(Self { pace, splits: count(options, "numPartitions", i32::MAX.into())? }))
    }
}

impl Source for Rate {
    fn schema(&self) -> SchemaRef {
        schema_of([("timestamp", types::timestamp()), ("value", DataType::Int64)])
    }

    fn first_position(&self, _context: &ConnectorContext, now_ms: i64) -> Result<Vec<u8>> {
        let time_ms = match self.pace {
            Pace::PerSecond { .. } => now_ms,
            Pace::PerBatch { start_ms, .. } => start_ms,
        };
        Ok(versioned::encode(&Mark { value: 0, time_ms, step: 0 }))
    }

    fn advance(&self, position: &[u8], ranges: &[&[u8]]) -> Result<Vec<u8>> {
        ranges.last().map_or_else(|| Ok(position.to_vec()), |range| Ok(versioned::encode(&Run::open(range)?.to)))
    }

    fn describe(&self, range: &[u8]) -> Result<(Value, Value)> {
        let run = Run::open(range)?;
        let offset = |mark: Mark| match self.pace {
            Pace::PerSecond { .. } => json!(mark.step),
            Pace::PerBatch { .. } => json!({ "offset": mark.value, "timestamp": mark.time_ms }),
        };
        Ok((offset(run.from), offset(run.to)))
    }

    fn planner(&self, _context: &ConnectorContext, position: &[u8], _wake: Wake) -> Result<Box<dyn SourcePlanner>> {
        let at = versioned::decode(position, "the position of a rate source")?;
        Ok(Box::new(Planner { pace: self.pace, at, last_step: i64::MAX }))
    }

    fn reader(&self, _context: &ConnectorContext, columns: &[usize]) -> Result<Box<dyn SourceReader>> {
        Ok(Box::new(Reader { schema: self.schema().project(columns)?.into(), splits: self.splits }))
    }
}

struct Planner {
    pace: Pace,
    at: Mark,
    last_step: i64,
}

impl Planner {
    fn available_step(&self, now_ms: i64) -> i64 {
        match self.pace {
            Pace::PerSecond { .. } => self.at.step + (now_ms - self.at.time_ms) / 1000,
            Pace::PerBatch { .. } => self.at.step + 1,
        }
    }
}

impl SourcePlanner for Planner {
    fn stop_at_available(&mut self, now_ms: i64) -> Result<()> {
        self.last_step = self.available_step(now_ms);
        Ok(())
    }

    fn next_range(&mut self, _admission: Admission, now_ms: i64) -> Result<Option<Vec<u8>>> {
        let (from, step) = (self.at, self.available_step(now_ms).min(self.last_step));
        if step <= from.step {
            return Ok(None);
        }
        let (rows, advance_ms, spread_ms) = match self.pace {
            Pace::PerSecond { rows, ramp_up_seconds } => {
                let total = |seconds| rows_after(seconds, rows, ramp_up_seconds);
                let elapsed_ms = (step - from.step) * 1000;
                (total(step) - total(from.step), elapsed_ms, elapsed_ms)
            }
            Pace::PerBatch { rows, advance_ms, .. } => (rows.into(), advance_ms, 0),
        };
        let time_ms = from.time_ms + advance_ms;
        let value = i64::try_from(i128::from(from.value) + rows).ok().filter(|_| time_ms <= MAX_TIME_MS);
        let value = value.ok_or_else(|| {
            Error::failed("the rate source has run out of values or times; lower its rate, and use a new checkpoint")
        })?;
        self.at = Mark { value, time_ms, step };
        Ok(Some(versioned::encode(&Run { from, to: self.at, spread_ms })))
    }
}

/// The rows in the first `seconds`. The rate rises by the same whole number in each second of the ramp.
fn rows_after(seconds: i64, per_second: i64, ramp_up_seconds: i64) -> i128 {
    let (seconds, per_second, ramp) = (i128::from(seconds), i128::from(per_second), i128::from(ramp_up_seconds));
    let ramping = seconds.min(ramp);
    per_second / (ramp + 1) * (ramping * (ramping + 1) / 2) + per_second * (seconds - ramping)
}

struct Reader {
    schema: SchemaRef,
    splits: Option<u64>,
}

impl SourceReader for Reader {
    fn splits(&self, range: &[u8]) -> Result<Vec<Box<dyn Split>>> {
        let run = Run::open(range)?;
        let rows = run.to.value.abs_diff(run.from.value);
        let splits = self.splits.unwrap_or(rows.div_ceil(SPLIT_ROWS)).clamp(1, MAX_SPLITS);
        let each = rows.div_ceil(splits).max(1);
        let split = |first: i64| -> Box<dyn Split> {
            let values = first..first.saturating_add_unsigned(each).min(run.to.value);
            Box::new(Values { schema: self.schema.clone(), run, values })
        };
        Ok((run.from.value..run.to.value).step_by(each as usize).map(split).collect())
    }
}

struct Values {
    schema: SchemaRef,
    run: Run,
    values: Range<i64>,
}

impl Split for Values {
    fn read(self: Box<Self>, out: &mut dyn SplitOutput) -> Result<()> {
        let Run { from, to, spread_ms } = self.run;
        let ms_per_row = spread_ms as f64 / (to.value - from.value) as f64;
        let micros = |value: i64| (from.time_ms + ((value - from.value) as f64 * ms_per_row).round() as i64) * 1000;
        for first in self.values.clone().step_by(CHUNK_ROWS) {
            let values = first..first.saturating_add(CHUNK_ROWS as i64).min(self.values.end);
            let columns = self.schema.fields().iter().map(|field| -> ArrayRef {
                match field.data_type() {
                    DataType::Int64 => Arc::new(Int64Array::from_iter_values(values.clone())),
                    _ => {
                        let times = TimestampMicrosecondArray::from_iter_values(values.clone().map(micros));
                        Arc::new(times.with_data_type(types::timestamp()))
                    }
                }
            });
            out.rows(batch_of(&self.schema, columns.collect(), (values.end - first) as usize)?)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::service::testing::{Reading, source};

    #[test]
    fn the_ramp_matches_sparks() {
        assert_eq!((0..7).map(|seconds| rows_after(seconds, 10, 4)).collect::<Vec<_>>(), [0, 2, 6, 12, 20, 30, 40]);
    }

    #[test]
    fn rate_spreads_whole_seconds_and_resumes() {
        let mut reading = Reading::new(source("rate", &[("rowsPerSecond", "3"), ("numPartitions", "2")]).unwrap());
        assert_eq!(reading.next_at(999).unwrap(), None);
        let times = |rows: Vec<Value>| rows.iter().map(|row| row["timestamp"].clone()).collect::<Vec<_>>();
        let expected = ["1970-01-01T00:00:00.000Z", "1970-01-01T00:00:00.333Z", "1970-01-01T00:00:00.667Z"];
        assert_eq!(times(reading.next_at(1999).unwrap().unwrap()), expected);
        reading.restart();
        assert_eq!(reading.next_at(500).unwrap(), None, "a clock that goes back gives nothing");
        let values: Vec<_> = reading.next_at(3000).unwrap().unwrap().iter().map(|row| row["value"].clone()).collect();
        assert_eq!(values, [3, 4, 5, 6, 7, 8]);
    }

    #[test]
    fn rate_micro_batch_gives_one_batch_when_told_to_stop() {
        let options = [("rowsPerBatch", "1"), ("startTimestamp", "5000"), ("advanceMillisPerBatch", "10")];
        let mut reading = Reading::new(source("rate-micro-batch", &options).unwrap());
        assert_eq!(reading.next().unwrap().unwrap(), [json!({"timestamp": "1970-01-01T00:00:05.000Z", "value": 0})]);
        reading.planner().stop_at_available(0).unwrap();
        assert_eq!(reading.next().unwrap().unwrap(), [json!({"timestamp": "1970-01-01T00:00:05.010Z", "value": 1})]);
        assert_eq!(reading.next().unwrap(), None);
    }

    #[test]
    fn overflow_is_an_error() {
        let mut reading = Reading::new(source("rate", &[("rowsPerSecond", &i64::MAX.to_string())]).unwrap());
        assert!(reading.next_at(2000).unwrap_err().to_string().contains("run out of values"));
    }
}
