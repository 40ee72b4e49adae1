//! Constants.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BinaryArray, StringViewArray, new_null_array};
use arrow::buffer::NullBuffer;
use arrow::datatypes::DataType;
use tidewheel_error::{Error, Result};

use crate::decimal::{MAX_PRECISION, Shape};
use crate::errors::{quoted, refusal};
use crate::interval_fields::Fields;
use crate::native::{Native, integers};
use crate::text::{self, Amounts, DecimalText};
use crate::types::{self, BIGINT, BOOLEAN, DATE, DAY_TIME, DOUBLE, INT, TIMESTAMP_NTZ, YEAR_MONTH};
use crate::{CastMode, Expr, Session, cast};

/// `NULL`, of type `VOID`.
pub fn null() -> Expr {
    typed_null(&DataType::Null)
}

/// A null of the given type.
pub fn typed_null(data_type: &DataType) -> Expr {
    Expr::Literal(new_null_array(data_type, 1))
}

/// A `BOOLEAN`.
pub fn boolean(value: bool) -> Expr {
    of(value, &BOOLEAN)
}

/// An `INT`.
pub fn int(value: i32) -> Expr {
    of(value, &INT)
}

/// A `BIGINT`.
pub fn long(value: i64) -> Expr {
    of(value, &BIGINT)
}

/// A `DOUBLE`.
pub fn double(value: f64) -> Expr {
    of(value, &DOUBLE)
}

/// A `STRING`.
pub fn string(value: &str) -> Expr {
    Expr::Literal(Arc::new(StringViewArray::from_iter_values([value])))
}

/// A `BINARY`.
pub fn binary(value: &[u8]) -> Expr {
    Expr::Literal(Arc::new(BinaryArray::from_iter_values([value])))
}

/// A `TIMESTAMP`, from microseconds since 1970.
pub fn timestamp(micros: i64) -> Expr {
    of(micros, &types::timestamp())
}

/// A `DATE`, from days since 1970.
pub fn date(days: i32) -> Expr {
    of(days, &DATE)
}

/// A day-time interval, from microseconds.
pub fn duration(micros: i64) -> Expr {
    of(micros, &DAY_TIME)
}

pub(crate) fn of<T: Native>(value: T, data_type: &DataType) -> Expr {
    Expr::Literal(T::array(vec![value], None, data_type))
}

/// A number as SQL writes it: `1` is an `INT`, `1.5` a `DECIMAL(2,1)` and `1e3` a `DOUBLE`. It may have a sign, and
/// one of the suffixes `Y`, `S`, `L`, `F`, `D` and `BD`.
pub fn number(text: &str) -> Result<Expr> {
    let digits = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let floating = || digits.parse::<f64>().ok().filter(|value| value.is_finite()).map(double);
    let value = match text[digits.len()..].to_uppercase().as_str() {
        "" if digits.contains(['e', 'E']) => floating(),
        "" => digits.parse().map(int).or_else(|_| digits.parse().map(long)).ok().or_else(|| decimal(digits)),
        "Y" => digits.parse::<i8>().ok().map(|value| of(i64::from(value), &DataType::Int8)),
        "S" => digits.parse::<i16>().ok().map(|value| of(i64::from(value), &DataType::Int16)),
        "L" => digits.parse().ok().map(long),
        "F" => digits
            .parse::<f32>()
            .ok()
            .filter(|value| value.is_finite())
            .map(|value| of(f64::from(value), &DataType::Float32)),
        "D" => floating(),
        "BD" => decimal(digits),
        _ => None,
    };
    value.ok_or_else(|| {
        let message = format!("{} is not a number that its type can hold. Use a wider type", quoted(text));
        refusal("INVALID_NUMERIC_LITERAL_RANGE", message)
    })
}

fn decimal(digits: &str) -> Option<Expr> {
    let number = DecimalText::scan(digits)?;
    let (precision, scale) = number.precision_and_scale();
    let shape = (precision <= MAX_PRECISION.into()).then(|| Shape::bounded(precision as i32, scale as i32))?;
    Some(of(number.fit(shape)?, &shape.data_type()))
}

