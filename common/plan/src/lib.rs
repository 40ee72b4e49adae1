//! Spark SQL to logical plan to streaming checks to stages.

pub mod physical;
