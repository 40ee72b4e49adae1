//! Arithmetic on dates, timestamps and intervals. It overflows with or without ANSI mode.

use arrow::datatypes::{DataType, IntervalMonthDayNano};
use tidewheel_error::{Error, Result};

use super::arithmetic::{Operator, wrong_types};
use crate::calendar::{Date, MICROS_PER_DAY};
use crate::decimal::{self, Rounding, Shape, power_of_ten};
use crate::errors::{ansi_failure, failure, or_null, overflow};
use crate::interval_fields::Fields;
use crate::native::{Native, bits, integers, within, zip};
use crate::rows::{Args, Row};
use crate::types::{
    self, BIGINT, CALENDAR, DATE, DAY_TIME, DOUBLE, INT, STRING, TIMESTAMP_NTZ, YEAR_MONTH, is_ansi_interval,
    is_datetime,
};
use crate::{Binding, Expr, Zone, cast, literal};

pub(super) fn is_interval(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Duration(_) | DataType::Interval(_))
}

/// Binds an operator of which at least one side is a date, a timestamp or an interval.
pub(super) fn bind(mut b: Binding<'_>, operator: Operator) -> Result<Expr> {
    let (left, right) = (b.data_type(0), b.data_type(1));
    let commuted = match operator {
        Operator::Add => is_interval(&left) && !is_interval(&right) || right == DATE && !is_datetime(&left),
        Operator::Multiply => is_interval(&right),
        _ => false,
    };
    if commuted {
        b.arguments.swap(0, 1);
    }
    let sign = if operator == Operator::Subtract { -1 } else { 1 };
    let (left, right) = (b.data_type(0), b.data_type(1));
    match (operator, &left, &right) {
        (Operator::Add | Operator::Subtract, DataType::Null, interval)
        | (Operator::Subtract, interval, DataType::Null)
            if is_ansi_interval(interval) =>
        {
            add_intervals(b, interval.clone(), sign)
        }
        (Operator::Add | Operator::Subtract, _, _) if is_interval(&left) && left == right => {
            add_intervals(b, left, sign)
        }
        (Operator::Add | Operator::Subtract, _, _) if is_interval(&right) => add_interval(b, sign),
        (Operator::Add, time, DataType::Null) | (Operator::Add, DataType::Null, time) => {
            Ok(literal::typed_null(&if *time == DATE { types::timestamp() } else { time.clone() }))
        }
        (Operator::Subtract, DataType::Timestamp(..), _) | (Operator::Subtract, _, DataType::Timestamp(..)) => {
            subtract_timestamps(b)
        }
        (Operator::Subtract, &DATE, &STRING) if !b.session.ansi => Err(wrong_types(&b)),
        (Operator::Subtract, _, &DATE) | (Operator::Subtract, &DATE, &STRING | DataType::Null) => {
            let between = |row: Row<'_>| interval_range((row.long(0) - row.long(1)).checked_mul(MICROS_PER_DAY), true);
            Ok(Fields::DAY.wrap(b.takes(&[DATE, DATE])?.try_map(DAY_TIME, between)?))
        }
        (Operator::Add | Operator::Subtract, &DATE, _) if right != STRING => add_days(b, sign),
        (Operator::Multiply | Operator::Divide, _, _) if is_interval(&left) => scale(b, operator == Operator::Divide),
        (Operator::Quotient, _, _) if is_ansi_interval(&left) && left == right => {
            let fails = b.fails();
            b.try_map(BIGINT, move |row| or_null(row.long(0).checked_div(row.long(1)), fails, divided_by_zero))
        }
        _ => Err(wrong_types(&b)),
    }
}

/// A date and a number of days.
pub(crate) fn add_days(mut b: Binding<'_>, sign: i64) -> Result<Expr> {
    b.arity(2, 2)?;
    if !matches!(b.data_type(1), DataType::Int8 | DataType::Int16 | INT | STRING | DataType::Null) {
        return Err(b.mismatch(1, "INT"));
    }
    b.coerce(0, &DATE)?;
    b.coerce(1, &INT)?;
    b.map(DATE, move |row| row.long(0) + sign * row.long(1))
}

