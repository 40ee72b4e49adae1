//! Storing columns in fewer bytes.
//!
//! State is mostly times, counts and ids that lie close together, and writing it is much of what a batch with large
//! state waits for. So each run of rows is stored with the narrowest types that hold it:
//!
//! - A `BIGINT` or `TIMESTAMP` column with no nulls becomes unsigned numbers `n`. Its metadata has `BASE STEP` under the
//!   type's name, and each value is `BASE + n * STEP`.
//! - Binary values of one length, as keys often are, lose their offsets. Their metadata has the key `binary`.
//!
//! Both take a few nanoseconds a row, where general compression would cost more than the writing that it saves.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, FixedSizeBinaryArray, Int64Array, PrimitiveArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{
    ArrowNativeType, ArrowPrimitiveType, DataType, Field, FieldRef, Int64Type, Schema, TimeUnit, UInt8Type, UInt16Type,
    UInt32Type,
};
use tidewheel_error::{Error, Result};

/// With fewer rows, the metadata would take more than is saved.
const LEAST_ROWS: usize = 64;

const BINARY: &str = "binary";

type Column = (FieldRef, ArrayRef);

/// The types that are narrowed, under their stored names.
fn wide_types() -> [(&'static str, DataType); 2] {
    [("bigint", DataType::Int64), ("timestamp", DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())))]
}

pub(super) fn narrow(rows: RecordBatch) -> Result<RecordBatch> {
    if rows.num_rows() < LEAST_ROWS { Ok(rows) } else { change_columns(rows, narrow_column) }
}

/// Undoes [`narrow`].
pub(super) fn widen(rows: RecordBatch) -> Result<RecordBatch> {
    change_columns(rows, widen_column)
}

fn change_columns(rows: RecordBatch, change: fn(&Field, &ArrayRef) -> Result<Option<Column>>) -> Result<RecordBatch> {
    let columns = rows.schema_ref().fields().iter().zip(rows.columns());
    let columns =
        columns.map(|(field, array)| Ok(change(field, array)?.unwrap_or_else(|| (field.clone(), array.clone()))));
    let (fields, arrays): (Vec<_>, _) = columns.collect::<Result<_>>()?;
    Ok(RecordBatch::try_new(Arc::new(Schema::new(fields)), arrays)?)
}

fn retyped(field: &Field, array: ArrayRef, metadata: impl IntoIterator<Item = (String, String)>) -> Column {
    let field = Field::new(field.name(), array.data_type().clone(), field.is_nullable());
    (Arc::new(field.with_metadata(HashMap::from_iter(metadata))), array)
}

fn narrow_column(field: &Field, array: &ArrayRef) -> Result<Option<Column>> {
    if array.null_count() > 0 {
        return Ok(None);
    }
    if let Some(binary) = array.as_binary_opt::<i32>() {
        let (offsets, length) = (binary.value_offsets(), binary.value_length(0));
        if length == 0 || offsets.windows(2).any(|pair| pair[1] - pair[0] != length) {
            return Ok(None);
        }
        let bytes = binary.values().slice_with_length(offsets[0] as usize, length as usize * binary.len());
        let fixed = Arc::new(FixedSizeBinaryArray::try_new(length, bytes, None)?);
        return Ok(Some(retyped(field, fixed, [(BINARY.to_owned(), String::new())])));
    }
    let Some((name, _)) = wide_types().into_iter().find(|(_, wide)| wide == array.data_type()) else { return Ok(None) };
    let numbers = cast(array, &DataType::Int64)?;
    let values = numbers.as_primitive::<Int64Type>().values();
    let (base, most) = values.iter().fold((i64::MAX, i64::MIN), |(least, most), &v| (least.min(v), most.max(v)));
    let span = most.abs_diff(base);
    let (step, narrow) = match span {
        ..=0xFF => (1, distances::<UInt8Type>(values, base)),
        _ if let Some(steps) = few_steps(values, base, span) => steps,
        0x100..=0xFFFF => (1, distances::<UInt16Type>(values, base)),
        0x1_0000..=0xFFFF_FFFF => (1, distances::<UInt32Type>(values, base)),
        _ => return Ok(None),
    };
    Ok(Some(retyped(field, narrow, [(name.to_owned(), format!("{base} {step}"))])))
}

fn distances<T: ArrowPrimitiveType>(values: &[i64], base: i64) -> ArrayRef {
    let distances = values.iter().map(|value| T::Native::usize_as(value.wrapping_sub(base) as usize));
    Arc::new(PrimitiveArray::<T>::new(distances.collect::<Vec<_>>().into(), None))
}

