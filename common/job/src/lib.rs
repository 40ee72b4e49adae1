//! The job file: parse, validate, point at mistakes.
