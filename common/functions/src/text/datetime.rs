//! Dates and timestamps as text.

use std::ops::RangeInclusive;

use super::{Output, fraction_micros, split_digits, split_sign, trim};
use crate::Zone;
use crate::calendar::{Date, MICROS_PER_DAY, MICROS_PER_SECOND, join_day, split_day, time_of_day};

/// `yyyy[-m[-d]]`, as days since 1970. Anything after a whole date and a space or a `T` is ignored.
pub fn parse_date(text: &str) -> Option<i32> {
    let (date, rest) = date_part(trim(text), 7)?;
    (rest.is_empty() || rest.starts_with([' ', 'T'])).then(|| i32::try_from(date.days()).ok())?
}

/// `yyyy[-m[-d[ h[:m[:s[.f][zone]]]]]]`, as microseconds since 1970. `zone` applies if the text names none.
#[inline]
pub fn parse_timestamp(text: &str, zone: Zone) -> Option<i64> {
    if let Some(local) = parse_plain_iso(text.as_bytes()) {
        return Some(zone.to_utc(local));
    }
    let (local, own_zone) = local_and_zone(text)?;
    Some(own_zone.unwrap_or(zone).to_utc(local))
}

/// As [`parse_timestamp`], for a local time. A zone in the text is ignored if `allow_zone`, and rejected if not.
pub fn parse_timestamp_ntz(text: &str, allow_zone: bool) -> Option<i64> {
    local_and_zone(text).filter(|(_, zone)| allow_zone || zone.is_none()).map(|(local, _)| local)
}

/// A time with no date, which Spark puts on the day of `now`.
pub(crate) fn parse_time_on(text: &str, zone: Zone, now: i64) -> Option<i64> {
    let time = text.strip_prefix('T').map(trim).or_else(|| text.contains(':').then(|| trim(text)))?;
    let (time, own_zone) = time_part(time)?;
    let zone = own_zone.unwrap_or(zone);
    Some(zone.to_utc(join_day(zone.date_of(now).into(), time)?))
}

/// Exactly `yyyy-MM-dd HH:mm:ss`, with a space or a `T`, as a local time. Nearly all timestamps start so.
#[inline]
fn parse_plain_iso(bytes: &[u8]) -> Option<i64> {
    let bytes: &[u8; 19] = bytes.try_into().ok()?;
    let mut valid = (bytes[4] == b'-') & (bytes[7] == b'-') & (bytes[13] == b':') & (bytes[16] == b':');
    valid &= (bytes[10] == b' ') | (bytes[10] == b'T');
    let mut pair = |at: usize| {
        let (tens, ones) = (bytes[at].wrapping_sub(b'0'), bytes[at + 1].wrapping_sub(b'0'));
        valid &= (tens < 10) & (ones < 10);
        i64::from(tens) * 10 + i64::from(ones)
    };
    let date = Date::new(pair(0) * 100 + pair(2), pair(5), pair(8))?;
    let time = time_of_day(pair(11), pair(14), pair(17))?;
    valid.then(|| date.days() * MICROS_PER_DAY + time)
}

fn local_and_zone(text: &str) -> Option<(i64, Option<Zone>)> {
    let text = trim(text);
    if let Some(local) = text.as_bytes().get(..19).and_then(parse_plain_iso) {
        let (fraction, zone) = after_seconds(&text[19..])?;
        return Some((local + fraction, zone));
    }
    let (date, rest) = date_part(text, 6)?;
    let (time, zone) = if rest.is_empty() { (0, None) } else { time_part(rest.strip_prefix([' ', 'T'])?)? };
    Some((join_day(date.days(), time)?, zone))
}

/// A date, and what follows it. Nothing may follow a date that lacks its day.
fn date_part(text: &str, max_year_digits: usize) -> Option<(Date, &str)> {
    let (negative, rest) = split_sign(text);
    let (year, mut rest) = number(rest, 4..=max_year_digits)?;
    let mut month_and_day = [1, 1];
    for part in &mut month_and_day {
        if !rest.is_empty() {
            (*part, rest) = number(rest.strip_prefix('-')?, 1..=2)?;
        }
    }
    Some((Date::new(if negative { -year } else { year }, month_and_day[0], month_and_day[1])?, rest))
}

fn time_part(text: &str) -> Option<(i64, Option<Zone>)> {
    let (hour, mut rest) = number(text, 1..=2)?;
    let mut minute_and_second = [0, 0];
    for part in &mut minute_and_second {
        if !rest.is_empty() {
            (*part, rest) = number(rest.strip_prefix(':')?, 1..=2)?;
        }
    }
    let (fraction, zone) = after_seconds(rest)?;
    Some((time_of_day(hour, minute_and_second[0], minute_and_second[1])? + fraction, zone))
}

fn after_seconds(text: &str) -> Option<(i64, Option<Zone>)> {
    let (fraction, rest) = text.strip_prefix('.').map_or(("", text), split_digits);
    let zone = match rest {
        "" => None,
        "Z" => Some(Zone::UTC),
        id => Some(Zone::find(trim(id))?),
    };
    Some((fraction_micros(fraction), zone))
}

fn number(text: &str, lengths: RangeInclusive<usize>) -> Option<(i64, &str)> {
    let (digits, rest) = split_digits(text);
    lengths.contains(&digits.len()).then(|| Some((digits.parse().ok()?, rest)))?
}

/// Writes a number that is not negative, with zeros in front to fill `width`.
#[inline]
pub(crate) fn write_padded(out: &mut impl Output, value: i64, width: usize) {
    if width == 2 && (0..100).contains(&value) {
        out.put_ascii(b'0' + (value / 10) as u8);
        return out.put_ascii(b'0' + (value % 10) as u8);
    }
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(value);
    (digits.len()..width).for_each(|_| out.put_ascii(b'0'));
    out.put(digits);
}

/// Writes `yyyy-MM-dd`.
pub fn write_date(out: &mut impl Output, days: i32) {
    let date = Date::from_days(days);
    match date.year {
        ..0 => out.put("-"),
        10_000.. => out.put("+"),
        _ => {}
    }
    write_padded(out, date.year.abs(), 4);
    for part in [date.month, date.day] {
        out.put("-");
        write_padded(out, part, 2);
    }
}

/// Writes `yyyy-MM-dd HH:mm:ss` in `zone`, and the fraction if there is one.
pub fn write_timestamp(out: &mut impl Output, utc: i64, zone: Zone) {
    let (days, time) = split_day(zone.to_local(utc));
    write_date(out, days as i32);
    let seconds = time / MICROS_PER_SECOND;
    for (separator, part) in [(" ", seconds / 3600), (":", seconds / 60 % 60), (":", seconds % 60)] {
        out.put(separator);
        write_padded(out, part, 2);
    }
    write_fraction(out, time % MICROS_PER_SECOND);
}

/// Writes a point and microseconds, without trailing zeros; for none, nothing.
pub(super) fn write_fraction(out: &mut impl Output, micros: i64) {
    if micros != 0 {
        out.put(".");
        out.put(itoa::Buffer::new().format(MICROS_PER_SECOND + micros)[1..].trim_end_matches('0'));
    }
}
