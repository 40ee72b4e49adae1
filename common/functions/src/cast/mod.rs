//! `CAST` and `TRY_CAST`.

mod from_text;
mod nested;
mod numeric;
mod to_text;

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, new_null_array};
use arrow::datatypes::DataType;
use tidewheel_error::{Error, Result};

use crate::binding::make_call;
use crate::errors::{ansi_failure, or_null, refusal, shortened};
use crate::expr::sql_text;
use crate::interval_fields::Fields;
use crate::rows::{Args, Row};
use crate::types::{
    self, BINARY, BOOLEAN, CALENDAR, DATE, STRING, TIMESTAMP_NTZ, is_ansi_interval, is_datetime, is_integral, sql_name,
};
use crate::{Expr, Input, Kernel, Session, Value, Volatility, Zone, literal};

/// What a cast does with a value that the new type cannot hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CastMode {
    /// Fails the query.
    Ansi,
    /// Wraps an integer around, and gives null for anything else.
    Legacy,
    /// Gives null wherever [`Self::Ansi`] would fail.
    Try,
}

/// Casts an expression, or refuses if Spark has no such cast. A cast to the same type changes nothing.
pub fn cast(expr: Expr, to: &DataType, mode: CastMode, session: &Session) -> Result<Expr> {
    if expr.data_type() == to {
        return Ok(expr);
    }
    bind(expr, to, Fields::of_type(to), mode, session)
}

/// As [`cast`], to a type given as SQL. This also knows an interval's fields, as in `INTERVAL MINUTE`.
pub fn cast_named(expr: Expr, to: &str, mode: CastMode, session: &Session) -> Result<Expr> {
    match types::parse_cast_target(to)? {
        (to, Some(fields)) if Fields::of(&expr) != Some(fields) => {
            Ok(fields.wrap(bind(expr, &to, Some(fields), mode, session)?))
        }
        (to, _) => Ok(match cast(expr, &to, mode, session)? {
            Expr::Literal(value) => literal::computed(value),
            other => other,
        }),
    }
}

/// Casts every value of an array.
pub fn cast_array(array: &ArrayRef, to: &DataType, mode: CastMode, session: &Session) -> Result<ArrayRef> {
    check(array.data_type(), to, mode)?;
    Caster { mode, zone: session.time_zone, fields: None, now: 0, special_words: false }.cast(array, to)
}

fn bind(expr: Expr, to: &DataType, to_fields: Option<Fields>, mode: CastMode, session: &Session) -> Result<Expr> {
    check(expr.data_type(), to, mode)?;
    let text = expr.as_literal().and_then(|value| value.as_string_view_opt()?.iter().next()?);
    let fields = to_fields.or(Fields::of(&expr));
    let caster = Caster { mode, zone: session.time_zone, fields, now: 0, special_words: text.is_some() };
    let relative = is_datetime(to) && text.is_some_and(from_text::depends_on_now);
    let name = if mode == CastMode::Try { "try_cast" } else { "cast" };
    // An interval's fields decide the result but are not in its type, so they show as a second argument.
    let partial = fields.filter(|fields| fields.narrows(&fields.data_type()));
    let arguments: Vec<_> =
        std::iter::once(expr).chain(partial.map(|fields| literal::string(&fields.to_string()))).collect();
    Ok(make_call(name, &arguments, to.clone(), Arc::new(Cast { caster, to: to.clone(), relative })))
}

fn check(from: &DataType, to: &DataType, mode: CastMode) -> Result<()> {
    if exists(from, to, mode) {
        return Ok(());
    }
    let advice = match (from, to) {
        (&DATE, to) if to.is_numeric() => ". Use `unix_date`",
        (from, &DATE) if from.is_numeric() => ". Use `date_from_unix_date`",
        _ if exists(from, to, CastMode::Legacy) => ". CAST allows it if \"spark.sql.ansi.enabled\" is \"false\"",
        _ => "",
    };
    let message = format!("cannot cast {} to {}{advice}", sql_name(from), sql_name(to));
    Err(refusal("DATATYPE_MISMATCH.CAST_WITHOUT_SUGGESTION", message))
}

fn exists(from: &DataType, to: &DataType, mode: CastMode) -> bool {
    if let (Some(from), Some(to)) = (types::map_types(from), types::map_types(to)) {
        // Unless it fails the query, a cast that can go wrong could make a null key.
        let safe = mode == CastMode::Ansi || *from.0 != STRING || matches!(*to.0, STRING | BINARY);
        return safe && exists(from.0, to.0, mode) && exists(from.1, to.1, mode);
    }
    let legacy = mode == CastMode::Legacy;
    let exact = |data_type: &DataType| data_type.is_numeric() && !data_type.is_floating();
    match (from, to) {
        _ if from == to => true,
        (DataType::Null, _) | (_, &STRING) => true,
        (&STRING, _) => !to.is_nested() && *to != DataType::Null,
        (DataType::List(from), DataType::List(to)) => exists(from.data_type(), to.data_type(), mode),
        (DataType::Struct(from), DataType::Struct(to)) => {
            from.len() == to.len()
                && from.iter().zip(to).all(|(from, to)| exists(from.data_type(), to.data_type(), mode))
        }
        _ if is_datetime(from) && is_datetime(to) => true,
        (&TIMESTAMP_NTZ, _) | (_, &TIMESTAMP_NTZ | &DATE) => false,
        (&DATE, _) => legacy && (to.is_numeric() || *to == BOOLEAN),
        (DataType::Timestamp(..), other) | (other, DataType::Timestamp(..)) => {
            other.is_numeric() || legacy && *other == BOOLEAN
        }
        (_, &BINARY) => legacy && is_integral(from),
        (&BOOLEAN, other) | (other, &BOOLEAN) => other.is_numeric(),
        _ => {
            from.is_numeric() && to.is_numeric()
                || is_ansi_interval(from) && exact(to)
                || exact(from) && is_ansi_interval(to)
        }
    }
}

