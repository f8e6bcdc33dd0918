//! Integrity checks of the database, and the updates with which `verify --repair` queues repairs.
//!
//! The database can be wrong in three ways, and each has a check here. SQLite's own structures can be damaged. The
//! index can disagree with the ledger. And an account's stored records can differ from those that its commit signs.
//! The checks only read, so a command can run them beside a daemon.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use sqlx::FromRow;

use super::columns::json_list;
use super::decided::{Copies, Latest, SUBJECTS_PER_BATCH, subjects};
use super::site_state::{self, Reason, Sites};
use super::sql::{query_as, query_scalar, sql};
use super::versions::index_version;
use super::{Account, AccountId, Builds, Database, Repairs, Result, SiteId, Snapshot, StoreError, Write, records};
use crate::atproto::car::Blocks;
use crate::atproto::mst::Walk;
use crate::atproto::{Cid, Did};
use crate::clock::Steady;
use crate::data::ledger::decisions::{
    AccountDecisions, BackupDecisions, Decisions, Identity, MirrorDecisions, SiteDecisions,
};
use crate::data::ledger::{Key, LedgerError, VersionName, if_sound};
use crate::disk::unblock;
use crate::limit::Limit;
use crate::wisp::{Collection, SiteName};

/// The columns from which the name of a version's file is made.
#[derive(FromRow)]
struct VersionNameRow {
    #[sqlx(flatten)]
    site: SiteName,
    epoch: u64,
    number: u64,
}

impl Database {
    /// Returns the faults that SQLite's integrity check and foreign key check find.
    pub async fn integrity_faults(&self) -> Result<Vec<String>> {
        let check = sql!(
            "SELECT integrity_check
             FROM pragma_integrity_check
             WHERE integrity_check <> 'ok'
             UNION ALL
             SELECT DISTINCT 'a row of ' || \"table\" || ' refers to nothing in ' || parent
             FROM pragma_foreign_key_check"
        );
        Ok(query_scalar(check).fetch_all(&self.readers).await?)
    }

    /// Whether the ledger has a version or a decision that the database lacks, for one site or with `None` for any.
    ///
    /// A command that only reads cannot catch up, so it must tell the operator instead. While a writer runs, the
    /// answer is no, because its database is never behind for more than an instant.
    pub async fn is_behind(&self, site: Option<&SiteName>) -> Result<bool> {
        if self.has_other_writer() {
            return Ok(false);
        }
        let mut snapshot = self.snapshot().await?;
        let site_key = site.map(Key::of_site);

        let ledger = self.ledger.clone();
        let list_files = move || match site_key {
            None => ledger.all_versions(),
            Some(key) => ledger.versions_of(key),
        };
        let filed_versions = unblock(list_files).await?;
        let disagreements = match site_key {
            None => snapshot.disagreements().await?,
            Some(key) => snapshot.disagreements_of::<SiteDecisions>(&[key]).await?,
        };
        let indexed_versions = snapshot.indexed_versions(site.map(|site| &site.did)).await?;

        let mut is_behind = disagreements.iter().any(|disagreement| disagreement.is_file_newer);
        for &name in filed_versions.difference(&indexed_versions) {
            // A file rightly has no row if its version has ended, or if it is too damaged to index.
            let decided = snapshot.decided::<SiteDecisions>(name.site).await;
            if decided.is_ok_and(|decided| decided.is_gone(name)) {
                continue;
            }
            let summary = if_sound(self.ledger.summary(name))?;
            if summary.is_some() {
                is_behind = true;
            }
        }

        // A writer may have started meanwhile, and written files that the snapshot cannot know of.
        Ok(is_behind && !self.has_other_writer())
    }
}

impl Builds {
    /// Deletes an account's listing, and queues a resync to fetch it again. The account's sites are kept.
    pub async fn relist(&self, did: &Did) -> Result<()> {
        let mut write = self.database.write().await?;
        relist(&mut write, did).await?;
        write.commit().await
    }
}

impl Repairs {
    /// Queues a build that hashes the site's served files, replaces the wrong ones, and downloads any missing blobs.
    pub async fn request_hashing(&self, site_id: SiteId) -> Result<()> {
        let mut write = self.database.write().await?;
        site_state::request_hashing(&mut write, site_id).await?;
        write.requeue(Sites::Ids(&[site_id]), Reason::StartOver).await?;
        write.commit().await
    }

    /// Makes a version's rows say what its file says.
    pub async fn reindex(&self, site: SiteId, name: VersionName) -> Result<()> {
        let ledger = self.database.ledger.clone();
        let read = move || -> Result<_, LedgerError> {
            let summary = ledger.summary(name)?;
            let blobs = ledger.needed_blobs(name)?;
            Ok((summary, blobs))
        };
        let (summary, blobs) = unblock(read).await?;
        let blobs: BTreeSet<Cid> = blobs.into_iter().collect();

        let mut write = self.database.write().await?;
        index_version(&mut write, site, &summary, &blobs).await?;
        // This decides nothing. It makes the site's row agree with its decisions again.
        write.decide_site(site, |_| {}).await?;
        write.commit().await
    }

    /// Whether the builder has yet to make its first attempt at one of these sites.
    pub async fn is_building(&self, site_ids: &[SiteId]) -> Result<bool> {
        let select = sql!(
            "SELECT EXISTS (
                 SELECT 1
                 FROM sites
                 WHERE id IN (SELECT value FROM json_each(?))
                   AND attempts = 0
                   AND (running OR due_at IS NOT NULL))"
        );
        let id_list = json_list(site_ids.iter().copied());
        let select = query_scalar(select).bind(id_list);
        Ok(select.fetch_one(&self.database.readers).await?)
    }
}

