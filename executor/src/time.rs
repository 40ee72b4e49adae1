//! Event time as operators see it: microseconds in an `i64`.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, StructArray, TimestampMicrosecondArray};
use arrow::datatypes::{DataType, TimestampMicrosecondType};
use tidewheel_error::{Error, Result};
use tidewheel_functions::EvalContext;
use tidewheel_plan::physical::{InputTime, WindowSpec};
use tidewheel_proto::{BatchId, Planned, StateVersion};

/// Stands for a null time.
pub(crate) const NO_TIME: i64 = i64::MIN;
/// The expiry of state that is never evicted.
pub(crate) const NEVER: i64 = i64::MAX;

/// What one operator knows of the batch that is running.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock {
    pub batch: BatchId,
    /// Input at or before this is late.
    pub late_us: i64,
    /// State that expires at or before this is evicted.
    pub eviction_us: i64,
    pub eval: EvalContext,
}

impl Clock {
    pub(crate) fn new(planned: &Planned, hold_back_ms: i64) -> Self {
        let lowered = |watermark_ms: i64| watermark_ms.saturating_sub(hold_back_ms).saturating_mul(1000).min(NEVER - 1);
        Self {
            batch: planned.id(),
            late_us: lowered(planned.late_watermark_ms),
            eviction_us: lowered(planned.eviction_watermark_ms),
            eval: EvalContext { batch_time_us: planned.time_ms.saturating_mul(1000) },
        }
    }

    /// The clock of the batch that committed this state, as far as eviction goes.
    pub(crate) fn of_version(version: &StateVersion, hold_back_ms: i64) -> Self {
        let StateVersion { batch, eviction_watermark_ms, .. } = *version;
        Self::new(&Planned { batch, eviction_watermark_ms, ..Default::default() }, hold_back_ms)
    }
}

/// When state goes, given the time of its row or the end of its window.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lifetime {
    after: Option<i64>,
    null_expires: bool,
}

impl Lifetime {
    pub(crate) fn of(time: Option<&InputTime>) -> Self {
        Self {
            after: time.and_then(|time| time.expires_after_us),
            null_expires: time.is_some_and(|time| time.null_expires),
        }
    }

    pub(crate) fn is_bounded(self) -> bool {
        self.after.is_some()
    }

    #[inline]
    pub(crate) fn expiry(self, time: i64) -> i64 {
        match self.after {
            Some(after) if time != NO_TIME => time.saturating_add(after),
            Some(after) if self.null_expires => after,
            _ => NEVER,
        }
    }
}

/// A column of timestamps.
pub(crate) fn timestamps(column: &dyn Array) -> Result<&TimestampMicrosecondArray> {
    let wrong_type = || Error::internal(format_args!("an event time of type {}", column.data_type()));
    column.as_primitive_opt::<TimestampMicrosecondType>().ok_or_else(wrong_type)
}

/// A column of timestamps as numbers, with [`NO_TIME`] for null.
pub(crate) fn micros(column: &dyn Array) -> Result<Vec<i64>> {
    let times = timestamps(column)?;
    Ok(if times.null_count() == 0 {
        times.values().to_vec()
    } else {
        times.iter().map(|t| t.unwrap_or(NO_TIME)).collect()
    })
}

/// A column of windows, of the struct type that the plan gives it.
pub(crate) fn window_column(data_type: &DataType, starts: Vec<i64>, ends: Vec<i64>) -> Result<ArrayRef> {
    let DataType::Struct(fields) = data_type else {
        return Err(Error::internal(format_args!("a window of type {data_type}")));
    };
    let columns = fields.iter().zip([starts, ends]).map(|(field, times)| {
        Arc::new(TimestampMicrosecondArray::from(times).with_data_type(field.data_type().clone())) as ArrayRef
    });
    Ok(Arc::new(StructArray::try_new(fields.clone(), columns.collect(), None)?))
}

