//! Reading a time by a pattern, as Java's strict resolver does. What the pattern lacks comes from 1970-01-01 00:00:00.

use super::{DatePattern, Field, Item, Number, Offset, spelled};
use crate::Zone;
use crate::calendar::{Date, join_day, time_of_day};
use crate::text::{fraction_micros, split_digits};

/// The regions that Java takes common abbreviations for.
const ABBREVIATIONS: [(&str, &str); 13] = [
    ("EST EDT", "America/New_York"),
    ("CST CDT", "America/Chicago"),
    ("MST MDT", "America/Denver"),
    ("PST PDT", "America/Los_Angeles"),
    ("AKST AKDT", "America/Anchorage"),
    ("HST", "Pacific/Honolulu"),
    ("BST", "Europe/London"),
    ("CET CEST", "Europe/Paris"),
    ("EET EEST", "Europe/Bucharest"),
    ("JST", "Asia/Tokyo"),
    ("KST", "Asia/Seoul"),
    ("AEST AEDT", "Australia/Sydney"),
    ("NZST NZDT", "Pacific/Auckland"),
];

/// Longer than any zone's id.
const MAX_ZONE_BYTES: usize = 40;

/// What has been read so far.
#[derive(Clone, Copy, Default)]
struct Parsed {
    /// By [`Field`].
    fields: [Option<i64>; Field::AlignedDayOfWeek as usize + 1],
    micros: i64,
    zone: Option<Zone>,
}

impl DatePattern {
    /// An instant, in microseconds since 1970. `zone` applies if the text names none.
    pub fn parse_timestamp(&self, text: &str, zone: Zone) -> Option<i64> {
        let parsed = self.read_all(text)?;
        Some(parsed.zone.unwrap_or(zone).to_utc(join_day(parsed.days()?, parsed.time()?)?))
    }

    /// A local time, in microseconds since 1970. A zone in the text is ignored.
    pub fn parse_timestamp_ntz(&self, text: &str) -> Option<i64> {
        let parsed = self.read_all(text)?;
        join_day(parsed.days()?, parsed.time()?)
    }

    /// A date, in days since 1970.
    pub fn parse_date(&self, text: &str) -> Option<i32> {
        let parsed = self.read_all(text)?;
        parsed.time().and(parsed.days())?.try_into().ok()
    }

    fn read_all(&self, text: &str) -> Option<Parsed> {
        let mut parsed = Parsed::default();
        parsed.read(&self.items, text)?.is_empty().then_some(parsed)
    }
}

impl Parsed {
    /// Reads `items` from the start of `text`, and gives the rest.
    fn read<'a>(&mut self, items: &[Item], mut text: &'a str) -> Option<&'a str> {
        for item in items {
            text = match item {
                Item::Literal(literal) => strip_word(text, literal)?,
                Item::Number(number) => read_number(number, text).and_then(|read| self.set(number.field, read))?,
                Item::Name(field, full) => {
                    let (names, first) = field.names(*full);
                    let matching = |(name, value): (&&str, i64)| Some((value, strip_word(text, spelled(name, *full))?));
                    self.set(*field, names.iter().zip(first..).find_map(matching)?)?
                }
                Item::Fraction(max_digits) => {
                    let (digits, rest) = text.split_at(split_digits(text).0.len().min(*max_digits));
                    self.micros = fraction_micros(digits);
                    Some(rest).filter(|_| !digits.is_empty())?
                }
                Item::Offset(offset) => self.set_zone(read_offset(offset, text)?),
                Item::ZoneId => self.set_zone(read_zone(text, zone_by_id)?),
                Item::ZoneName => self.set_zone(read_zone(text, zone_by_name)?),
                Item::Optional(items) => {
                    let before = *self;
                    self.read(items, text).unwrap_or_else(|| {
                        *self = before;
                        text
                    })
                }
            };
        }
        Some(text)
    }

    /// A field that is read twice must be the same both times.
    fn set<'a>(&mut self, field: Field, (value, rest): (i64, &'a str)) -> Option<&'a str> {
        (*self.fields[field as usize].get_or_insert(value) == value).then_some(rest)
    }

    fn set_zone<'a>(&mut self, (zone, rest): (Zone, &'a str)) -> &'a str {
        self.zone = Some(zone);
        rest
    }

    fn get(&self, field: Field) -> Option<i64> {
        self.fields[field as usize]
    }

    fn days(&self) -> Option<i64> {
        let year = match (self.get(Field::Year), self.get(Field::Era)) {
            (Some(..=0), Some(_)) => return None,
            (Some(year), Some(0)) => 1 - year,
            (year, _) => year.unwrap_or(1970),
        };
        let (month, day) = (self.get(Field::Month), self.get(Field::Day));
        let Some(of_year) = self.get(Field::DayOfYear) else {
            return Date::new(year, month.unwrap_or(1), day.unwrap_or(1)).map(Date::days);
        };
        let days = Date::new(year, 1, 1)?.days() + of_year.min(367) - 1;
        let date = Date::from_days(days);
        (date == Date { year, month: month.unwrap_or(date.month), day: day.unwrap_or(date.day) }).then_some(days)
    }

    fn time(&self) -> Option<i64> {
        // A clock shows `cycle` in place of 0.
        let hour = |from_zero, from_one, cycle: i64| match (self.get(from_zero), self.get(from_one)) {
            (Some(hour), _) => (hour < cycle).then_some(Some(hour)),
            (None, Some(hour)) => (1..=cycle).contains(&hour).then_some(Some(hour % cycle)),
            (None, None) => Some(None),
        };
        let half = self.get(Field::AmPm);
        let of_half = hour(Field::HalfDayHour, Field::HalfDayClockHour, 12)?;
        let hour = match hour(Field::Hour, Field::ClockHour, 24)? {
            Some(hour) if half.is_some_and(|half| half != hour / 12) => return None,
            Some(hour) => hour,
            None => of_half.unwrap_or(0) + 12 * half.unwrap_or(0),
        };
        Some(
            time_of_day(hour, self.get(Field::Minute).unwrap_or(0), self.get(Field::Second).unwrap_or(0))?
                + self.micros,
        )
    }
}

