//! Tests of reading job files.
