//! The rows of accounts: adding, reading and dropping them, and storing whether an account is active.
//!
//! Other files change other columns of the same row. `identities` has the DID document and the handle, `resyncs`
//! has the account's place in its queue, and `records` has its listing.

use sqlx::{FromRow, SqliteConnection};

use super::columns::json_list;
use super::facts::{Visibility, visibility};
use super::site_state::{Reason, Sites};
use super::sql::{query, query_as, query_scalar, sql};
use super::{AccountId, AccountStatus, Accounts, HandleCheck, Result, Write};
use crate::atproto::document::Document;
use crate::atproto::{Cid, Did, Rev};
use crate::clock::{self, Steady};

/// A row of the `accounts` table.
#[derive(Clone, Debug, FromRow)]
pub struct Account {
    pub id: AccountId,
    pub did: Did,
    /// Whether the targets cover the account, or a followed site draws on it.
    pub followed: bool,
    /// The JSON of its DID document, as last fetched.
    document: Option<Vec<u8>>,
    #[sqlx(flatten)]
    pub handle: HandleCheck,
    #[sqlx(flatten)]
    pub status: AccountStatus,
    /// Why the daemon polls this account's PDS, if it does.
    pub poll_reason: Option<String>,
    /// The revision of the commit that the stored listing belongs to. `None` means that there is no listing.
    pub rev: Option<Rev>,
    /// The root of the tree of records that the commit signs.
    pub root: Option<Cid>,
    /// The signed commit itself.
    pub commit_block: Option<Vec<u8>>,
    /// The DID document that the commit was verified against. It may be older than `document`.
    pub(super) commit_document: Option<Vec<u8>>,
    /// When its wisp records last changed.
    pub wrote_at: Steady,
    /// When its last successful resync started.
    pub listed_at: Steady,
    /// When its next resync is due. `None` means that it is not queued.
    pub due_at: Option<Steady>,
    /// How many resyncs in a row have failed, or have asked to be repeated.
    pub attempts: u32,
    /// Why its last resync failed, if it did.
    pub error: Option<String>,
}

impl Account {
    /// Returns `None` if no DID document is stored, or the stored one cannot be parsed.
    pub fn document(&self) -> Option<Document> {
        let json = self.document.clone()?;
        Document::parse(&self.did, json.into()).ok()
    }

    /// Whether its DID document names this PDS.
    pub fn is_on(&self, pds: &url::Url) -> bool {
        self.document().is_some_and(|document| document.pds == *pds)
    }

    /// Whether the account has a stored listing whose commit was signed with this document's key. That is false
    /// after a key rotation.
    pub fn is_listed_under(&self, document: &Document) -> bool {
        // The commit has been verified against this very document, so its signature needs no second check.
        if self.commit_document.as_deref() == Some(&document.json[..]) {
            return true;
        }

        match self.empty_proof() {
            Ok(Some(proof)) => proof.commit.is_signed_by(document),
            Ok(None) | Err(_) => false,
        }
    }
}

impl Accounts {
    pub async fn account(&self, did: &Did) -> Result<Option<Account>> {
        let select = query_as(sql!("SELECT * FROM accounts WHERE did = ?")).bind(did);
        Ok(select.fetch_optional(&self.database.readers).await?)
    }

    pub async fn account_by_id(&self, id: AccountId) -> Result<Account> {
        let select = query_as(sql!("SELECT * FROM accounts WHERE id = ?")).bind(id);
        Ok(select.fetch_one(&self.database.readers).await?)
    }

    pub async fn followed_accounts(&self) -> Result<Vec<Account>> {
        let select = query_as(sql!("SELECT * FROM accounts WHERE followed"));
        Ok(select.fetch_all(&self.database.readers).await?)
    }

    /// Returns the DID of every account that has a row, followed or not.
    pub async fn known_dids(&self) -> Result<Vec<String>> {
        let select = query_scalar(sql!("SELECT did FROM accounts"));
        Ok(select.fetch_all(&self.database.readers).await?)
    }

    /// Starts following an account that appeared in the stream. An account that has a row is left as it is.
    pub async fn add_account(&self, did: &Did, due_at: Steady) -> Result<()> {
        let insert = sql!("INSERT INTO accounts (did, due_at) VALUES (?, ?) ON CONFLICT DO NOTHING");
        let insert = query(insert).bind(did).bind(due_at);
        self.database.execute(insert).await?;
        Ok(())
    }

