//! The two work queues: accounts to resync and sites to build.
//!
//! The tables `accounts` and `sites` are themselves the queues, through their columns `due_at`, `running` and
//! `attempts`. Claiming a row clears its `due_at`. If a running row has a `due_at`, it has therefore changed since
//! its job started, and the job runs again.
//!
//! A row that has failed `max_attempts` times is passed over, which is how `sync` comes to an end. The statements that
//! change a site's row are in `site_state`, and take the same parameters as those for an account here.

use std::hash::Hash;

use sqlx::{Decode, Encode, Sqlite, Type};

use super::site_state::{self, Reason, Sites};
use super::sql::{query, query_as, query_scalar, sql};
use super::{AccountId, Queues, Result, SiteId};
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

/// The id of a row in one of the queues. Its type says which.
pub trait JobId:
    Copy + Eq + Hash + Send + Unpin + Type<Sqlite> + for<'q> Encode<'q, Sqlite> + for<'r> Decode<'r, Sqlite> + 'static
{
    const QUEUE: Queue;
}

impl JobId for AccountId {
    const QUEUE: Queue = Queue::Accounts;
}

impl JobId for SiteId {
    const QUEUE: Queue = Queue::Sites;
}

impl Queues {
    /// When the next idle row is due, among those that have failed fewer than `max_attempts` times.
    pub async fn next_due<Id: JobId>(&self, max_attempts: u32) -> Result<Option<Steady>> {
        let select = match Id::QUEUE {
            Queue::Accounts => sql!(
                "SELECT due_at
                 FROM accounts
                 WHERE running = 0 AND due_at IS NOT NULL AND attempts < ?
                 ORDER BY due_at
                 LIMIT 1"
            ),
            Queue::Sites => sql!(
                "SELECT due_at
                 FROM sites
                 WHERE running = 0 AND due_at IS NOT NULL AND attempts < ?
                 ORDER BY due_at
                 LIMIT 1"
            ),
        };
        let select = query_scalar(select).bind(max_attempts);
        Ok(select.fetch_optional(&self.database.readers).await?)
    }

    /// Marks every row that is due as running, and returns them.
    pub async fn claim<Id: JobId>(&self, max_attempts: u32) -> Result<Vec<Id>> {
        let claim = match Id::QUEUE {
            Queue::Accounts => sql!(
                "UPDATE accounts
                 SET running = 1, due_at = NULL
                 WHERE running = 0 AND due_at <= ? AND attempts < ?
                 RETURNING id"
            ),
            Queue::Sites => site_state::claim_due(),
        };

        let mut write = self.database.write().await?;
        let claim = query_scalar(claim).bind(Steady::now()).bind(max_attempts);
        let claimed = claim.fetch_all(&mut *write).await?;
        write.commit().await?;
        Ok(claimed)
    }

    /// Like [`Self::claim`], but claims at most `limit` sites. The accounts' queue has no such bound.
    pub async fn claim_some<Id: JobId>(&self, max_attempts: u32, limit: u32) -> Result<Vec<Id>> {
        if Id::QUEUE != Queue::Sites {
            return self.claim(max_attempts).await;
        }

        let mut write = self.database.write().await?;
        let claim = query_scalar(site_state::claim_some_due())
            .bind(Steady::now())
            .bind(max_attempts)
            .bind(limit);
        let claimed = claim.fetch_all(&mut *write).await?;
        write.commit().await?;
        Ok(claimed)
    }

    /// Returns the running jobs that are to be cancelled, because their row has changed since they started.
    ///
    /// Only builds are cancelled. A resync that is asked for again runs to its end, and is then repeated.
    pub async fn superseded<Id: JobId>(&self) -> Result<Vec<Id>> {
        if Id::QUEUE != Queue::Sites {
            return Ok(Vec::new());
        }

        let select = sql!("SELECT id FROM sites WHERE running = 1 AND due_at IS NOT NULL");
        Ok(query_scalar(select).fetch_all(&self.database.readers).await?)
    }