/// The step and each value's number of steps, if the values are on a short grid, as the starts of windows are.
fn few_steps(values: &[i64], base: i64, span: u64) -> Option<(i64, ArrayRef)> {
    let span = i64::try_from(span).ok()?;
    // A sample all but settles the step, and rules most columns out. Every value is then checked against it.
    let step = values.iter().step_by(values.len() / LEAST_ROWS).try_fold(span, |step, value| {
        Some(common_divisor(step, value - base)).filter(|step| span / step <= u8::MAX.into())
    })?;
    let inverse = 1.0 / step as f64;
    let steps: Vec<u8> = values.iter().map(|value| ((value - base) as f64 * inverse + 0.5) as u8).collect();
    let is_exact = values.iter().zip(&steps).all(|(value, &n)| step.checked_mul(n.into()) == Some(value - base));
    is_exact.then(|| (step, Arc::new(PrimitiveArray::<UInt8Type>::from(steps)) as ArrayRef))
}

fn common_divisor(a: i64, b: i64) -> i64 {
    if b == 0 { a } else { common_divisor(b, a % b) }
}

fn widen_column(field: &Field, array: &ArrayRef) -> Result<Option<Column>> {
    if field.metadata().contains_key(BINARY) {
        return Ok(Some(retyped(field, cast(array, &DataType::Binary)?, [])));
    }
    let stored = wide_types().into_iter().find_map(|(name, wide)| Some((field.metadata().get(name)?, wide)));
    let Some((scale, wide)) = stored else { return Ok(None) };
    let parsed = scale.split_once(' ').and_then(|(base, step)| Some((base.parse().ok()?, step.parse().ok()?)));
    let (base, step): (i64, i64) =
        parsed.ok_or_else(|| Error::failed(format_args!("its column `{}` has no base and step", field.name())))?;
    let steps = cast(array, &DataType::Int64)?;
    let values: Int64Array = steps.as_primitive::<Int64Type>().unary(|n| base.wrapping_add(n.wrapping_mul(step)));
    Ok(Some(retyped(field, cast(&values, &wide)?, [])))
}

#[cfg(test)]
mod tests {
    use arrow::array::BinaryArray;

    use super::*;

    /// The type that a column is stored as. It must come back as it was.
    fn stored_type(column: ArrayRef) -> DataType {
        let rows = RecordBatch::try_from_iter([("c", column)]).unwrap();
        let stored = narrow(rows.slice(1, rows.num_rows() - 1)).unwrap();
        assert_eq!(widen(stored.clone()).unwrap(), rows.slice(1, rows.num_rows() - 1));
        stored.column(0).data_type().clone()
    }

    #[test]
    fn numbers_take_the_narrowest_type_that_gives_them_back() {
        type Values = fn(i64) -> i64;
        let cases: [(Values, DataType); 11] = [
            (|_| i64::MIN, DataType::UInt8),
            (|row| i64::MAX - row % 256, DataType::UInt8),
            (|row| -7 - row % 257, DataType::UInt16),
            (|row| row % 3 * 600_000_000 - 5, DataType::UInt8),
            (|row| row % 256 * (i64::MAX / 255), DataType::UInt8),
            (|row| row % 257 * 1000, DataType::UInt32),
            (|row| row % 3 * 600_000_000 + i64::from(row == 250), DataType::UInt32),
            (|row| row.min(3) % 3 * 0x7FFF_FFFF + row % 2, DataType::UInt32),
            (|row| if row == 9 { 1 << 32 } else { row % 2 }, DataType::Int64),
            (|row| if row % 2 == 0 { i64::MIN } else { i64::MAX }, DataType::Int64),
            (|row| if row % 2 == 0 { i64::MIN } else { row }, DataType::Int64),
        ];
        for (number, (value, expected)) in cases.into_iter().enumerate() {
            for (_, wide) in wide_types() {
                let column = cast(&Int64Array::from_iter_values((0..300).map(value)), &wide).unwrap();
                let expected = if expected == DataType::Int64 { wide } else { expected.clone() };
                assert_eq!(stored_type(column), expected, "case {number}");
            }
        }
        let with_null = Int64Array::from_iter((0..300).map(|row| Some(row).filter(|&row| row != 5)));
        assert_eq!(stored_type(Arc::new(with_null)), DataType::Int64);
    }

    #[test]
    fn keys_of_one_length_lose_their_offsets() {
        let keys =
            |length: fn(u8) -> usize| Arc::new(BinaryArray::from_iter_values((0..200).map(|n| vec![n; length(n)])));
        assert_eq!(stored_type(keys(|_| 9)), DataType::FixedSizeBinary(9));
        assert_eq!(stored_type(keys(|n| 9 + usize::from(n == 199))), DataType::Binary);
        assert_eq!(stored_type(keys(|_| 0)), DataType::Binary);
    }
}
