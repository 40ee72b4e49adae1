//! Times and counts as text.

use chrono::{DateTime, SecondsFormat, Timelike};

/// A time as Spark's progress reports write it: `2024-03-01T12:11:00.000Z`.
pub fn instant(ms: i64) -> String {
    DateTime::from_timestamp_millis(ms)
        .map_or_else(|| ms.to_string(), |time| time.to_rfc3339_opts(SecondsFormat::Millis, true))
}

/// `1 row` or `1,200 rows`.
pub fn counted(count: u64, noun: &str) -> String {
    let mut digits = count.to_string();
    for position in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(position, ',');
    }
    format!("{digits} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A time in UTC, with no more parts than it takes to compare it with `other`.
pub(super) fn time_beside(ms: i64, other: i64) -> String {
    let Some((time, other)) = DateTime::from_timestamp_millis(ms).zip(DateTime::from_timestamp_millis(other)) else {
        return instant(ms);
    };
    let date = if time.date_naive() == other.date_naive() { "" } else { "%Y-%m-%d " };
    let seconds = if time.second() == 0 && time.nanosecond() == 0 { "" } else { ":%S" };
    time.format(&format!("{date}%H:%M{seconds}")).to_string()
}

/// A length of time in its largest whole unit: `3 minutes`.
pub(super) fn span(ms: i64) -> String {
    let seconds = ms.max(0).unsigned_abs() / 1000;
    let units = [(86_400, "day"), (3_600, "hour"), (60, "minute")];
    let (size, unit) = units.into_iter().find(|&(size, _)| seconds >= size).unwrap_or((1, "second"));
    counted(seconds / size, unit)
}
