//! Adds the sites of an archive to the mirror, each as its site's next version, or with their history.
//!
//! The mirror's own decisions outrank the archive. What it has purged or excludes is not stored, and what it has
//! blocked is not served. The archive may be a stranger's, so its pins count only if the operator asks for them.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use super::format::VersionEntry;
use super::reader::{Archive, ArchivedSite, ProvenVersion};
use super::{BUFFER_SIZE, BackupError, Progress, bad};
use crate::atproto::{Cid, Did};
use crate::builder::{BuildError, Content, Origin, Stager};
use crate::clock;
use crate::data::DataDir;
use crate::data::blobs::BlobError;
use crate::data::desired::SiteFacts;
use crate::data::ledger::expiry::Retention;
use crate::data::ledger::if_sound;
use crate::data::ledger::version::StoredProof;
use crate::data::store::{BuildOutcome, Exclusion, Site, SiteId, Snapshot, StoreError, Version};
use crate::disk::{At, unblock};
use crate::limit::Limits;
use crate::wisp::SiteName;
use crate::wisp::expand::{Layout, expand};
use crate::wisp::proof::{self, Proof};

pub struct ImportConfig {
    pub limits: Limits,
    pub retention: Retention,
    /// They apply beside the patterns that the mirror has stored.
    pub exclusions: Vec<Exclusion>,
    pub restores_pins: bool,
}

pub struct SiteReport {
    pub site: SiteName,
    pub imported: Imported,
    /// `None` if the archive has no pin on the site, or the site was not imported.
    pub pin: Option<PinReport>,
}

/// The outcome of importing one site.
#[derive(Debug)]
pub enum Imported {
    Served,
    /// The site is stored and can be exported, but is not served. Holds the reason.
    Kept(String),
    /// The mirror already has this version or a later one. Holds the number of lost or damaged blobs
    /// that were restored from the archive.
    NotNewer(u64),
    /// The operator does not want it stored. Holds the reason.
    LeftOut(String),
    Failed(String),
}

