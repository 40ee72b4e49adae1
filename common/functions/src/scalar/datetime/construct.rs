//! Dates, timestamps and intervals from their parts.

use arrow::datatypes::{DataType, IntervalMonthDayNano};
use tidewheel_error::{Error, Result};

use crate::calendar::{Date, MICROS_PER_DAY, MICROS_PER_HOUR, MICROS_PER_MINUTE, join_day, time_of_day};
use crate::errors::{ansi_failure, failure, or_null};
use crate::native::within;
use crate::registry::Table;
use crate::rows::{Args, Row};
use crate::scalar::prepared::Prepared;
use crate::types::{self, CALENDAR, DATE, DAY_TIME, INT, STRING, TIMESTAMP_NTZ, YEAR_MONTH};
use crate::{Binding, Expr, Zone, literal};

/// Seconds, whose unscaled value is microseconds.
const SECONDS: DataType = DataType::Decimal128(18, 6);

pub(in crate::scalar) const FUNCTIONS: Table = &[
    ("make_date", |b| {
        let fails = b.fails();
        b.takes(&[INT, INT, INT])?.try_map(DATE, move |row| or_null(days(row), fails, || no_such_time(row, 3)))
    }),
    ("make_timestamp make_timestamp_ltz try_make_timestamp try_make_timestamp_ltz", |b| {
        if b.count() == 1 && b.data_type(0) == DATE {
            return Ok(b.takes(&[types::timestamp()])?.argument(0));
        }
        let zone = literal::string(&b.session.time_zone.to_string());
        make_timestamp(b.defaults(7, &[zone])?, types::timestamp())
    }),
    ("make_timestamp_ntz try_make_timestamp_ntz", |b| {
        b.arity(6, 6)?;
        make_timestamp(b.defaults(7, &[literal::string("UTC")])?, TIMESTAMP_NTZ)
    }),
    ("make_ym_interval", |b| {
        zeros(b, &[INT, INT])?
            .try_map(YEAR_MONTH, |row| within(row.long(0) * 12 + row.long(1), 32).map(Some).ok_or_else(too_long))
    }),
    ("make_dt_interval", |b| {
        zeros(b, &[INT, INT, INT, SECONDS])?.try_map(DAY_TIME, |row| {
            i64::try_from(row.decimal(0) * i128::from(MICROS_PER_DAY) + micros(row, 1))
                .map(Some)
                .map_err(|_| too_long())
        })
    }),
    ("make_interval try_make_interval", |b| {
        let fails = b.fails();
        zeros(b, &[INT, INT, INT, INT, INT, INT, SECONDS])?.try_map(CALENDAR, move |row| {
            let interval = || {
                let (months, days) = (row.long(0) * 12 + row.long(1), row.long(2) * 7 + row.long(3));
                Some(IntervalMonthDayNano::new(
                    months.try_into().ok()?,
                    days.try_into().ok()?,
                    (micros(row, 4) * 1000).try_into().ok()?,
                ))
            };
            or_null(interval(), fails, || {
                ansi_failure("ARITHMETIC_OVERFLOW", "the interval is out of range", Some("`try_make_interval`"))
            })
        })
    }),
];

/// Takes these parameters, of which any at the end may be left out for zero.
fn zeros<'a>(b: Binding<'a>, parameters: &[DataType]) -> Result<Binding<'a>> {
    b.defaults(parameters.len(), &vec![literal::int(0); parameters.len()])?.takes(parameters)
}

/// The hours, minutes and seconds that start at an argument.
fn micros(row: Row<'_>, hours: usize) -> i128 {
    row.decimal(hours) * i128::from(MICROS_PER_HOUR)
        + row.decimal(hours + 1) * i128::from(MICROS_PER_MINUTE)
        + row.decimal(hours + 2)
}

fn days(row: Row<'_>) -> Option<i64> {
    within(Date::new(row.long(0), row.long(1), row.long(2))?.days(), 32)
}

fn make_timestamp(b: Binding<'_>, data_type: DataType) -> Result<Expr> {
    let b = b.takes(&[INT, INT, INT, INT, INT, SECONDS, STRING])?;
    let fails = b.fails();
    let zone = Prepared::new(&b, 6, move |id| if fails { Zone::parse(id).map(Some) } else { Ok(Zone::find(id)) })?;
    b.strict(data_type, move |args: &Args<'_>| {
        let mut zone = zone.cache();
        args.each(|row| {
            let local = || {
                // The second 60 is the next minute's first.
                let seconds =
                    Some(row.decimal(5) as i64).filter(|seconds| (0..=MICROS_PER_MINUTE).contains(seconds))?;
                join_day(days(row)?, time_of_day(row.long(3), row.long(4), 0)? + seconds)
            };
            let local = or_null(local(), fails, || no_such_time(row, 5))?;
            Ok(zone.get(row)?.zip(local).map(|(zone, local)| zone.to_utc(local)))
        })
    })
}

fn no_such_time(row: Row<'_>, integers: usize) -> Error {
    let parts: Vec<_> = (0..integers).map(|argument| row.long(argument).to_string()).collect();
    let message = format!("a part of the date or time that starts with ({}) is out of range", parts.join(", "));
    ansi_failure("DATETIME_FIELD_OUT_OF_BOUNDS", message, Some("`try_make_timestamp`"))
}

fn too_long() -> Error {
    failure("INTERVAL_ARITHMETIC_OVERFLOW", "the interval is out of range. Give smaller amounts")
}
