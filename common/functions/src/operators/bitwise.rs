//! Operators and functions on the bits of integers.

use arrow::datatypes::DataType;
use tidewheel_error::Result;

use super::arithmetic::wrong_types;
use crate::errors::failure;
use crate::native::bits;
use crate::registry::Table;
use crate::types::{BIGINT, BOOLEAN, INT, is_integral};
use crate::{Binding, Expr};

pub(super) const FUNCTIONS: Table = &[
    ("&", |b| combine(b, |a, b| a & b)),
    ("|", |b| combine(b, |a, b| a | b)),
    ("^", |b| combine(b, |a, b| a ^ b)),
    ("~", |mut b| {
        b.arity(1, 1)?;
        let data_type = integral(&mut b)?;
        b.map(data_type, |row| !row.long(0))
    }),
    ("shiftleft <<", |b| shift(b, |value, by, _| value << by)),
    ("shiftright >>", |b| shift(b, |value, by, _| value >> by)),
    ("shiftrightunsigned >>>", |b| shift(b, |value, by, width| (unsigned(value, width) >> by) as i64)),
    ("bit_count", |mut b| {
        b.arity(1, 1)?;
        if b.data_type(0) != BOOLEAN {
            integral(&mut b)?;
        }
        // Spark widens to 64 bits first, so a negative INT has 32 more ones.
        b.map(INT, |row| i64::from(row.long(0).count_ones()))
    }),
    ("bit_get getbit", |mut b| {
        b.arity(2, 2)?;
        let width = i64::from(bits(&integral(&mut b)?));
        b.coerce(1, &INT)?;
        b.try_map(DataType::Int8, move |row| match row.long(1) {
            position if (0..width).contains(&position) => Ok(Some(row.long(0) >> position & 1)),
            position => {
                let message = format!("there is no bit {position}. Give a position from 0 to {}", width - 1);
                Err(failure("INVALID_PARAMETER_VALUE.BIT_POSITION_RANGE", message))
            }
        })
    }),
];

fn unsigned(value: i64, width: u32) -> u64 {
    value as u64 & u64::MAX >> (64 - width)
}

/// Requires the first argument to be an integer, and gives its type.
fn integral(b: &mut Binding<'_>) -> Result<DataType> {
    if b.data_type(0) == DataType::Null {
        b.coerce(0, &INT)?;
    }
    Some(b.data_type(0)).filter(is_integral).ok_or_else(|| b.mismatch(0, "an integer"))
}

fn combine(mut b: Binding<'_>, operation: impl Fn(i64, i64) -> i64 + Send + Sync + 'static) -> Result<Expr> {
    b.arity(2, 2)?;
    let data_type = match b.unify(0..2) {
        Ok(DataType::Null) => INT,
        Ok(data_type) if is_integral(&data_type) => data_type,
        _ => return Err(wrong_types(&b)),
    };
    b.takes(&[data_type.clone(), data_type.clone()])?.map(data_type, move |row| operation(row.long(0), row.long(1)))
}

/// As in Java, the distance is taken modulo the width.
fn shift(b: Binding<'_>, operation: impl Fn(i64, u32, u32) -> i64 + Send + Sync + 'static) -> Result<Expr> {
    let data_type = if b.data_type(0) == BIGINT { BIGINT } else { INT };
    let width = bits(&data_type);
    b.takes(&[data_type.clone(), INT])?
        .map(data_type, move |row| operation(row.long(0), row.long(1) as u32 % width, width))
}