    /// Puts a row back in its queue after its job ended without recording an outcome. That counts as one more failed
    /// attempt, and brings the count to at least `min_attempts`.
    pub async fn release<Id: JobId>(
        &self,
        id: Id,
        failure: &Failure,
        retry_at: Steady,
        min_attempts: u32,
    ) -> Result<()> {
        let release = match Id::QUEUE {
            Queue::Accounts => sql!(
                "UPDATE accounts
                 SET running = 0,
                     attempts = max(attempts + 1, ?),
                     error = ?,
                     error_is_local = ?,
                     due_at = coalesce(due_at, ?)
                 WHERE id = ?"
            ),
            Queue::Sites => site_state::release(),
        };
        let release = query(release)
            .bind(min_attempts)
            .bind(&failure.message)
            .bind(failure.is_local)
            .bind(retry_at)
            .bind(id);
        self.database.execute(release).await?;
        Ok(())
    }

    /// Returns how many accounts, and then how many sites, are running or will run.
    pub async fn backlog(&self, max_attempts: u32) -> Result<(u64, u64)> {
        // The running rows and the queued ones each have an index of their own, so they are counted apart.
        let count = sql!(
            "SELECT
                 (SELECT count(*) FROM accounts WHERE running)
                     + (SELECT count(*) FROM accounts WHERE running = 0 AND due_at IS NOT NULL AND attempts < ?1),
                 (SELECT count(*) FROM sites WHERE running)
                     + (SELECT count(*) FROM sites WHERE running = 0 AND due_at IS NOT NULL AND attempts < ?1)"
        );
        let count = query_as(count).bind(max_attempts);
        Ok(count.fetch_one(&self.database.readers).await?)
    }

    /// Whether any build is running or will run, or with `counts_accounts` any resync either.
    ///
    /// Both queues are read in one statement. A job in one can queue work in the other, so two separate reads could
    /// miss it.
    pub async fn has_backlog(&self, max_attempts: u32, counts_accounts: bool) -> Result<bool> {
        let select = sql!(
            "SELECT EXISTS (SELECT 1 FROM sites WHERE running)
                 OR EXISTS (SELECT 1 FROM sites WHERE running = 0 AND due_at IS NOT NULL AND attempts < ?1)
                 OR (?2 AND (
                     EXISTS (SELECT 1 FROM accounts WHERE running)
                     OR EXISTS (SELECT 1 FROM accounts WHERE running = 0 AND due_at IS NOT NULL AND attempts < ?1)
                 ))"
        );
        let select = query_scalar(select).bind(max_attempts).bind(counts_accounts);
        Ok(select.fetch_one(&self.database.readers).await?)
    }

    /// Resets the attempt counts to zero for a new `sync`. A row that has failed `max_attempts` times
    /// because of a remote fault starts at `initial_attempts` instead, which leaves it fewer tries.
    pub async fn reset_attempts(&self, max_attempts: u32, initial_attempts: u32) -> Result<()> {
        let reset_accounts = sql!(
            "UPDATE accounts
             SET attempts = iif(attempts >= ? AND error IS NOT NULL AND NOT error_is_local, ?, 0)
             WHERE attempts > 0"
        );
        let reset_sites = site_state::reset_attempts();

        for reset in [reset_accounts, reset_sites] {
            let reset = query(reset).bind(max_attempts).bind(initial_attempts);
            self.database.execute(reset).await?;
        }
        Ok(())
    }

    /// Requeues the builds that the last run left unfinished. Failed sites are included, because a
    /// restart is how a raised limit or a repaired disk takes effect.
    ///
    /// The last run's clock may have been ahead of ours, so this also moves its times out of our future.
    pub async fn resume(&self) -> Result<()> {
        // An account's records all move by the same amount, since their order shows an unfinished deploy.
        let move_records_back = sql!(
            "UPDATE records
             SET seen_at = seen_at - (a.wrote_at - ?1)
             FROM accounts a
             WHERE a.id = account_id AND a.wrote_at > ?1"
        );
        let move_accounts_back = sql!(
            "UPDATE accounts
             SET wrote_at = min(wrote_at, ?1), listed_at = min(listed_at, ?1)
             WHERE max(wrote_at, listed_at) > ?1"
        );

        let mut write = self.database.write().await?;
        for update in [move_records_back, move_accounts_back] {
            let update = query(update).bind(Steady::now());
            write.run(update).await?;
        }

        site_state::resume_builds(&mut write).await?;
        write.requeue(Sites::All, Reason::OptionsChanged).await?;
        write.commit().await
    }

    /// Queues the followed sites that are not up to date, beside a builder that goes on running.
    pub async fn retry_unbuilt_sites(&self) -> Result<()> {
        self.database.requeue(Sites::All, Reason::OptionsChanged).await
    }
}
