//! Rust values to and from columns.

use std::ops::Add;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BooleanArray, ListArray, PrimitiveArray, RecordBatch, RecordBatchOptions,
    StringViewArray, TimestampMicrosecondArray,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Float32Type, Float64Type, Int8Type, Int16Type, Int32Type, Int64Type, SchemaRef,
    TimestampMicrosecondType,
};
use serde::{Deserialize, Serialize};
use tidewheel_error::{Context, Error, Result};
use tidewheel_functions::{CastMode, Session, cast_array, types};

/// A Rust type that stands for a SQL type.
///
/// | Rust | SQL |
/// | --- | --- |
/// | `bool`, `i8`, `i16`, `i32`, `i64`, `f32`, `f64` | `BOOLEAN`, `TINYINT`, `SMALLINT`, `INT`, `BIGINT`, `FLOAT`, `DOUBLE` |
/// | `String`, `Vec<u8>`, [`Timestamp`] | `STRING`, `BINARY`, `TIMESTAMP` |
/// | `Vec<T>` | `ARRAY<T>`. One that holds a null counts as null, unless `T` is an `Option` |
/// | `Option<T>` | `T`, with `None` for null |
pub trait Value: Sized + Send + 'static {
    /// The type of its arrays.
    fn data_type() -> DataType;

    /// The elements of an array of that type, with `None` for each that this type cannot hold.
    fn from_array(array: &dyn Array) -> Vec<Option<Self>>;

    /// An array of that type, with null for `None`.
    fn to_array(values: Vec<Option<Self>>) -> ArrayRef;
}

/// Some columns, by position: one [`Value`], a tuple of up to twelve, or `()` for none.
pub trait Row: Sized + Send + 'static {
    /// How many columns it has.
    const WIDTH: usize;

    /// Their types.
    fn data_types() -> Vec<DataType>;

    /// The `rows` rows of columns of those types, with `None` for each that has a null where there is no `Option`.
    fn from_columns(columns: &[ArrayRef], rows: usize) -> Vec<Option<Self>>;

    /// Columns of those types.
    fn to_columns(rows: Vec<Self>) -> Vec<ArrayRef>;

    /// The rows of a batch, cast as an ANSI `CAST` in UTC would. A null where there is no `Option` is an error.
    fn from_batch(batch: &RecordBatch) -> Result<Vec<Self>> {
        read_all(&cast_all(batch.columns(), &Self::data_types())?, batch.num_rows())
    }

    /// A batch of these rows, cast to `schema` in the same way.
    fn to_batch(rows: Vec<Self>, schema: &SchemaRef) -> Result<RecordBatch> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
        let types: Vec<_> = schema.fields().iter().map(|field| field.data_type().clone()).collect();
        Ok(RecordBatch::try_new_with_options(schema.clone(), cast_all(&Self::to_columns(rows), &types)?, &options)?)
    }
}

fn cast_all(columns: &[ArrayRef], types: &[DataType]) -> Result<Vec<ArrayRef>> {
    if columns.len() != types.len() {
        return Err(Error::failed(format_args!("the rows have {} column(s), not {}", columns.len(), types.len())));
    }
    let cast = |(index, (column, to))| {
        cast_array(column, to, CastMode::Ansi, &Session::default()).at(|| format!("column {}", index + 1usize))
    };
    columns.iter().zip(types).enumerate().map(cast).collect()
}

/// The rows of columns that have the right types already, where none may be left out.
pub(crate) fn read_all<R: Row>(columns: &[ArrayRef], rows: usize) -> Result<Vec<R>> {
    R::from_columns(columns, rows).into_iter().collect::<Option<_>>().ok_or_else(|| {
        let name = std::any::type_name::<R>();
        Error::failed(format_args!("a row has a null that `{name}` cannot hold; use an Option, or filter nulls out"))
    })
}

/// A `TIMESTAMP`: microseconds since the start of 1970 in UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Timestamp(pub i64);

impl Timestamp {
    /// The time this many milliseconds after the start of 1970.
    pub fn from_millis(millis: i64) -> Self {
        Self(millis.saturating_mul(1000))
    }

    /// Milliseconds since the start of 1970, rounded down.
    pub fn as_millis(self) -> i64 {
        self.0.div_euclid(1000)
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_micros().try_into().unwrap_or(i64::MAX)))
    }
}

impl Value for Timestamp {
    fn data_type() -> DataType {
        types::timestamp()
    }

    fn from_array(array: &dyn Array) -> Vec<Option<Self>> {
        array.as_primitive::<TimestampMicrosecondType>().iter().map(|micros| micros.map(Self)).collect()
    }

    fn to_array(values: Vec<Option<Self>>) -> ArrayRef {
        let micros: TimestampMicrosecondArray = values.into_iter().map(|time| time.map(|time| time.0)).collect();
        Arc::new(micros.with_data_type(Self::data_type()))
    }
}

macro_rules! numbers {
    ($($native:ty: $arrow:ty),*) => {$(
        impl Value for $native {
            fn data_type() -> DataType {
                <$arrow>::DATA_TYPE
            }

            fn from_array(array: &dyn Array) -> Vec<Option<Self>> {
                array.as_primitive::<$arrow>().iter().collect()
            }

            fn to_array(values: Vec<Option<Self>>) -> ArrayRef {
                Arc::new(PrimitiveArray::<$arrow>::from(values))
            }
        }
    )*};
}