/// A literal such as `DATE '2024-03-01'`. The type is `DATE`, `TIMESTAMP`, `TIMESTAMP_LTZ`, `TIMESTAMP_NTZ`, or `X`
/// for bytes in hexadecimal.
pub fn typed(type_name: &str, text: &str, session: &Session) -> Result<Expr> {
    let type_name = type_name.to_uppercase();
    let from_text = |data_type: &DataType| {
        let value = cast(string(text), data_type, CastMode::Try, session).ok()?;
        value.as_literal().is_none_or(|value| value.is_valid(0)).then_some(value)
    };
    let value = match type_name.as_str() {
        "DATE" => from_text(&DATE),
        "TIMESTAMP" | "TIMESTAMP_LTZ" => from_text(&types::timestamp()),
        "TIMESTAMP_NTZ" => from_text(&TIMESTAMP_NTZ),
        "X" => {
            let mut bytes = Vec::new();
            from_hex(text, &mut bytes).map(|()| binary(&bytes))
        }
        "INTERVAL" => return interval(&format!("'{text}'")),
        _ => {
            let message = format!("there is no {type_name} literal. Use CAST({} AS {type_name})", quoted(text));
            return Err(refusal("UNSUPPORTED_TYPED_LITERAL", message));
        }
    };
    value.ok_or_else(|| {
        refusal(
            "INVALID_TYPED_LITERAL",
            format_args!("{} is not a valid {type_name} literal. Correct it", quoted(text)),
        )
    })
}

/// Bytes from hexadecimal digits. An odd number of them has a zero put in front.
pub(crate) fn from_hex(text: &str, out: &mut Vec<u8>) -> Option<()> {
    for pair in text.as_bytes().rchunks(2).rev() {
        out.push(pair.iter().try_fold(0, |sum, &digit| Some(sum * 16 + char::from(digit).to_digit(16)? as u8))?);
    }
    Some(())
}

/// An interval, from the SQL that follows the word `INTERVAL`: `1 DAY 2 HOURS`, `'1 day'`, `'1' DAY` or
/// `-'1 02:03' DAY TO MINUTE`.
pub fn interval(text: &str) -> Result<Expr> {
    let invalid = || -> Error {
        let advice = "Write it as INTERVAL 90 MINUTES or INTERVAL '1 02:30' DAY TO MINUTE, and add years or months \
                      apart from days or time";
        refusal("INVALID_INTERVAL_FORMAT", format_args!("INTERVAL {text} is not valid. {advice}"))
    };
    let named = text.rsplit_once(['\'', '"']).and_then(|(_, named)| Fields::parse(named));
    let (fields, value) = match named.filter(|fields| fields.start != fields.end) {
        Some(fields) => {
            let literal = format!("interval {}", text.replace('"', "'"));
            (fields, text::parse_typed_interval(&literal, fields).ok_or_else(invalid)?)
        }
        None => {
            let bare = text.replace(['\'', '"'], "").replace("--", "").replace("-+", "-");
            let amounts = Amounts::parse(&bare)?;
            let fields = amounts.units.and_then(|(start, end)| Fields::new(start, end)).ok_or_else(invalid)?;
            let value = if fields.data_type() == DAY_TIME { amounts.duration() } else { Some(amounts.months.into()) };
            (fields, value.ok_or_else(invalid)?)
        }
    };
    Ok(fields.wrap(match fields.data_type() {
        DAY_TIME => duration(value),
        _ => of(i32::try_from(value).map_err(|_| invalid())?, &YEAR_MONTH),
    }))
}

/// A constant that was computed and not written.
///
/// Spark gives an integer that is *written* beside a decimal only the digits that it needs, so `price / 60` and
/// `price / (6 * 10)` differ in scale. A computed integer is told from a written one by having a validity buffer,
/// which changes neither its value nor what it equals.
pub(crate) fn computed(value: ArrayRef) -> Expr {
    if !types::is_integral(value.data_type()) || value.is_null(0) {
        return Expr::Literal(value);
    }
    Expr::Literal(i64::array(integers(&value).to_vec(), Some(NullBuffer::new_valid(1)), value.data_type()))
}

/// The value of an integer that was written as such. See [`computed`].
pub(crate) fn written_integer(expr: &Expr) -> Option<i64> {
    let value = expr.as_literal().filter(|value| types::is_integral(value.data_type()) && value.nulls().is_none())?;
    Some(integers(value)[0])
}
