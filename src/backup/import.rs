//! Publishes the sites of an archive, each as its site's next version.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::io::Read;
use std::sync::Arc;

pub use super::reader::Archive;
use super::reader::{ProvenSite, bad};
use super::{BUFFER_SIZE, BackupError, Progress};
use crate::atproto::Cid;
use crate::build::{self, BuildError, Content, Stager};
use crate::clock;
use crate::data::DataDir;
use crate::data::blobs::BlobError;
use crate::data::quota::Claim;
use crate::data::store::{BuildOutcome, Origin, Retention, Site, Snapshot, StoreError, StoredProof};
use crate::disk::unblock;
use crate::limit::Limits;
use crate::wisp::SiteName;
use crate::wisp::expand::expand;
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
        let reader = importer.clone();
        let site = unblock(move || reader.archive.site(entry, limits)).await?;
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
    async fn import_site(self: &Arc<Self>, site: ProvenSite) -> Result<Imported, BackupError> {
        let (store, ProvenSite { name, entry, proofs, layout }) = (&self.data.store, site);
        let layout = match layout {
            Ok(layout) => layout,
            Err(limit) => return Ok(Imported::Failed(limit.to_string())),
        };
        let (blobs, mut snapshot) = (layout.blobs(), store.snapshot().await?);
        let kept = snapshot.kept_site(&name).await?;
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
        let revives = !has_current && !entry.withdrawn && newest.is_some_and(|newest| newest.imported);
        let is_deleted = is_deleted_since(&mut snapshot, &name, &proofs).await?;
        if (has_current && entry.withdrawn) || !is_newer(&proofs, &stored, revives && !is_deleted) {
            // An old archive may still hold blobs that the mirror has lost.
            let mut used = BTreeSet::new();
            for cid in blobs {
                used.extend(snapshot.is_blob_used(cid).await?.then_some(cid));
            }
            return self.copy_blobs(used).await.map(Imported::NotNewer);
        }
        let (mut servable, mut withheld) = (Vec::new(), Vec::new());
        for proof in proofs {
            let live = snapshot.account(proof.did()).await?.and_then(|account| account.document());
            let earlier =
                || Some(stored.iter().find(|it| it.did == *proof.did())?.open().ok()?.commit.document().clone());
            let known = live.or_else(earlier);
            if known.is_some_and(|known| !proof.commit.is_signed_by(&known)) {
                let did = proof.did();
                return Ok(Imported::Failed(format!(
                    "this mirror knows another key for {did}; import into an empty data directory to trust the archive's"
                )));
            }
            let is_withheld = *proof.did() != name.did && snapshot.is_hidden(proof.did()).await?;
            if is_withheld { &mut withheld } else { &mut servable }.push(proof);
        }
        drop(snapshot);
        let layout = if withheld.is_empty() {
            layout
        } else {
            expand(&proof::gather(&name, &servable, self.limits).map_err(bad)?).map_err(bad)?
        };

        for proof in servable.iter().chain(&withheld) {
            let claimed = proof.commit.document().claimed_handle.as_ref();
            let was_verified =
                entry.accounts.iter().any(|account| account.did == *proof.did() && account.handle.as_ref() == claimed);
            store.add_imported_account(proof.did(), claimed.filter(|_| was_verified)).await?;
        }
        let site = store.add_imported_site(&name, self.retention).await?;
        let is_withdrawn = is_deleted || entry.withdrawn;
        let published_at = clock::parse(&entry.published_at).unwrap_or(0).min(clock::now());
        let reserved = async {
            let content = Content { layout, proofs: servable, withheld };
            store.reserve(&site, &blobs, content.least_cost(), &self.limits).await?;
            let missing = blobs.iter().filter(|cid| self.data.blobs.size(**cid).is_none());
            let size = missing.filter_map(|cid| self.archive.blob(*cid).ok()).map(|blob| blob.limit()).sum();
            let claim = content.claim(&self.data, &site, &self.limits, size).await?;
            Ok::<_, BuildError>((content, claim))
        };
        let published = match reserved.await {
            Ok((content, claim)) => {
                self.copy_blobs(blobs.clone()).await?;
                claim.iter().for_each(|claim| blobs.iter().for_each(|cid| claim.downloaded(*cid)));
                self.publish(&site, content, claim, Origin::Archive { published_at, is_withdrawn }).await
            }
            Err(error) => Err(error),
        };
        let (outcome, imported) = match (published, site.facts.hidden()) {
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
            (Ok(()), _) if entry.withdrawn => {
                (BuildOutcome::Deleted, Imported::Kept("it was not being served when archived".into()))
            }
            (Ok(()), Some(reason)) => (BuildOutcome::Current, Imported::Kept(reason.to_string())),
            (Ok(()), None) => (BuildOutcome::Current, Imported::Served),
        };
        store.finish_build(site.id, &outcome).await?;
        if !matches!(imported, Imported::Failed(_)) {
            // The records that the mirror already has may be newer than the archive, so the builder must compare them.
            store.reconsider(site.id).await?;
        }
        Ok(imported)
    }

    async fn publish(
        &self,
        site: &Site,
        content: Content,
        claim: Option<Arc<Claim>>,
        origin: Origin,
    ) -> Result<(), BuildError> {
        let (data, limits, cancel) = (self.data.clone(), self.limits, self.progress.stop.clone());
        let staged = Stager { data, site: site.clone(), origin, limits, cancel, claim }.stage(content, None).await?;
        build::publish(&self.data, site, staged, &limits).await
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
