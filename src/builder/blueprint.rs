//! What a version is to hold, before any of it is on the disk.

use std::collections::BTreeSet;

use super::error::BuildError;
use crate::atproto::Did;
use crate::data::ledger::{Ledger, VersionName};
use crate::data::store::StoreError;
use crate::limit::Limits;
use crate::wisp::SiteName;
use crate::wisp::expand::{Layout, expand};
use crate::wisp::proof::{self, Proof};

/// What a file or a directory counts for at the least: one block of a usual file system.
const ENTRY_COST: u64 = 4096;

/// A version's files and directories, and the proofs of the records that name them.
pub struct Blueprint {
    pub layout: Layout,
    /// One for each account that the version draws on.
    pub proofs: Vec<Proof>,
}

impl Blueprint {
    /// Reads a kept version, less the files of the `hidden` accounts. This blocks.
    pub(super) fn of_kept_version(
        ledger: &Ledger,
        site: &SiteName,
        version: VersionName,
        hidden: &BTreeSet<Did>,
    ) -> Result<Self, BuildError> {
        let mut proofs = ledger.proofs(version).map_err(StoreError::from)?;
        proofs.retain(|proof| !hidden.contains(proof.did()));

        let records = proof::gather(site, &proofs, Limits::NONE)?;
        let layout = expand(&records)?;
        Ok(Self { layout, proofs })
    }

    pub(super) fn proof_size(&self) -> u64 {
        self.proofs.iter().map(|proof| proof.blocks.size()).sum()
    }

    /// The least that it counts for against `--max-account-size`. Empty files, directories and records take room too.
    pub(super) fn least_cost(&self) -> u64 {
        let entries = self.layout.files.len() + self.layout.directories.len();
        let overhead = entries as u64 * ENTRY_COST + self.proof_size();
        self.layout.claimed_size.max(overhead)
    }
}

/// A lower estimate of the size of a decoded file.
///
/// Base64 is the only encoding that makes a blob much larger than its file, and it takes four bytes for every three.
pub fn least_file_size(blob_size: u64) -> u64 {
    blob_size / 4 * 3
}
