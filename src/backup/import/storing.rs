//! Stores an archive's accounts, versions and blobs.
//!
//! A version goes through the builder's [`Intake`], as one from the network does. An import supplies only what
//! differs: the blobs are copied from the archive, and the version brings its own date, number and standing.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use super::decisions::{ImportFacts, Numbering, Placing, Standing, reason_not_to_serve};
use super::{Importer, proof_of};
use crate::atproto::Cid;
use crate::backup::format::VersionEntry;
use crate::backup::reader::{ArchivedSite, ProvenVersion};
use crate::backup::{BUFFER_SIZE, BackupError, bad};
use crate::builder::{Announcer, Blueprint, BuildError, Gain, Intake, Origin, Purpose, Supplier, Terms};
use crate::clock;
use crate::data::blobs::BlobError;
use crate::data::store::{Site, SiteId, StoreError};
use crate::disk::{At, unblock};
use crate::wisp::proof::Proof;

/// Why a version could not be added, sorted by how much it stops.
pub(super) enum AddError {
    /// Only this site fails, and the import goes on with the next.
    OfSite(BuildError),
    OfImport(BackupError),
}

impl From<BuildError> for AddError {
    fn from(error: BuildError) -> Self {
        Self::OfSite(error)
    }
}

impl From<BackupError> for AddError {
    fn from(error: BackupError) -> Self {
        Self::OfImport(error)
    }
}

impl From<StoreError> for AddError {
    fn from(error: StoreError) -> Self {
        Self::OfImport(error.into())
    }
}

impl Importer {
    /// Adds the site's versions, oldest first. Returns what the last one added to the history.
    pub(super) async fn add_versions(
        self: &Arc<Self>,
        site: &ArchivedSite,
        row: &Site,
        facts: ImportFacts,
    ) -> Result<Gain, AddError> {
        let (last, history) = site.versions.split_last().ok_or_else(|| bad("a site has no version"))?;
        let lowest_free = self.workspace.data.next_version(row).await?.number;
        let numbering = facts.numbering(last.number, lowest_free);
        if numbering == Numbering::Next && !history.is_empty() {
            tracing::warn!("its earlier versions are left out, since this mirror has a history of its own");
        }

        for version in history {
            let Some(placing) = facts.place_earlier(numbering, version.number) else {
                continue;
            };
            let proven = self.prove(&site.name, version).await?;
            if let Some(did) = self.signed_by_unknown_key(&proven.proofs, last).await? {
                let number = version.number.unwrap_or_default();
                tracing::warn!("version {number} is left out, since its key is not known to be {did}'s");
                continue;
            }
            self.add_accounts(version, &proven.proofs).await?;
            self.add_version(row.id, version, proven, placing).await?;
        }

        // The archive's record of a past deletion is a number, so it holds only where the archive's numbers do.
        let placing = facts.place_last(numbering, last.number);
        if let Some(retracted_up_to) = site.retracted_up_to
            && let Some(last_number) = placing.number
            && !facts.has_last_good
        {
            let retracted_up_to = retracted_up_to.min(last_number - 1);
            self.imports.retract_imported(row.id, retracted_up_to).await?;
        }

        let proven = self.prove(&site.name, last).await?;
        self.add_version(row.id, last, proven, placing).await
    }

    /// Adds the accounts that a version draws on, with their handles and audit logs as far as those can be believed.
    pub(super) async fn add_accounts(&self, version: &VersionEntry, proofs: &[Proof]) -> Result<(), BackupError> {
        for account in &version.accounts {
            let did = &account.did;
            let claimed = proof_of(proofs, did).and_then(|proof| proof.commit.document().claimed_handle.as_ref());
            let handle = account.handle.as_ref().filter(|handle| Some(*handle) == claimed);
            self.imports.add_imported_account(did, handle, claimed).await?;

            if let Some(log_cid) = account.log
                && self.is_proven(did)
            {
                let log = self.archive.log(log_cid)?;
                self.imports.add_imported_log(did, &log).await?;
            }
        }
        Ok(())
    }

    async fn add_version(
        self: &Arc<Self>,
        site_id: SiteId,
        entry: &VersionEntry,
        proven: ProvenVersion,
        placing: Placing,
    ) -> Result<Gain, AddError> {
        // The site is read for each version, since the one before has changed it.
        let site = self.workspace.builds.site(site_id).await?;
        let layout = proven.layout.map_err(BuildError::Site)?;
        let blueprint = self.without_purged_accounts(&site.name, proven.proofs, layout).await?;

        let mut supplier = ArchiveSupplier {
            importer: self,
            site: &site,
            entry,
            placing,
            cids: blueprint.layout.blobs(),
        };
        let intake = Intake {
            workspace: &self.workspace,
            site: &site,
            limits: &self.config.limits,
        };
        let reserved = intake.reserve(blueprint).await?;
        intake.take_in(reserved, &mut supplier, &self.progress.stop).await
    }

