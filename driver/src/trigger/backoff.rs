//! Waiting longer after each fault in a row.

use std::time::Duration;

const FIRST_DELAY: Duration = Duration::from_millis(20);
const MAX_DELAY: Duration = Duration::from_secs(5);
/// How long running or publishing one batch may keep meeting passing faults before the query fails.
pub(super) const PATIENCE: Duration = Duration::from_secs(15 * 60);

/// The faults that one kind of work has met since it last succeeded.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Backoff {
    faults: u32,
    first: Duration,
    until: Duration,
}

impl Backoff {
    /// Notes a fault.
    pub fn fail(&mut self, now: Duration) {
        if self.faults == 0 {
            self.first = now;
        }
        self.until = now + FIRST_DELAY.saturating_mul(1 << self.faults.min(16)).min(MAX_DELAY);
        self.faults = self.faults.saturating_add(1);
    }

    /// Lets the next try start at once.
    pub fn forgive(&mut self) {
        self.until = Duration::ZERO;
    }

    /// When the work may be tried again.
    pub fn until(&self) -> Duration {
        self.until
    }

    pub fn is_failing(&self) -> bool {
        self.faults > 0
    }

    pub fn is_exhausted(&self, now: Duration) -> bool {
        self.is_failing() && now - self.first > PATIENCE
    }
}
