//! Writes a version into its site's history. Builds, imports and partial copies all end here.
//!
//! The caller has checked the proofs and stored the blobs. It takes a name from [`DataDir::next_version`], has the
//! file's content made by [`DataDir::describe_version`], and hands that to [`DataDir::keep_version`]. That goes in
//! this order:
//!
//! 1. The version's file is written under a temporary name.
//! 2. It is flushed, together with the new blobs.
//! 3. It gets its real name, and that name is flushed.
//! 4. The index hears of it.
//!
//! So neither a kill nor a power cut leaves anything that refers to what is not there.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::DataDir;
use super::ledger::decisions::SiteDecisions;
use super::ledger::version::{Draft, NewVersion, StoredProof, Summary, encode_inventory};
use super::ledger::{Key, VersionName};
use super::store::{Addition, BuiltTree, Site, StoreError, VersionError};
use crate::atproto::Cid;
use crate::clock::Timestamp;
use crate::disk::{At, DiskError, unblock};
use crate::wisp::inventory::Inventory;
use crate::wisp::proof::Proof;

/// A version whose file has been written under a temporary name, with what the index needs of it.
struct DraftedVersion {
    draft: Draft,
    summary: Summary,
    blobs: BTreeSet<Cid>,
}

/// A version's file that has just got its real name.
struct NamedFile {
    /// False if it took the place of another, as when a damaged file is written again.
    is_new: bool,
    /// The directories to flush, so that the name lasts.
    unflushed: Vec<PathBuf>,
}

impl DataDir {
    /// The name of the site's next version. A number is never used twice, even if its version has expired.
    pub async fn next_version(&self, site: &Site) -> Result<VersionName, StoreError> {
        let key = Key::of_site(&site.name);
        let decided: SiteDecisions = self.store.database.decided(key).await?;
        let highest_past = decided.expired.highest().max(decided.retracted_up_to);
        let highest = site.newest_number.max(highest_past);

        let mut name = VersionName {
            site: key,
            epoch: decided.epoch,
            number: highest + 1,
        };
        // A file that is too damaged to be indexed still owns its number.
        while self.store.ledger.has_version(name) {
            name.number += 1;
        }
        Ok(name)
    }

    /// The content of the file of a plain version: one that is whole, came from the records, and lists no changes.
    /// The caller sets the fields in which its version differs.
    pub fn describe_version(
        &self,
        site: &Site,
        name: VersionName,
        published_at: Timestamp,
        inventory: &Inventory,
        proofs: &[Proof],
    ) -> Result<NewVersion, DiskError> {
        let path = self.store.ledger.version_path(name);
        let mut stored_proofs = Vec::new();
        for proof in proofs {
            stored_proofs.push(StoredProof::of(proof).at("write", &path)?);
        }
        let encoded_inventory = encode_inventory(inventory).at("write", &path)?;

        let summary = Summary {
            did: site.name.did.clone(),
            rkey: site.name.rkey.clone(),
            epoch: name.epoch,
            number: name.number,
            published_at,
            files: inventory.files.len() as u64,
            size: inventory.size(),
            accounts: stored_proofs.iter().map(StoredProof::contributor).collect(),
            gaps: BTreeSet::new(),
            imported: false,
            withdrawn: false,
        };
        Ok(NewVersion {
            summary,
            blobs: inventory.blobs(),
            inventory: encoded_inventory,
            proofs: stored_proofs,
            changes: None,
            lacks: Vec::new(),
        })
    }

    /// Writes the version's file and indexes it, with the `tree` that is about to be served for it.
    /// `unflushed` are the paths of its new blobs and of that tree.
    pub async fn keep_version(
        &self,
        site: &Site,
        version: NewVersion,
        tree: Option<&BuiltTree>,
        mut unflushed: Vec<PathBuf>,
    ) -> Result<(), VersionError> {
        let name = version.summary.name();
        let DraftedVersion { draft, summary, blobs } = self.write_draft(version).await?;
        unflushed.push(draft.path().to_owned());
        self.flush(unflushed).await.map_err(StoreError::from)?;

        let named = self.name_draft(draft, name).await?;
        let addition = Addition::Version {
            summary: &summary,
            blobs: &blobs,
        };
        let indexed = match self.flush(named.unflushed).await {
            Ok(()) => self.store.builds.record_build(site.id, addition, tree).await,
            Err(error) => Err(VersionError::Store(error.into())),
        };

        if named.is_new && matches!(indexed, Err(VersionError::Store(_))) {
            // The build is tried again, and each attempt on a full disk would otherwise leave one more version.
            self.store.ledger.remove_version(name).map_err(StoreError::from)?;
        }
        indexed
    }

    async fn write_draft(&self, version: NewVersion) -> Result<DraftedVersion, StoreError> {
        let ledger = self.store.ledger.clone();
        unblock(move || {
            let draft = ledger.draft(&version)?;
            Ok(DraftedVersion {
                draft,
                summary: version.summary,
                blobs: version.blobs,
            })
        })
        .await
    }

    async fn name_draft(&self, draft: Draft, name: VersionName) -> Result<NamedFile, StoreError> {
        let ledger = self.store.ledger.clone();
        unblock(move || {
            let is_new = !ledger.has_version(name);
            let unflushed = ledger.keep(draft)?;
            Ok(NamedFile { is_new, unflushed })
        })
        .await
    }
}
