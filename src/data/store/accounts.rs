//! Accounts: identity, status, and when each is next resynced.

use std::time::Duration;

use sqlx::FromRow;

use super::exclusions::apply_exclusions;
use super::facts::{Visibility, visibility};
use super::site_state::{Reason, Sites};
use super::sql::{query, query_as, query_scalar, sql};
use super::{AccountId, AccountStatus, Accounts, Failure, Result, Topic, Write};
use crate::atproto::document::Document;
use crate::atproto::{Cid, Did, Handle, Rev};
use crate::clock::{self, Steady, Timestamp};

/// A row of the `accounts` table.
#[derive(Clone, Debug, FromRow)]
pub struct Account {
    pub id: AccountId,
    pub did: Did,
    pub followed: bool,
    document: Option<Vec<u8>>,
    #[sqlx(flatten)]
    pub handle: HandleCheck,
    #[sqlx(flatten)]
    pub status: AccountStatus,
    /// Why the daemon polls this account's PDS, if it does.
    pub poll_reason: Option<String>,
    /// The revision, MST root and signed block of the commit that the stored listing belongs to.
    pub rev: Option<Rev>,
    pub root: Option<Cid>,
    pub commit_block: Option<Vec<u8>>,
    /// The DID document that the commit was verified against. It may be older than `document`.
    pub(super) commit_document: Option<Vec<u8>>,
    /// When its wisp records last changed.
    pub wrote_at: Steady,
    /// When its last successful resync started.
    pub listed_at: Steady,
    pub due_at: Option<Steady>,
    pub attempts: u32,
    pub error: Option<String>,
}

impl Account {
    pub fn document(&self) -> Option<Document> {
        Document::parse(&self.did, self.document.clone()?.into()).ok()
    }

    /// Whether its DID document names this PDS.
    pub fn is_on(&self, pds: &url::Url) -> bool {
        self.document().is_some_and(|document| document.pds == *pds)
    }

    /// Whether the account has a stored listing whose commit was signed with this document's key. False
    /// after a key rotation.
    pub fn is_listed_under(&self, document: &Document) -> bool {
        self.commit_document.as_deref() == Some(&document.json[..])
            || matches!(self.empty_proof(), Ok(Some(proof)) if proof.commit.is_signed_by(document))
    }
}

/// The result of the last attempt to confirm an account's handle.
#[derive(Clone, Debug, Default, PartialEq, Eq, FromRow)]
pub struct HandleCheck {
    /// The handle, if it resolves back to the account, or did until lookups recently began to fail.
    #[sqlx(rename = "handle")]
    pub name: Option<Handle>,
    /// When lookups of the handle began to fail.
    #[sqlx(rename = "handle_doubted_at")]
    pub doubted_at: Option<Timestamp>,
    #[sqlx(rename = "handle_error")]
    pub error: Option<String>,
}

/// How a resync ended.
#[derive(Debug)]
pub enum ResyncOutcome {
    /// The PDS answered, either with a listing or with the reason why it has none.
    Answered {
        started_at: Steady,
        recheck_at: Option<Steady>,
    },
    Failed {
        failure: Failure,
        retry_at: Steady,
    },
}

impl Accounts {
    pub async fn account(&self, did: &Did) -> Result<Option<Account>> {
        Ok(query_as(sql!("SELECT * FROM accounts WHERE did = ?"))
            .bind(did)
            .fetch_optional(&self.database.readers)
            .await?)
    }

    pub async fn account_by_id(&self, id: AccountId) -> Result<Account> {
        Ok(query_as(sql!("SELECT * FROM accounts WHERE id = ?"))
            .bind(id)
            .fetch_one(&self.database.readers)
            .await?)
    }

    pub async fn followed_accounts(&self) -> Result<Vec<Account>> {
        Ok(query_as(sql!("SELECT * FROM accounts WHERE followed"))
            .fetch_all(&self.database.readers)
            .await?)
    }

    pub async fn known_dids(&self) -> Result<Vec<String>> {
        Ok(query_scalar(sql!("SELECT did FROM accounts"))
            .fetch_all(&self.database.readers)
            .await?)
    }

    /// Starts following an account that appeared in the stream.
    pub async fn add_account(&self, did: &Did, due_at: Steady) -> Result<()> {
        let insert = sql!("INSERT INTO accounts (did, due_at) VALUES (?, ?) ON CONFLICT DO NOTHING");
        self.database
            .execute(query(insert).bind(did).bind(due_at))
            .await
            .map(drop)
    }

