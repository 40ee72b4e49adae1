//! Fixed-width values in and out of arrays.
//!
//! Kernels see every type that is stored as an integer (dates, timestamps and intervals too) as `i64`, and both
//! floating types as `f64`. That keeps one copy of each kernel, for the price of a vectorised conversion.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, ArrowPrimitiveType, AsArray, BooleanArray, PrimitiveArray};
use arrow::buffer::{NullBuffer, ScalarBuffer};
use arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, DurationMicrosecondType, Float32Type, Float64Type, Int8Type, Int16Type,
    Int32Type, Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, IntervalYearMonthType,
    TimestampMicrosecondType,
};

use crate::types::{DAY_TIME, YEAR_MONTH};

/// A value that a kernel computes for a row.
pub(crate) trait Native: Copy + Default {
    /// An array of `data_type`. Values wrap or round to its width, as in a Java cast.
    fn array(values: Vec<Self>, nulls: Option<NullBuffer>, data_type: &DataType) -> ArrayRef;
}

fn primitive<T: ArrowPrimitiveType>(values: Vec<T::Native>, nulls: Option<NullBuffer>, to: &DataType) -> ArrayRef {
    Arc::new(PrimitiveArray::<T>::new(values.into(), nulls).with_data_type(to.clone()))
}

impl Native for i64 {
    fn array(values: Vec<Self>, nulls: Option<NullBuffer>, to: &DataType) -> ArrayRef {
        let ints = || values.iter().map(|&value| value as i32).collect();
        match *to {
            DataType::Int8 => primitive::<Int8Type>(values.iter().map(|&value| value as i8).collect(), nulls, to),
            DataType::Int16 => primitive::<Int16Type>(values.iter().map(|&value| value as i16).collect(), nulls, to),
            DataType::Int32 => primitive::<Int32Type>(ints(), nulls, to),
            DataType::Date32 => primitive::<Date32Type>(ints(), nulls, to),
            YEAR_MONTH => primitive::<IntervalYearMonthType>(ints(), nulls, to),
            DataType::Timestamp(..) => primitive::<TimestampMicrosecondType>(values, nulls, to),
            DAY_TIME => primitive::<DurationMicrosecondType>(values, nulls, to),
            _ => primitive::<Int64Type>(values, nulls, to),
        }
    }
}

impl Native for i32 {
    fn array(values: Vec<Self>, nulls: Option<NullBuffer>, to: &DataType) -> ArrayRef {
        i64::array(values.into_iter().map(i64::from).collect(), nulls, to)
    }
}

impl Native for f64 {
    fn array(values: Vec<Self>, nulls: Option<NullBuffer>, to: &DataType) -> ArrayRef {
        match to {
            DataType::Float32 => {
                primitive::<Float32Type>(values.iter().map(|&value| value as f32).collect(), nulls, to)
            }
            _ => primitive::<Float64Type>(values, nulls, to),
        }
    }
}

impl Native for i128 {
    fn array(values: Vec<Self>, nulls: Option<NullBuffer>, to: &DataType) -> ArrayRef {
        primitive::<Decimal128Type>(values, nulls, to)
    }
}

impl Native for IntervalMonthDayNano {
    fn array(values: Vec<Self>, nulls: Option<NullBuffer>, to: &DataType) -> ArrayRef {
        primitive::<IntervalMonthDayNanoType>(values, nulls, to)
    }
}

impl Native for bool {
    fn array(values: Vec<Self>, nulls: Option<NullBuffer>, _: &DataType) -> ArrayRef {
        Arc::new(BooleanArray::new(values.into(), nulls))
    }
}

/// The values of an array that is stored as integers.
pub(crate) fn integers(array: &ArrayRef) -> ScalarBuffer<i64> {
    fn widen<T: ArrowPrimitiveType<Native: Into<i64>>>(array: &ArrayRef) -> ScalarBuffer<i64> {
        array.as_primitive::<T>().values().iter().map(|&value| value.into()).collect()
    }
    match *array.data_type() {
        DataType::Int8 => widen::<Int8Type>(array),
        DataType::Int16 => widen::<Int16Type>(array),
        DataType::Int32 => widen::<Int32Type>(array),
        DataType::Date32 => widen::<Date32Type>(array),
        YEAR_MONTH => widen::<IntervalYearMonthType>(array),
        DataType::Timestamp(..) => array.as_primitive::<TimestampMicrosecondType>().values().clone(),
        DAY_TIME => array.as_primitive::<DurationMicrosecondType>().values().clone(),
        _ => array.as_primitive::<Int64Type>().values().clone(),
    }
}

/// The values of a `FLOAT` or a `DOUBLE` array.
pub(crate) fn doubles(array: &ArrayRef) -> ScalarBuffer<f64> {
    match array.as_primitive_opt::<Float32Type>() {
        Some(floats) => floats.values().iter().map(|&value| f64::from(value)).collect(),
        None => array.as_primitive::<Float64Type>().values().clone(),
    }
}

/// The width in bits of a type that is stored as an integer.
pub(crate) fn bits(data_type: &DataType) -> u32 {
    data_type.primitive_width().map_or(64, |bytes| bytes as u32 * 8)
}

/// `value`, if a signed integer of that many bits holds it.
#[inline]
pub(crate) fn within(value: i64, bits: u32) -> Option<i64> {
    (value << (64 - bits) >> (64 - bits) == value).then_some(value)
}

/// Applies `operation` to pairs of values, in a loop that the compiler can vectorise. A side of one value stands for
/// every row. Null rows are computed too, so `operation` must take anything.
#[inline]
pub(crate) fn zip<T: Copy>(left: &[T], right: &[T], mut operation: impl FnMut(T, T) -> T) -> Vec<T> {
    match (left, right) {
        (left, &[right]) => left.iter().map(|&left| operation(left, right)).collect(),
        (&[left], right) => right.iter().map(|&right| operation(left, right)).collect(),
        _ => left.iter().zip(right).map(|(&left, &right)| operation(left, right)).collect(),
    }
}
