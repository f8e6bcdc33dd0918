//! Makes the database agree with the ledger. Every writer does this when it opens the data directory.
//!
//! It is the same work whether the database is one commit behind after a crash, was restored from an older
//! backup, or is new because the old one was lost. It runs in one transaction, and needs no network.
//!
//! A database that is behind also has old records, from which the builder would bring back an old or a deleted site.
//! So the records of each account concerned are dropped, and the next `run` or `sync` fetches them again.

use std::collections::{BTreeMap, BTreeSet};

use sqlx::FromRow;

use super::accounts::apply_visibility;
use super::blocked::index_blocks;
use super::columns::json_list;
use super::decided::{Copies, Latest, subjects};
use super::exclusions::apply_exclusions;
use super::expiring::{drop_all_versions, drop_versions, release_files};
use super::facts::visibility;
use super::retention::index_default_promise;
use super::scope::apply_targets;
use super::site_state::{self, Reason, Sites};
use super::soundness::relist;
use super::sql::{query, query_as, query_scalar, sql};
use super::versions::index_version;
use super::{Database, Result, SiteId, Topic, Write};
use crate::atproto::{Did, Rkey};
use crate::clock::{self, Timestamp};
use crate::data::ledger::decisions::{
    AccountDecisions, Decisions, Identity, MirrorDecisions, Newest, Revised, Setup, SiteDecisions,
};
use crate::data::ledger::expiry::Promise;
use crate::data::ledger::{Key, VersionName, if_sound};
use crate::disk::{DiskError, unblock};
use crate::wisp::SiteName;

/// How many files of decisions are held in memory at once.
const BATCH: usize = 256;

/// What the database lacked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CaughtUp {
    pub versions: u64,
    pub decisions: u64,
}

impl Database {
    pub async fn catch_up(&self) -> Result<CaughtUp> {
        let write = self.write().await?;
        let ledger = self.ledger.clone();
        let mut files = BTreeMap::<Key, Vec<VersionName>>::new();
        for name in unblock(move || ledger.all_versions()).await? {
            files.entry(name.site).or_default().push(name);
        }
        let mut work = CatchUp {
            write,
            files,
            caught_up: CaughtUp::default(),
            outdated: BTreeSet::new(),
        };
        let (default, has_new_setup) = work.mirror().await?;
        work.sites(default).await?;
        work.accounts().await?;

        let CatchUp {
            mut write,
            caught_up,
            outdated,
            ..
        } = work;
        if has_new_setup || caught_up.versions > 0 {
            apply_targets(&mut write).await?;
        }
        for did in &outdated {
            relist(&mut write, did).await?;
        }
        if has_new_setup || caught_up != CaughtUp::default() {
            apply_exclusions(&mut write, None).await?;
            site_state::settle_unfollowed(&mut write).await?;
        }
        write.commit_and_announce(Topic::Links).await?;
        Ok(caught_up)
    }
}

struct CatchUp<'a> {
    write: Write<'a>,
    /// Each site's version files, oldest first.
    files: BTreeMap<Key, Vec<VersionName>>,
    caught_up: CaughtUp,
    /// The accounts whose stored records may be older than the ledger.
    outdated: BTreeSet<Did>,
}

/// One subject's decisions, once its file and the database's copy agree.
struct Reconciled<T> {
    key: Key,
    decided: T,
    source: Source,
}

/// Where a subject's decisions were found.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    /// The database knew them already.
    Index,
    File,
    /// Nowhere, so they are only the safest guess.
    Guess,
}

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
    newest: Option<u64>,
    is_newest_withdrawn: Option<bool>,
}

/// The columns that [`Write::index_site`] sets.
#[derive(FromRow, PartialEq)]
struct IndexedState {
    epoch: u64,
    is_erasing: bool,
    pinned: bool,
    deleted_at: Option<Timestamp>,
    retracted_up_to: u64,
    current: Option<u64>,
}

impl IndexedSite {
    fn agrees_with(&self, decided: &SiteDecisions) -> bool {
        let newest = self.newest.map(|number| Newest {
            number,
            is_withdrawn: self.is_newest_withdrawn == Some(true),
        });
        self.state
            == IndexedState {
                epoch: decided.epoch,
                is_erasing: decided.is_erasing,
                pinned: decided.pinned.is_some(),
                deleted_at: decided.deletion(self.newest.unwrap_or(0)),
                retracted_up_to: decided.retracted_up_to,
                current: decided.current(newest),
            }
    }
}

