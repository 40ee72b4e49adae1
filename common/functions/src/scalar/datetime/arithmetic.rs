//! Adding to, subtracting and truncating dates and times.

use tidewheel_error::{Error, Result};

use super::clock_of;
use crate::calendar::{
    DAY_NAMES, Date, MICROS_PER_DAY, MICROS_PER_HOUR, MICROS_PER_MINUTE, MICROS_PER_SECOND, days_in_month, split_day,
    weekday,
};
use crate::errors::{ansi_failure, failure, or_null, overflow, quoted, refusal};
use crate::native::{integers, within};
use crate::operators::{add_days, add_months};
use crate::registry::Table;
use crate::rows::Args;
use crate::scalar::prepared::Prepared;
use crate::types::{self, BIGINT, BOOLEAN, DATE, DOUBLE, INT, STRING, YEAR_MONTH};
use crate::{Binding, Expr, Zone, literal};

pub(in crate::scalar) const FUNCTIONS: Table = &[
    ("date_add dateadd", |b| if b.count() == 3 { timestamp_add(b) } else { add_days(b, 1) }),
    ("date_sub", |b| add_days(b, -1)),
    ("datediff date_diff", |b| {
        if b.count() == 3 {
            timestamp_diff(b)
        } else {
            b.takes(&[DATE, DATE])?.map(INT, |row| row.long(0) - row.long(1))
        }
    }),
    ("time_bucket", time_bucket),
    ("timestampadd", timestamp_add),
    ("timestampdiff timediff", timestamp_diff),
    ("add_months", |b| add_months(b.takes(&[DATE, INT])?, 1)),
    ("months_between", |b| {
        let zone = b.session.time_zone;
        let b = b.defaults(3, &[literal::boolean(true)])?.takes(&[types::timestamp(), types::timestamp(), BOOLEAN])?;
        b.map(DOUBLE, move |row| match months_between(row.long(0), row.long(1), zone) {
            months if row.boolean(2) => (months * 1e8 + 0.5).floor() / 1e8,
            months => months,
        })
    }),
    ("last_day", |b| {
        b.takes(&[DATE])?.map(DATE, |row| {
            let date = Date::from_days(row.long(0));
            row.long(0) + days_in_month(date.year, date.month) - date.day
        })
    }),
    ("next_day", |b| {
        let fails = b.fails();
        b.takes(&[DATE, STRING])?.try_map(DATE, move |row| {
            let name = row.text(1);
            let is_named = |day: &&str| [2, 3, day.len()].iter().any(|&end| day[..end].eq_ignore_ascii_case(name));
            let next = DAY_NAMES
                .iter()
                .position(is_named)
                .map(|day| row.long(0) + 1 + (day as i64 - weekday(row.long(0) + 1)).rem_euclid(7));
            or_null(next, fails, || {
                ansi_failure("ILLEGAL_DAY_OF_WEEK", format_args!("{} is not a day of the week", quoted(name)), None)
            })
        })
    }),
    ("trunc", |b| {
        let b = b.takes(&[DATE, STRING])?;
        let step = Prepared::new(&b, 1, |name| {
            Ok(Step::for_truncating(name).filter(|step| !matches!(step, Step::Micros(_) | Step::Days(1))))
        })?;
        b.strict(DATE, move |args: &Args<'_>| {
            let mut step = step.cache();
            args.each(|row| Ok(step.get(row)?.map(|step| step.first_day(row.long(0)))))
        })
    }),
    ("date_trunc", |b| {
        let b = b.takes(&[STRING, types::timestamp()])?;
        let (step, zone) = (Prepared::new(&b, 0, |name| Ok(Step::for_truncating(name)))?, b.session.time_zone);
        b.strict(types::timestamp(), move |args: &Args<'_>| {
            let mut step = step.cache();
            args.each(|row| Ok(step.get(row)?.and_then(|step| step.truncate(row.long(1), zone))))
        })
    }),
];

/// A unit of time, by what it is counted in.
#[derive(Clone, Copy)]
enum Step {
    Micros(i64),
    Days(i64),
    Months(i64),
}

impl Step {
    fn named(name: &str) -> Option<Self> {
        Some(match name.to_uppercase().as_str() {
            "MICROSECOND" => Self::Micros(1),
            "MILLISECOND" => Self::Micros(1000),
            "SECOND" => Self::Micros(MICROS_PER_SECOND),
            "MINUTE" => Self::Micros(MICROS_PER_MINUTE),
            "HOUR" => Self::Micros(MICROS_PER_HOUR),
            "DAY" => Self::Days(1),
            "WEEK" => Self::Days(7),
            "MONTH" => Self::Months(1),
            "QUARTER" => Self::Months(3),
            "YEAR" => Self::Months(12),
            _ => return None,
        })
    }

    fn for_truncating(name: &str) -> Option<Self> {
        Self::named(match name.to_uppercase().as_str() {
            "DD" => "DAY",
            "MM" | "MON" => "MONTH",
            "YY" | "YYYY" => "YEAR",
            _ => name,
        })
    }

    /// The unit that the first argument names.
    fn of_call(b: &Binding<'_>) -> Result<Self> {
        let name = b.constant_string(0)?.unwrap_or_default();
        Self::named(if name.eq_ignore_ascii_case("dayofyear") { "day" } else { &name }).ok_or_else(|| {
            let units = "YEAR, QUARTER, MONTH, WEEK, DAY, HOUR, MINUTE, SECOND, MILLISECOND or MICROSECOND";
            refusal(
                "INVALID_PARAMETER_VALUE.DATETIME_UNIT",
                format_args!("{} is not a unit. Use {units}", quoted(&name)),
            )
        })
    }