/// What became of an archive's pin.
pub enum PinReport {
    /// Holds the version's number in the archive.
    NotAsked(u64),
    /// Holds the version's number in this mirror.
    Restored(u64),
    /// Holds the reason.
    Refused(&'static str),
}

/// Imports every site in the archive. `data` must have been opened with the writer's lock.
pub async fn import(
    data: &Arc<DataDir>,
    archive: Archive,
    settings: ImportConfig,
    progress: &Progress,
) -> Result<Vec<SiteReport>, BackupError> {
    let importer = Arc::new(Importer {
        data: data.clone(),
        archive,
        settings,
        progress: progress.clone(),
    });
    let mut reports = Vec::new();
    for entry in importer.archive.sites.iter().copied() {
        progress.check_stop()?;
        let site = importer.archive.site(entry)?;
        let imported = importer.import_site(&site).await?;
        let pin = match imported {
            Imported::LeftOut(_) | Imported::Failed(_) => None,
            _ => importer.restore_pin(&site).await?,
        };
        reports.push(SiteReport {
            site: site.name,
            imported,
            pin,
        });
    }
    Ok(reports)
}

/// What the imports of all sites in one archive share.
struct Importer {
    data: Arc<DataDir>,
    archive: Archive,
    settings: ImportConfig,
    progress: Progress,
}

/// What the mirror has of a site before it is imported.
#[derive(Default)]
struct Existing {
    has_current: bool,
    newest: Option<Version>,
    /// Those of `newest`.
    proofs: Vec<StoredProof>,
    /// The mirror's own records are newer than the archive's, and prove that the site is gone.
    is_deleted_since: bool,
}

/// How one version is to be added.
#[derive(Clone, Copy)]
struct Placing {
    keeps_number: bool,
    is_withdrawn: bool,
    is_last: bool,
}

impl Importer {
    async fn import_site(self: &Arc<Self>, site: &ArchivedSite) -> Result<Imported, BackupError> {
        let store = &self.data.store;
        let name = &site.name;
        let last = site.versions.last().ok_or_else(|| bad("a site has no version"))?;
        let ProvenVersion { proofs, layout } = self.prove(name, last).await?;
        if let Some(reason) = self.reason_to_leave_out(name, &proofs).await? {
            return Ok(Imported::LeftOut(reason));
        }
        if let Err(limit) = layout {
            return Ok(Imported::Failed(limit.to_string()));
        }
        let existing = self.existing(name, &proofs).await?;
        if !existing.is_overtaken_by(site, &proofs) {
            return self.mend_blobs(site).await.map(Imported::NotNewer);
        }
        if let Some(did) = self.signed_by_another_key(&proofs, &existing).await? {
            return Ok(Imported::Failed(format!(
                "this mirror knows another key for {did}; import into an empty data directory to trust the archive's"
            )));
        }

        self.add_accounts(last, &proofs).await?;
        let row = store
            .imports
            .add_imported_site(name, self.settings.retention, site.versions.len() as u32)
            .await?;
        let (outcome, imported) = match self.add_versions(site, &row, &existing).await? {
            Err(error) => {
                self.progress.check_stop()?;
                let failed = BuildOutcome::Failed {
                    failure: error.failure(),
                    attempts: 1,
                    retry_at: None,
                    resync: None,
                    keeps_downloads: false,
                    is_deleted: row.facts.is_deleted,
                };
                (failed, Imported::Failed(error.to_string()))
            }
            Ok(_) if existing.is_deleted_since => (
                BuildOutcome::Deleted,
                Imported::Kept("it has been deleted since".into()),
            ),
            Ok(_) if site.is_withdrawn => {
                // Only a deletion starts the clock of `--keep-deleted`. A site that was hidden or pinned is kept.
                let outcome = if site.is_deleted {
                    BuildOutcome::Deleted
                } else {
                    BuildOutcome::Current
                };
                (outcome, Imported::Kept("it was not being served when archived".into()))
            }
            Ok(false) if existing.has_current => (BuildOutcome::Current, Imported::NotNewer(0)),
            Ok(_) => (
                BuildOutcome::Current,
                reason_not_to_serve(&row.facts).map_or(Imported::Served, Imported::Kept),
            ),
        };
        store.builds.finish_build(row.id, &outcome).await?;
        if !matches!(imported, Imported::Failed(_)) {
            // The records that the mirror already has may be newer than the archive, so the builder must compare them.
            store.imports.reconsider(row.id).await?;
        }
        Ok(imported)
    }

    async fn reason_to_leave_out(&self, site: &SiteName, proofs: &[Proof]) -> Result<Option<String>, StoreError> {
        let store = &self.data.store;
        if store.imports.is_purged(&site.did, Some(&site.rkey)).await? {
            return Ok(Some("it has been purged; `unblock` lets it in again".into()));
        }
        let own = proofs.iter().find(|proof| *proof.did() == site.did);
        let claim = own.and_then(|own| own.commit.document().claimed_handle.as_ref());
        let pattern = store
            .imports
            .exclusion_of(site, claim, &self.settings.exclusions)
            .await?;
        Ok(pattern.map(|pattern| format!("it matches --exclude {pattern}")))
    }

