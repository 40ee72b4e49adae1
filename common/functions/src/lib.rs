//! Spark's types, casts and scalar functions over Arrow arrays.

mod expr;

pub use expr::{Call, EvalContext, Expr, Input, Kernel, Value};
