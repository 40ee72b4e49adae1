//! `round`, `bround`, `floor` and `ceil`.

use arrow::datatypes::DataType;
use tidewheel_error::Result;

use crate::decimal::{self, Rounding, Shape};
use crate::errors::{ansi_failure, failure};
use crate::native::{bits, integers, within};
use crate::registry::Table;
use crate::types::{BIGINT, DOUBLE, INT, is_integral};
use crate::{Binding, Expr, literal};

/// Rounding to more places than this, on either side of the point, is the same as to this many.
const MAX_PLACES: i64 = 400;

pub(in crate::scalar) const FUNCTIONS: Table = &[
    ("round", |b| round(b.defaults(2, &[literal::int(0)])?, Rounding::HalfUp)),
    ("bround", |b| round(b.defaults(2, &[literal::int(0)])?, Rounding::HalfEven)),
    ("floor", |b| to_whole(b, Rounding::Floor)),
    ("ceil ceiling", |b| to_whole(b, Rounding::Ceiling)),
];

fn to_whole(mut b: Binding<'_>, rounding: Rounding) -> Result<Expr> {
    b.arity(1, 2)?;
    let data_type = b.number(0)?;
    if b.count() == 2 {
        let decimal = match data_type {
            DataType::Float32 => DataType::Decimal128(14, 7),
            _ => Shape::of(&data_type).map_or(DataType::Decimal128(30, 15), Shape::data_type),
        };
        b.convert(0, &decimal)?;
        return round(b, rounding);
    }
    match data_type {
        DataType::Decimal128(_, 0) => Ok(b.argument(0)),
        DataType::Decimal128(..) => round(b.defaults(2, &[literal::int(0)])?, rounding),
        _ if is_integral(&data_type) => b.takes(&[BIGINT]).map(|b| b.argument(0)),
        _ => {
            let ansi = b.session.ansi;
            b.takes(&[DOUBLE])?.try_map(BIGINT, move |row| {
                let whole = if rounding == Rounding::Floor { row.double(0).floor() } else { row.double(0).ceil() };
                if ansi && whole.abs() > i64::MAX as f64 {
                    return Err(ansi_failure("ARITHMETIC_OVERFLOW", format_args!("{whole:e} overflows BIGINT"), None));
                }
                Ok(Some(whole as i64))
            })
        }
    }
}

fn round(mut b: Binding<'_>, rounding: Rounding) -> Result<Expr> {
    let data_type = b.number(0)?;
    b.coerce(1, &INT)?;
    // With a null there are no rows to round, so any number of places will do.
    let places = integers(&b.constant(1)?)[0].clamp(-MAX_PLACES, MAX_PLACES) as i32;
    let Some(shape) = Shape::of(&data_type) else {
        return b.map(data_type, move |row| round_double(row.double(0), places, rounding));
    };
    let scale = shape.scale.min(places).max(0);
    let rounded = move |value: i128| {
        let kept = places.min(shape.scale);
        decimal::rescale(decimal::rescale(value, kept - shape.scale, rounding)?, scale - kept, rounding)
    };
    if is_integral(&data_type) {
        let (width, ansi) = (bits(&data_type), b.session.ansi);
        return b.try_map(data_type, move |row| {
            let value = rounded(row.decimal(0)).unwrap_or(0);
            if ansi && value.try_into().ok().and_then(|value| within(value, width)).is_none() {
                return Err(ansi_failure("ARITHMETIC_OVERFLOW", format_args!("{value} overflows its type"), None));
            }
            Ok(Some(value as i64))
        });
    }
    let result = Shape::bounded((shape.whole_digits() + 1 + scale).max(1 - places), scale);
    b.try_map(result.data_type(), move |row| match rounded(row.decimal(0)).and_then(|value| result.check(value)) {
        None => {
            Err(failure("NUMERIC_VALUE_OUT_OF_RANGE", "the rounded value has more than 38 digits. Cast it to DOUBLE"))
        }
        value => Ok(value),
    })
}

/// Rounds the number as it is printed, so 2.675 goes up though the double is a little less.
fn round_double(value: f64, places: i32, rounding: Rounding) -> f64 {
    if !value.is_finite() {
        return value;
    }
    let (unscaled, scale) = decimal::from_double(value);
    match decimal::rescale(unscaled, places - scale, rounding) {
        Some(rounded) if places < scale && places >= 0 => decimal::to_double(rounded, places),
        Some(rounded) if places < scale => format!("{rounded}e{}", -places).parse().unwrap_or(value),
        _ => value + 0.0,
    }
}
