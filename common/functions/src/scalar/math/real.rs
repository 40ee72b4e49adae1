//! Functions of doubles.
//!
//! Where Spark calls Java's `StrictMath`, these call `libm`, which descends from the same fdlibm and so has the same
//! last digit. The platform's own library would often be closer to the true value, and different.

use std::f64::consts::{E, LN_2, LOG10_E, PI};

use arrow::datatypes::DataType;
use tidewheel_error::Result;

use crate::registry::Table;
use crate::rows::Args;
use crate::types::{BIGINT, BOOLEAN, DOUBLE, is_ansi_interval};
use crate::{Binding, Expr, literal};

pub(in crate::scalar) const FUNCTIONS: Table = &[
    ("e", |b| b.arity(0, 0).map(|()| literal::double(E))),
    ("pi", |b| b.arity(0, 0).map(|()| literal::double(PI))),
    ("sqrt", |b| unary(b, f64::sqrt)),
    ("cbrt", |b| unary(b, libm::cbrt)),
    ("exp", |b| unary(b, libm::exp)),
    ("expm1", |b| unary(b, libm::expm1)),
    ("pow power", |b| binary(b, power)),
    ("ln", |b| logarithm(b, 0.0, libm::log)),
    ("log10", |b| logarithm(b, 0.0, log10)),
    ("log2", |b| logarithm(b, 0.0, |x| libm::log(x) / LN_2)),
    ("log1p", |b| logarithm(b, -1.0, libm::log1p)),
    ("log", |b| {
        if b.count() == 1 {
            return logarithm(b, 0.0, libm::log);
        }
        b.takes(&[DOUBLE, DOUBLE])?.try_map(DOUBLE, |row| {
            let (base, x) = (row.double(0), row.double(1));
            Ok(if base <= 0.0 || x <= 0.0 { None } else { Some(libm::log(x) / libm::log(base)) })
        })
    }),
    ("sin", |b| unary(b, f64::sin)),
    ("cos", |b| unary(b, f64::cos)),
    ("tan", |b| unary(b, f64::tan)),
    ("csc", |b| unary(b, |x| 1.0 / x.sin())),
    ("sec", |b| unary(b, |x| 1.0 / x.cos())),
    ("cot", |b| unary(b, |x| 1.0 / x.tan())),
    ("asin", |b| unary(b, libm::asin)),
    ("acos", |b| unary(b, libm::acos)),
    ("atan", |b| unary(b, libm::atan)),
    ("atan2", |b| binary(b, |y, x| libm::atan2(y + 0.0, x + 0.0))),
    ("sinh", |b| unary(b, f64::sinh)),
    ("cosh", |b| unary(b, cosh)),
    ("tanh", |b| unary(b, f64::tanh)),
    ("asinh", |b| unary(b, libm::asinh)),
    ("acosh", |b| unary(b, |x| if x < 1.0 { f64::NAN } else { libm::acosh(x) })),
    ("atanh", |b| unary(b, |x| 0.5 * (libm::log1p(x) - libm::log1p(-x)))),
    ("hypot", |b| binary(b, libm::hypot)),
    ("degrees", |b| unary(b, f64::to_degrees)),
    ("radians", |b| unary(b, f64::to_radians)),
    ("rint", |b| unary(b, f64::round_ties_even)),
    ("sign signum", |b| {
        if b.count() == 1 && is_ansi_interval(&b.data_type(0)) {
            return b.map(DOUBLE, |row| row.long(0).signum() as f64);
        }
        unary(b, |x| if x == 0.0 { x } else { x.signum() })
    }),
    ("width_bucket", width_bucket),
    ("isnan", |b| {
        let data_type = Some(b.data_type(0)).filter(DataType::is_floating).unwrap_or(DOUBLE);
        let is_nan = |args: &Args<'_>| args.each(|row| Ok(Some(!row.is_null(0) && row.double(0).is_nan())));
        b.takes(&[data_type])?.eager(BOOLEAN, is_nan)
    }),
];

fn unary(b: Binding<'_>, function: fn(f64) -> f64) -> Result<Expr> {
    b.takes(&[DOUBLE])?.map(DOUBLE, move |row| function(row.double(0)))
}

fn binary(b: Binding<'_>, function: fn(f64, f64) -> f64) -> Result<Expr> {
    b.takes(&[DOUBLE, DOUBLE])?.map(DOUBLE, move |row| function(row.double(0), row.double(1)))
}

/// Null at and below the `asymptote`.
fn logarithm(b: Binding<'_>, asymptote: f64, function: fn(f64) -> f64) -> Result<Expr> {
    b.takes(&[DOUBLE])?
        .try_map(DOUBLE, move |row| Ok(if row.double(0) <= asymptote { None } else { Some(function(row.double(0))) }))
}

/// Which of so many equal buckets between two bounds holds a value: 0 before the first, and one more after the last.
fn width_bucket(b: Binding<'_>) -> Result<Expr> {
    let operand = Some(b.data_type(0)).filter(is_ansi_interval).unwrap_or(DOUBLE);
    let is_double = operand == DOUBLE;
    b.takes(&[operand.clone(), operand.clone(), operand, BIGINT])?.try_map(BIGINT, move |row| {
        let [value, from, to] = [0, 1, 2].map(|at| if is_double { row.double(at) } else { row.long(at) as f64 });
        let buckets = row.long(3);
        if !(1..i64::MAX).contains(&buckets) || value.is_nan() || from == to || !from.is_finite() || !to.is_finite() {
            return Ok(None);
        }
        let [value, from, to] = [value, from, to].map(|x| if from < to { x } else { -x });
        Ok(Some(match value {
            _ if value < from => 0,
            _ if value >= to => buckets + 1,
            _ => ((buckets as f64 * (value - from) / (to - from)) as i64).saturating_add(1),
        }))
    })
}

/// Built on fdlibm's `exp` where Java's is.
fn cosh(x: f64) -> f64 {
    let exp = libm::exp(x.abs());
    if x.abs() >= LN_2 / 2.0 && exp.is_finite() { 0.5 * exp + 0.5 / exp } else { x.cosh() }
}

/// Unlike C, Java leaves 1 to an infinite or unknown power undefined.
fn power(base: f64, exponent: f64) -> f64 {
    if base.abs() == 1.0 && !exponent.is_finite() { f64::NAN } else { libm::pow(base, exponent) }
}

/// fdlibm's method, which `libm` has replaced: the binary exponent times log10(2), held in two parts, plus the rest.
fn log10(x: f64) -> f64 {
    const LOG10_2_HIGH: f64 = f64::from_bits(0x3fd3_4413_509f_6000);
    const LOG10_2_LOW: f64 = f64::from_bits(0x3d59_fef3_11f1_2b36);
    if !x.is_finite() {
        return x;
    }
    let (fraction, exponent) = libm::frexp(x);
    let (fraction, exponent) = if exponent > 0 { (fraction * 2.0, exponent - 1) } else { (fraction, exponent) };
    f64::from(exponent) * LOG10_2_LOW + LOG10_E * libm::log(fraction) + f64::from(exponent) * LOG10_2_HIGH
}
