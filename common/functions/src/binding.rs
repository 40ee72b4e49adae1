//! One call of a function, while its types are worked out.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::DataType;
use tidewheel_error::{Error, Result};

use crate::errors::refusal;
use crate::native::integers;
use crate::rows::Args;
use crate::types::{self, DOUBLE, STRING, sql_name};
use crate::{Call, Expr, FunctionRegistry, Kernel, Session, cast, interval_fields, literal};

/// The `max` of [`Binding::arity`] for a function that takes any number of arguments.
pub(crate) const MANY: usize = usize::MAX;

/// A call being bound. A binder checks and casts the arguments, then ends with [`Self::arrays`] or [`Self::kernel`].
#[derive(Debug)]
pub struct Binding<'a> {
    /// The function's lower-case name.
    pub name: &'a str,
    /// The arguments.
    pub arguments: Vec<Expr>,
    /// The query's settings.
    pub session: &'a Session,
    /// The other functions, for one that is defined through them.
    pub registry: &'a FunctionRegistry,
}

impl<'a> Binding<'a> {
    /// Refuses a call with fewer than `min` or more than `max` arguments.
    pub fn arity(&self, min: usize, max: usize) -> Result<()> {
        if (min..=max).contains(&self.arguments.len()) {
            return Ok(());
        }
        Err(self.wrong_count(&match max {
            _ if min == max => min.to_string(),
            MANY => format!("at least {min}"),
            _ => format!("{min} to {max}"),
        }))
    }

    pub(crate) fn wrong_count(&self, expected: &str) -> Error {
        let message = format!("`{}` takes {expected} argument(s), but got {}", self.name, self.arguments.len());
        refusal("WRONG_NUM_ARGS", message)
    }

    /// The type of an argument; `VOID` for one that is absent.
    pub fn data_type(&self, position: usize) -> DataType {
        self.arguments.get(position).map_or(DataType::Null, |argument| argument.data_type().clone())
    }

    /// Casts an argument to `to` if Spark would do so unasked, and refuses the call if not.
    pub fn coerce(&mut self, position: usize, to: &DataType) -> Result<()> {
        self.arity(position + 1, MANY)?;
        if !types::casts_implicitly(&self.data_type(position), to, self.session) {
            return Err(self.mismatch(position, &sql_name(to)));
        }
        self.convert(position, to)
    }

    /// Requires one argument for each of `types`, and coerces them.
    pub fn takes(self, types: &[DataType]) -> Result<Self> {
        self.takes_some(types.len(), types)
    }

    /// The value of an argument that has to be constant, as an array of one element.
    pub fn constant(&self, position: usize) -> Result<ArrayRef> {
        self.arity(position + 1, MANY)?;
        self.arguments[position].constant()?.ok_or_else(|| {
            let message = format!("argument {} of `{}` must be a constant", position + 1, self.name);
            refusal("DATATYPE_MISMATCH.NON_FOLDABLE_INPUT", message)
        })
    }

    /// The value of an argument that has to be a constant string, or null.
    pub fn constant_string(&self, position: usize) -> Result<Option<String>> {
        let value = self.constant(position)?;
        match value.as_string_view_opt() {
            Some(text) => Ok(text.iter().next().flatten().map(str::to_owned)),
            None if *value.data_type() == DataType::Null => Ok(None),
            None => Err(self.mismatch(position, "STRING")),
        }
    }

    /// The refusal for an argument that is not of the `expected` type.
    pub fn mismatch(&self, position: usize, expected: &str) -> Error {
        let (number, actual) = (position + 1, sql_name(&self.data_type(position)));
        let message = format!("argument {number} of `{}` must be {expected}, but it is {actual}", self.name);
        refusal("DATATYPE_MISMATCH.UNEXPECTED_INPUT_TYPE", message)
    }

