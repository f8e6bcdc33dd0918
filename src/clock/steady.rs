//! A monotonic clock whose readings can be stored in the database.

use std::ops::Add;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use super::{Timestamp, between, millis};

static START: LazyLock<(Timestamp, Instant)> = LazyLock::new(|| (super::now(), Instant::now()));

/// The system's time when this process started, plus the monotonic time since, in milliseconds.
///
/// Another process may have started under another clock. So a writer first drops any reading from its own
/// future, in `Store::resume`, and a process beside the writer only ever stores [`Self::AT_ONCE`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Steady(pub i64);

impl Steady {
    /// Has passed by every clock.
    pub const AT_ONCE: Self = Self(0);

    pub fn now() -> Self {
        let (time, instant) = *START;
        Self(time) + instant.elapsed()
    }

    pub fn after(delay: Duration) -> Self {
        Self::now() + delay
    }

    /// The reading at a date in the past. A date from the future counts as now.
    pub fn at_date(date: Timestamp) -> Self {
        Self(Self::now().0.saturating_sub(millis(between(date, super::now()))))
    }

    /// Zero if `earlier` is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        between(earlier.0, self.0)
    }
}

impl Add<Duration> for Steady {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(millis(duration)))
    }
}
