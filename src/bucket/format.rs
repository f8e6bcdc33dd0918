//! The objects in a bucket. docs/bucket-format.md specifies them.
//!
//! The format is released, and other programs may read it. An object's key is the hash of its JSON, so even the order
//! of the fields matters: another order would give every version a new key.

use std::collections::{BTreeMap, BTreeSet};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{BucketError, Result};
use crate::atproto::Handle;
use crate::clock::Timestamp;
use crate::s3::{Bucket, Object, S3Error};
use crate::wisp::{SiteName, SitePath};

pub const FORMAT: &str = "wisp-mirror bucket";
pub const VERSION: u64 = 1;
/// The key of the head.
pub const HEAD: &str = "head.json";
/// The folders of the objects that are named by their hash.
pub const FILES: &str = "files";
pub const VERSIONS: &str = "versions";
pub const CATALOGS: &str = "catalogs";
/// A larger file is read and checked in chunks of this size.
pub const CHUNK_SIZE: u64 = 1 << 20;
/// A larger head counts as damaged, so that a bucket cannot exhaust the memory of its readers.
const MAX_HEAD_SIZE: u64 = 8 << 20;
/// The same bound for a catalog or a version.
const MAX_JSON_SIZE: u64 = 256 << 20;

/// The SHA-256 in lower-case hexadecimal, by which an object is named.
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

/// Says which version each site serves. It is the only object that is ever overwritten.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Head {
    pub format: String,
    pub version: u64,
    /// A random name for the data directory that owns the prefix.
    pub writer: String,
    /// Rises with each head.
    pub generation: i64,
    pub base_domain: String,
    /// The operator's own domains, each with `DID/RKEY`.
    pub hosts: BTreeMap<String, String>,
    /// The hash of a [`BucketCatalog`].
    pub catalog: String,
    /// What has changed since that catalog.
    pub changes: CatalogChanges,
    /// The hash of the [`BucketDecisions`], if there are any. They are kept among the catalogs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub decisions: Option<String>,
}

/// The operator's blocks and pins. No reader needs them. They are for a mirror that takes the prefix over, whose
/// backup may be older than they are.
#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct BucketDecisions {
    /// Each is `DID/RKEY`, or `DID/*` for a whole account.
    pub blocks: BTreeSet<String>,
    /// The date of each pinned version, by `DID/RKEY`. Copies of a mirror may number their later versions differently.
    pub pins: BTreeMap<String, Timestamp>,
}

/// All sites as of some head, by `DID/RKEY`.
pub type BucketCatalog = BTreeMap<String, BucketEntry>;

/// Entries that replace those of a catalog. `None` removes a site.
pub type CatalogChanges = BTreeMap<String, Option<BucketEntry>>;

/// One site in a catalog.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct BucketEntry {
    pub handle: Option<Handle>,
    /// The hash of a [`BucketVersion`], or `None` if a label hides the site.
    pub version: Option<String>,
    pub size: u64,
    pub published_at: Timestamp,
}

/// One version of a site, with all that is needed to resolve a request for it.
#[derive(Debug, Serialize, Deserialize)]
pub struct BucketVersion {
    pub directories: BTreeSet<SitePath>,
    pub files: BTreeMap<SitePath, BucketFile>,
    /// The `place.wisp.settings` record, in base64.
    settings: Option<String>,
}

/// One file of a version. Its decoded bytes are the object `files/SHA256`.
#[derive(Debug, Serialize, Deserialize)]
pub struct BucketFile {
    pub sha256: String,
    pub size: u64,
    #[serde(rename = "type")]
    pub content_type: String,
    /// The hash of each chunk. Empty unless the file is larger than one chunk.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub chunks: Vec<String>,
}

impl BucketVersion {
    pub fn new(
        directories: BTreeSet<SitePath>,
        files: BTreeMap<SitePath, BucketFile>,
        settings: Option<&[u8]>,
    ) -> Self {
        Self {
            directories,
            files,
            settings: settings.map(|record| STANDARD.encode(record)),
        }
    }

