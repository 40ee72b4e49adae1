//! A seeded stream of events, out of order and sometimes late, as JSON lines.

use chrono::{DateTime, SecondsFormat};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

/// The columns of an event.
pub const SCHEMA: &str = "id BIGINT, ts TIMESTAMP, k STRING, v INT";

/// 2024-03-01T12:00:00Z.
const START_SECONDS: i64 = 1_709_294_400;

/// The time that is this many seconds after the stream starts, as JSON and CSV take it.
pub fn time(seconds: i64) -> String {
    let time = DateTime::from_timestamp(START_SECONDS + seconds, 0).expect("a time in range");
    time.to_rfc3339_opts(SecondsFormat::Secs, true)
}

/// One event as a line of JSON.
pub fn line(id: u64, seconds: i64, key: &str, value: i64) -> String {
    format!("{{\"id\":{id},\"ts\":\"{}\",\"k\":\"{key}\",\"v\":{value}}}\n", time(seconds))
}

/// An endless stream of files. Each covers the next minute, with one row in ten up to five minutes behind.
/// Times are whole multiples of five seconds, so that many fall on the edges of windows and on watermarks.
pub fn files(seed: u64, rows_per_file: u64, keys: u64) -> impl Iterator<Item = String> {
    let mut random = StdRng::seed_from_u64(seed);
    (0_u64..).map(move |file| {
        let event = |row| {
            let behind = if random.random_ratio(1, 10) { random.random_range(0..60) } else { 0 };
            let seconds = file.cast_signed() * 60 + (random.random_range(0..12) - behind) * 5;
            let key = format!("k{}", random.random_range(0..keys));
            line(file * rows_per_file + row, seconds, &key, random.random_range(-50..100))
        };
        (0..rows_per_file).map(event).collect()
    })
}
