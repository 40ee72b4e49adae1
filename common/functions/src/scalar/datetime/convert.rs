//! Times to and from text, numbers and other zones.

use std::mem::discriminant;

use arrow::datatypes::DataType;
use tidewheel_error::Result;

use crate::calendar::MICROS_PER_SECOND;
use crate::decimal::{Shape, power_of_ten};
use crate::errors::{ansi_failure, failure, or_null, quoted};
use crate::registry::Table;
use crate::rows::Args;
use crate::scalar::prepared::Prepared;
use crate::types::{self, BIGINT, DATE, INT, STRING, TIMESTAMP_NTZ, is_datetime, is_integral};
use crate::{Binding, CastMode, DatePattern, Expr, Zone, cast, literal};

const DEFAULT_PATTERN: &str = "yyyy-MM-dd HH:mm:ss";

pub(in crate::scalar) const FUNCTIONS: Table = &[
    ("date_format", |b| format(b.takes(&[types::timestamp(), STRING])?, 1)),
    ("to_char to_varchar", |b| {
        if !is_datetime(&b.data_type(0)) {
            return Err(b.mismatch(0, "a date or a timestamp (for a number, use `format_number`)"));
        }
        b.call("date_format", b.arguments.clone())
    }),
    ("from_unixtime", |b| {
        format(b.defaults(2, &[literal::string(DEFAULT_PATTERN)])?.takes(&[BIGINT, STRING])?, MICROS_PER_SECOND)
    }),
    ("to_timestamp to_timestamp_ltz try_to_timestamp", |b| read(b, &types::timestamp())),
    ("to_timestamp_ntz", |b| read(b, &TIMESTAMP_NTZ)),
    ("to_date try_to_date", |b| read(b, &DATE)),
    ("unix_timestamp to_unix_timestamp", |mut b| {
        if b.count() == 0 && b.name == "unix_timestamp" {
            b.arguments.push(b.call("current_timestamp", [])?);
        }
        let b = b.defaults(2, &[literal::string(DEFAULT_PATTERN)])?;
        if b.data_type(0).is_numeric() {
            return Err(b.mismatch(0, "a string, a date or a timestamp"));
        }
        let time = read(Binding { arguments: b.arguments.clone(), name: "to_timestamp", ..b }, &types::timestamp())?;
        Binding { arguments: vec![time], ..b }.map(BIGINT, |row| row.long(0) / MICROS_PER_SECOND)
    }),
    ("unix_seconds", |b| since_epoch(b, MICROS_PER_SECOND)),
    ("unix_millis", |b| since_epoch(b, 1000)),
    ("unix_micros", |b| since_epoch(b, 1)),
    ("unix_date", |b| exactly(b, DATE)?.map(INT, |row| row.long(0))),
    ("date_from_unix_date", |b| b.takes(&[INT])?.map(DATE, |row| row.long(0))),
    ("timestamp_seconds", from_seconds),
    ("timestamp_millis", |b| from_count(b, 1000)),
    ("timestamp_micros", |b| from_count(b, 1)),
    ("from_utc_timestamp", |b| in_zone(b, Zone::to_local)),
    ("to_utc_timestamp", |b| in_zone(b, Zone::to_utc)),
    ("convert_timezone", |mut b| {
        if b.count() == 2 {
            b.arguments.insert(0, literal::string(&b.session.time_zone.to_string()));
        }
        let b = b.takes(&[STRING, STRING, TIMESTAMP_NTZ])?;
        let (from, to) = (Prepared::new(&b, 0, Zone::parse)?, Prepared::new(&b, 1, Zone::parse)?);
        b.strict(TIMESTAMP_NTZ, move |args: &Args<'_>| {
            let (mut from, mut to) = (from.cache(), to.cache());
            args.each(|row| Ok(Some(to.get(row)?.to_local(from.get(row)?.to_utc(row.long(2))))))
        })
    }),
];

/// Writes a time that is counted in units of so many microseconds.
fn format(b: Binding<'_>, unit: i64) -> Result<Expr> {
    let (pattern, zone) = (Prepared::new(&b, 1, DatePattern::for_formatting)?, b.session.time_zone);
    b.strict(STRING, move |args: &Args<'_>| {
        let mut pattern = pattern.cache();
        args.each_text(|row, out| {
            pattern.get(row)?.format(out, row.long(0).wrapping_mul(unit), zone);
            Ok(true)
        })
    })
}

