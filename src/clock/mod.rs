//! Time. The system's clock may be wrong, or be corrected while we run, so there are three kinds:
//!
//! - [`now`] is the system's clock, for comparing with the dates in commits and for display.
//! - [`Steady`] never jumps. Every wait is measured with it.
//! - [`network`] is what servers say. Stored dates and the expiry of history are checked against it.

pub mod network;
mod steady;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub use steady::Steady;

/// How far two clocks may differ before one of them counts as wrong.
pub const MAX_DRIFT: Duration = Duration::from_secs(5 * 60);

/// Milliseconds since the Unix epoch.
pub type Timestamp = i64;

/// The time by the system's clock.
pub fn now() -> Timestamp {
    from_system(SystemTime::now())
}

/// A duration in the unit of [`Timestamp`]. One that is too long becomes the greatest value.
pub fn millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX)
}

/// A time before the Unix epoch becomes zero.
pub fn from_system(time: SystemTime) -> Timestamp {
    let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    millis(since_epoch)
}

/// The time from `earlier` to `later`, or zero if they are the other way round.
pub fn between(earlier: Timestamp, later: Timestamp) -> Duration {
    let difference = later.saturating_sub(earlier);
    Duration::from_millis(u64::try_from(difference).unwrap_or(0))
}

pub fn parse(rfc3339: &str) -> Option<Timestamp> {
    let time = chrono::DateTime::parse_from_rfc3339(rfc3339).ok()?;
    Some(time.timestamp_millis())
}

/// Formats a time in UTC and whole seconds, such as "2026-01-01T00:00:00Z".
pub fn rfc3339(time: Timestamp) -> String {
    let time = chrono::DateTime::from_timestamp_millis(time).unwrap_or_default();
    let write_utc_as_z = true;
    time.to_rfc3339_opts(chrono::SecondsFormat::Secs, write_utc_as_z)
}

/// A duration to its two largest units, such as "3m 20s".
pub fn roughly(duration: Duration) -> String {
    let whole_seconds = Duration::from_secs(duration.as_secs());
    let in_full = humantime::format_duration(whole_seconds).to_string();
    let largest_units: Vec<&str> = in_full.split(' ').take(2).collect();
    largest_units.join(" ")
}

/// The time since `time`, such as "3m 20s ago".
pub fn ago(time: Timestamp) -> String {
    let elapsed = between(time, now());
    format!("{} ago", roughly(elapsed))
}
