//! Checks a did:plc audit log offline, to learn which keys the DID itself has authorised to sign commits.
//!
//! The DID is a hash of the first operation, and each later one is signed by a rotation key of the one before.
//! So the log needs no trust in whoever passes it on. It cannot show that it is complete.
//!
//! A *rotation key* may change the DID's document, and a *signing key* signs commits. An operation lists its rotation
//! keys with the strongest first. If a weaker key is stolen and used, a stronger one can *recover* the account, by an
//! operation that follows an earlier one than the last. That undoes the operations in between. They stay in the log,
//! marked as nullified, and their keys do not count.

use chrono::{DateTime, FixedOffset, TimeDelta};
use data_encoding::{BASE32_NOPAD, BASE64URL_NOPAD};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::key::PublicKey;
use super::{Cid, Did};

/// This and [`MAX_ROTATION_KEYS`] bound the time that a check takes. A real log has a handful of entries.
pub const MAX_LOG_SIZE: u64 = 1 << 20;
const MAX_ROTATION_KEYS: usize = 16;
/// A stronger rotation key can undo what a weaker one has done for this long.
const RECOVERY_WINDOW: TimeDelta = TimeDelta::hours(72);
/// How many characters of the first operation's hash make up the DID.
const DID_HASH_LENGTH: usize = 24;
/// The fault of an operation whose `type` or `prev` does not fit its place in the log.
const MISPLACED: &str = "is not an operation that can stand there";

#[derive(Clone, Debug, thiserror::Error)]
pub enum LogError {
    #[error("it is not an audit log")]
    Malformed,
    /// The entry's number, counted from 1, and what is wrong with it.
    #[error("entry {0} {1}")]
    Entry(usize, &'static str),
}

/// A log that has passed every check. Only [`AuditLog::check`] makes one.
#[derive(Clone, Debug)]
pub struct AuditLog {
    /// The signing keys of the operations that have not been undone, newest first.
    keys: Vec<PublicKey>,
}

/// One operation, with what the directory says about it.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct AuditEntry {
    did: String,
    /// Nothing else in an entry is signed.
    operation: Map<String, Value>,
    cid: String,
    /// Whether a recovery has undone the operation.
    nullified: bool,
    created_at: String,
}

/// The operations that are in force, oldest first, after some of the log's entries have been replayed.
#[derive(Default)]
struct OperationChain<'a> {
    links: Vec<ChainLink<'a>>,
}

/// An operation that is in force.
struct ChainLink<'a> {
    /// The entry's position in the log.
    index: usize,
    entry: &'a AuditEntry,
    time: DateTime<FixedOffset>,
    /// Which of the rotation keys signed it. The first, 0, is the strongest.
    rank: usize,
}

/// Where an operation joins the chain.
struct Attachment<'a> {
    /// How many links come before it. It undoes any others.
    links_kept: usize,
    /// The operation whose rotation keys may sign it.
    authority: &'a AuditEntry,
}

impl AuditLog {
    /// Replays the log of `did` from its start. `json` is the log as the PLC directory serves it.
    pub fn check(did: &Did, json: &[u8]) -> Result<Self, LogError> {
        let entries: Vec<AuditEntry> = serde_json::from_slice(json).map_err(|_| LogError::Malformed)?;
        if entries.is_empty() || json.len() as u64 > MAX_LOG_SIZE {
            return Err(LogError::Malformed);
        }

        let mut chain = OperationChain::default();
        for (index, entry) in entries.iter().enumerate() {
            chain
                .apply(did, index, entry)
                .map_err(|fault| LogError::Entry(index + 1, fault))?;
        }

        for (index, entry) in entries.iter().enumerate() {
            let is_undone = !chain.contains(index);
            if entry.nullified != is_undone {
                return Err(LogError::Entry(index + 1, "is wrong about whether it was undone"));
            }
        }
        Ok(Self {
            keys: chain.signing_keys(),
        })
    }

    /// Every key that has been the account's, newest first.
    pub fn keys(&self) -> &[PublicKey] {
        &self.keys
    }
}

