//! The text of single values, which JSON and CSV share.

use arrow::array::{Array, AsArray, BinaryArray, BooleanArray, StringViewArray};
use arrow::datatypes::{
    Date32Type, Decimal128Type, DurationMicrosecondType, Float32Type, Float64Type, Int8Type, Int16Type, Int32Type,
    Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, IntervalYearMonthType, TimestampMicrosecondType,
};
use tidewheel_functions::{Zone, text};

use crate::column::Kind;
use crate::times::TimePrinters;

/// The values of an array of one [`Kind`], found once so that printing a row needs no downcast.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Values<'a> {
    String(&'a StringViewArray),
    Long(&'a [i64]),
    Int(&'a [i32]),
    Short(&'a [i16]),
    Byte(&'a [i8]),
    Double(&'a [f64]),
    Float(&'a [f32]),
    Decimal(&'a [i128], i8),
    Boolean(&'a BooleanArray),
    Date(&'a [i32]),
    Timestamp(&'a [i64]),
    TimestampNtz(&'a [i64]),
    DayTime(&'a [i64]),
    YearMonth(&'a [i32]),
    Calendar(&'a [IntervalMonthDayNano]),
    Binary(&'a BinaryArray),
    Void,
}

impl<'a> Values<'a> {
    pub(crate) fn of(array: &'a dyn Array) -> Option<Self> {
        Some(match Kind::of(array.data_type())? {
            Kind::String => Self::String(array.as_string_view()),
            Kind::Long => Self::Long(array.as_primitive::<Int64Type>().values()),
            Kind::Int => Self::Int(array.as_primitive::<Int32Type>().values()),
            Kind::Short => Self::Short(array.as_primitive::<Int16Type>().values()),
            Kind::Byte => Self::Byte(array.as_primitive::<Int8Type>().values()),
            Kind::Double => Self::Double(array.as_primitive::<Float64Type>().values()),
            Kind::Float => Self::Float(array.as_primitive::<Float32Type>().values()),
            Kind::Decimal(_, scale) => Self::Decimal(array.as_primitive::<Decimal128Type>().values(), scale),
            Kind::Boolean => Self::Boolean(array.as_boolean()),
            Kind::Date => Self::Date(array.as_primitive::<Date32Type>().values()),
            Kind::Timestamp => Self::Timestamp(array.as_primitive::<TimestampMicrosecondType>().values()),
            Kind::TimestampNtz => Self::TimestampNtz(array.as_primitive::<TimestampMicrosecondType>().values()),
            Kind::DayTime => Self::DayTime(array.as_primitive::<DurationMicrosecondType>().values()),
            Kind::YearMonth => Self::YearMonth(array.as_primitive::<IntervalYearMonthType>().values()),
            Kind::Calendar => Self::Calendar(array.as_primitive::<IntervalMonthDayNanoType>().values()),
            Kind::Binary => Self::Binary(array.as_binary()),
            Kind::Void => Self::Void,
        })
    }

    /// Appends the text of a value that is not null, with no quotes or escapes.
    pub(crate) fn print(&self, row: usize, times: &TimePrinters, out: &mut Vec<u8>) {
        match *self {
            Self::String(values) => out.extend_from_slice(values.value(row).as_bytes()),
            Self::Long(values) => text::write_long(out, values[row]),
            Self::Int(values) => text::write_long(out, values[row].into()),
            Self::Short(values) => text::write_long(out, values[row].into()),
            Self::Byte(values) => text::write_long(out, values[row].into()),
            Self::Double(values) => text::write_double(out, values[row]),
            Self::Float(values) => text::write_float(out, values[row]),
            Self::Decimal(values, scale) => text::write_decimal_scientific(out, values[row], scale),
            Self::Boolean(values) => out.extend_from_slice(if values.value(row) { b"true" } else { b"false" }),
            Self::Date(values) => times.date.format_date(out, values[row]),
            Self::Timestamp(values) => times.timestamp.format(out, values[row], times.zone),
            Self::TimestampNtz(values) => times.timestamp_ntz.format(out, values[row], Zone::UTC),
            Self::DayTime(values) => text::write_day_time(out, values[row]),
            Self::YearMonth(values) => text::write_year_month(out, values[row]),
            Self::Calendar(values) => text::write_interval(out, values[row]),
            Self::Binary(values) => out.extend_from_slice(values.value(row)),
            Self::Void => {}
        }
    }
}
