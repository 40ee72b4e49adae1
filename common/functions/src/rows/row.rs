//! Reading a call's arguments one row at a time.
//!
//! The accessors only branch on a tag that is the same for every row. The binder has fixed each argument's type, so
//! the wrong accessor is a bug, never bad input.

use std::ops::Range;

use arrow::array::{Array, AsArray, BinaryArray, StringViewArray};
use arrow::buffer::{BooleanBuffer, NullBuffer, OffsetBuffer, ScalarBuffer};
use arrow::datatypes::{DataType, Decimal128Type, IntervalMonthDayNano, IntervalMonthDayNanoType};

use crate::types::{BINARY, CALENDAR, STRING};
use crate::{Value, lists, native};

pub(super) struct Column<'a> {
    data: Data<'a>,
    nulls: Option<NullBuffer>,
    row_mask: usize,
}

enum Data<'a> {
    Integers(ScalarBuffer<i64>),
    Doubles(ScalarBuffer<f64>),
    Decimals(&'a [i128]),
    Booleans(&'a BooleanBuffer),
    Text(&'a StringViewArray),
    Bytes(&'a BinaryArray),
    Intervals(&'a [IntervalMonthDayNano]),
    Ranges(&'a OffsetBuffer<i32>),
    Opaque,
}

impl<'a> Column<'a> {
    pub fn of(value: &'a Value) -> Self {
        let array = value.inner();
        let data = match *array.data_type() {
            DataType::Float32 | DataType::Float64 => Data::Doubles(native::doubles(array)),
            DataType::Decimal128(..) => Data::Decimals(array.as_primitive::<Decimal128Type>().values()),
            DataType::Boolean => Data::Booleans(array.as_boolean().values()),
            STRING => Data::Text(array.as_string_view()),
            BINARY => Data::Bytes(array.as_binary()),
            CALENDAR => Data::Intervals(array.as_primitive::<IntervalMonthDayNanoType>().values()),
            DataType::List(_) | DataType::Map(..) => Data::Ranges(lists::offsets(array)),
            DataType::Null | DataType::Struct(_) => Data::Opaque,
            _ => Data::Integers(native::integers(array)),
        };
        Self { data, nulls: array.logical_nulls(), row_mask: value.row_mask() }
    }
}

/// One row of a call's arguments.
#[derive(Clone, Copy)]
pub(crate) struct Row<'a> {
    pub(super) columns: &'a [Column<'a>],
    pub index: usize,
}

impl<'a> Row<'a> {
    /// The number of arguments.
    pub fn count(self) -> usize {
        self.columns.len()
    }

    /// This row's position in [`super::Args::inner`].
    #[inline]
    pub fn at(self, argument: usize) -> usize {
        self.index & self.columns[argument].row_mask
    }

    #[inline]
    pub fn is_null(self, argument: usize) -> bool {
        self.columns[argument].nulls.as_ref().is_some_and(|nulls| nulls.is_null(self.at(argument)))
    }

    /// A value of any type that is stored as an integer, or a boolean as 0 or 1.
    #[inline]
    pub fn long(self, argument: usize) -> i64 {
        match &self.columns[argument].data {
            Data::Integers(values) => values[self.at(argument)],
            Data::Booleans(values) => values.value(self.at(argument)).into(),
            _ => misread(),
        }
    }

    #[inline]
    pub fn double(self, argument: usize) -> f64 {
        let Data::Doubles(values) = &self.columns[argument].data else { misread() };
        values[self.at(argument)]
    }

    /// The unscaled value of a decimal, or an integer.
    #[inline]
    pub fn decimal(self, argument: usize) -> i128 {
        match self.columns[argument].data {
            Data::Decimals(values) => values[self.at(argument)],
            _ => self.long(argument).into(),
        }
    }

    #[inline]
    pub fn boolean(self, argument: usize) -> bool {
        self.long(argument) != 0
    }

    #[inline]
    pub fn text(self, argument: usize) -> &'a str {
        let Data::Text(values) = self.columns[argument].data else { misread() };
        values.value(self.at(argument))
    }

    /// The bytes of a binary value or of a string.
    #[inline]
    pub fn bytes(self, argument: usize) -> &'a [u8] {
        match self.columns[argument].data {
            Data::Bytes(values) => values.value(self.at(argument)),
            _ => self.text(argument).as_bytes(),
        }
    }

    pub fn interval(self, argument: usize) -> IntervalMonthDayNano {
        let Data::Intervals(values) = self.columns[argument].data else { misread() };
        values[self.at(argument)]
    }

    /// The positions of an array's elements, or of a map's entries, in [`lists::items`].
    #[inline]
    pub fn range(self, argument: usize) -> Range<usize> {
        let Data::Ranges(offsets) = self.columns[argument].data else { misread() };
        lists::range(offsets, self.at(argument))
    }
}

#[cold]
fn misread() -> ! {
    unreachable!("a kernel read an argument as a type that its binder had not cast it to")
}
