//! A repository: records in a Merkle search tree, rebuilt whole at each commit.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use ipld_core::cid::Cid;
use ipld_core::cid::multihash::Multihash;
use ipld_core::ipld;
use ipld_core::ipld::Ipld;
use sha2::{Digest, Sha256};

pub type Blocks = BTreeMap<Cid, Vec<u8>>;

pub fn cid(codec: u64, bytes: &[u8]) -> Cid {
    Cid::new_v1(codec, Multihash::wrap(0x12, &Sha256::digest(bytes)).unwrap())
}

pub fn encode(value: &Ipld) -> Vec<u8> {
    serde_ipld_dagcbor::to_vec(value).unwrap()
}

pub fn put(blocks: &mut Blocks, value: &Ipld) -> Cid {
    let bytes = encode(value);
    let cid = cid(0x71, &bytes);
    blocks.insert(cid, bytes);
    cid
}

pub fn car<'a>(root: Option<Cid>, blocks: impl IntoIterator<Item = (&'a Cid, &'a Vec<u8>)>) -> Vec<u8> {
    let header = encode(&ipld!({ "version": 1, "roots": Ipld::List(root.into_iter().map(Ipld::Link).collect()) }));
    let sections = blocks
        .into_iter()
        .map(|(cid, block)| [&cid.to_bytes()[..], block].concat());
    let mut bytes = Vec::new();
    for section in [header].into_iter().chain(sections) {
        bytes.extend(unsigned_varint::encode::usize(
            section.len(),
            &mut unsigned_varint::encode::usize_buffer(),
        ));
        bytes.extend(section);
    }
    bytes
}

#[derive(Clone, Default)]
pub struct Repo {
    pub records: BTreeMap<String, Cid>,
    /// The commit, the tree and the records, as of the last commit only.
    pub blocks: Blocks,
    pub commit: Cid,
    pub root: Cid,
    pub rev: String,
    /// Each node, with the keys that it lies strictly between.
    spans: Vec<(Cid, String, String)>,
}

struct Leaf<'a> {
    key: &'a str,
    value: Cid,
    layer: u32,
}

impl Repo {
    /// Builds the tree of `records`, and drops every block that is no longer in use.
    pub fn rebuild(&mut self) {
        let records = self.records.clone();
        self.blocks = records.values().map(|cid| (*cid, self.blocks[cid].clone())).collect();
        self.spans.clear();
        let layer = |key: &str| u128::from_be_bytes(Sha256::digest(key)[..16].try_into().unwrap()).leading_zeros() / 2;
        let leaves = Vec::from_iter(records.iter().map(|(key, value)| Leaf {
            key,
            value: *value,
            layer: layer(key),
        }));
        self.root = self.build(
            &leaves,
            leaves.iter().map(|leaf| leaf.layer).max().unwrap_or(0),
            "",
            "\u{7f}",
        );
    }

    fn build(&mut self, leaves: &[Leaf], layer: u32, after: &str, before: &str) -> Cid {
        let own = Vec::from_iter(leaves.iter().filter(|leaf| leaf.layer == layer));
        let bounds = Vec::from_iter(
            [after]
                .into_iter()
                .chain(own.iter().map(|leaf| leaf.key))
                .chain([before]),
        );
        let children =
            leaves
                .split(|leaf| leaf.layer == layer)
                .zip(bounds.windows(2))
                .map(|(lower, bounds)| match lower {
                    [] => Ipld::Null,
                    lower => Ipld::Link(self.build(lower, layer - 1, bounds[0], bounds[1])),
                });
        let children = Vec::from_iter(children);
        let entries = own.iter().enumerate().map(|(index, leaf)| {
            let previous = if index == 0 { "" } else { own[index - 1].key };
            let shared = previous
                .bytes()
                .zip(leaf.key.bytes())
                .take_while(|(a, b)| a == b)
                .count();
            let suffix = Ipld::Bytes(leaf.key.as_bytes()[shared..].into());
            ipld!({ "p": shared, "k": suffix, "v": leaf.value, "t": children[index + 1].clone() })
        });
        let cid = put(
            &mut self.blocks,
            &ipld!({ "l": children[0].clone(), "e": Ipld::List(entries.collect()) }),
        );
        self.spans.push((cid, after.into(), before.into()));
        cid
    }

    /// The nodes from the root down to where `key` is or would be.
    pub fn path(&self, key: &str) -> Vec<Cid> {
        self.spans
            .iter()
            .filter(|(_, after, before)| after.as_str() < key && key < before.as_str())
            .map(|span| span.0)
            .collect()
    }

    /// What a commit carries for a changed key: its path, and those of its neighbours.
    pub fn covering_proof(&self, key: &str) -> Vec<Cid> {
        let previous = self.records.range::<str, _>((Unbounded, Excluded(key))).next_back();
        let next = self.records.range::<str, _>((Excluded(key), Unbounded)).next();
        let neighbours = [previous, next].into_iter().flatten().map(|(key, _)| key.as_str());
        neighbours.chain([key]).flat_map(|key| self.path(key)).collect()
    }

    /// A CAR with the commit and these blocks.
    pub fn slice(&self, cids: impl IntoIterator<Item = Cid>) -> Vec<u8> {
        let chosen = cids
            .into_iter()
            .chain([self.commit])
            .filter_map(|cid| self.blocks.get_key_value(&cid));
        car(Some(self.commit), BTreeMap::from_iter(chosen))
    }
}
