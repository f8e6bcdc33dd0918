//! How long to wait for a request, and when to send it again.
//!
//! This rides out a hiccup only. The callers deal with a longer outage, since they know who is waiting.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::error::Failure;

/// A request may take this long, and a second more for each `MIN_SPEED` bytes.
const TIMEOUT: Duration = Duration::from_secs(10);
/// In bytes a second.
const MIN_SPEED: u64 = 16 << 10;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// Runs a request that moves about `size` bytes, with a timeout to suit.
pub async fn timed<T>(size: u64, request: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let allowed = TIMEOUT + Duration::from_secs(size / MIN_SPEED);
    match timeout(allowed, request).await {
        Ok(answer) => answer,
        Err(_) => Err(Failure::unanswered("it timed out")),
    }
}

/// For how long a request is sent again, counted from its first attempt.
#[derive(Clone, Copy)]
pub struct Patience(Duration);

impl Patience {
    /// For a request that somebody is waiting for, or that is cheap to make again later.
    pub const BRIEF: Self = Self(Duration::from_millis(500));
    /// For one of many requests, all of which are wasted if it fails.
    pub const LONG: Self = Self(Duration::from_secs(15));

    pub fn start(self) -> Attempts {
        Attempts {
            deadline: Instant::now() + self.0,
            pause: FIRST_PAUSE,
        }
    }

    /// Calls `attempt` until it works, fails for good, or has used up the time.
    pub async fn retry<T, F>(self, mut attempt: impl FnMut() -> F) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        let mut attempts = self.start();
        loop {
            match attempt().await {
                Ok(value) => return Ok(value),
                Err(failure) => attempts.pause_after(failure).await?,
            }
        }
    }
}

/// The attempts at one request.
pub struct Attempts {
    deadline: Instant,
    pause: Duration,
}

impl Attempts {
    /// Returns when it is time for the next attempt, or gives the failure back if there is to be none.
    pub async fn pause_after(&mut self, failure: Failure) -> Result<(), Failure> {
        if !failure.may_pass() || Instant::now() + self.pause > self.deadline {
            return Err(failure);
        }
        // Requests that were turned away together should not all come back together.
        let jitter = 0.75 + fastrand::f64() / 4.0;
        sleep(self.pause.mul_f64(jitter)).await;
        self.pause = LONGEST_PAUSE.min(self.pause * 2);
        Ok(())
    }
}