    /// Drops an account that has turned out not to exist, unless something refers to it.
    pub async fn forget_unused_account(&self, id: AccountId) -> Result<bool> {
        let delete = sql!(
            "DELETE FROM accounts WHERE id = ? AND rev IS NULL
             AND NOT EXISTS (SELECT 1 FROM targets t WHERE t.did = accounts.did)
             AND NOT EXISTS (SELECT 1 FROM sites s WHERE s.did = accounts.did)
             AND NOT EXISTS (SELECT 1 FROM site_subfs d WHERE d.did = accounts.did)
             AND NOT EXISTS (SELECT 1 FROM version_accounts v WHERE v.did = accounts.did) RETURNING did"
        );
        let mut write = self.database.write().await?;
        let forgotten: Option<Did> = query_scalar(delete).bind(id).fetch_optional(&mut *write).await?;
        if let Some(did) = &forgotten {
            write.forget_identity(did).await?;
        }
        write.commit().await?;
        Ok(forgotten.is_some())
    }

    /// Queues a followed account for a resync at `due_at`. Returns false if it is already due by then,
    /// or is not followed.
    pub async fn request_resync(&self, did: &Did, due_at: Steady) -> Result<bool> {
        let request =
            sql!("UPDATE accounts SET due_at = ?1 WHERE did = ?2 AND followed AND (due_at IS NULL OR due_at > ?1)");
        Ok(self.database.execute(query(request).bind(due_at).bind(did)).await? > 0)
    }

    /// Divides the followed accounts into `slices` groups, and queues group `slice` for resync, `pace`
    /// apart. Accounts that have gone unchecked the longest come first. Failing accounts come last, so
    /// that dead hosts do not delay the rest.
    pub async fn reconcile(&self, slice: u32, slices: u32, pace: Duration) -> Result<()> {
        let queue = sql!(
            "UPDATE accounts SET due_at = turns.at
             FROM (SELECT id, ?3 + ?4 * (row_number() OVER (ORDER BY error IS NOT NULL, listed_at) - 1) AS at
                   FROM accounts WHERE followed AND id % ?2 = ?1) AS turns
             WHERE accounts.id = turns.id AND (due_at IS NULL OR due_at > turns.at)"
        );
        self.database
            .execute(
                query(queue)
                    .bind(slice)
                    .bind(slices)
                    .bind(Steady::now())
                    .bind(clock::millis(pace)),
            )
            .await
            .map(drop)
    }

    /// Queues the accounts that are polled, `pace` apart.
    pub async fn queue_polled(&self, pace: Duration) -> Result<()> {
        let queue = sql!(
            "UPDATE accounts SET due_at = turns.at
             FROM (SELECT id, ?1 + ?2 * (row_number() OVER (ORDER BY error IS NOT NULL, id) - 1) AS at
                   FROM accounts WHERE followed AND poll_reason IS NOT NULL AND NOT running) AS turns
             WHERE accounts.id = turns.id AND (due_at IS NULL OR due_at > turns.at)"
        );
        self.database
            .execute(query(queue).bind(Steady::now()).bind(clock::millis(pace)))
            .await
            .map(drop)
    }

    pub async fn set_poll_reason(&self, did: &Did, reason: Option<&str>) -> Result<()> {
        self.database
            .execute(
                query(sql!("UPDATE accounts SET poll_reason = ? WHERE did = ?"))
                    .bind(reason)
                    .bind(did),
            )
            .await
            .map(drop)
    }