    /// The first day of the unit that holds a day.
    fn first_day(self, days: i64) -> i64 {
        match self {
            Self::Months(months) => {
                let date = Date::from_days(days);
                Date { month: (date.month - 1) / months * months + 1, day: 1, ..date }.days()
            }
            Self::Days(7) => days - weekday(days),
            _ => days,
        }
    }

    fn truncate(self, utc: i64, zone: Zone) -> Option<i64> {
        let local = zone.to_local(utc);
        match self {
            Self::Micros(length) => Some(zone.to_utc_near(local.checked_sub(local.rem_euclid(length))?, utc)),
            _ => zone.start_of(self.first_day(split_day(local).0)),
        }
    }
}

fn timestamp_add(b: Binding<'_>) -> Result<Expr> {
    let (timestamp, zone) = clock_of(&b, 2);
    let b = b.takes(&[STRING, BIGINT, timestamp.clone()])?;
    let step = Step::of_call(&b)?;
    let add = move |amount: i64, time: i64| match step {
        Step::Months(months) => zone.shift(time, within(amount.checked_mul(months)?, 32)?, 0),
        Step::Days(days) => zone.shift(time, 0, amount.checked_mul(days)?),
        Step::Micros(micros) => time.checked_add(amount.checked_mul(micros)?),
    };
    b.try_map(timestamp, move |row| add(row.long(1), row.long(2)).ok_or_else(|| out_of_range(row.long(1))).map(Some))
}

fn out_of_range(amount: i64) -> Error {
    failure("DATETIME_OVERFLOW", format_args!("adding {amount} units takes the timestamp out of range. Add less"))
}

/// The start of the bucket that holds a time. Months and whole days follow the local calendar.
fn time_bucket(b: Binding<'_>) -> Result<Expr> {
    let ((timestamp, zone), size_type) = (clock_of(&b, 1), b.data_type(0));
    if !types::is_ansi_interval(&size_type) {
        return Err(b.mismatch(0, "an interval"));
    }
    let b = b.defaults(3, &[literal::of(zone.to_utc(0), &timestamp)])?;
    let b = b.takes(&[size_type.clone(), timestamp.clone(), timestamp.clone()])?;
    b.constant(2)?;
    let size = b.constant(0)?;
    if size.is_valid(0) && integers(&size)[0] <= 0 {
        return Err(b.mismatch(0, "a positive interval"));
    }
    let (months, micros) = if size_type == YEAR_MONTH { (integers(&size)[0], 0) } else { (0, integers(&size)[0]) };
    let zone = if months == 0 && micros < MICROS_PER_DAY { Zone::UTC } else { zone };
    let start_of = move |time: i64, origin: i64| {
        let nth = |n: i64| {
            let total = n.checked_mul(micros)?;
            zone.shift(origin, n * months, total / MICROS_PER_DAY)?.checked_add(total % MICROS_PER_DAY)
        };
        let month_of = |utc| Date::from_days(zone.date_of(utc)).months();
        let estimate = match months {
            0 => time.checked_sub(origin)?.div_euclid(micros),
            _ => (month_of(time) - month_of(origin)).div_euclid(months),
        };
        // Months of different lengths, and daylight saving, can put the estimate out by one.
        [1, 0, -1].into_iter().find_map(|error| nth(estimate.checked_add(error)?).filter(|&start| start <= time))
    };
    b.try_map(timestamp, move |row| {
        start_of(row.long(1), row.long(2)).map(Some).ok_or_else(|| overflow("the bucket's start"))
    })
}

/// The number of whole units between two local times.
fn timestamp_diff(b: Binding<'_>) -> Result<Expr> {
    let b = b.takes(&[STRING, types::timestamp(), types::timestamp()])?;
    let (step, zone) = (Step::of_call(&b)?, b.session.time_zone);
    b.map(BIGINT, move |row| {
        let (start, end) = (zone.to_local(row.long(1)), zone.to_local(row.long(2)));
        match step {
            Step::Micros(micros) => end.saturating_sub(start) / micros,
            Step::Days(days) => end.saturating_sub(start) / (days * MICROS_PER_DAY),
            Step::Months(months) => {
                let ((start_day, start_time), (end_day, end_time)) = (split_day(start), split_day(end));
                // The last day counts only if it is complete.
                let direction = (end_day - start_day).signum();
                let end_day =
                    if (end_time - start_time).signum() == -direction { end_day - direction } else { end_day };
                let packed = |date: Date| date.months() * 32 + date.day;
                (packed(Date::from_days(end_day)) - packed(Date::from_days(start_day))) / 32 / months
            }
        }
    })
}

/// Whole if the days of the month are the same or both the last; otherwise a month counts as 31 days.
fn months_between(end: i64, start: i64, zone: Zone) -> f64 {
    let [(end, end_seconds), (start, start_seconds)] = [end, start].map(|utc| {
        let days = i64::from(zone.date_of(utc));
        (Date::from_days(days), (utc - zone.start_of(days).unwrap_or(utc)) / MICROS_PER_SECOND)
    });
    let months = (end.months() - start.months()) as f64;
    if end.day == start.day || [end, start].iter().all(|date| date.day == days_in_month(date.year, date.month)) {
        return months;
    }
    months + ((end.day - start.day) * 86_400 + end_seconds - start_seconds) as f64 / (31.0 * 86_400.0)
}
