//! Pins the build dependencies.
fn main() {}
