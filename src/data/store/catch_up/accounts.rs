//! The third pass: indexes each account's handles, and the blocks, labels and status that hide it.
//!
//! The files are named by a hash of the DID, so the pass finds a file's account by hashing the DIDs in `accounts`.
//! That is why it follows the pass over the sites, which adds those rows.

use std::collections::BTreeMap;

use sqlx::FromRow;

use super::CatchUp;
use crate::atproto::Did;
use crate::clock;
use crate::data::ledger::decisions::{AccountDecisions, HidingStatus, Identity, StoredLabel};
use crate::data::ledger::{Key, VersionName, if_sound};
use crate::data::store::accounts::apply_visibility;
use crate::data::store::blocked::index_blocks;
use crate::data::store::decided::SUBJECTS_PER_BATCH;
use crate::data::store::facts::visibility;
use crate::data::store::site_state::{Reason, Sites};
use crate::data::store::sql::{query, query_as, query_scalar, sql};
use crate::data::store::{Result, Write};
use crate::disk::unblock;
use crate::wisp::SiteName;

/// A site of an account for which the database has neither a DID document nor a claimed handle.
#[derive(FromRow)]
struct SiteWithoutClaim {
    #[sqlx(flatten)]
    name: SiteName,
    epoch: u64,
    newest_number: u64,
}

impl CatchUp<'_> {
    pub(super) async fn accounts(&mut self) -> Result<()> {
        let select = query_scalar(sql!("SELECT did FROM accounts"));
        let dids: Vec<Did> = select.fetch_all(&mut *self.write).await?;
        let dids: BTreeMap<Key, Did> = dids.into_iter().map(|did| (Key::of_account(&did), did)).collect();

        self.index_identities(&dids).await?;
        self.recover_claimed_handles().await?;
        self.index_what_hides(&dids).await
    }

    async fn index_identities(&mut self, dids: &BTreeMap<Key, Did>) -> Result<()> {
        let keys = self.subjects(Identity::DIRECTORY).await?;
        let keys: Vec<Key> = keys.into_iter().collect();

        for batch in keys.chunks(SUBJECTS_PER_BATCH) {
            for identity in self.reconcile::<Identity>(batch).await? {
                let Some(did) = dids.get(&identity.key) else {
                    continue;
                };
                if identity.is_new_to_database() || self.outdated_accounts.contains(did) {
                    index_identity(&mut self.write, did, &identity.decided).await?;
                }
            }
        }
        Ok(())
    }

    /// Gives an account whose identity is lost the handle that the DID document in its newest version claims.
    ///
    /// A pattern of `--exclude` may name a handle. Without the handle it would not match, and the site would be served.
    async fn recover_claimed_handles(&mut self) -> Result<()> {
        let select = sql!(
            "SELECT did, rkey, epoch, max(number) AS newest_number
             FROM sites s
             JOIN accounts USING (did)
             JOIN versions ON site_id = s.id
             WHERE document IS NULL
               AND claimed_handle IS NULL
               AND EXISTS (SELECT 1 FROM exclusions)
             GROUP BY s.id"
        );
        let sites: Vec<SiteWithoutClaim> = query_as(select).fetch_all(&mut *self.write).await?;

        for site in sites {
            let newest = VersionName {
                site: Key::of_site(&site.name),
                epoch: site.epoch,
                number: site.newest_number,
            };
            let ledger = self.write.database.ledger.clone();
            let proofs = unblock(move || ledger.proofs(newest)).await;
            let proofs = if_sound(proofs)?.unwrap_or_default();

            let own_proof = proofs.iter().find(|proof| *proof.did() == site.name.did);
            let claimed_handle = own_proof.and_then(|proof| proof.commit.document().claimed_handle.as_ref());

            let update = sql!("UPDATE accounts SET claimed_handle = ? WHERE did = ?");
            let update = query(update).bind(claimed_handle).bind(&site.name.did);
            self.write.run(update).await?;
        }
        Ok(())
    }

    async fn index_what_hides(&mut self, dids: &BTreeMap<Key, Did>) -> Result<()> {
        let keys = self.subjects(AccountDecisions::DIRECTORY).await?;
        let keys: Vec<Key> = keys.into_iter().collect();

        for batch in keys.chunks(SUBJECTS_PER_BATCH) {
            for account in self.reconcile::<AccountDecisions>(batch).await? {
                // The file names its account, which may have no row. A guess at a lost file does not name it.
                let did = account.decided.did.as_ref().or(dids.get(&account.key));
                if let Some(did) = did {
                    index_account(&mut self.write, did, &account.decided).await?;
                }
            }
        }
        Ok(())
    }
}

