//! Background work that is repeated for as long as the process runs, such as garbage collection.
//!
//! Most chores take longer on a larger mirror. So a chore rests for a multiple of the time that its last round took,
//! which keeps it to a fixed share of one core whatever the size.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use tokio::time::Instant;

/// What a loop remembers of a chore's last round. The loop itself decides when to run the next.
#[derive(Default)]
pub struct Chore {
    last_round_took: Duration,
    has_last_round_failed: bool,
}

impl Chore {
    /// Runs one round, and returns `None` if it fails.
    ///
    /// A fault such as a full disk fails every round until it is mended. So a failure is logged only if the round
    /// before it did not fail.
    pub async fn run<T, E: Display>(&mut self, round: impl Future<Output = Result<T, E>>) -> Option<T> {
        let started = Instant::now();
        let result = round.await;
        self.last_round_took = started.elapsed();

        match result {
            Ok(value) => {
                self.has_last_round_failed = false;
                Some(value)
            }
            Err(error) => {
                if !self.has_last_round_failed {
                    tracing::warn!("{error}");
                }
                self.has_last_round_failed = true;
                None
            }
        }
    }

    /// `factor` times as long as the last round took, within `bounds`.
    pub fn rest_time(&self, factor: u32, bounds: RangeInclusive<Duration>) -> Duration {
        let rest = self.last_round_took.saturating_mul(factor);
        rest.clamp(*bounds.start(), *bounds.end())
    }
}
