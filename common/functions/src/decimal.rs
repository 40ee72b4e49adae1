//! Decimal types and exact arithmetic on their unscaled values.

use arrow::datatypes::{DataType, i256};

pub(crate) const MAX_PRECISION: i32 = 38;
/// The scale that a result keeps, if it had it, when its precision has to be cut.
const MIN_ADJUSTED_SCALE: i32 = 6;

const POWERS_OF_TEN: [i128; 39] = {
    let mut powers = [1; 39];
    let mut exponent = 1;
    while exponent < powers.len() {
        powers[exponent] = powers[exponent - 1] * 10;
        exponent += 1;
    }
    powers
};

/// A precision and a scale.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shape {
    pub precision: i32,
    pub scale: i32,
}

impl Shape {
    /// The shape that holds every value of a decimal or an integral type.
    pub fn of(data_type: &DataType) -> Option<Self> {
        let (precision, scale) = match *data_type {
            DataType::Decimal128(precision, scale) => (precision.into(), scale.into()),
            DataType::Int8 => (3, 0),
            DataType::Int16 => (5, 0),
            DataType::Int32 => (10, 0),
            DataType::Int64 => (20, 0),
            _ => return None,
        };
        Some(Self { precision, scale })
    }

    /// The shape that is asked for, cut to the maximum.
    pub fn bounded(precision: i32, scale: i32) -> Self {
        Self { precision: precision.clamp(1, MAX_PRECISION), scale: scale.min(MAX_PRECISION) }
    }

    /// The shape of an arithmetic result: if it is too wide, fractional digits go first, but six stay.
    pub fn adjusted(precision: i32, scale: i32) -> Self {
        let room = MAX_PRECISION - (precision - scale);
        Self::bounded(precision, scale.min(room.max(MIN_ADJUSTED_SCALE)))
    }

    /// The shape that holds both. If none does, fractional digits go.
    pub fn wider(self, other: Self) -> Self {
        let whole = self.whole_digits().max(other.whole_digits());
        let scale = self.scale.max(other.scale).min(MAX_PRECISION - whole);
        Self { precision: whole + scale, scale }
    }

    pub fn whole_digits(self) -> i32 {
        self.precision - self.scale
    }

    pub fn data_type(self) -> DataType {
        DataType::Decimal128(self.precision as u8, self.scale as i8)
    }

    /// `unscaled`, if it has no more digits than the precision.
    pub fn check(self, unscaled: i128) -> Option<i128> {
        (unscaled.unsigned_abs() < power_of_ten(self.precision) as u128).then_some(unscaled)
    }

    /// A value of another scale in this shape, rounded half up, if it fits.
    pub fn fit(self, unscaled: i128, scale: i32) -> Option<i128> {
        self.check(rescale(unscaled, self.scale - scale, Rounding::HalfUp)?)
    }

    /// As [`Self::fit`], for an intermediate result.
    pub fn fit_wide(self, unscaled: i256, scale: i32) -> Option<i128> {
        if let Some(narrow) = unscaled.to_i128() {
            return self.fit(narrow, scale);
        }
        self.check(divide_wide(unscaled, wide_power_of_ten(scale - self.scale)?)?.to_i128()?)
    }
}

/// Which way a value between two results goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rounding {
    /// To the nearer, and at a tie away from zero.
    HalfUp,
    /// To the nearer, and at a tie to the even one.
    HalfEven,
    Floor,
    Ceiling,
}

/// For an exponent from 0 to 38.
pub(crate) fn power_of_ten(exponent: i32) -> i128 {
    POWERS_OF_TEN[exponent as usize]
}

pub(crate) fn wide_power_of_ten(exponent: i32) -> Option<i256> {
    i256::from_i128(10).checked_pow(u32::try_from(exponent).ok()?)
}

/// The number of decimal digits; 1 for zero.
pub(crate) fn digits(value: i128) -> i32 {
    value.unsigned_abs().checked_ilog10().map_or(1, |log| log as i32 + 1)
}

