//! An account, and everything that can happen to it.

use std::collections::{BTreeMap, HashMap};
use std::time::{SystemTime, UNIX_EPOCH};

use atrium_crypto::keypair::{Did as _, P256Keypair, Secp256k1Keypair};
use bytes::Bytes;
use ipld_core::cid::Cid;
use ipld_core::ipld;
use ipld_core::ipld::Ipld;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::repo::{self, Repo};
use super::{Server, Shared, records};

#[derive(Clone, Copy)]
pub enum Curve {
    K256,
    P256,
}

/// A record's key and its new value; `None` deletes it.
pub type Change = (String, Option<Ipld>);

#[derive(Clone)]
pub struct Account {
    pub did: String,
    pub handle: String,
    pub port: u16,
    /// Replaces the endpoint in the DID document.
    pub endpoint: Option<String>,
    pub status: Option<&'static str>,
    pub repo: Repo,
    /// Added to the clock when a revision is made.
    pub clock_error_seconds: i64,
    pub curve: Curve,
    pub secret: [u8; 32],
    pub blobs: HashMap<Cid, Bytes>,
    /// Which blobs each record refers to, and how many records refer to each blob.
    links: HashMap<String, Vec<Cid>>,
    uses: HashMap<Cid, usize>,
}

pub fn plc_did(name: &str) -> String {
    let letters = Sha256::digest(name)
        .into_iter()
        .take(24)
        .map(|byte| char::from(b'a' + byte % 26));
    format!("did:plc:{}", String::from_iter(letters))
}

impl Account {
    pub fn document(&self) -> Value {
        let key = match self.curve {
            Curve::K256 => Secp256k1Keypair::import(&self.secret).unwrap().did(),
            Curve::P256 => P256Keypair::import(&self.secret).unwrap().did(),
        };
        let endpoint = self
            .endpoint
            .clone()
            .unwrap_or(format!("http://127.0.0.1:{}", self.port));
        json!({
            "id": self.did,
            "alsoKnownAs": [format!("at://{}", self.handle)],
            "verificationMethod": [{
                "id": format!("{}#atproto", self.did),
                "type": "Multikey",
                "controller": self.did,
                "publicKeyMultibase": key.strip_prefix("did:key:"),
            }],
            "service": [{ "id": "#atproto_pds", "type": "AtprotoPersonalDataServer", "serviceEndpoint": endpoint }],
        })
    }

    pub fn blob(&self, cid: &Cid) -> Option<Bytes> {
        self.blobs
            .get(cid)
            .filter(|_| self.uses.get(cid).is_some_and(|uses| *uses > 0))
            .cloned()
    }

    /// Applies the changes as one signed commit, and gives its `#commit` event.
    pub fn commit(&mut self, changes: Vec<Change>) -> Ipld {
        let (before, since, previous_root) = (self.repo.blocks.clone(), self.repo.rev.clone(), self.repo.root);
        let keys = Vec::from_iter(changes.iter().map(|(key, _)| key.clone()));
        let ops = Vec::from_iter(changes.into_iter().map(|change| self.apply(change)));
        self.repo.rebuild();
        self.repo.rev = self.next_rev();

        let (did, rev) = (self.did.as_str(), self.repo.rev.clone());
        let unsigned = ipld!({ "did": did, "version": 3, "data": self.repo.root, "rev": rev.as_str(), "prev": null });
        let signature = match self.curve {
            Curve::K256 => Secp256k1Keypair::import(&self.secret)
                .unwrap()
                .sign(&repo::encode(&unsigned)),
            Curve::P256 => P256Keypair::import(&self.secret)
                .unwrap()
                .sign(&repo::encode(&unsigned)),
        };
        let mut signed: BTreeMap<String, Ipld> = unsigned.try_into().unwrap();
        signed.insert("sig".into(), Ipld::Bytes(signature.unwrap()));
        self.repo.commit = repo::put(&mut self.repo.blocks, &Ipld::Map(signed));

        let new = self.repo.blocks.keys().filter(|cid| !before.contains_key(cid)).copied();
        let blocks = self
            .repo
            .slice(new.chain(keys.iter().take(200).flat_map(|key| self.repo.covering_proof(key))));
        ipld!({
            "repo": did, "rev": rev, "since": since, "prevData": previous_root, "commit": self.repo.commit, "ops": ops,
            "blocks": Ipld::Bytes(blocks), "time": records::now(), "rebase": false, "tooBig": false, "blobs": [],
        })
    }