numbers!(i8: Int8Type, i16: Int16Type, i32: Int32Type, i64: Int64Type, f32: Float32Type, f64: Float64Type);

impl Value for bool {
    fn data_type() -> DataType {
        DataType::Boolean
    }

    fn from_array(array: &dyn Array) -> Vec<Option<Self>> {
        array.as_boolean().iter().collect()
    }

    fn to_array(values: Vec<Option<Self>>) -> ArrayRef {
        Arc::new(BooleanArray::from(values))
    }
}

impl Value for String {
    fn data_type() -> DataType {
        types::STRING
    }

    fn from_array(array: &dyn Array) -> Vec<Option<Self>> {
        array.as_string_view().iter().map(|text| text.map(str::to_owned)).collect()
    }

    fn to_array(values: Vec<Option<Self>>) -> ArrayRef {
        Arc::new(StringViewArray::from(values))
    }
}

impl Value for Vec<u8> {
    fn data_type() -> DataType {
        DataType::Binary
    }

    fn from_array(array: &dyn Array) -> Vec<Option<Self>> {
        array.as_binary::<i32>().iter().map(|bytes| bytes.map(<[u8]>::to_vec)).collect()
    }

    fn to_array(values: Vec<Option<Self>>) -> ArrayRef {
        Arc::new(values.into_iter().collect::<BinaryArray>())
    }
}

impl<T: Value> Value for Vec<T> {
    fn data_type() -> DataType {
        types::list_of(T::data_type())
    }

    fn from_array(array: &dyn Array) -> Vec<Option<Self>> {
        array.as_list::<i32>().iter().map(|list| T::from_array(&list?).into_iter().collect()).collect()
    }

    fn to_array(values: Vec<Option<Self>>) -> ArrayRef {
        let offsets = OffsetBuffer::from_lengths(values.iter().map(|list| list.as_ref().map_or(0, Vec::len)));
        let nulls: NullBuffer = values.iter().map(Option::is_some).collect();
        let elements = T::to_array(values.into_iter().flatten().flatten().map(Some).collect());
        Arc::new(ListArray::new(types::element_field(T::data_type()), offsets, elements, Some(nulls)))
    }
}

impl<T: Value> Value for Option<T> {
    fn data_type() -> DataType {
        T::data_type()
    }

    fn from_array(array: &dyn Array) -> Vec<Option<Self>> {
        T::from_array(array).into_iter().map(Some).collect()
    }

    fn to_array(values: Vec<Option<Self>>) -> ArrayRef {
        T::to_array(values.into_iter().map(Option::flatten).collect())
    }
}

impl<T: Value> Row for T {
    const WIDTH: usize = 1;

    fn data_types() -> Vec<DataType> {
        vec![T::data_type()]
    }

    fn from_columns(columns: &[ArrayRef], _: usize) -> Vec<Option<Self>> {
        T::from_array(&columns[0])
    }

    fn to_columns(rows: Vec<Self>) -> Vec<ArrayRef> {
        vec![T::to_array(rows.into_iter().map(Some).collect())]
    }
}

impl Row for () {
    const WIDTH: usize = 0;

    fn data_types() -> Vec<DataType> {
        Vec::new()
    }

    fn from_columns(_: &[ArrayRef], rows: usize) -> Vec<Option<Self>> {
        vec![Some(()); rows]
    }

    fn to_columns(_: Vec<Self>) -> Vec<ArrayRef> {
        Vec::new()
    }
}

/// Implements [`Row`] for the tuple of the fields in brackets, and then for each longer one.
macro_rules! tuples {
    ([$($index:tt $field:ident)+] $($next_index:tt $next_field:ident $($rest:tt)*)?) => {
        impl<$($field: Value),+> Row for ($($field,)+) {
            const WIDTH: usize = [$($index),+].len();

            fn data_types() -> Vec<DataType> {
                vec![$($field::data_type()),+]
            }

            fn from_columns(columns: &[ArrayRef], rows: usize) -> Vec<Option<Self>> {
                let mut values = ($($field::from_array(&columns[$index]),)+);
                (0..rows).map(|row| Some(($(values.$index[row].take()?,)+))).collect()
            }

            fn to_columns(rows: Vec<Self>) -> Vec<ArrayRef> {
                let mut values = ($(Vec::<Option<$field>>::with_capacity(rows.len()),)+);
                for row in rows {
                    $(values.$index.push(Some(row.$index));)+
                }
                vec![$($field::to_array(values.$index)),+]
            }
        }
        tuples!(@longer [$($index $field)+] $($next_index $next_field $($rest)*)?);
    };
    (@longer [$($done:tt)+]) => {};
    (@longer [$($done:tt)+] $index:tt $field:ident $($rest:tt)*) => {
        tuples!([$($done)+ $index $field] $($rest)*);
    };
}

tuples!([0 A] 1 B 2 C 3 D 4 E 5 F 6 G 7 H 8 I 9 J 10 K 11 L);