#[derive(Debug)]
struct Cast {
    caster: Caster,
    to: DataType,
    /// Whether the argument is a constant such as 'today'.
    relative: bool,
}

impl Kernel for Cast {
    fn evaluate(&self, arguments: &[Expr], input: &Input<'_>) -> Result<Value> {
        let caster = Caster { now: input.context.batch_time_us, ..self.caster };
        Ok(match arguments[0].value(input)? {
            Value::Array(array) => Value::Array(caster.cast(&array, &self.to)?),
            Value::Scalar(array) => Value::Scalar(caster.cast(&array, &self.to)?),
        })
    }

    fn volatility(&self) -> Volatility {
        if self.relative { Volatility::Batch } else { Volatility::Immutable }
    }

    fn propagates_nulls(&self) -> bool {
        true
    }
}

/// Everything but the two types that decides a cast's result.
#[derive(Clone, Copy, Debug)]
struct Caster {
    mode: CastMode,
    zone: Zone,
    /// The fields of the interval that is made, or else of the one that is read.
    fields: Option<Fields>,
    /// The batch's time, for text that names a time but no date.
    now: i64,
    /// Whether 'now', 'today' and the like are understood, as they are only in a constant.
    special_words: bool,
}

impl Caster {
    /// Casts between types for which a cast [`exists`].
    fn cast(&self, array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
        let from = array.data_type();
        if from == to && (self.fields.is_none() || !is_ansi_interval(to)) {
            return Ok(array.clone());
        }
        Args::with(array, to, |args| match (from, to) {
            (DataType::Null, _) => Ok(new_null_array(to, array.len())),
            (_, &STRING) => self.write_text(args),
            (&STRING, _) => self.read_text(args),
            _ if from.is_nested() => self.cast_nested(array, to),
            _ if is_datetime(from) && is_datetime(to) => self.cast_datetime(args),
            _ => self.cast_number(args),
        })
    }

    fn cast_datetime(&self, args: &Args<'_>) -> Result<ArrayRef> {
        let (from, to) = (args.inner(0).data_type(), args.data_type);
        let zone_of = |data_type: &DataType| if *data_type == TIMESTAMP_NTZ { Zone::UTC } else { self.zone };
        let (from_zone, to_zone) = (zone_of(from), zone_of(to));
        match (from, to) {
            (&DATE, _) => args.each(|row| self.or_overflow(to_zone.start_of(row.long(0)), args, row)),
            (_, &DATE) => args.each(|row| Ok(Some(from_zone.date_of(row.long(0))))),
            _ => args.each(|row| Ok(Some(to_zone.to_utc(from_zone.to_local(row.long(0)))))),
        }
    }

    fn fields_of(&self, interval: &DataType) -> Fields {
        self.fields.or(Fields::of_type(interval)).unwrap_or(Fields::DAY_TO_SECOND)
    }

    #[inline]
    fn or_overflow<T>(&self, value: Option<T>, args: &Args<'_>, row: Row<'_>) -> Result<Option<T>> {
        let class = match args.data_type {
            DataType::Decimal128(..) => "NUMERIC_VALUE_OUT_OF_RANGE.WITH_SUGGESTION",
            _ => "CAST_OVERFLOW",
        };
        // Intervals came with ANSI mode, and overflow even without it.
        let interval = is_ansi_interval(args.data_type) || is_ansi_interval(args.inner(0).data_type());
        let fails = self.mode == CastMode::Ansi || self.mode == CastMode::Legacy && interval;
        or_null(value, fails, || cannot_cast(class, "it is out of range", args, row))
    }

    #[inline]
    fn or_malformed<T>(&self, value: Option<T>, args: &Args<'_>, row: Row<'_>) -> Result<Option<T>> {
        let fails = self.mode == CastMode::Ansi && *args.data_type != CALENDAR;
        or_null(value, fails, || cannot_cast("CAST_INVALID_INPUT", "it is malformed", args, row))
    }
}

#[cold]
fn cannot_cast(class: &str, why: &str, args: &Args<'_>, row: Row<'_>) -> Error {
    let value = args.inner(0).slice(row.index, 1);
    let (from, to) = (sql_name(value.data_type()), sql_name(args.data_type));
    let message = format!("the value {} of type {from} cannot be cast to {to}: {why}", shortened(&sql_text(&value)));
    ansi_failure(class, message, Some("`try_cast`"))
}
