//! PostgreSQL's type for each column, and rows in the text form that `COPY` takes.

use std::io::Write;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{
    DataType, Date32Type, DurationMicrosecondType, IntervalMonthDayNanoType, IntervalUnit, IntervalYearMonthType,
    TimestampMicrosecondType,
};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use chrono::{DateTime, Datelike};
use tidewheel_codec::JsonEncoder;
use tidewheel_error::{Context, Error, Result};
use tidewheel_functions::Session;

const MICROS_PER_DAY: i64 = 86_400_000_000;

/// Appends the text of one row's value, which is not null.
type Printer<'a> = Box<dyn Fn(usize, &mut Vec<u8>) -> Result<()> + 'a>;

/// The type of a column in a table that the sink makes.
pub(super) fn sql_type(data_type: &DataType) -> String {
    match data_type {
        DataType::Boolean => "boolean",
        DataType::Int8 | DataType::Int16 => "smallint",
        DataType::Int32 => "integer",
        DataType::Int64 => "bigint",
        DataType::Float32 => "real",
        DataType::Float64 => "double precision",
        DataType::Decimal128(precision, scale) => return format!("numeric({precision}, {scale})"),
        DataType::Binary => "bytea",
        DataType::Date32 => "date",
        DataType::Timestamp(_, Some(_)) => "timestamptz",
        DataType::Timestamp(_, None) => "timestamp",
        DataType::Duration(_) | DataType::Interval(_) => "interval",
        DataType::List(element) if !element.data_type().is_nested() => return sql_type(element.data_type()) + "[]",
        _ if data_type.is_nested() => "jsonb",
        _ => "text",
    }
    .to_owned()
}

/// Finds text that holds a zero character, which PostgreSQL has no way to store.
pub(super) fn check(rows: &RecordBatch) -> Result<()> {
    fn has_zero(array: &ArrayRef) -> bool {
        match array.data_type() {
            DataType::Utf8View => array.as_string_view().iter().flatten().any(|text| text.contains('\0')),
            DataType::List(_) => array.as_list::<i32>().iter().flatten().any(|elements| has_zero(&elements)),
            DataType::Map(..) => array.as_map().iter().flatten().any(|entries| entries.columns().iter().any(has_zero)),
            DataType::Struct(_) => array.as_struct().flatten().1.iter().any(has_zero),
            _ => false,
        }
    }
    match rows.columns().iter().position(has_zero).map(|index| rows.schema_ref().field(index).name()) {
        Some(name) => Err(Error::failed(format_args!(
            "column `{name}` holds the character U+0000, which PostgreSQL cannot store; remove it, as in \
             replace({name}, char(0), ''), or cast the text to BINARY"
        ))),
        None => Ok(()),
    }
}

/// Appends a line for each row. Times are in UTC, and say nothing of their zone.
pub(super) fn write_lines(rows: &RecordBatch, session: &Session, out: &mut Vec<u8>) -> Result<()> {
    let (columns, json) = (rows.columns(), JsonEncoder::new(session));
    let printers: Vec<Printer<'_>> = columns.iter().map(|column| printer(column, &json)).collect::<Result<_>>()?;
    let nulls: Vec<_> = columns.iter().map(|column| column.logical_nulls()).collect();
    let mut text = Vec::new();
    for row in 0..rows.num_rows() {
        for (index, (print, nulls)) in printers.iter().zip(&nulls).enumerate() {
            if index > 0 {
                out.push(b'\t');
            }
            if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
                out.extend(br"\N");
                continue;
            }
            text.clear();
            print(row, &mut text).at(|| format!("column `{}`", rows.schema_ref().field(index).name()))?;
            for &byte in &text {
                match byte {
                    b'\\' => out.extend(br"\\"),
                    b'\t' => out.extend(br"\t"),
                    b'\n' => out.extend(br"\n"),
                    b'\r' => out.extend(br"\r"),
                    _ => out.push(byte),
                }
            }
        }
        out.push(b'\n');
    }
    Ok(())
}