/// Reads a string by a pattern, or casts if there is no pattern or no string.
fn read(b: Binding<'_>, to: &DataType) -> Result<Expr> {
    b.arity(1, 2)?;
    let (session, fails) = (*b.session, b.fails());
    let mode = if b.is_try() { CastMode::Try } else { session.cast_mode() };
    let from = b.data_type(0);
    if is_datetime(&from) || b.count() == 1 && from.is_numeric() && *to == types::timestamp() {
        return cast(b.argument(0), to, mode, &session);
    }
    let b = b.takes_some(1, &[STRING, STRING])?;
    if b.count() == 1 {
        return cast(b.argument(0), to, mode, &session);
    }
    let (pattern, local) = (Prepared::new(&b, 1, DatePattern::for_parsing)?, *to == TIMESTAMP_NTZ);
    let time = b.strict(if local { TIMESTAMP_NTZ } else { types::timestamp() }, move |args: &Args<'_>| {
        let mut pattern = pattern.cache();
        args.each(|row| {
            let (pattern, text) = (pattern.get(row)?, row.text(0));
            let time = if local {
                pattern.parse_timestamp_ntz(text)
            } else {
                pattern.parse_timestamp(text, session.time_zone)
            };
            or_null(time, fails, || {
                let message = format!("{} is not a time of the form {}", quoted(text), quoted(row.text(1)));
                ansi_failure("CANNOT_PARSE_TIMESTAMP", message, Some("`try_to_timestamp`"))
            })
        })
    })?;
    cast(time, to, mode, &session)
}

/// Takes one argument, which is not cast from a string, nor between a date and a timestamp.
fn exactly(b: Binding<'_>, data_type: DataType) -> Result<Binding<'_>> {
    if b.data_type(0) != DataType::Null && discriminant(&b.data_type(0)) != discriminant(&data_type) {
        return Err(b.mismatch(0, &types::sql_name(&data_type)));
    }
    b.takes(&[data_type])
}

fn since_epoch(b: Binding<'_>, unit: i64) -> Result<Expr> {
    exactly(b, types::timestamp())?.map(BIGINT, move |row| row.long(0).div_euclid(unit))
}

fn from_count(b: Binding<'_>, unit: i64) -> Result<Expr> {
    if !is_integral(&b.data_type(0)) && b.data_type(0) != DataType::Null {
        return Err(b.mismatch(0, "an integer"));
    }
    b.takes(&[BIGINT])?.try_map(types::timestamp(), move |row| {
        row.long(0).checked_mul(unit).map(Some).ok_or_else(|| {
            failure("DATETIME_OVERFLOW", format_args!("the time {} is out of range. Check its unit", row.long(0)))
        })
    })
}

fn from_seconds(mut b: Binding<'_>) -> Result<Expr> {
    b.arity(1, 1)?;
    if b.data_type(0) == STRING {
        return Err(b.mismatch(0, "a number"));
    }
    let Some(shape) = Shape::of(&b.number(0)?) else {
        let micros = |seconds: f64| seconds.is_finite().then_some((seconds * MICROS_PER_SECOND as f64) as i64);
        return b.try_map(types::timestamp(), move |row| Ok(micros(row.double(0))));
    };
    b.try_map(types::timestamp(), move |row| {
        let (scaled, one) = (row.decimal(0).checked_mul(MICROS_PER_SECOND.into()), power_of_ten(shape.scale));
        let micros = scaled.filter(|scaled| scaled % one == 0).and_then(|scaled| i64::try_from(scaled / one).ok());
        let message = "the seconds are out of range, or finer than a microsecond. Round them, or cast them to DOUBLE";
        micros.map(Some).ok_or_else(|| failure("DATETIME_OVERFLOW", message))
    })
}

fn in_zone(b: Binding<'_>, shift: fn(Zone, i64) -> i64) -> Result<Expr> {
    let b = b.takes(&[types::timestamp(), STRING])?;
    let zone = Prepared::new(&b, 1, Zone::parse)?;
    b.strict(types::timestamp(), move |args: &Args<'_>| {
        let mut zone = zone.cache();
        args.each(|row| Ok(Some(shift(*zone.get(row)?, row.long(0)))))
    })
}
