//! Reading and building the arrays that accumulators take and give.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, Float64Array, ListArray, make_array};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer, OffsetBuffer, ScalarBuffer};
use arrow::compute::cast;
use arrow::datatypes::{ArrowNativeType, DataType};
use tidewheel_error::{Error, Result};
use tidewheel_functions::types::element_field;
use tidewheel_functions::{CastMode, Session, cast_array};

/// The values of a fixed-width array. Going by the native type lets `BIGINT`, timestamps and intervals share code.
pub(crate) fn natives<N: ArrowNativeType>(array: &dyn Array) -> ScalarBuffer<N> {
    debug_assert_eq!(array.data_type().primitive_width(), Some(size_of::<N>()));
    let data = array.to_data();
    ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())
}

/// A fixed-width array of any type whose values are `N`s.
pub(crate) fn from_natives<N: ArrowNativeType>(
    data_type: &DataType,
    values: Vec<N>,
    nulls: Option<NullBuffer>,
) -> Result<ArrayRef> {
    let data = ArrayData::builder(data_type.clone()).len(values.len()).add_buffer(Buffer::from_vec(values));
    Ok(make_array(data.nulls(nulls).build()?))
}

/// Numbers as doubles. A time or an interval gives its count of microseconds, days or months.
pub(crate) fn to_doubles(array: &ArrayRef) -> Result<ScalarBuffer<f64>> {
    Ok(match array.data_type() {
        number if number.is_numeric() => {
            natives(&cast_array(array, &DataType::Float64, CastMode::Legacy, &Session::default())?)
        }
        DataType::Date32 | DataType::Interval(_) => {
            natives::<i32>(array).iter().map(|&count| f64::from(count)).collect()
        }
        _ => natives::<i64>(array).iter().map(|&count| count as f64).collect(),
    })
}

/// The inverse of [`to_doubles`]. A decimal is rounded, or null if it does not fit; a count is truncated.
pub(crate) fn from_doubles(doubles: Float64Array, to: &DataType) -> Result<ArrayRef> {
    let (values, nulls) = (doubles.values().iter(), doubles.nulls().cloned());
    match to {
        DataType::Decimal128(..) => {
            cast_array(&(Arc::new(doubles) as ArrayRef), to, CastMode::Legacy, &Session::default())
        }
        DataType::Int64 | DataType::Timestamp(..) | DataType::Duration(_) => {
            from_natives(to, values.map(|&value| value as i64).collect(), nulls)
        }
        DataType::Date32 | DataType::Interval(_) => {
            from_natives(to, values.map(|&value| value as i32).collect(), nulls)
        }
        _ => Ok(cast(&doubles, to)?),
    }
}

/// The nulls of an array, given which of its elements are valid.
pub(crate) fn nulls_where_not(len: usize, is_valid: impl FnMut(usize) -> bool) -> Option<NullBuffer> {
    Some(NullBuffer::new(BooleanBuffer::collect_bool(len, is_valid))).filter(|nulls| nulls.null_count() > 0)
}

/// Null where any of the arrays is.
pub(crate) fn any_null(arrays: &[ArrayRef]) -> Option<NullBuffer> {
    arrays.iter().fold(None, |nulls, array| NullBuffer::union(nulls.as_ref(), array.logical_nulls().as_ref()))
}

/// Where each of several lists starts and ends among all their elements.
pub(crate) fn offsets(lengths: impl Iterator<Item = usize> + Clone) -> Result<OffsetBuffer<i32>> {
    if i32::try_from(lengths.clone().sum::<usize>()).is_err() {
        return Err(Error::failed(
            "an aggregate has collected more than 2,147,483,647 values; group by more keys or use shorter windows",
        ));
    }
    Ok(OffsetBuffer::from_lengths(lengths))
}

/// An `ARRAY` column.
pub(crate) fn list(elements: ArrayRef, offsets: &OffsetBuffer<i32>, nulls: Option<NullBuffer>) -> Result<ArrayRef> {
    let field = element_field(elements.data_type().clone());
    Ok(Arc::new(ListArray::try_new(field, offsets.clone(), elements, nulls)?))
}

/// Several `ARRAY` columns whose lists have the same lengths: in effect, a list of rows for each group.
pub(crate) struct Lists {
    /// For each column, the elements of all its lists.
    pub elements: Vec<ArrayRef>,
    /// It starts at 0.
    pub offsets: OffsetBuffer<i32>,
}

impl Lists {
    /// Takes columns apart. Only the elements that their lists refer to are kept, so a slice costs its own size.
    pub fn from_columns(columns: &[ArrayRef]) -> Self {
        let elements = columns.iter().map(|column| {
            let column = column.as_list::<i32>();
            let (first, last) = (column.value_offsets()[0] as usize, column.value_offsets()[column.len()] as usize);
            column.values().slice(first, last - first)
        });
        let offsets = OffsetBuffer::from_lengths(columns[0].as_list::<i32>().offsets().lengths());
        Self { elements: elements.collect(), offsets }
    }

    pub fn into_columns(self) -> Result<Vec<ArrayRef>> {
        self.elements.into_iter().map(|elements| list(elements, &self.offsets, None)).collect()
    }

    /// The positions of one list's elements.
    pub fn range(&self, list: usize) -> Range<usize> {
        self.offsets[list] as usize..self.offsets[list + 1] as usize
    }

    /// The positions of each list's elements.
    pub fn ranges(&self) -> impl ExactSizeIterator<Item = Range<usize>> + Clone {
        (0..self.offsets.len() - 1).map(|list| self.range(list))
    }

    /// For each element, the group of its list.
    pub fn element_groups(&self, groups: impl IntoIterator<Item = u32>) -> Vec<u32> {
        self.ranges().zip(groups).flat_map(|(range, group)| range.map(move |_| group)).collect()
    }
}
