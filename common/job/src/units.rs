//! Lengths of time and sizes, as people write them.

use std::time::Duration;

const DAY_US: u64 = 86_400_000_000;

/// A thousand years. Sums of times and durations then stay far from overflow.
const LONGEST_US: f64 = 1000.0 * 366.0 * DAY_US as f64;

/// Reads `10 seconds`, `1 hour 30 minutes`, `interval 1.5 seconds` or `500ms`. As in Spark's watermarks,
/// a month is 31 days.
pub fn parse_duration(text: &str) -> Option<Duration> {
    let text = text.trim().to_ascii_lowercase();
    let mut rest = text.strip_prefix("interval").unwrap_or(&text).trim_start();
    let mut total = 0.0;
    loop {
        let (amount, unit, after) = quantity(rest)?;
        let unit_us = match unit {
            "us" | "microsecond" | "microseconds" => 1,
            "ms" | "millisecond" | "milliseconds" => 1_000,
            "s" | "sec" | "secs" | "second" | "seconds" => 1_000_000,
            "m" | "min" | "mins" | "minute" | "minutes" => 60_000_000,
            "h" | "hour" | "hours" => 3_600_000_000,
            "d" | "day" | "days" => DAY_US,
            "week" | "weeks" => 7 * DAY_US,
            "month" | "months" => 31 * DAY_US,
            "year" | "years" => 12 * 31 * DAY_US,
            _ => return None,
        };
        total += amount * unit_us as f64;
        rest = after;
        if rest.is_empty() {
            return (total <= LONGEST_US).then(|| Duration::from_micros(total.round() as u64));
        }
    }
}

/// Reads `1024`, `64k`, `16 MB` or `1.5GiB`. As in Spark, every unit is a power of 1024.
pub fn parse_bytes(text: &str) -> Option<u64> {
    let text = text.trim().to_ascii_lowercase();
    let (amount, unit, "") = quantity(&text)? else { return None };
    let power = match unit {
        "" | "b" => 0,
        "k" | "kb" | "kib" => 1,
        "m" | "mb" | "mib" => 2,
        "g" | "gb" | "gib" => 3,
        "t" | "tb" | "tib" => 4,
        _ => return None,
    };
    Some((amount * 1024f64.powi(power)) as u64)
}

/// The number and the unit that `text` starts with, and the rest.
fn quantity(text: &str) -> Option<(f64, &str, &str)> {
    let (number, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let rest = rest.trim_start();
    let (unit, rest) = rest.split_at(rest.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(rest.len()));
    Some((number.parse().ok()?, unit, rest.trim_start()))
}
