//! Walks the part of a repository's Merkle search tree (MST) that covers some key ranges.
//!
//! The tree maps each key, which is `collection/rkey`, to the CID of a record. Its keys are sorted, and each node names
//! its children by their hashes. So the nodes that overlap a range show every key in it, and the signed root vouches
//! for those nodes. A finished walk therefore proves presence, absence and completeness alike.
//!
//! A caller starts a [`Walk`] over some [`KeyRange`]s, gives it the blocks that it asks for, and finishes it to get a
//! [`Listing`]. `node.rs` checks each node on the way.
//!
//! atrium-repo cannot do this job: it checks neither key order nor CID form, and it stops at the first missing node.

mod node;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

pub(super) use node::layer_of;
use node::{MstNode, Subtree};

use super::Cid;
use super::car::Blocks;
use super::commit::SignedCommit;
use crate::limit::{Limit, LimitExceeded};

/// A walk may visit this many nodes, plus [`NODES_PER_KEY`] for each key found or subtree pending. This bounds the
/// work on a tree that has many nodes and few keys.
const SPARE_NODES: usize = 4096;
const NODES_PER_KEY: usize = 4;

#[derive(Clone, Debug, thiserror::Error)]
pub enum MstError {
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
    /// The keys of all the records in one collection.
    pub fn collection(nsid: &str) -> Self {
        let start = format!("{nsid}/");
        // '0' is the character after '/'.
        let end = format!("{nsid}0");
        Self(start.into_bytes()..end.into_bytes())
    }

    /// One key and no other.
    pub fn key(key: &str) -> Self {
        // The smallest key greater than `key` is `key` followed by a zero byte.
        let end = format!("{key}\0");
        Self(key.into()..end.into_bytes())
    }

    /// Whether a key of this range could lie strictly between the subtree's bounds.
    fn overlaps(&self, subtree: &Subtree) -> bool {
        if subtree.ends_before(&self.0.start) {
            return false;
        }
        let smallest_possible_key = subtree.after.iter().chain(&[0]);
        smallest_possible_key.lt(&self.0.end)
    }
}

/// A walk that pauses where blocks are missing, so that the caller can fetch them in batches.
#[derive(Debug)]
pub struct Walk {
    root: Cid,
    ranges: Vec<KeyRange>,
    max_keys: Limit,
    /// The subtrees that overlap a range and have not been visited.
    pending: Vec<Subtree>,
    /// The keys in the ranges so far, with the CIDs of their records.
    found: BTreeMap<String, Cid>,
    /// The nodes that have been visited.
    nodes: BTreeSet<Cid>,
    /// Can exceed the size of `nodes`, because a hostile tree may link one node from many places.
    visits: usize,
}

impl Walk {
    pub fn new(root: Cid, ranges: Vec<KeyRange>, max_keys: Limit) -> Self {
        Self {
            root,
            ranges,
            max_keys,
            pending: vec![Subtree::whole_tree(root)],
            found: BTreeMap::new(),
            nodes: BTreeSet::new(),
            visits: 0,
        }
    }

    /// Walks as far as `blocks` allows. Returns the CIDs of the nodes needed next, or none if the walk is done.
    pub fn advance(&mut self, blocks: &Blocks) -> Result<Vec<Cid>, MstError> {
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
    pub fn finish(mut self, commit: SignedCommit, blocks: &Blocks) -> Result<Listing, MstError> {
        if commit.root() != self.root {
            return Err(MstError::Node {
                cid: self.root,
                fault: "is not the signed root",
            });
        }

        let missing = self.advance(blocks)?;
        if let Some(cid) = missing.first() {
            return Err(MstError::Missing(*cid));
        }
        Ok(Listing {
            commit,
            records: self.found,
            nodes: self.nodes,
        })
    }

    fn visit(&mut self, subtree: Subtree, block: &[u8]) -> Result<(), MstError> {
        let cid = subtree.cid;
        self.visits += 1;
        self.nodes.insert(cid);

        self.read_node(&subtree, block)
            .map_err(|fault| MstError::Node { cid, fault })?;
        self.max_keys
            .check(self.found.len() as u64, "the account's number of records")?;
        Ok(())
    }

    /// Checks one node, and takes from it the children and the keys that the ranges need. The error says what is
    /// wrong with the node.
    fn read_node(&mut self, subtree: &Subtree, block: &[u8]) -> Result<(), &'static str> {
        let allowed_visits = SPARE_NODES + NODES_PER_KEY * (self.found.len() + self.pending.len());
        if self.visits > allowed_visits {
            return Err("lies in a tree with far more nodes than keys");
        }
        let node: MstNode = serde_ipld_dagcbor::from_slice(block).map_err(|_| "is malformed")?;
        let keys = node.ordered_keys(subtree)?;

        // A child lies one layer below its parent. The root has no parent, so its own keys must tell its layer.
        let layer = match (subtree.layer, keys.first()) {
            (Some(layer), _) => layer,
            (None, Some(first_key)) => layer_of(first_key),
            // This is the root of an empty repository.
            (None, None) if node.left.is_none() => return Ok(()),
            (None, None) => return Err("is a root without keys"),
        };
        if keys.iter().any(|key| layer_of(key) != layer) {
            return Err("holds a key of another layer");
        }

        self.queue_children(&node, subtree, &keys, layer)?;
        self.collect_records(&node, keys)
    }

    fn queue_children(
        &mut self,
        node: &MstNode,
        subtree: &Subtree,
        keys: &[Vec<u8>],
        layer: u32,
    ) -> Result<(), &'static str> {
        for (position, link) in node.children().enumerate() {
            let Some(cid) = link else {
                continue;
            };
            let Some(layer_below) = layer.checked_sub(1) else {
                return Err("has children below the lowest layer");
            };
            let child = subtree.child(cid, layer_below, keys, position);
            if self.ranges.iter().any(|range| range.overlaps(&child)) {
                self.pending.push(child);
            }
        }
        Ok(())
    }

    /// Only a key in our ranges must be text and link a CID of our kind. So an odd record of another application
    /// cannot fail the walk.
    fn collect_records(&mut self, node: &MstNode, keys: Vec<Vec<u8>>) -> Result<(), &'static str> {
        for (key, entry) in keys.into_iter().zip(&node.entries) {
            let is_wanted = self.ranges.iter().any(|range| range.0.contains(&key));
            if !is_wanted {
                continue;
            }
            let record = Cid::try_from(entry.value).map_err(|_| "links a record by an unsupported CID")?;
            let key = String::from_utf8(key).map_err(|_| "holds a key that is not text")?;
            self.found.insert(key, record);
        }
        Ok(())
    }

    #[cfg(any(test, fuzzing))]
    pub fn found(&self) -> &BTreeMap<String, Cid> {
        &self.found
    }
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
