//! A version's file: what an author published, with its proofs, its number and its date.
//!
//! It says nothing of what is served, so hiding an account or pinning the site never changes it. The parts that
//! are read most come first: the summary for the index, and the list of blobs for garbage collection.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tempfile::TempPath;

use super::sealed::{read_part, seal};
use super::{Key, Ledger, LedgerError, VERSIONS, VersionName};
use crate::atproto::{Cid, Did, Rev, Rkey};
use crate::clock::Timestamp;
use crate::disk::{self, At, DiskError};
use crate::wisp::SiteName;
use crate::wisp::expand::Lack;
use crate::wisp::inventory::{Changes, Inventory};
use crate::wisp::proof::{Proof, ProofError};

const SUMMARY: &str = "version";
const BLOBS: &str = "blobs";
const INVENTORY: &str = "files";
const PROOFS: &str = "proofs";
const CHANGES: &str = "changes";
const LACKS: &str = "lacks";

/// All that the index needs to know of a version, apart from its blobs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    pub did: Did,
    pub rkey: Rkey,
    pub epoch: u64,
    pub number: u64,
    pub published_at: Timestamp,
    pub files: u64,
    pub size: u64,
    /// The accounts that the version draws on, its own included.
    pub accounts: Vec<Contributor>,
    /// The accounts that its records refer to, and whose files it lacks because they were hidden.
    pub gaps: BTreeSet<Did>,
    /// It came from an archive.
    pub imported: bool,
    /// The archive's mirror was not serving it.
    pub withdrawn: bool,
}

/// An account that a version draws on, with the revision of the commit that proves its records.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contributor {
    pub did: Did,
    pub rev: Rev,
}

impl Summary {
    pub fn site(&self) -> SiteName {
        SiteName {
            did: self.did.clone(),
            rkey: self.rkey.clone(),
        }
    }

    pub fn name(&self) -> VersionName {
        VersionName {
            site: Key::of_site(&self.site()),
            epoch: self.epoch,
            number: self.number,
        }
    }
}

/// A [`Proof`] as a version's file holds it.
#[derive(Clone, Debug, Serialize, Deserialize, sqlx::FromRow)]
pub struct StoredProof {
    pub did: Did,
    pub rev: Rev,
    #[serde(with = "serde_bytes")]
    document: Vec<u8>,
    #[serde(with = "serde_bytes")]
    car: Vec<u8>,
}

impl StoredProof {
    pub fn of(proof: &Proof) -> std::io::Result<Self> {
        Ok(Self {
            did: proof.did().clone(),
            rev: proof.commit.rev().clone(),
            document: proof.commit.document().json.to_vec(),
            car: proof.to_car()?,
        })
    }

    /// Parses the proof, and checks its signature again.
    pub fn open(&self) -> Result<Proof, ProofError> {
        Proof::open(&self.did, self.document.clone().into(), &self.car)
    }

    pub fn contributor(&self) -> Contributor {
        Contributor {
            did: self.did.clone(),
            rev: self.rev.clone(),
        }
    }
}

/// The content of a version's file, ready to be written.
pub struct NewVersion {
    pub summary: Summary,
    pub blobs: BTreeSet<Cid>,
    /// An [`Inventory`], from [`encode_inventory`].
    pub inventory: Vec<u8>,
    pub proofs: Vec<StoredProof>,
    /// `None` if it was not compared with the version before.
    pub changes: Option<Changes>,
    /// Empty, unless this is a partial copy.
    pub lacks: Vec<Lack>,
}

/// Leaves out the sizes of the gzip copies, which belong to the served tree.
pub fn encode_inventory(inventory: &Inventory) -> std::io::Result<Vec<u8>> {
    let mut published = inventory.clone();
    for file in published.files.values_mut() {
        file.gzip_size = None;
    }
    serde_ipld_dagcbor::to_vec(&published).map_err(std::io::Error::other)
}

/// A version's file that is complete but has no name yet. Dropping it removes it.
pub struct Draft {
    file: TempPath,
    name: VersionName,
}

impl Draft {
    /// Flush this, and the version's blobs, before [`Ledger::keep`].
    pub fn path(&self) -> &Path {
        &self.file
    }
}

impl Ledger {
    pub fn version_path(&self, name: VersionName) -> PathBuf {
        self.root.join(VERSIONS).join(name.site.shard()).join(name.to_string())
    }

    pub fn has_version(&self, name: VersionName) -> bool {
        self.version_path(name).exists()
    }

    pub fn draft(&self, version: &NewVersion) -> Result<Draft, DiskError> {
        let name = version.summary.name();
        let path = self.version_path(name);
        let blobs = Vec::from_iter(version.blobs.iter().flat_map(|cid| cid.to_bytes()));
        let proofs = serde_ipld_dagcbor::to_vec(&version.proofs).map_err(std::io::Error::other);
        let parts = [
            seal(SUMMARY, &serde_json::to_vec(&version.summary).at("write", &path)?),
            seal(BLOBS, &blobs),
            seal(INVENTORY, &version.inventory),
            seal(PROOFS, &proofs.at("write", &path)?),
            seal(CHANGES, &serde_json::to_vec(&version.changes).at("write", &path)?),
            seal(LACKS, &serde_json::to_vec(&version.lacks).at("write", &path)?),
        ];
        Ok(Draft {
            file: self.write_temporary(&parts.concat())?,
            name,
        })
    }