/// A handle that comes from the file counts as in doubt until it has been looked up again.
async fn index_identity(write: &mut Write<'_>, did: &Did, identity: &Identity) -> Result<()> {
    // No two rows may have the same handle, so any other account loses it first.
    let index = sql!(
        "UPDATE accounts SET handle = NULL WHERE handle = ?2 AND did <> ?1;
         UPDATE accounts SET handle = ?2, handle_doubted_at = ?4 WHERE did = ?1 AND handle IS NOT ?2;
         UPDATE accounts SET claimed_handle = ?3 WHERE did = ?1"
    );
    let index = query(index)
        .bind(did)
        .bind(&identity.handle)
        .bind(&identity.claimed_handle)
        .bind(clock::now());
    write.run(index).await?;
    Ok(())
}

/// Indexes an account's blocks, status and labels, and queues the sites that they newly hide or show.
async fn index_account(write: &mut Write<'_>, did: &Did, decided: &AccountDecisions) -> Result<()> {
    index_blocks(write, did, decided).await?;
    let visibility_before = visibility(write, did).await?;

    let indexed_status = write.hiding_status(did).await?;
    if indexed_status != decided.status {
        index_status(write, did, &decided.status).await?;
    }

    // No label is deleted here. The database may rightly have some that the file lacks, because an account gets a
    // file only once the mirror could hold content of it.
    let indexed_labels = write.labels_of(did).await?;
    for label in &decided.labels {
        if !indexed_labels.contains(label) {
            index_label(write, did, label).await?;
        }
    }

    apply_visibility(write, did, visibility_before).await
}

async fn index_status(write: &mut Write<'_>, did: &Did, status: &HidingStatus) -> Result<()> {
    // An account that has no version left needs a row too, or it would come back as active.
    let index = sql!(
        "INSERT OR IGNORE INTO accounts (did, followed)
         SELECT ?1, EXISTS (SELECT 1 FROM targets WHERE did IN ('*', ?1));

         UPDATE accounts
         SET pds_status = ?2, takedown = ?3, event_status = ?4, is_hidden_by_event = ?4 IS NOT NULL, deleted_at = ?5
         WHERE did = ?1"
    );
    let index = query(index)
        .bind(did)
        .bind(&status.pds)
        .bind(&status.takedown)
        .bind(&status.event)
        .bind(status.deleted_at);
    write.run(index).await?;
    Ok(())
}

async fn index_label(write: &mut Write<'_>, did: &Did, label: &StoredLabel) -> Result<()> {
    // Selecting from `labelers` skips the label if the mirror does not follow its labeler. A later label stays.
    let index = sql!(
        "INSERT INTO labels (did, rkey, labeler, value, created_at, expires_at, is_active)
         SELECT ?1, ?2, ?3, ?4, ?5, ?6, ?7
         FROM labelers
         WHERE did = ?3
         ON CONFLICT DO UPDATE
             SET created_at = ?5, expires_at = ?6, is_active = ?7
             WHERE created_at <= ?5"
    );
    let index = query(index)
        .bind(did)
        .bind(&label.rkey)
        .bind(&label.labeler)
        .bind(&label.value)
        .bind(label.created_at)
        .bind(label.expires_at)
        .bind(label.is_active);
    write.run(index).await?;

    // A label on the whole account has `*` here, which is no rkey. `apply_visibility` queues the sites for that one.
    if let Ok(rkey) = label.rkey.parse() {
        let site = Sites::Named(did, &rkey);
        write.requeue(site, Reason::VisibilityChanged).await?;
    }
    Ok(())
}
