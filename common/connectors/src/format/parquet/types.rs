//! Between the types that a Parquet file has and those that a schema asks for.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, ListArray, MapArray, StructArray, make_array, new_null_array};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, FieldRef, Fields, Int64Type, IntervalUnit, TimeUnit};
use arrow::error::ArrowError;
use tidewheel_error::{Error, Result};
use tidewheel_functions::types::{self, STRING};

const MICROS_PER_DAY: i64 = 86_400_000_000;

/// The same nesting and names, with each leaf's type replaced, in the order of the file's columns.
pub(super) fn map_leaves(field: &FieldRef, leaf: &mut dyn FnMut(&DataType) -> DataType) -> FieldRef {
    let data_type = match field.data_type() {
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(|field| map_leaves(field, leaf)).collect()),
        DataType::List(element) => DataType::List(map_leaves(element, leaf)),
        DataType::Map(entries, sorted) => DataType::Map(map_leaves(entries, leaf), *sorted),
        other => leaf(other),
    };
    Arc::new(field.as_ref().clone().with_data_type(data_type))
}

/// The SQL type that a stored type is inferred as, if there is one.
pub(super) fn sql_type(stored: &DataType) -> Option<DataType> {
    use DataType::*;
    Some(match stored {
        Null | Boolean | Int8 | Int16 | Int32 | Int64 | Float32 | Float64 | Decimal128(..) | Date32 => stored.clone(),
        UInt8 => Int16,
        UInt16 => Int32,
        UInt32 => Int64,
        UInt64 => Decimal128(20, 0),
        Float16 => Float32,
        Utf8View => STRING,
        Binary | FixedSizeBinary(_) => Binary,
        Timestamp(_, Some(_)) => types::timestamp(),
        Timestamp(_, None) => types::TIMESTAMP_NTZ,
        List(element) => types::list_of(sql_type(element.data_type())?),
        Map(..) => {
            types::map_types(stored).and_then(|(key, value)| Some(types::map_of(sql_type(key)?, sql_type(value)?)))?
        }
        Struct(fields) => {
            let field = |field: &FieldRef| Some((field.name().clone(), sql_type(field.data_type())?));
            types::struct_of(fields.iter().map(field).collect::<Option<Vec<_>>>()?)
        }
        _ => return None,
    })
}

/// The position of a name, in any case.
pub(super) fn find(fields: &Fields, name: &str) -> Result<Option<usize>> {
    if let Some((exact, _)) = fields.find(name) {
        return Ok(Some(exact));
    }
    let lower = name.to_lowercase();
    let mut matches = fields.iter().enumerate().filter(|(_, field)| field.name().to_lowercase() == lower);
    match (matches.next(), matches.next()) {
        (Some((_, a)), Some((_, b))) => {
            let (a, b) = (a.name(), b.name());
            Err(Error::refused(format_args!("`{name}` could be `{a}` or `{b}`; spell it in `schema` as the file does")))
        }
        (only, _) => Ok(only.map(|(position, _)| position)),
    }
}

/// Refuses to read a stored type as one that would change its values. `path` names the column.
pub(super) fn check(stored: &DataType, wanted: &DataType, path: &str) -> Result<()> {
    use DataType::*;
    let inferred = sql_type(stored);
    let fits = match (stored, wanted) {
        (Struct(stored), Struct(wanted)) => {
            return wanted.iter().try_for_each(|field| match find(stored, field.name())? {
                Some(at) => check(stored[at].data_type(), field.data_type(), &format!("{path}.{}", field.name())),
                None => Ok(()),
            });
        }
        (List(stored), List(wanted)) => return check(stored.data_type(), wanted.data_type(), &format!("{path}[]")),
        (Map(..), Map(..)) => {
            let both = types::map_types(stored).zip(types::map_types(wanted));
            return both.map_or(Ok(()), |(stored, wanted)| {
                check(stored.0, wanted.0, &format!("{path}.key"))?;
                check(stored.1, wanted.1, &format!("{path}.value"))
            });
        }
        _ => inferred.as_ref().is_some_and(|inferred| widens(inferred, wanted)),
    };
    if fits {
        return Ok(());
    }
    let wanted = types::sql_name(wanted);
    Err(Error::refused(match inferred.as_ref().map(types::sql_name) {
        Some(stored) => format!(
            "the column `{path}` is {stored} in the file and cannot be read as {wanted}; declare it as {stored} in \
             `schema`, and CAST it in the query"
        ),
        None => {
            format!("the column `{path}` is {stored} in the file, which is not supported; leave it out of `schema`")
        }
    }))
}