/// Rounds times down to a grid. Times come in runs, so remembering the last cell saves most divisions.
#[derive(Clone, Debug)]
pub(crate) struct Grid {
    step: i64,
    offset: i64,
    cell: std::ops::Range<i64>,
}

impl Grid {
    /// The starts of windows.
    pub(crate) fn of_starts(spec: WindowSpec) -> Self {
        Self::new(spec.slide_us, spec.offset_us)
    }

    /// Panes: the stretches of time in which no window starts or ends, so all their rows share their windows.
    pub(crate) fn of_panes(spec: WindowSpec) -> Self {
        let (mut a, mut b) = (spec.length_us, spec.slide_us);
        while b != 0 {
            (a, b) = (b, a % b);
        }
        Self::new(a, spec.offset_us)
    }

    fn new(step: i64, offset: i64) -> Self {
        Self { step, offset: offset.rem_euclid(step), cell: 0..0 }
    }

    #[inline]
    pub(crate) fn floor(&mut self, time: i64) -> i64 {
        if !self.cell.contains(&time) {
            let start = time.saturating_sub(time.saturating_sub(self.offset).rem_euclid(self.step));
            self.cell = start..start.saturating_add(self.step);
        }
        self.cell.start
    }
}

/// Calls `emit` with the rows and the starts of the windows that they fall in, a bounded number at a time and
/// in row order. Windows that end at or before `closed` are left out.
pub(crate) fn for_windows(
    spec: WindowSpec,
    times: &[i64],
    closed: i64,
    mut emit: impl FnMut(&[u32], &[i64]) -> Result<()>,
) -> Result<()> {
    const CHUNK: usize = tidewheel_connectors::CHUNK_ROWS;
    let mut grid = Grid::of_starts(spec);
    let (mut rows, mut starts) = (Vec::with_capacity(CHUNK), Vec::with_capacity(CHUNK));
    for (row, &time) in times.iter().enumerate().filter(|(_, time)| **time != NO_TIME) {
        let after = time.max(closed).saturating_sub(spec.length_us);
        let mut start = grid.floor(time);
        while start > after {
            rows.push(row as u32);
            starts.push(start);
            if rows.len() == CHUNK {
                emit(&rows, &starts)?;
                rows.clear();
                starts.clear();
            }
            start = start.saturating_sub(spec.slide_us);
        }
    }
    if rows.is_empty() { Ok(()) } else { emit(&rows, &starts) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn windows(spec: WindowSpec, time: i64, closed: i64) -> Vec<i64> {
        let mut found = Vec::new();
        for_windows(spec, &[time], closed, |_, starts| {
            found.extend(starts);
            Ok(())
        })
        .unwrap();
        found
    }

    #[test]
    fn a_time_and_its_pane_fall_in_the_windows_that_hold_the_time() {
        for (length_us, slide_us, offset_us) in [(10, 10, 0), (10, 5, 3), (25, 10, 5), (7, 3, -2)] {
            let spec = WindowSpec { length_us, slide_us, offset_us };
            for time in -40..40 {
                let holds =
                    |start: &i64| (start - offset_us) % slide_us == 0 && (*start..start + length_us).contains(&time);
                let expected: Vec<i64> = (-80..80).rev().filter(holds).collect();
                assert_eq!(windows(spec, time, NO_TIME), expected);
                assert_eq!(windows(spec, Grid::of_panes(spec).floor(time), NO_TIME), expected);
                let open: Vec<i64> = expected.into_iter().filter(|start| start + length_us > 15).collect();
                assert_eq!(windows(spec, time, 15), open);
            }
        }
    }

    #[test]
    fn the_ends_of_time_do_not_overflow() {
        let spec = WindowSpec { length_us: 10, slide_us: 5, offset_us: 3 };
        assert_eq!(windows(spec, i64::MAX, 0).len(), 2);
        assert!(windows(spec, i64::MIN + 1, NO_TIME).len() <= 2);
    }
}
