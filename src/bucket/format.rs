//! The objects in a bucket. docs/bucket-format.md specifies them.

use std::collections::{BTreeMap, BTreeSet};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::client::Bucket;
use super::{BucketError, Result};
use crate::atproto::Handle;
use crate::clock::Timestamp;
use crate::wisp::SitePath;

pub const FORMAT: &str = "wisp-mirror bucket";
pub const VERSION: u64 = 1;
pub const HEAD: &str = "head.json";
/// The folders of the objects that are named by their hash.
pub const FILES: &str = "files";
pub const VERSIONS: &str = "versions";
pub const CATALOGS: &str = "catalogs";
/// A larger file is read and checked in chunks of this size.
pub const CHUNK_SIZE: u64 = 1 << 20;
const MAX_HEAD_SIZE: u64 = 8 << 20;
pub const MAX_JSON_SIZE: u64 = 256 << 20;

pub fn hash(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

pub fn key(folder: &str, hash: &str) -> String {
    format!("{folder}/{hash}")
}

pub fn to_json(value: &impl Serialize) -> Bytes {
    // None of these types has a map whose keys are not text, which is all that could fail.
    serde_json::to_vec(value).unwrap_or_default().into()
}

/// The only object that is ever overwritten.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Head {
    pub format: String,
    pub version: u64,
    pub writer: String,
    pub generation: i64,
    pub base_domain: String,
    /// The operator's own domains, each with `DID/RKEY`.
    pub hosts: BTreeMap<String, String>,
    /// The hash of a [`Catalog`].
    pub catalog: String,
    /// What has changed since that catalog. `None` removes a site.
    pub changes: BTreeMap<String, Option<Entry>>,
}

/// By `DID/RKEY`.
pub type Catalog = BTreeMap<String, Entry>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Entry {
    pub handle: Option<Handle>,
    /// The hash of a [`Version`], or `None` if a label hides the site.
    pub version: Option<String>,
    pub size: u64,
    pub published_at: Timestamp,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Version {
    pub directories: BTreeSet<SitePath>,
    pub files: BTreeMap<SitePath, File>,
    /// The `place.wisp.settings` record, in base64.
    settings: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct File {
    pub sha256: String,
    pub size: u64,
    #[serde(rename = "type")]
    pub content_type: String,
    /// Empty unless the file is larger than one chunk.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub chunks: Vec<String>,
}

impl Version {
    pub fn new(directories: BTreeSet<SitePath>, files: BTreeMap<SitePath, File>, settings: Option<&[u8]>) -> Self {
        Self {
            directories,
            files,
            settings: settings.map(|record| STANDARD.encode(record)),
        }
    }

    pub fn settings(&self) -> Option<Vec<u8>> {
        STANDARD.decode(self.settings.as_ref()?).ok()
    }
}

impl Head {
    pub fn apply_to(&self, mut catalog: Catalog) -> Catalog {
        for (site, change) in &self.changes {
            match change {
                Some(entry) => catalog.insert(site.clone(), entry.clone()),
                None => catalog.remove(site),
            };
        }
        catalog
    }
}

impl Bucket {
    /// `None` if nothing has been published under the prefix.
    pub(super) async fn head(&self) -> Result<Option<Head>> {
        let json = match self.get(HEAD, None, MAX_HEAD_SIZE).await {
            Err(BucketError::Missing(_)) => return Ok(None),
            json => json?,
        };
        let head: serde_json::Value = serde_json::from_slice(&json).unwrap_or_default();
        match head["version"].as_u64().filter(|_| head["format"] == FORMAT) {
            Some(version) if version > VERSION => Err(BucketError::Newer(version)),
            Some(VERSION) => serde_json::from_value(head).map_err(|_| BucketError::Damaged(HEAD.into())),
            _ => Err(BucketError::Damaged(HEAD.into())),
        }
    }

    /// Reads an object that is named by its hash, and checks that.
    pub(super) async fn get_checked(&self, folder: &str, expected: &str, max_size: u64) -> Result<Bytes> {
        let key = key(folder, expected);
        let bytes = self.get(&key, None, max_size).await?;
        if hash(&bytes) == expected {
            Ok(bytes)
        } else {
            Err(BucketError::Damaged(key))
        }
    }

    pub(super) async fn get_json<T: DeserializeOwned>(&self, folder: &str, hash: &str) -> Result<T> {
        let json = self.get_checked(folder, hash, MAX_JSON_SIZE).await?;
        serde_json::from_slice(&json).map_err(|_| BucketError::Damaged(key(folder, hash)))
    }
}