    pub fn settings(&self) -> Option<Vec<u8>> {
        let encoded = self.settings.as_ref()?;
        STANDARD.decode(encoded).ok()
    }
}

impl Head {
    /// Looks at the format's version before the other fields, since a later format may have different ones.
    fn parse(json: &[u8]) -> Result<Self> {
        let fields: serde_json::Value = serde_json::from_slice(json).unwrap_or_default();
        if fields["format"] != FORMAT {
            return Err(BucketError::Damaged(HEAD.into()));
        }
        match fields["version"].as_u64() {
            Some(VERSION) => serde_json::from_value(fields).map_err(|_| BucketError::Damaged(HEAD.into())),
            Some(version) if version > VERSION => Err(BucketError::Newer(version)),
            _ => Err(BucketError::Damaged(HEAD.into())),
        }
    }

    /// Returns the sites that this head lists, given the catalog that it names.
    pub fn apply_to(&self, mut catalog: BucketCatalog) -> BucketCatalog {
        for (site, change) in &self.changes {
            match change {
                Some(entry) => catalog.insert(site.clone(), entry.clone()),
                None => catalog.remove(site),
            };
        }
        catalog
    }
}

/// Parses `DID/RKEY`.
pub fn parse_site_name(name: &str) -> Option<SiteName> {
    let (did, rkey) = name.split_once('/')?;
    Some(SiteName {
        did: did.parse().ok()?,
        rkey: rkey.parse().ok()?,
    })
}

