//! Column builders that can take rows back, as a record that turns out to be malformed needs.

mod strings;

use std::mem::{replace, take};
use std::sync::Arc;

use arrow::array::{
    ArrayRef, BinaryArray, BooleanArray, BooleanBufferBuilder, Decimal128Array, IntervalMonthDayNanoArray, NullArray,
    PrimitiveArray,
};
use arrow::buffer::{Buffer, NullBuffer, OffsetBuffer};
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, DurationMicrosecondType, Float32Type, Float64Type, Int8Type, Int16Type,
    Int32Type, Int64Type, IntervalMonthDayNano, IntervalUnit, IntervalYearMonthType, TimeUnit,
    TimestampMicrosecondType,
};
use bytes::Bytes;
pub(crate) use strings::Strings;
use tidewheel_error::{Error, Result};
use tidewheel_functions::text;
use tidewheel_functions::types::sql_name;

use crate::times::TimeParsers;

/// The most characters of the input that a message quotes.
const EXCERPT_CHARS: usize = 60;

/// The types that hold no other values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    String,
    Long,
    Int,
    Short,
    Byte,
    Double,
    Float,
    Decimal(u8, i8),
    Boolean,
    Date,
    Timestamp,
    TimestampNtz,
    DayTime,
    YearMonth,
    Calendar,
    Binary,
    Void,
}

impl Kind {
    pub(crate) fn of(data_type: &DataType) -> Option<Self> {
        Some(match data_type {
            DataType::Utf8View => Self::String,
            DataType::Int64 => Self::Long,
            DataType::Int32 => Self::Int,
            DataType::Int16 => Self::Short,
            DataType::Int8 => Self::Byte,
            DataType::Float64 => Self::Double,
            DataType::Float32 => Self::Float,
            DataType::Decimal128(precision, scale) => Self::Decimal(*precision, *scale),
            DataType::Boolean => Self::Boolean,
            DataType::Date32 => Self::Date,
            DataType::Timestamp(TimeUnit::Microsecond, Some(_)) => Self::Timestamp,
            DataType::Timestamp(TimeUnit::Microsecond, None) => Self::TimestampNtz,
            DataType::Duration(TimeUnit::Microsecond) => Self::DayTime,
            DataType::Interval(IntervalUnit::YearMonth) => Self::YearMonth,
            DataType::Interval(IntervalUnit::MonthDayNano) => Self::Calendar,
            DataType::Binary => Self::Binary,
            DataType::Null => Self::Void,
            _ => return None,
        })
    }
}

/// The rows that are null, in order. A row that is not null costs nothing.
#[derive(Debug, Default)]
pub(crate) struct Nulls(Vec<usize>);

impl Nulls {
    pub(crate) fn push(&mut self, row: usize) {
        self.0.push(row);
    }

    pub(crate) fn truncate(&mut self, rows: usize) {
        while self.0.pop_if(|row| *row >= rows).is_some() {}
    }

    pub(crate) fn finish(&mut self, rows: usize) -> Option<NullBuffer> {
        if self.0.is_empty() {
            return None;
        }
        let mut valid = BooleanBufferBuilder::new(rows);
        valid.append_n(rows, true);
        self.0.drain(..).for_each(|row| valid.set_bit(row, false));
        Some(NullBuffer::new(valid.finish()))
    }
}

/// A column of one [`Kind`], which decides the one store that it uses.
#[derive(Debug)]
pub(crate) struct Column {
    /// What messages call it.
    name: String,
    data_type: DataType,
    kind: Kind,
    /// Values of up to 64 bits, narrowed by `finish`; floats as their bits; for BINARY, where each ends in `bytes`.
    words: Vec<i64>,
    decimals: Vec<i128>,
    intervals: Vec<IntervalMonthDayNano>,
    strings: Strings,
    bytes: Vec<u8>,
    nulls: Nulls,
}