impl<'a> OperationChain<'a> {
    /// Checks the log's next entry, and makes it the end of the chain. The error completes the sentence "entry N ...".
    fn apply(&mut self, did: &Did, index: usize, entry: &'a AuditEntry) -> Result<(), &'static str> {
        let encoded = serde_ipld_dagcbor::to_vec(&entry.operation).map_err(|_| "cannot be encoded")?;
        let cid = Cid::of_cbor(&encoded);
        if entry.did != did.as_str() || entry.cid != cid.to_string() {
            return Err("has the wrong DID or CID");
        }

        let time = DateTime::parse_from_rfc3339(&entry.created_at).map_err(|_| "has no date")?;
        // The chain's last link is the log's previous entry, since only a later entry could have undone that.
        if let Some(previous) = self.links.last()
            && time <= previous.time
        {
            return Err("is no later than the one before");
        }

        let attachment = if index == 0 {
            attach_first(did, cid, entry)?
        } else {
            self.attach_later(entry)?
        };
        let rotation_keys = attachment.authority.rotation_keys();
        let Some(rank) = entry.signer_among(&rotation_keys) else {
            return Err("is not signed by a rotation key");
        };

        if let Some(first_undone) = self.links.get(attachment.links_kept) {
            let is_stronger = rank < first_undone.rank;
            let is_in_time = time - first_undone.time <= RECOVERY_WINDOW;
            if !is_stronger || !is_in_time {
                return Err("undoes an operation too late, or with too weak a key");
            }
        }

        self.links.truncate(attachment.links_kept);
        self.links.push(ChainLink {
            index,
            entry,
            time,
            rank,
        });
        Ok(())
    }

    /// An operation after the first names the one that it follows, and takes its authority from that one.
    fn attach_later(&self, entry: &AuditEntry) -> Result<Attachment<'a>, &'static str> {
        if !matches!(entry.kind(), Some("plc_operation" | "plc_tombstone")) {
            return Err(MISPLACED);
        }
        let Some(previous_cid) = entry.text("prev") else {
            return Err(MISPLACED);
        };
        let Some(position) = self.links.iter().position(|link| link.entry.cid == previous_cid) else {
            return Err("follows nothing that is in force");
        };
        Ok(Attachment {
            links_kept: position + 1,
            authority: self.links[position].entry,
        })
    }

    /// Whether the log's entry at `index` is in force.
    fn contains(&self, index: usize) -> bool {
        self.links.binary_search_by_key(&index, |link| link.index).is_ok()
    }

    /// Newest first. A key that we cannot parse is left out.
    fn signing_keys(&self) -> Vec<PublicKey> {
        let newest_first = self.links.iter().rev();
        let mut keys: Vec<&str> = newest_first.filter_map(|link| link.entry.signing_key()).collect();
        keys.dedup();
        keys.into_iter().filter_map(parse_key).collect()
    }
}

/// The first operation follows nothing, and is signed by one of its own rotation keys. What ties it to the account is
/// that the DID is made from its hash.
fn attach_first<'a>(did: &Did, cid: Cid, entry: &'a AuditEntry) -> Result<Attachment<'a>, &'static str> {
    let can_be_first = matches!(entry.kind(), Some("create" | "plc_operation"));
    let follows_nothing = entry.operation.get("prev") == Some(&Value::Null);
    if !can_be_first || !follows_nothing {
        return Err(MISPLACED);
    }

    let hash = BASE32_NOPAD.encode(cid.digest()).to_lowercase();
    if did.as_str().strip_prefix("did:plc:") != hash.get(..DID_HASH_LENGTH) {
        return Err("does not make this DID");
    }
    Ok(Attachment {
        links_kept: 0,
        authority: entry,
    })
}

impl AuditEntry {
    fn text(&self, field: &str) -> Option<&str> {
        self.operation.get(field)?.as_str()
    }

    /// `plc_operation` sets the whole document, `plc_tombstone` deletes the DID, and `create` is an older form of a
    /// first operation.
    fn kind(&self) -> Option<&str> {
        self.text("type")
    }

    /// Strongest first. A malformed key becomes an empty one, so that the others keep their ranks. A tombstone has
    /// no keys, so nothing can follow it.
    fn rotation_keys(&self) -> Vec<&str> {
        match (self.kind(), self.operation.get("rotationKeys")) {
            (Some("create"), _) => vec![
                self.text("recoveryKey").unwrap_or_default(),
                self.text("signingKey").unwrap_or_default(),
            ],
            (Some("plc_operation"), Some(Value::Array(keys))) => keys
                .iter()
                .take(MAX_ROTATION_KEYS)
                .map(|key| key.as_str().unwrap_or_default())
                .collect(),
            _ => Vec::new(),
        }
    }

    fn signing_key(&self) -> Option<&str> {
        match self.kind()? {
            "create" => self.text("signingKey"),
            "plc_operation" => {
                let methods = self.operation.get("verificationMethods")?;
                methods["atproto"].as_str()
            }
            _ => None,
        }
    }

    /// Returns the position of the first of `keys` under which the operation's signature is valid.
    fn signer_among(&self, keys: &[&str]) -> Option<usize> {
        let encoded_signature = self.text("sig")?;
        let signature = BASE64URL_NOPAD.decode(encoded_signature.as_bytes()).ok()?;

        let mut unsigned = self.operation.clone();
        unsigned.remove("sig");
        let signed_bytes = serde_ipld_dagcbor::to_vec(&unsigned).ok()?;

        keys.iter().position(|did_key| match parse_key(did_key) {
            Some(key) => key.has_signed(&signed_bytes, &signature),
            None => false,
        })
    }
}

fn parse_key(did_key: &str) -> Option<PublicKey> {
    let multikey = did_key.strip_prefix("did:key:")?;
    PublicKey::parse("Multikey", multikey)
}
