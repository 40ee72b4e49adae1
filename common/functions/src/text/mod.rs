//! Values to and from text, exactly as Spark's `CAST` reads and writes them.
//!
//! Parsers ignore white space around the value and give `None` for anything that Spark would reject. Writers append
//! to a `String` or a `Vec<u8>` and do not allocate.

mod datetime;
mod interval;
mod number;

pub use datetime::{parse_date, parse_timestamp, parse_timestamp_ntz, write_date, write_timestamp};
pub(crate) use datetime::{parse_time_on, write_padded};
pub(crate) use interval::{Amounts, parse_typed_interval};
pub use interval::{parse_day_time, parse_duration, parse_interval, parse_year_month, write_fields, write_interval};
pub(crate) use number::{DecimalText, parse_whole_part};
pub use number::{
    parse_boolean, parse_decimal, parse_double, parse_float, parse_long, write_decimal, write_decimal_scientific,
    write_double, write_float, write_long,
};

/// Where the writers append text.
pub trait Output {
    /// Appends `text`.
    fn put(&mut self, text: &str);

    /// Appends an ASCII character.
    fn put_ascii(&mut self, byte: u8);
}

impl Output for String {
    #[inline]
    fn put(&mut self, text: &str) {
        self.push_str(text);
    }

    #[inline]
    fn put_ascii(&mut self, byte: u8) {
        self.push(char::from(byte & 0x7f));
    }
}

impl Output for Vec<u8> {
    #[inline]
    fn put(&mut self, text: &str) {
        self.extend_from_slice(text.as_bytes());
    }

    #[inline]
    fn put_ascii(&mut self, byte: u8) {
        self.push(byte);
    }
}

/// `text` without the spaces and control characters around it.
pub(crate) fn trim(text: &str) -> &str {
    text.trim_matches(|c| c <= ' ' || c == '\u{7f}')
}

/// Whether `text` starts with a minus, and what follows its sign.
fn split_sign(text: &str) -> (bool, &str) {
    (text.starts_with('-'), text.strip_prefix(['+', '-']).unwrap_or(text))
}

/// The digits that `text` starts with, and the rest.
pub(crate) fn split_digits(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().take_while(u8::is_ascii_digit).count())
}

/// The digits after a decimal point, as microseconds. Further digits are dropped.
pub(crate) fn fraction_micros(digits: &str) -> i64 {
    digits.bytes().chain(std::iter::repeat(b'0')).take(6).fold(0, |sum, digit| sum * 10 + i64::from(digit - b'0'))
}
