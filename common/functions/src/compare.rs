//! Spark's order of values: NaN equals itself and is greater than any number, `-0.0` equals `0.0`, strings go by their
//! bytes, and within an array or a struct a null comes first.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, ListArray, MapArray, StructArray, make_comparator};
use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, Float32Type, Float64Type};
use tidewheel_error::Result;

use crate::types;

/// Compares a row of one array with a row of another.
pub type Comparator = Box<dyn Fn(usize, usize) -> Ordering + Send + Sync>;

/// A comparator for two arrays of one type. `options` places only the nulls at the top level.
pub fn comparator(left: &ArrayRef, right: &ArrayRef, options: SortOptions) -> Result<Comparator> {
    if *left.data_type() == DataType::Null {
        return Ok(Box::new(|_, _| Ordering::Equal));
    }
    let (left, right) = (normalize(left), normalize(right));
    // Arrow applies `nulls_first` at every level, which is Spark's order only when it follows the direction.
    let natural = SortOptions { nulls_first: !options.descending, ..options };
    if options == natural || !left.data_type().is_nested() {
        return Ok(make_comparator(&left, &right, options)?);
    }
    let compare = make_comparator(&left, &right, natural)?;
    Ok(Box::new(move |i, j| if left.is_null(i) || right.is_null(j) { compare(i, j).reverse() } else { compare(i, j) }))
}

/// The ascending comparator with nulls first.
pub(crate) fn ascending(left: &ArrayRef, right: &ArrayRef) -> Result<Comparator> {
    comparator(left, right, SortOptions { descending: false, nulls_first: true })
}

/// Compares two doubles.
#[inline]
pub fn doubles(left: f64, right: f64) -> Ordering {
    left.partial_cmp(&right).unwrap_or_else(|| left.is_nan().cmp(&right.is_nan()))
}

/// The same values with one NaN and no `-0.0`, at any depth, so that equal values have equal bits.
pub fn normalize(array: &ArrayRef) -> ArrayRef {
    if !types::contains(array.data_type(), &DataType::is_floating) {
        return array.clone();
    }
    let nulls = array.nulls().cloned();
    let fields = |array: &StructArray| {
        StructArray::new(
            array.fields().clone(),
            array.columns().iter().map(normalize).collect(),
            array.nulls().cloned(),
        )
    };
    // Adding zero turns -0.0 into 0.0 and changes nothing else.
    match array.data_type() {
        DataType::Float32 => {
            let canonical = |value: f32| if value.is_nan() { f32::NAN } else { value + 0.0 };
            Arc::new(array.as_primitive::<Float32Type>().unary::<_, Float32Type>(canonical))
        }
        DataType::Float64 => {
            let canonical = |value: f64| if value.is_nan() { f64::NAN } else { value + 0.0 };
            Arc::new(array.as_primitive::<Float64Type>().unary::<_, Float64Type>(canonical))
        }
        DataType::List(field) => {
            let list = array.as_list::<i32>();
            Arc::new(ListArray::new(field.clone(), list.offsets().clone(), normalize(list.values()), nulls))
        }
        DataType::Map(field, sorted) => {
            let map = array.as_map();
            Arc::new(MapArray::new(field.clone(), map.offsets().clone(), fields(map.entries()), nulls, *sorted))
        }
        DataType::Struct(_) => Arc::new(fields(array.as_struct())),
        _ => array.clone(),
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::Float64Array;

    use super::*;

    fn sorted(array: ArrayRef, descending: bool, nulls_first: bool) -> Vec<usize> {
        let compare = comparator(&array, &array, SortOptions { descending, nulls_first }).unwrap();
        let mut rows: Vec<_> = (0..array.len()).collect();
        rows.sort_by(|&i, &j| compare(i, j));
        rows
    }

    #[test]
    fn nan_is_greatest_and_zeros_tie() {
        let values = Float64Array::from(vec![Some(-f64::NAN), Some(0.0), None, Some(-0.0), Some(f64::INFINITY)]);
        assert_eq!(sorted(Arc::new(values), false, true), [2, 1, 3, 4, 0]);
    }

    #[test]
    fn nested_nulls_are_least_wherever_top_level_nulls_go() {
        let rows = [Some(vec![Some(1.0)]), None, Some(vec![None])];
        let lists: ArrayRef = Arc::new(ListArray::from_iter_primitive::<Float64Type, _, _>(rows));
        assert_eq!(sorted(lists.clone(), false, false), [2, 0, 1]);
        assert_eq!(sorted(lists.clone(), true, true), [1, 0, 2]);
        assert_eq!(sorted(lists, true, false), [0, 2, 1]);
    }
}
