//! The proofs that are kept with each version.
//!
//! A version has one proof for each account whose records it uses. They hold those records, so the version can be
//! checked and expanded again at any time, whatever its authors have published since.

use bytes::Bytes;

use super::gather::SiteRecords;
use super::{Collection, SiteError, SiteName};
use crate::atproto::car::{Blocks, Car, CarError};
use crate::atproto::commit::{CommitError, SignedCommit};
use crate::atproto::document::{Document, DocumentError};
use crate::atproto::mst::{KeyRange, MstError, Walk};
use crate::atproto::{Did, Rkey};
use crate::clock::Timestamp;
use crate::limit::{Limit, Limits};

/// Why a site's records cannot be read from its proofs.
#[derive(Debug, thiserror::Error)]
pub enum ProofError {
    #[error("there is no proof of the manifest")]
    NoManifest,
    #[error(transparent)]
    Document(#[from] DocumentError),
    #[error(transparent)]
    Car(#[from] CarError),
    #[error(transparent)]
    Commit(#[from] CommitError),
    #[error(transparent)]
    Tree(#[from] MstError),
    #[error(transparent)]
    Site(#[from] SiteError),
}

/// The proof for one account's records in a version: a signed commit, the records used, and the MST nodes
/// that link them to the commit.
#[derive(Clone, Debug)]
pub struct Proof {
    pub commit: SignedCommit,
    pub blocks: Blocks,
}

impl Proof {
    /// Reads a kept proof, and checks its commit's signature against the DID document that was kept with it.
    pub fn open(did: &Did, document: Bytes, car: &[u8]) -> Result<Self, ProofError> {
        let car = Car::parse(car)?;
        let document = Document::parse(did, document)?;
        // The commit's date was checked when the proof was made. A restore must not depend on today's clock.
        let commit = SignedCommit::from_car(&car, &document, Timestamp::MAX)?;
        Ok(Self {
            commit,
            blocks: car.blocks,
        })
    }

    pub fn did(&self) -> &Did {
        &self.commit.document().did
    }

    /// The CAR file that [`Self::open`] reads. Its root is the commit.
    pub fn to_car(&self) -> std::io::Result<Vec<u8>> {
        let mut blocks = self.blocks.clone();
        let root = blocks.insert(self.commit.block().clone());
        let car = Car {
            root: Some(root),
            blocks,
        };
        car.to_bytes()
    }

    /// Starts a walk from the root of the commit's tree to one repository key.
    pub fn walk_to(&self, key: &str) -> Walk {
        Walk::new(self.commit.root(), vec![KeyRange::key(key)], Limit::NONE)
    }

    /// Returns a record's block. `None` means that the record is proven absent; an incomplete proof is an error.
    pub fn record(&self, collection: Collection, rkey: &Rkey) -> Result<Option<&Bytes>, MstError> {
        let key = collection.key(rkey);
        let listing = self.walk_to(&key).finish(self.commit.clone(), &self.blocks)?;
        let Some(cid) = listing.records().get(&key) else {
            return Ok(None);
        };
        let block = self.blocks.get(cid).ok_or(MstError::Missing(*cid))?;
        Ok(Some(block))
    }
}

/// Collects a site's records from proofs alone. The content of an account without a proof is left out.
pub fn gather(site: &SiteName, proofs: &[Proof], limits: Limits) -> Result<SiteRecords, ProofError> {
    let own_proof = proof_of(&site.did, proofs).ok_or(ProofError::NoManifest)?;
    let Some(manifest) = own_proof.record(Collection::Fs, &site.rkey)? else {
        return Err(ProofError::NoManifest);
    };

    let mut records = SiteRecords::new(site.clone(), manifest, limits)?;
    while let Some(subject) = records.next_wanted() {
        let Some(proof) = proof_of(&subject.did, proofs) else {
            records.withhold(subject);
            continue;
        };
        // A record that is proven absent is not supplied, so it stays missing.
        if let Some(block) = proof.record(Collection::Subfs, &subject.rkey)? {
            records.supply(subject, block)?;
        }
    }
    Ok(records)
}

/// Returns the site's settings record, if `proofs` includes the site's own account and that proof has one.
pub fn settings(site: &SiteName, proofs: &[Proof]) -> Result<Option<Bytes>, ProofError> {
    let Some(own_proof) = proof_of(&site.did, proofs) else {
        return Ok(None);
    };
    let record = own_proof.record(Collection::Settings, &site.rkey)?;
    Ok(record.cloned())
}

fn proof_of<'a>(did: &Did, proofs: &'a [Proof]) -> Option<&'a Proof> {
    proofs.iter().find(|proof| proof.did() == did)
}
