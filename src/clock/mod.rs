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

pub fn now() -> Timestamp {
    from_system(SystemTime::now())
}

pub fn millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX)
}

pub fn from_system(time: SystemTime) -> Timestamp {
    time.duration_since(UNIX_EPOCH).map_or(0, millis)
}

/// The time from `earlier` to `later`, or zero if they are the other way round.
pub fn between(earlier: Timestamp, later: Timestamp) -> Duration {
    Duration::from_millis(later.saturating_sub(earlier).try_into().unwrap_or(0))
}

pub fn parse(rfc3339: &str) -> Option<Timestamp> {
    chrono::DateTime::parse_from_rfc3339(rfc3339)
        .ok()
        .map(|time| time.timestamp_millis())
}

pub fn rfc3339(time: Timestamp) -> String {
    let time = chrono::DateTime::from_timestamp_millis(time).unwrap_or_default();
    time.to_rfc3339_opts(chrono::SecondsFormat::Secs, true)
}

/// A duration to its two largest units, such as "3m 20s".
pub fn roughly(duration: Duration) -> String {
    let words = humantime::format_duration(Duration::from_secs(duration.as_secs())).to_string();
    Vec::from_iter(words.split(' ').take(2)).join(" ")
}

/// The time since `time`, such as "3m 20s ago".
pub fn ago(time: Timestamp) -> String {
    format!("{} ago", roughly(between(time, now())))
}
