//! What one version of a site holds once decoded. It is stored as DAG-CBOR, so its field names
//! are part of the format of a version's file.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::SitePath;
use super::charset::Utf8Check;
use super::record::{Content, File};
use crate::atproto::Cid;

/// The directories and files of one version of a site.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inventory {
    pub directories: BTreeSet<SitePath>,
    pub files: BTreeMap<SitePath, DecodedFile>,
}

/// One file of a version. `size` and `sha256` describe the decoded bytes, not the blob.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DecodedFile {
    pub content: Content,
    pub mime_type: Option<String>,
    pub size: u64,
    #[serde(with = "serde_bytes")]
    pub sha256: [u8; 32],
    /// In seconds since the Unix epoch.
    pub modified: i64,
    /// `None` in a version that was stored before this was checked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub is_utf8: Option<bool>,
    /// The size of the file's gzip copy. It is zero if compressing has been tried and gains too little.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gzip_size: Option<u64>,
}

/// What is learnt of a file from its bytes, as they are written to this.
#[derive(Default)]
pub struct Measurement {
    pub size: u64,
    hasher: Sha256,
    utf8: Utf8Check,
}

impl Measurement {
    pub fn sha256(&self) -> [u8; 32] {
        self.hasher.clone().finalize().into()
    }

    /// Describes the file whose bytes these were.
    pub fn of(self, file: File, modified: i64) -> DecodedFile {
        DecodedFile {
            content: file.content,
            mime_type: file.mime_type,
            size: self.size,
            sha256: self.sha256(),
            modified,
            is_utf8: Some(self.utf8.finish()),
            gzip_size: None,
        }
    }
}

impl io::Write for Measurement {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.size += bytes.len() as u64;
        self.hasher.update(bytes);
        self.utf8.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The files that differ between two versions.
#[derive(Debug, Serialize, Deserialize)]
pub struct Changes {
    pub added: Vec<SitePath>,
    pub changed: Vec<SitePath>,
    pub removed: Vec<SitePath>,
}

impl DecodedFile {
    pub fn has_gzip_copy(&self) -> bool {
        self.gzip_size.is_some_and(|size| size > 0)
    }

    pub fn content_type(&self, path: &str) -> String {
        super::media::content_type(path, self.mime_type.as_deref(), self.is_utf8 == Some(true))
    }
}

impl Changes {
    pub fn lists(&self) -> [(&'static str, &[SitePath]); 3] {
        [
            ("added", &self.added),
            ("changed", &self.changed),
            ("removed", &self.removed),
        ]
    }
}

impl Inventory {
    pub fn size(&self) -> u64 {
        self.files.values().map(|file| file.size).sum()
    }

    pub fn gzip_size(&self) -> u64 {
        self.files.values().filter_map(|file| file.gzip_size).sum()
    }

    pub fn blobs(&self) -> BTreeSet<Cid> {
        self.files.values().map(|file| file.content.blob).collect()
    }

    /// Whether the two put the same bytes at the same paths, from the same blobs.
    pub fn has_content_of(&self, other: &Self) -> bool {
        self.directories == other.directories && self.contents().eq(other.contents())
    }

    /// Compares files by their decoded content, since one file can be published as several different blobs.
    pub fn changes_since(&self, before: &Self) -> Changes {
        let lacking_in = |of: &Self, other: &Self| {
            of.files
                .keys()
                .filter(|path| !other.files.contains_key(*path))
                .cloned()
                .collect()
        };
        let differs =
            |path: &SitePath, file: &DecodedFile| before.files.get(path).is_some_and(|old| old.sha256 != file.sha256);
        let changed = self
            .files
            .iter()
            .filter(|(path, file)| differs(path, file))
            .map(|(path, _)| path.clone())
            .collect();
        Changes {
            added: lacking_in(self, before),
            changed,
            removed: lacking_in(before, self),
        }
    }

    pub fn contents(&self) -> impl Iterator<Item = (&SitePath, Content)> {
        self.files.iter().map(|(path, file)| (path, file.content))
    }
}
