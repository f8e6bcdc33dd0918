//! Trying again after a failure. Every loop and command takes its waits from here.
//!
//! A [`Backoff`] is a policy: how long the waits are. It is used in one of three ways:
//!
//! | Who counts the failures | Use |
//! |---|---|
//! | a row in SQLite, so that the count outlasts a restart | [`Backoff::wait`] |
//! | a loop that never gives up | [`Retry`] |
//! | a command that must end | [`Backoff::retry`] |

use std::time::Duration;

/// Waits that double after each failure, up to a ceiling.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    pub first: Duration,
    pub longest: Duration,
}

impl Backoff {
    /// The wait after a failure that came after `earlier_failures` others.
    ///
    /// Up to a quarter is taken off at random, so that jobs which failed together do not all retry together.
    pub fn wait(self, earlier_failures: u32) -> Duration {
        let doubled = self.first.saturating_mul(2_u32.saturating_pow(earlier_failures));
        let jitter = 0.75 + fastrand::f64() / 4.0;
        doubled.min(self.longest).mul_f64(jitter)
    }

    /// Calls `attempt` until it works, has been called `max_attempts` times, or fails with an error that
    /// `may_pass` does not expect to go away. Returns the last result.
    pub async fn retry<T, E, F>(
        self,
        max_attempts: u32,
        may_pass: impl Fn(&E) -> bool,
        mut attempt: impl FnMut() -> F,
    ) -> Result<T, E>
    where
        F: Future<Output = Result<T, E>>,
    {
        let mut retry = Retry::new(self);
        loop {
            let is_last = retry.failures.saturating_add(1) >= max_attempts;
            match attempt().await {
                Err(error) if !is_last && may_pass(&error) => {}
                result => return result,
            }
            tokio::time::sleep(retry.failed()).await;
        }
    }
}

/// Counts a loop's failures in a row, and says how long to wait after each.
///
/// The loop does the waiting itself, since most can be woken early by a change.
#[derive(Clone, Copy, Debug)]
pub struct Retry {
    backoff: Backoff,
    failures: u32,
}

impl Retry {
    pub const fn new(backoff: Backoff) -> Self {
        Self { backoff, failures: 0 }
    }

    /// Whether the last attempt failed. Ask before [`Self::failed`] in order to log only the first failure of a run.
    pub fn is_failing(&self) -> bool {
        self.failures > 0
    }

    /// Counts a failure, and returns how long to wait before the next attempt.
    pub fn failed(&mut self) -> Duration {
        let wait = self.backoff.wait(self.failures);
        self.failures = self.failures.saturating_add(1);
        wait
    }

    /// Ends the run of failures, so that the next wait is the shortest again.
    pub fn succeeded(&mut self) {
        self.failures = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BACKOFF: Backoff = Backoff {
        first: Duration::from_secs(1),
        longest: Duration::from_secs(3600),
    };

    fn assert_about(wait: Duration, seconds: f64) {
        assert!(
            (seconds * 0.75..=seconds).contains(&wait.as_secs_f64()),
            "{wait:?} is not about {seconds} s"
        );
    }

    #[test]
    fn the_wait_doubles_up_to_the_longest() {
        for (failures, seconds) in [(0, 1.0), (3, 8.0), (12, 3600.0), (u32::MAX, 3600.0)] {
            assert_about(BACKOFF.wait(failures), seconds);
        }
    }

    #[test]
    fn a_success_ends_the_run_of_failures() {
        let mut retry = Retry::new(BACKOFF);
        assert!(!retry.is_failing());
        assert_about(retry.failed(), 1.0);
        assert_about(retry.failed(), 2.0);
        assert!(retry.is_failing());

        retry.succeeded();
        assert!(!retry.is_failing());
        assert_about(retry.failed(), 1.0);
    }

    #[tokio::test(start_paused = true)]
    async fn a_command_stops_at_a_success_a_lasting_error_or_its_last_attempt() {
        for (results, expected_calls, expected_seconds) in [
            (vec![Ok(())], 1, 0.0),
            (vec![Err("busy"), Ok(())], 2, 1.0),
            (vec![Err("busy"), Err("gone"), Ok(())], 2, 1.0),
            (vec![Err("busy"), Err("busy"), Err("busy"), Ok(())], 3, 3.0),
        ] {
            let started = tokio::time::Instant::now();
            let mut calls = 0;
            let attempt = || {
                calls += 1;
                std::future::ready(results[calls - 1])
            };
            let result = BACKOFF.retry(3, |error| *error == "busy", attempt).await;

            assert_eq!(calls, expected_calls);
            assert_eq!(result, results[calls - 1]);
            // The timer rounds each wait up to a millisecond.
            let waited = started.elapsed().as_secs_f64();
            assert!(
                (expected_seconds * 0.75..=expected_seconds + 0.01).contains(&waited),
                "{waited}"
            );
        }
    }
}
