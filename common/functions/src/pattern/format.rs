//! Writing a time by a pattern.

use super::{DatePattern, Field, Item, Number, Offset, spelled};
use crate::Zone;
use crate::calendar::{Date, MICROS_PER_HOUR, MICROS_PER_MINUTE, MICROS_PER_SECOND, split_day, weekday};
use crate::text::{Output, write_padded};

/// An instant, as the clocks of a zone show it.
struct Moment {
    utc: i64,
    zone: Zone,
    days: i64,
    date: Date,
    time: i64,
}

impl DatePattern {
    /// Writes an instant as it is in `zone`. For a `TIMESTAMP_NTZ`, pass [`Zone::UTC`].
    pub fn format(&self, out: &mut impl Output, utc: i64, zone: Zone) {
        let (days, time) = split_day(zone.to_local(utc));
        self.write(out, &self.items, &Moment { utc, zone, days, date: Date::from_days(days), time });
    }

    /// Writes a date, from days since 1970. Its time is midnight in UTC.
    pub fn format_date(&self, out: &mut impl Output, days: i32) {
        let moment = Moment { utc: 0, zone: Zone::UTC, days: days.into(), date: Date::from_days(days), time: 0 };
        self.write(out, &self.items, &moment);
    }

    fn write(&self, out: &mut impl Output, items: &[Item], moment: &Moment) {
        for item in items {
            match item {
                Item::Literal(text) => out.put(text),
                Item::Number(number) => write_number(out, number, self.value(number.field, moment)),
                Item::Name(field, full) => {
                    let (names, first) = field.names(*full);
                    out.put(spelled(names[(self.value(*field, moment) - first) as usize], *full));
                }
                Item::Fraction(digits) => {
                    let nanos = moment.time % MICROS_PER_SECOND * 1000;
                    write_padded(out, nanos / 10_i64.pow(9 - *digits as u32), *digits);
                }
                Item::Offset(offset) => write_offset(out, offset, moment.zone.offset_at(moment.utc).into()),
                Item::ZoneId => out.put(&moment.zone.to_string()),
                Item::ZoneName => out.put(&moment.zone.abbreviation(moment.utc)),
                Item::Optional(items) => self.write(out, items, moment),
            }
        }
    }

    fn value(&self, field: Field, moment: &Moment) -> i64 {
        let (date, hour) = (moment.date, moment.time / MICROS_PER_HOUR);
        match field {
            Field::Era => (date.year > 0).into(),
            Field::Year if self.has_era && date.year <= 0 => 1 - date.year,
            Field::Year => date.year,
            Field::Month => date.month,
            Field::Day => date.day,
            Field::DayOfYear => date.day_of_year(),
            Field::AmPm => hour / 12,
            Field::Hour => hour,
            Field::ClockHour => (hour + 23) % 24 + 1,
            Field::HalfDayHour => hour % 12,
            Field::HalfDayClockHour => (hour + 11) % 12 + 1,
            Field::Minute => moment.time / MICROS_PER_MINUTE % 60,
            Field::Second => moment.time / MICROS_PER_SECOND % 60,
            Field::Quarter => date.quarter(),
            Field::Weekday => weekday(moment.days),
            Field::AlignedDayOfWeek => (date.day - 1) % 7 + 1,
        }
    }
}

fn write_number(out: &mut impl Output, number: &Number, value: i64) {
    if number.field == Field::Year {
        if number.max_width == 2 {
            return write_padded(out, value.abs() % 100, 2);
        } else if value < 0 {
            out.put("-");
        } else if number.min_width >= 4 && value >= 10_i64.pow(number.min_width as u32) {
            out.put("+");
        }
    }
    write_padded(out, value.abs(), number.min_width);
}

fn write_offset(out: &mut impl Output, offset: &Offset, seconds: i64) {
    out.put(if offset.localized { "GMT" } else { "" });
    if seconds == 0 && (offset.zulu || offset.localized) {
        return out.put(if offset.zulu { "Z" } else { "" });
    }
    out.put(if seconds < 0 { "-" } else { "+" });
    let (hours, minutes, seconds) = (seconds.abs() / 3600, seconds.abs() / 60 % 60, seconds.abs() % 60);
    write_padded(out, hours, if offset.localized && offset.style == 1 { 1 } else { 2 });
    let with_seconds = seconds != 0 && (offset.style >= 4 || offset.localized);
    for (part, shown) in [(minutes, offset.style > 1 || minutes != 0 || with_seconds), (seconds, with_seconds)] {
        if shown {
            out.put(offset.separator());
            write_padded(out, part, 2);
        }
    }
}

impl Offset {
    pub(super) fn separator(&self) -> &'static str {
        if self.localized || matches!(self.style, 3 | 5) { ":" } else { "" }
    }
}