    async fn existing(&self, site: &SiteName, archived: &[Proof]) -> Result<Existing, StoreError> {
        let mut snapshot = self.data.store.snapshot().await?;
        let is_deleted_since = is_deleted_since(&mut snapshot, site, archived).await?;
        let mut existing = Existing {
            is_deleted_since,
            ..Existing::default()
        };
        let Some(kept) = snapshot.kept_site(site).await? else {
            return Ok(existing);
        };
        existing.has_current = kept.facts.last_good.is_some();
        existing.newest = snapshot.newest_version(kept.id).await?;
        let Some(newest) = &existing.newest else {
            return Ok(existing);
        };
        let ledger = &self.data.store.ledger;
        existing.proofs = if_sound(ledger.stored_proofs(newest.name()))?.unwrap_or_default();

        // After a rebuild there are no records to ask, but a deletion that this mirror has seen for itself stands.
        let is_listed = snapshot
            .account(&site.did)
            .await?
            .is_some_and(|account| account.rev.is_some());
        let came_in_withdrawn = if_sound(ledger.summary(newest.name()))?.is_some_and(|summary| summary.withdrawn);
        if let Some(deleted_at) = kept.deleted_at
            && !is_listed
            && !came_in_withdrawn
        {
            let own = archived.iter().find(|proof| *proof.did() == site.did);
            existing.is_deleted_since = own.is_some_and(|own| own.commit.rev().time() < deleted_at);
        }
        Ok(existing)
    }

    /// Returns an account for which the mirror knows another key than the one that signed the archive's commit.
    async fn signed_by_another_key(&self, proofs: &[Proof], existing: &Existing) -> Result<Option<Did>, StoreError> {
        for proof in proofs {
            let did = proof.did();
            let mut known = self
                .data
                .store
                .accounts
                .account(did)
                .await?
                .and_then(|account| account.document());
            // A log that proves the archive's key shows that it may have replaced the key of an earlier import.
            if known.is_none() && !self.is_proven(did) {
                let earlier = existing
                    .proofs
                    .iter()
                    .find(|stored| stored.did == *did)
                    .and_then(|it| it.open().ok());
                known = earlier.map(|earlier| earlier.commit.document().clone());
            }
            if known.is_some_and(|known| !proof.commit.is_signed_by(&known)) {
                return Ok(Some(did.clone()));
            }
        }
        Ok(None)
    }

    /// The inner error fails only this site. Otherwise the inner result says whether its last version was new.
    async fn add_versions(
        self: &Arc<Self>,
        site: &ArchivedSite,
        row: &Site,
        existing: &Existing,
    ) -> Result<Result<bool, BuildError>, BackupError> {
        let name = &site.name;
        let (last, history) = site.versions.split_last().ok_or_else(|| bad("a site has no version"))?;
        // The archive's numbers mean nothing beside versions that this mirror has numbered itself.
        let lowest_free = Some(self.data.next_version(row).await?.number);
        let keeps_number = existing.newest.as_ref().is_none_or(|newest| newest.imported) && last.number >= lowest_free;
        if !keeps_number && !history.is_empty() {
            tracing::warn!(site = %name, "its earlier versions are left out, since this mirror has a history of its own");
        }
        for version in history
            .iter()
            .filter(|version| keeps_number && version.number >= lowest_free)
        {
            let proven = self.prove(name, version).await?;
            if let Some(did) = self.signed_by_unknown_key(&proven.proofs, last).await? {
                let number = version.number.unwrap_or_default();
                tracing::warn!(site = %name, "version {number} is left out, since its key is not known to be {did}'s");
                continue;
            }
            self.add_accounts(version, &proven.proofs).await?;
            // If the import is killed here, a site that had nothing to serve must not start with an old version.
            let placing = Placing {
                keeps_number,
                is_withdrawn: !existing.has_current,
                is_last: false,
            };
            if let Err(error) = self.add_version(row.id, version, proven, placing).await? {
                return Ok(Err(error));
            }
        }
        if let Some(retracted) = site.retracted_up_to
            && let Some(last) = last.number
            && keeps_number
            && !existing.has_current
        {
            self.data
                .store
                .imports
                .retract_imported(row.id, retracted.min(last - 1))
                .await?;
        }
        let placing = Placing {
            keeps_number,
            is_withdrawn: existing.is_deleted_since || site.is_withdrawn,
            is_last: true,
        };
        self.add_version(row.id, last, self.prove(name, last).await?, placing)
            .await
    }