fn printer<'a>(array: &'a ArrayRef, json: &'a JsonEncoder) -> Result<Printer<'a>> {
    Ok(match array.data_type() {
        DataType::Binary => Box::new(|row, out| {
            out.extend(br"\x");
            Ok(array.as_binary::<i32>().value(row).iter().try_for_each(|byte| write!(out, "{byte:02x}"))?)
        }),
        DataType::Utf8View => Box::new(|row, out| Ok(out.write_all(array.as_string_view().value(row).as_bytes())?)),
        DataType::Date32 => Box::new(|row, out| {
            time(i64::from(array.as_primitive::<Date32Type>().value(row)).saturating_mul(MICROS_PER_DAY), false, out)
        }),
        DataType::Timestamp(..) => {
            Box::new(|row, out| time(array.as_primitive::<TimestampMicrosecondType>().value(row), true, out))
        }
        DataType::Duration(_) => Box::new(|row, out| {
            Ok(write!(out, "{} microseconds", array.as_primitive::<DurationMicrosecondType>().value(row))?)
        }),
        DataType::Interval(IntervalUnit::YearMonth) => {
            Box::new(|row, out| Ok(write!(out, "{} months", array.as_primitive::<IntervalYearMonthType>().value(row))?))
        }
        DataType::Interval(IntervalUnit::MonthDayNano) => Box::new(|row, out| {
            let it = array.as_primitive::<IntervalMonthDayNanoType>().value(row);
            Ok(write!(out, "{:+} months {:+} days {:+} microseconds", it.months, it.days, it.nanoseconds / 1000)?)
        }),
        DataType::List(element) if !element.data_type().is_nested() => list(array, json)?,
        data_type if data_type.is_nested() => {
            let values = json.values(array)?;
            Box::new(move |row, out| {
                values.write(row, out);
                Ok(())
            })
        }
        _ => {
            // Only numbers and booleans are left, whose text Arrow cannot fail to give.
            let formatter = ArrayFormatter::try_new(array, &FormatOptions::new())?;
            Box::new(move |row, out| Ok(write!(out, "{}", formatter.value(row))?))
        }
    })
}

/// A time outside PostgreSQL's years, which run from 4713 BC, becomes one of its infinities.
fn time(micros: i64, with_time_of_day: bool, out: &mut Vec<u8>) -> Result<()> {
    let Some(time) = DateTime::from_timestamp_micros(micros).filter(|time| time.year() >= -4712) else {
        return Ok(out.write_all(if micros < 0 { b"-infinity" } else { b"infinity" })?);
    };
    let (is_common_era, year) = time.year_ce();
    write!(out, "{year:04}-{:02}-{:02}", time.month(), time.day())?;
    if with_time_of_day {
        write!(out, " {}", time.time())?;
    }
    Ok(out.write_all(if is_common_era { b"" } else { b" BC" })?)
}

/// An array literal, with every element in quotes.
fn list<'a>(array: &'a ArrayRef, json: &'a JsonEncoder) -> Result<Printer<'a>> {
    let list = array.as_list::<i32>();
    let (print, nulls) = (printer(list.values(), json)?, list.values().logical_nulls());
    Ok(Box::new(move |row, out| {
        let (first, end) = (list.value_offsets()[row] as usize, list.value_offsets()[row + 1] as usize);
        let mut text = Vec::new();
        out.push(b'{');
        for element in first..end {
            if element > first {
                out.push(b',');
            }
            if nulls.as_ref().is_some_and(|nulls| nulls.is_null(element)) {
                out.extend(b"NULL");
                continue;
            }
            text.clear();
            print(element, &mut text)?;
            out.push(b'"');
            out.extend(
                text.iter().flat_map(|byte| matches!(byte, b'"' | b'\\').then_some(b'\\').into_iter().chain([*byte])),
            );
            out.push(b'"');
        }
        out.push(b'}');
        Ok(())
    }))
}
