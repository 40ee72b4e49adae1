//! The one Arrow type that stands for each of Spark's types.
//!
//! Every field but a map's key is nullable, and none has metadata, so two values of one Spark type always have equal
//! Arrow types.

mod coercion;
mod ddl;
mod json_form;

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, IntervalUnit, TimeUnit};

pub use coercion::wider_type;
pub(crate) use coercion::{casts_implicitly, common_type, comparison_type, tightest_type, wider_without_strings};
pub(crate) use ddl::parse_cast_target;
pub use ddl::{MAX_NESTING, parse_schema, parse_type, parse_type_or_schema};

/// `STRING`.
pub const STRING: DataType = DataType::Utf8View;
/// `TIMESTAMP_NTZ`: a local time with no zone.
pub const TIMESTAMP_NTZ: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);
/// A day-time interval.
pub const DAY_TIME: DataType = DataType::Duration(TimeUnit::Microsecond);
/// A year-month interval.
pub const YEAR_MONTH: DataType = DataType::Interval(IntervalUnit::YearMonth);
/// An interval of months, days and time, as `make_interval` gives.
pub const CALENDAR: DataType = DataType::Interval(IntervalUnit::MonthDayNano);

pub(crate) const BOOLEAN: DataType = DataType::Boolean;
pub(crate) const INT: DataType = DataType::Int32;
pub(crate) const BIGINT: DataType = DataType::Int64;
pub(crate) const DOUBLE: DataType = DataType::Float64;
pub(crate) const BINARY: DataType = DataType::Binary;
pub(crate) const DATE: DataType = DataType::Date32;

/// `TIMESTAMP`: an instant.
pub fn timestamp() -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))
}

/// The field that holds an array's elements.
pub fn element_field(element: DataType) -> FieldRef {
    Arc::new(Field::new("element", element, true))
}

/// `ARRAY<element>`.
pub fn list_of(element: DataType) -> DataType {
    DataType::List(element_field(element))
}

/// The field that holds a map's entries.
pub fn entries_field(key: DataType, value: DataType) -> FieldRef {
    let fields = vec![Field::new("key", key, false), Field::new("value", value, true)];
    Arc::new(Field::new("entries", DataType::Struct(fields.into()), false))
}

/// `MAP<key, value>`.
pub fn map_of(key: DataType, value: DataType) -> DataType {
    DataType::Map(entries_field(key, value), false)
}

/// `STRUCT<name: type, ...>`.
pub fn struct_of(fields: impl IntoIterator<Item = (impl Into<String>, DataType)>) -> DataType {
    DataType::Struct(fields.into_iter().map(|(name, data_type)| Field::new(name, data_type, true)).collect())
}

/// The type of a time window.
pub fn window() -> DataType {
    struct_of([("start", timestamp()), ("end", timestamp())])
}

/// The type of an array's elements.
pub fn element_type(data_type: &DataType) -> Option<&DataType> {
    match data_type {
        DataType::List(element) => Some(element.data_type()),
        _ => None,
    }
}

/// The types of a map's keys and values.
pub fn map_types(data_type: &DataType) -> Option<(&DataType, &DataType)> {
    let DataType::Map(entries, _) = data_type else { return None };
    let DataType::Struct(fields) = entries.data_type() else { return None };
    Some((fields.first()?.data_type(), fields.get(1)?.data_type()))
}

/// `TINYINT`, `SMALLINT`, `INT` or `BIGINT`.
pub fn is_integral(data_type: &DataType) -> bool {
    data_type.is_signed_integer()
}

/// An integral type, `FLOAT`, `DOUBLE` or `DECIMAL`.
pub fn is_numeric(data_type: &DataType) -> bool {
    data_type.is_numeric()
}

/// Whether values can be compared and sorted: anything that holds no map and no calendar interval.
pub fn is_orderable(data_type: &DataType) -> bool {
    !contains(data_type, &|part| matches!(part, DataType::Map(..)) || *part == CALENDAR)
}

/// Whether `test` holds for the type or for any type within it.
pub(crate) fn contains(data_type: &DataType, test: &dyn Fn(&DataType) -> bool) -> bool {
    test(data_type)
        || match data_type {
            DataType::List(field) | DataType::Map(field, _) => contains(field.data_type(), test),
            DataType::Struct(fields) => fields.iter().any(|field| contains(field.data_type(), test)),
            _ => false,
        }
}

pub(crate) fn is_datetime(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Date32 | DataType::Timestamp(..))
}

/// A day-time or a year-month interval.
pub(crate) fn is_ansi_interval(data_type: &DataType) -> bool {
    *data_type == DAY_TIME || *data_type == YEAR_MONTH
}

/// The name in Spark's messages and DDL, such as `ARRAY<STRUCT<id: INT>>`.
pub fn sql_name(data_type: &DataType) -> String {
    name(data_type, true)
}

/// The name that `typeof` gives, such as `array<struct<id:int>>`.
pub fn simple_name(data_type: &DataType) -> String {
    name(data_type, false)
}

fn name(data_type: &DataType, sql: bool) -> String {
    let word = |word: &str| if sql { word.to_owned() } else { word.to_lowercase() };
    let comma = if sql { ", " } else { "," };
    if let Some((key, value)) = map_types(data_type) {
        return format!("{}<{}{comma}{}>", word("MAP"), name(key, sql), name(value, sql));
    }
    match data_type {
        DataType::Null => word("VOID"),
        DataType::Boolean => word("BOOLEAN"),
        DataType::Int8 => word("TINYINT"),
        DataType::Int16 => word("SMALLINT"),
        DataType::Int32 => word("INT"),
        DataType::Int64 => word("BIGINT"),
        DataType::Float32 => word("FLOAT"),
        DataType::Float64 => word("DOUBLE"),
        DataType::Decimal128(precision, scale) => format!("{}({precision},{scale})", word("DECIMAL")),
        DataType::Utf8View => word("STRING"),
        DataType::Binary => word("BINARY"),
        DataType::Date32 => word("DATE"),
        DataType::Timestamp(_, Some(_)) => word("TIMESTAMP"),
        DataType::Timestamp(_, None) => word("TIMESTAMP_NTZ"),
        DataType::Duration(_) => word("INTERVAL DAY TO SECOND"),
        DataType::Interval(IntervalUnit::YearMonth) => word("INTERVAL YEAR TO MONTH"),
        DataType::Interval(_) => word("INTERVAL"),
        DataType::List(element) => format!("{}<{}>", word("ARRAY"), name(element.data_type(), sql)),
        DataType::Struct(fields) => {
            let field = |field: &FieldRef| {
                let plain = !field.name().is_empty() && field.name().chars().all(|c| c.is_alphanumeric() || c == '_');
                match (sql, plain) {
                    (false, _) => format!("{}:{}", field.name(), name(field.data_type(), sql)),
                    (true, true) => format!("{}: {}", field.name(), name(field.data_type(), sql)),
                    (true, false) => format!("`{}`: {}", field.name().replace('`', "``"), name(field.data_type(), sql)),
                }
            };
            format!("{}<{}>", word("STRUCT"), fields.iter().map(field).collect::<Vec<_>>().join(comma))
        }
        other => other.to_string(),
    }
}