/// Deletes an account's listing. If the account is followed, this also queues a resync to fetch it again.
pub(super) async fn relist(write: &mut Write<'_>, did: &Did) -> Result<()> {
    let queue = sql!("UPDATE accounts SET due_at = iif(followed, ?, NULL) WHERE did = ? RETURNING id");
    let queue = query_scalar(queue).bind(Steady::AT_ONCE).bind(did);
    let account: AccountId = queue.fetch_one(&mut **write).await?;
    records::forget(write, account).await
}

/// A file of decisions that the database's copy does not agree with.
pub struct Disagreement {
    pub path: PathBuf,
    /// If not, the file is missing, damaged or older.
    pub is_file_newer: bool,
}

impl Snapshot {
    /// The versions that the index has for one account's sites, or with `None` for all sites.
    async fn indexed_versions(&mut self, did: Option<&Did>) -> Result<BTreeSet<VersionName>> {
        // Every DID sorts between '' and 'e'. Written as a range, the condition can use the index.
        let select = sql!(
            "SELECT did, rkey, epoch, number
             FROM sites s
             JOIN versions ON site_id = s.id
             WHERE did BETWEEN coalesce(?1, '') AND coalesce(?1, 'e')"
        );
        let select = query_as(select).bind(did);
        let rows: Vec<VersionNameRow> = select.fetch_all(&mut *self.transaction).await?;

        let names = rows.into_iter().map(|row| VersionName {
            site: Key::of_site(&row.site),
            epoch: row.epoch,
            number: row.number,
        });
        Ok(names.collect())
    }

    /// Compares every file of decisions with the database's copy.
    pub async fn disagreements(&mut self) -> Result<Vec<Disagreement>> {
        let mut found = self.disagreements_of::<MirrorDecisions>(&[Key::MIRROR]).await?;
        let of_backups = self.disagreements_of::<BackupDecisions>(&[Key::MIRROR]).await?;
        let of_sites = self.disagreements_in::<SiteDecisions>(SiteDecisions::DIRECTORY).await?;
        let of_accounts = self
            .disagreements_in::<AccountDecisions>(AccountDecisions::DIRECTORY)
            .await?;
        let of_identities = self.disagreements_in::<Identity>(Identity::DIRECTORY).await?;

        found.extend(of_backups);
        found.extend(of_sites);
        found.extend(of_accounts);
        found.extend(of_identities);
        Ok(found)
    }

    async fn disagreements_in<T: Decisions>(&mut self, directory: &'static str) -> Result<Vec<Disagreement>> {
        let keys = subjects(&mut self.transaction, &self.ledger, directory).await?;
        let keys: Vec<Key> = keys.into_iter().collect();

        let mut found = Vec::new();
        for batch in keys.chunks(SUBJECTS_PER_BATCH) {
            let in_batch = self.disagreements_of::<T>(batch).await?;
            found.extend(in_batch);
        }
        Ok(found)
    }

    async fn disagreements_of<T: Decisions>(&mut self, keys: &[Key]) -> Result<Vec<Disagreement>> {
        let all_copies = Copies::<T>::read_all(&mut self.transaction, &self.ledger, keys).await?;

        let mut found = Vec::new();
        for copies in all_copies {
            let key = copies.key;
            let is_file_newer = match copies.latest()? {
                Latest::NothingDecided | Latest::Agreed(_) => continue,
                Latest::InFile(_) => true,
                Latest::InDatabase(_) | Latest::Lost => false,
            };
            let path = self.ledger.decisions_path(&T::name(key));
            found.push(Disagreement { path, is_file_newer });
        }
        Ok(found)
    }

    /// Verifies the account's stored records against its signed commit. Fails with
    /// `StoreError::Damaged` if they differ.
    pub async fn check_listing(&mut self, account: &Account) -> Result<()> {
        let Some(proof) = account.empty_proof()? else {
            return Ok(());
        };

        // Each block is hashed again as it is inserted, so a damaged one shows up as missing.
        let select = query_scalar(sql!("SELECT data FROM blocks WHERE account_id = ?")).bind(account.id);
        let stored_blocks: Vec<Vec<u8>> = select.fetch_all(&mut *self.transaction).await?;
        let mut blocks = Blocks::default();
        for block in stored_blocks {
            blocks.insert(block);
        }

        let walk = Walk::new(proof.commit.root(), Collection::key_ranges(), Limit::NONE);
        let listing = walk.finish(proof.commit, &blocks).map_err(StoreError::damaged)?;

        let select = query_as(sql!("SELECT key, cid FROM records WHERE account_id = ?")).bind(account.id);
        let rows = select.fetch_all(&mut *self.transaction).await?;
        let stored_records: BTreeMap<String, Cid> = rows.into_iter().collect();

        let has_signed_records = stored_records == *listing.records();
        let has_signed_revision = account.rev.as_ref() == Some(listing.commit().rev());
        if !has_signed_records || !has_signed_revision {
            return Err(StoreError::damaged("the records are not those that the commit signs"));
        }

        for (key, cid) in &stored_records {
            if !blocks.contains(cid) {
                return Err(StoreError::Damaged(format!("record {key} is lost")));
            }
        }
        Ok(())
    }
}
