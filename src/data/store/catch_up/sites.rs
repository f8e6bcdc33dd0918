//! The second pass: indexes each site's versions and decisions.
//!
//! A site can be known from three places: its file of decisions, its version files, and its row. Any of them may
//! be missing, so the pass visits every key that one of them has. It writes nothing for a site on which they agree.

use std::collections::{BTreeMap, BTreeSet};

use sqlx::FromRow;

use super::CatchUp;
use super::reconcile::{FoundIn, Reconciled};
use crate::atproto::{Cid, Did};
use crate::clock::Timestamp;
use crate::data::ledger::decisions::{MirrorDecisions, Newest, SiteDecisions};
use crate::data::ledger::expiry::Promise;
use crate::data::ledger::{Key, VersionName, if_sound};
use crate::data::store::columns::json_list;
use crate::data::store::decided::SUBJECTS_PER_BATCH;
use crate::data::store::expiring::{drop_all_versions, drop_versions, release_files};
use crate::data::store::site_state::{self, Reason, Sites};
use crate::data::store::sql::{query, query_as, sql};
use crate::data::store::versions::index_version;
use crate::data::store::{Result, SiteId, StoreError};
use crate::disk::{DiskError, unblock};
use crate::wisp::SiteName;

/// A row of `sites`, with the rows of its versions.
#[derive(FromRow)]
struct IndexedSite {
    id: SiteId,
    #[sqlx(flatten)]
    name: SiteName,
    #[sqlx(flatten)]
    state: IndexedState,
    #[sqlx(flatten)]
    promise: Promise,
    /// A JSON list of its versions' numbers.
    numbers: String,
    /// The number of its newest version. A partial copy does not count.
    newest: Option<u64>,
    is_newest_withdrawn: Option<bool>,
}

/// The columns that `Write::index_site` sets.
#[derive(FromRow, PartialEq)]
struct IndexedState {
    epoch: u64,
    is_erasing: bool,
    pinned: bool,
    deleted_at: Option<Timestamp>,
    retracted_up_to: u64,
    /// The number of the last good version.
    current: Option<u64>,
}

impl IndexedSite {
    fn agrees_with(&self, decided: &SiteDecisions) -> bool {
        let newest = self.newest.map(|number| Newest {
            number,
            is_withdrawn: self.is_newest_withdrawn == Some(true),
        });
        let expected = IndexedState {
            epoch: decided.epoch,
            is_erasing: decided.is_erasing,
            pinned: decided.pinned.is_some(),
            deleted_at: decided.deletion(self.newest.unwrap_or(0)),
            retracted_up_to: decided.retracted_up_to,
            current: decided.current(newest),
        };
        self.state == expected
    }
}

