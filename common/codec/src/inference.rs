//! The rules of schema inference that JSON and CSV share.

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};

/// The most fields, nested ones included, that an inferred schema has.
pub(crate) const MAX_INFERRED_FIELDS: usize = 20_480;

/// The narrowest DECIMAL that holds the number in `text`, if it is a number and one does.
pub(crate) fn decimal_type(text: &str) -> Option<DataType> {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = || whole.bytes().chain(fraction.bytes());
    if digits().next().is_none() || !digits().all(|digit| digit.is_ascii_digit()) {
        return None;
    }
    let significant = digits().skip_while(|&digit| digit == b'0').count().max(1) as i64;
    let scale = fraction.len() as i64 - i64::from(exponent.parse::<i32>().ok()?);
    decimal((significant - scale).max(0), u8::try_from(scale).ok()?.into())
}

/// The type that holds the numbers of two types, if both are numeric.
pub(crate) fn wider_number(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::{Decimal128, Float64, Int32, Int64};
    // The digits before and after the point.
    let digits = |data_type: &DataType| match *data_type {
        Int32 => Some((10, 0)),
        Int64 => Some((20, 0)),
        Decimal128(precision, scale) => Some((i64::from(precision) - i64::from(scale), i64::from(scale))),
        _ => None,
    };
    match (a, b) {
        (Int32, Int32) => Some(Int32),
        (Int32 | Int64, Int32 | Int64) => Some(Int64),
        (Float64, other) | (other, Float64) => other.is_numeric().then_some(Float64),
        _ => digits(a).zip(digits(b)).map(|(a, b)| decimal(a.0.max(b.0), a.1.max(b.1)).unwrap_or(Float64)),
    }
}

fn decimal(before_point: i64, after_point: i64) -> Option<DataType> {
    let precision =
        u8::try_from(before_point + after_point).ok().filter(|&digits| digits <= DECIMAL128_MAX_PRECISION)?;
    Some(DataType::Decimal128(precision, after_point as i8))
}
