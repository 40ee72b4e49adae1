//! End-to-end tests that need only Rust and a C toolchain. `make test` runs them.

// Functions that tests share fail the same way as the tests themselves.
#![allow(clippy::unwrap_used)]

mod bad_input;
mod chaos;
mod cluster;
mod command_line;
mod conformance;
mod connectors;
mod crashes;
mod damage;
mod examples;
mod files;
mod formats;
mod job_changes;
mod library;
mod memory;
mod monitoring;
mod properties;
mod released;
mod security;
mod watermark_cures;
