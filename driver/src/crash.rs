//! Named places at which a test can make the process die.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

/// The steps of the commit protocol, in the order that a run passes them.
///
/// With `TIDEWHEEL_CRASH_AT=NAME` the process aborts when it first passes that point, and with `NAME:N` when it
/// passes it for the `N`th time.
pub const CRASH_POINTS: &[&str] = &[
    "claimed",
    "log-replacing",
    "before-plan",
    "after-plan",
    "before-commit",
    "after-commit",
    "after-publish",
    "before-forget",
    "before-release",
    "after-release",
];

/// The chosen point, and how many more times it may be passed.
static CHOSEN: LazyLock<Option<(String, AtomicU64)>> = LazyLock::new(|| {
    let setting = std::env::var("TIDEWHEEL_CRASH_AT").ok()?;
    let (name, count) = setting.split_once(':').unwrap_or((&setting, "1"));
    Some((name.to_owned(), AtomicU64::new(count.parse().ok()?)))
});

/// Passes one of the [`CRASH_POINTS`].
pub(crate) fn point(name: &str) {
    debug_assert!(CRASH_POINTS.contains(&name), "{name} is not a listed crash point");
    if CHOSEN.as_ref().is_some_and(|(chosen, left)| chosen == name && left.fetch_sub(1, Ordering::SeqCst) == 1) {
        eprintln!("aborting at the crash point {name}, as TIDEWHEEL_CRASH_AT asks");
        std::process::abort();
    }
}
