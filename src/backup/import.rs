//! Publishes the sites of an archive, each as its site's next version, or with their history.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::io::Read;
use std::sync::Arc;

use super::format::VersionEntry;
use super::reader::{Archive, ArchivedSite, ProvenVersion};
use super::{BUFFER_SIZE, BackupError, Progress, bad};
use crate::atproto::{Cid, Did};
use crate::build::{self, BuildError, Content, Stager};
use crate::clock;
use crate::data::DataDir;
use crate::data::blobs::BlobError;
use crate::data::store::{BuildOutcome, Origin, Retention, Site, Snapshot, StoreError, StoredProof};
use crate::disk::unblock;
use crate::limit::Limits;
use crate::wisp::SiteName;
use crate::wisp::expand::{Layout, expand};
use crate::wisp::proof::{self, Proof};

/// The outcome of importing one site.
#[derive(Debug)]
pub enum Imported {
    Served,
    /// The site is stored and can be exported, but is not served. Holds the reason.
    Kept(String),
    /// The mirror already has this version or a later one. Holds the number of lost or damaged blobs
    /// that were restored from the archive.
    NotNewer(u64),
    Failed(String),
}

/// Imports every site in the archive. `data` must have been opened with the writer's lock.
pub async fn import(
    data: &Arc<DataDir>,
    archive: Archive,
    limits: Limits,
    retention: Retention,
    progress: &Progress,
) -> Result<Vec<(SiteName, Imported)>, BackupError> {
    let importer = Arc::new(Importer { data: data.clone(), archive, limits, retention, progress: progress.clone() });
    let mut outcomes = Vec::new();
    for entry in importer.archive.sites.iter().copied() {
        progress.check_stop()?;
        let site = importer.archive.site(entry)?;
        outcomes.push((site.name.clone(), importer.import_site(site).await?));
    }
    Ok(outcomes)
}

/// What the imports of all sites in one archive share.
struct Importer {
    data: Arc<DataDir>,
    archive: Archive,
    limits: Limits,
    retention: Retention,
    progress: Progress,
}

impl Importer {
    async fn import_site(self: &Arc<Self>, mut site: ArchivedSite) -> Result<Imported, BackupError> {
        let (store, name, last) =
            (&self.data.store, &site.name, site.versions.pop().ok_or_else(|| bad("a site has no version"))?);
        let ProvenVersion { proofs, layout } = self.prove(name, &last).await?;
        let layout = match layout {
            Ok(layout) => layout,
            Err(limit) => return Ok(Imported::Failed(limit.to_string())),
        };
        let mut snapshot = store.snapshot().await?;
        let kept = snapshot.kept_site(name).await?;
        let newest = match &kept {
            Some(kept) => snapshot.versions(kept.id).await?.pop(),
            None => None,
        };
        let stored = match &newest {
            Some(newest) => snapshot.proofs(newest.id).await?,
            None => Vec::new(),
        };
        // An entry's `withdrawn` flag is not signed. It must therefore neither take down a site that has a current
        // version, nor keep a site down when a later import has the same version without the flag.
        let has_current = kept.is_some_and(|kept| kept.facts.last_good.is_some());
        let revives = !has_current && !site.is_withdrawn && newest.as_ref().is_some_and(|newest| newest.imported);
        let is_deleted = is_deleted_since(&mut snapshot, name, &proofs).await?;
        if (has_current && site.is_withdrawn) || !is_newer(&proofs, &stored, revives && !is_deleted) {
            drop(snapshot);
            return self.mend_blobs(&site, layout).await.map(Imported::NotNewer);
        }
        for proof in &proofs {
            let live = snapshot.account(proof.did()).await?.and_then(|account| account.document());
            let earlier =
                || Some(stored.iter().find(|it| it.did == *proof.did())?.open().ok()?.commit.document().clone());
            // A log that proves the archive's key shows that it may have replaced the key of an earlier import.
            let is_proven =
                self.archive.identities.by_account.get(proof.did()).is_some_and(|identity| identity.is_proven());
            if live.or_else(|| earlier().filter(|_| !is_proven)).is_some_and(|known| !proof.commit.is_signed_by(&known))
            {
                let did = proof.did();
                return Ok(Imported::Failed(format!(
                    "this mirror knows another key for {did}; import into an empty data directory to trust the archive's"
                )));
            }
        }
        drop(snapshot);

        // The archive's numbers mean nothing beside versions that this mirror has numbered itself.
        let highest = newest.as_ref().map_or(0, |newest| newest.number);
        let keeps_numbers = newest.is_none_or(|newest| newest.imported) && last.number > Some(highest);
        if !keeps_numbers && !site.versions.is_empty() {
            tracing::warn!(site = %name, "its earlier versions are left out, since this mirror has a history of its own");
        }
        let earlier =
            Vec::from_iter(site.versions.iter().filter(|version| keeps_numbers && version.number > Some(highest)));
        self.add_accounts(&last, &proofs).await?;
        let row = store.add_imported_site(name, self.retention, site.versions.len() as u32 + 1).await?;
        let origin = |version: &VersionEntry, is_withdrawn: bool| {
            let published_at = clock::parse(&version.published_at).unwrap_or(0).min(clock::now());
            Origin::Archive { published_at, is_withdrawn, number: version.number.filter(|_| keeps_numbers) }
        };
        let published = async {
            for version in earlier {
                let ProvenVersion { proofs, layout } = self.prove(name, version).await?;
                if let Some(did) = self.signed_by_unknown_key(&proofs, &last).await? {
                    let number = version.number.unwrap_or_default();
                    tracing::warn!(site = %name, "version {number} is left out, since its key is not known to be {did}'s");
                    continue;
                }
                self.add_accounts(version, &proofs).await?;
                // Beside a version that is served, each takes its place for a moment, as it once did.
                let built = match layout {
                    Ok(layout) => self.publish(row.id, proofs, layout, origin(version, !has_current)).await?,
                    Err(limit) => Err(limit.into()),
                };
                if built.is_err() {
                    return Ok(built);
                }
            }
            self.publish(row.id, proofs, layout, origin(&last, is_deleted || site.is_withdrawn)).await
        };
        let (outcome, imported) = match (published.await?, row.facts.hidden()) {
            (Err(error), _) => {
                self.progress.check_stop()?;
                let failed = BuildOutcome::Failed {
                    failure: error.failure(),
                    attempts: 1,
                    retry_at: None,
                    resync: None,
                    keeps_downloads: false,
                };
                (failed, Imported::Failed(error.to_string()))
            }
            (Ok(()), _) if is_deleted => (BuildOutcome::Deleted, Imported::Kept("it has been deleted since".into())),
            (Ok(()), _) if site.is_withdrawn => {
                (BuildOutcome::Deleted, Imported::Kept("it was not being served when archived".into()))
            }
            (Ok(()), Some(reason)) => (BuildOutcome::Current, Imported::Kept(reason.to_string())),
            (Ok(()), None) => (BuildOutcome::Current, Imported::Served),
        };
        store.finish_build(row.id, &outcome).await?;
        if !matches!(imported, Imported::Failed(_)) {
            // The records that the mirror already has may be newer than the archive, so the builder must compare them.
            store.reconsider(row.id).await?;
        }
        Ok(imported)
    }