    /// Follows the accounts that the `--directory` service lists, and queues those that have never been tried.
    pub async fn discover(&self, dids: &[Did]) -> Result<()> {
        // Without `WHERE true`, SQLite would take the ON of the upsert for the ON of a join.
        let insert = sql!(
            "INSERT INTO accounts (did, due_at)
             SELECT value, ?2 FROM json_each(?1) WHERE true
             ON CONFLICT DO UPDATE SET due_at = ?2
             WHERE due_at > ?2 AND attempts = 0 AND document IS NULL"
        );
        let dids = json_list(dids.iter().map(Did::as_str));
        let insert = query(insert).bind(dids).bind(Steady::AT_ONCE);
        self.database.execute(insert).await?;
        Ok(())
    }

    /// Drops an account that has turned out not to exist, unless something refers to it. Returns whether it did.
    pub async fn forget_unused_account(&self, id: AccountId) -> Result<bool> {
        let delete = sql!(
            "DELETE FROM accounts
             WHERE id = ?
               AND rev IS NULL
               AND NOT EXISTS (SELECT 1 FROM targets t WHERE t.did = accounts.did)
               AND NOT EXISTS (SELECT 1 FROM sites s WHERE s.did = accounts.did)
               AND NOT EXISTS (SELECT 1 FROM site_subfs d WHERE d.did = accounts.did)
               AND NOT EXISTS (SELECT 1 FROM version_accounts v WHERE v.did = accounts.did)
             RETURNING did"
        );
        let delete = query_scalar(delete).bind(id);

        let mut write = self.database.write().await?;
        let forgotten: Option<Did> = delete.fetch_optional(&mut *write).await?;
        if let Some(did) = &forgotten {
            write.forget_identity(did).await?;
        }
        write.commit().await?;
        Ok(forgotten.is_some())
    }

    /// Returns `None` for an account that has no row.
    pub async fn account_status(&self, did: &Did) -> Result<Option<AccountStatus>> {
        let mut connection = self.database.readers.acquire().await?;
        read_status(&mut connection, did).await
    }

    /// Changes an account's status, and queues the sites that this hides or shows. `change` may be called twice.
    pub async fn update_status(&self, did: &Did, change: impl Fn(&mut AccountStatus)) -> Result<()> {
        // The status rarely changes, so check on a read connection first instead of waiting for the write lock.
        let stored = self.account_status(did).await?;
        if changed_status(stored, &change).is_none() {
            return Ok(());
        }

        // Another write may have come first, so the status is read again under the lock.
        let mut write = self.database.write().await?;
        let stored = read_status(&mut write, did).await?;
        let Some(status) = changed_status(stored, &change) else {
            return Ok(());
        };

        let before = visibility(&mut write, did).await?;
        write_status(&mut write, did, &status).await?;
        write.save_what_hides(did).await?;
        apply_visibility(&mut write, did, before).await?;
        write.commit().await
    }
}

/// Returns the status after `change`. Returns `None` if it stays the same, or if none is stored.
fn changed_status(stored: Option<AccountStatus>, change: impl Fn(&mut AccountStatus)) -> Option<AccountStatus> {
    let before = stored?;
    let mut after = before.clone();
    change(&mut after);
    if after == before { None } else { Some(after) }
}

async fn read_status(connection: &mut SqliteConnection, did: &Did) -> Result<Option<AccountStatus>> {
    let select = sql!(
        "SELECT pds_status, relay_status, takedown, event_status, is_hidden_by_event, event_count
         FROM accounts
         WHERE did = ?"
    );
    let select = query_as(select).bind(did);
    Ok(select.fetch_optional(connection).await?)
}

async fn write_status(write: &mut Write<'_>, did: &Did, status: &AccountStatus) -> Result<()> {
    // `--keep-deleted` counts from `deleted_at`. So only the PDS's answer sets it, and a repeated answer leaves it.
    let update = sql!(
        "UPDATE accounts
         SET pds_status = ?1,
             relay_status = ?2,
             takedown = ?3,
             event_status = ?4,
             is_hidden_by_event = ?5,
             event_count = ?6,
             deleted_at = iif(?1 = 'deleted', coalesce(deleted_at, ?7), NULL)
         WHERE did = ?8"
    );
    let update = query(update)
        .bind(&status.pds)
        .bind(&status.relay)
        .bind(status.takedown)
        .bind(&status.event)
        .bind(status.is_hidden_by_event)
        .bind(status.event_count)
        .bind(clock::network::date())
        .bind(did);
    write.run(update).await?;
    Ok(())
}

/// If the account has just been hidden or shown, queues every site that holds any of its content. `before` is what
/// [`visibility`] returned earlier in the same transaction.
pub(super) async fn apply_visibility(write: &mut Write<'_>, did: &Did, before: Visibility) -> Result<()> {
    let after = visibility(write, did).await?;
    if after != before {
        write.requeue(Sites::DrawingOn(did), Reason::VisibilityChanged).await?;
    }
    Ok(())
}