    /// Puts a flushed draft in its place. Returns the directories to flush before anything refers to the version.
    pub fn keep(&self, draft: Draft) -> Result<Vec<PathBuf>, DiskError> {
        self.put_in_place(draft.file, &self.version_path(draft.name))
    }

    pub fn remove_version(&self, name: VersionName) -> Result<(), DiskError> {
        disk::remove(&self.version_path(name))
    }

    /// Lists the version files of all sites, including any that have expired and are not removed yet.
    pub fn all_versions(&self) -> Result<BTreeSet<VersionName>, DiskError> {
        let mut names = BTreeSet::new();
        for shard in disk::children(&self.root.join(VERSIONS))? {
            if shard.is_dir() {
                names.extend(self.versions_in(&shard)?);
            }
        }
        Ok(names)
    }

    /// Like [`Self::all_versions`], for one site.
    pub fn versions_of(&self, site: Key) -> Result<BTreeSet<VersionName>, DiskError> {
        let in_shard = self.versions_in(&self.root.join(VERSIONS).join(site.shard()))?;
        Ok(in_shard.into_iter().filter(|name| name.site == site).collect())
    }

    fn versions_in(&self, shard: &Path) -> Result<Vec<VersionName>, DiskError> {
        let name_of = |path: &PathBuf| path.file_name()?.to_str()?.parse::<VersionName>().ok();
        Ok(disk::children(shard)?.iter().filter_map(name_of).collect())
    }

    pub fn summary(&self, name: VersionName) -> Result<Summary, LedgerError> {
        let summary: Summary = self.read_json(name, SUMMARY)?;
        if summary.name() != name {
            return Err(self.damaged(name, "it holds another version than its name says"));
        }
        Ok(summary)
    }

    pub fn blobs(&self, name: VersionName) -> Result<Vec<Cid>, LedgerError> {
        let bytes = self.read_part(name, BLOBS)?;
        let cids: Result<Vec<Cid>, _> = bytes.chunks(Cid::LENGTH).map(Cid::from_bytes).collect();
        cids.map_err(|error| self.damaged(name, error))
    }

    /// Like [`Self::blobs`], but if that list is damaged, the inventory stands in for it.
    pub fn needed_blobs(&self, name: VersionName) -> Result<Vec<Cid>, LedgerError> {
        match self.blobs(name) {
            Err(LedgerError::Damaged { .. }) => Ok(Vec::from_iter(self.inventory(name)?.blobs())),
            listed => listed,
        }
    }

    /// The version's files and directories as they were published, whoever is hidden now.
    pub fn inventory(&self, name: VersionName) -> Result<Inventory, LedgerError> {
        self.read_cbor(name, INVENTORY)
    }

    pub fn stored_proofs(&self, name: VersionName) -> Result<Vec<StoredProof>, LedgerError> {
        self.read_cbor(name, PROOFS)
    }

    /// The proofs of all of the version's accounts, each with its signature checked again.
    pub fn proofs(&self, name: VersionName) -> Result<Vec<Proof>, LedgerError> {
        let opened: Result<Vec<Proof>, _> = self.stored_proofs(name)?.iter().map(StoredProof::open).collect();
        opened.map_err(|error| self.damaged(name, error))
    }

    pub fn changes(&self, name: VersionName) -> Result<Option<Changes>, LedgerError> {
        self.read_json(name, CHANGES)
    }

    pub fn lacks(&self, name: VersionName) -> Result<Vec<Lack>, LedgerError> {
        self.read_json(name, LACKS)
    }

    /// Reads every part of the file, to find any damage.
    pub fn check_parts(&self, name: VersionName) -> Result<(), LedgerError> {
        for kind in [SUMMARY, BLOBS, INVENTORY, PROOFS, CHANGES, LACKS] {
            self.read_part(name, kind)?;
        }
        Ok(())
    }

    /// The error for a version whose file says something that cannot be right.
    pub fn damaged(&self, name: VersionName, cause: impl ToString) -> LedgerError {
        LedgerError::Damaged {
            path: self.version_path(name),
            cause: cause.to_string(),
        }
    }

    /// A bad sector counts as damage to this one version. Otherwise it would stop every collection and every archive.
    fn read_part(&self, name: VersionName, kind: &str) -> Result<Vec<u8>, LedgerError> {
        match read_part(&self.version_path(name), kind) {
            Err(LedgerError::Disk(error)) if error.is_bad_sector() => Err(self.damaged(name, error)),
            read => read,
        }
    }

    fn read_json<T: DeserializeOwned>(&self, name: VersionName, kind: &str) -> Result<T, LedgerError> {
        let bytes = self.read_part(name, kind)?;
        serde_json::from_slice(&bytes).map_err(|error| self.damaged(name, error))
    }

    fn read_cbor<T: DeserializeOwned>(&self, name: VersionName, kind: &str) -> Result<T, LedgerError> {
        let bytes = self.read_part(name, kind)?;
        serde_ipld_dagcbor::from_slice(&bytes).map_err(|error| self.damaged(name, error))
    }
}
