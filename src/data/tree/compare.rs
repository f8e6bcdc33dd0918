//! Compares a site's directory with what it should hold, by content.
//!
//! A build trusts a file that has the right size and mtime. The checks here read every byte, and also look whether a
//! web server could. They never fail: what cannot be read counts as changed or missing.

use std::collections::BTreeSet;
use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use flate2::read::GzDecoder;
use sha2::{Digest, Sha256};
use walkdir::WalkDir;

use super::modes::{READABLE_DIRECTORY, READABLE_FILE};
use crate::wisp::inventory::{DecodedFile, Inventory};

/// How a path on disk differs from what is expected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TreeFault {
    /// It has the wrong content or kind, or a web server cannot read it.
    Changed,
    Missing,
    /// It should not be there.
    Stray,
}

impl TreeFault {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Changed => "changed",
            Self::Missing => "missing",
            Self::Stray => "stray",
        }
    }
}

/// Returns how the tree at `root` differs from `expected`, with paths relative to `root`. If `expected`
/// is `None`, the directory should not exist, and is itself reported as a stray.
///
/// `open` opens each file that is to be hashed.
pub fn compare<R: Read>(
    root: &Path,
    expected: Option<&Inventory>,
    open: impl Fn(&Path) -> io::Result<R>,
) -> Vec<(TreeFault, PathBuf)> {
    compare_by(root, expected, |path, file| has_content(path, file, &open))
}

/// Like [`compare`], for the directory of a site's gzip copies.
pub fn compare_gzip(root: &Path, site: Option<&Inventory>) -> Vec<(TreeFault, PathBuf)> {
    let copies = site.and_then(gzip_copies);
    compare_by(root, copies.as_ref(), is_gzip_of)
}

/// The files that have a gzip copy, and the directories above them. `None` if the site has no copies.
fn gzip_copies(site: &Inventory) -> Option<Inventory> {
    if site.gzip_size() == 0 {
        return None;
    }
    let mut copies = site.clone();
    copies.files.retain(|_, file| file.has_gzip_copy());

    let mut needed: BTreeSet<&Path> = BTreeSet::new();
    for path in copies.files.keys() {
        let path: &Path = path.as_ref();
        needed.extend(path.ancestors());
    }
    copies.directories.retain(|directory| {
        let directory: &Path = directory.as_ref();
        needed.contains(directory)
    });
    Some(copies)
}

/// If `root` itself is wrong, that is the only fault that is reported, and its path is empty.
fn compare_by(
    root: &Path,
    expected: Option<&Inventory>,
    is_right_file: impl Fn(&Path, &DecodedFile) -> bool,
) -> Vec<(TreeFault, PathBuf)> {
    let found = root.symlink_metadata().ok();
    let fault_of_root = match (expected, found) {
        (None, None) => return Vec::new(),
        (None, Some(_)) => TreeFault::Stray,
        (Some(_), None) => TreeFault::Missing,
        (Some(_), Some(found)) if !is_readable_directory(&found) => TreeFault::Changed,
        (Some(expected), Some(_)) => return compare_entries(root, expected, is_right_file),
    };
    vec![(fault_of_root, PathBuf::new())]
}

fn compare_entries(
    root: &Path,
    expected: &Inventory,
    is_right_file: impl Fn(&Path, &DecodedFile) -> bool,
) -> Vec<(TreeFault, PathBuf)> {
    let expected_paths = expected.directories.iter().chain(expected.files.keys());
    let mut unseen: BTreeSet<&Path> = expected_paths.map(AsRef::as_ref).collect();
    let mut faults = Vec::new();

    // Errors are skipped, so the entries of a directory that cannot be listed are reported as missing.
    let entries = WalkDir::new(root).min_depth(1).sort_by_file_name();
    for entry in entries.into_iter().filter_map(Result::ok) {
        let path = entry.path().strip_prefix(root).unwrap_or(entry.path());
        let is_expected = unseen.remove(path);
        if !is_expected {
            faults.push((TreeFault::Stray, path.to_owned()));
            continue;
        }

        let expected_file = path.to_str().and_then(|path| expected.files.get(path));
        let is_right = match expected_file {
            Some(file) => is_right_file(entry.path(), file),
            // What is expected and is not a file is a directory.
            None => entry.metadata().is_ok_and(|found| is_readable_directory(&found)),
        };
        if !is_right {
            faults.push((TreeFault::Changed, path.to_owned()));
        }
    }

    for path in unseen {
        faults.push((TreeFault::Missing, path.to_owned()));
    }
    faults
}

/// Whether `path` is a regular file that has the expected content and that a web server can read.
pub fn has_content<R: Read>(path: &Path, file: &DecodedFile, open: impl Fn(&Path) -> io::Result<R>) -> bool {
    if !is_readable_file(path, file.size) {
        return false;
    }
    let Ok(content) = open(path) else {
        return false;
    };
    has_hash(content, file)
}

/// Like [`has_content`], for the file's gzip copy.
pub fn is_gzip_of(path: &Path, file: &DecodedFile) -> bool {
    let Some(gzip_size) = file.gzip_size else {
        return false;
    };
    if !is_readable_file(path, gzip_size) {
        return false;
    }
    let Ok(copy) = File::open(path) else {
        return false;
    };
    has_hash(GzDecoder::new(copy), file)
}

fn is_readable_directory(found: &Metadata) -> bool {
    found.is_dir() && found.mode() & READABLE_DIRECTORY == READABLE_DIRECTORY
}

fn is_readable_file(path: &Path, size: u64) -> bool {
    let Ok(found) = path.symlink_metadata() else {
        return false;
    };
    let is_readable = found.mode() & READABLE_FILE == READABLE_FILE;
    found.is_file() && found.len() == size && is_readable
}

fn has_hash(content: impl Read, file: &DecodedFile) -> bool {
    // One byte more than is expected is enough to spoil the hash of content that is too long.
    let mut content = content.take(file.size + 1);
    let mut hasher = Sha256::new();
    let copied = io::copy(&mut content, &mut hasher);
    copied.is_ok() && hasher.finalize()[..] == file.sha256
}