/// A date and a number of months.
pub(crate) fn add_months(b: Binding<'_>, sign: i64) -> Result<Expr> {
    let fails = !b.is_try();
    b.try_map(DATE, move |row| {
        let days = Date::from_days(row.long(0)).plus_months(sign * row.long(1)).days();
        or_null(within(days, 32), fails, || overflow("the date"))
    })
}

/// A date, a timestamp or a string, and an interval.
fn add_interval(mut b: Binding<'_>, sign: i64) -> Result<Expr> {
    let (left, interval, session) = (b.data_type(0), b.data_type(1), *b.session);
    let fails = !b.is_try();
    match (&left, &interval) {
        (&DATE, &YEAR_MONTH) => return add_months(b, sign),
        (&DATE, &DAY_TIME) if Fields::of(&b.arguments[1]) == Some(Fields::DAY) => {
            return b.map(DATE, move |row| row.long(0) + sign * (row.long(1) / MICROS_PER_DAY));
        }
        (&DATE, &CALENDAR) if session.ansi => {
            return b.try_map(DATE, move |row| {
                let interval = row.interval(1);
                let date = Date::from_days(row.long(0)).plus_months(sign * i64::from(interval.months));
                let days = (interval.nanoseconds == 0).then(|| date.days() + sign * i64::from(interval.days));
                let message = "an interval with hours, minutes or seconds cannot be added to a DATE";
                or_null(days, fails, || ansi_failure("INVALID_INTERVAL_WITH_MICROSECONDS_ADDITION", message, None))
            });
        }
        (&STRING, &YEAR_MONTH) => return Err(wrong_types(&b)),
        (DataType::Timestamp(..), _) => {}
        _ => b.coerce(0, &types::timestamp())?,
    }
    let zone = if left == TIMESTAMP_NTZ { Zone::UTC } else { session.time_zone };
    let keeps_type = left == STRING || left == DATE && interval == CALENDAR;
    let data_type = b.data_type(0);
    let sum = b.strict(data_type, move |args: &Args<'_>| {
        if interval == DAY_TIME && zone.is_fixed() {
            let mut overflowed = false;
            let sums = zip(&integers(args.inner(0)), &integers(args.inner(1)), |time, length| {
                let (sum, overflow) =
                    if sign > 0 { time.overflowing_add(length) } else { time.overflowing_sub(length) };
                overflowed |= overflow;
                sum
            });
            if !overflowed {
                return Ok(i64::array(sums, args.nulls.clone(), args.data_type));
            }
        }
        args.each(|row| {
            // Whole days follow the calendar, so a day may have 23 or 25 hours.
            let (months, days, micros) = match interval {
                YEAR_MONTH => (row.long(1), 0, 0),
                DAY_TIME => (0, row.long(1) / MICROS_PER_DAY, row.long(1) % MICROS_PER_DAY),
                _ => (row.interval(1).months.into(), row.interval(1).days.into(), row.interval(1).nanoseconds / 1000),
            };
            let sum =
                zone.shift(row.long(0), sign * months, sign * days).and_then(|day| day.checked_add(sign * micros));
            or_null(sum, fails, || overflow("the timestamp"))
        })
    })?;
    if keeps_type { cast(sum, &left, session.cast_mode(), &session) } else { Ok(sum) }
}

/// The difference between what the session's clocks show at two times.
fn subtract_timestamps(b: Binding<'_>) -> Result<Expr> {
    let zoned = b.arguments.iter().any(|side| *side.data_type() == types::timestamp());
    let (common, zone) = if zoned { (types::timestamp(), b.session.time_zone) } else { (TIMESTAMP_NTZ, Zone::UTC) };
    let fails = !b.is_try();
    b.takes(&[common.clone(), common])?.try_map(DAY_TIME, move |row| {
        interval_range(zone.to_local(row.long(0)).checked_sub(zone.to_local(row.long(1))), fails)
    })
}

