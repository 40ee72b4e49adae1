//! End-to-end tests that need other programs. `make test-all` installs those and runs these.
//!
//! Each test starts the service that it needs, on loopback, and fails if the program is missing.

// Functions that tests share fail the same way as the tests themselves.
#![allow(clippy::unwrap_used)]
mod browser;
mod compose;
mod full_disk;
mod kafka;
mod kinesis;
mod moto;
mod postgres;
mod s3;
mod syncs;
mod web_page;
