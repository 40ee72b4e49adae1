//! Spark's `xxhash64` of a value. Stored registers depend on it, so it is spelled out here and can never change.

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, StringViewArray};
use arrow::buffer::{NullBuffer, OffsetBuffer, ScalarBuffer};
use arrow::compute::cast;
use arrow::datatypes::{DataType, IntervalMonthDayNano, IntervalUnit};
use tidewheel_error::{Error, Result};
use xxhash_rust::xxh64::xxh64;

use crate::columns::natives;

const SEED: u64 = 42;

/// A decimal of up to this many digits is hashed as a `BIGINT`.
const LONG_DIGITS: u8 = 18;

/// The hash of each element.
pub(super) fn hashes(array: &ArrayRef) -> Result<Vec<u64>> {
    let column = Column::new(array)?;
    Ok((0..array.len()).map(|row| column.hash(row, SEED)).collect())
}

struct Column<'a> {
    nulls: Option<NullBuffer>,
    values: Values<'a>,
}

/// An array's values, in the form in which Spark hashes them.
enum Values<'a> {
    Ints(ScalarBuffer<i32>),
    Longs(ScalarBuffer<i64>),
    Decimals {
        unscaled: ScalarBuffer<i128>,
        as_longs: bool,
    },
    Intervals(ScalarBuffer<IntervalMonthDayNano>),
    Strings(&'a StringViewArray),
    Binaries(&'a BinaryArray),
    /// Each part's hash is the seed of the next.
    Fields(Vec<Column<'a>>),
    Elements(&'a OffsetBuffer<i32>, Box<Column<'a>>),
}

impl<'a> Column<'a> {
    fn new(array: &'a dyn Array) -> Result<Self> {
        let values = match array.data_type() {
            DataType::Null => Values::Fields(Vec::new()),
            DataType::Boolean | DataType::Int8 | DataType::Int16 => {
                Values::Ints(natives(&cast(array, &DataType::Int32)?))
            }
            DataType::Decimal128(precision, _) => {
                Values::Decimals { unscaled: natives(array), as_longs: *precision <= LONG_DIGITS }
            }
            DataType::Interval(IntervalUnit::MonthDayNano) => Values::Intervals(natives(array)),
            DataType::Utf8View => Values::Strings(array.as_string_view()),
            DataType::Binary => Values::Binaries(array.as_binary()),
            DataType::Struct(_) => {
                Values::Fields(array.as_struct().columns().iter().map(|field| Self::new(field)).collect::<Result<_>>()?)
            }
            DataType::List(_) => {
                let list = array.as_list::<i32>();
                Values::Elements(list.offsets(), Box::new(Self::new(list.values())?))
            }
            DataType::Map(..) => {
                Values::Elements(array.as_map().offsets(), Box::new(Self::new(array.as_map().entries())?))
            }
            other => match other.primitive_width() {
                Some(4) => Values::Ints(natives(array)),
                Some(8) => Values::Longs(natives(array)),
                _ => return Err(Error::internal(format_args!("approx_count_distinct cannot hash {other}"))),
            },
        };
        Ok(Self { nulls: array.logical_nulls(), values })
    }

    fn hash(&self, row: usize, seed: u64) -> u64 {
        if self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            return seed;
        }
        match &self.values {
            Values::Ints(values) => xxh64(&values[row].to_le_bytes(), seed),
            Values::Longs(values) => xxh64(&values[row].to_le_bytes(), seed),
            Values::Decimals { unscaled, as_longs: true } => xxh64(&(unscaled[row] as i64).to_le_bytes(), seed),
            Values::Decimals { unscaled, as_longs: false } => {
                // The shortest two's complement form, as Java's `BigInteger` gives it.
                let value = unscaled[row];
                let sign_bits = value.leading_zeros().max(value.leading_ones()) as usize;
                xxh64(&value.to_be_bytes()[(sign_bits - 1) / 8..], seed)
            }
            Values::Intervals(values) => {
                let IntervalMonthDayNano { months, days, nanoseconds } = values[row];
                let seed = xxh64(&(nanoseconds / 1000).to_le_bytes(), seed);
                xxh64(&months.to_le_bytes(), xxh64(&days.to_le_bytes(), seed))
            }
            Values::Strings(values) => xxh64(values.value(row).as_bytes(), seed),
            Values::Binaries(values) => xxh64(values.value(row), seed),
            Values::Fields(fields) => fields.iter().fold(seed, |seed, field| field.hash(row, seed)),
            Values::Elements(offsets, elements) => {
                (offsets[row]..offsets[row + 1]).fold(seed, |seed, element| elements.hash(element as usize, seed))
            }
        }
    }
}