    /// Stores an account's new DID document. Also retries the builds that failed under the old one,
    /// since the PDS may have changed.
    pub async fn set_document(&self, document: &Document) -> Result<()> {
        let mut write = self.database.write().await?;
        // A new account's claim is saved when it has been checked, which spares a backfill a write for each account.
        let update = sql!("UPDATE accounts SET has_current_log = 0, document = ?1, claimed_handle = ?2 WHERE did = ?3;
            SELECT did, handle, claimed_handle FROM accounts WHERE did = ?3 AND EXISTS (SELECT 1 FROM sites WHERE did = ?3)");
        let update = query_as(update)
            .bind(&document.json[..])
            .bind(&document.claimed_handle)
            .bind(&document.did);
        for handles in update.fetch_all(&mut *write).await? {
            write.save_handles(handles).await?;
        }
        apply_exclusions(&mut write, Some(&document.did)).await?;
        write.requeue(Sites::Using(&document.did), Reason::WaitIsOver).await?;
        write
            .requeue(Sites::Using(&document.did), Reason::BackoffIsOver)
            .await?;
        write.commit_and_announce(Topic::Hosts).await
    }

    /// Stores the result of a handle check. A handle has only one owner, so any other account that has it loses it.
    pub async fn set_handle(&self, did: &Did, handle: &HandleCheck) -> Result<()> {
        let mut write = self.database.write().await?;
        let update = sql!(
            "UPDATE accounts SET handle = NULL WHERE handle = ?1 AND did <> ?4 RETURNING did, handle, claimed_handle;
            UPDATE accounts SET handle = ?1, handle_doubted_at = ?2, handle_error = ?3 WHERE did = ?4
            RETURNING did, handle, claimed_handle"
        );
        let update = query_as(update)
            .bind(&handle.name)
            .bind(handle.doubted_at)
            .bind(&handle.error)
            .bind(did);
        for handles in update.fetch_all(&mut *write).await? {
            write.save_handles(handles).await?;
        }
        apply_exclusions(&mut write, Some(did)).await?;
        write.commit_and_announce(Topic::Links).await
    }

    pub async fn account_status(&self, did: &Did) -> Result<Option<AccountStatus>> {
        read_status(&mut *self.database.readers.acquire().await?, did).await
    }

    /// Changes an account's status, and queues the sites that this hides or shows.
    pub async fn update_status(&self, did: &Did, change: impl Fn(&mut AccountStatus)) -> Result<()> {
        let changed = |before: Option<AccountStatus>| {
            let mut after = before.clone()?;
            change(&mut after);
            Some(after).filter(|after| Some(after) != before.as_ref())
        };
        // The status rarely changes, so check on a read connection first instead of waiting for the write lock.
        if changed(self.account_status(did).await?).is_none() {
            return Ok(());
        }
        let mut write = self.database.write().await?;
        let Some(status) = changed(read_status(&mut write, did).await?) else {
            return Ok(());
        };
        let before = visibility(&mut write, did).await?;
        let update = sql!(
            "UPDATE accounts SET pds_status = ?1, relay_status = ?2, takedown = ?3, event_status = ?4,
             is_hidden_by_event = ?5, event_count = ?6, deleted_at = iif(?1 = 'deleted', coalesce(deleted_at, ?7), NULL)
             WHERE did = ?8"
        );
        let update = query(update)
            .bind(&status.pds)
            .bind(&status.relay)
            .bind(status.takedown)
            .bind(&status.event);
        write
            .run(
                update
                    .bind(status.is_hidden_by_event)
                    .bind(status.event_count)
                    .bind(clock::network::date())
                    .bind(did),
            )
            .await?;
        write.save_what_hides(did).await?;
        apply_visibility(&mut write, did, before).await?;
        write.commit().await
    }

    pub async fn finish_resync(&self, account: &Account, outcome: &ResyncOutcome) -> Result<()> {
        let did = &account.did;
        let mut write = self.database.write().await?;
        match outcome {
            ResyncOutcome::Answered { started_at, recheck_at } => {
                let update = sql!(
                    "UPDATE accounts SET running = 0, error = NULL, listed_at = ?1,
                     attempts = iif(?2 IS NULL, 0, attempts + 1), due_at = coalesce(due_at, ?2) WHERE id = ?3"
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
                    "UPDATE accounts SET running = 0, error = ?, error_is_local = ?, attempts = attempts + 1,
                     due_at = coalesce(due_at, ?) WHERE id = ?"
                );
                let update = query(update).bind(&failure.message).bind(failure.is_local);
                write.run(update.bind(retry_at).bind(account.id)).await?;
            }
        }
        write.requeue(Sites::Using(did), Reason::WaitIsOver).await?;
        write.commit().await
    }
}

async fn read_status(connection: &mut sqlx::SqliteConnection, did: &Did) -> Result<Option<AccountStatus>> {
    let select = sql!(
        "SELECT pds_status, relay_status, takedown, event_status, is_hidden_by_event, event_count
         FROM accounts WHERE did = ?"
    );
    Ok(query_as(select).bind(did).fetch_optional(connection).await?)
}

/// If the account has just been hidden or shown, queues every site that holds any of its content.
pub(super) async fn apply_visibility(write: &mut Write<'_>, did: &Did, before: Visibility) -> Result<()> {
    if visibility(write, did).await? != before {
        write.requeue(Sites::DrawingOn(did), Reason::VisibilityChanged).await?;
    }
    Ok(())
}
