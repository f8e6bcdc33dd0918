//! Walks the part of a repository's Merkle search tree (MST) that covers some key ranges.
//!
//! A finished walk proves which keys the ranges hold and that they hold no others, so it serves
//! as proof of presence, of absence and of completeness alike. atrium-repo cannot do this job: it
//! checks neither key order nor CID form, and it stops at the first missing node.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::Cid;
use super::car::Blocks;
use super::commit::SignedCommit;
use crate::limit::{Limit, LimitExceeded};

const MAX_KEY_LENGTH: usize = 1024;
/// Far above any real node: nodes hold four keys on average.
const MAX_NODE_ENTRIES: usize = 2048;
/// A walk may visit this many nodes, plus four for each key found or subtree pending. This bounds the work on
/// a tree that has many nodes and few keys.
const SPARE_NODES: usize = 4096;

#[derive(Clone, Debug, thiserror::Error)]
pub enum TreeError {
    #[error("repository node {cid} {fault}")]
    Node { cid: Cid, fault: &'static str },
    #[error("repository block {0} is missing")]
    Missing(Cid),
    #[error(transparent)]
    Limit(#[from] LimitExceeded),
}

/// A range of MST keys, from `start` up to, but not including, `end`.
#[derive(Clone, Debug)]
pub struct KeyRange(Range<Vec<u8>>);

impl KeyRange {
    pub fn collection(nsid: &str) -> Self {
        // '0' is the character after '/'.
        Self(format!("{nsid}/").into_bytes()..format!("{nsid}0").into_bytes())
    }

    pub fn key(key: &str) -> Self {
        Self(key.into()..format!("{key}\0").into_bytes())
    }

    /// Whether a key of this range could lie strictly between the subtree's bounds.
    fn overlaps(&self, subtree: &Subtree) -> bool {
        let starts_in_time = subtree.before.as_ref().is_none_or(|before| self.0.start < *before);
        // The smallest key greater than `after` is `after` followed by a zero byte.
        starts_in_time && subtree.after.iter().chain(&[0]).lt(&self.0.end)
    }
}

/// An MST node as it is encoded.
#[derive(Deserialize)]
struct Node<'a> {
    #[serde(rename = "l")]
    left: Option<Cid>,
    #[serde(rename = "e", borrow)]
    entries: Vec<Entry<'a>>,
}

/// One key of a node, with its record and the subtree to its right.
#[derive(Deserialize)]
struct Entry<'a> {
    #[serde(rename = "p")]
    shared_prefix: usize,
    #[serde(rename = "k", with = "serde_bytes")]
    suffix: &'a [u8],
    /// The record's CID. Any kind of CID is accepted here, since most records belong to other applications.
    #[serde(rename = "v")]
    value: ipld_core::cid::Cid,
    #[serde(rename = "t")]
    right: Option<Cid>,
}

/// A node still to be visited. All its keys must lie strictly between `after` and `before`.
#[derive(Debug)]
struct Subtree {
    cid: Cid,
    /// The layer that the node must be on. `None` only for the root.
    layer: Option<u32>,
    after: Vec<u8>,
    before: Option<Vec<u8>>,
}

/// Which layer of the tree a key belongs to.
pub fn layer_of(key: &[u8]) -> u32 {
    let digest = Sha256::digest(key);
    let zero_bytes = digest.iter().take_while(|byte| **byte == 0).count();
    (zero_bytes as u32 * 8 + digest.get(zero_bytes).map_or(0, |byte| byte.leading_zeros())) / 2
}

/// A walk that pauses where blocks are missing, so that the caller can fetch them in batches.
#[derive(Debug)]
pub struct Walk {
    root: Cid,
    ranges: Vec<KeyRange>,
    max_keys: Limit,
    pending: Vec<Subtree>,
    found: BTreeMap<String, Cid>,
    nodes: BTreeSet<Cid>,
    visits: usize,
}

impl Walk {
    pub fn new(root: Cid, ranges: Vec<KeyRange>, max_keys: Limit) -> Self {
        let pending = vec![Subtree {
            cid: root,
            layer: None,
            after: Vec::new(),
            before: None,
        }];
        Self {
            root,
            ranges,
            max_keys,
            pending,
            found: BTreeMap::new(),
            nodes: BTreeSet::new(),
            visits: 0,
        }
    }

    /// Walks as far as `blocks` allows. Returns the CIDs of the nodes needed next, or none if the walk is done.
    pub fn advance(&mut self, blocks: &Blocks) -> Result<Vec<Cid>, TreeError> {
        let mut stuck = Vec::new();
        while let Some(subtree) = self.pending.pop() {
            match blocks.get(&subtree.cid) {
                Some(block) => self.visit(subtree, block)?,
                None => stuck.push(subtree),
            }
        }
        self.pending = stuck;
        let missing: BTreeSet<Cid> = self.pending.iter().map(|subtree| subtree.cid).collect();
        Ok(missing.into_iter().collect())
    }