fn widens(from: &DataType, to: &DataType) -> bool {
    use DataType::*;
    let whole_digits = |precision: &u8, scale: &i8| i32::from(*precision) - i32::from(*scale);
    match (from, to) {
        // Parquet stores the three small integers alike, so it is the values that must fit.
        (Null, _) | (Int8 | Int16 | Int32, Int8 | Int16 | Int32 | Int64 | Float64) | (Float32, Float64) => true,
        (Utf8View, Binary) | (Binary, Utf8View) | (Timestamp(..), Timestamp(..)) | (Date32, Timestamp(_, None)) => true,
        (Int32, Interval(IntervalUnit::YearMonth)) | (Int64, Duration(_)) => true,
        (Int8 | Int16 | Int32, Decimal128(precision, scale)) => whole_digits(precision, scale) >= 10,
        (Int64, Decimal128(precision, scale)) => whole_digits(precision, scale) >= 19,
        (Decimal128(p, s), Decimal128(precision, scale)) => {
            scale >= s && whole_digits(precision, scale) >= whole_digits(p, s)
        }
        _ => from == to,
    }
}

/// Gives an array exactly this type. A missing field of a struct becomes null.
pub(super) fn conform(array: &ArrayRef, wanted: &DataType) -> Result<ArrayRef> {
    use DataType::*;
    let cast = |array: &dyn Array, to: &DataType| {
        cast_with_options(array, to, &CastOptions { safe: false, ..CastOptions::default() })
    };
    let relabel = |array: &dyn Array| array.to_data().into_builder().data_type(wanted.clone()).build().map(make_array);
    Ok(match (array.data_type(), wanted) {
        (stored, _) if stored == wanted => array.clone(),
        (Null, _) => new_null_array(wanted, array.len()),
        (Struct(stored), Struct(fields)) => {
            let structs = array.as_struct();
            let column = |field: &FieldRef| match find(stored, field.name())? {
                Some(position) => conform(structs.column(position), field.data_type()),
                None => Ok(new_null_array(field.data_type(), array.len())),
            };
            let columns = fields.iter().map(column).collect::<Result<_>>()?;
            Arc::new(StructArray::try_new_with_length(fields.clone(), columns, array.nulls().cloned(), array.len())?)
        }
        (List(_), List(element)) => {
            let lists = array.as_list::<i32>();
            let values = conform(lists.values(), element.data_type())?;
            Arc::new(ListArray::try_new(element.clone(), lists.offsets().clone(), values, array.nulls().cloned())?)
        }
        (Map(..), Map(entries, _)) => {
            let (maps, Struct(fields)) = (array.as_map(), entries.data_type()) else {
                return Err(Error::internal("a map's entries are not structs"));
            };
            let columns =
                maps.entries().columns().iter().zip(fields).map(|(column, field)| conform(column, field.data_type()));
            let pairs = StructArray::try_new(fields.clone(), columns.collect::<Result<_>>()?, None)?;
            Arc::new(MapArray::try_new(entries.clone(), maps.offsets().clone(), pairs, array.nulls().cloned(), false)?)
        }
        // As in Spark, the stored number is kept whether or not the file and the schema agree on having a zone.
        (Timestamp(TimeUnit::Microsecond, _), Timestamp(..)) | (Interval(IntervalUnit::YearMonth), Int32) => {
            relabel(array)?
        }
        (stored @ (Timestamp(..) | Date32), Timestamp(..)) => {
            let numbers = cast(array, &Int64)?;
            let numbers = numbers.as_primitive::<Int64Type>();
            let times = |factor: i64| {
                let overflow = || ArrowError::ComputeError("a time is out of range".to_owned());
                numbers.try_unary::<_, Int64Type, _>(|number| number.checked_mul(factor).ok_or_else(overflow))
            };
            relabel(&match stored {
                Timestamp(TimeUnit::Nanosecond, _) => numbers.unary::<_, Int64Type>(|nanos| nanos.div_euclid(1000)),
                Timestamp(TimeUnit::Millisecond, _) => times(1000)?,
                Timestamp(..) => times(1_000_000)?,
                _ => times(MICROS_PER_DAY)?,
            })?
        }
        (FixedSizeBinary(_), Utf8View) => cast(&cast(array, &Binary)?, wanted)?,
        _ => cast(array, wanted)?,
    })
}
