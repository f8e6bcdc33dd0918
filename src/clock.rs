//! Wall-clock time as the database stores it, and the pacing of repeated work.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Milliseconds since the Unix epoch.
pub type Timestamp = i64;

const FIRST_RETRY: Duration = Duration::from_secs(1);

pub fn now() -> Timestamp {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, millis)
}

pub fn millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX)
}

pub fn after(delay: Duration) -> Timestamp {
    now().saturating_add(millis(delay))
}

/// The time from `earlier` to `later`, or zero if they are the other way round.
pub fn between(earlier: Timestamp, later: Timestamp) -> Duration {
    Duration::from_millis(later.saturating_sub(earlier).try_into().unwrap_or(0))
}

pub fn parse(rfc3339: &str) -> Option<Timestamp> {
    chrono::DateTime::parse_from_rfc3339(rfc3339).ok().map(|time| time.timestamp_millis())
}

pub fn rfc3339(time: Timestamp) -> String {
    let time = chrono::DateTime::from_timestamp_millis(time).unwrap_or_default();
    time.to_rfc3339_opts(chrono::SecondsFormat::Secs, true)
}

/// The wait after `failures` earlier failures: doubling, with jitter so that retries drift apart.
pub fn backoff(failures: u32, longest: Duration) -> Duration {
    let full = FIRST_RETRY.saturating_mul(2_u32.saturating_pow(failures));
    full.min(longest).mul_f64(0.75 + fastrand::f64() / 4.0)
}

/// A leaky bucket: spending runs up a debt that time pays off, and `credit` of it is free.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bucket {
    paid_off_at: Timestamp,
}

impl Bucket {
    /// How long until the debt is back within `credit`.
    pub fn wait(self, now: Timestamp, credit: Duration) -> Duration {
        between(now, self.paid_off_at).saturating_sub(credit)
    }

    pub fn spend(&mut self, now: Timestamp, cost: Duration) {
        self.paid_off_at = self.paid_off_at.max(now).saturating_add(millis(cost));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    #[test]
    fn backoff_doubles_up_to_the_longest() {
        for (failures, full) in [(0, 1.0), (3, 8.0), (12, 3600.0), (u32::MAX, 3600.0)] {
            let wait = backoff(failures, HOUR).as_secs_f64();
            assert!((full * 0.75..=full).contains(&wait), "{failures}: {wait}");
        }
    }

    #[test]
    fn a_bucket_allows_a_burst_and_then_paces() {
        let mut bucket = Bucket::default();
        let waits = [0; 4].map(|now| {
            let wait = bucket.wait(now, 2 * HOUR);
            bucket.spend(now, HOUR);
            wait
        });
        assert_eq!(waits, [Duration::ZERO, Duration::ZERO, Duration::ZERO, HOUR]);
        assert_eq!(bucket.wait(millis(2 * HOUR), 2 * HOUR), Duration::ZERO);
    }
}
