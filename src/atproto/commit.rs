//! Signed commits: the root of every proof.
//!
//! A commit names an account, a revision and the root of the account's tree. Everything below that root is linked by
//! hashes, so this one signature vouches for all of the account's records.

use std::collections::BTreeMap;

use bytes::Bytes;
use ipld_core::ipld::Ipld;

use super::car::Car;
use super::document::Document;
use super::key::PublicKey;
use super::plc::AuditLog;
use super::{Cid, Did, Rev};
use crate::clock::network::Skew;
use crate::clock::{self, Timestamp};

const REPO_VERSION: i128 = 3;
/// A real commit takes about 200 bytes.
const MAX_COMMIT_SIZE: usize = 16 << 10;

#[derive(Clone, Debug, thiserror::Error)]
pub enum CommitError {
    #[error("the signed commit is missing")]
    Missing,
    #[error("the commit is not a version 3 repository commit")]
    Malformed,
    #[error("the commit belongs to {0}")]
    OtherAccount(Did),
    #[error("the commit's signature does not match the key in the DID document")]
    BadSignature,
    #[error("revision {} is dated {}, in the future: {}", .0, clock::rfc3339(.0.time()), blame_clock())]
    FromTheFuture(Rev),
}

/// Says whose clock is likely to be wrong when a commit seems to come from the future.
fn blame_clock() -> String {
    if let Some(skew @ Skew::Behind(_)) = clock::network::skew() {
        return skew.to_string();
    }
    let is_our_clock_checked = clock::network::trusted_now().is_some();
    if is_our_clock_checked {
        return "its PDS's clock is ahead".into();
    }
    let our_time = clock::rfc3339(clock::now());
    format!("its PDS's clock is ahead, or this machine's is behind at {our_time}")
}

/// A commit whose signature has been verified. Only [`SignedCommit::verify`] makes one.
#[derive(Clone, Debug)]
pub struct SignedCommit {
    document: Document,
    rev: Rev,
    root: Cid,
    block: Bytes,
}

impl SignedCommit {
    /// Checks that `block` is a commit of the document's account, signed by its key, and not dated after `now`.
    /// Clocks differ, so a date up to [`clock::MAX_DRIFT`] ahead is accepted.
    pub fn verify(block: Bytes, document: &Document, now: Timestamp) -> Result<Self, CommitError> {
        let commit = UnverifiedCommit::parse(&block).ok_or(CommitError::Malformed)?;
        if commit.did != document.did {
            return Err(CommitError::OtherAccount(commit.did));
        }
        if !commit.is_signed_with(&document.key) {
            return Err(CommitError::BadSignature);
        }
        // A revision from the future would outrank every honest one until its time came.
        if clock::between(now, commit.rev.time()) > clock::MAX_DRIFT {
            return Err(CommitError::FromTheFuture(commit.rev));
        }

        Ok(Self {
            document: document.clone(),
            rev: commit.rev,
            root: commit.root,
            block,
        })
    }

    /// Verifies the commit that is the root of `car`.
    pub fn from_car(car: &Car, document: &Document, now: Timestamp) -> Result<Self, CommitError> {
        let cid = car.root.ok_or(CommitError::Missing)?;
        let block = car.blocks.get(&cid).ok_or(CommitError::Missing)?;
        Self::verify(block.clone(), document, now)
    }

    /// Whether the signature is also valid under another DID document, such as the account's current one.
    pub fn is_signed_by(&self, document: &Document) -> bool {
        Self::verify(self.block.clone(), document, Timestamp::MAX).is_ok()
    }

    /// Whether a key that the log has ever authorised made the signature.
    pub fn is_authorised_by(&self, log: &AuditLog) -> bool {
        let Some(commit) = UnverifiedCommit::parse(&self.block) else {
            return false;
        };
        log.keys().iter().any(|key| commit.is_signed_with(key))
    }

    /// The document whose key signed this.
    pub fn document(&self) -> &Document {
        &self.document
    }

    pub fn rev(&self) -> &Rev {
        &self.rev
    }

    /// The root of the repository's tree.
    pub fn root(&self) -> Cid {
        self.root
    }

    /// The commit as it was encoded, with its signature.
    pub fn block(&self) -> &Bytes {
        &self.block
    }
}

/// A parsed commit that has not been verified yet.
struct UnverifiedCommit {
    did: Did,
    rev: Rev,
    root: Cid,
    signature: Vec<u8>,
    /// The commit encoded without its `sig` field: the bytes that the signature covers.
    unsigned: Vec<u8>,
}

impl UnverifiedCommit {
    fn parse(block: &[u8]) -> Option<Self> {
        if block.len() > MAX_COMMIT_SIZE {
            return None;
        }
        // Decode into a generic map, because the signature also covers fields that we do not know.
        let mut fields: BTreeMap<String, Ipld> = serde_ipld_dagcbor::from_slice(block).ok()?;
        let Ipld::Bytes(signature) = fields.remove("sig")? else {
            return None;
        };
        let Ipld::String(did) = fields.get("did")? else {
            return None;
        };
        let Ipld::String(rev) = fields.get("rev")? else {
            return None;
        };
        let Ipld::Link(root) = fields.get("data")? else {
            return None;
        };
        if *fields.get("version")? != Ipld::Integer(REPO_VERSION) {
            return None;
        }

        Some(Self {
            did: did.parse().ok()?,
            rev: rev.parse().ok()?,
            root: Cid::try_from(*root).ok()?,
            signature,
            unsigned: serde_ipld_dagcbor::to_vec(&fields).ok()?,
        })
    }

    fn is_signed_with(&self, key: &PublicKey) -> bool {
        key.has_signed(&self.unsigned, &self.signature)
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::Author;
    use super::*;

    #[test]
    fn a_commit_needs_its_own_account_key_and_a_past_revision() {
        let wren = Author::new("wren");
        let finch = Author::new("finch");
        let root = Cid::of_cbor(b"tree");
        let block = wren.sign(root);

        let commit = SignedCommit::verify(block.clone(), &wren.document(), clock::now()).unwrap();
        assert_eq!(commit.root(), root);

        let as_another_account = SignedCommit::verify(block.clone(), &finch.document(), clock::now());
        assert!(matches!(as_another_account, Err(CommitError::OtherAccount(_))));

        let rotated = Document {
            key: finch.document().key,
            ..wren.document()
        };
        let with_another_key = SignedCommit::verify(block.clone(), &rotated, clock::now());
        assert!(matches!(with_another_key, Err(CommitError::BadSignature)));

        let seen_from_1970 = SignedCommit::verify(block, &wren.document(), 0);
        assert!(matches!(seen_from_1970, Err(CommitError::FromTheFuture(_))));
    }
}
