//! The proofs that are kept with each version, from which it can be expanded again at any time.

use bytes::Bytes;

use super::gather::SiteRecords;
use super::{Collection, SiteError, SiteName};
use crate::atproto::car::{Blocks, Car, CarError};
use crate::atproto::commit::{CommitError, SignedCommit};
use crate::atproto::document::{Document, DocumentError};
use crate::atproto::mst::{KeyRange, TreeError, Walk};
use crate::atproto::{Did, Rkey};
use crate::clock::Timestamp;
use crate::limit::{Limit, Limits};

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
    Tree(#[from] TreeError),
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
    pub fn open(did: &Did, document: Bytes, car: &[u8]) -> Result<Self, ProofError> {
        let car = Car::parse(car)?;
        // The date was checked when the proof was made; a restore must not depend on today's clock.
        let commit = SignedCommit::from_car(&car, &Document::parse(did, document)?, Timestamp::MAX)?;
        Ok(Self {
            commit,
            blocks: car.blocks,
        })
    }

    pub fn did(&self) -> &Did {
        &self.commit.document().did
    }

    pub fn to_car(&self) -> std::io::Result<Vec<u8>> {
        let mut blocks = self.blocks.clone();
        Car {
            root: Some(blocks.insert(self.commit.block().clone())),
            blocks,
        }
        .to_bytes()
    }

    pub fn walk_to(&self, key: &str) -> Walk {
        Walk::new(self.commit.root(), vec![KeyRange::key(key)], Limit::NONE)
    }

    /// Returns a record's block. `None` means that the record is proven absent; an incomplete proof is an error.
    pub fn record(&self, collection: Collection, rkey: &Rkey) -> Result<Option<&Bytes>, TreeError> {
        let key = collection.key(rkey);
        let listing = self.walk_to(&key).finish(self.commit.clone(), &self.blocks)?;
        listing
            .records()
            .get(&key)
            .map(|cid| self.blocks.get(cid).ok_or(TreeError::Missing(*cid)))
            .transpose()
    }
}

/// Collects a site's records from proofs alone. The content of an account without a proof is left out.
pub fn gather(site: &SiteName, proofs: &[Proof], limits: Limits) -> Result<SiteRecords, ProofError> {
    let proof_of = |did: &Did| proofs.iter().find(|proof| proof.did() == did);
    let own = proof_of(&site.did).ok_or(ProofError::NoManifest)?;
    let manifest = own.record(Collection::Fs, &site.rkey)?.ok_or(ProofError::NoManifest)?;
    let mut records = SiteRecords::new(site.clone(), manifest, limits)?;
    while let Some(subject) = records.next_wanted() {
        match proof_of(&subject.did)
            .map(|proof| proof.record(Collection::Subfs, &subject.rkey))
            .transpose()?
        {
            Some(Some(block)) => records.supply(subject, block)?,
            Some(None) => {}
            None => records.withhold(subject),
        }
    }
    Ok(records)
}

/// Returns the site's settings record, if `proofs` includes the site's own account and that proof has one.
pub fn settings(site: &SiteName, proofs: &[Proof]) -> Result<Option<Bytes>, ProofError> {
    let Some(own) = proofs.iter().find(|proof| *proof.did() == site.did) else {
        return Ok(None);
    };
    Ok(own.record(Collection::Settings, &site.rkey)?.cloned())
}