    async fn prove(self: &Arc<Self>, name: &SiteName, version: &VersionEntry) -> Result<ProvenVersion, BackupError> {
        let importer = self.clone();
        let name = name.clone();
        let version = version.clone();
        unblock(move || importer.archive.version(&name, &version, importer.settings.limits)).await
    }

    fn is_proven(&self, did: &Did) -> bool {
        self.archive
            .identities
            .by_account
            .get(did)
            .is_some_and(|identity| identity.is_proven())
    }

    /// No `sync` ever checks an earlier version, so it is held to what is known now: the log that comes with the `last`
    /// version, or else the account's live key. Returns an account whose commit fails that.
    async fn signed_by_unknown_key(&self, proofs: &[Proof], last: &VersionEntry) -> Result<Option<Did>, BackupError> {
        for proof in proofs {
            let did = proof.did();
            let log = last
                .accounts
                .iter()
                .find(|account| account.did == *did)
                .and_then(|account| account.log);
            let is_known = match log.and_then(|cid| self.archive.identities.sound_log(did, cid)) {
                Some(log) => proof.commit.is_authorised_by(log),
                None => {
                    let account = self.data.store.accounts.account(did).await?;
                    account
                        .and_then(|account| account.document())
                        .is_none_or(|live| proof.commit.is_signed_by(&live))
                }
            };
            if !is_known {
                return Ok(Some(did.clone()));
            }
        }
        Ok(None)
    }

    async fn add_accounts(&self, version: &VersionEntry, proofs: &[Proof]) -> Result<(), BackupError> {
        let store = &self.data.store;
        for account in &version.accounts {
            let proof = proofs.iter().find(|proof| *proof.did() == account.did);
            let claim = proof.and_then(|proof| proof.commit.document().claimed_handle.as_ref());
            let handle = account.handle.as_ref().filter(|handle| Some(*handle) == claim);
            store.imports.add_imported_account(&account.did, handle, claim).await?;
            if let Some(log) = account.log
                && self.is_proven(&account.did)
            {
                store
                    .imports
                    .add_imported_log(&account.did, &self.archive.log(log)?)
                    .await?;
            }
        }
        Ok(())
    }

    /// The inner error fails only this site. Otherwise the inner result says whether the version was new.
    async fn add_version(
        self: &Arc<Self>,
        site: SiteId,
        entry: &VersionEntry,
        proven: ProvenVersion,
        placing: Placing,
    ) -> Result<Result<bool, BuildError>, BackupError> {
        let data = &self.data;
        let limits = self.settings.limits;
        let site = data.store.builds.site(site).await?;
        let layout = match proven.layout {
            Ok(layout) => layout,
            Err(limit) => return Ok(Err(limit.into())),
        };
        let content = self.without_purged_accounts(&site.name, proven.proofs, layout).await?;
        let blobs = content.layout.blobs();
        let reserved = async {
            data.store
                .builds
                .reserve(&site, &blobs, content.least_cost(), &limits)
                .await?;
            let missing = blobs.iter().filter(|cid| data.blobs.size(**cid).is_none());
            let to_copy = missing
                .filter_map(|cid| self.archive.blob(*cid).ok())
                .map(|blob| blob.limit())
                .sum();
            content.claim(data, &site, &limits, to_copy).await
        };
        let claim = match reserved.await {
            Ok(claim) => claim,
            Err(error) => return Ok(Err(error)),
        };
        self.copy_blobs(blobs.clone()).await?;
        if let Some(claim) = &claim {
            blobs.into_iter().for_each(|cid| claim.downloaded(cid));
        }

        // A hidden contributor's files are kept with the version. The builder then serves the version without them.
        let mut is_for_serving = placing.is_last && !placing.is_withdrawn && reason_not_to_serve(&site.facts).is_none();
        for proof in &content.proofs {
            is_for_serving &= !data.store.snapshot().await?.is_hidden(proof.did()).await?;
        }
        let origin = Origin::Archive {
            published_at: clock::parse(&entry.published_at).unwrap_or(0).min(clock::now()),
            is_withdrawn: placing.is_withdrawn,
            number: if placing.keeps_number { entry.number } else { None },
        };
        let cancel = self.progress.stop.clone();
        let stager = Stager {
            data: data.clone(),
            site: Arc::new(site),
            origin,
            is_for_serving,
            limits,
            cancel,
            claim,
        };
        Ok(async { stager.publish(stager.stage(content, None).await?).await }.await)
    }

