//! The parts of a date, a time or an interval.

use arrow::datatypes::DataType;
use tidewheel_error::{Error, Result};

use super::clock_of;
use crate::calendar::{self, DAY_NAMES, Date, MICROS_PER_DAY, MICROS_PER_MINUTE, MONTH_NAMES, iso_week, weekday};
use crate::errors::{quoted, refusal};
use crate::interval_fields::{Fields, Unit};
use crate::registry::Table;
use crate::types::{CALENDAR, DATE, DOUBLE, INT, sql_name};
use crate::{Binding, Expr, literal};

/// Seconds with their fraction.
const SECONDS: DataType = DataType::Decimal128(8, 6);

pub(in crate::scalar) const FUNCTIONS: Table = &[
    ("year", |b| of_date(b, |days| Date::from_days(days).year)),
    ("quarter", |b| of_date(b, |days| Date::from_days(days).quarter())),
    ("month", |b| of_date(b, |days| Date::from_days(days).month)),
    ("day dayofmonth", |b| of_date(b.named("day"), |days| Date::from_days(days).day)),
    ("dayofyear", |b| of_date(b, |days| Date::from_days(days).day_of_year())),
    ("dayofweek", |b| of_date(b, |days| weekday(days + 1) + 1)),
    ("weekday", |b| of_date(b, weekday)),
    ("weekofyear", |b| of_date(b, |days| iso_week(days).1)),
    ("dayname", |b| {
        b.takes(&[DATE])?.map_text(|row, out| out.push_str(&DAY_NAMES[weekday(row.long(0)) as usize][..3]))
    }),
    ("monthname", |b| {
        b.takes(&[DATE])?
            .map_text(|row, out| out.push_str(&MONTH_NAMES[Date::from_days(row.long(0)).month as usize - 1][..3]))
    }),
    ("hour", |b| of_time(b, INT, |time| time / calendar::MICROS_PER_HOUR)),
    ("minute", |b| of_time(b, INT, |time| time / MICROS_PER_MINUTE % 60)),
    ("second", |b| of_time(b, INT, |time| time / calendar::MICROS_PER_SECOND % 60)),
    ("extract date_part datepart", extract),
];

fn of_date(b: Binding<'_>, field: impl Fn(i64) -> i64 + Send + Sync + 'static) -> Result<Expr> {
    b.takes(&[DATE])?.map(INT, move |row| field(row.long(0)))
}

fn of_time<T: crate::native::Native>(
    b: Binding<'_>,
    data_type: DataType,
    field: impl Fn(i64) -> T + Send + Sync + 'static,
) -> Result<Expr> {
    let (timestamp, zone) = clock_of(&b, 0);
    b.takes(&[timestamp])?.map(data_type, move |row| field(zone.to_local(row.long(0)).rem_euclid(MICROS_PER_DAY)))
}

fn extract(mut b: Binding<'_>) -> Result<Expr> {
    b.arity(2, 2)?;
    let Some(field) = b.constant_string(0)? else { return Ok(literal::typed_null(&DOUBLE)) };
    let field = field.to_uppercase();
    let unit = match field.as_str() {
        "YEAR" | "Y" | "YEARS" | "YR" | "YRS" => Some(Unit::Year),
        "MONTH" | "MON" | "MONS" | "MONTHS" => Some(Unit::Month),
        "DAY" | "D" | "DAYS" => Some(Unit::Day),
        "HOUR" | "H" | "HOURS" | "HR" | "HRS" => Some(Unit::Hour),
        "MINUTE" | "M" | "MIN" | "MINS" | "MINUTES" => Some(Unit::Minute),
        "SECOND" | "S" | "SEC" | "SECONDS" | "SECS" => Some(Unit::Second),
        _ => None,
    };
    b.arguments.remove(0);
    let name = format!("extract_{}", unit.map_or(field.as_str(), |unit| unit.name())).to_lowercase();
    let b = Binding { name: &name, ..b };
    if matches!(b.data_type(0), DataType::Duration(_) | DataType::Interval(_)) {
        let present = |unit: &Unit| Fields::of(&b.arguments[0]).is_none_or(|fields| fields.units().contains(unit));
        let unit = unit.filter(present).ok_or_else(|| no_such_field(&b, &field))?;
        return of_interval(b, unit);
    }
    let function = match (unit, field.as_str()) {
        (Some(Unit::Second), _) => return of_time(b, SECONDS, |time| i128::from(time % MICROS_PER_MINUTE)),
        (Some(unit), _) => unit.name(),
        (_, "YEAROFWEEK") => return of_date(b, |days| iso_week(days).0),
        (_, "DAYOFWEEK_ISO" | "DOW_ISO") => return of_date(b, |days| weekday(days) + 1),
        (_, "QUARTER" | "QTR") => "quarter",
        (_, "WEEK" | "W" | "WEEKS") => "weekofyear",
        (_, "DAYOFWEEK" | "DOW") => "dayofweek",
        (_, "DOY") => "dayofyear",
        _ => return Err(no_such_field(&b, &field)),
    };
    b.call(function, [b.argument(0)])
}

fn no_such_field(b: &Binding<'_>, field: &str) -> Error {
    let message = format!("this {} has no field {}", sql_name(&b.data_type(0)), quoted(field));
    refusal("INVALID_EXTRACT_FIELD", format_args!("{message}. Name one that it has, such as YEAR, DAY or SECOND"))
}

fn of_interval(b: Binding<'_>, unit: Unit) -> Result<Expr> {
    let is_calendar = b.data_type(0) == CALENDAR;
    let total = move |row: crate::rows::Row<'_>| match unit {
        _ if !is_calendar => row.long(0),
        Unit::Year | Unit::Month => row.interval(0).months.into(),
        Unit::Day => i64::from(row.interval(0).days)
            .saturating_mul(MICROS_PER_DAY)
            .saturating_add(row.interval(0).nanoseconds / 1000),
        _ => row.interval(0).nanoseconds / 1000,
    };
    match unit {
        Unit::Year | Unit::Day => b.map(INT, move |row| total(row) / unit.length()),
        Unit::Second => b.map(SECONDS, move |row| i128::from(total(row) % MICROS_PER_MINUTE)),
        _ => b.map(DataType::Int8, move |row| total(row) % Unit::ALL[unit as usize - 1].length() / unit.length()),
    }
}
