//! Casts among numbers and the types that count as numbers: booleans, timestamps (seconds) and intervals (their last
//! field).

use arrow::array::{Array, ArrayRef, new_null_array};
use arrow::datatypes::DataType;
use tidewheel_error::Result;

use super::{CastMode, Caster};
use crate::calendar::MICROS_PER_SECOND;
use crate::decimal::{self, Rounding, Shape, power_of_ten};
use crate::interval_fields::Unit;
use crate::native::{Native, bits, integers, within};
use crate::rows::{Args, Row};
use crate::types::{BINARY, DATE, DAY_TIME, YEAR_MONTH, is_ansi_interval, is_integral};

impl Caster {
    pub(super) fn cast_number(&self, args: &Args<'_>) -> Result<ArrayRef> {
        let (from, to) = (args.inner(0).data_type(), args.data_type);
        match *to {
            _ if *from == DATE => Ok(new_null_array(to, args.rows)),
            DataType::Boolean if from.is_floating() => args.each(|row| Ok(Some(row.double(0) != 0.0))),
            DataType::Boolean => args.each(|row| Ok(Some(row.decimal(0) != 0))),
            BINARY => args.each_bytes(|row, out| {
                out.extend_from_slice(&row.long(0).to_be_bytes()[8 - bits(from) as usize / 8..]);
                Ok(true)
            }),
            // Going through a double would round twice.
            DataType::Float32 if is_integral(from) => args.each(|row| Ok(Some(f64::from(row.long(0) as f32)))),
            DataType::Float32 | DataType::Float64 => args.each(|row| Ok(Some(as_double(row, from)))),
            DataType::Decimal128(precision, scale) => {
                self.make_decimal(args, Shape::bounded(precision.into(), scale.into()))
            }
            DataType::Timestamp(..) => self.make_timestamp(args),
            DAY_TIME | YEAR_MONTH => self.make_interval(args),
            _ => self.make_integer(args),
        }
    }

    fn make_integer(&self, args: &Args<'_>) -> Result<ArrayRef> {
        let (from, width) = (args.inner(0).data_type(), bits(args.data_type));
        let wraps = self.mode == CastMode::Legacy;
        let checked =
            |value: Option<i64>, row: Row<'_>| self.or_overflow(value.and_then(|v| within(v, width)), args, row);
        match *from {
            _ if is_integral(from) && (wraps || bits(from) <= width) => {
                Ok(i64::array(integers(args.inner(0)).to_vec(), args.nulls.clone(), args.data_type))
            }
            DataType::Float32 | DataType::Float64 if wraps => args
                .each(|row| Ok(Some(if width == 64 { row.double(0) as i64 } else { (row.double(0) as i32).into() }))),
            DataType::Float32 | DataType::Float64 => args.each(|row| checked(truncate(row.double(0)), row)),
            DataType::Decimal128(_, scale) => args.each(|row| {
                let whole = row.decimal(0) / power_of_ten(scale.into());
                if wraps { Ok(Some(whole as i64)) } else { checked(whole.try_into().ok(), row) }
            }),
            DataType::Timestamp(..) => args.each(|row| checked(Some(row.long(0).div_euclid(MICROS_PER_SECOND)), row)),
            _ => {
                let unit = if is_ansi_interval(from) { self.fields_of(from).end.length() } else { 1 };
                args.each(|row| checked(Some(row.long(0) / unit), row))
            }
        }
    }

    fn make_decimal(&self, args: &Args<'_>, shape: Shape) -> Result<ArrayRef> {
        let from = args.inner(0).data_type();
        args.each(|row| {
            let (unscaled, scale) = match *from {
                DataType::Float32 | DataType::Float64 | DataType::Timestamp(..) => match as_double(row, from) {
                    value if value.is_finite() => decimal::from_double(value),
                    _ => return Ok(None),
                },
                DAY_TIME | YEAR_MONTH => match self.fields_of(from).end {
                    Unit::Second => (row.decimal(0), 6),
                    unit => ((row.long(0) / unit.length()).into(), 0),
                },
                _ => (row.decimal(0), scale_of(from)),
            };
            self.or_overflow(shape.fit(unscaled, scale), args, row)
        })
    }

    fn make_timestamp(&self, args: &Args<'_>) -> Result<ArrayRef> {
        let from = args.inner(0).data_type();
        args.each(|row| match *from {
            DataType::Boolean => Ok(Some(row.long(0))),
            DataType::Float32 | DataType::Float64 => match row.double(0) * MICROS_PER_SECOND as f64 {
                _ if !row.double(0).is_finite() => self.or_malformed(None, args, row),
                micros if self.mode == CastMode::Legacy => Ok(Some(micros as i64)),
                micros => self.or_overflow(truncate(micros), args, row),
            },
            DataType::Decimal128(_, scale @ ..=6) => {
                Ok(Some(row.decimal(0).wrapping_mul(power_of_ten((6 - scale).into())) as i64))
            }
            DataType::Decimal128(_, scale) => Ok(Some((row.decimal(0) / power_of_ten((scale - 6).into())) as i64)),
            _ => Ok(Some(row.long(0).saturating_mul(MICROS_PER_SECOND))),
        })
    }

    fn make_interval(&self, args: &Args<'_>) -> Result<ArrayRef> {
        let (from, to) = (args.inner(0).data_type(), args.data_type);
        let unit = self.fields_of(to).end;
        if from == to {
            let step = if unit == Unit::Second { 1 } else { unit.length() };
            return args.each(|row| Ok(Some(row.long(0) - row.long(0) % step)));
        }
        args.each(|row| {
            let scaled = row.decimal(0).checked_mul(unit.length().into());
            let value = scaled.and_then(|value| decimal::rescale(value, -scale_of(from), Rounding::HalfUp));
            self.or_overflow(value.and_then(|value| within(value.try_into().ok()?, bits(to))), args, row)
        })
    }
}

fn scale_of(data_type: &DataType) -> i32 {
    Shape::of(data_type).map_or(0, |shape| shape.scale)
}

#[inline]
fn as_double(row: Row<'_>, from: &DataType) -> f64 {
    match *from {
        DataType::Float32 | DataType::Float64 => row.double(0),
        DataType::Decimal128(_, scale) => decimal::to_double(row.decimal(0), scale.into()),
        DataType::Timestamp(..) => row.long(0) as f64 / MICROS_PER_SECOND as f64,
        _ => row.long(0) as f64,
    }
}

/// The whole part, if it is in range. As in Spark, 2^63 counts as the greatest `BIGINT`.
fn truncate(value: f64) -> Option<i64> {
    (value.abs() <= i64::MAX as f64).then_some(value as i64)
}