impl CatchUp<'_> {
    /// Returns the default promise, and whether the targets, exclusions or host names may have changed.
    async fn mirror(&mut self) -> Result<(Promise, bool)> {
        let mirror = match self.reconcile::<MirrorDecisions>(&[Key::MIRROR]).await?.pop() {
            Some(found) => found.decided,
            None => {
                // Only a new mirror has neither the file nor any version.
                let decided = if self.files.is_empty() {
                    MirrorDecisions::default()
                } else {
                    self.guess(Key::MIRROR)
                };
                self.write
                    .save(
                        Key::MIRROR,
                        &Revised {
                            revision: 1,
                            decided: decided.clone(),
                        },
                    )
                    .await?;
                decided
            }
        };
        let indexed = sql!("SELECT keep_versions, keep_daily, keep_within, keep_deleted, was_named FROM retention");
        if query_as(indexed).fetch_optional(&mut *self.write).await? != Some(mirror.retention) {
            index_default_promise(&mut self.write, mirror.retention).await?;
        }
        // `block` remembers a handle without writing the file, so the tables may rightly have more of those.
        let mut indexed = Setup {
            target_handles: mirror.setup.target_handles.clone(),
            ..self.write.setup().await?
        };
        if let (Some(indexed), Some(filed)) = (&mut indexed.bucket, &mirror.setup.bucket) {
            // `index_setup` leaves the generation one ahead.
            indexed.generation = indexed.generation.min(filed.generation);
        }
        let has_new_setup = indexed != mirror.setup;
        if has_new_setup {
            self.index_setup(&mirror.setup).await?;
        }
        Ok((mirror.retention, has_new_setup))
    }

    async fn index_setup(&mut self, setup: &Setup) -> Result<()> {
        // A labeler's history is read again, since only the labels on known accounts are in the ledger.
        let index = sql!("DELETE FROM targets;
            INSERT INTO targets (did, rkey) SELECT substr(value, 1, instr(value, '/') - 1), substr(value, instr(value, '/') + 1)
            FROM json_each(?1, '$.targets');
            INSERT OR IGNORE INTO accounts (did) SELECT did FROM targets WHERE did <> '*';
            REPLACE INTO target_handles (handle, did) SELECT key, value FROM json_each(?1, '$.targetHandles');
            DELETE FROM exclusions;
            INSERT INTO exclusions (pattern) SELECT value FROM json_each(?1, '$.exclusions');
            DELETE FROM labelers WHERE did NOT IN (SELECT key FROM json_each(?1, '$.labelers'));
            INSERT INTO labelers (did, hidden_values) SELECT key, value FROM json_each(?1, '$.labelers') WHERE true
            ON CONFLICT DO UPDATE SET hidden_values = excluded.hidden_values, cursor = 0, has_caught_up = 0
            WHERE hidden_values <> excluded.hidden_values;
            DELETE FROM hostnames;
            INSERT INTO hostnames (name, did, rkey) SELECT name, substr(site, 1, instr(site, '/') - 1), substr(site, instr(site, '/') + 1)
            FROM (SELECT value ->> 0 AS name, value ->> 1 AS site FROM json_each(?1, '$.hosts'))");
        self.write
            .run(query(index).bind(serde_json::json!(setup).to_string()))
            .await?;

        let Some(bucket) = &setup.bucket else { return Ok(()) };
        let index = sql!(
            "DELETE FROM bucket WHERE (url, endpoint, writer) <> (?1, ?2, ?3);
            INSERT INTO bucket (url, endpoint, writer) SELECT ?1, ?2, ?3 WHERE NOT EXISTS (SELECT 1 FROM bucket);
            UPDATE bucket SET is_active = ?4"
        );
        let index = query(index)
            .bind(&bucket.url)
            .bind(&bucket.endpoint)
            .bind(&bucket.writer)
            .bind(bucket.is_active);
        self.write.run(index).await?;
        // A database that has missed a head does not know what the bucket holds. With a generation that no head has,
        // the publisher takes the bucket for one that has moved: it keeps the sites listed, and uploads them again.
        let restart =
            sql!("UPDATE bucket SET generation = ?1 + 1, has_moved = 1, listing_hash = NULL WHERE generation < ?1");
        self.write.run(query(restart).bind(bucket.generation)).await.map(drop)
    }

    async fn sites(&mut self, default: Promise) -> Result<()> {
        let select = sql!("SELECT s.id, did, rkey, epoch, is_erasing, pinned, deleted_at, retracted_up_to,
                keep_versions, keep_daily, keep_within, keep_deleted, was_named,
                (SELECT number FROM versions WHERE id = s.version_id AND site_id = s.id) AS current,
                (SELECT json_group_array(number) FROM versions WHERE site_id = s.id) AS numbers,
                v.number AS newest, v.is_withdrawn AS is_newest_withdrawn
            FROM sites s LEFT JOIN versions v
                ON v.site_id = s.id AND v.number = (SELECT max(number) FROM versions WHERE site_id = s.id AND number > 0)");
        let rows: Vec<IndexedSite> = query_as(select).fetch_all(&mut *self.write).await?;
        let mut rows = BTreeMap::from_iter(rows.into_iter().map(|row| (Key::of_site(&row.name), row)));

        let mut keys = self.subjects(SiteDecisions::DIRECTORY).await?;
        let with_decisions = keys.clone();
        keys.extend(rows.keys().chain(self.files.keys()));
        for batch in Vec::from_iter(keys).chunks(BATCH) {
            let decided = Vec::from_iter(batch.iter().copied().filter(|key| with_decisions.contains(key)));
            let found = self.reconcile::<SiteDecisions>(&decided).await?;
            let mut found = BTreeMap::from_iter(found.into_iter().map(|site| (site.key, site)));
            for &key in batch {
                let undecided = || Reconciled {
                    key,
                    decided: SiteDecisions::default(),
                    source: Source::Index,
                };
                self.site(found.remove(&key).unwrap_or_else(undecided), rows.remove(&key), default)
                    .await?;
            }
        }
        Ok(())
    }

    async fn site(
        &mut self,
        site: Reconciled<SiteDecisions>,
        row: Option<IndexedSite>,
        default: Promise,
    ) -> Result<()> {
        let Reconciled {
            key,
            mut decided,
            source,
        } = site;
        let is_news = source != Source::Index;
        let is_lost = source == Source::Guess;
        let files = self.files.remove(&key).unwrap_or_default();
        // A file of a later epoch proves that the earlier ones have ended.
        if let Some(last) = files.last().filter(|last| last.epoch > decided.epoch || is_lost) {
            let follow_the_files = |decided: &mut SiteDecisions| {
                decided.start_epoch();
                decided.epoch = last.epoch;
                decided.retracted_up_to = if is_lost { last.number } else { 0 };
            };
            decided = self.write.decide(key, follow_the_files).await?;
        }
        let (gone, kept): (Vec<VersionName>, Vec<VersionName>) = files.iter().partition(|name| decided.is_gone(**name));
        if !gone.is_empty() {
            release_files(&mut self.write, gone).await?;
        }

        let mut id = row.as_ref().map(|row| row.id);
        let mut has_changed = is_news;
        let mut indexed = BTreeSet::new();
        if let Some(row) = &row {
            indexed = serde_json::from_str(&row.numbers).map_err(super::StoreError::damaged)?;
            has_changed |= self.drop_what_is_gone(row, &decided, &mut indexed).await?;
            if is_news {
                self.outdated.insert(row.name.did.clone());
            }
        }
        for name in kept.into_iter().filter(|name| !indexed.contains(&name.number)) {
            if let Some(site) = self.index_file(name).await? {
                id = Some(site);
                has_changed = true;
            }
        }

        let Some(id) = id else { return Ok(()) };
        let promise = decided.retention.unwrap_or(default);
        if row.as_ref().map_or(default, |row| row.promise) != promise {
            site_state::copy_promise(&mut self.write, &[id], promise).await?;
        }
        if has_changed || !row.is_some_and(|row| row.agrees_with(&decided)) {
            self.write.index_site(id, &decided).await?;
            self.write.requeue(Sites::Ids(&[id]), Reason::Reindexed).await?;
        }
        Ok(())
    }

    /// Takes the versions that have ended out of the index, and out of `indexed`. Returns whether there were any.
    ///
    /// A version whose file is merely missing stays, so that its blobs are kept and `verify` reports it.
    async fn drop_what_is_gone(
        &mut self,
        row: &IndexedSite,
        decided: &SiteDecisions,
        indexed: &mut BTreeSet<u64>,
    ) -> Result<bool> {
        if row.state.epoch != decided.epoch && !indexed.is_empty() {
            indexed.clear();
            drop_all_versions(&mut self.write, row.id).await?;
            self.outdated.insert(row.name.did.clone());
            // They may have been erased, and this database still has the names of their files.
            self.write
                .decide(Key::MIRROR, |mirror: &mut MirrorDecisions| mirror.is_erasing = true)
                .await?;
            return Ok(true);
        }
        let expired = BTreeSet::from_iter(indexed.extract_if(.., |number| decided.expired.contains(*number)));
        if !expired.is_empty() {
            drop_versions(&mut self.write, row.id, &expired).await?;
        }
        Ok(!expired.is_empty())
    }

    /// Returns the version's site, or `None` if the file is too damaged to tell. `verify` reports such a file.
    async fn index_file(&mut self, name: VersionName) -> Result<Option<SiteId>> {
        let ledger = self.write.database.ledger.clone();
        let read = move || Ok::<_, DiskError>((if_sound(ledger.summary(name))?, if_sound(ledger.needed_blobs(name))?));
        let (Some(summary), blobs) = unblock(read).await? else {
            let path = self.write.database.ledger.version_path(name);
            tracing::warn!(
                "{} is damaged, so that version is left out; its blobs are kept",
                path.display()
            );
            return Ok(None);
        };
        let dids = Vec::from_iter(
            summary
                .accounts
                .iter()
                .map(|account| &account.did)
                .chain([&summary.did]),
        );
        let add_accounts = sql!("INSERT OR IGNORE INTO accounts (did) SELECT value FROM json_each(?)");
        let add_accounts = query(add_accounts).bind(json_list(dids.iter().map(|did| did.as_str())));
        self.write.run(add_accounts).await?;
        let site = site_state::create(&mut self.write, &summary.did, &summary.rkey)
            .await?
            .id;
        index_version(&mut self.write, site, &summary, &blobs.into_iter().flatten().collect()).await?;
        self.outdated.extend(dids.into_iter().cloned());
        self.caught_up.versions += 1;
        Ok(Some(site))
    }

    async fn accounts(&mut self) -> Result<()> {
        let dids: Vec<Did> = query_scalar(sql!("SELECT did FROM accounts"))
            .fetch_all(&mut *self.write)
            .await?;
        let dids = BTreeMap::from_iter(dids.into_iter().map(|did| (Key::of_account(&did), did)));
        for batch in Vec::from_iter(self.subjects(Identity::DIRECTORY).await?).chunks(BATCH) {
            for identity in self.reconcile::<Identity>(batch).await? {
                if let Some(did) = dids.get(&identity.key)
                    && (identity.source != Source::Index || self.outdated.contains(did))
                {
                    self.index_identity(did, &identity.decided).await?;
                }
            }
        }
        self.recover_claims().await?;
        for batch in Vec::from_iter(self.subjects(AccountDecisions::DIRECTORY).await?).chunks(BATCH) {
            for account in self.reconcile::<AccountDecisions>(batch).await? {
                if let Some(did) = account.decided.did.as_ref().or(dids.get(&account.key)) {
                    self.index_account(did, &account.decided).await?;
                }
            }
        }
        Ok(())
    }

    /// A pattern of `--exclude` may name a handle. If an account's identity is lost, the handle that its newest
    /// version's DID document claims must stand in, or the site would be served.
    async fn recover_claims(&mut self) -> Result<()> {
        let select = sql!("SELECT did, rkey, epoch, max(number) FROM sites s JOIN accounts USING (did) JOIN versions ON site_id = s.id
            WHERE document IS NULL AND claimed_handle IS NULL AND EXISTS (SELECT 1 FROM exclusions) GROUP BY s.id");
        let nameless: Vec<(Did, Rkey, u64, u64)> = query_as(select).fetch_all(&mut *self.write).await?;
        for (did, rkey, epoch, number) in nameless {
            let site = SiteName { did, rkey };
            let version = VersionName {
                site: Key::of_site(&site),
                epoch,
                number,
            };
            let ledger = self.write.database.ledger.clone();
            let proofs = if_sound(unblock(move || ledger.proofs(version)).await)?.unwrap_or_default();
            let own = proofs.iter().find(|proof| *proof.did() == site.did);
            let claim = own.and_then(|own| own.commit.document().claimed_handle.as_ref());
            let update = query(sql!("UPDATE accounts SET claimed_handle = ? WHERE did = ?"))
                .bind(claim)
                .bind(&site.did);
            self.write.run(update).await?;
        }
        Ok(())
    }

    /// The handle counts as in doubt until it has been looked up again.
    async fn index_identity(&mut self, did: &Did, identity: &Identity) -> Result<()> {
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
        self.write.run(index).await.map(drop)
    }

    async fn index_account(&mut self, did: &Did, decided: &AccountDecisions) -> Result<()> {
        let write = &mut self.write;
        index_blocks(write, did, decided).await?;
        let before = visibility(write, did).await?;
        let status = &decided.status;
        if write.hiding_status(did).await? != *status {
            // An account that has no version left needs a row too, or it would come back as active.
            let index = sql!(
                "INSERT OR IGNORE INTO accounts (did, followed)
                SELECT ?1, EXISTS (SELECT 1 FROM targets WHERE did IN ('*', ?1));
                UPDATE accounts SET pds_status = ?2, takedown = ?3, event_status = ?4,
                is_hidden_by_event = ?4 IS NOT NULL, deleted_at = ?5 WHERE did = ?1"
            );
            let index = query(index)
                .bind(did)
                .bind(&status.pds)
                .bind(&status.takedown)
                .bind(&status.event);
            write.run(index.bind(status.deleted_at)).await?;
        }
        // The database may rightly have labels that the file lacks: those from when the account did not matter.
        let indexed = write.labels_of(did).await?;
        for label in decided.labels.iter().filter(|label| !indexed.contains(label)) {
            let index = sql!(
                "INSERT INTO labels (did, rkey, labeler, value, created_at, expires_at, is_active)
                SELECT ?1, ?2, ?3, ?4, ?5, ?6, ?7 FROM labelers WHERE did = ?3
                ON CONFLICT DO UPDATE SET created_at = ?5, expires_at = ?6, is_active = ?7 WHERE created_at <= ?5"
            );
            let index = query(index)
                .bind(did)
                .bind(&label.rkey)
                .bind(&label.labeler)
                .bind(&label.value);
            write
                .run(
                    index
                        .bind(label.created_at)
                        .bind(label.expires_at)
                        .bind(label.is_active),
                )
                .await?;
            if let Ok(rkey) = label.rkey.parse() {
                write
                    .requeue(Sites::Named(did, &rkey), Reason::VisibilityChanged)
                    .await?;
            }
        }
        apply_visibility(write, did, before).await
    }

    async fn subjects(&mut self, directory: &'static str) -> Result<BTreeSet<Key>> {
        subjects(&mut self.write.transaction, &self.write.database.ledger, directory).await
    }

    /// Gives each subject's file and copy the later of their contents. Leaves out subjects that have neither.
    async fn reconcile<T: Decisions>(&mut self, keys: &[Key]) -> Result<Vec<Reconciled<T>>> {
        let mut reconciled = Vec::new();
        for (key, copies) in
            Copies::<T>::read_all(&mut self.write.transaction, &self.write.database.ledger, keys).await?
        {
            let (decided, source) = match copies.latest()? {
                Latest::NothingDecided => continue,
                Latest::Agreed(agreed) => (agreed.decided, Source::Index),
                Latest::InFile(file) => {
                    self.write.save_copy(key, &file).await?;
                    self.caught_up.decisions += 1;
                    (file.decided, Source::File)
                }
                Latest::InDatabase(copy) => {
                    self.write.save(key, &copy).await?;
                    (copy.decided, Source::Index)
                }
                Latest::Lost => {
                    let guess = Revised {
                        revision: 1,
                        decided: self.guess::<T>(key),
                    };
                    self.write.save(key, &guess).await?;
                    (guess.decided, Source::Guess)
                }
            };
            reconciled.push(Reconciled { key, decided, source });
        }
        Ok(reconciled)
    }

    fn guess<T: Decisions>(&self, key: Key) -> T {
        let path = self.write.database.ledger.decisions_path(&T::name(key));
        tracing::warn!(
            "{} is lost or damaged, and the database has no copy of it; {}",
            path.display(),
            T::IF_LOST
        );
        T::safest()
    }
}