impl Column {
    pub(crate) fn new(name: &str, data_type: &DataType) -> Result<Self> {
        let unsupported = || Error::refused(format!("`{name}` cannot be read as {}", sql_name(data_type)));
        Ok(Self {
            name: name.to_owned(),
            data_type: data_type.clone(),
            kind: Kind::of(data_type).ok_or_else(unsupported)?,
            words: Vec::new(),
            decimals: Vec::new(),
            intervals: Vec::new(),
            strings: Strings::default(),
            bytes: Vec::new(),
            nulls: Nulls::default(),
        })
    }

    #[inline(always)]
    pub(crate) fn kind(&self) -> Kind {
        self.kind
    }

    pub(crate) fn len(&self) -> usize {
        self.words.len() + self.decimals.len() + self.intervals.len() + self.strings.len()
    }

    /// See [`Strings::attach`].
    pub(crate) fn attach(&mut self, block: &Bytes) {
        if self.kind == Kind::String {
            self.strings.attach(block);
        }
    }

    #[inline(always)]
    pub(crate) fn push_word(&mut self, value: i64) {
        self.words.push(value);
    }

    #[inline(always)]
    pub(crate) fn push_double(&mut self, value: f64) {
        self.words.push(value.to_bits() as i64);
    }

    #[inline(always)]
    pub(crate) fn push_str(&mut self, value: &str) {
        self.strings.push(value);
    }

    /// See [`Strings::push_utf8`].
    pub(crate) fn push_utf8(&mut self, text: &[u8]) {
        self.strings.push_utf8(text);
    }

    pub(crate) fn push_decimal(&mut self, value: i128) {
        self.decimals.push(value);
    }

    /// Appends a value of a type that JSON strings and CSV cells spell alike, if `value` is one.
    pub(crate) fn push_text(&mut self, value: &str, times: &TimeParsers) -> Option<()> {
        match self.kind {
            Kind::String => self.push_str(value),
            Kind::Decimal(precision, scale) if value.trim_ascii().len() == value.len() => {
                let digits = if value.contains(',') { &value.replace(',', "") } else { value };
                self.push_decimal(text::parse_decimal(digits, precision, scale)?);
            }
            Kind::Date => self.push_word(times.date(value)?.into()),
            Kind::Timestamp => self.push_word(times.timestamp(value)?),
            Kind::TimestampNtz => self.push_word(times.timestamp_ntz(value)?),
            Kind::DayTime => self.push_word(text::parse_day_time(value)?),
            Kind::YearMonth => self.push_word(text::parse_year_month(value)?.into()),
            Kind::Calendar => self.intervals.push(text::parse_interval(value).ok()?),
            _ => return None,
        }
        Some(())
    }

    pub(crate) fn push_bytes(&mut self, value: &[u8]) {
        self.bytes.extend_from_slice(value);
        self.words.push(self.bytes.len() as i64);
    }

    pub(crate) fn push_null(&mut self) {
        self.nulls.push(self.len());
        match self.kind {
            Kind::String => self.strings.push_empty(),
            Kind::Decimal(..) => self.push_decimal(0),
            Kind::Calendar => self.intervals.push(IntervalMonthDayNano::ZERO),
            Kind::Binary => self.push_bytes(&[]),
            _ => self.push_word(0),
        }
    }

    pub(crate) fn truncate(&mut self, rows: usize) {
        self.words.truncate(rows);
        self.decimals.truncate(rows);
        self.intervals.truncate(rows);
        self.strings.truncate(rows);
        self.nulls.truncate(rows);
        if self.kind == Kind::Binary {
            self.bytes.truncate(self.words.last().map_or(0, |&end| end as usize));
        }
    }

    /// Says why `text` is no value of this column, and names the option that may help.
    #[cold]
    pub(crate) fn mismatch(&self, text: &str) -> String {
        let advice = match self.kind {
            Kind::Date => "; if dates are spelled that way, set `dateFormat`",
            Kind::Timestamp => "; if times are spelled that way, set `timestampFormat`",
            Kind::TimestampNtz => "; if times are spelled that way, set `timestampNTZFormat`",
            _ => "",
        };
        mismatch(&self.name, &self.data_type, text) + advice
    }