/// `value` times ten to the `exponent`, rounded, if it is in range.
pub(crate) fn rescale(value: i128, exponent: i32, rounding: Rounding) -> Option<i128> {
    match exponent {
        _ if value == 0 => Some(0),
        0..=MAX_PRECISION => value.checked_mul(power_of_ten(exponent)),
        39.. => None,
        -38..0 => Some(divide(value, power_of_ten(-exponent), rounding)),
        // Less than half of one is left, so only the sign counts.
        _ => Some(divide(value.signum(), 10, rounding)),
    }
}

/// A rounded quotient. The divisor is not zero.
pub(crate) fn divide(dividend: i128, divisor: i128, rounding: Rounding) -> i128 {
    let (quotient, remainder) = (dividend / divisor, dividend % divisor);
    let sign = remainder.signum() * divisor.signum();
    let half = (remainder.unsigned_abs() * 2).cmp(&divisor.unsigned_abs());
    let away = match rounding {
        Rounding::HalfUp => half.is_ge(),
        Rounding::HalfEven => half.is_gt() || half.is_eq() && quotient % 2 != 0,
        Rounding::Floor => sign < 0,
        Rounding::Ceiling => sign > 0,
    };
    if away { quotient + sign } else { quotient }
}

/// A quotient rounded half up.
pub(crate) fn divide_wide(dividend: i256, divisor: i256) -> Option<i256> {
    let (quotient, remainder) = (dividend.checked_div(divisor)?, dividend.checked_rem(divisor)?);
    let away = remainder.wrapping_abs() >= divisor.wrapping_abs().wrapping_sub(remainder.wrapping_abs());
    quotient.checked_add(if away { remainder.signum().wrapping_mul(divisor.signum()) } else { i256::ZERO })
}

/// The nearest double.
pub(crate) fn to_double(unscaled: i128, scale: i32) -> f64 {
    // Both operands are exact, so the one division rounds correctly.
    if unscaled.unsigned_abs() < 1 << 53 && scale <= 22 {
        return unscaled as i64 as f64 / power_of_ten(scale) as f64;
    }
    format!("{unscaled}e-{scale}").parse().unwrap_or(f64::NAN)
}

/// The digits that Java 17 prints for a finite `value`: an unscaled value, and a scale that may be negative.
pub(crate) fn from_double(value: f64) -> (i128, i32) {
    from_whole(value, f64::MANTISSA_DIGITS).unwrap_or_else(|| from_shortest(ryu::Buffer::new().format_finite(value)))
}

/// Java 17 prints the fewest digits that read back, except for a whole number that fits a `long`. From that it drops only
/// the digits that are well below the precision of a mantissa of so many bits.
pub(crate) fn from_whole(value: f64, mantissa_bits: u32) -> Option<(i128, i32)> {
    let whole = (value.fract() == 0.0 && (1.0..i64::MAX as f64).contains(&value.abs())).then_some(value as i64)?;
    let dropped = (1_u64 << whole.unsigned_abs().ilog2().saturating_sub(mantissa_bits + 1)).ilog10() as i32;
    Some((divide(whole.into(), power_of_ten(dropped), Rounding::HalfUp), -dropped))
}

/// The unscaled value and the scale of what `ryu` wrote.
pub(crate) fn from_shortest(text: &str) -> (i128, i32) {
    let (mantissa, exponent) = text.split_once('e').map_or((text, 0), |(m, e)| (m, e.parse().unwrap_or(0)));
    let fraction = mantissa.split_once('.').map_or(0, |(_, fraction)| fraction.len() as i32);
    let digits = mantissa.bytes().filter(u8::is_ascii_digit);
    let magnitude = i128::from(digits.fold(0_u64, |sum, digit| sum * 10 + u64::from(digit - b'0')));
    (if text.starts_with('-') { -magnitude } else { magnitude }, fraction - exponent)
}
