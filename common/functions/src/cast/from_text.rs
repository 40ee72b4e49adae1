//! Casts from `STRING`.

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use tidewheel_error::Result;

use super::{CastMode, Caster, cannot_cast};
use crate::Zone;
use crate::calendar::join_day;
use crate::decimal::Shape;
use crate::errors::or_null;
use crate::native::{Native, bits, within};
use crate::rows::Args;
use crate::text::{self, DecimalText};
use crate::types::{BINARY, CALENDAR, DATE, DAY_TIME, TIMESTAMP_NTZ, YEAR_MONTH};

/// Words for a day, and how far each is from today.
const DAY_WORDS: [(&str, i64); 3] = [("yesterday", -1), ("today", 0), ("tomorrow", 1)];

/// Whether the time that a constant stands for depends on when it is read.
pub(super) fn depends_on_now(text: &str) -> bool {
    let word = text::trim(text).to_lowercase();
    word == "now" || DAY_WORDS.iter().any(|(day, _)| *day == word) || text::parse_time_on(text, Zone::UTC, 0).is_some()
}

impl Caster {
    pub(super) fn read_text(&self, args: &Args<'_>) -> Result<ArrayRef> {
        let (to, zone) = (args.data_type, self.zone);
        match *to {
            BINARY => args.each_bytes(|row, out| {
                out.extend_from_slice(row.bytes(0));
                Ok(true)
            }),
            DataType::Boolean => self.parse(args, text::parse_boolean),
            DataType::Float32 => self.parse(args, |text| text::parse_float(text).map(f64::from)),
            DataType::Float64 => self.parse(args, text::parse_double),
            DataType::Decimal128(precision, scale) => args.each(|row| {
                let shape = Shape::bounded(precision.into(), scale.into());
                match self.or_malformed(DecimalText::scan(row.text(0)), args, row)? {
                    Some(number) => match number.fit(shape) {
                        None if self.mode == CastMode::Ansi && number.is_beyond_any_decimal() => {
                            Err(cannot_cast("NUMERIC_OUT_OF_SUPPORTED_RANGE", "it has over 38 digits", args, row))
                        }
                        value => self.or_overflow(value, args, row),
                    },
                    None => Ok(None),
                }
            }),
            DATE => self.parse(args, |text| {
                text::parse_date(text).or_else(|| self.special_local(text).map(|local| Zone::UTC.date_of(local)))
            }),
            TIMESTAMP_NTZ => {
                self.parse(args, |text| text::parse_timestamp_ntz(text, true).or_else(|| self.special_local(text)))
            }
            DataType::Timestamp(..) => {
                self.parse(args, |text| text::parse_timestamp(text, zone).or_else(|| self.special_instant(text)))
            }
            CALENDAR => self.parse(args, |text| text::parse_interval(text).ok()),
            DAY_TIME | YEAR_MONTH => args.each(|row| {
                let value = text::parse_typed_interval(row.text(0), self.fields_of(to));
                let error = || cannot_cast("INVALID_INTERVAL_FORMAT", "it is malformed", args, row);
                or_null(value.and_then(|value| within(value, bits(to))), self.mode != CastMode::Try, error)
            }),
            _ => {
                let bits = bits(to);
                match self.mode {
                    CastMode::Legacy => self.parse(args, |text| within(text::parse_whole_part(text)?, bits)),
                    _ => self.parse(args, |text| within(text::parse_long(text)?, bits)),
                }
            }
        }
    }

    fn parse<T: Native>(&self, args: &Args<'_>, parse: impl Fn(&str) -> Option<T>) -> Result<ArrayRef> {
        args.each(|row| self.or_malformed(parse(row.text(0)), args, row))
    }

    /// The local time that a word such as 'today' stands for.
    fn special_local(&self, text: &str) -> Option<i64> {
        let word = self.special_words.then(|| text::trim(text).to_lowercase())?;
        match word.as_str() {
            "epoch" => Some(0),
            "now" => Some(self.zone.to_local(self.now)),
            _ => {
                join_day(i64::from(self.zone.date_of(self.now)) + DAY_WORDS.iter().find(|(day, _)| *day == word)?.1, 0)
            }
        }
    }

    #[cold]
    fn special_instant(&self, text: &str) -> Option<i64> {
        match self.special_local(text) {
            Some(_) if text::trim(text).eq_ignore_ascii_case("epoch") => Some(0),
            Some(local) => Some(self.zone.to_utc_near(local, self.now)),
            None => text::parse_time_on(text, self.zone, self.now),
        }
    }
}
