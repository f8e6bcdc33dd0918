//! An account's DID document and its handle.
//!
//! The handle, and the one that the document claims, also go to the account's identity file in the ledger. They
//! must outlast the database, because an `--exclude` pattern can name either. For the same reason, each change here
//! matches the account's sites against the patterns again.

use sqlx::FromRow;

use super::exclusions::apply_exclusions;
use super::site_state::{Reason, Sites};
use super::sql::{query_as, sql};
use super::{Accounts, Result, Topic};
use crate::atproto::document::Document;
use crate::atproto::{Did, Handle};
use crate::clock::Timestamp;

/// The result of the last attempt to confirm an account's handle.
#[derive(Clone, Debug, Default, PartialEq, Eq, FromRow)]
pub struct HandleCheck {
    /// The handle, if it resolves back to the account, or did until lookups recently began to fail.
    #[sqlx(rename = "handle")]
    pub name: Option<Handle>,
    /// When lookups of the handle began to fail.
    #[sqlx(rename = "handle_doubted_at")]
    pub doubted_at: Option<Timestamp>,
    /// Why the handle that the DID document claims could not be confirmed.
    #[sqlx(rename = "handle_error")]
    pub error: Option<String>,
}

impl Accounts {
    /// Stores an account's new DID document. Also retries the builds that failed under the old one,
    /// since the PDS may have changed.
    pub async fn set_document(&self, document: &Document) -> Result<()> {
        let did = &document.did;
        // The SELECT returns no row for an account without sites, so no file is written for a new account here.
        // Its claim is saved when the handle has been checked, which spares a backfill one write for each account.
        let update = sql!(
            "UPDATE accounts
             SET has_current_log = 0, document = ?1, claimed_handle = ?2
             WHERE did = ?3;

             SELECT did, handle, claimed_handle
             FROM accounts
             WHERE did = ?3 AND EXISTS (SELECT 1 FROM sites WHERE did = ?3)"
        );

        let mut write = self.database.write().await?;
        let update = query_as(update)
            .bind(&document.json[..])
            .bind(&document.claimed_handle)
            .bind(did);
        let changed = update.fetch_all(&mut *write).await?;
        for handles in changed {
            write.save_handles(handles).await?;
        }

        apply_exclusions(&mut write, Some(did)).await?;
        write.requeue(Sites::Using(did), Reason::WaitIsOver).await?;
        write.requeue(Sites::Using(did), Reason::BackoffIsOver).await?;
        write.commit_and_announce(Topic::Hosts).await
    }

    /// Stores the result of a handle check. A handle has only one owner, so any other account that has it loses it.
    pub async fn set_handle(&self, did: &Did, handle: &HandleCheck) -> Result<()> {
        let update = sql!(
            "UPDATE accounts
             SET handle = NULL
             WHERE handle = ?1 AND did <> ?4
             RETURNING did, handle, claimed_handle;

             UPDATE accounts
             SET handle = ?1, handle_doubted_at = ?2, handle_error = ?3
             WHERE did = ?4
             RETURNING did, handle, claimed_handle"
        );
        let update = query_as(update)
            .bind(&handle.name)
            .bind(handle.doubted_at)
            .bind(&handle.error)
            .bind(did);

        let mut write = self.database.write().await?;
        let changed = update.fetch_all(&mut *write).await?;
        for handles in changed {
            write.save_handles(handles).await?;
        }

        apply_exclusions(&mut write, Some(did)).await?;
        write.commit_and_announce(Topic::Links).await
    }
}
