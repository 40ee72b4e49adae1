//! Typed expressions over the columns of a batch.

use std::collections::BTreeSet;
use std::fmt::{self, Debug, Display};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{DataType, Int32Type};
use tidewheel_error::Result;

use crate::{CastMode, Session, cast_array, interval_fields, types};

/// A resolved expression. Two are equal when they have the same shape, names, types and constants.
#[derive(Clone, Debug)]
pub enum Expr {
    /// A column of the input, by position.
    Column {
        /// The position.
        index: usize,
        /// The column's type.
        data_type: DataType,
    },
    /// A constant: an array of one element.
    Literal(ArrayRef),
    /// A function or an operator, with its arguments already cast to the types that it takes.
    Call(Arc<Call>),
    /// The function that a higher-order function such as `transform` is given.
    Lambda {
        /// The ids of its variables, unique among the lambdas that enclose it.
        parameters: Vec<u32>,
        /// What it computes.
        body: Arc<Expr>,
    },
    /// A variable of an enclosing lambda.
    Variable {
        /// One of that lambda's parameters.
        id: u32,
        /// The variable's type.
        data_type: DataType,
    },
}

/// A function applied to arguments.
#[derive(Debug)]
pub struct Call {
    /// The function's lower-case Spark name. Operators go by theirs: `+`, `<=`, `and`, `isnotnull`, `cast`.
    /// Whatever decides the result shows in the name, the arguments or the type.
    pub name: String,
    /// The arguments.
    pub arguments: Vec<Expr>,
    /// The result's type.
    pub data_type: DataType,
    /// The implementation.
    pub kernel: Arc<dyn Kernel>,
}

/// How a [`Call`] is computed. It evaluates its own arguments, so `CASE` and `AND` can skip rows.
pub trait Kernel: Debug + Send + Sync {
    /// One value for each row of `input`.
    fn evaluate(&self, arguments: &[Expr], input: &Input<'_>) -> Result<Value>;

    /// What the result depends on, besides the arguments.
    fn volatility(&self) -> Volatility {
        Volatility::Immutable
    }

    /// Whether the result is null whenever any argument is.
    fn propagates_nulls(&self) -> bool {
        false
    }
}

/// What a function's result depends on, besides its arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Volatility {
    /// Nothing, so a call on constants is computed while planning.
    Immutable,
    /// The [`EvalContext`], so a replayed batch gets the same result.
    Batch,
    /// Chance: every evaluation may differ.
    Volatile,
}

/// What is constant throughout a batch.
#[derive(Clone, Copy, Debug, Default)]
pub struct EvalContext {
    /// The batch's logged time, which `current_timestamp()` gives.
    pub batch_time_us: i64,
}

/// The rows that an expression is evaluated over.
#[derive(Clone, Copy, Debug)]
pub struct Input<'a> {
    /// The columns.
    pub batch: &'a RecordBatch,
    /// The values of lambda variables, by id, one for each row.
    pub variables: &'a [(u32, ArrayRef)],
    /// What is constant throughout the batch.
    pub context: &'a EvalContext,
}

/// An expression's result.
#[derive(Clone, Debug)]
pub enum Value {
    /// A value for each row.
    Array(ArrayRef),
    /// One value, as an array of one element, that stands for every row.
    Scalar(ArrayRef),
}

impl Expr {
    /// A column of the input.
    pub fn column(index: usize, data_type: DataType) -> Self {
        Self::Column { index, data_type }
    }

    /// A lambda whose body refers to `parameters` through [`Expr::Variable`].
    pub fn lambda(parameters: Vec<u32>, body: Self) -> Self {
        Self::Lambda { parameters, body: Arc::new(body) }
    }

    /// The result's type. A lambda has its body's.
    pub fn data_type(&self) -> &DataType {
        match self {
            Self::Column { data_type, .. } | Self::Variable { data_type, .. } => data_type,
            Self::Literal(value) => value.data_type(),
            Self::Call(call) => &call.data_type,
            Self::Lambda { body, .. } => body.data_type(),
        }
    }

    /// The value of a constant, as an array of one element. Unlike a match on [`Expr::Literal`], this also sees an
    /// interval constant that remembers the fields it was written with.
    pub fn as_literal(&self) -> Option<&ArrayRef> {
        match interval_fields::unwrapped(self) {
            Self::Literal(value) => Some(value),
            _ => None,
        }
    }

    /// The call, if this is one.
    pub fn as_call(&self) -> Option<&Call> {
        match self {
            Self::Call(call) => Some(call),
            _ => None,
        }
    }

    /// The positions of the input columns that it reads.
    pub fn columns(&self) -> BTreeSet<usize> {
        let mut columns = BTreeSet::new();
        self.any(&mut |node| {
            if let Self::Column { index, .. } = node {
                columns.insert(*index);
            }
            false
        });
        columns
    }

    /// The same expression over columns at other positions.
    #[must_use]
    pub fn map_columns(&self, position: &impl Fn(usize) -> usize) -> Self {
        self.replace_columns(&|index, data_type| Self::column(position(index), data_type.clone()))
    }

