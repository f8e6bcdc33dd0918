//! What the tests of `backup`, `restore` and `verify LOCATION` share.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde_json::Value;

use crate::harness::*;
use crate::network::records::Files;
use crate::network::{Author, Network};

pub const BLOG: &str = "wren.test/blog";

/// A mirror of `wren.test` with no daemon, whose site `blog` has one version.
pub fn synced() -> (Network, Author, Mirror) {
    let network = Network::start();
    let author = network.author("wren");
    author.page("blog", "first");
    let mirror = Mirror::new(&network);
    mirror.run(&["sync", "wren.test"]).succeeds();
    (network, author, mirror)
}

/// Publishes a page, and has the mirror copy it.
pub fn deploy(author: &Author, mirror: &Mirror, rkey: &str, html: &str) -> Files {
    let files = author.page(rkey, html);
    mirror.run(&["sync", "wren.test"]).succeeds();
    files
}

/// A directory for a backup. It does not exist yet.
pub fn disk_of(mirror: &Mirror) -> String {
    mirror.scratch.path().join("disk").display().to_string()
}

/// A new mirror with the keys of `like`, which can reach nothing but the backup's store.
pub fn offline_mirror(network: &Network, like: &Mirror) -> Mirror {
    let mut mirror = Mirror::new(network);
    mirror.variables = like.variables.clone();
    for (name, value) in &mut mirror.variables {
        if name.ends_with("_PLC") || name.ends_with("_RELAY") || name.ends_with("_HANDLE_RESOLVER") {
            *value = value.split_once("://").unwrap().0.to_owned() + "://127.0.0.1:1";
        }
    }
    mirror
}

#[track_caller]
pub fn restored(network: &Network, like: &Mirror, location: &str) -> Mirror {
    let mirror = offline_mirror(network, like);
    mirror.run(&["restore", location]).succeeds();
    mirror
}

/// Puts a restored mirror on the network.
pub fn go_online(mirror: &mut Mirror, like: &Mirror) {
    mirror.variables = like.variables.clone();
}

/// The mtime of each file, which shows whether anything has been written.
pub fn mtimes(root: &str) -> BTreeMap<PathBuf, SystemTime> {
    let entries = walkdir::WalkDir::new(root).into_iter().map(Result::unwrap);
    let files = entries.filter(|entry| entry.file_type().is_file());
    files
        .map(|file| (file.path().to_owned(), file.metadata().unwrap().modified().unwrap()))
        .collect()
}

/// The files under `root` that hold `text`, compressed or not.
pub fn holders_in(root: &str, text: &str) -> Vec<PathBuf> {
    let holds_text = |path: &PathBuf| {
        let bytes = fs::read(path).unwrap_or_default();
        let unzipped = std::io::read_to_string(flate2::read::GzDecoder::new(&bytes[..]));
        let content = unzipped.map_or(bytes, String::into_bytes);
        memchr::memmem::find(&content, text.as_bytes()).is_some()
    };
    let entries = walkdir::WalkDir::new(root).into_iter().flatten();
    entries.map(|entry| entry.into_path()).filter(holds_text).collect()
}

/// The one blob under `root` that holds `text`.
#[track_caller]
pub fn blob_in(root: &str, text: &str) -> PathBuf {
    let mut blobs = holders_in(root, text);
    blobs.retain(|path| path.file_name().unwrap().to_str().unwrap().starts_with("baf"));
    assert_eq!(blobs.len(), 1, "{blobs:?}");
    blobs.remove(0)
}

/// Where the backup at `root` has a file of the mirror's `blobs/`.
pub fn copy_in(root: &str, mirror: &Mirror, original: &Path) -> PathBuf {
    Path::new(root).join(original.strip_prefix(mirror.data.join("blobs")).unwrap())
}

pub fn copy_directory(from: &Path, to: &Path) {
    Finished::of(std::process::Command::new("cp").arg("-a").arg(from).arg(to)).succeeds();
}

/// What `status --json` says of the mirror's first backup.
pub fn backup_status(mirror: &Mirror) -> Value {
    mirror.status()["backups"][0].clone()
}

/// Waits until the daemon has copied all that it has so far.
#[track_caller]
pub fn awaits_backup(mirror: &Mirror) {
    until_eq("current".to_owned(), || {
        let status = backup_status(mirror);
        let is_current = status["behind_since"].is_null() && status["error"].is_null() && status["behind"] == 0;
        if is_current {
            "current".into()
        } else {
            status.to_string()
        }
    });
}
