//! The time of day.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

/// A clock that a test moves by hand, in place of the system's.
///
/// It gives each batch its time, and an interval trigger fires when it reaches the next multiple of the interval.
pub trait Clock: Send + Sync {
    /// Milliseconds since the epoch.
    fn now_ms(&self) -> i64;

    /// Asks to have `wake` called whenever the clock has been moved.
    fn on_advance(&self, wake: Arc<dyn Fn() + Send + Sync>);
}

/// The system's time, in milliseconds since the epoch.
pub(crate) fn system_ms() -> i64 {
    let since = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    i64::try_from(since.as_millis()).unwrap_or(i64::MAX)
}
