//! Operators and the syntax that is bound as if it were a function: `CASE`, `IN`, brackets and dots.

mod access;
mod arithmetic;
mod bitwise;
mod comparison;
mod conditional;
mod logic;
mod temporal;

pub use access::get_field;
pub(crate) use access::{Locate, position_from_one};
pub(crate) use temporal::{add_days, add_months};

use crate::registry::Table;

pub(crate) const TABLES: &[Table] = &[
    access::FUNCTIONS,
    arithmetic::FUNCTIONS,
    bitwise::FUNCTIONS,
    comparison::FUNCTIONS,
    conditional::FUNCTIONS,
    logic::FUNCTIONS,
];
