//! Content identifiers (CIDs), in the only form that the protocol approves.

use std::fmt;
use std::str::FromStr;

use ipld_core::cid::multihash::Multihash;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

const RAW: u8 = 0x55;
const DAG_CBOR: u8 = 0x71;
const SHA_256: u8 = 0x12;

/// Version 1, raw or DAG-CBOR, SHA-256: a CID whose content can be checked.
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
    pub const LENGTH: usize = 36;

    pub fn of_blob(bytes: &[u8]) -> Self {
        Self {
            codec: RAW,
            digest: Sha256::digest(bytes).into(),
        }
    }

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
        match bytes {
            [1, codec @ (RAW | DAG_CBOR), SHA_256, 32, digest @ ..] => Ok(Self {
                codec: *codec,
                digest: digest.try_into().map_err(|_| UnsupportedCid)?,
            }),
            _ => Err(UnsupportedCid),
        }
    }

    pub fn to_bytes(self) -> [u8; Self::LENGTH] {
        let mut bytes = [0; Self::LENGTH];
        bytes[..4].copy_from_slice(&[1, self.codec, SHA_256, 32]);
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
        if text.len() > 100 {
            return Err(UnsupportedCid);
        }
        ipld_core::cid::Cid::try_from(text)
            .map_err(|_| UnsupportedCid)?
            .try_into()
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