    /// Ends with a function of whole arrays and their length. It must give the same result for the same arguments.
    pub fn arrays(
        self,
        data_type: DataType,
        body: impl Fn(&[ArrayRef], usize) -> Result<ArrayRef> + Send + Sync + 'static,
    ) -> Result<Expr> {
        self.eager(data_type, move |args: &Args<'_>| body(&args.arrays()?, args.rows))
    }

    /// Ends with any kernel. A call on constants is computed now, unless that fails: then it fails when a row needs it.
    pub fn kernel(self, data_type: DataType, kernel: Arc<dyn Kernel>) -> Result<Expr> {
        Ok(make_call(self.name, &self.arguments, data_type, kernel))
    }

    pub(crate) fn count(&self) -> usize {
        self.arguments.len()
    }

    /// The same call under the name that its aliases share, so that they make equal expressions.
    pub(crate) fn named(self, name: &'a str) -> Self {
        Self { name, ..self }
    }

    /// Whether bad input fails the query: under ANSI, unless this is a `try_` function.
    pub(crate) fn fails(&self) -> bool {
        self.session.ansi && !self.is_try()
    }

    pub(crate) fn is_try(&self) -> bool {
        self.name.starts_with("try_")
    }

    /// As [`Self::takes`], where only the first `required` must be given.
    pub(crate) fn takes_some(mut self, required: usize, types: &[DataType]) -> Result<Self> {
        self.arity(required, types.len())?;
        for (position, data_type) in types.iter().enumerate().take(self.count()) {
            self.coerce(position, data_type)?;
        }
        Ok(self)
    }

    /// Supplies the last arguments of a function that takes up to `count`, where they were left out.
    pub(crate) fn defaults(mut self, count: usize, values: &[Expr]) -> Result<Self> {
        self.arity(count - values.len(), count)?;
        self.arguments.extend_from_slice(&values[values.len() - (count - self.count())..]);
        Ok(self)
    }

    /// Casts an argument as `CAST` would.
    pub(crate) fn convert(&mut self, position: usize, to: &DataType) -> Result<()> {
        self.arguments[position] = cast(self.arguments[position].clone(), to, self.session.cast_mode(), self.session)?;
        Ok(())
    }

    /// Requires a number, reading a string or a null as a `DOUBLE`, and gives its type.
    pub(crate) fn number(&mut self, position: usize) -> Result<DataType> {
        if matches!(self.data_type(position), STRING | DataType::Null) {
            self.coerce(position, &DOUBLE)?;
        }
        Some(self.data_type(position)).filter(types::is_numeric).ok_or_else(|| self.mismatch(position, "a number"))
    }

    /// Casts the arguments at `positions` to the type that holds them all, and gives it.
    pub(crate) fn unify(&mut self, positions: impl Iterator<Item = usize> + Clone) -> Result<DataType> {
        let types: Vec<_> = positions.clone().map(|position| self.data_type(position)).collect();
        let common = types::common_type(&types, self.session).ok_or_else(|| self.differing(&types))?;
        for position in positions {
            self.convert(position, &common)?;
        }
        Ok(common)
    }

    /// The refusal for arguments whose types do not go together.
    pub(crate) fn differing(&self, types: &[DataType]) -> Error {
        let mut names: Vec<_> = types.iter().map(sql_name).collect();
        names.dedup();
        let message = format!("`{}` cannot take {}. Cast the values to one type", self.name, names.join(" and "));
        refusal("DATATYPE_MISMATCH.DATA_DIFF_TYPES", message)
    }

    /// Refuses a type whose values have no order.
    pub(crate) fn orderable(&self, data_type: &DataType) -> Result<()> {
        if types::is_orderable(data_type) {
            return Ok(());
        }
        let message = format!("`{}` cannot compare values of type {}", self.name, sql_name(data_type));
        Err(refusal("DATATYPE_MISMATCH.INVALID_ORDERING_TYPE", message))
    }

    /// The text of an argument, if it is a constant string.
    pub(crate) fn literal_text(&self, position: usize) -> Option<&str> {
        self.arguments.get(position)?.as_literal()?.as_string_view_opt()?.iter().next()?
    }

    /// The value of an argument, if it is a constant integer.
    pub(crate) fn literal_integer(&self, position: usize) -> Option<i64> {
        let value = self.arguments.get(position)?.as_literal()?;
        (types::is_integral(value.data_type()) && value.is_valid(0)).then(|| integers(value)[0])
    }

    /// Calls another function.
    pub(crate) fn call(&self, name: &str, arguments: impl Into<Vec<Expr>>) -> Result<Expr> {
        self.registry.call(name, arguments.into(), self.session)
    }

    pub(crate) fn argument(&self, position: usize) -> Expr {
        self.arguments[position].clone()
    }
}

/// A call, or its value if that is constant.
pub(crate) fn make_call(name: &str, arguments: &[Expr], data_type: DataType, kernel: Arc<dyn Kernel>) -> Expr {
    let arguments = arguments.iter().map(|argument| interval_fields::unwrapped(argument).clone()).collect();
    let call = Expr::Call(Arc::new(Call { name: name.to_owned(), arguments, data_type, kernel }));
    match call.constant() {
        Ok(Some(value)) => literal::computed(value),
        _ => call,
    }
}
