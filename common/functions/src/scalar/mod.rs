//! Spark's named functions. Each module has a table of names and binders; a new function is a line in one.

mod borrowed;
mod collection;
mod datetime;
mod hash;
mod math;
mod misc;
mod prepared;
mod string;

pub(crate) use collection::lambda::{lambda_parameters, takes_lambdas, unexpected_lambda};
pub(crate) use string::encoding::decode_bytes;
pub(crate) use string::split::element_of_split;

use crate::registry::Table;

pub(crate) const TABLES: &[Table] = &[
    borrowed::FUNCTIONS,
    collection::array::FUNCTIONS,
    collection::construct::FUNCTIONS,
    collection::lambda::FUNCTIONS,
    collection::map::FUNCTIONS,
    collection::search::FUNCTIONS,
    collection::sequence::FUNCTIONS,
    datetime::arithmetic::FUNCTIONS,
    datetime::construct::FUNCTIONS,
    datetime::convert::FUNCTIONS,
    datetime::fields::FUNCTIONS,
    hash::FUNCTIONS,
    math::real::FUNCTIONS,
    math::rounding::FUNCTIONS,
    misc::FUNCTIONS,
    string::edit::FUNCTIONS,
    string::encoding::FUNCTIONS,
    string::matching::FUNCTIONS,
    string::numbers::FUNCTIONS,
    string::printf::FUNCTIONS,
    string::search::FUNCTIONS,
    string::split::FUNCTIONS,
    string::url::FUNCTIONS,
];
