//! Small sites and errors for the builder's unit tests.
//!
//! A site is written as words of the form `path=text`. Two files with the same text have the same blob.

use std::sync::Arc;

use super::error::{BuildError, DownloadError};
use crate::atproto::{Cid, Did};
use crate::disk::DiskError;
use crate::limit::{Limit, LimitExceeded};
use crate::wisp::SitePath;
use crate::wisp::expand::{Layout, OwnedFile};
use crate::wisp::inventory::{Inventory, Measurement};
use crate::wisp::record::{Content, File};

pub fn did(name: &str) -> Did {
    format!("did:plc:{name}").parse().unwrap()
}

pub fn path(name: &str) -> SitePath {
    SitePath::join(None, name).unwrap()
}

pub fn blob(text: &str) -> Cid {
    Cid::of_blob(text.as_bytes())
}

pub fn file(text: &str) -> File {
    let content = Content {
        blob: blob(text),
        base64: false,
        gzip: false,
    };
    File {
        content,
        blob_size: None,
        mime_type: None,
    }
}

pub fn layout(words: &str) -> Layout {
    let mut layout = Layout::default();
    for word in words.split_whitespace() {
        let (name, text) = word.split_once('=').unwrap();
        let owned = OwnedFile {
            owner: did("author"),
            file: file(text),
        };
        layout.files.insert(path(name), owned);
    }
    layout
}

pub fn inventory(words: &str) -> Inventory {
    let mut inventory = Inventory::default();
    for (path, owned) in layout(words).files {
        let decoded = Measurement::default().of(owned.file, 0);
        inventory.files.insert(path, decoded);
    }
    inventory
}

pub fn exceeded() -> LimitExceeded {
    Limit::count("max-entries", 1).exceeded("the site")
}

pub fn disk_error() -> DiskError {
    DiskError::Io {
        action: "write",
        path: "sites".into(),
        cause: std::io::ErrorKind::StorageFull.into(),
    }
}

pub fn missing_blob() -> DownloadError {
    DownloadError::Missing {
        cid: blob("gone"),
        host: "pds.example".into(),
    }
}

/// The failure of a build that got none of the blobs of the account `owner`.
pub fn failed_download(cause: DownloadError) -> BuildError {
    BuildError::Download {
        path: path("index.html"),
        owner: did("owner"),
        cause: Arc::new(cause),
        made_progress: false,
    }
}