    async fn prove(self: &Arc<Self>, name: &SiteName, version: &VersionEntry) -> Result<ProvenVersion, BackupError> {
        let (importer, name, version) = (self.clone(), name.clone(), version.clone());
        unblock(move || importer.archive.version(&name, &version, importer.limits)).await
    }

    /// No `sync` ever checks an earlier version, so it is held to what is known now: the log that comes with the `last`
    /// version, or else the account's live key. Returns an account whose commit fails that.
    async fn signed_by_unknown_key(&self, proofs: &[Proof], last: &VersionEntry) -> Result<Option<Did>, BackupError> {
        for proof in proofs {
            let did = proof.did();
            let log = last.accounts.iter().find(|account| account.did == *did).and_then(|account| account.log);
            let is_known = match log.and_then(|cid| self.archive.identities.sound_log(did, cid)) {
                Some(log) => proof.commit.is_authorised_by(log),
                None => {
                    let account = self.data.store.snapshot().await?.account(did).await?;
                    account.and_then(|account| account.document()).is_none_or(|live| proof.commit.is_signed_by(&live))
                }
            };
            if !is_known {
                return Ok(Some(did.clone()));
            }
        }
        Ok(None)
    }

    async fn add_accounts(&self, version: &VersionEntry, proofs: &[Proof]) -> Result<(), BackupError> {
        for account in &version.accounts {
            let proof = proofs.iter().find(|proof| *proof.did() == account.did);
            let claimed = proof.and_then(|proof| proof.commit.document().claimed_handle.as_ref());
            self.data
                .store
                .add_imported_account(&account.did, claimed.filter(|_| account.handle.as_ref() == claimed))
                .await?;
            let is_proven =
                self.archive.identities.by_account.get(&account.did).is_some_and(|identity| identity.is_proven());
            if let Some(log) = account.log.filter(|_| is_proven) {
                self.data.store.add_imported_log(&account.did, &self.archive.log(log)?).await?;
            }
        }
        Ok(())
    }

