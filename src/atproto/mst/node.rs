//! One node of the tree: its encoding, and the rules that it must keep.
//!
//! The account's key signs whatever tree its PDS builds, so a signature does not show that the tree is well formed.
//! Without these rules, one signed tree could prove a key both present and absent.
//!
//! An error here is a phrase that completes the sentence "repository node CID ...".

use serde::Deserialize;
use sha2::{Digest, Sha256};

use crate::atproto::Cid;

const MAX_KEY_LENGTH: usize = 1024;
/// Far above any real node: nodes hold four keys on average.
const MAX_NODE_ENTRIES: usize = 2048;

/// A node as it is encoded.
#[derive(Deserialize)]
pub struct MstNode<'a> {
    /// The subtree with the keys that come before the first entry.
    #[serde(rename = "l")]
    pub left: Option<Cid>,
    #[serde(rename = "e", borrow)]
    pub entries: Vec<MstEntry<'a>>,
}

/// One key of a node, with its record and the subtree to its right.
#[derive(Deserialize)]
pub struct MstEntry<'a> {
    /// How many bytes at the start of the key are the same as in the previous entry's key.
    #[serde(rename = "p")]
    shared_prefix: usize,
    /// The rest of the key.
    #[serde(rename = "k", with = "serde_bytes")]
    suffix: &'a [u8],
    /// The record's CID. Any kind of CID is accepted here, since most records belong to other applications.
    #[serde(rename = "v")]
    pub value: ipld_core::cid::Cid,
    /// The subtree with the keys between this entry and the next.
    #[serde(rename = "t")]
    right: Option<Cid>,
}

/// A node that is still to be visited, with what its place in the tree demands of it.
#[derive(Debug)]
pub struct Subtree {
    pub cid: Cid,
    /// The layer that the node must be on. `None` only for the root.
    pub layer: Option<u32>,
    /// Every key must be greater than this. It is empty at the left edge of the tree.
    pub after: Vec<u8>,
    /// Every key must be less than this. It is `None` at the right edge of the tree.
    pub before: Option<Vec<u8>>,
}

impl Subtree {
    pub fn whole_tree(root: Cid) -> Self {
        Self {
            cid: root,
            layer: None,
            after: Vec::new(),
            before: None,
        }
    }

    /// Whether `key` is too great to lie in this subtree.
    pub fn ends_before(&self, key: &[u8]) -> bool {
        match &self.before {
            Some(before) => key >= before.as_slice(),
            None => false,
        }
    }

    /// Returns the child that lies just before `keys[position]`, or after the last key if there is no such key.
    /// The keys on either side are its bounds. Where there is none, it inherits the bound of this subtree.
    pub fn child(&self, cid: Cid, layer: u32, keys: &[Vec<u8>], position: usize) -> Self {
        let after = if position == 0 {
            &self.after
        } else {
            &keys[position - 1]
        };
        let before = keys.get(position).or(self.before.as_ref());
        Self {
            cid,
            layer: Some(layer),
            after: after.clone(),
            before: before.cloned(),
        }
    }
}

impl MstNode<'_> {
    /// The link before the first key, and then the link after each key. `None` stands for an empty subtree.
    pub fn children(&self) -> impl Iterator<Item = Option<Cid>> {
        let after_each_key = self.entries.iter().map(|entry| entry.right);
        std::iter::once(self.left).chain(after_each_key)
    }

    /// Expands the prefix-compressed keys, and checks that they ascend within the subtree's bounds.
    pub fn ordered_keys(&self, subtree: &Subtree) -> Result<Vec<Vec<u8>>, &'static str> {
        if self.entries.len() > MAX_NODE_ENTRIES {
            return Err("is too wide");
        }

        let mut keys: Vec<Vec<u8>> = Vec::with_capacity(self.entries.len());
        for entry in &self.entries {
            let previous_key = keys.last().map(Vec::as_slice);
            let key = entry.key(previous_key.unwrap_or_default())?;

            let lower_bound = previous_key.unwrap_or(&subtree.after);
            if key.as_slice() <= lower_bound || subtree.ends_before(&key) {
                return Err("has keys out of order");
            }
            keys.push(key);
        }
        Ok(keys)
    }
}

impl MstEntry<'_> {
    fn key(&self, previous_key: &[u8]) -> Result<Vec<u8>, &'static str> {
        let Some(prefix) = previous_key.get(..self.shared_prefix) else {
            return Err("has a bad prefix length");
        };
        if prefix.len() + self.suffix.len() > MAX_KEY_LENGTH {
            return Err("holds an overlong key");
        }
        Ok([prefix, self.suffix].concat())
    }
}

/// Which layer of the tree a key belongs to: half the number of zero bits that its hash starts with. So each layer
/// has about a quarter as many keys as the one below it.
pub fn layer_of(key: &[u8]) -> u32 {
    let mut zero_bits = 0;
    for byte in Sha256::digest(key) {
        zero_bits += byte.leading_zeros();
        if byte != 0 {
            break;
        }
    }
    zero_bits / 2
}
