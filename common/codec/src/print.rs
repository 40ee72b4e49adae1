//! Arrays made ready for printing, and the text of single values, which JSON and CSV share.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, BooleanArray, StringViewArray};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, DurationMicrosecondType, Field, Fields, Float32Type, Float64Type, Int8Type,
    Int16Type, Int32Type, Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, IntervalYearMonthType,
    TimestampMicrosecondType,
};
use tidewheel_error::{Error, Result};
use tidewheel_functions::{IntervalFields, Zone, text};

use crate::column::Kind;
use crate::json::write_string;
use crate::times::TimePrinters;

pub(crate) const HEX_DIGITS: &[u8; 16] = b"0123456789ABCDEF";

/// An array taken apart once, so that printing a row needs no downcast.
#[derive(Debug)]
pub(crate) struct Printable<'a> {
    nulls: Option<NullBuffer>,
    pub(crate) shape: Shape<'a>,
}

#[derive(Debug)]
pub(crate) enum Shape<'a> {
    Simple(Values<'a>),
    /// Each field, with its name as JSON writes it before the value.
    Struct(Vec<(Vec<u8>, Printable<'a>)>),
    /// Offsets, and the elements.
    List(&'a [i32], Box<Printable<'a>>),
    /// Offsets, and the keys and values.
    Map(&'a [i32], Box<[Printable<'a>; 2]>),
}

impl<'a> Printable<'a> {
    pub(crate) fn new(array: &'a dyn Array) -> Result<Self> {
        let shape = match array.data_type() {
            DataType::Struct(fields) => Self::of_fields(fields, array.as_struct().columns())?.shape,
            DataType::List(_) => {
                let list = array.as_list::<i32>();
                Shape::List(list.value_offsets(), Box::new(Self::new(list.values().as_ref())?))
            }
            DataType::Map(..) => {
                let map = array.as_map();
                let entries = [Self::new(map.keys().as_ref())?, Self::new(map.values().as_ref())?];
                Shape::Map(map.value_offsets(), Box::new(entries))
            }
            other => {
                Shape::Simple(Values::of(array).ok_or_else(|| Error::internal(format!("{other} is no SQL type")))?)
            }
        };
        Ok(Self { nulls: array.logical_nulls(), shape })
    }

    /// As [`new`](Self::new), but an interval prints with the fields that its column names.
    pub(crate) fn of_column(column: &Field, array: &'a dyn Array) -> Result<Self> {
        let mut printable = Self::new(array)?;
        if let Shape::Simple(Values::DayTime(_, fields) | Values::YearMonth(_, fields)) = &mut printable.shape {
            *fields = IntervalFields::of_column(column).unwrap_or(*fields);
        }
        Ok(printable)
    }

    /// Some columns as a struct that is never null.
    pub(crate) fn of_fields(fields: &Fields, columns: &'a [ArrayRef]) -> Result<Self> {
        let members = fields.iter().zip(columns).map(|(field, column)| {
            let mut label = Vec::new();
            write_string(field.name().as_bytes(), &mut label);
            label.push(b':');
            Ok((label, Self::of_column(field, column.as_ref())?))
        });
        Ok(Self { nulls: None, shape: Shape::Struct(members.collect::<Result<_>>()?) })
    }

    pub(crate) fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }
}

/// The items of a list's or a map's row.
pub(crate) fn items(offsets: &[i32], row: usize) -> Range<usize> {
    offsets[row] as usize..offsets[row + 1] as usize
}

/// The values of an array of one [`Kind`].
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
    DayTime(&'a [i64], IntervalFields),
    YearMonth(&'a [i32], IntervalFields),
    Calendar(&'a [IntervalMonthDayNano]),
    Binary(&'a BinaryArray),
    Void,
}

impl<'a> Values<'a> {
    fn of(array: &'a dyn Array) -> Option<Self> {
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
            Kind::DayTime => {
                Self::DayTime(array.as_primitive::<DurationMicrosecondType>().values(), IntervalFields::DAY_TO_SECOND)
            }
            Kind::YearMonth => {
                Self::YearMonth(array.as_primitive::<IntervalYearMonthType>().values(), IntervalFields::YEAR_TO_MONTH)
            }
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
            Self::DayTime(values, fields) => text::write_fields(out, values[row], fields),
            Self::YearMonth(values, fields) => text::write_fields(out, values[row].into(), fields),
            Self::Calendar(values) => text::write_interval(out, values[row]),
            Self::Binary(values) => {
                out.push(b'[');
                for byte in values.value(row) {
                    out.extend([byte >> 4, byte & 0xF].map(|digit| HEX_DIGITS[usize::from(digit)]));
                    out.push(b' ');
                }
                out.pop_if(|last| *last == b' ');
                out.push(b']');
            }
            Self::Void => {}
        }
    }
}
