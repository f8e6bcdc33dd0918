//! A version's file: what an author published, with its proofs, its number and its date.
//!
//! It says nothing of what is served, so hiding an account or pinning the site never changes it. The parts that
//! are read most come first: the summary for the index, and the list of blobs for garbage collection.
//!
//! The file is written in two calls, [`Ledger::draft`] and [`Ledger::keep`]. The caller flushes in between, so that a
//! version never has a name before all of it is on the disk.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tempfile::TempPath;

use super::names::parse_file_name;
use super::sealed::{read_part, seal, unseal};
use super::{Key, Ledger, LedgerError, VERSIONS, VersionName};
use crate::atproto::{Cid, Did, Rev, Rkey, UnsupportedCid};
use crate::clock::Timestamp;
use crate::disk::{self, At, DiskError};
use crate::wisp::SiteName;
use crate::wisp::expand::Lack;
use crate::wisp::inventory::{Changes, Inventory};
use crate::wisp::proof::{Proof, ProofError};

// The kinds of the file's parts, in the order in which they are written.
const SUMMARY: &str = "version";
const BLOBS: &str = "blobs";
const INVENTORY: &str = "files";
const PROOFS: &str = "proofs";
const CHANGES: &str = "changes";
const LACKS: &str = "lacks";
const ALL_PARTS: [&str; 6] = [SUMMARY, BLOBS, INVENTORY, PROOFS, CHANGES, LACKS];

/// All that the index needs to know of a version, apart from its blobs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    pub did: Did,
    pub rkey: Rkey,
    pub epoch: u64,
    pub number: u64,
    /// When the mirror recorded it.
    pub published_at: Timestamp,
    /// The number of files.
    pub files: u64,
    /// Their total size in bytes, once decoded.
    pub size: u64,
    /// The accounts that the version draws on, its own included.
    pub accounts: Vec<Contributor>,
    /// The accounts that its records refer to, and whose files it lacks because they were hidden.
    pub gaps: BTreeSet<Did>,
    /// It came from an archive.
    pub imported: bool,
    /// It came in without being served, because the archive's mirror was not serving it.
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
    /// The account's DID document, which holds the key that signed the commit.
    #[serde(with = "serde_bytes")]
    document: Vec<u8>,
    /// The signed commit, the records that the site uses, and the tree nodes that lead to them.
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
        let document = self.document.clone().into();
        Proof::open(&self.did, document, &self.car)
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

/// Encodes the list of a version's files. It leaves out the sizes of the gzip copies, which belong to the served tree.
pub fn encode_inventory(inventory: &Inventory) -> std::io::Result<Vec<u8>> {
    let mut published = inventory.clone();
    for file in published.files.values_mut() {
        file.gzip_size = None;
    }
    serde_ipld_dagcbor::to_vec(&published).map_err(std::io::Error::other)
}

impl NewVersion {
    /// The bytes of the whole file.
    fn encode(&self) -> std::io::Result<Vec<u8>> {
        let summary = serde_json::to_vec(&self.summary)?;
        let blobs: Vec<u8> = self.blobs.iter().flat_map(|cid| cid.to_bytes()).collect();
        let proofs = serde_ipld_dagcbor::to_vec(&self.proofs).map_err(std::io::Error::other)?;
        let changes = serde_json::to_vec(&self.changes)?;
        let lacks = serde_json::to_vec(&self.lacks)?;

        let parts = [
            seal(SUMMARY, &summary),
            seal(BLOBS, &blobs),
            seal(INVENTORY, &self.inventory),
            seal(PROOFS, &proofs),
            seal(CHANGES, &changes),
            seal(LACKS, &lacks),
        ];
        Ok(parts.concat())
    }
}

/// Whose a version is and which blobs it needs, read from a copy of its file that is not in a ledger.
#[derive(PartialEq, Eq)]
pub struct VersionOutline {
    pub site: SiteName,
    pub published_at: Timestamp,
    pub blobs: Vec<Cid>,
}

impl VersionOutline {
    /// Returns `None` unless every part of the file is sound, and it is the version that `name` says.
    pub fn of_sound_file(name: VersionName, file: &[u8]) -> Option<Self> {
        for kind in ALL_PARTS {
            unseal(kind, file)?;
        }
        Self::of_file(name, file)
    }

    /// Like [`Self::of_sound_file`], but takes no notice of damage to the parts that it does not read.
    pub fn of_file(name: VersionName, file: &[u8]) -> Option<Self> {
        let summary: Summary = serde_json::from_slice(&unseal(SUMMARY, file)?).ok()?;
        if summary.name() != name {
            return None;
        }
        Some(Self {
            site: summary.site(),
            published_at: summary.published_at,
            blobs: parse_blobs(&unseal(BLOBS, file)?).ok()?,
        })
    }
}

