//! What one version of a site holds, once its blobs are decoded.
//!
//! A record says only which blob a file comes from. The size, hash and encoding of the file itself are learnt by
//! decoding it, and are kept here so that nothing has to decode it again to know them.
//!
//! An inventory is stored as DAG-CBOR, so the field names here are part of the format of a version's file.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::SitePath;
use super::charset::Utf8Check;
use super::media::{self, Charset};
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
    /// The content type that the record declares. [`Self::content_type`] gives the one that is served.
    pub mime_type: Option<String>,
    pub size: u64,
    #[serde(with = "serde_bytes")]
    pub sha256: [u8; 32],
    /// The file's mtime in the served tree, in seconds since the Unix epoch.
    pub modified: i64,
    /// Whether the file is UTF-8 text. It is `None` in a version from a release that did not check that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub is_utf8: Option<bool>,
    /// The size of the file's gzip copy. It is zero if compressing has been tried and gains too little.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gzip_size: Option<u64>,
}

impl DecodedFile {
    pub fn has_gzip_copy(&self) -> bool {
        self.gzip_size.is_some_and(|size| size > 0)
    }

    /// The `Content-Type` that the file is served with at `path`.
    pub fn content_type(&self, path: &str) -> String {
        let charset = match self.is_utf8 {
            Some(true) => Charset::Utf8,
            Some(false) | None => Charset::Unknown,
        };
        media::content_type(path, self.mime_type.as_deref(), charset)
    }
}

/// A writer that keeps a file's size, its hash and whether it is UTF-8, but not its bytes.
#[derive(Default)]
pub struct Measurement {
    pub size: u64,
    hasher: Sha256,
    utf8: Utf8Check,
}

impl Measurement {
    /// The hash of the bytes so far.
    pub fn sha256(&self) -> [u8; 32] {
        self.hasher.clone().finalize().into()
    }

    /// Describes `file`, once all of its bytes have been written to this.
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

impl Changes {
    /// Each list of paths, after the word that describes it in output.
    pub fn lists(&self) -> [(&'static str, &[SitePath]); 3] {
        [
            ("added", &self.added),
            ("changed", &self.changed),
            ("removed", &self.removed),
        ]
    }
}

impl Inventory {
    /// The total size of the decoded files.
    pub fn size(&self) -> u64 {
        self.files.values().map(|file| file.size).sum()
    }

    /// The total size of the gzip copies.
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
        let mut added = Vec::new();
        let mut changed = Vec::new();
        for (path, file) in &self.files {
            match before.files.get(path) {
                None => added.push(path.clone()),
                Some(old) if old.sha256 != file.sha256 => changed.push(path.clone()),
                Some(_) => {}
            }
        }

        let removed = before
            .files
            .keys()
            .filter(|path| !self.files.contains_key(*path))
            .cloned()
            .collect();
        Changes {
            added,
            changed,
            removed,
        }
    }

    /// Each file's path and the blob that it comes from, in order of path.
    pub fn contents(&self) -> impl Iterator<Item = (&SitePath, Content)> {
        self.files.iter().map(|(path, file)| (path, file.content))
    }
}
