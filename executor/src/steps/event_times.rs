//! Measuring event time for a watermark.

use arrow::array::Array;
use tidewheel_error::Result;
use tidewheel_proto::EventTimes;

use crate::time;

/// What a column of times adds to its watermark. Nulls add nothing, and times after `horizon_ms` are only counted.
pub(crate) fn measure(column: &dyn Array, horizon_ms: Option<i64>) -> Result<EventTimes> {
    let times = time::timestamps(column)?;
    let known: Vec<i64>;
    let counted = if times.null_count() == 0 && horizon_ms.is_none() {
        &times.values()[..]
    } else {
        known = times
            .iter()
            .flatten()
            .filter(|time| horizon_ms.is_none_or(|horizon| time.div_euclid(1000) <= horizon))
            .collect();
        &known[..]
    };
    let (least, most, sum) = counted.iter().fold((i64::MAX, i64::MIN, 0), |(least, most, sum), &time| {
        (least.min(time), most.max(time), sum + i128::from(time))
    });
    Ok(EventTimes {
        count: counted.len() as u64,
        min_ms: least.div_euclid(1000),
        max_ms: most.div_euclid(1000),
        sum_ms: sum as f64 / 1000.0,
        too_far_ahead: (times.len() - times.null_count() - counted.len()) as u64,
    })
}