fn parse_blobs(part: &[u8]) -> Result<Vec<Cid>, UnsupportedCid> {
    part.chunks(Cid::LENGTH).map(Cid::from_bytes).collect()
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
        self.shard_of(name.site).join(name.to_string())
    }

    /// The directory that holds the site's versions, among those of other sites.
    fn shard_of(&self, site: Key) -> PathBuf {
        self.root.join(VERSIONS).join(site.shard())
    }

    /// Whether the version has a file. That file may be damaged, or the version may have expired.
    pub fn has_version(&self, name: VersionName) -> bool {
        self.version_path(name).exists()
    }

    /// Writes the version's file under a temporary name, without flushing it.
    pub fn draft(&self, version: &NewVersion) -> Result<Draft, DiskError> {
        let name = version.summary.name();
        let bytes = version.encode().at("write", &self.version_path(name))?;
        let file = self.write_temporary(&bytes)?;
        Ok(Draft { file, name })
    }

    /// Puts a flushed draft in its place. Returns the directories to flush before anything refers to the version.
    pub fn keep(&self, draft: Draft) -> Result<Vec<PathBuf>, DiskError> {
        let path = self.version_path(draft.name);
        self.put_in_place(draft.file, &path)
    }

    pub fn remove_version(&self, name: VersionName) -> Result<(), DiskError> {
        disk::remove(&self.version_path(name))
    }

    /// Lists the version files of all sites, including any that have expired and are not removed yet.
    pub fn all_versions(&self) -> Result<BTreeSet<VersionName>, DiskError> {
        let mut names = BTreeSet::new();
        for shard in disk::children(&self.root.join(VERSIONS))? {
            if shard.is_dir() {
                names.extend(versions_in(&shard)?);
            }
        }
        Ok(names)
    }

    /// Like [`Self::all_versions`], for one site.
    pub fn versions_of(&self, site: Key) -> Result<BTreeSet<VersionName>, DiskError> {
        let in_shard = versions_in(&self.shard_of(site))?;
        Ok(in_shard.into_iter().filter(|name| name.site == site).collect())
    }

    pub fn summary(&self, name: VersionName) -> Result<Summary, LedgerError> {
        let summary: Summary = self.read_json(name, SUMMARY)?;
        if summary.name() != name {
            return Err(self.damaged(name, "it holds another version than its name says"));
        }
        Ok(summary)
    }

    /// The blobs that the version needs.
    pub fn blobs(&self, name: VersionName) -> Result<Vec<Cid>, LedgerError> {
        let bytes = self.read_part(name, BLOBS)?;
        parse_blobs(&bytes).map_err(|error| self.damaged(name, error))
    }

    /// Like [`Self::blobs`], but if that list is damaged, the inventory stands in for it.
    pub fn needed_blobs(&self, name: VersionName) -> Result<Vec<Cid>, LedgerError> {
        match self.blobs(name) {
            Err(LedgerError::Damaged { .. }) => {
                let inventory = self.inventory(name)?;
                Ok(inventory.blobs().into_iter().collect())
            }
            listed => listed,
        }
    }

    /// The version's files and directories as they were published, whichever accounts are hidden.
    pub fn inventory(&self, name: VersionName) -> Result<Inventory, LedgerError> {
        self.read_cbor(name, INVENTORY)
    }

    /// The proofs as they are stored. Unlike [`Self::proofs`], this checks no signature.
    pub fn stored_proofs(&self, name: VersionName) -> Result<Vec<StoredProof>, LedgerError> {
        self.read_cbor(name, PROOFS)
    }

    /// The proofs of all of the version's accounts, each with its signature checked again.
    pub fn proofs(&self, name: VersionName) -> Result<Vec<Proof>, LedgerError> {
        let stored = self.stored_proofs(name)?;
        let opened: Result<Vec<Proof>, _> = stored.iter().map(StoredProof::open).collect();
        opened.map_err(|error| self.damaged(name, error))
    }

    /// The paths that differ from the version before, or `None` if the two were not compared.
    pub fn changes(&self, name: VersionName) -> Result<Option<Changes>, LedgerError> {
        self.read_json(name, CHANGES)
    }

    /// The entries that a partial copy does not have.
    pub fn lacks(&self, name: VersionName) -> Result<Vec<Lack>, LedgerError> {
        self.read_json(name, LACKS)
    }

    /// Reads every part of the file, to find any damage.
    pub fn check_parts(&self, name: VersionName) -> Result<(), LedgerError> {
        for kind in ALL_PARTS {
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

fn versions_in(shard: &Path) -> Result<Vec<VersionName>, DiskError> {
    let files = disk::children(shard)?;
    let names = files.iter().filter_map(|path| parse_file_name::<VersionName>(path));
    Ok(names.collect())
}
