//! Waiting on conditions, and spreading cases over the cores.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

/// How long anything may take. It is generous because only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Calls `probe` until it gives a value, and panics with `what` if that takes longer than [`PATIENCE`].
#[track_caller]
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    poll(probe).unwrap_or_else(|| panic!("timed out waiting for {what}"))
}

/// [`wait_for`], for a condition with no value.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

pub(crate) fn poll<T>(mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let started = Instant::now();
    loop {
        let found = probe();
        if found.is_some() || started.elapsed() > PATIENCE {
            return found;
        }
        // A short wait is noticed at once, and a long one leaves the cores to what it waits for.
        thread::sleep((started.elapsed() / 10).clamp(Duration::from_millis(1), Duration::from_millis(100)));
    }
}

/// Calls `test` on every case, with a thread for each core.
pub fn in_parallel<T: Sync>(cases: &[T], test: impl Fn(&T) + Sync) {
    let next = AtomicUsize::new(0);
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some(case) = cases.get(next.fetch_add(1, Ordering::Relaxed)) {
                    test(case);
                }
            });
        }
    });
}
