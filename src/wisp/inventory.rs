//! What one version of a site holds once decoded. It is stored as DAG-CBOR, so its field names
//! are part of the database format.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::SitePath;
use super::record::Content;
use crate::atproto::Cid;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inventory {
    pub directories: BTreeSet<SitePath>,
    pub files: BTreeMap<SitePath, DecodedFile>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DecodedFile {
    pub content: Content,
    pub mime_type: Option<String>,
    pub size: u64,
    #[serde(with = "serde_bytes")]
    pub sha256: [u8; 32],
    /// In seconds since the Unix epoch.
    pub modified: i64,
}

impl Inventory {
    pub fn size(&self) -> u64 {
        self.files.values().map(|file| file.size).sum()
    }

    pub fn blobs(&self) -> BTreeSet<Cid> {
        self.files.values().map(|file| file.content.blob).collect()
    }

    /// Whether the two put the same bytes at the same paths, from the same blobs.
    pub fn has_content_of(&self, other: &Self) -> bool {
        self.directories == other.directories && self.contents().eq(other.contents())
    }

    fn contents(&self) -> impl Iterator<Item = (&SitePath, Content)> {
        self.files.iter().map(|(path, file)| (path, file.content))
    }
}
