//! `sequence`: numbers, dates or timestamps at even steps.

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use tidewheel_error::Result;

use crate::calendar::{MICROS_PER_DAY, split_day};
use crate::errors::failure;
use crate::limits::check_elements;
use crate::lists::Bounds;
use crate::native::Native;
use crate::registry::Table;
use crate::rows::{Args, Row};
use crate::scalar::datetime::clock_of;
use crate::types::{self, CALENDAR, DATE, DAY_TIME, YEAR_MONTH, is_datetime, is_integral};
use crate::{Binding, Expr, Zone};

pub(in crate::scalar) const FUNCTIONS: Table = &[("sequence", bind)];

fn bind(mut b: Binding<'_>) -> Result<Expr> {
    b.arity(2, 3)?;
    let step = b.data_type(2);
    let by_interval = matches!(step, DAY_TIME | YEAR_MONTH | CALENDAR);
    let element = b.unify(0..if by_interval { 2 } else { b.count() })?;
    let fits =
        if is_integral(&element) { !by_interval } else { is_datetime(&element) && (by_interval || b.count() == 2) };
    if !fits {
        return Err(b.mismatch(0, "an integer with an integer step, or a date or a timestamp with an interval"));
    }
    let zone = if element == DATE { Zone::UTC } else { clock_of(&b, 0).1 };
    b.strict(types::list_of(element.clone()), move |args: &Args<'_>| evaluate(args, &element, &step, zone))
}

fn evaluate(args: &Args<'_>, element: &DataType, step_type: &DataType, zone: Zone) -> Result<ArrayRef> {
    let (mut values, mut bounds) = (Vec::new(), Bounds::new(args.rows));
    args.visit(|row| {
        let Some(row) = row else { return bounds.close(values.len(), false) };
        let unit = if *element == DATE { MICROS_PER_DAY } else { 1 };
        let (start, stop) = (row.long(0).saturating_mul(unit), row.long(1).saturating_mul(unit));
        let (months, days, rest) = step_of(row, is_integral(element), step_type);
        // No month is shorter, so this never gives too few steps.
        let least = i128::from(months * 28 + days) * i128::from(MICROS_PER_DAY) + i128::from(rest);
        let distance = i128::from(stop) - i128::from(start);
        if distance != 0 && distance.signum() != least.signum() {
            let message = "the step of `sequence` is zero, or leads away from the end. Give it the sign of end - start";
            return Err(failure("ILLEGAL_SEQUENCE_BOUNDARIES", message));
        } else if *element == DATE && months == 0 && days == 0 {
            return Err(failure("ILLEGAL_SEQUENCE_BOUNDARIES", "a `sequence` of dates needs a step of a day or more"));
        }
        let steps = distance.checked_div(least).unwrap_or(0);
        check_elements(values.len().saturating_add(steps.try_into().unwrap_or(usize::MAX)))?;
        // One more is tried, as daylight saving can shorten a day.
        let nth = |n: i64| {
            let day = zone.shift(start, n.checked_mul(months)?, n.checked_mul(days)?)?;
            i64::try_from(i128::from(day) + i128::from(n) * i128::from(rest)).ok()
        };
        let reached = (0..=steps as i64 + i64::from(least != 0)).map_while(nth);
        let reached = reached.take_while(|&value| if least < 0 { value >= stop } else { value <= stop });
        values.extend(reached.map(|value| if *element == DATE { split_day(value).0 } else { value }));
        bounds.close(values.len(), true)
    })?;
    bounds.assemble(args.data_type, i64::array(values, None, element))
}

/// A step as months, days and the rest, which is microseconds or a plain number.
fn step_of(row: Row<'_>, integral: bool, step_type: &DataType) -> (i64, i64, i64) {
    let towards_stop = if row.long(0) <= row.long(1) { 1 } else { -1 };
    match *step_type {
        _ if row.count() == 2 && integral => (0, 0, towards_stop),
        _ if row.count() == 2 => (0, towards_stop, 0),
        YEAR_MONTH => (row.long(2), 0, 0),
        DAY_TIME => (0, row.long(2) / MICROS_PER_DAY, row.long(2) % MICROS_PER_DAY),
        CALENDAR => (row.interval(2).months.into(), row.interval(2).days.into(), row.interval(2).nanoseconds / 1000),
        _ => (0, 0, row.long(2)),
    }
}
