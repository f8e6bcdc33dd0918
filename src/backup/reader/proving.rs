//! Proves one archived version, by the steps under "Reading a site" in docs/archive-format.md.
//!
//! An archive holds the blocks of all its sites in one heap. Each proof is therefore built up again by walking from
//! its commit, and ends up with only the blocks that this version needs.

use std::collections::BTreeMap;

use super::Archive;
use crate::atproto::car::{Blocks, MAX_BLOCK_SIZE};
use crate::atproto::commit::SignedCommit;
use crate::atproto::document::{Document, MAX_DOCUMENT_SIZE};
use crate::atproto::{Cid, Did};
use crate::backup::format::{AccountEntry, VersionEntry};
use crate::backup::{BackupError, bad};
use crate::clock;
use crate::limit::Limits;
use crate::wisp::expand::{Layout, expand};
use crate::wisp::gather::{MAX_ACCOUNTS, SiteRecords};
use crate::wisp::proof::Proof;
use crate::wisp::{Collection, SiteError, SiteName};

/// An archived version whose signatures and MST proofs have been verified.
pub struct ProvenVersion {
    pub proofs: Vec<Proof>,
    /// The site's files and directories, or an error if the site is valid but exceeds one of this mirror's limits.
    pub layout: Result<Layout, SiteError>,
}

/// Why a version's records did not give a layout.
#[derive(Debug, thiserror::Error)]
enum LayOutError {
    /// A record could not be read from the archive, or not be proven.
    #[error(transparent)]
    Archive(#[from] BackupError),
    /// The records are proven, but do not make a site that this mirror takes.
    #[error(transparent)]
    Site(#[from] SiteError),
}

impl Archive {
    /// Proves one version of a site. An error names the site.
    pub fn version(&self, name: &SiteName, entry: &VersionEntry, limits: Limits) -> Result<ProvenVersion, BackupError> {
        self.prove(name, entry, limits).map_err(|error| match error {
            BackupError::BadArchive(cause) => bad(format!("{name}: {cause}")),
            other => other,
        })
    }

    pub(super) fn prove(
        &self,
        name: &SiteName,
        entry: &VersionEntry,
        limits: Limits,
    ) -> Result<ProvenVersion, BackupError> {
        let mut proofs = self.start_proofs(&entry.accounts)?;
        let Some(own) = proofs.get_mut(&name.did) else {
            return Err(bad("its account's commit is missing"));
        };
        // The settings are not needed here, but the proof must show either the record or its absence.
        self.prove_record(own, &Collection::Settings.key(&name.rkey))?;
        let Some(manifest) = self.prove_record(own, &Collection::Fs.key(&name.rkey))? else {
            return Err(bad("the commit holds no such site"));
        };

        let layout = match self.lay_out(name, &manifest, &mut proofs, limits) {
            Ok(layout) => Ok(layout),
            // The mirror that wrote the archive may have had higher limits, so this costs only the one site.
            Err(LayOutError::Site(limit @ SiteError::Limit(_))) => Err(limit),
            Err(LayOutError::Site(error)) => return Err(bad(error)),
            Err(LayOutError::Archive(error)) => return Err(error),
        };
        if let Ok(layout) = &layout {
            for owned in layout.files.values() {
                self.locate(owned.file.content.blob)?;
            }
        }
        Ok(ProvenVersion {
            proofs: proofs.into_values().collect(),
            layout,
        })
    }

    /// Verifies each account's commit. The proofs have no blocks yet.
    fn start_proofs(&self, accounts: &[AccountEntry]) -> Result<BTreeMap<Did, Proof>, BackupError> {
        // The site's own account does not count towards the limit.
        if accounts.len() > MAX_ACCOUNTS + 1 {
            return Err(bad(SiteError::TooManyAccounts));
        }

        let mut proofs = BTreeMap::new();
        for account in accounts {
            let proof = Proof {
                commit: self.verify_commit(account)?,
                blocks: Blocks::default(),
            };
            let earlier = proofs.insert(account.did.clone(), proof);
            if earlier.is_some() {
                return Err(bad(format!("it lists {} twice", account.did)));
            }
        }
        Ok(proofs)
    }

    fn verify_commit(&self, account: &AccountEntry) -> Result<SignedCommit, BackupError> {
        let json = self.block(account.document, MAX_DOCUMENT_SIZE)?;
        let document = Document::parse(&account.did, json.into()).map_err(bad)?;
        let block = self.block(account.commit, MAX_BLOCK_SIZE)?;
        SignedCommit::verify(block.into(), &document, clock::now()).map_err(bad)
    }

    /// Proves each subfs record that the manifest leads to, and expands them all into files.
    fn lay_out(
        &self,
        name: &SiteName,
        manifest: &[u8],
        proofs: &mut BTreeMap<Did, Proof>,
        limits: Limits,
    ) -> Result<Layout, LayOutError> {
        let mut records = SiteRecords::new(name.clone(), manifest, limits)?;
        while let Some(subject) = records.next_wanted() {
            // An account that the version does not list was hidden, so its files were left out.
            let Some(proof) = proofs.get_mut(&subject.did) else {
                records.withhold(subject);
                continue;
            };
            if let Some(block) = self.prove_record(proof, &Collection::Subfs.key(&subject.rkey))? {
                records.supply(subject, &block)?;
            }
        }
        Ok(expand(&records)?)
    }

    /// Looks up `key` in the MST, and adds to `proof` the blocks that prove the record or its absence.
    fn prove_record(&self, proof: &mut Proof, key: &str) -> Result<Option<Vec<u8>>, BackupError> {
        let mut walk = proof.walk_to(key);
        loop {
            let mut missing_nodes = walk.advance(&proof.blocks).map_err(bad)?;
            let Some(node) = missing_nodes.pop() else { break };
            self.load_into(&mut proof.blocks, node)?;
        }

        let listing = walk.finish(proof.commit.clone(), &proof.blocks).map_err(bad)?;
        let Some(cid) = listing.records().get(key) else {
            return Ok(None);
        };
        let record = self.load_into(&mut proof.blocks, *cid)?;
        Ok(Some(record))
    }

    /// Adds a block to `blocks`, and returns its bytes too.
    fn load_into(&self, blocks: &mut Blocks, cid: Cid) -> Result<Vec<u8>, BackupError> {
        let block = self.block(cid, MAX_BLOCK_SIZE)?;
        // `Blocks` files each block under its DAG-CBOR CID, so a link to a raw block would never be found there.
        let filed_as = blocks.insert(block.clone());
        if filed_as != cid {
            return Err(bad(format!("block {cid} is not DAG-CBOR")));
        }
        Ok(block)
    }
}
