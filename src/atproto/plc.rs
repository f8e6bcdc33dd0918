//! Checks a did:plc audit log offline, to learn which keys the DID itself has authorised to sign commits.
//!
//! The DID is a hash of the first operation, and each later one is signed by a rotation key of the one before.
//! So the log needs no trust in whoever passes it on. It cannot show that it is complete.

use chrono::{DateTime, FixedOffset, TimeDelta};
use data_encoding::{BASE32_NOPAD, BASE64URL_NOPAD};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::key::PublicKey;
use super::{Cid, Did};

/// These bound the time that a check takes. A real log has a handful of entries.
pub const MAX_LOG_SIZE: u64 = 1 << 20;
const MAX_ROTATION_KEYS: usize = 16;
/// A stronger rotation key can undo what a weaker one has done for this long.
const RECOVERY_WINDOW: TimeDelta = TimeDelta::hours(72);

#[derive(Clone, Debug, thiserror::Error)]
pub enum LogError {
    #[error("it is not an audit log")]
    Malformed,
    #[error("entry {0} {1}")]
    Entry(usize, &'static str),
}

/// Only [`AuditLog::check`] makes one.
#[derive(Clone, Debug)]
pub struct AuditLog {
    /// The signing keys of the operations that have not been undone, newest first.
    keys: Vec<PublicKey>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Entry {
    did: String,
    /// Nothing else in an entry is signed.
    operation: Map<String, Value>,
    cid: String,
    nullified: bool,
    created_at: String,
}

/// An operation in the chain that is in force.
struct Link<'a> {
    index: usize,
    entry: &'a Entry,
    time: DateTime<FixedOffset>,
    /// Which of the rotation keys signed it. The first is the strongest.
    rank: usize,
}

impl AuditLog {
    pub fn check(did: &Did, json: &[u8]) -> Result<Self, LogError> {
        let entries = serde_json::from_slice::<Vec<Entry>>(json).ok();
        let entries = entries
            .filter(|entries| !entries.is_empty() && json.len() as u64 <= MAX_LOG_SIZE)
            .ok_or(LogError::Malformed)?;
        let mut chain = Vec::new();
        for (index, entry) in entries.iter().enumerate() {
            extend(&mut chain, did, index, entry).map_err(|fault| LogError::Entry(index + 1, fault))?;
        }
        let is_in_force = |index: usize| chain.binary_search_by_key(&index, |link| link.index).is_ok();
        if let Some(index) = (0..entries.len()).find(|index| entries[*index].nullified == is_in_force(*index)) {
            return Err(LogError::Entry(index + 1, "is wrong about whether it was undone"));
        }
        let mut keys = Vec::from_iter(chain.iter().rev().filter_map(|link| link.entry.signing_key()));
        keys.dedup();
        Ok(Self {
            keys: keys.into_iter().filter_map(parse_key).collect(),
        })
    }

    /// Every key that has been the account's, newest first.
    pub fn keys(&self) -> &[PublicKey] {
        &self.keys
    }
}

fn extend<'a>(chain: &mut Vec<Link<'a>>, did: &Did, index: usize, entry: &'a Entry) -> Result<(), &'static str> {
    let cid = Cid::of_cbor(&serde_ipld_dagcbor::to_vec(&entry.operation).map_err(|_| "cannot be encoded")?);
    if entry.did != did.as_str() || entry.cid != cid.to_string() {
        return Err("has the wrong DID or CID");
    }
    let time = DateTime::parse_from_rfc3339(&entry.created_at).map_err(|_| "has no date")?;
    // The last entry is always in force, since only a later one could have undone it.
    if chain.last().is_some_and(|last| time <= last.time) {
        return Err("is no later than the one before");
    }
    let kind = entry.text("type").unwrap_or_default();
    let (kept, authority) = match (index, entry.operation.get("prev")) {
        (0, Some(Value::Null)) if ["create", "plc_operation"].contains(&kind) => {
            let hash = BASE32_NOPAD.encode(cid.digest()).to_lowercase();
            (did.as_str().strip_prefix("did:plc:") == hash.get(..24))
                .then_some((0, entry))
                .ok_or("does not make this DID")?
        }
        (1.., Some(Value::String(previous))) if ["plc_operation", "plc_tombstone"].contains(&kind) => {
            let position = chain
                .iter()
                .position(|link| link.entry.cid == *previous)
                .ok_or("follows nothing that is in force")?;
            (position + 1, chain[position].entry)
        }
        _ => return Err("is not an operation that can stand there"),
    };
    let rank = entry
        .signer_among(&authority.rotation_keys())
        .ok_or("is not signed by a rotation key")?;
    if chain
        .get(kept)
        .is_some_and(|undone| rank >= undone.rank || time - undone.time > RECOVERY_WINDOW)
    {
        return Err("undoes an operation too late, or with too weak a key");
    }
    chain.truncate(kept);
    chain.push(Link {
        index,
        entry,
        time,
        rank,
    });
    Ok(())
}

impl Entry {
    fn text(&self, field: &str) -> Option<&str> {
        self.operation.get(field)?.as_str()
    }

    /// A tombstone has none, so nothing can follow it.
    fn rotation_keys(&self) -> Vec<&str> {
        match (self.text("type"), self.operation.get("rotationKeys")) {
            (Some("create"), _) => {
                Vec::from(["recoveryKey", "signingKey"].map(|field| self.text(field).unwrap_or_default()))
            }
            (Some("plc_operation"), Some(Value::Array(keys))) => keys
                .iter()
                .take(MAX_ROTATION_KEYS)
                .map(|key| key.as_str().unwrap_or_default())
                .collect(),
            _ => Vec::new(),
        }
    }

    fn signing_key(&self) -> Option<&str> {
        match self.text("type")? {
            "create" => self.text("signingKey"),
            "plc_operation" => self.operation.get("verificationMethods")?["atproto"].as_str(),
            _ => None,
        }
    }

    fn signer_among(&self, keys: &[&str]) -> Option<usize> {
        let signature = BASE64URL_NOPAD.decode(self.text("sig")?.as_bytes()).ok()?;
        let mut unsigned = self.operation.clone();
        unsigned.remove("sig");
        let unsigned = serde_ipld_dagcbor::to_vec(&unsigned).ok()?;
        keys.iter()
            .position(|key| parse_key(key).is_some_and(|key| key.has_signed(&unsigned, &signature)))
    }
}

fn parse_key(did_key: &str) -> Option<PublicKey> {
    PublicKey::parse("Multikey", did_key.strip_prefix("did:key:")?)
}
