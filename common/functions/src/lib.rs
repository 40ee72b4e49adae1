//! Spark's types, casts and scalar functions over Arrow arrays.
//!
//! # From a name to a result
//!
//! A planner hands [`FunctionRegistry::call`] a name and resolved arguments. Operators and syntax (`+`, `case`, `in`,
//! `get_item`) have names too, so all of Spark's type coercion happens here. The name's *binder* gets a [`Binding`]:
//! it checks and casts the arguments, works out the result's type, prepares whatever is constant (a pattern, a
//! zone) and picks a [`Kernel`]. The outcome is an [`Expr`], which [`Expr::evaluate`] computes a batch at a time.
//!
//! A kernel evaluates its own arguments. `CASE`, `AND` and `coalesce` therefore evaluate a branch only on the rows
//! that reach it, and an ANSI error arises only where it would in Spark. For the same reason a constant that fails
//! to fold is kept as it is: it fails if a row reaches it.
//!
//! # Modules
//!
//! - [`types`]: the one Arrow type that stands for each Spark type, the DDL parser, and the coercion rules.
//! - [`text`], [`DatePattern`], [`Zone`]: values to and from text, shared with the file formats.
//! - [`literal`], [`compare`]: constants, and Spark's order of values.
//! - `cast`, `operators`, `scalar`: the binders and kernels. `scalar::borrowed` adapts DataFusion's functions where
//!   they agree with Spark.
//! - `rows`: the loops that turn a closure over one row into a kernel.
//!
//! # Agreement with Spark
//!
//! `spark/` in this crate holds expressions and the answers that Spark gave for them. The planner's tests replay
//! them, and fail if a registered function has none.

mod binding;
mod calendar;
mod cast;
pub mod compare;
mod decimal;
mod errors;
mod evaluate;
mod expr;
mod interval_fields;
mod limits;
mod lists;
pub mod literal;
mod native;
mod operators;
mod pattern;
mod registry;
mod rows;
mod scalar;
mod session;
#[cfg(test)]
mod tests;
pub mod text;
pub mod types;
mod views;
mod zone;

pub use binding::Binding;
pub use cast::{CastMode, cast, cast_array, cast_named};
pub use expr::{Call, EvalContext, Expr, Input, Kernel, Value, Volatility};
pub use interval_fields::Fields as IntervalFields;
pub use operators::get_field;
pub use pattern::DatePattern;
pub use registry::FunctionRegistry;
pub use session::Session;
pub use zone::Zone;
