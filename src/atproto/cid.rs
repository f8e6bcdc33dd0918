//! Content identifiers (CIDs), in the only form that the protocol approves.
//!
//! A general CID may name any hash function and any codec. Ours is always a SHA-256 digest, so whoever holds one can
//! check the content that it names. In binary it is four bytes (version, codec, hash function, digest length) and
//! then the digest.

use std::fmt;
use std::str::FromStr;

use ipld_core::cid::multihash::Multihash;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

const VERSION: u8 = 1;
/// The codec of a blob.
const RAW: u8 = 0x55;
/// The codec of a commit, a tree node or a record.
const DAG_CBOR: u8 = 0x71;
const SHA_256: u8 = 0x12;
const DIGEST_LENGTH: u8 = 32;
/// The usual base32 form takes 59 characters.
const MAX_TEXT_LENGTH: usize = 100;

/// The name of a block or a blob, made from the SHA-256 hash of its content.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "ipld_core::cid::Cid", into = "ipld_core::cid::Cid")]
pub struct Cid {
    codec: u8,
    digest: [u8; 32],
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("a CID is not in the version 1, SHA-256 form")]
pub struct UnsupportedCid;

impl Cid {
    /// The number of bytes in the binary form.
    pub const LENGTH: usize = 36;

    pub fn of_blob(bytes: &[u8]) -> Self {
        Self {
            codec: RAW,
            digest: Sha256::digest(bytes).into(),
        }
    }

    /// Names a blob that was hashed as it streamed past.
    pub fn of_blob_digest(digest: [u8; 32]) -> Self {
        Self { codec: RAW, digest }
    }

    pub fn of_cbor(bytes: &[u8]) -> Self {
        Self {
            codec: DAG_CBOR,
            digest: Sha256::digest(bytes).into(),
        }
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, UnsupportedCid> {
        let [VERSION, codec @ (RAW | DAG_CBOR), SHA_256, DIGEST_LENGTH, digest @ ..] = bytes else {
            return Err(UnsupportedCid);
        };
        let digest = digest.try_into().map_err(|_| UnsupportedCid)?;
        Ok(Self { codec: *codec, digest })
    }

    pub fn to_bytes(self) -> [u8; Self::LENGTH] {
        let mut bytes = [0; Self::LENGTH];
        bytes[..4].copy_from_slice(&[VERSION, self.codec, SHA_256, DIGEST_LENGTH]);
        bytes[4..].copy_from_slice(&self.digest);
        bytes
    }

    pub fn is_cbor(self) -> bool {
        self.codec == DAG_CBOR
    }

    pub fn digest(&self) -> &[u8; 32] {
        &self.digest
    }

    /// Whether `hasher` has been fed exactly the content that this names.
    pub fn matches(&self, hasher: Sha256) -> bool {
        hasher.finalize()[..] == self.digest
    }
}

impl TryFrom<ipld_core::cid::Cid> for Cid {
    type Error = UnsupportedCid;

    fn try_from(cid: ipld_core::cid::Cid) -> Result<Self, UnsupportedCid> {
        Self::from_bytes(&cid.to_bytes())
    }
}

impl From<Cid> for ipld_core::cid::Cid {
    fn from(cid: Cid) -> Self {
        // Wrapping fails only for a digest of more than 64 bytes.
        let hash = Multihash::wrap(SHA_256.into(), &cid.digest).unwrap_or_default();
        Self::new_v1(cid.codec.into(), hash)
    }
}

impl FromStr for Cid {
    type Err = UnsupportedCid;

    fn from_str(text: &str) -> Result<Self, UnsupportedCid> {
        // Check the length first, because some multibase alphabets take quadratic time to decode.
        if text.len() > MAX_TEXT_LENGTH {
            return Err(UnsupportedCid);
        }
        let general = ipld_core::cid::Cid::try_from(text).map_err(|_| UnsupportedCid)?;
        Self::try_from(general)
    }
}

impl fmt::Display for Cid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        ipld_core::cid::Cid::from(*self).fmt(f)
    }
}

impl fmt::Debug for Cid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
