//! The daemon's loop for `--backup`: runs a round whenever the mirror has changed.
//!
//! It shares no lock and no queue with the builds, so a backup that is slow or down holds up no site.

use std::convert::Infallible;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::{BackupWriter, RoundOutcome, lock, summarise};
use crate::data::store::{Announcements, Topic};
use crate::work::{Backoff, Retry};

/// How long a round may go on starting new copies. A change waits for at most the rest of one round and one rest.
const ROUND_TIME: Duration = Duration::from_secs(15);
/// A round lists all of the mirror's versions. Resting for a multiple of its time keeps that to a share of one core.
const REST_FACTOR: u32 = 10;
/// A deploy and the expiry that it causes come a moment apart, and so share a round.
const SHORTEST_REST: Duration = Duration::from_secs(2);
const LONGEST_REST: Duration = Duration::from_secs(20);
/// A round runs this often although nothing has changed, which shows whether the backup is still there.
const CHECK_EVERY: Duration = Duration::from_secs(10 * 60);

/// For a backup that cannot be reached or is refused.
const FAILURE_BACKOFF: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(30),
};
/// For a backup that works, but lacks something or cannot be rid of it.
const PROBLEM_BACKOFF: Backoff = Backoff {
    first: Duration::from_secs(10),
    longest: CHECK_EVERY,
};

impl BackupWriter {
    pub async fn keep_current(mut self, announcements: Announcements) -> Infallible {
        let location = self.context.location.to_string();
        let mut writes = announcements.watch(Topic::Queues);
        let mut failures = Retry::new(FAILURE_BACKOFF);
        let mut problems = Retry::new(PROBLEM_BACKOFF);

        loop {
            let started = Instant::now();
            let outcome = match self.run_round(Some(ROUND_TIME)).await {
                Ok(outcome) => outcome,
                Err(error) => {
                    if !failures.is_failing() {
                        tracing::warn!("cannot back up to {location}: {error}");
                    }
                    sleep(failures.failed()).await;
                    continue;
                }
            };
            if failures.is_failing() {
                tracing::info!("the backup at {location} works again");
            }
            failures.succeeded();

            let next_check = match trouble_in(&outcome) {
                Some(trouble) => {
                    if !problems.is_failing() {
                        tracing::warn!("the backup at {location}: {trouble}");
                    }
                    problems.failed()
                }
                None => {
                    problems.succeeded();
                    CHECK_EVERY
                }
            };

            let rest = (started.elapsed() * REST_FACTOR).clamp(SHORTEST_REST, LONGEST_REST);
            if outcome.is_finished {
                let change = self.wait_for_change(&mut writes, outcome.erasures_left, rest);
                timeout(next_check, change).await.ok();
            } else if outcome.copied.has_written() {
                // A command that is waiting for the lock gets its turn.
                sleep(lock::RETRY_PAUSE * 2).await;
            } else {
                sleep(rest).await;
            }
        }
    }

    /// Returns when the mirror has something new for the backup, but no sooner than after `rest`.
    async fn wait_for_change(&self, writes: &mut watch::Receiver<()>, erasures_left: u64, rest: Duration) {
        let address = self.context.location.address();
        sleep(rest).await;
        loop {
            writes.mark_unchanged();
            match self.context.backups.state(&address).await {
                Ok(Some(state)) if state.changes == 0 && state.erasures <= erasures_left => {}
                // The round says what is wrong, if that cannot be read.
                _ => return,
            }
            if writes.changed().await.is_err() {
                return;
            }
            sleep(SHORTEST_REST).await;
        }
    }
}

fn trouble_in(outcome: &RoundOutcome) -> Option<String> {
    summarise(&outcome.copied.problems).or_else(|| outcome.copied.removal_error.clone())
}
