//! Signed repositories for unit tests. The trees are built by atrium-repo, not by our own code.

use std::collections::BTreeMap;

use atrium_crypto::keypair::{Did as _, Secp256k1Keypair};
use atrium_repo::blockstore::{AsyncBlockStoreRead, MemoryBlockStore};
use atrium_repo::mst::Tree;
use bytes::Bytes;
use futures_util::{FutureExt, TryStreamExt};
use ipld_core::ipld;
use ipld_core::ipld::Ipld;
use proptest::test_runner::{Config, RngSeed};
use serde_json::json;
use sha2::{Digest, Sha256};

use super::car::Blocks;
use super::document::Document;
use super::{Cid, Did};

/// Settings for a property test that tries the same cases on every run.
pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(2026),
        failure_persistence: None,
        ..Config::default()
    }
}

/// Returns the root and the nodes of the tree that maps these keys to these records.
pub fn build_tree(keys: &BTreeMap<String, Cid>) -> (Cid, Blocks) {
    let built = async {
        let mut store = MemoryBlockStore::new();
        let mut tree = Tree::create(&mut store).await.unwrap();
        for (key, value) in keys {
            tree.add(key, (*value).into()).await.unwrap();
        }
        let root = tree.root();
        let exported: Vec<_> = tree.export().try_collect().await.unwrap();

        let mut blocks = Blocks::default();
        for cid in exported {
            // The export also names the records, whose blocks are not in the store.
            let is_record = keys.values().any(|record| cid == (*record).into());
            if !is_record {
                blocks.insert(store.read_block(cid).await.unwrap());
            }
        }
        (root.try_into().unwrap(), blocks)
    };
    // The store is in memory, so nothing ever waits.
    built.now_or_never().unwrap()
}

/// A test account, whose DID and signing key are derived from its name.
pub struct Author {
    pub did: Did,
    key: Secp256k1Keypair,
}

impl Author {
    pub fn new(name: &str) -> Self {
        let key = Secp256k1Keypair::import(&Sha256::digest(name)).unwrap();
        Self {
            did: format!("did:plc:{name}").parse().unwrap(),
            key,
        }
    }

    pub fn document(&self) -> Document {
        let json = json!({
            "id": self.did,
            "alsoKnownAs": [],
            "verificationMethod": [{
                "id": "#atproto",
                "type": "Multikey",
                "controller": self.did,
                "publicKeyMultibase": self.key.did().strip_prefix("did:key:"),
            }],
            "service": [{
                "id": "#atproto_pds",
                "type": "AtprotoPersonalDataServer",
                "serviceEndpoint": "https://pds.test",
            }],
        });
        Document::parse(&self.did, json.to_string().into()).unwrap()
    }

    /// Returns a signed commit of the tree at `root`.
    pub fn sign(&self, root: Cid) -> Bytes {
        let root = Ipld::Link(root.into());
        let mut commit =
            ipld!({ "did": self.did.as_str(), "rev": "3lbbbbbbbbb22", "data": root, "prev": null, "version": 3 });
        let unsigned = serde_ipld_dagcbor::to_vec(&commit).unwrap();
        let signature = self.key.sign(&unsigned).unwrap();

        let Ipld::Map(fields) = &mut commit else { unreachable!() };
        fields.insert("sig".into(), Ipld::Bytes(signature));
        serde_ipld_dagcbor::to_vec(&commit).unwrap().into()
    }
}
