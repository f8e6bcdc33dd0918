//! Writes what the network has said about an account to its two files: what hides it, and its identity.
//!
//! A status, a label or a handle is stored in the tables first, and copied from there in the same transaction. The
//! files let a mirror that has lost its database hide the same accounts without asking the network.

use sqlx::FromRow;

use crate::atproto::{Did, Handle};
use crate::data::ledger::Key;
use crate::data::ledger::decisions::{AccountDecisions, Decisions, HidingStatus, Identity, StoredLabel};
use crate::data::store::sql::{query, query_as, query_scalar, sql};
use crate::data::store::{Result, Write};
use crate::disk::{self, unblock};

/// What a statement that changes an account's handles returns, for [`Write::save_handles`].
#[derive(FromRow)]
pub struct Handles {
    did: Did,
    handle: Option<Handle>,
    claimed_handle: Option<Handle>,
}

impl Write<'_> {
    /// Writes to the account's file what its labels and its status hide.
    ///
    /// A labeler may have labelled millions of accounts, and a stranger can make us look up any number of DIDs.
    /// So an account gets a file only once the mirror could hold content of it.
    pub async fn save_what_hides(&mut self, did: &Did) -> Result<()> {
        let file_name = AccountDecisions::name(Key::of_account(did));

        // It needs a file if it has a listing, is part of a version, has a site, or has a file already.
        let select = sql!(
            "SELECT EXISTS (SELECT 1 FROM accounts WHERE did = ?1 AND rev IS NOT NULL)
                 OR EXISTS (SELECT 1 FROM version_accounts WHERE did = ?1)
                 OR EXISTS (SELECT 1 FROM sites WHERE did = ?1)
                 OR EXISTS (SELECT 1 FROM decisions WHERE name = ?2)"
        );
        let select = query_scalar(select).bind(did).bind(file_name);
        let needs_file: bool = select.fetch_one(&mut **self).await?;

        if needs_file {
            self.save_what_hides_anyway(did).await?;
        }
        Ok(())
    }

    /// Like [`Self::save_what_hides`], for an account whose content is about to arrive.
    pub async fn save_what_hides_anyway(&mut self, did: &Did) -> Result<()> {
        let status = self.hiding_status(did).await?;
        let labels = self.labels_of(did).await?;

        let change = |account: &mut AccountDecisions| {
            account.status = status;
            account.labels = labels;
            // Setting the DID alone would be a change too, and would give a file to an account that nothing hides.
            if *account != AccountDecisions::default() {
                account.did = Some(did.clone());
            }
        };
        self.decide(Key::of_account(did), change).await?;
        Ok(())
    }

    /// The reports of the account's status that hide it, as the tables have them.
    pub async fn hiding_status(&mut self, did: &Did) -> Result<HidingStatus> {
        let select = sql!(
            "SELECT pds_status AS pds, takedown, iif(is_hidden_by_event, event_status, NULL) AS event, deleted_at
             FROM accounts
             WHERE did = ?"
        );
        let select = query_as(select).bind(did);
        let status: Option<HidingStatus> = select.fetch_optional(&mut **self).await?;
        Ok(status.unwrap_or_default())
    }

    /// The labels on the account and its sites, as the tables have them. They are sorted, so that the same labels
    /// always make the same file.
    pub async fn labels_of(&mut self, did: &Did) -> Result<Vec<StoredLabel>> {
        let select = sql!(
            "SELECT rkey, labeler, value, created_at, expires_at, is_active
             FROM labels
             WHERE did = ?
             ORDER BY rkey, labeler, value"
        );
        let select = query_as(select).bind(did);
        Ok(select.fetch_all(&mut **self).await?)
    }

    /// Writes the account's handle, and the one that it claims, to its file.
    pub async fn save_handles(&mut self, handles: Handles) -> Result<()> {
        let key = Key::of_account(&handles.did);
        let change = |identity: &mut Identity| {
            identity.handle = handles.handle;
            identity.claimed_handle = handles.claimed_handle;
        };
        self.decide(key, change).await?;
        Ok(())
    }

    /// Removes the identity of an account that has turned out not to exist, since a stranger can make up any number.
    /// The file goes at once, not when the transaction commits.
    pub async fn forget_identity(&mut self, did: &Did) -> Result<()> {
        let file_name = Identity::name(Key::of_account(did));
        let path = self.database.ledger.decisions_path(&file_name);

        let delete = query(sql!("DELETE FROM decisions WHERE name = ?")).bind(file_name);
        self.run(delete).await?;

        unblock(move || disk::remove(&path)).await?;
        Ok(())
    }
}
