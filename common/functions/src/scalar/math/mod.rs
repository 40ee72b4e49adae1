//! Mathematical functions.

pub(super) mod real;
pub(super) mod rounding;