    async fn without_purged_accounts(
        &self,
        site: &SiteName,
        proofs: Vec<Proof>,
        layout: Layout,
    ) -> Result<Content, BackupError> {
        let count = proofs.len();
        let mut kept = Vec::new();
        for proof in proofs {
            if self.data.store.imports.is_purged(proof.did(), None).await? {
                tracing::warn!(%site, "the files of {} are left out, since that account has been purged", proof.did());
            } else {
                kept.push(proof);
            }
        }
        if kept.len() == count {
            return Ok(Content { layout, proofs: kept });
        }
        let layout = expand(&proof::gather(site, &kept, self.settings.limits).map_err(bad)?).map_err(bad)?;
        Ok(Content { layout, proofs: kept })
    }

    /// The mirror may have numbered the versions differently, so the pinned one is found by its commits.
    async fn restore_pin(self: &Arc<Self>, site: &ArchivedSite) -> Result<Option<PinReport>, BackupError> {
        let Some(pin) = &site.pin else { return Ok(None) };
        if !self.settings.restores_pins {
            return Ok(Some(PinReport::NotAsked(pin.number)));
        }
        if !pin.served {
            return Ok(Some(PinReport::Refused(
                "the site was hidden when archived, and the pin would serve it",
            )));
        }
        let lacking = Some(PinReport::Refused("this mirror does not have that version"));
        let is_pinned = |version: &&VersionEntry| version.number.is_none_or(|number| number == pin.number);
        let Some(entry) = site.versions.iter().find(is_pinned) else {
            return Ok(lacking);
        };
        let proofs = self.prove(&site.name, entry).await?.proofs;

        let store = &self.data.store;
        let mut snapshot = store.snapshot().await?;
        let Some(kept) = snapshot.kept_site(&site.name).await? else {
            return Ok(lacking);
        };
        let versions = snapshot.versions(kept.id).await?;
        drop(snapshot);
        // A version with a gap has the same commit as the one that fills it, so the number and the accounts decide.
        let mut candidates = Vec::new();
        for version in &versions {
            let stored = if_sound(store.ledger.stored_proofs(version.name()))?.unwrap_or_default();
            let has_same_commits = !stored.is_empty() && compare_revisions(&proofs, &stored).all(Ordering::is_eq);
            if has_same_commits {
                let likeness = (stored.len() == proofs.len(), version.number == pin.number);
                candidates.push((likeness, version));
            }
        }
        let Some((_, version)) = candidates.into_iter().max_by_key(|(likeness, _)| *likeness) else {
            return Ok(lacking);
        };
        if kept.facts.is_pinned && !kept.is_pinned_at(version) {
            return Ok(Some(PinReport::Refused("this mirror has a pin of its own on the site")));
        }
        store.controls.set_pin(kept.id, Some(version.number)).await?;
        Ok(Some(PinReport::Restored(version.number)))
    }

    /// An old archive may still hold blobs that the mirror has lost. Returns how many it restored.
    async fn mend_blobs(self: &Arc<Self>, site: &ArchivedSite) -> Result<u64, BackupError> {
        let mut blobs = BTreeSet::new();
        for version in &site.versions {
            blobs.extend(
                self.prove(&site.name, version)
                    .await?
                    .layout
                    .iter()
                    .flat_map(Layout::blobs),
            );
        }
        let mut snapshot = self.data.store.snapshot().await?;
        let mut used = BTreeSet::new();
        for cid in blobs {
            if snapshot.is_blob_used(cid).await? {
                used.insert(cid);
            }
        }
        drop(snapshot);
        let mended = self.copy_blobs(used).await?;
        self.data
            .flush(mended.iter().flat_map(|cid| self.data.blobs.flush_list(*cid)).collect())
            .await?;
        Ok(mended.len() as u64)
    }

