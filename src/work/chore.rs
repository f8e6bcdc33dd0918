//! Background work that is repeated for as long as the process runs.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use tokio::time::Instant;

/// Most chores take longer on a larger mirror. Resting for a multiple of the last run's time keeps
/// each to a fixed share of one core, whatever the size.
#[derive(Default)]
pub struct Chore {
    took: Duration,
    is_failing: bool,
}

impl Chore {
    /// Runs one round. Of a run of failures, only the first is logged.
    pub async fn run<T, E: Display>(&mut self, round: impl Future<Output = Result<T, E>>) -> Option<T> {
        let start = Instant::now();
        let result = round.await;
        self.took = start.elapsed();
        let was_failing = std::mem::replace(&mut self.is_failing, result.is_err());
        if let Some(error) = result.as_ref().err().filter(|_| !was_failing) {
            tracing::warn!("{error}");
        }
        result.ok()
    }

    /// `factor` times as long as the last round took, within `bounds`.
    pub fn rest_time(&self, factor: u32, bounds: RangeInclusive<Duration>) -> Duration {
        self.took.saturating_mul(factor).clamp(*bounds.start(), *bounds.end())
    }
}
