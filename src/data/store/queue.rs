//! The two work queues: accounts to resync and sites to build.
//!
//! Claiming a row clears its `due_at`. If a running row has a `due_at`, it has therefore changed since
//! its job started, and the job runs again.

use sqlx::{query, query_scalar};

use super::{Result, Store};
use crate::clock::Steady;

/// Selects one of the two queues, each of which is a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    Accounts,
    Sites,
}

/// Why a job failed.
#[derive(Clone, Debug)]
pub struct Failure {
    pub message: String,
    /// Whether the fault is this machine's, such as a full disk, and not a publisher's or a host's.
    pub is_local: bool,
}

macro_rules! on {
    ($queue:expr, $before:literal, $after:literal) => {
        match $queue {
            Queue::Accounts => concat!($before, " accounts ", $after),
            Queue::Sites => concat!($before, " sites ", $after),
        }
    };
}

impl Store {
    /// When the next idle row is due, among those that have failed fewer than `max_attempts` times.
    pub async fn next_due(&self, queue: Queue, max_attempts: u32) -> Result<Option<Steady>> {
        let next = on!(
            queue,
            "SELECT due_at FROM",
            "WHERE running = 0 AND due_at IS NOT NULL AND attempts < ? ORDER BY due_at LIMIT 1"
        );
        Ok(query_scalar(next)
            .bind(max_attempts)
            .fetch_optional(&self.readers)
            .await?)
    }

    pub async fn claim(&self, queue: Queue, max_attempts: u32) -> Result<Vec<i64>> {
        let claim = on!(
            queue,
            "UPDATE",
            "SET running = 1, due_at = NULL WHERE running = 0 AND due_at <= ? AND attempts < ? RETURNING id"
        );
        let mut write = self.write().await?;
        let claimed = query_scalar(claim)
            .bind(Steady::now())
            .bind(max_attempts)
            .fetch_all(&mut *write)
            .await?;
        write.commit().await?;
        Ok(claimed)
    }

    /// Returns the sites that have changed since their running build started.
    pub async fn superseded_sites(&self) -> Result<Vec<i64>> {
        Ok(
            query_scalar("SELECT id FROM sites WHERE running = 1 AND due_at IS NOT NULL")
                .fetch_all(&self.readers)
                .await?,
        )
    }

    /// Puts a row back in its queue after its job ended without recording an outcome.
    pub async fn release(
        &self,
        queue: Queue,
        id: i64,
        failure: &Failure,
        retry_at: Steady,
        min_attempts: u32,
    ) -> Result<()> {
        let release = on!(
            queue,
            "UPDATE",
            "SET running = 0, attempts = max(attempts + 1, ?), error = ?, error_is_local = ?,
             due_at = coalesce(due_at, ?) WHERE id = ?"
        );
        let release = query(release)
            .bind(min_attempts)
            .bind(&failure.message)
            .bind(failure.is_local);
        self.execute(release.bind(retry_at).bind(id)).await.map(drop)
    }

    /// How many accounts and how many sites are running or will run.
    pub async fn backlog(&self, max_attempts: u32) -> Result<(u64, u64)> {
        let count = "SELECT
             (SELECT count(*) FROM accounts WHERE running)
                 + (SELECT count(*) FROM accounts WHERE running = 0 AND due_at IS NOT NULL AND attempts < ?1),
             (SELECT count(*) FROM sites WHERE running)
                 + (SELECT count(*) FROM sites WHERE running = 0 AND due_at IS NOT NULL AND attempts < ?1)";
        Ok(sqlx::query_as(count)
            .bind(max_attempts)
            .fetch_one(&self.readers)
            .await?)
    }

    /// Whether any job is running or will run. Both queues are read in one statement: a job in one can
    /// queue work in the other, so two separate reads could miss it.
    pub async fn has_backlog(&self, max_attempts: u32, counts_accounts: bool) -> Result<bool> {
        let any = "SELECT EXISTS (SELECT 1 FROM sites WHERE running)
             OR EXISTS (SELECT 1 FROM sites WHERE running = 0 AND due_at IS NOT NULL AND attempts < ?1)
             OR (?2 AND (EXISTS (SELECT 1 FROM accounts WHERE running)
                 OR EXISTS (SELECT 1 FROM accounts WHERE running = 0 AND due_at IS NOT NULL AND attempts < ?1)))";
        Ok(query_scalar(any)
            .bind(max_attempts)
            .bind(counts_accounts)
            .fetch_one(&self.readers)
            .await?)
    }

    /// Resets the attempt counts to zero for a new `sync`. A row that has failed `max_attempts` times
    /// because of a remote fault starts at `initial_attempts` instead, which leaves it fewer tries.
    pub async fn reset_attempts(&self, max_attempts: u32, initial_attempts: u32) -> Result<()> {
        for queue in [Queue::Accounts, Queue::Sites] {
            let reset = on!(
                queue,
                "UPDATE",
                "SET attempts = iif(attempts >= ? AND error IS NOT NULL AND NOT error_is_local, ?, 0) WHERE attempts > 0"
            );
            self.execute(query(reset).bind(max_attempts).bind(initial_attempts))
                .await?;
        }
        Ok(())
    }
}
