//! Queues accounts for resync, and records how each resync ended.
//!
//! An account is queued by setting its `due_at`. Nothing here moves that time later, so one request never delays
//! another. `queue` has the calls with which the queue runner claims the accounts that are due.

use std::time::Duration;

use super::site_state::{Reason, Sites};
use super::sql::{query, sql};
use super::{Account, Accounts, Failure, Result};
use crate::atproto::Did;
use crate::clock::{self, Steady};

/// How a resync ended.
#[derive(Debug)]
pub enum ResyncOutcome {
    /// The PDS answered, either with a listing or with the reason why it has none.
    Answered {
        started_at: Steady,
        /// When to ask again, if the answer is not to be taken as final.
        recheck_at: Option<Steady>,
    },
    Failed {
        failure: Failure,
        retry_at: Steady,
    },
}

impl Accounts {
    /// Queues a followed account for a resync at `due_at`. Returns false if it is already due by then,
    /// or is not followed.
    pub async fn request_resync(&self, did: &Did, due_at: Steady) -> Result<bool> {
        let request = sql!(
            "UPDATE accounts
             SET due_at = ?1
             WHERE did = ?2 AND followed AND (due_at IS NULL OR due_at > ?1)"
        );
        let request = query(request).bind(due_at).bind(did);
        let changed_rows = self.database.execute(request).await?;
        Ok(changed_rows > 0)
    }

    /// Divides the followed accounts into `slices` groups, and queues group `slice` for resync, `pace`
    /// apart. Accounts that have gone unchecked the longest come first. Failing accounts come last, so
    /// that dead hosts do not delay the rest.
    pub async fn reconcile(&self, slice: u32, slices: u32, pace: Duration) -> Result<()> {
        // `turns` gives the first account the present time, and each further one a `pace` more.
        let queue = sql!(
            "UPDATE accounts
             SET due_at = turns.at
             FROM (
                 SELECT id, ?3 + ?4 * (row_number() OVER (ORDER BY error IS NOT NULL, listed_at) - 1) AS at
                 FROM accounts
                 WHERE followed AND id % ?2 = ?1
             ) AS turns
             WHERE accounts.id = turns.id AND (due_at IS NULL OR due_at > turns.at)"
        );
        let queue = query(queue)
            .bind(slice)
            .bind(slices)
            .bind(Steady::now())
            .bind(clock::millis(pace));
        self.database.execute(queue).await?;
        Ok(())
    }

    /// Queues the accounts that are polled, `pace` apart. As in [`Self::reconcile`], failing accounts come last.
    pub async fn queue_polled(&self, pace: Duration) -> Result<()> {
        let queue = sql!(
            "UPDATE accounts
             SET due_at = turns.at
             FROM (
                 SELECT id, ?1 + ?2 * (row_number() OVER (ORDER BY error IS NOT NULL, id) - 1) AS at
                 FROM accounts
                 WHERE followed AND poll_reason IS NOT NULL AND NOT running
             ) AS turns
             WHERE accounts.id = turns.id AND (due_at IS NULL OR due_at > turns.at)"
        );
        let queue = query(queue).bind(Steady::now()).bind(clock::millis(pace));
        self.database.execute(queue).await?;
        Ok(())
    }

    /// Records why the account's PDS must be polled. `None` ends the polling.
    pub async fn set_poll_reason(&self, did: &Did, reason: Option<&str>) -> Result<()> {
        let update = sql!("UPDATE accounts SET poll_reason = ? WHERE did = ?");
        let update = query(update).bind(reason).bind(did);
        self.database.execute(update).await?;
        Ok(())
    }

    /// Records how a resync ended, and queues the sites that were waiting for it. `account` is the row as it was
    /// before the resync.
    ///
    /// The account may have been queued again while the resync ran. Both statements then keep that `due_at`.
    pub async fn finish_resync(&self, account: &Account, outcome: &ResyncOutcome) -> Result<()> {
        let did = &account.did;
        let mut write = self.database.write().await?;

        match outcome {
            ResyncOutcome::Answered { started_at, recheck_at } => {
                let update = sql!(
                    "UPDATE accounts
                     SET running = 0,
                         error = NULL,
                         listed_at = ?1,
                         attempts = iif(?2 IS NULL, 0, attempts + 1),
                         due_at = coalesce(due_at, ?2)
                     WHERE id = ?3"
                );
                let update = query(update).bind(started_at).bind(recheck_at).bind(account.id);
                write.run(update).await?;

                write.requeue(Sites::ImportedFrom(did), Reason::PdsAnswered).await?;
                if account.error.is_some() {
                    // The PDS has come back, so the downloads that failed on it may work too.
                    write.requeue(Sites::Using(did), Reason::BackoffIsOver).await?;
                }
            }
            ResyncOutcome::Failed { failure, retry_at } => {
                let update = sql!(
                    "UPDATE accounts
                     SET running = 0,
                         error = ?,
                         error_is_local = ?,
                         attempts = attempts + 1,
                         due_at = coalesce(due_at, ?)
                     WHERE id = ?"
                );
                let update = query(update)
                    .bind(&failure.message)
                    .bind(failure.is_local)
                    .bind(retry_at)
                    .bind(account.id);
                write.run(update).await?;
            }
        }

        write.requeue(Sites::Using(did), Reason::WaitIsOver).await?;
        write.commit().await
    }
}