    /// An old archive may still hold blobs that the mirror has lost. Returns how many it restored.
    pub(super) async fn mend_blobs(self: &Arc<Self>, site: &ArchivedSite) -> Result<u64, BackupError> {
        let mut archived = BTreeSet::new();
        for version in &site.versions {
            let proven = self.prove(&site.name, version).await?;
            if let Ok(layout) = proven.layout {
                archived.extend(layout.blobs());
            }
        }

        let mut snapshot = self.workspace.database.snapshot().await?;
        let mut used = BTreeSet::new();
        for cid in archived {
            if snapshot.is_blob_used(cid).await? {
                used.insert(cid);
            }
        }
        drop(snapshot);

        let data = &self.workspace.data;
        let mended = self.copy_blobs(used).await?;
        let unflushed = mended.iter().flat_map(|cid| data.blobs.flush_list(*cid)).collect();
        data.flush(unflushed).await?;
        Ok(mended.len() as u64)
    }

    /// Copies each blob from the archive, unless the blob store has an intact copy. Returns those that it copied.
    async fn copy_blobs(self: &Arc<Self>, cids: BTreeSet<Cid>) -> Result<Vec<Cid>, BackupError> {
        let importer = self.clone();
        unblock(move || {
            let wanted: Vec<Cid> = cids.into_iter().filter(|cid| !importer.has_intact_blob(*cid)).collect();
            for cid in &wanted {
                importer.copy_blob(*cid)?;
            }
            Ok(wanted)
        })
        .await
    }

    /// This hashes the stored blob, and blocks.
    fn has_intact_blob(&self, cid: Cid) -> bool {
        let stored = self.workspace.data.blobs.open(cid);
        stored.is_ok_and(|stored| stored.finish().is_ok())
    }

    /// This blocks.
    fn copy_blob(&self, cid: Cid) -> Result<(), BackupError> {
        let blobs = &self.workspace.data.blobs;
        let archived = self.progress.watch(self.archive.blob(cid)?);
        let mut source = io::BufReader::with_capacity(BUFFER_SIZE, archived);
        let mut incoming = blobs.receive()?;
        io::copy(&mut source, &mut incoming).at("copy a blob to", &blobs.path(cid))?;

        match blobs.keep(incoming, cid) {
            Ok(_size) => Ok(()),
            // It matched its hash when the archive was opened.
            Err(BlobError::Damaged(_)) => Err(BackupError::Changed(cid)),
            Err(error) => Err(error.into()),
        }
    }
}

/// Supplies one version from the archive.
struct ArchiveSupplier<'a> {
    importer: &'a Arc<Importer>,
    site: &'a Site,
    entry: &'a VersionEntry,
    placing: Placing,
    /// All of the version's blobs.
    cids: BTreeSet<Cid>,
}

impl Supplier for ArchiveSupplier<'_> {
    type Error = AddError;

    fn missing_size(&self) -> u64 {
        let blobs = &self.importer.workspace.data.blobs;
        let mut size = 0;
        for &cid in &self.cids {
            if blobs.size(cid).is_none()
                && let Ok(archived) = self.importer.archive.blob(cid)
            {
                size += archived.limit();
            }
        }
        size
    }

    async fn store_blobs(&mut self, announcer: Announcer) -> Result<(), AddError> {
        self.importer.copy_blobs(self.cids.clone()).await?;
        for &cid in &self.cids {
            announcer.announce(cid);
        }
        Ok(())
    }

    async fn terms(&self, blueprint: &Blueprint) -> Result<Terms, AddError> {
        let is_current = self.placing.standing == Standing::Current;
        let is_servable = is_current && reason_not_to_serve(&self.site.facts).is_none();
        // A hidden contributor's files are kept with the version. The builder then serves the version without them.
        let has_hidden_account = self.has_hidden_account(&blueprint.proofs).await?;
        let purpose = if is_servable && !has_hidden_account {
            Purpose::Serve
        } else {
            Purpose::KeepOnly
        };

        // Nobody has signed the date, so it may be malformed or lie in the future.
        let claimed_date = clock::parse(&self.entry.published_at).unwrap_or(0);
        let origin = Origin::Archive {
            published_at: claimed_date.min(clock::now()),
            is_withdrawn: self.placing.standing == Standing::Withdrawn,
            number: self.placing.number,
        };
        Ok(Terms { origin, purpose })
    }
}

impl ArchiveSupplier<'_> {
    async fn has_hidden_account(&self, proofs: &[Proof]) -> Result<bool, StoreError> {
        let mut is_any_hidden = false;
        for proof in proofs {
            let mut snapshot = self.importer.workspace.database.snapshot().await?;
            is_any_hidden |= snapshot.is_hidden(proof.did()).await?;
        }
        Ok(is_any_hidden)
    }
}
