//! Numbers and booleans as text.

use std::str::FromStr;

use super::{Output, split_digits, split_sign, trim};
use crate::decimal::{self, Shape};

/// `true`, `t`, `yes`, `y`, `1` and their opposites, in any case.
pub fn parse_boolean(text: &str) -> Option<bool> {
    let is_one_of = |words: [&str; 5]| words.iter().any(|word| word.eq_ignore_ascii_case(trim(text)));
    if is_one_of(["true", "t", "yes", "y", "1"]) {
        Some(true)
    } else {
        is_one_of(["false", "f", "no", "n", "0"]).then_some(false)
    }
}

/// A whole number with no decimal point.
pub fn parse_long(text: &str) -> Option<i64> {
    trim(text).parse().ok()
}

/// The whole part of a number that may have a fraction, as `CAST` reads it without ANSI.
pub(crate) fn parse_whole_part(text: &str) -> Option<i64> {
    let Some((whole, fraction)) = trim(text).split_once('.') else { return parse_long(text) };
    if !split_digits(fraction).1.is_empty() {
        return None;
    }
    if matches!(whole, "" | "+" | "-") { Some(0) } else { whole.parse().ok() }
}

/// A `DOUBLE`, `NaN` and `Infinity` included.
pub fn parse_double(text: &str) -> Option<f64> {
    parse_floating(text)
}

/// A `FLOAT`, `NaN` and `Infinity` included.
pub fn parse_float(text: &str) -> Option<f32> {
    parse_floating(text)
}

fn parse_floating<T: FromStr>(text: &str) -> Option<T> {
    let text = trim(text);
    text.parse().ok().or_else(|| {
        // Java allows the suffix of a literal.
        let number = text.strip_suffix(['d', 'D', 'f', 'F'])?;
        number.ends_with(|c: char| c.is_ascii_digit() || c == '.').then(|| number.parse().ok())?
    })
}

/// The unscaled value of a decimal, rounded half up, if it fits the precision.
pub fn parse_decimal(text: &str, precision: u8, scale: i8) -> Option<i128> {
    DecimalText::scan(text)?.fit(Shape::bounded(precision.into(), scale.into()))
}

/// A decimal number of any size, taken apart.
pub(crate) struct DecimalText<'a> {
    negative: bool,
    whole: &'a str,
    fraction: &'a str,
    exponent: i64,
}

impl<'a> DecimalText<'a> {
    pub fn scan(text: &'a str) -> Option<Self> {
        let (negative, rest) = split_sign(trim(text));
        let (whole, rest) = split_digits(rest);
        let (fraction, rest) = rest.strip_prefix('.').map_or(("", rest), split_digits);
        let exponent: i32 = if rest.is_empty() { 0 } else { rest.strip_prefix(['e', 'E'])?.parse().ok()? };
        (whole.len() + fraction.len() > 0).then_some(Self { negative, whole, fraction, exponent: exponent.into() })
    }

    fn digits(&self) -> impl Iterator<Item = u8> {
        self.whole.bytes().chain(self.fraction.bytes()).map(|digit| digit - b'0')
    }

    /// The least precision and scale that hold it as written. They may be beyond those of any type.
    pub fn precision_and_scale(&self) -> (i64, i64) {
        let digits = self.digits().skip_while(|&digit| digit == 0).count().max(1) as i64;
        let scale = self.fraction.len() as i64 - self.exponent;
        if scale < 0 { (digits - scale, 0) } else { (digits.max(scale), scale) }
    }

    pub fn is_beyond_any_decimal(&self) -> bool {
        let (precision, scale) = self.precision_and_scale();
        precision - scale > decimal::MAX_PRECISION.into()
    }

    pub fn fit(&self, shape: Shape) -> Option<i128> {
        let kept = self.whole.len() as i64 + self.exponent + i64::from(shape.scale);
        let mut digits = self.digits();
        let mut magnitude = 0_i128;
        for digit in digits.by_ref().take(kept.max(0) as usize) {
            magnitude = magnitude.checked_mul(10)?.checked_add(digit.into())?;
        }
        if kept >= 0 && digits.next().is_some_and(|digit| digit >= 5) {
            magnitude = magnitude.checked_add(1)?;
        }
        let missing = (kept - (self.whole.len() + self.fraction.len()) as i64).clamp(0, 100) as i32;
        shape.fit(if self.negative { -magnitude } else { magnitude }, shape.scale - missing)
    }
}

/// Writes a whole number.
#[inline]
pub fn write_long(out: &mut impl Output, value: i64) {
    out.put(itoa::Buffer::new().format(value));
}

/// Writes a `DOUBLE` as Java 17 does: `1.0`, `1.0E10`, `NaN`, `-Infinity`.
pub fn write_double(out: &mut impl Output, value: f64) {
    // Java writes the nearest two digits where one would do. Only for the least value are they not `d.0`.
    let least = if value < 0.0 { "-4.9e-324" } else { "4.9e-324" };
    let mut buffer = ryu::Buffer::new();
    write_floating(
        out,
        value,
        f64::MANTISSA_DIGITS,
        if value.abs().to_bits() == 1 { least } else { buffer.format(value) },
    );
}

/// Writes a `FLOAT` as Java does.
pub fn write_float(out: &mut impl Output, value: f32) {
    let least = if value < 0.0 { "-1.4e-45" } else { "1.4e-45" };
    let mut buffer = ryu::Buffer::new();
    write_floating(
        out,
        value.into(),
        f32::MANTISSA_DIGITS,
        if value.abs().to_bits() == 1 { least } else { buffer.format(value) },
    );
}

fn write_floating(out: &mut impl Output, value: f64, mantissa_bits: u32, shortest: &str) {
    if value.is_infinite() {
        return out.put(if value < 0.0 { "-Infinity" } else { "Infinity" });
    }
    if value == 0.0 || value.is_nan() || (1e-3..1e7).contains(&value.abs()) {
        return out.put(shortest);
    }
    let (unscaled, scale) =
        decimal::from_whole(value, mantissa_bits).unwrap_or_else(|| decimal::from_shortest(shortest));
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(unscaled.unsigned_abs() as u64);
    let fraction = digits[1..].trim_end_matches('0');
    let sign = if value < 0.0 { "-" } else { "" };
    for part in [sign, &digits[..1], ".", if fraction.is_empty() { "0" } else { fraction }, "E"] {
        out.put(part);
    }
    write_long(out, digits.len() as i64 - 1 - i64::from(scale));
}

/// Writes a decimal with all the digits of its scale and no exponent.
pub fn write_decimal(out: &mut impl Output, unscaled: i128, scale: i8) {
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(unscaled.unsigned_abs());
    let scale = scale.max(0) as usize;
    let (whole, fraction) = digits.split_at(digits.len().saturating_sub(scale));
    out.put(if unscaled < 0 { "-" } else { "" });
    out.put(if whole.is_empty() { "0" } else { whole });
    if scale > 0 {
        out.put(".");
        (fraction.len()..scale).for_each(|_| out.put("0"));
        out.put(fraction);
    }
}

/// Writes a decimal as Java's `BigDecimal.toString` does: with an exponent if it is below 0.000001.
pub fn write_decimal_scientific(out: &mut impl Output, unscaled: i128, scale: i8) {
    let after_first = decimal::digits(unscaled) - 1;
    let exponent = after_first - i32::from(scale);
    if exponent >= -6 {
        return write_decimal(out, unscaled, scale);
    }
    write_decimal(out, unscaled, after_first as i8);
    out.put("E");
    write_long(out, exponent.into());
}
