//! Casts to `STRING`.

use arrow::array::{Array, ArrayRef, AsArray, StringViewArray};
use arrow::datatypes::DataType;
use tidewheel_error::Result;

use super::{CastMode, Caster};
use crate::rows::{Args, Row};
use crate::types::{BINARY, CALENDAR, DATE, DAY_TIME, STRING, TIMESTAMP_NTZ, YEAR_MONTH};
use crate::{Zone, lists, text};

impl Caster {
    pub(super) fn write_text(&self, args: &Args<'_>) -> Result<ArrayRef> {
        let from = args.inner(0).data_type();
        if from.is_nested() {
            return self.write_nested(&lists::compact(args.inner(0))?);
        }
        args.each_text(|row, out| {
            self.write_value(out, row, from);
            Ok(true)
        })
    }

    #[inline]
    fn write_value(&self, out: &mut String, row: Row<'_>, from: &DataType) {
        match *from {
            DataType::Boolean => out.push_str(if row.boolean(0) { "true" } else { "false" }),
            DataType::Float32 => text::write_float(out, row.double(0) as f32),
            DataType::Float64 => text::write_double(out, row.double(0)),
            DataType::Decimal128(_, scale) if self.mode == CastMode::Legacy => {
                text::write_decimal_scientific(out, row.decimal(0), scale);
            }
            DataType::Decimal128(_, scale) => text::write_decimal(out, row.decimal(0), scale),
            BINARY => match str::from_utf8(row.bytes(0)) {
                Ok(text) => out.push_str(text),
                Err(_) => out.push_str(&String::from_utf8_lossy(row.bytes(0))),
            },
            DATE => text::write_date(out, row.long(0) as i32),
            TIMESTAMP_NTZ => text::write_timestamp(out, row.long(0), Zone::UTC),
            DataType::Timestamp(..) => text::write_timestamp(out, row.long(0), self.zone),
            DAY_TIME | YEAR_MONTH => text::write_fields(out, row.long(0), self.fields_of(from)),
            CALENDAR => text::write_interval(out, row.interval(0)),
            _ => text::write_long(out, row.long(0)),
        }
    }

    /// `[1, null]` for an array, `{a -> 1}` for a map and `{1, a}` for a struct.
    fn write_nested(&self, array: &ArrayRef) -> Result<ArrayRef> {
        let (parts, brackets, separator) = match array.data_type() {
            DataType::List(_) => (vec![lists::items(array)], ['[', ']'], ""),
            DataType::Map(..) => (array.as_map().entries().columns().to_vec(), ['{', '}'], " -> "),
            _ => (array.as_struct().columns().to_vec(), ['{', '}'], ", "),
        };
        let texts = parts.iter().map(|part| Ok(self.cast(part, &STRING)?.as_string_view().clone()));
        let texts: Vec<StringViewArray> = texts.collect::<Result<_>>()?;
        let is_struct = array.as_struct_opt().is_some();
        Args::with(array, &STRING, |args| {
            args.each_text(|row, out| {
                out.push(brackets[0]);
                for (count, item) in if is_struct { row.index..row.index + 1 } else { row.range(0) }.enumerate() {
                    out.push_str(if count > 0 { ", " } else { "" });
                    for (count, text) in texts.iter().enumerate() {
                        out.push_str(if count > 0 { separator } else { "" });
                        out.push_str(if text.is_valid(item) { text.value(item) } else { "null" });
                    }
                }
                out.push(brackets[1]);
                Ok(true)
            })
        })
    }
}
