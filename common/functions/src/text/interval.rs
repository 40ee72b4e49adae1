//! Intervals and durations as text.

use arrow::datatypes::IntervalMonthDayNano;
use tidewheel_error::{Error, Result};

use super::datetime::{write_fraction, write_padded};
use super::{Output, fraction_micros, split_digits, split_sign, trim, write_long};
use crate::calendar::{MICROS_PER_HOUR, MICROS_PER_MINUTE, MICROS_PER_SECOND, join_day};
use crate::errors::{quoted, refusal};
use crate::interval_fields::{Fields, Unit};

/// The sum of amounts such as `1 day 2 hours`.
#[derive(Default)]
pub(crate) struct Amounts {
    pub months: i32,
    pub days: i32,
    pub micros: i64,
    /// The largest and the smallest field that was named.
    pub units: Option<(Unit, Unit)>,
}

impl Amounts {
    pub fn parse(text: &str) -> Result<Self> {
        let lower = trim(text).to_lowercase();
        let mut words = lower.split_whitespace().peekable();
        words.next_if_eq(&"interval");
        let mut amounts = Self::default();
        while let Some(word) = words.next() {
            let (negative, number) = split_sign(word);
            let number = if number.is_empty() { words.next().unwrap_or("") } else { number };
            amounts.add(negative, number, words.next().unwrap_or("")).ok_or_else(|| not_an_interval(text))?;
        }
        if amounts.units.is_some() { Ok(amounts) } else { Err(not_an_interval(text)) }
    }

    fn add(&mut self, negative: bool, number: &str, unit: &str) -> Option<()> {
        let (unit, length) = match unit.strip_suffix('s').unwrap_or(unit) {
            "week" => (Unit::Day, 7),
            "day" => (Unit::Day, 1),
            "millisecond" => (Unit::Second, 1000),
            "microsecond" => (Unit::Second, 1),
            other => Unit::named(other).map(|unit| (unit, unit.length()))?,
        };
        let (whole, rest) = split_digits(number);
        let (fraction, rest) = rest.strip_prefix('.').map_or(("", rest), split_digits);
        let fraction_allowed = length == MICROS_PER_SECOND && fraction.len() <= 9;
        if !rest.is_empty() || whole.len() + fraction.len() == 0 || !fraction.is_empty() && !fraction_allowed {
            return None;
        }
        let whole: i64 = if whole.is_empty() { 0 } else { whole.parse().ok()? };
        let amount = whole.checked_mul(length)?.checked_add(fraction_micros(fraction))?;
        let amount = if negative { -amount } else { amount };
        match unit {
            Unit::Year | Unit::Month => self.months = self.months.checked_add(amount.try_into().ok()?)?,
            Unit::Day => self.days = self.days.checked_add(amount.try_into().ok()?)?,
            _ => self.micros = self.micros.checked_add(amount)?,
        }
        self.units = Some(self.units.map_or((unit, unit), |(start, end)| (start.min(unit), end.max(unit))));
        Some(())
    }

    /// The days and the time together.
    pub fn duration(&self) -> Option<i64> {
        join_day(self.days.into(), self.micros)
    }
}

fn not_an_interval(text: &str) -> Error {
    let advice = "Write numbers and units, such as '10 minutes' or '1 hour 30 seconds'. The units are years, months, \
                  weeks, days, hours, minutes, seconds, milliseconds and microseconds";
    refusal("INVALID_INTERVAL_FORMAT", format_args!("{} is not an interval. {advice}", quoted(text)))
}

/// Amounts such as `1 month 2 days 3.5 seconds`.
pub fn parse_interval(text: &str) -> Result<IntervalMonthDayNano> {
    let amounts = Amounts::parse(text)?;
    let nanos = amounts.micros.checked_mul(1000).ok_or_else(|| not_an_interval(text))?;
    Ok(IntervalMonthDayNano::new(amounts.months, amounts.days, nanos))
}

/// Amounts such as `10 minutes`, in microseconds. Months and years are refused, as their length varies.
pub fn parse_duration(text: &str) -> Result<i64> {
    let amounts = Amounts::parse(text)?;
    if amounts.months != 0 {
        let message = format!("{} has months or years, whose length varies. Use days or weeks", quoted(text));
        return Err(refusal("INVALID_INTERVAL_FORMAT", message));
    }
    amounts.duration().ok_or_else(|| not_an_interval(text))
}

