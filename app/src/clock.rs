//! A clock that a test moves by hand.

use std::fmt::{self, Debug};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tidewheel_driver::Clock;

use crate::Timestamp;

type Wake = Arc<dyn Fn() + Send + Sync>;

/// A clock that stands still until it is advanced. Give it to [`Tidewheel::clock`](crate::Tidewheel::clock).
///
/// It decides when interval triggers fire and what each batch's logged time is, and so `current_timestamp()` and
/// batch-time timeouts. An interval trigger fires each time the clock reaches a multiple of the interval, and not at
/// the start. Clones share the time. The default starts at the start of 1970.
#[derive(Clone, Default)]
pub struct ManualClock(Arc<Mutex<(Timestamp, Vec<Wake>)>>);

impl ManualClock {
    /// A clock that reads this time.
    pub fn starting_at(time: Timestamp) -> Self {
        Self(Arc::new(Mutex::new((time, Vec::new()))))
    }

    /// Moves the clock on. Call `process_all_available` afterwards to wait for the batches that became due.
    pub fn advance(&self, duration: Duration) {
        let mut shared = self.0.lock();
        shared.0 = shared.0 + duration;
        let wakes = shared.1.clone();
        drop(shared);
        wakes.iter().for_each(|wake| wake());
    }
}

impl Clock for ManualClock {
    fn now_ms(&self) -> i64 {
        self.0.lock().0.as_millis()
    }

    fn on_advance(&self, wake: Wake) {
        self.0.lock().1.push(wake);
    }
}

impl Debug for ManualClock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ManualClock").field(&self.0.lock().0).finish()
    }
}