    /// The same expression with each column replaced by an expression of the column's type.
    #[must_use]
    pub fn replace_columns(&self, replacement: &impl Fn(usize, &DataType) -> Self) -> Self {
        match self {
            Self::Column { index, data_type } => replacement(*index, data_type),
            Self::Literal(_) | Self::Variable { .. } => self.clone(),
            Self::Lambda { parameters, body } => Self::lambda(parameters.clone(), body.replace_columns(replacement)),
            Self::Call(call) => Self::Call(Arc::new(Call {
                name: call.name.clone(),
                arguments: call.arguments.iter().map(|argument| argument.replace_columns(replacement)).collect(),
                data_type: call.data_type.clone(),
                kernel: call.kernel.clone(),
            })),
        }
    }

    /// Whether a replayed batch gets the same result: false if it calls `rand`, `uuid` or the like.
    pub fn is_deterministic(&self) -> bool {
        !self.calls(Volatility::Volatile)
    }

    /// Whether the result depends on the batch's time, as that of `current_timestamp` does.
    pub fn uses_batch_time(&self) -> bool {
        self.calls(Volatility::Batch)
    }

    fn calls(&self, volatility: Volatility) -> bool {
        self.any(&mut |node| node.as_call().is_some_and(|call| call.kernel.volatility() == volatility))
    }

    /// Whether `test` holds for any node. The search stops at the first.
    pub(crate) fn any(&self, test: &mut dyn FnMut(&Self) -> bool) -> bool {
        test(self)
            || match self {
                Self::Call(call) => call.arguments.iter().any(|argument| argument.any(test)),
                Self::Lambda { body, .. } => body.any(test),
                _ => false,
            }
    }

    /// Whether the value is the same for every row of every batch, given the variables that are `bound` around it.
    pub(crate) fn is_closed(&self, bound: &[u32]) -> bool {
        match self {
            Self::Column { .. } => false,
            Self::Literal(_) => true,
            Self::Variable { id, .. } => bound.contains(id),
            Self::Lambda { parameters, body } => body.is_closed(&[bound, parameters].concat()),
            Self::Call(call) => {
                call.kernel.volatility() == Volatility::Immutable
                    && call.arguments.iter().rev().all(|argument| argument.is_closed(bound))
            }
        }
    }
}

impl PartialEq for Expr {
    fn eq(&self, other: &Self) -> bool {
        self.data_type() == other.data_type()
            && match (self, other) {
                (Self::Column { index: a, .. }, Self::Column { index: b, .. }) => a == b,
                (Self::Variable { id: a, .. }, Self::Variable { id: b, .. }) => a == b,
                (Self::Literal(a), Self::Literal(b)) => a == b,
                (Self::Call(a), Self::Call(b)) => Arc::ptr_eq(a, b) || a.name == b.name && a.arguments == b.arguments,
                (Self::Lambda { parameters: a, body: x }, Self::Lambda { parameters: b, body: y }) => a == b && x == y,
                _ => false,
            }
    }
}

/// SQL-like text in which column 2 is `#2`.
impl Display for Expr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match interval_fields::unwrapped(self) {
            Self::Column { index, .. } => write!(f, "#{index}"),
            Self::Variable { id, .. } => write!(f, "v{id}"),
            Self::Literal(value) => f.write_str(&sql_text(value)),
            Self::Call(call) => Display::fmt(call, f),
            Self::Lambda { parameters, body } => {
                let names: Vec<_> = parameters.iter().map(|id| format!("v{id}")).collect();
                write!(f, "({}) -> {body}", names.join(", "))
            }
        }
    }
}

impl Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.name.as_str(), self.arguments.as_slice()) {
            (name @ ("cast" | "try_cast"), [value]) => {
                write!(f, "{name}({value} AS {})", types::sql_name(&self.data_type))
            }
            ("get_field", [value, Expr::Literal(position)]) if let DataType::Struct(fields) = value.data_type() => {
                write!(f, "{value}.{}", fields[position.as_primitive::<Int32Type>().value(0) as usize].name())
            }
            (name, [left, right]) if matches!(name, "and" | "or" | "div") || !name.starts_with(char::is_alphabetic) => {
                write!(f, "({left} {} {right})", name.to_uppercase())
            }
            (name, arguments) => {
                let arguments: Vec<_> = arguments.iter().map(Expr::to_string).collect();
                write!(f, "{name}({})", arguments.join(", "))
            }
        }
    }
}

/// The first value of an array, as it would be written in SQL.
pub(crate) fn sql_text(value: &ArrayRef) -> String {
    let text = cast_array(&value.slice(0, 1), &types::STRING, CastMode::Ansi, &Session::default());
    let Some(text) = text.as_ref().ok().and_then(|text| text.as_string_view().iter().next().flatten()) else {
        return "NULL".to_owned();
    };
    match value.data_type() {
        DataType::Utf8View => format!("'{}'", text.replace('\\', "\\\\").replace('\'', "\\'")),
        DataType::Binary | DataType::Date32 | DataType::Timestamp(..) => {
            format!("{} '{text}'", types::sql_name(value.data_type()))
        }
        _ => text.to_owned(),
    }
}