    fn apply(&mut self, (key, record): Change) -> Ipld {
        for blob in self.links.remove(&key).unwrap_or_default() {
            *self.uses.entry(blob).or_default() -= 1;
        }
        let Some(record) = record else {
            self.repo.records.remove(&key);
            return ipld!({ "action": "delete", "path": key, "cid": null });
        };
        let links = Vec::from_iter(record.iter().filter_map(|value| match value {
            Ipld::Link(cid) => Some(*cid),
            Ipld::String(legacy) if legacy.starts_with("bafk") => legacy.parse().ok(),
            _ => None,
        }));
        links.iter().for_each(|blob| *self.uses.entry(*blob).or_default() += 1);
        self.links.insert(key.clone(), links);
        let cid = repo::put(&mut self.repo.blocks, &record);
        let action = if self.repo.records.insert(key.clone(), cid).is_some() {
            "update"
        } else {
            "create"
        };
        ipld!({ "action": action, "path": key, "cid": cid })
    }

    fn next_rev(&self) -> String {
        let micros = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_micros() as i64;
        let value = (micros + self.clock_error_seconds * 1_000_000) << 10;
        (0..13)
            .rev()
            .map(|digit| char::from(b"234567abcdefghijklmnopqrstuvwxyz"[(value >> (5 * digit)) as usize & 31]))
            .collect()
    }
}

#[derive(Clone)]
pub struct Author {
    pub did: String,
    world: Shared,
}

impl Author {
    pub(super) fn create(world: &Shared, name: &str, did: &str, pds: &Server) -> Self {
        let mut account = Account {
            did: did.into(),
            handle: format!("{name}.test"),
            port: pds.port,
            endpoint: None,
            status: None,
            repo: Repo::default(),
            clock_error_seconds: 0,
            curve: Curve::K256,
            secret: Sha256::digest(name).into(),
            blobs: HashMap::new(),
            links: HashMap::new(),
            uses: HashMap::new(),
        };
        account.commit(Vec::new());
        world.lock().handles.insert(account.handle.clone(), did.into());
        world.lock().accounts.insert(did.into(), account);
        Self {
            did: did.into(),
            world: world.clone(),
        }
    }

    pub fn with<T>(&self, change: impl FnOnce(&mut Account) -> T) -> T {
        change(self.world.lock().accounts.get_mut(&self.did).unwrap())
    }

    /// Gives the reference to put in a record.
    pub fn upload(&self, bytes: impl Into<Bytes>) -> Ipld {
        let bytes = bytes.into();
        let (cid, size) = (repo::cid(0x55, &bytes), bytes.len());
        self.with(|account| account.blobs.insert(cid, bytes));
        ipld!({ "$type": "blob", "ref": cid, "mimeType": "application/octet-stream", "size": size })
    }

    pub fn commit(&self, changes: Vec<Change>) {
        let mut world = self.world.lock();
        for (key, _) in &changes {
            world
                .stream
                .directory
                .entry(key.split('/').next().unwrap().into())
                .or_default()
                .insert(self.did.clone());
        }
        let event = world.accounts.get_mut(&self.did).unwrap().commit(changes);
        world.announce(&self.did, "#commit", event);
    }

    pub fn put(&self, collection: &str, rkey: &str, record: Ipld) {
        self.commit(vec![(format!("{collection}/{rkey}"), Some(record))]);
    }

    pub fn delete(&self, collection: &str, rkey: &str) {
        self.commit(vec![(format!("{collection}/{rkey}"), None)]);
    }

    /// A commit that has nothing to do with wisp.
    pub fn like(&self) {
        let rkey = self.with(|account| account.next_rev());
        self.put("app.bsky.feed.like", &rkey, ipld!({ "subject": rkey.as_str() }));
    }

    /// `None` makes the account active.
    pub fn set_status(&self, status: Option<&'static str>) {
        self.with(|account| account.status = status);
        let word = status.map_or(Ipld::Null, Ipld::from);
        self.world.lock().announce(
            &self.did,
            "#account",
            ipld!({ "did": self.did.as_str(), "active": status.is_none(), "status": word }),
        );
    }

    pub fn rename(&self, handle: &str) {
        self.with(|account| account.handle = handle.into());
        self.world.lock().handles.retain(|_, did| *did != self.did);
        self.world.lock().handles.insert(handle.into(), self.did.clone());
        self.announce_identity();
    }

    /// Signs the repository anew, and tells nobody.
    pub fn rotate_key(&self, curve: Curve) {
        self.with(|account| {
            (account.curve, account.secret) = (curve, Sha256::digest(account.secret).into());
            account.commit(Vec::new());
        });
    }

    /// Tells nobody.
    pub fn move_to(&self, pds: &Server) {
        self.with(|account| account.port = pds.port);
    }

    pub fn announce_identity(&self) {
        self.world
            .lock()
            .announce(&self.did, "#identity", ipld!({ "did": self.did.as_str() }));
    }
}
