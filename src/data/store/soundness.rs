//! Integrity checks of the database, and the updates with which `verify --repair` queues repairs.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::decided::{Copies, Latest, subjects};
use super::site_state::{self, Reason, Sites};
use super::sql::{query_as, query_scalar, sql};
use super::versions::index_version;
use super::{Account, Builds, Database, Repairs, Result, SiteId, Snapshot, StoreError, Write};
use crate::atproto::car::Blocks;
use crate::atproto::mst::Walk;
use crate::atproto::{Cid, Did, Rkey};
use crate::clock::Steady;
use crate::data::ledger::decisions::{AccountDecisions, Decisions, Identity, MirrorDecisions, SiteDecisions};
use crate::data::ledger::{Key, LedgerError, VersionName, if_sound};
use crate::disk::unblock;
use crate::limit::Limit;
use crate::wisp::{Collection, SiteName};

impl Database {
    /// Returns the faults that SQLite's integrity check and foreign key check find.
    pub async fn integrity_faults(&self) -> Result<Vec<String>> {
        let check = sql!("SELECT integrity_check FROM pragma_integrity_check WHERE integrity_check <> 'ok'
             UNION ALL SELECT DISTINCT 'a row of ' || \"table\" || ' refers to nothing in ' || parent FROM pragma_foreign_key_check");
        Ok(query_scalar(check).fetch_all(&self.readers).await?)
    }

    /// Whether the ledger has a version or a decision that the database lacks, for one site or for any. A reader cannot
    /// catch up, so it must say so. A running writer's database is never behind for more than an instant.
    pub async fn is_behind(&self, site: Option<&SiteName>) -> Result<bool> {
        if self.has_other_writer() {
            return Ok(false);
        }
        let mut snapshot = self.snapshot().await?;
        let ledger = self.ledger.clone();
        let (files, disagreements) = match site {
            None => (
                unblock(move || ledger.all_versions()).await?,
                snapshot.disagreements().await?,
            ),
            Some(site) => {
                let key = Key::of_site(site);
                (
                    unblock(move || ledger.versions_of(key)).await?,
                    snapshot.disagreements_of::<SiteDecisions>(&[key]).await?,
                )
            }
        };
        let select = sql!(
            "SELECT did, rkey, epoch, number FROM sites s JOIN versions ON site_id = s.id
            WHERE did BETWEEN coalesce(?1, '') AND coalesce(?1, 'e')"
        );
        let rows: Vec<(Did, Rkey, u64, u64)> = query_as(select)
            .bind(site.map(|site| &site.did))
            .fetch_all(&mut *snapshot.transaction)
            .await?;
        let name = |(did, rkey, epoch, number)| VersionName {
            site: Key::of_site(&SiteName { did, rkey }),
            epoch,
            number,
        };
        let mut is_behind = disagreements.iter().any(|disagreement| disagreement.is_file_newer);
        for &name in files.difference(&rows.into_iter().map(name).collect()) {
            let is_gone = snapshot
                .decided::<SiteDecisions>(name.site)
                .await
                .is_ok_and(|site| site.is_gone(name));
            is_behind |= !is_gone && if_sound(self.ledger.summary(name))?.is_some();
        }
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
        let read = move || Ok::<_, LedgerError>((ledger.summary(name)?, ledger.needed_blobs(name)?));
        let (summary, blobs) = unblock(read).await?;
        let mut write = self.database.write().await?;
        index_version(&mut write, site, &summary, &blobs.into_iter().collect()).await?;
        write.decide_site(site, |_| {}).await?;
        write.commit().await
    }

    /// Whether the builder has yet to make its first attempt at one of these sites.
    pub async fn is_building(&self, site_ids: &[SiteId]) -> Result<bool> {
        let busy = sql!(
            "SELECT EXISTS (SELECT 1 FROM sites WHERE id IN (SELECT value FROM json_each(?))
             AND attempts = 0 AND (running OR due_at IS NOT NULL))"
        );
        Ok(query_scalar(busy)
            .bind(super::columns::json_list(site_ids.iter().copied()))
            .fetch_one(&self.database.readers)
            .await?)
    }
}

