//! Arithmetic on numbers: result types, overflow and division by zero.

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, i256};
use tidewheel_error::{Error, Result};

use super::temporal;
use crate::decimal::{self, Shape, wide_power_of_ten};
use crate::errors::{ansi_failure, or_null, refusal, shortened};
use crate::expr::sql_text;
use crate::native::{Native, bits, doubles, integers, within, zip};
use crate::registry::Table;
use crate::rows::{Args, Row};
use crate::types::{self, BIGINT, DOUBLE, STRING, is_integral, sql_name};
use crate::{Binding, CastMode, Expr, cast, literal};

pub(super) const FUNCTIONS: Table = &[
    ("+ try_add", |b| bind(b, Operator::Add)),
    ("- try_subtract", |b| bind(b, Operator::Subtract)),
    ("* try_multiply", |b| bind(b, Operator::Multiply)),
    ("/ try_divide", |b| bind(b, Operator::Divide)),
    ("% mod try_mod", |b| bind(b, Operator::Remainder)),
    ("div", |b| bind(b, Operator::Quotient)),
    ("pmod", |b| bind(b, Operator::PositiveRemainder)),
    ("negative", |b| change_sign(b, |_| true)),
    ("abs", |b| change_sign(b, |negative| negative)),
    ("positive", |mut b| {
        b.arity(1, 1)?;
        if !temporal::is_interval(&b.data_type(0)) {
            b.number(0)?;
        }
        Ok(b.argument(0))
    }),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    PositiveRemainder,
    Quotient,
}

/// An operator, and what it does when it has no result.
#[derive(Clone, Copy)]
struct Arithmetic {
    operator: Operator,
    mode: CastMode,
}