    /// Takes out the rows so far.
    pub(crate) fn finish(&mut self) -> Result<ArrayRef> {
        let rows = self.len();
        let nulls = self.nulls.finish(rows);
        Ok(match self.kind {
            Kind::String => self.strings.finish(nulls)?,
            Kind::Long => self.finish_as::<Int64Type>(nulls, |word| word),
            Kind::Int => self.finish_as::<Int32Type>(nulls, |word| word as i32),
            Kind::Short => self.finish_as::<Int16Type>(nulls, |word| word as i16),
            Kind::Byte => self.finish_as::<Int8Type>(nulls, |word| word as i8),
            Kind::Double => self.finish_as::<Float64Type>(nulls, |word| f64::from_bits(word as u64)),
            Kind::Float => self.finish_as::<Float32Type>(nulls, |word| f64::from_bits(word as u64) as f32),
            Kind::Date => self.finish_as::<Date32Type>(nulls, |word| word as i32),
            Kind::Timestamp | Kind::TimestampNtz => self.finish_as::<TimestampMicrosecondType>(nulls, |word| word),
            Kind::DayTime => self.finish_as::<DurationMicrosecondType>(nulls, |word| word),
            Kind::YearMonth => self.finish_as::<IntervalYearMonthType>(nulls, |word| word as i32),
            Kind::Boolean => Arc::new(BooleanArray::new(self.words.drain(..).map(|word| word != 0).collect(), nulls)),
            Kind::Decimal(..) => Arc::new(
                Decimal128Array::new(take(&mut self.decimals).into(), nulls).with_data_type(self.data_type.clone()),
            ),
            Kind::Calendar => Arc::new(IntervalMonthDayNanoArray::new(take(&mut self.intervals).into(), nulls)),
            Kind::Binary => {
                let offsets = offsets(self.words.drain(..).map(|end| end as usize))?;
                Arc::new(BinaryArray::try_new(offsets, Buffer::from_vec(take(&mut self.bytes)), nulls)?)
            }
            Kind::Void => Arc::new(NullArray::new(take(&mut self.words).len())),
        })
    }

    fn finish_as<T: ArrowPrimitiveType>(
        &mut self,
        nulls: Option<NullBuffer>,
        narrow: fn(i64) -> T::Native,
    ) -> ArrayRef {
        let room = Vec::with_capacity(self.words.len());
        let values: Vec<T::Native> = replace(&mut self.words, room).into_iter().map(narrow).collect();
        Arc::new(PrimitiveArray::<T>::new(values.into(), nulls).with_data_type(self.data_type.clone()))
    }
}

/// Says that `text` is no value of a column's type.
pub(crate) fn mismatch(name: &str, data_type: &DataType, text: &str) -> String {
    format!("`{name}` holds {}, which cannot be read as {}", excerpt(text), sql_name(data_type))
}

/// The start of some input, in backticks and safe to print on one line.
pub(crate) fn excerpt(text: &str) -> String {
    let mut quoted = String::from('`');
    let mut characters = text.chars();
    for character in characters.by_ref().take(EXCERPT_CHARS) {
        if character.is_control() { quoted.extend(character.escape_debug()) } else { quoted.push(character) }
    }
    quoted + if characters.next().is_some() { "...`" } else { "`" }
}

/// Arrow's offsets, from where each value ends.
pub(crate) fn offsets(ends: impl Iterator<Item = usize>) -> Result<OffsetBuffer<i32>> {
    let offsets: Vec<i32> = std::iter::once(0).chain(ends).map(offset).collect::<Result<_>>()?;
    Ok(OffsetBuffer::new(offsets.into()))
}

fn offset(position: usize) -> Result<i32> {
    i32::try_from(position).map_err(|_| Error::failed("a few thousand rows hold more than 2 GB in one column"))
}