/// `d h:m:s.f` or `INTERVAL 'd h:m:s.f' DAY TO SECOND`, in microseconds.
pub fn parse_day_time(text: &str) -> Option<i64> {
    parse_typed_interval(text, Fields::DAY_TO_SECOND)
}

/// `y-m` or `INTERVAL 'y-m' YEAR TO MONTH`, in months.
pub fn parse_year_month(text: &str) -> Option<i32> {
    parse_typed_interval(text, Fields::YEAR_TO_MONTH)?.try_into().ok()
}

/// An interval with these fields, bare or written as a literal.
pub(crate) fn parse_typed_interval(text: &str, fields: Fields) -> Option<i64> {
    let text = trim(text);
    let Some((before, rest)) = text.split_once('\'') else { return parse_fields(text, fields) };
    let (value, named) = rest.split_once('\'')?;
    let (keyword, sign) = before.split_at_checked("interval".len())?;
    if !keyword.eq_ignore_ascii_case("interval") || Fields::parse(named)? != fields {
        return None;
    }
    match sign.trim() {
        "" | "+" => parse_fields(value, fields),
        "-" => parse_fields(value, fields)?.checked_neg(),
        _ => None,
    }
}

/// The character that comes before a field that is not the first.
fn separator(unit: Unit) -> &'static str {
    match unit {
        Unit::Month => "-",
        Unit::Hour => " ",
        _ => ":",
    }
}

/// What stands between the quotes of a literal with these fields, in months or microseconds.
fn parse_fields(text: &str, fields: Fields) -> Option<i64> {
    let (negative, mut rest) = split_sign(trim(text));
    let mut total = 0_i128;
    let mut limit = i128::MAX;
    for &unit in fields.units() {
        let digits;
        (digits, rest) = split_digits(if unit == fields.start { rest } else { rest.strip_prefix(separator(unit))? });
        let amount = i128::from(digits.parse::<i64>().ok()?) * i128::from(unit.length());
        if amount >= limit {
            return None;
        }
        total += amount;
        limit = unit.length().into();
    }
    if !rest.is_empty() {
        let (fraction, rest) = split_digits(rest.strip_prefix('.')?);
        if fields.end != Unit::Second || !rest.is_empty() || !(1..=9).contains(&fraction.len()) {
            return None;
        }
        total += i128::from(fraction_micros(fraction));
    }
    i64::try_from(if negative { -total } else { total }).ok()
}

/// Writes months or microseconds as a literal with these fields, such as `INTERVAL '1 02' DAY TO HOUR`.
pub fn write_fields(out: &mut impl Output, value: i64, fields: Fields) {
    out.put(if value < 0 { "INTERVAL '-" } else { "INTERVAL '" });
    let mut rest = value.unsigned_abs();
    for &unit in fields.units() {
        out.put(if unit == fields.start { "" } else { separator(unit) });
        write_padded(out, (rest / unit.length() as u64) as i64, if unit > Unit::Day { 2 } else { 1 });
        rest %= unit.length() as u64;
    }
    if fields.end == Unit::Second {
        write_fraction(out, rest as i64);
    }
    out.put("' ");
    out.put(fields.start.name());
    if fields.start != fields.end {
        out.put(" TO ");
        out.put(fields.end.name());
    }
}

/// Writes `1 years 2 months 3 days 4 hours 5 minutes 6.7 seconds`, without the parts that are zero.
pub fn write_interval(out: &mut impl Output, interval: IntervalMonthDayNano) {
    let (months, micros) = (i64::from(interval.months), interval.nanoseconds / 1000);
    let parts = [
        (months / 12, " years"),
        (months % 12, " months"),
        (interval.days.into(), " days"),
        (micros / MICROS_PER_HOUR, " hours"),
        (micros % MICROS_PER_HOUR / MICROS_PER_MINUTE, " minutes"),
    ];
    let mut separator = "";
    for (amount, unit) in parts.into_iter().filter(|(amount, _)| *amount != 0) {
        out.put(std::mem::replace(&mut separator, " "));
        write_long(out, amount);
        out.put(unit);
    }
    let seconds = micros % MICROS_PER_MINUTE;
    if seconds != 0 || separator.is_empty() {
        out.put(separator);
        out.put(if seconds < 0 { "-" } else { "" });
        write_long(out, seconds.abs() / MICROS_PER_SECOND);
        write_fraction(out, seconds.abs() % MICROS_PER_SECOND);
        out.put(" seconds");
    }
}