    /// Completes the walk. Fails if `blocks` lacks a node that it needs, or if `commit` signs a different root.
    pub fn finish(mut self, commit: SignedCommit, blocks: &Blocks) -> Result<Listing, TreeError> {
        if commit.root() != self.root {
            return Err(TreeError::Node {
                cid: self.root,
                fault: "is not the signed root",
            });
        }
        match self.advance(blocks)?.first() {
            Some(missing) => Err(TreeError::Missing(*missing)),
            None => Ok(Listing {
                commit,
                records: self.found,
                nodes: self.nodes,
            }),
        }
    }

    fn visit(&mut self, subtree: Subtree, block: &[u8]) -> Result<(), TreeError> {
        let cid = subtree.cid;
        let fail = |fault: &'static str| TreeError::Node { cid, fault };
        self.visits += 1;
        self.nodes.insert(cid);
        if self.visits > SPARE_NODES + 4 * (self.found.len() + self.pending.len()) {
            return Err(fail("lies in a tree with far more nodes than keys"));
        }
        let node: Node = serde_ipld_dagcbor::from_slice(block).map_err(|_| fail("is malformed"))?;
        let keys = ordered_keys(&node, &subtree).map_err(fail)?;

        let Some(layer) = subtree.layer.or(keys.first().map(|key| layer_of(key))) else {
            return if node.left.is_none() {
                Ok(())
            } else {
                Err(fail("is a root without keys"))
            };
        };
        if keys.iter().any(|key| layer_of(key) != layer) {
            return Err(fail("holds a key of another layer"));
        }

        let children = std::iter::once(node.left).chain(node.entries.iter().map(|entry| entry.right));
        for (index, child) in children.enumerate() {
            let Some(child) = child else { continue };
            let child = Subtree {
                cid: child,
                layer: Some(
                    layer
                        .checked_sub(1)
                        .ok_or(fail("has children below the lowest layer"))?,
                ),
                after: index
                    .checked_sub(1)
                    .map_or(&subtree.after, |previous| &keys[previous])
                    .clone(),
                before: keys.get(index).or(subtree.before.as_ref()).cloned(),
            };
            if self.ranges.iter().any(|range| range.overlaps(&child)) {
                self.pending.push(child);
            }
        }
        for (key, entry) in keys.into_iter().zip(&node.entries) {
            if self.ranges.iter().any(|range| range.0.contains(&key)) {
                let value = entry
                    .value
                    .try_into()
                    .map_err(|_| fail("links a record by an unsupported CID"))?;
                self.found.insert(
                    String::from_utf8(key).map_err(|_| fail("holds a key that is not text"))?,
                    value,
                );
            }
        }
        Ok(self
            .max_keys
            .check(self.found.len() as u64, "the account's number of records")?)
    }

    #[cfg(any(test, fuzzing))]
    pub fn found(&self) -> &BTreeMap<String, Cid> {
        &self.found
    }
}

/// Expands a node's prefix-compressed keys, and checks that they ascend within the subtree's bounds. Without
/// that check, one signed tree could prove a key both present and absent.
fn ordered_keys(node: &Node, subtree: &Subtree) -> Result<Vec<Vec<u8>>, &'static str> {
    if node.entries.len() > MAX_NODE_ENTRIES {
        return Err("is too wide");
    }
    let mut keys: Vec<Vec<u8>> = Vec::with_capacity(node.entries.len());
    for entry in &node.entries {
        let previous = keys.last().map_or(&[][..], Vec::as_slice);
        let prefix = previous.get(..entry.shared_prefix).ok_or("has a bad prefix length")?;
        if prefix.len() + entry.suffix.len() > MAX_KEY_LENGTH {
            return Err("holds an overlong key");
        }
        let key = [prefix, entry.suffix].concat();
        if key <= *keys.last().unwrap_or(&subtree.after) || subtree.before.as_ref().is_some_and(|end| key >= *end) {
            return Err("has keys out of order");
        }
        keys.push(key);
    }
    Ok(keys)
}

/// Everything that some key ranges hold at one signed commit. Only [`Walk::finish`] makes one, so
/// the store cannot be handed a forged or partial listing.
#[derive(Clone, Debug)]
pub struct Listing {
    commit: SignedCommit,
    records: BTreeMap<String, Cid>,
    nodes: BTreeSet<Cid>,
}

impl Listing {
    pub fn commit(&self) -> &SignedCommit {
        &self.commit
    }

    /// The CID of each record, keyed by `collection/rkey`.
    pub fn records(&self) -> &BTreeMap<String, Cid> {
        &self.records
    }

    /// The tree nodes that make up the proof.
    pub fn nodes(&self) -> &BTreeSet<Cid> {
        &self.nodes
    }
}

#[cfg(test)]
mod tests;
