//! A set of SHA-256 hashes that keeps half of each.
//!
//! A mirror of the whole network has millions of blobs, and a backup must know which of them it has dealt with. Half a
//! hash is still far too long for two to be alike, by chance or by design. A B-tree grows a node at a time, where a
//! hash table would need three times its size at the moment when it doubles.

use std::collections::BTreeSet;

#[derive(Default)]
pub struct HalfHashes(BTreeSet<[u8; 16]>);

impl HalfHashes {
    /// Returns whether the hash is new.
    pub fn insert(&mut self, hash: &[u8; 32]) -> bool {
        self.0.insert(first_half(hash))
    }

    pub fn remove(&mut self, hash: &[u8; 32]) {
        self.0.remove(&first_half(hash));
    }

    pub fn contains(&self, hash: &[u8; 32]) -> bool {
        self.0.contains(&first_half(hash))
    }
}

fn first_half(hash: &[u8; 32]) -> [u8; 16] {
    std::array::from_fn(|index| hash[index])
}