/// Anything else under the prefix is not ours to judge. It could be another mirror's, in a folder of ours.
fn is_named_by_hash(key: &str) -> bool {
    let Some((_folder, name)) = key.split_once('/') else {
        return false;
    };
    name.len() == 64 && name.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// The object at the head's key.
pub struct StoredHead {
    /// The store's tag for it.
    pub tag: String,
    /// `None` if it is damaged.
    pub head: Option<Head>,
}

impl Bucket {
    /// `None` if the store says that nothing has been published under the prefix.
    pub(super) async fn head(&self) -> Result<Option<StoredHead>> {
        match self.head_if_changed("").await {
            Err(BucketError::NoHead) => Ok(None),
            read => read,
        }
    }

    /// `None` if the head still has `known_tag`.
    pub(super) async fn head_if_changed(&self, known_tag: &str) -> Result<Option<StoredHead>> {
        let found = match self.get_if_changed(HEAD, known_tag, MAX_HEAD_SIZE).await {
            Ok(Some(found)) => found,
            Ok(None) => return Ok(None),
            Err(S3Error::Absent(_)) => return Err(BucketError::NoHead),
            // It is too large to read, but a repair needs its tag to replace it.
            Err(S3Error::Damaged(_)) => {
                let tag = self.download(HEAD).await?.tag;
                return Ok(Some(StoredHead { tag, head: None }));
            }
            Err(error) => return Err(error.into()),
        };
        let head = match Head::parse(&found.bytes) {
            Ok(head) => Some(head),
            Err(BucketError::Damaged(_)) => None,
            Err(error) => return Err(error),
        };
        Ok(Some(StoredHead { tag: found.tag, head }))
    }

    /// The sites that a head lists.
    pub(super) async fn sites_of(&self, head: &Head) -> Result<BucketCatalog> {
        let catalog = self.get_json(CATALOGS, &head.catalog).await?;
        Ok(head.apply_to(catalog))
    }

    /// Returns the size of each object that is named by its hash, by its key.
    pub(super) async fn list_our_objects(&self) -> Result<BTreeMap<String, u64>, S3Error> {
        let mut sizes = BTreeMap::new();
        for folder in [FILES, VERSIONS, CATALOGS] {
            let note_size = |object: Object| {
                if is_named_by_hash(&object.key) {
                    sizes.insert(object.key, object.size);
                }
            };
            self.list(folder, note_size).await?;
        }
        Ok(sizes)
    }

    /// Reads a catalog or a version, and checks it against the hash that names it.
    pub(super) async fn get_json<T: DeserializeOwned>(&self, folder: &str, expected_hash: &str) -> Result<T> {
        let key = key(folder, expected_hash);
        let json = self.get(&key, None, MAX_JSON_SIZE).await?;
        if hash(&json) != expected_hash {
            return Err(BucketError::Damaged(key));
        }
        serde_json::from_slice(&json).map_err(|_| BucketError::Damaged(key))
    }
}

/// Small objects for the unit tests of this module's files.
#[cfg(test)]
pub mod fixtures {
    use super::*;

    pub fn head(writer: &str, generation: i64) -> Head {
        Head {
            format: FORMAT.into(),
            version: VERSION,
            writer: writer.into(),
            generation,
            base_domain: "localhost".into(),
            hosts: BTreeMap::new(),
            catalog: "9b1e".into(),
            changes: CatalogChanges::new(),
            decisions: None,
        }
    }

    pub fn entry(version: &str) -> BucketEntry {
        BucketEntry {
            handle: None,
            version: Some(version.into()),
            size: 5,
            published_at: 7,
        }
    }

    /// Takes each site's name and version.
    pub fn catalog(sites: &[(&str, &str)]) -> BucketCatalog {
        sites
            .iter()
            .map(|(name, version)| (name.to_string(), entry(version)))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::fixtures::{catalog, entry, head};
    use super::*;

    const RELEASED_HEAD: &str = concat!(
        r#"{"format":"wisp-mirror bucket","version":1,"writer":"us","generation":10,"baseDomain":"localhost","#,
        r#""hosts":{},"catalog":"9b1e","changes":{"#,
        r#""new":{"handle":null,"version":"2","size":5,"publishedAt":7},"old":null}}"#
    );

    fn head_with_changes() -> Head {
        Head {
            changes: CatalogChanges::from([("new".into(), Some(entry("2"))), ("old".into(), None)]),
            ..head("us", 10)
        }
    }

    #[test]
    fn a_head_is_written_and_read_in_the_released_form() {
        assert_eq!(to_json(&head_with_changes()), RELEASED_HEAD);
        assert_eq!(Head::parse(RELEASED_HEAD.as_bytes()).unwrap(), head_with_changes());
    }

    #[test]
    fn a_head_of_a_later_format_is_told_apart_from_a_damaged_one() {
        for (json, expected) in [
            (RELEASED_HEAD.replace(r#""hosts""#, r#""unknown":1,"hosts""#), "sound"),
            (r#"{"format":"wisp-mirror bucket","version":2}"#.into(), "newer"),
            (r#"{"format":"wisp-mirror bucket","version":1}"#.into(), "damaged"),
            (r#"{"format":"something else","version":2}"#.into(), "damaged"),
            (RELEASED_HEAD.replace(r#""version":1"#, r#""version":0"#), "damaged"),
            (RELEASED_HEAD[..60].into(), "damaged"),
            ("[]".into(), "damaged"),
        ] {
            let found = match Head::parse(json.as_bytes()) {
                Ok(_) => "sound",
                Err(BucketError::Newer(2)) => "newer",
                Err(BucketError::Damaged(_)) => "damaged",
                Err(error) => panic!("{error}"),
            };
            assert_eq!(found, expected, "{json}");
        }
    }

    #[test]
    fn the_changes_of_a_head_replace_and_remove_entries() {
        let before = catalog(&[("same", "1"), ("new", "1"), ("old", "1")]);
        let after = catalog(&[("same", "1"), ("new", "2")]);
        assert_eq!(head_with_changes().apply_to(before), after);
    }

    /// A repair deletes strays, so a wrong yes here would delete somebody else's object.
    #[test]
    fn only_an_object_that_is_named_by_a_hash_can_be_a_stray() {
        let hash = "0a".repeat(32);
        for (key, expected) in [
            (format!("files/{hash}"), true),
            (format!("files/{hash}0"), false),
            (format!("files/{}", "z".repeat(64)), false),
            (format!("files/files/{hash}"), false),
            ("files/head.json".to_owned(), false),
            (hash.clone(), false),
        ] {
            assert_eq!(is_named_by_hash(&key), expected, "{key}");
        }
    }
}
