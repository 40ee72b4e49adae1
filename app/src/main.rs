//! The `tidewheel` binary: the library's command line, with nothing added.

use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    tidewheel::Tidewheel::new().main()
}
