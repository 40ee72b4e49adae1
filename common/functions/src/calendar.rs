//! The proleptic Gregorian calendar, over Spark's whole range of dates, which is wider than chrono's.

pub(crate) const MICROS_PER_SECOND: i64 = 1_000_000;
pub(crate) const MICROS_PER_MINUTE: i64 = 60 * MICROS_PER_SECOND;
pub(crate) const MICROS_PER_HOUR: i64 = 60 * MICROS_PER_MINUTE;
pub(crate) const MICROS_PER_DAY: i64 = 24 * MICROS_PER_HOUR;

/// The calendar repeats every 400 years, which have this many days.
const DAYS_PER_ERA: i64 = 146_097;
/// From 0000-03-01 to 1970-01-01. Counting years from March puts the leap day last.
const DAYS_BEFORE_EPOCH: i64 = 719_468;

pub(crate) const MONTH_NAMES: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
pub(crate) const DAY_NAMES: [&str; 7] = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];

/// A year, a month and a day of the month.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Date {
    pub year: i64,
    pub month: i64,
    pub day: i64,
}

impl Date {
    /// The date, if the calendar has it.
    #[inline]
    pub fn new(year: i64, month: i64, day: i64) -> Option<Self> {
        let valid = (-999_999_999..=999_999_999).contains(&year)
            && (1..=12).contains(&month)
            && day >= 1
            && (day <= 28 || day <= days_in_month(year, month));
        valid.then_some(Self { year, month, day })
    }

    /// The date that is `days` after 1970-01-01.
    pub fn from_days(days: impl Into<i64>) -> Self {
        let days = days.into() + DAYS_BEFORE_EPOCH;
        let of_era = days.rem_euclid(DAYS_PER_ERA);
        let year = (of_era - of_era / 1460 + of_era / 36_524 - of_era / 146_096) / 365;
        let of_year = of_era - (365 * year + year / 4 - year / 100);
        let from_march = (5 * of_year + 2) / 153;
        let month = (from_march + 2) % 12 + 1;
        let year = days.div_euclid(DAYS_PER_ERA) * 400 + year + i64::from(month <= 2);
        Self { year, month, day: of_year - (153 * from_march + 2) / 5 + 1 }
    }

    /// Days since 1970-01-01.
    #[inline]
    pub fn days(self) -> i64 {
        let year = self.year - i64::from(self.month <= 2);
        let of_era = year.rem_euclid(400);
        let of_year = (153 * ((self.month + 9) % 12) + 2) / 5 + self.day - 1;
        year.div_euclid(400) * DAYS_PER_ERA + of_era * 365 + of_era / 4 - of_era / 100 + of_year - DAYS_BEFORE_EPOCH
    }

    /// Whole months since the start of the year 0.
    pub fn months(self) -> i64 {
        self.year * 12 + self.month - 1
    }

    /// The same day of a later month, or that month's last day.
    pub fn plus_months(self, months: i64) -> Self {
        let total = self.months() + months;
        let (year, month) = (total.div_euclid(12), total.rem_euclid(12) + 1);
        Self { year, month, day: self.day.min(days_in_month(year, month)) }
    }

    /// 1 for the first of January.
    pub fn day_of_year(self) -> i64 {
        self.days() - Self { month: 1, day: 1, ..self }.days() + 1
    }

    pub fn quarter(self) -> i64 {
        (self.month + 2) / 3
    }
}

pub(crate) fn days_in_month(year: i64, month: i64) -> i64 {
    match month {
        2 if year % 4 == 0 && (year % 100 != 0 || year % 400 == 0) => 29,
        2 => 28,
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    }
}

/// 0 for Monday.
pub(crate) fn weekday(days: i64) -> i64 {
    (days + 3).rem_euclid(7)
}

/// The ISO year and week: those of the week's Thursday.
pub(crate) fn iso_week(days: i64) -> (i64, i64) {
    let thursday = Date::from_days(days - weekday(days) + 3);
    (thursday.year, (thursday.day_of_year() + 6) / 7)
}

/// A local time as days since 1970-01-01 and microseconds since midnight.
pub(crate) fn split_day(local: i64) -> (i64, i64) {
    (local.div_euclid(MICROS_PER_DAY), local.rem_euclid(MICROS_PER_DAY))
}

/// The reverse of [`split_day`], if it is in range.
pub(crate) fn join_day(days: i64, micros: i64) -> Option<i64> {
    i64::try_from(i128::from(days) * i128::from(MICROS_PER_DAY) + i128::from(micros)).ok()
}

/// Microseconds since midnight, if the clock has that time.
#[inline]
pub(crate) fn time_of_day(hour: i64, minute: i64, second: i64) -> Option<i64> {
    let valid = (0..24).contains(&hour) && (0..60).contains(&minute) && (0..60).contains(&second);
    valid.then(|| hour * MICROS_PER_HOUR + minute * MICROS_PER_MINUTE + second * MICROS_PER_SECOND)
}

#[cfg(test)]
mod tests {
    use chrono::{Datelike, NaiveDate, TimeDelta};

    use super::*;

    #[test]
    fn agrees_with_chrono() {
        for days in (-900_000..900_000).step_by(37) {
            let expected = NaiveDate::default() + TimeDelta::days(days);
            let date = Date::new(expected.year().into(), expected.month().into(), expected.day().into()).unwrap();
            assert_eq!((Date::from_days(days), date.days()), (date, days));
            assert_eq!(iso_week(days), (expected.iso_week().year().into(), expected.iso_week().week().into()));
        }
    }
}