    /// Copies each blob from the archive, unless the blob store has an intact copy. Returns those that it copied.
    async fn copy_blobs(self: &Arc<Self>, cids: BTreeSet<Cid>) -> Result<Vec<Cid>, BackupError> {
        let importer = self.clone();
        unblock(move || {
            let is_intact = |cid: &Cid| {
                importer
                    .data
                    .blobs
                    .open(*cid)
                    .and_then(|stored| stored.finish())
                    .is_ok()
            };
            let wanted = Vec::from_iter(cids.into_iter().filter(|cid| !is_intact(cid)));
            for cid in &wanted {
                importer.copy_blob(*cid)?;
            }
            Ok(wanted)
        })
        .await
    }

    fn copy_blob(&self, cid: Cid) -> Result<(), BackupError> {
        let blobs = &self.data.blobs;
        let mut source = io::BufReader::with_capacity(BUFFER_SIZE, self.progress.watch(self.archive.blob(cid)?));
        let mut incoming = blobs.receive()?;
        io::copy(&mut source, &mut incoming).at("copy a blob to", &blobs.path(cid))?;
        match blobs.keep(incoming, cid) {
            Err(BlobError::Damaged(_)) => Err(BackupError::Changed(cid)),
            kept => Ok(kept.map(drop)?),
        }
    }
}

impl Existing {
    /// Whether the archive's last version, with these proofs, should follow what the mirror has.
    ///
    /// An entry's `withdrawn` flag is not signed. It must therefore neither take down a site that has a current
    /// version, nor keep a site down when a later import has the same version without the flag.
    fn is_overtaken_by(&self, site: &ArchivedSite, proofs: &[Proof]) -> bool {
        if self.has_current && site.is_withdrawn {
            return false;
        }
        let is_imported = self.newest.as_ref().is_some_and(|newest| newest.imported);
        let revives = is_imported && !self.has_current && !site.is_withdrawn && !self.is_deleted_since;
        let orders = Vec::from_iter(compare_revisions(proofs, &self.proofs));
        let is_none_older = orders.iter().all(|order| order.is_ge());
        let is_any_newer = orders.iter().any(|order| order.is_gt());
        self.proofs.is_empty() || (is_none_older && (is_any_newer || revives))
    }
}

/// How the commits of the accounts that both have compare with the `stored` ones.
fn compare_revisions<'a>(proofs: &'a [Proof], stored: &'a [StoredProof]) -> impl Iterator<Item = Ordering> + 'a {
    proofs.iter().filter_map(|proof| {
        let stored = stored.iter().find(|stored| stored.did == *proof.did())?;
        Some(proof.commit.rev().cmp(&stored.rev))
    })
}

/// Why a version that an archive serves would not be served here.
fn reason_not_to_serve(facts: &SiteFacts) -> Option<String> {
    // The version that is being imported is the confirmation.
    let facts = SiteFacts {
        is_unconfirmed: false,
        ..facts.clone()
    };
    match facts.hidden() {
        Some(reason) => Some(reason.to_string()),
        None => facts.is_pinned.then(|| "the site is pinned at another version".into()),
    }
}

async fn is_deleted_since(snapshot: &mut Snapshot, name: &SiteName, proofs: &[Proof]) -> Result<bool, StoreError> {
    let archived_at = proofs
        .iter()
        .find(|proof| *proof.did() == name.did)
        .map(|proof| proof.commit.rev());
    match snapshot.account(&name.did).await? {
        Some(account) if account.rev.as_ref() > archived_at => snapshot.proves_deletion(&account, &name.rkey).await,
        _ => Ok(false),
    }
}
