//! JSON and CSV, read and written as Spark does.
