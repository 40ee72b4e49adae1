//! Numbers in other bases and with grouped digits.

use std::fmt::Write;

use tidewheel_error::Result;

use crate::decimal::{self, Rounding, Shape};
use crate::errors::{ansi_failure, quoted};
use crate::registry::Table;
use crate::rows::Row;
use crate::text::write_decimal;
use crate::types::{INT, STRING};
use crate::{Binding, Expr};

/// The most decimal places that Java's `DecimalFormat` writes for a double.
const MAX_PLACES: i64 = 340;

pub(in crate::scalar) const FUNCTIONS: Table = &[
    ("conv", |b| {
        let ansi = b.session.ansi;
        b.takes(&[STRING, INT, INT])?.try_text(move |row, out| convert_base(row, ansi, out))
    }),
    ("format_number", format_number),
];

/// Works on 64 unsigned bits. A negative base to write in asks for a sign.
fn convert_base(row: Row<'_>, ansi: bool, out: &mut String) -> Result<bool> {
    let (text, from, to) = (row.text(0).trim_matches(' '), row.long(1), row.long(2));
    if text.is_empty() || !(2..=36).contains(&from) || !(2..=36).contains(&to.abs()) {
        return Ok(false);
    }
    let mut digits = text.strip_prefix('-').unwrap_or(text).chars().map_while(|c| c.to_digit(from as u32));
    let value = match digits.try_fold(0_u64, |sum, digit| sum.checked_mul(from as u64)?.checked_add(digit.into())) {
        None if ansi => {
            return Err(ansi_failure("ARITHMETIC_OVERFLOW", format_args!("{} overflows 64 bits", quoted(text)), None));
        }
        value => value.unwrap_or(u64::MAX) as i64,
    };
    let negative = text.starts_with('-');
    let magnitude = match value {
        _ if to < 0 => value.unsigned_abs(),
        ..0 if negative => u64::MAX,
        _ if negative => value.wrapping_neg() as u64,
        _ => value as u64,
    };
    out.extend((to < 0 && (negative || value < 0)).then_some('-'));
    let base = to.unsigned_abs();
    let places = (0..=magnitude.checked_ilog(base).unwrap_or(0)).rev();
    out.extend(places.filter_map(|place| char::from_digit((magnitude / base.pow(place) % base) as u32, base as u32)));
    out.make_ascii_uppercase();
    Ok(true)
}

/// `#,###,###.##`, rounded half to even.
fn format_number(mut b: Binding<'_>) -> Result<Expr> {
    b.arity(2, 2)?;
    let shape = Shape::of(&b.number(0)?);
    if b.data_type(1) == STRING {
        return Err(b.mismatch(1, "a number of decimal places, as patterns are not supported"));
    }
    b.coerce(1, &INT)?;
    b.try_text(move |row, out| {
        let Ok(places) = usize::try_from(row.long(1).min(MAX_PLACES)) else { return Ok(false) };
        match shape {
            Some(shape) => {
                let scale = shape.scale.min(places as i32);
                let rounded = decimal::rescale(row.decimal(0), scale - shape.scale, Rounding::HalfEven).unwrap_or(0);
                out.extend((row.decimal(0) < 0).then_some('-'));
                write_decimal(out, rounded.abs(), scale as i8);
            }
            None if !row.double(0).is_finite() => {
                out.push_str(match row.double(0) {
                    f64::INFINITY => "∞",
                    f64::NEG_INFINITY => "-∞",
                    _ => "NaN",
                });
                return Ok(true);
            }
            // Java pads the shortest digits with zeros, but rounds by the exact value.
            None if decimal::from_double(row.double(0)).1 <= places as i32 || row.double(0).fract() == 0.0 => {
                _ = write!(out, "{}", row.double(0))
            }
            None => _ = write!(out, "{:.places$}", row.double(0)),
        }
        let point = out.find('.').unwrap_or(out.len());
        if point == out.len() && places > 0 {
            out.push('.');
        }
        out.extend(std::iter::repeat_n('0', places - (out.len() - point).saturating_sub(1)));
        group_thousands(out);
        Ok(true)
    })
}

/// Puts commas into the whole part of a number.
pub(super) fn group_thousands(number: &mut String) {
    let whole = usize::from(number.starts_with('-'))..number.find('.').unwrap_or(number.len());
    whole.skip(1).rev().skip(2).step_by(3).for_each(|at| number.insert(at, ','));
}
