//! How soon work may be repeated, whether or not it has failed.
//!
//! Asking for the wait and spending are separate calls. Some callers must learn the wait first, and spend only if they
//! then queue the work.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

use super::concurrency::prune_if_full;

/// A leaky bucket that is measured in time. Each piece of work adds its cost, the bucket drains by one
/// second each second, and work must wait while it holds more than `burst`.
///
/// With a cost of 2 s and a burst of 14 s, eight pieces pass at once and then one every 2 s.
#[derive(Clone, Copy, Debug)]
pub struct RateLimit {
    /// How much the bucket may hold before work has to wait.
    pub burst: Duration,
    /// When the bucket will have drained. A time in the past means that it is empty.
    empty_at: Instant,
}

impl RateLimit {
    pub fn new(burst: Duration) -> Self {
        Self {
            burst,
            empty_at: Instant::now(),
        }
    }

    /// How long the next piece of work must wait.
    pub fn wait(&self) -> Duration {
        self.level().saturating_sub(self.burst)
    }

    /// Adds `cost` to the bucket, however full it is.
    pub fn spend(&mut self, cost: Duration) {
        // Time for which the bucket has stood empty earns no credit.
        let drains_from = self.empty_at.max(Instant::now());
        self.empty_at = drains_from + cost;
    }

    /// Spends `cost` only if all of it fits in the burst. Returns whether it did.
    pub fn try_spend(&mut self, cost: Duration) -> bool {
        let fits = self.level() + cost <= self.burst;
        if fits {
            self.spend(cost);
        }
        fits
    }

    /// Drains the bucket until the wait is at most `longest`.
    pub fn cap_wait(&mut self, longest: Duration) {
        let latest = Instant::now() + self.burst + longest;
        self.empty_at = self.empty_at.min(latest);
    }

    /// How much the bucket holds.
    fn level(&self) -> Duration {
        self.empty_at.saturating_duration_since(Instant::now())
    }
}

/// A separate [`RateLimit`] for each key, such as an account.
pub struct KeyedRateLimit<K> {
    burst: Duration,
    limits: Mutex<HashMap<K, RateLimit>>,
}

impl<K: Hash + Eq> KeyedRateLimit<K> {
    pub fn new(burst: Duration) -> Self {
        Self {
            burst,
            limits: Mutex::default(),
        }
    }

    /// Calls `use_limit` with the key's limit. All keys share one lock, which is held during the call.
    pub fn with<T>(&self, key: K, use_limit: impl FnOnce(&mut RateLimit) -> T) -> T {
        let mut limits = self.limits.lock().unwrap_or_else(PoisonError::into_inner);
        // An empty bucket is as good as a new one, so it need not be remembered.
        prune_if_full(&mut limits, |limit| !limit.level().is_zero());

        let limit = limits.entry(key).or_insert_with(|| RateLimit::new(self.burst));
        use_limit(limit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    #[tokio::test(start_paused = true)]
    async fn a_rate_limit_allows_a_burst_and_then_paces() {
        let mut limit = RateLimit::new(2 * HOUR);
        for expected_wait in [Duration::ZERO, Duration::ZERO, Duration::ZERO, HOUR] {
            assert_eq!(limit.wait(), expected_wait);
            limit.spend(HOUR);
        }

        tokio::time::advance(2 * HOUR).await;
        assert_eq!(limit.wait(), Duration::ZERO);
    }

    #[tokio::test(start_paused = true)]
    async fn each_key_has_its_own_burst_and_drained_ones_are_forgotten() {
        let limits = KeyedRateLimit::new(HOUR);
        assert!(limits.with(0, |limit| limit.try_spend(HOUR)));
        assert!(!limits.with(0, |limit| limit.try_spend(HOUR)));
        assert!(limits.with(1, |limit| limit.try_spend(HOUR)));

        for idle_key in 2..1000 {
            limits.with(idle_key, |_| ());
        }
        assert!(limits.limits.lock().unwrap().len() < 20);
    }
}
