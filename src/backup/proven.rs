//! Checks that a kept version holds what its signed records describe.
//!
//! A version's file has both the records and a list of files, and only the records are signed. `archive` and `verify`
//! therefore expand the records again, and compare.

use std::collections::BTreeSet;

use crate::atproto::{Cid, Did};
use crate::data::ledger::{Ledger, LedgerError, VersionName};
use crate::limit::Limits;
use crate::wisp::SiteName;
use crate::wisp::expand::{Layout, expand};
use crate::wisp::inventory::Inventory;
use crate::wisp::proof::{self, Proof, ProofError};

/// A version whose signatures have been checked again, and whose inventory agrees with its records.
pub struct ProvenKeptVersion {
    pub proofs: Vec<Proof>,
    pub inventory: Inventory,
    layout: Layout,
}

impl ProvenKeptVersion {
    /// Reads a version from the ledger and checks it. This blocks.
    pub fn read(ledger: &Ledger, site: &SiteName, name: VersionName) -> Result<Self, LedgerError> {
        let proofs = ledger.proofs(name)?;
        let inventory = ledger.inventory(name)?;
        let layout = layout_of(site, &proofs).map_err(|error| ledger.damaged(name, error))?;
        if !agrees_with_records(&inventory, &layout) {
            return Err(ledger.damaged(name, "its files are not those that its records name"));
        }
        Ok(Self {
            proofs,
            inventory,
            layout,
        })
    }

    /// Leaves out the records and the files of these accounts.
    pub fn leave_out(&mut self, site: &SiteName, accounts: &BTreeSet<Did>) -> Result<(), ProofError> {
        if !accounts.is_empty() {
            self.proofs.retain(|proof| !accounts.contains(proof.did()));
            self.layout = layout_of(site, &self.proofs)?;
        }
        Ok(())
    }

    /// The blobs that its records name.
    pub fn signed_blobs(&self) -> BTreeSet<Cid> {
        self.layout.blobs()
    }

    /// The accounts that its records refer to, and whose files it does not have.
    pub fn missing_accounts(&self) -> BTreeSet<Did> {
        self.layout.missing_accounts()
    }
}

fn layout_of(site: &SiteName, proofs: &[Proof]) -> Result<Layout, ProofError> {
    // The settings are not needed here, but the proofs must show either the record or its absence.
    proof::settings(site, proofs)?;
    let records = proof::gather(site, proofs, Limits::NONE)?;
    Ok(expand(&records)?)
}

fn agrees_with_records(inventory: &Inventory, layout: &Layout) -> bool {
    for (path, signed) in &layout.files {
        let Some(listed) = inventory.files.get(path) else {
            return false;
        };
        if listed.content != signed.file.content {
            return false;
        }
    }

    let has_no_others = layout.files.len() == inventory.files.len() && layout.directories == inventory.directories;
    // A release from before the ledger could lose a hidden account's proof and keep its files.
    let may_have_others = !layout.gaps.is_empty();
    has_no_others || may_have_others
}