/// What follows `word`, in any case, at the start of `text`.
fn strip_word<'a>(text: &'a str, word: &str) -> Option<&'a str> {
    text.split_at_checked(word.len()).filter(|(start, _)| start.eq_ignore_ascii_case(word)).map(|(_, rest)| rest)
}

fn read_number<'a>(number: &Number, text: &'a str) -> Option<(i64, &'a str)> {
    let is_year = number.field == Field::Year;
    let signed = is_year && number.max_width > 2;
    let sign = text.chars().next().filter(|c| signed && matches!(c, '+' | '-'));
    let text = &text[usize::from(sign.is_some())..];
    let available = split_digits(text).0.len();
    let width = available.saturating_sub(number.reserved).clamp(number.min_width, number.max_width);
    // With four letters or more, a year has a plus sign exactly when it is wider than they are.
    let needs_plus = signed && number.min_width >= 4 && width > number.min_width;
    if width > available || sign != Some('-') && needs_plus != sign.is_some() {
        return None;
    }
    let value: i64 = text[..width].parse().ok()?;
    let value = match sign {
        Some('-') => -value,
        _ if is_year && !signed => 2000 + value,
        _ => value,
    };
    Some((value, &text[width..]))
}

fn read_offset<'a>(offset: &Offset, text: &'a str) -> Option<(Zone, &'a str)> {
    let text = if offset.localized { strip_word(text, "GMT")? } else { text };
    // Java looks first for the text that it writes for no offset, even where minutes follow it.
    if let Some(rest) = text.strip_prefix("+00").filter(|_| offset.style == 1 && !offset.zulu && !offset.localized) {
        return Some((Zone::UTC, rest));
    }
    let Some(digits) = text.strip_prefix(['+', '-']) else {
        let rest = if offset.localized { Some(text) } else { strip_word(text, "Z").filter(|_| offset.zulu) };
        return Some((Zone::UTC, rest?));
    };
    let part = |text: &'a str, width: usize| {
        let value: i32 = split_digits(text).0.get(..width)?.parse().ok()?;
        (value < 60).then(|| (value, &text[width..]))
    };
    let next = |text: &'a str| part(text.strip_prefix(offset.separator())?, 2);
    let (hours, rest) =
        part(digits, 2).or_else(|| part(digits, 1).filter(|_| offset.localized && offset.style == 1))?;
    let (minutes, rest) = next(rest).or((offset.style == 1).then_some((0, rest)))?;
    let (seconds, rest) = next(rest).filter(|_| offset.style >= 4 || offset.localized).unwrap_or((0, rest));
    let total = hours * 3600 + minutes * 60 + seconds;
    (total <= 18 * 3600).then(|| (Zone::fixed(if text.starts_with('-') { -total } else { total }), rest))
}

/// The longest start of `text` that names a zone.
fn read_zone(text: &str, find: fn(&str) -> Option<Zone>) -> Option<(Zone, &str)> {
    let in_id = |byte: &u8| byte.is_ascii_alphanumeric() || b"/_+-:".contains(byte);
    let longest = text.bytes().take(MAX_ZONE_BYTES).take_while(in_id).count();
    let whole_word = |end: &usize| !text[*end..].starts_with(|c: char| c.is_ascii_alphabetic());
    // Here an offset must be written in full, as +01:00.
    let full_offset = |end: &usize| match text[..*end].trim_start_matches(['U', 'T', 'C', 'G', 'M']).as_bytes() {
        [b'+' | b'-', rest @ ..] => matches!(rest, [_, _, b':', _, _] | [_, _, b':', _, _, b':', _, _]),
        _ => true,
    };
    (1..=longest).rev().filter(whole_word).filter(full_offset).find_map(|end| Some((find(&text[..end])?, &text[end..])))
}

/// Three-letter ids such as PST do not count.
fn zone_by_id(id: &str) -> Option<Zone> {
    Zone::find(id).filter(|zone| id.len() != 3 || zone.to_string() == id)
}

fn zone_by_name(name: &str) -> Option<Zone> {
    let listed = |names: &str| names.split(' ').any(|known| known.eq_ignore_ascii_case(name));
    match ABBREVIATIONS.iter().find(|(names, _)| listed(names)) {
        Some((_, region)) => Zone::find(region),
        // Other three-letter names, such as IST, are ambiguous, and do not mean here what they do as ids.
        None if name.len() == 3 && !listed("UTC GMT") => None,
        None => Zone::find(name),
    }
}