    /// Builds and records one version. The inner error fails only this site.
    async fn publish(
        self: &Arc<Self>,
        site_id: i64,
        proofs: Vec<Proof>,
        layout: Layout,
        origin: Origin,
    ) -> Result<Result<(), BuildError>, BackupError> {
        let (data, limits, site) = (&self.data, self.limits, self.data.store.site(site_id).await?);
        let content = self.without_hidden_accounts(&site, proofs, layout).await?;
        let blobs = content.layout.blobs();
        let reserved = async {
            data.store.reserve(&site, &blobs, content.least_cost(), &limits).await?;
            let missing = blobs.iter().filter(|cid| data.blobs.size(**cid).is_none());
            content
                .claim(
                    data,
                    &site,
                    &limits,
                    missing.filter_map(|cid| self.archive.blob(*cid).ok()).map(|blob| blob.limit()).sum(),
                )
                .await
        };
        let claim = match reserved.await {
            Ok(claim) => claim,
            Err(error) => return Ok(Err(error)),
        };
        self.copy_blobs(blobs.clone()).await?;
        claim.iter().for_each(|claim| blobs.iter().for_each(|cid| claim.downloaded(*cid)));
        let stager = Stager {
            data: data.clone(),
            site: site.clone(),
            origin,
            limits,
            cancel: self.progress.stop.clone(),
            claim,
        };
        Ok(async { build::publish(data, &site, stager.stage(content, None).await?, &limits).await }.await)
    }

    async fn without_hidden_accounts(
        &self,
        site: &Site,
        proofs: Vec<Proof>,
        layout: Layout,
    ) -> Result<Content, BackupError> {
        let (mut snapshot, mut servable, mut withheld) = (self.data.store.snapshot().await?, Vec::new(), Vec::new());
        for proof in proofs {
            let is_withheld = *proof.did() != site.name.did && snapshot.is_hidden(proof.did()).await?;
            if is_withheld { &mut withheld } else { &mut servable }.push(proof);
        }
        let layout = match withheld.is_empty() {
            true => layout,
            false => expand(&proof::gather(&site.name, &servable, self.limits).map_err(bad)?).map_err(bad)?,
        };
        Ok(Content { layout, proofs: servable, withheld })
    }

    /// An old archive may still hold blobs that the mirror has lost. Returns how many it restored.
    async fn mend_blobs(self: &Arc<Self>, site: &ArchivedSite, last: Layout) -> Result<u64, BackupError> {
        let mut blobs = last.blobs();
        for version in &site.versions {
            blobs.extend(self.prove(&site.name, version).await?.layout.iter().flat_map(Layout::blobs));
        }
        let (mut snapshot, mut used) = (self.data.store.snapshot().await?, BTreeSet::new());
        for cid in blobs {
            used.extend(snapshot.is_blob_used(cid).await?.then_some(cid));
        }
        self.copy_blobs(used).await
    }

    async fn copy_blobs(self: &Arc<Self>, cids: BTreeSet<Cid>) -> Result<u64, BackupError> {
        let importer = self.clone();
        unblock(move || cids.into_iter().map(|cid| importer.copy_blob(cid).map(u64::from)).sum()).await
    }

    /// Copies a blob from the archive, unless the blob store has an intact copy. Returns whether it copied.
    fn copy_blob(&self, cid: Cid) -> Result<bool, BackupError> {
        let blobs = &self.data.blobs;
        if blobs.open(cid).and_then(|stored| stored.finish()).is_ok() {
            return Ok(false);
        }
        let (mut source, mut incoming) = (self.progress.watch(self.archive.blob(cid)?), blobs.receive()?);
        let mut buffer = vec![0; BUFFER_SIZE];
        while let length @ 1.. = source.read(&mut buffer).map_err(bad)? {
            incoming.write(&buffer[..length])?;
        }
        match blobs.keep(incoming, cid) {
            Err(BlobError::Damaged(_)) => Err(BackupError::Changed(cid)),
            kept => Ok(kept.map(|_| true)?),
        }
    }
}

/// Returns whether `proofs` are newer than those of the stored version: no account's commit is older,
/// and at least one is newer. With `or_same`, none has to be newer.
fn is_newer(proofs: &[Proof], stored: &[StoredProof], or_same: bool) -> bool {
    let compare = |proof: &Proof| Some(proof.commit.rev().cmp(&stored.iter().find(|it| it.did == *proof.did())?.rev));
    let mut orders = proofs.iter().filter_map(compare);
    stored.is_empty() || (orders.clone().all(Ordering::is_ge) && (or_same || orders.any(Ordering::is_gt)))
}

async fn is_deleted_since(snapshot: &mut Snapshot, name: &SiteName, proofs: &[Proof]) -> Result<bool, StoreError> {
    let archived_at = proofs.iter().find(|proof| *proof.did() == name.did).map(|proof| proof.commit.rev());
    let Some(account) = snapshot.account(&name.did).await?.filter(|account| account.rev.as_ref() > archived_at) else {
        return Ok(false);
    };
    let Some(mut proof) = account.empty_proof()? else { return Ok(false) };
    Ok(snapshot.prove(&account, crate::wisp::Collection::Fs, &name.rkey, &mut proof).await?.is_none())
}