impl CatchUp<'_> {
    pub(super) async fn sites(&mut self, default_promise: Promise) -> Result<()> {
        let mut rows = self.indexed_sites().await?;
        let with_decisions = self.subjects(SiteDecisions::DIRECTORY).await?;

        let mut keys = with_decisions.clone();
        keys.extend(rows.keys());
        keys.extend(self.version_files.keys());
        let keys: Vec<Key> = keys.into_iter().collect();

        for batch in keys.chunks(SUBJECTS_PER_BATCH) {
            // Most sites have no file of decisions, and looking for one would cost a system call each.
            let mut to_read = batch.to_vec();
            to_read.retain(|key| with_decisions.contains(key));
            let reconciled = self.reconcile::<SiteDecisions>(&to_read).await?;
            let mut reconciled: BTreeMap<Key, _> = reconciled.into_iter().map(|site| (site.key, site)).collect();

            for &key in batch {
                let site = reconciled.remove(&key).unwrap_or_else(|| Reconciled {
                    key,
                    decided: SiteDecisions::default(),
                    found_in: FoundIn::Database,
                });
                let row = rows.remove(&key);
                self.site(site, row, default_promise).await?;
            }
        }
        Ok(())
    }

    async fn indexed_sites(&mut self) -> Result<BTreeMap<Key, IndexedSite>> {
        // `v` is the site's newest version.
        let select = sql!(
            "SELECT s.id, did, rkey, epoch, is_erasing, pinned, deleted_at, retracted_up_to,
                 keep_versions, keep_daily, keep_within, keep_deleted, was_named,
                 (SELECT number FROM versions WHERE id = s.version_id AND site_id = s.id) AS current,
                 (SELECT json_group_array(number) FROM versions WHERE site_id = s.id) AS numbers,
                 v.number AS newest,
                 v.is_withdrawn AS is_newest_withdrawn
             FROM sites s
             LEFT JOIN versions v
                 ON v.site_id = s.id
                 AND v.number = (SELECT max(number) FROM versions WHERE site_id = s.id AND number > 0)"
        );
        let rows: Vec<IndexedSite> = query_as(select).fetch_all(&mut *self.write).await?;
        let by_key = rows.into_iter().map(|row| (Key::of_site(&row.name), row));
        Ok(by_key.collect())
    }

    /// Makes the index agree with one site's decisions and version files. `row` is what it said before.
    ///
    /// The versions that have ended leave the index before the missing ones come in. Numbers start again with
    /// each epoch, so an old row could otherwise pass for a new version.
    async fn site(
        &mut self,
        site: Reconciled<SiteDecisions>,
        row: Option<IndexedSite>,
        default_promise: Promise,
    ) -> Result<()> {
        let has_new_decisions = site.is_new_to_database();
        let files = self.version_files.remove(&site.key).unwrap_or_default();
        let decided = self.adopt_epoch_of_files(site, &files).await?;

        let (gone, kept): (Vec<VersionName>, Vec<VersionName>) = files.iter().partition(|name| decided.is_gone(**name));
        if !gone.is_empty() {
            release_files(&mut self.write, gone).await?;
        }

        let mut site_id = None;
        let mut has_changed = has_new_decisions;
        let mut indexed_numbers = BTreeSet::new();
        if let Some(row) = &row {
            site_id = Some(row.id);
            indexed_numbers = serde_json::from_str(&row.numbers).map_err(StoreError::damaged)?;
            has_changed |= self.drop_what_is_gone(row, &decided, &mut indexed_numbers).await?;
            if has_new_decisions {
                self.outdated_accounts.insert(row.name.did.clone());
            }
        }

        for name in kept {
            if indexed_numbers.contains(&name.number) {
                continue;
            }
            if let Some(id) = self.index_version_file(name).await? {
                site_id = Some(id);
                has_changed = true;
            }
        }

        // A site with neither a row nor a sound version, such as one that was erased, needs no row.
        let Some(site_id) = site_id else {
            return Ok(());
        };

        let promise = decided.retention.unwrap_or(default_promise);
        let indexed_promise = match &row {
            Some(row) => row.promise,
            // A trigger has given this one to the new row.
            None => default_promise,
        };
        if indexed_promise != promise {
            site_state::copy_promise(&mut self.write, &[site_id], promise).await?;
        }

        let row_agrees = row.is_some_and(|row| row.agrees_with(&decided));
        if has_changed || !row_agrees {
            self.write.index_site(site_id, &decided).await?;
            self.write.requeue(Sites::Ids(&[site_id]), Reason::Reindexed).await?;
        }
        Ok(())
    }

    /// Returns the site's decisions, corrected by what its newest version file proves.
    ///
    /// A file of a later epoch proves that the earlier epochs have ended. And if the decisions were lost, the site
    /// may have been deleted. All of its versions then count as retracted, until its PDS has been asked.
    async fn adopt_epoch_of_files(
        &mut self,
        site: Reconciled<SiteDecisions>,
        files: &[VersionName],
    ) -> Result<SiteDecisions> {
        let Some(newest) = files.last() else {
            return Ok(site.decided);
        };
        let is_lost = site.found_in == FoundIn::Nowhere;
        if newest.epoch <= site.decided.epoch && !is_lost {
            return Ok(site.decided);
        }

        let adopt_epoch = |decided: &mut SiteDecisions| {
            decided.start_epoch();
            decided.epoch = newest.epoch;
        };
        if !is_lost {
            return self.write.decide(site.key, adopt_epoch).await;
        }

        // This is still a guess, so the real file must overrule it if that comes back from a backup.
        let mut guess = site.decided;
        adopt_epoch(&mut guess);
        guess.retracted_up_to = newest.number;
        self.save_first_revision(site.key, guess).await
    }

    /// Takes the versions that have ended out of the index, and out of `indexed_numbers`. Returns whether there
    /// were any.
    ///
    /// A version whose file is merely missing stays, so that its blobs are kept and `verify` reports it.
    async fn drop_what_is_gone(
        &mut self,
        row: &IndexedSite,
        decided: &SiteDecisions,
        indexed_numbers: &mut BTreeSet<u64>,
    ) -> Result<bool> {
        if row.state.epoch != decided.epoch && !indexed_numbers.is_empty() {
            indexed_numbers.clear();
            drop_all_versions(&mut self.write, row.id).await?;
            self.outdated_accounts.insert(row.name.did.clone());

            // The versions may have been erased, and this database still has the names of their files in its
            // free space. Marking an erasure as unfinished has the database rewritten.
            let note_remains = |mirror: &mut MirrorDecisions| mirror.is_erasing = true;
            self.write.decide(Key::MIRROR, note_remains).await?;
            return Ok(true);
        }

        let expired: BTreeSet<u64> = indexed_numbers
            .extract_if(.., |number| decided.expired.contains(*number))
            .collect();
        if expired.is_empty() {
            return Ok(false);
        }
        drop_versions(&mut self.write, row.id, &expired).await?;
        Ok(true)
    }

    /// Adds the rows for a version, and for its site and its accounts if they have none.
    ///
    /// Returns the version's site, or `None` if the file is too damaged to tell. `verify` reports such a file.
    async fn index_version_file(&mut self, name: VersionName) -> Result<Option<SiteId>> {
        let ledger = self.write.database.ledger.clone();
        let read = move || -> Result<_, DiskError> {
            let summary = if_sound(ledger.summary(name))?;
            let blobs = if_sound(ledger.needed_blobs(name))?;
            Ok((summary, blobs))
        };
        let (summary, blobs) = unblock(read).await?;
        let Some(summary) = summary else {
            let path = self.write.database.ledger.version_path(name);
            tracing::warn!(
                "{} is damaged, so that version is left out; its blobs are kept",
                path.display()
            );
            return Ok(None);
        };
        let blobs: BTreeSet<Cid> = blobs.unwrap_or_default().into_iter().collect();

        let mut dids: Vec<&Did> = summary.accounts.iter().map(|account| &account.did).collect();
        dids.push(&summary.did);
        let did_list = json_list(dids.iter().map(|did| did.as_str()));
        let add_accounts = sql!("INSERT OR IGNORE INTO accounts (did) SELECT value FROM json_each(?)");
        let add_accounts = query(add_accounts).bind(did_list);
        self.write.run(add_accounts).await?;

        let site = site_state::create(&mut self.write, &summary.did, &summary.rkey).await?;
        index_version(&mut self.write, site.id, &summary, &blobs).await?;

        self.outdated_accounts.extend(dids.into_iter().cloned());
        self.caught_up.versions += 1;
        Ok(Some(site.id))
    }
}