fn add_intervals(b: Binding<'_>, data_type: DataType, sign: i64) -> Result<Expr> {
    let (fields, fails, width) = (Fields::covering(&b.arguments), !b.is_try(), bits(&data_type));
    let b = b.takes(&[data_type.clone(), data_type.clone()])?;
    let Some(fields) = fields else {
        return b.try_map(CALENDAR, move |row| {
            let (left, right) = (row.interval(0), row.interval(1));
            interval_range(if sign > 0 { left.checked_add(right) } else { left.checked_sub(right) }, fails)
        });
    };
    let sum = b.try_map(data_type, move |row| {
        let sum = if sign > 0 { row.long(0).checked_add(row.long(1)) } else { row.long(0).checked_sub(row.long(1)) };
        interval_range(sum.and_then(|sum| within(sum, width)), fails)
    })?;
    Ok(fields.wrap(sum))
}

/// An interval times a number, or divided by one, rounded half up.
fn scale(mut b: Binding<'_>, divides: bool) -> Result<Expr> {
    let (data_type, factor) = (b.data_type(0), b.number(1)?);
    let fails = !b.is_try();
    if data_type == CALENDAR {
        let ansi = b.fails();
        b.coerce(1, &DOUBLE)?;
        return b.try_map(CALENDAR, move |row| match row.double(1) {
            0.0 if divides => or_null(None, ansi, divided_by_zero),
            factor => {
                Ok(Some(scale_calendar(row.interval(0), |part| if divides { part / factor } else { part * factor })))
            }
        });
    }
    let (width, shape) = (bits(&data_type), Shape::of(&factor));
    b.try_map(data_type, move |row| {
        if divides && shape.map_or_else(|| row.double(1) == 0.0, |_| row.decimal(1) == 0) {
            return or_null(None, fails, divided_by_zero);
        }
        let scaled = match shape {
            Some(shape) => {
                let (factor, one) = (row.decimal(1), power_of_ten(shape.scale));
                let (times, over) = if divides { (one, factor) } else { (factor, one) };
                row.decimal(0).checked_mul(times).map(|product| decimal::divide(product, over, Rounding::HalfUp))
            }
            None => {
                let exact =
                    if divides { row.long(0) as f64 / row.double(1) } else { row.long(0) as f64 * row.double(1) };
                exact.is_finite().then(|| exact.round() as i128)
            }
        };
        interval_range(scaled.and_then(|value| within(value.try_into().ok()?, width)), fails)
    })
}

/// A fraction of a month is dropped, and a fraction of a day becomes time.
fn scale_calendar(interval: IntervalMonthDayNano, scale: impl Fn(f64) -> f64) -> IntervalMonthDayNano {
    let days = scale(interval.days.into());
    let micros = scale((interval.nanoseconds / 1000) as f64) + MICROS_PER_DAY as f64 * days.fract();
    IntervalMonthDayNano::new(
        scale(interval.months.into()) as i32,
        days as i32,
        (micros.round() as i64).saturating_mul(1000),
    )
}

pub(super) fn change_sign(b: Binding<'_>, flips: fn(bool) -> bool) -> Result<Expr> {
    let data_type = b.data_type(0);
    let width = bits(&data_type);
    match Fields::of(&b.arguments[0]) {
        Some(fields) => Ok(fields.wrap(b.try_map(data_type, move |row| {
            let value = if flips(row.long(0) < 0) { row.long(0).checked_neg() } else { Some(row.long(0)) };
            interval_range(value.and_then(|value| within(value, width)), true)
        })?)),
        None if flips(false) => b.try_map(CALENDAR, |row| interval_range(row.interval(0).checked_neg(), true)),
        None => Err(b.mismatch(0, "a number, or a year-month or day-time interval")),
    }
}

fn interval_range<T>(value: Option<T>, fails: bool) -> Result<Option<T>> {
    let message = "the interval is out of range. Use `try_add` and its kind to get NULL instead";
    or_null(value, fails, || failure("INTERVAL_ARITHMETIC_OVERFLOW", message))
}

fn divided_by_zero() -> Error {
    failure("INTERVAL_DIVIDED_BY_ZERO", "an interval is divided by zero. Use `try_divide` to get NULL instead")
}