pub(super) async fn relist(write: &mut Write<'_>, did: &Did) -> Result<()> {
    let queue = sql!("UPDATE accounts SET due_at = iif(followed, ?, NULL) WHERE did = ? RETURNING id");
    let id = query_scalar(queue)
        .bind(Steady::AT_ONCE)
        .bind(did)
        .fetch_one(&mut **write)
        .await?;
    super::records::forget(write, id).await
}

/// A file of decisions that the database's copy does not agree with.
pub struct Disagreement {
    pub path: PathBuf,
    /// If not, the file is missing, damaged or older.
    pub is_file_newer: bool,
}

impl Snapshot {
    pub async fn disagreements(&mut self) -> Result<Vec<Disagreement>> {
        let mut found = self.disagreements_of::<MirrorDecisions>(&[Key::MIRROR]).await?;
        found.extend(self.disagreements_in::<SiteDecisions>(SiteDecisions::DIRECTORY).await?);
        found.extend(
            self.disagreements_in::<AccountDecisions>(AccountDecisions::DIRECTORY)
                .await?,
        );
        found.extend(self.disagreements_in::<Identity>(Identity::DIRECTORY).await?);
        Ok(found)
    }

    async fn disagreements_in<T: Decisions>(&mut self, directory: &'static str) -> Result<Vec<Disagreement>> {
        const BATCH: usize = 256;
        let mut found = Vec::new();
        for batch in Vec::from_iter(subjects(&mut self.transaction, &self.ledger, directory).await?).chunks(BATCH) {
            found.extend(self.disagreements_of::<T>(batch).await?);
        }
        Ok(found)
    }

    async fn disagreements_of<T: Decisions>(&mut self, keys: &[Key]) -> Result<Vec<Disagreement>> {
        let mut found = Vec::new();
        for (key, copies) in Copies::<T>::read_all(&mut self.transaction, &self.ledger, keys).await? {
            let is_file_newer = match copies.latest()? {
                Latest::NothingDecided | Latest::Agreed(_) => continue,
                Latest::InFile(_) => true,
                Latest::InDatabase(_) | Latest::Lost => false,
            };
            found.push(Disagreement {
                path: self.ledger.decisions_path(&T::name(key)),
                is_file_newer,
            });
        }
        Ok(found)
    }

    /// Verifies the account's stored records against its signed commit. Fails with
    /// `StoreError::Damaged` if they differ.
    pub async fn check_listing(&mut self, account: &Account) -> Result<()> {
        let Some(proof) = account.empty_proof()? else {
            return Ok(());
        };
        let mut blocks = Blocks::default();
        let stored = query_scalar::<Vec<u8>>(sql!("SELECT data FROM blocks WHERE account_id = ?")).bind(account.id);
        for block in stored.fetch_all(&mut *self.transaction).await? {
            blocks.insert(block);
        }
        let walk = Walk::new(proof.commit.root(), Collection::key_ranges(), Limit::NONE);
        let listing = walk.finish(proof.commit, &blocks).map_err(StoreError::damaged)?;
        let records = query_as(sql!("SELECT key, cid FROM records WHERE account_id = ?")).bind(account.id);
        let records: BTreeMap<String, Cid> = records.fetch_all(&mut *self.transaction).await?.into_iter().collect();
        if records != *listing.records() || account.rev.as_ref() != Some(listing.commit().rev()) {
            return Err(StoreError::damaged("the records are not those that the commit signs"));
        }
        match records.iter().find(|(_, cid)| !blocks.contains(cid)) {
            Some((key, _)) => Err(StoreError::Damaged(format!("record {key} is lost"))),
            None => Ok(()),
        }
    }
}
