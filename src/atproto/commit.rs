//! Signed commits: the root of every proof.

use std::collections::BTreeMap;

use bytes::Bytes;
use ipld_core::ipld::Ipld;

use super::car::Car;
use super::document::Document;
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

/// A commit whose signature has been verified. Only [`SignedCommit::verify`] makes one.
#[derive(Clone, Debug)]
pub struct SignedCommit {
    document: Document,
    rev: Rev,
    root: Cid,
    block: Bytes,
}

fn blame_clock() -> String {
    match (clock::network::skew(), clock::network::trusted_now()) {
        (Some(skew @ Skew::Behind(_)), _) => skew.to_string(),
        (_, Some(_)) => "its PDS's clock is ahead".into(),
        (_, None) => {
            format!(
                "its PDS's clock is ahead, or this machine's is behind at {}",
                clock::rfc3339(clock::now())
            )
        }
    }
}

impl SignedCommit {
    pub fn verify(block: Bytes, document: &Document, now: Timestamp) -> Result<Self, CommitError> {
        let commit = Fields::parse(&block).ok_or(CommitError::Malformed)?;
        if commit.did != document.did {
            return Err(CommitError::OtherAccount(commit.did));
        }
        if !document.key.has_signed(&commit.unsigned, &commit.signature) {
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
        let block = car
            .root
            .and_then(|root| car.blocks.get(&root))
            .ok_or(CommitError::Missing)?;
        Self::verify(block.clone(), document, now)
    }

    /// Whether the signature is also valid under another DID document, such as the account's current one.
    pub fn is_signed_by(&self, document: &Document) -> bool {
        Self::verify(self.block.clone(), document, Timestamp::MAX).is_ok()
    }

    /// Whether a key that the log has ever authorised made the signature.
    pub fn is_authorised_by(&self, log: &AuditLog) -> bool {
        Fields::parse(&self.block).is_some_and(|commit| {
            log.keys()
                .iter()
                .any(|key| key.has_signed(&commit.unsigned, &commit.signature))
        })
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

    pub fn block(&self) -> &Bytes {
        &self.block
    }
}

/// A parsed commit that has not been verified yet.
struct Fields {
    did: Did,
    rev: Rev,
    root: Cid,
    signature: Vec<u8>,
    /// The commit encoded without its `sig` field: the bytes that the signature covers.
    unsigned: Vec<u8>,
}

impl Fields {
    fn parse(block: &[u8]) -> Option<Self> {
        if block.len() > MAX_COMMIT_SIZE {
            return None;
        }
        // Decode into a generic map, because the signature also covers fields that we do not know.
        let mut fields: BTreeMap<String, Ipld> = serde_ipld_dagcbor::from_slice(block).ok()?;
        let Ipld::Bytes(signature) = fields.remove("sig")? else {
            return None;
        };
        let (Ipld::String(did), Ipld::String(rev), Ipld::Link(root), Ipld::Integer(REPO_VERSION)) = (
            fields.get("did")?,
            fields.get("rev")?,
            fields.get("data")?,
            fields.get("version")?,
        ) else {
            return None;
        };
        Some(Self {
            did: did.parse().ok()?,
            rev: rev.parse().ok()?,
            root: (*root).try_into().ok()?,
            signature,
            unsigned: serde_ipld_dagcbor::to_vec(&fields).ok()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::Author;
    use super::*;

    #[test]
    fn a_commit_needs_its_own_account_key_and_a_past_revision() {
        let (wren, finch) = (Author::new("wren"), Author::new("finch"));
        let root = Cid::of_cbor(b"tree");
        let block = wren.sign(root);
        let verify = |document: &Document, now| SignedCommit::verify(block.clone(), document, now);

        assert_eq!(verify(&wren.document(), clock::now()).unwrap().root(), root);
        assert!(matches!(
            verify(&finch.document(), clock::now()),
            Err(CommitError::OtherAccount(_))
        ));
        let rotated = Document {
            key: finch.document().key,
            ..wren.document()
        };
        assert!(matches!(verify(&rotated, clock::now()), Err(CommitError::BadSignature)));
        assert!(matches!(
            verify(&wren.document(), 0),
            Err(CommitError::FromTheFuture(_))
        ));
    }
}
