//! Checks and casts the arguments of one call.

use std::fmt::Display;
use std::ops::RangeInclusive;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, Int64Type};
use tidewheel_error::{Error, Result};
use tidewheel_functions::types::{DAY_TIME, STRING, YEAR_MONTH, is_orderable, sql_name};
use tidewheel_functions::{Expr, Session, cast};

use crate::{CallSpec, OrderBy};

/// A call being resolved. It notes which clauses the function has looked at, so that none is silently ignored.
///
/// Positions count from 0. Methods that return no `Option` need [`expect`](Self::expect) to have ensured theirs.
pub(crate) struct Arguments<'a> {
    call: &'a CallSpec,
    session: &'a Session,
    distinct_matters: bool,
    took_ignore_nulls: bool,
    took_within_group: bool,
}

impl<'a> Arguments<'a> {
    pub fn new(call: &'a CallSpec, session: &'a Session) -> Self {
        Self { call, session, distinct_matters: true, took_ignore_nulls: false, took_within_group: false }
    }

    pub fn session(&self) -> &'a Session {
        self.session
    }

    pub fn len(&self) -> usize {
        self.call.arguments.len()
    }

    pub fn expect(&self, counts: RangeInclusive<usize>) -> Result<()> {
        if counts.contains(&self.len()) {
            return Ok(());
        }
        let (least, most) = counts.into_inner();
        let expected = if least == most { least.to_string() } else { format!("{least} to {most}") };
        Err(self.refuse(format_args!("takes {expected} argument(s), but got {}", self.len())))
    }

    /// A refusal. The reason follows the function's name.
    pub fn refuse(&self, reason: impl Display) -> Error {
        Error::refused(format_args!("`{}` {reason}", self.call.name))
    }

    pub fn wrong_type(&self, position: usize, expected: &str) -> Error {
        let (number, name, actual) = (position + 1, &self.call.name, sql_name(self.data_type(position)));
        Error::refused(format_args!("argument {number} of `{name}` must be {expected}, but it is {actual}"))
    }

    /// Whether the function has to see each distinct row only once.
    pub fn is_distinct(&self) -> bool {
        self.call.distinct && self.distinct_matters
    }

    /// Says that repeated rows cannot change the result.
    pub fn ignore_distinct(&mut self) {
        self.distinct_matters = false;
    }

    /// Accepts `IGNORE NULLS`, and tells whether the call says it.
    pub fn ignore_nulls(&mut self) -> bool {
        self.took_ignore_nulls = true;
        self.call.ignore_nulls
    }

    /// Accepts a `WITHIN GROUP` clause, and gives its order.
    pub fn within_group(&mut self) -> Result<&'a [OrderBy]> {
        self.took_within_group = true;
        match self.call.within_group.iter().map(|level| level.value.data_type()).find(|t| !is_orderable(t)) {
            Some(unordered) => Err(self.refuse(format_args!("cannot be ordered by {}", sql_name(unordered)))),
            None => Ok(&self.call.within_group),
        }
    }

    pub fn refuse_unused_clauses(&self) -> Result<()> {
        if self.call.ignore_nulls && !self.took_ignore_nulls {
            return Err(self.refuse("does not take IGNORE NULLS"));
        }
        if !self.call.within_group.is_empty() && !self.took_within_group {
            return Err(self.refuse("does not take WITHIN GROUP"));
        }
        Ok(())
    }

    pub fn cast(&self, value: Expr, to: &DataType) -> Result<Expr> {
        cast(value, to, self.session.cast_mode(), self.session)
    }

    pub fn all(&self) -> Vec<Expr> {
        self.call.arguments.clone()
    }

    pub fn any(&self, position: usize) -> Expr {
        self.call.arguments[position].clone()
    }

    pub fn data_type(&self, position: usize) -> &'a DataType {
        self.call.arguments[position].data_type()
    }

    pub fn orderable(&self, position: usize) -> Result<Expr> {
        if !is_orderable(self.data_type(position)) {
            return Err(self.wrong_type(position, "of a type whose values have an order"));
        }
        Ok(self.any(position))
    }

    pub fn boolean(&self, position: usize) -> Result<Expr> {
        match self.data_type(position) {
            DataType::Boolean | DataType::Null => self.cast(self.any(position), &DataType::Boolean),
            &STRING if self.session.ansi => self.cast(self.any(position), &DataType::Boolean),
            _ => Err(self.wrong_type(position, "BOOLEAN")),
        }
    }

    pub fn integer(&self, position: usize) -> Result<Expr> {
        match self.data_type(position) {
            integer if integer.is_integer() => Ok(self.any(position)),
            DataType::Null => self.cast(self.any(position), &DataType::Int32),
            _ => Err(self.wrong_type(position, "an integer")),
        }
    }

    pub fn number(&self, position: usize) -> Result<Expr> {
        let number = self.as_number_or_interval(self.any(position))?.filter(|value| value.data_type().is_numeric());
        number.ok_or_else(|| self.wrong_type(position, "a number"))
    }

    pub fn double(&self, position: usize) -> Result<Expr> {
        self.cast(self.number(position)?, &DataType::Float64)
    }

    pub fn number_or_interval(&self, position: usize) -> Result<Expr> {
        self.as_number_or_interval(self.any(position))?
            .ok_or_else(|| self.wrong_type(position, "a number or an interval"))
    }

    /// A string or a null is read as a `DOUBLE`.
    pub fn as_number_or_interval(&self, value: Expr) -> Result<Option<Expr>> {
        match value.data_type() {
            &STRING | DataType::Null => self.cast(value, &DataType::Float64).map(Some),
            &DAY_TIME | &YEAR_MONTH => Ok(Some(value)),
            other => Ok(other.is_numeric().then_some(value)),
        }
    }

    /// An optional argument that has to be constant, as an array of one element.
    pub fn constant(&self, position: usize, data_type: &DataType) -> Result<Option<ArrayRef>> {
        let Some(argument) = self.call.arguments.get(position) else { return Ok(None) };
        let value = self.cast(argument.clone(), data_type)?.constant()?;
        value.map(Some).ok_or_else(|| self.refuse(format_args!("needs a constant as argument {}", position + 1)))
    }

    /// An optional argument that has to be `true` or `false`.
    pub fn flag(&self, position: usize) -> Result<Option<bool>> {
        if position < self.len() && self.data_type(position) != &DataType::Boolean {
            return Err(self.wrong_type(position, "true or false"));
        }
        Ok(self.constant(position, &DataType::Boolean)?.map(|flag| flag.is_valid(0) && flag.as_boolean().value(0)))
    }

    /// An optional argument that has to be a constant integer.
    pub fn whole_number(&self, position: usize, allowed: RangeInclusive<i64>) -> Result<Option<i64>> {
        let Some(argument) = self.call.arguments.get(position) else { return Ok(None) };
        self.as_whole_number(argument)?.filter(|number| allowed.contains(number)).map(Some).ok_or_else(|| {
            let (least, most, number) = (allowed.start(), allowed.end(), position + 1);
            self.refuse(format_args!("needs a constant integer from {least} to {most} as argument {number}"))
        })
    }

    /// The value of a constant integer.
    pub fn as_whole_number(&self, value: &Expr) -> Result<Option<i64>> {
        if !value.data_type().is_integer() {
            return Ok(None);
        }
        let constant = self.cast(value.clone(), &DataType::Int64)?.constant()?;
        Ok(constant.and_then(|constant| constant.as_primitive::<Int64Type>().iter().next().flatten()))
    }
}
