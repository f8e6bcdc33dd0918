//! A monotonic clock whose readings can be stored in the database.
//!
//! Queued work has a due time in its row. With the system's clock, a correction of an hour would make all that work
//! an hour late or early. An [`Instant`] never jumps, but cannot be stored. [`Steady`] is a number that does both.

use std::ops::Add;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use super::{Timestamp, between, millis};

/// One moment by both clocks: that of the first reading in this process.
struct ClockStart {
    system: Timestamp,
    monotonic: Instant,
}

static START: LazyLock<ClockStart> = LazyLock::new(|| ClockStart {
    system: super::now(),
    monotonic: Instant::now(),
});

/// The system's time when this process started, plus the monotonic time since, in milliseconds.
///
/// Readings of two processes need not agree, because the system's clock may have been set between their starts. So a
/// writer begins by dropping any stored reading that lies in its own future. A process that runs beside the writer
/// only ever stores [`Self::AT_ONCE`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Steady(pub i64);

impl Steady {
    /// A reading that is in the past for every process, so work that is due then is due at once.
    pub const AT_ONCE: Self = Self(0);

    pub fn now() -> Self {
        Self(START.system) + START.monotonic.elapsed()
    }

    /// The reading when `delay` has passed from now.
    pub fn after(delay: Duration) -> Self {
        Self::now() + delay
    }

    /// The reading at a date in the past. A date from the future counts as now.
    pub fn at_date(date: Timestamp) -> Self {
        let Self(now) = Self::now();
        let age = between(date, super::now());
        Self(now.saturating_sub(millis(age)))
    }

    /// The time from `earlier` to this reading, or zero if they are the other way round.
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