fn bind(mut b: Binding<'_>, operator: Operator) -> Result<Expr> {
    b.arity(2, 2)?;
    let is_temporal = |data_type: DataType| types::is_datetime(&data_type) || temporal::is_interval(&data_type);
    if is_temporal(b.data_type(0)) || is_temporal(b.data_type(1)) {
        return temporal::bind(b, operator);
    }
    let arithmetic = Arithmetic { operator, mode: if b.is_try() { CastMode::Try } else { b.session.cast_mode() } };
    read_strings_as_numbers(&mut b, arithmetic.mode)?;
    let (left, right) = (b.data_type(0), b.data_type(1));
    let common = types::wider_type(&left, &right, b.session).filter(types::is_numeric);
    let common = match (common.ok_or_else(|| wrong_types(&b))?, operator) {
        (DataType::Decimal128(..), _) => return arithmetic.bind_decimals(b),
        (_, Operator::Divide) => DOUBLE,
        (common, Operator::Quotient) if is_integral(&common) => BIGINT,
        (_, Operator::Quotient) => return Err(wrong_types(&b)),
        (common, _) => common,
    };
    b.convert(0, &common)?;
    b.convert(1, &common)?;
    if is_integral(&common) {
        b.strict_in_order(arithmetic.divides(), common, move |args: &Args<'_>| arithmetic.on_integers(args))
    } else {
        b.strict_in_order(arithmetic.divides(), common, move |args: &Args<'_>| arithmetic.on_doubles(args))
    }
}

/// Gives strings and nulls the type that they are computed in.
fn read_strings_as_numbers(b: &mut Binding<'_>, mode: CastMode) -> Result<()> {
    for (side, other) in [(0, 1), (1, 0)] {
        let to = match (b.data_type(side), b.data_type(other)) {
            (STRING, _) if !b.session.ansi => DOUBLE,
            (STRING, other) if is_integral(&other) => BIGINT,
            (STRING, other) if other.is_numeric() => DOUBLE,
            (DataType::Null, DataType::Null) if b.name == "div" => BIGINT,
            (DataType::Null, DataType::Null) => DOUBLE,
            (DataType::Null, STRING) if !b.session.ansi => DOUBLE,
            (DataType::Null, other) => other,
            _ => continue,
        };
        b.arguments[side] = cast(b.argument(side), &to, mode, b.session)?;
    }
    Ok(())
}

pub(super) fn wrong_types(b: &Binding<'_>) -> Error {
    let (left, right) = (sql_name(&b.data_type(0)), sql_name(&b.data_type(1)));
    let message = format!("`{}` cannot take {left} and {right}. Cast the values to types that it takes", b.name);
    refusal("DATATYPE_MISMATCH.BINARY_OP_WRONG_TYPE", message)
}

impl Arithmetic {
    fn divides(self) -> bool {
        !matches!(self.operator, Operator::Add | Operator::Subtract | Operator::Multiply)
    }

    fn on_integers(self, args: &Args<'_>) -> Result<ArrayRef> {
        let width = bits(args.data_type);
        let (left, right) = (integers(args.inner(0)), integers(args.inner(1)));
        let mut overflowed = false;
        let mut noting = |(value, overflow): (i64, bool)| {
            overflowed |= overflow | within(value, width).is_none();
            value
        };
        let wrapped = match self.operator {
            Operator::Add => Some(zip(&left, &right, |a, b| noting(a.overflowing_add(b)))),
            Operator::Subtract => Some(zip(&left, &right, |a, b| noting(a.overflowing_sub(b)))),
            Operator::Multiply => Some(zip(&left, &right, |a, b| noting(a.overflowing_mul(b)))),
            _ => None,
        };
        if let Some(values) = wrapped.filter(|_| !overflowed || self.mode == CastMode::Legacy) {
            return Ok(i64::array(values, args.nulls.clone(), args.data_type));
        }
        args.each(|row| {
            let (a, b) = (row.long(0), row.long(1));
            let exact = match self.operator {
                Operator::Add => a.checked_add(b),
                Operator::Subtract => a.checked_sub(b),
                Operator::Multiply => a.checked_mul(b),
                _ if b == 0 => return self.by_zero(args, row),
                Operator::Remainder => Some(a.wrapping_rem(b)),
                Operator::PositiveRemainder => match a.wrapping_rem(b) {
                    negative @ ..0 => Some(negative.wrapping_add(b).wrapping_rem(b)),
                    remainder => Some(remainder),
                },
                _ if self.mode == CastMode::Legacy => Some(a.wrapping_div(b)),
                _ => a.checked_div(b),
            };
            self.or_overflow(exact.and_then(|value| within(value, width)), args, row)
        })
    }

    fn on_doubles(self, args: &Args<'_>) -> Result<ArrayRef> {
        // A double has more than twice a float's digits, so rounding its result to a float gives the float's result.
        let (left, right) = (doubles(args.inner(0)), doubles(args.inner(1)));
        let values = match self.operator {
            Operator::Add => zip(&left, &right, |a, b| a + b),
            Operator::Subtract => zip(&left, &right, |a, b| a - b),
            Operator::Multiply => zip(&left, &right, |a, b| a * b),
            Operator::Divide if !right.contains(&0.0) => zip(&left, &right, |a, b| a / b),
            _ => {
                return args.each(|row| match (self.operator, row.double(0), row.double(1)) {
                    (_, _, 0.0) => self.by_zero(args, row),
                    (Operator::Divide, a, b) => Ok(Some(a / b)),
                    (Operator::PositiveRemainder, a, b) if a % b < 0.0 => Ok(Some((a % b + b) % b)),
                    (_, a, b) => Ok(Some(a % b)),
                });
            }
        };
        Ok(f64::array(values, args.nulls.clone(), args.data_type))
    }

    fn bind_decimals(self, b: Binding<'_>) -> Result<Expr> {
        let shape = |expr: &Expr| match literal::written_integer(expr) {
            Some(value) if *expr.data_type() != DataType::Int8 => {
                Some(Shape::bounded(decimal::digits(value.into()), 0))
            }
            _ => Shape::of(expr.data_type()),
        };
        let (x, y) = shape(&b.arguments[0]).zip(shape(&b.arguments[1])).ok_or_else(|| wrong_types(&b))?;
        let scale = x.scale.max(y.scale);
        let result = match self.operator {
            Operator::Add | Operator::Subtract => {
                Shape::adjusted(x.whole_digits().max(y.whole_digits()) + scale + 1, scale)
            }
            Operator::Multiply => Shape::adjusted(x.precision + y.precision + 1, x.scale + y.scale),
            Operator::Divide => {
                let scale = (x.scale + y.precision + 1).max(6);
                Shape::adjusted(x.whole_digits() + y.scale + scale, scale)
            }
            Operator::Quotient => Shape::bounded(x.whole_digits() + y.scale, 0),
            _ => Shape::adjusted(x.whole_digits().min(y.whole_digits()) + scale, scale),
        };
        let divides = self.divides();
        let compute = move |args: &Args<'_>, row: Row<'_>| match (row.decimal(0), row.decimal(1)) {
            (_, 0) if divides => self.by_zero(args, row),
            (a, b) => self.or_overflow(self.on_decimals((a, x.scale), (b, y.scale), result), args, row),
        };
        if self.operator == Operator::Quotient {
            let whole = move |args: &Args<'_>| args.each(|row| Ok(compute(args, row)?.map(|value| value as i64)));
            return b.strict_in_order(divides, BIGINT, whole);
        }
        b.strict_in_order(divides, result.data_type(), move |args: &Args<'_>| args.each(|row| compute(args, row)))
    }

    /// The exact result for two unscaled values and their scales, rounded to `result`.
    fn on_decimals(self, (a, a_scale): (i128, i32), (b, b_scale): (i128, i32), result: Shape) -> Option<i128> {
        let raised = |value: i128, digits: i32| match decimal::rescale(value, digits, decimal::Rounding::HalfUp) {
            Some(narrow) => Some(i256::from_i128(narrow)),
            None => i256::from_i128(value).checked_mul(wide_power_of_ten(digits)?),
        };
        let scale = a_scale.max(b_scale);
        let aligned = || raised(a, scale - a_scale).zip(raised(b, scale - b_scale));
        let (exact, scale) = match self.operator {
            Operator::Add => (aligned().and_then(|(a, b)| a.checked_add(b)), scale),
            Operator::Subtract => (aligned().and_then(|(a, b)| a.checked_sub(b)), scale),
            Operator::Multiply => (Some(i256::from_i128(a).wrapping_mul(i256::from_i128(b))), a_scale + b_scale),
            Operator::Divide => {
                let shift = result.scale + b_scale - a_scale;
                (decimal::divide_wide(raised(a, shift.max(0))?, raised(b, (-shift).max(0))?), result.scale)
            }
            Operator::Quotient => (aligned().and_then(|(a, b)| a.checked_div(b)), 0),
            Operator::Remainder | Operator::PositiveRemainder => {
                let (a, b) = aligned()?;
                let remainder = a.checked_rem(b)?;
                let shifted = self.operator == Operator::PositiveRemainder && remainder.is_negative();
                (if shifted { remainder.checked_add(b)?.checked_rem(b) } else { Some(remainder) }, scale)
            }
        };
        result.fit_wide(exact?, scale)
    }

    fn by_zero<T>(self, args: &Args<'_>, row: Row<'_>) -> Result<Option<T>> {
        let remainder = matches!(self.operator, Operator::Remainder | Operator::PositiveRemainder);
        let class = if remainder { "REMAINDER_BY_ZERO" } else { "DIVIDE_BY_ZERO" };
        or_null(None, self.mode == CastMode::Ansi, || self.failure(class, "divides by zero", args, row))
    }

    #[inline]
    fn or_overflow<T>(self, value: Option<T>, args: &Args<'_>, row: Row<'_>) -> Result<Option<T>> {
        or_null(value, self.mode == CastMode::Ansi, || {
            let class = match args.data_type {
                DataType::Decimal128(..) => "NUMERIC_VALUE_OUT_OF_RANGE.WITH_SUGGESTION",
                DataType::Int8 | DataType::Int16 => "BINARY_ARITHMETIC_OVERFLOW",
                _ => "ARITHMETIC_OVERFLOW",
            };
            self.failure(class, &format!("overflows {}", sql_name(args.data_type)), args, row)
        })
    }

    #[cold]
    fn failure(self, class: &str, problem: &str, args: &Args<'_>, row: Row<'_>) -> Error {
        let (symbol, alternative) = match self.operator {
            Operator::Add => ("+", "`try_add`"),
            Operator::Subtract => ("-", "`try_subtract`"),
            Operator::Multiply => ("*", "`try_multiply`"),
            Operator::Divide => ("/", "`try_divide`"),
            Operator::Quotient => ("DIV", "`try_divide`"),
            Operator::Remainder | Operator::PositiveRemainder => ("%", "`try_mod`"),
        };
        let [left, right] = [0, 1].map(|side| shortened(&sql_text(&args.inner(side).slice(row.at(side), 1))));
        ansi_failure(class, format_args!("{left} {symbol} {right} {problem}"), Some(alternative))
    }
}

/// `negative` and `abs`: negates the values that `flips` chooses by whether they are negative.
fn change_sign(mut b: Binding<'_>, flips: fn(bool) -> bool) -> Result<Expr> {
    b.arity(1, 1)?;
    if temporal::is_interval(&b.data_type(0)) {
        return temporal::change_sign(b, flips);
    }
    let (data_type, ansi) = (b.number(0)?, b.session.ansi);
    let width = bits(&data_type);
    match data_type {
        DataType::Decimal128(..) => {
            b.map(data_type, move |row| row.decimal(0) * if flips(row.decimal(0) < 0) { -1 } else { 1 })
        }
        DataType::Float32 | DataType::Float64 => {
            b.map(
                data_type,
                move |row| if flips(row.double(0).is_sign_negative()) { -row.double(0) } else { row.double(0) },
            )
        }
        _ => b.try_map(data_type, move |row| match row.long(0) {
            value if !flips(value < 0) => Ok(Some(value)),
            value if ansi && value.checked_neg().and_then(|value| within(value, width)).is_none() => Err(ansi_failure(
                "ARITHMETIC_OVERFLOW",
                format_args!("the negative of {value} overflows its type"),
                None,
            )),
            value => Ok(Some(value.wrapping_neg())),
        }),
    }
}
