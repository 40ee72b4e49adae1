//! The fields of an interval type, such as `HOUR TO MINUTE`.
//!
//! In Spark they are part of the type, and decide how an interval prints, what it casts to and whether adding it
//! to a date gives a date. Arrow's types have no room for them, so an expression carries them as a call that does
//! nothing but wrap the value, and binding a function over it removes the wrapper. The planner remembers the fields of
//! each column, and a result's schema has them as metadata. A value inside an array, a map or a struct cannot keep them.

use std::collections::HashMap;
use std::fmt::{self, Display};
use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use tidewheel_error::{Error, Result};

use crate::calendar::{MICROS_PER_DAY, MICROS_PER_HOUR, MICROS_PER_MINUTE, MICROS_PER_SECOND};
use crate::errors::refusal;
use crate::types::{self, DAY_TIME, YEAR_MONTH};
use crate::{Call, Expr, Input, Kernel, Value};

/// What a wrapper's name starts with. No function's name has a space.
const WRAPPER: &str = "interval ";
/// The key in a column's metadata.
const METADATA: &str = "interval";

/// One field of an interval, from the largest to the smallest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Unit {
    Year,
    Month,
    Day,
    Hour,
    Minute,
    Second,
}

impl Unit {
    pub const ALL: [Self; 6] = [Self::Year, Self::Month, Self::Day, Self::Hour, Self::Minute, Self::Second];

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|unit| unit.name().eq_ignore_ascii_case(name))
    }

    pub fn name(self) -> &'static str {
        ["YEAR", "MONTH", "DAY", "HOUR", "MINUTE", "SECOND"][self as usize]
    }

    /// Its length: in months for a year or a month, and in microseconds for the others.
    pub fn length(self) -> i64 {
        [12, 1, MICROS_PER_DAY, MICROS_PER_HOUR, MICROS_PER_MINUTE, MICROS_PER_SECOND][self as usize]
    }
}

/// The first and the last field of a year-month or a day-time interval.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fields {
    pub(crate) start: Unit,
    pub(crate) end: Unit,
}

impl Fields {
    /// All the fields of a year-month interval.
    pub const YEAR_TO_MONTH: Self = Self { start: Unit::Year, end: Unit::Month };
    /// All the fields of a day-time interval.
    pub const DAY_TO_SECOND: Self = Self { start: Unit::Day, end: Unit::Second };
    pub(crate) const DAY: Self = Self { start: Unit::Day, end: Unit::Day };

    pub(crate) fn new(start: Unit, end: Unit) -> Option<Self> {
        (start <= end && (start <= Unit::Month) == (end <= Unit::Month)).then_some(Self { start, end })
    }

    /// All the fields of an interval type.
    pub(crate) fn of_type(data_type: &DataType) -> Option<Self> {
        match *data_type {
            DAY_TIME => Some(Self::DAY_TO_SECOND),
            YEAR_MONTH => Some(Self::YEAR_TO_MONTH),
            _ => None,
        }
    }

    /// The fields of an expression that is an interval.
    pub fn of(expr: &Expr) -> Option<Self> {
        match expr.as_call().and_then(|call| call.name.strip_prefix(WRAPPER)) {
            Some(name) => Self::parse(name),
            None => Self::of_type(expr.data_type()),
        }
    }

    /// The fields of a result's column, if it is an interval.
    pub fn of_column(column: &Field) -> Option<Self> {
        column.metadata().get(METADATA).map_or(Self::of_type(column.data_type()), |fields| Self::parse(fields))
    }

    /// A result's column that remembers these fields.
    pub fn mark(self, column: Field) -> Field {
        if !self.narrows(column.data_type()) {
            return column;
        }
        column.with_metadata(HashMap::from([(METADATA.to_owned(), self.to_string())]))
    }

    /// Whether these are some of a type's fields, but not all.
    pub(crate) fn narrows(self, data_type: &DataType) -> bool {
        self.data_type() == *data_type && Self::of_type(data_type) != Some(self)
    }

    /// Refuses a call that puts an interval where it would lose its fields, and with them what it prints and casts as.
    pub fn check_kept(arguments: &[Expr], result: &DataType) -> Result<()> {
        let is_lost = |fields: &Self| {
            let interval = fields.data_type();
            fields.narrows(&interval) && result.is_nested() && types::contains(result, &|part| *part == interval)
        };
        arguments.iter().filter_map(Self::of).find(is_lost).map_or(Ok(()), |fields| Err(fields.cannot_nest()))
    }

    pub(crate) fn cannot_nest(self) -> Error {
        let whole = types::sql_name(&self.data_type());
        let message = format_args!(
            "an INTERVAL {self} cannot be part of a schema, an array, a map or a struct. Use {whole}, a number or a STRING"
        );
        refusal("UNSUPPORTED_DATATYPE", message)
    }

    /// The fields that cover those of every interval among `exprs`.
    pub fn covering(exprs: &[Expr]) -> Option<Self> {
        exprs.iter().filter_map(Self::of).reduce(|a, b| Self { start: a.start.min(b.start), end: a.end.max(b.end) })
    }

    /// Parses `DAY` or `DAY TO HOUR`.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let mut words = text.split_whitespace();
        let start = Unit::named(words.next()?)?;
        match (words.next(), words.next(), words.next()) {
            (None, ..) => Self::new(start, start),
            (Some(to), Some(end), None) if to.eq_ignore_ascii_case("to") => Self::new(start, Unit::named(end)?),
            _ => None,
        }
    }

    pub(crate) fn data_type(self) -> DataType {
        if self.start <= Unit::Month { YEAR_MONTH } else { DAY_TIME }
    }

    pub(crate) fn units(self) -> &'static [Unit] {
        &Unit::ALL[self.start as usize..=self.end as usize]
    }

    /// `expr`, remembering these fields if it is an interval that has them.
    pub fn wrap(self, expr: Expr) -> Expr {
        let data_type = self.data_type();
        let expr = unwrapped(&expr).clone();
        if !self.narrows(expr.data_type()) {
            return expr;
        }
        let name = format!("{WRAPPER}{self}").to_lowercase();
        Expr::Call(Arc::new(Call { name, arguments: vec![expr], data_type, kernel: Arc::new(Wrapper) }))
    }

    /// Whether two expressions are the same but for the fields that they remember.
    pub fn same_value(a: &Expr, b: &Expr) -> bool {
        unwrapped(a) == unwrapped(b)
    }
}

impl Display for Fields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.start.name())?;
        if self.start == self.end { Ok(()) } else { write!(f, " TO {}", self.end.name()) }
    }
}

/// `expr` without the wrapper, if it has one.
pub(crate) fn unwrapped(expr: &Expr) -> &Expr {
    match expr {
        Expr::Call(call) if call.name.starts_with(WRAPPER) => &call.arguments[0],
        _ => expr,
    }
}

#[derive(Debug)]
struct Wrapper;

impl Kernel for Wrapper {
    fn evaluate(&self, arguments: &[Expr], input: &Input<'_>) -> Result<Value> {
        arguments[0].value(input)
    }

    fn propagates_nulls(&self) -> bool {
        true
    }
}
