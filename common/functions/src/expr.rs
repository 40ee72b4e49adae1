//! Typed expressions over the columns of a batch.

use std::fmt::Debug;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::DataType;
use tidewheel_error::Result;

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
