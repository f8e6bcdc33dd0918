//! Compares a site's directory with what it should hold, by content.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use crate::disk::PUBLIC_FILE;
use crate::wisp::inventory::{DecodedFile, Inventory};

/// How a path on disk differs from what is expected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    Changed,
    Missing,
    Stray,
}

impl Fault {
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
pub fn compare<R: Read>(
    root: &Path,
    expected: Option<&Inventory>,
    open: impl Fn(&Path) -> io::Result<R>,
) -> Vec<(Fault, PathBuf)> {
    let found = root.symlink_metadata().ok();
    let expected = match (expected, found.map(|found| is_open_directory(&found))) {
        (None, None) => return Vec::new(),
        (None, Some(_)) => return vec![(Fault::Stray, PathBuf::new())],
        (Some(_), None) => return vec![(Fault::Missing, PathBuf::new())],
        (Some(_), Some(false)) => return vec![(Fault::Changed, PathBuf::new())],
        (Some(expected), Some(true)) => expected,
    };
    let mut unseen: BTreeSet<&Path> =
        expected.directories.iter().chain(expected.files.keys()).map(AsRef::as_ref).collect();
    let mut faults = Vec::new();
    // Errors are skipped, so the entries of a directory that cannot be listed are reported as missing.
    for entry in walkdir::WalkDir::new(root).min_depth(1).sort_by_file_name().into_iter().flatten() {
        let path = entry.path().strip_prefix(root).unwrap_or(entry.path());
        let is_right = match path.to_str().and_then(|path| expected.files.get(path)) {
            _ if !unseen.remove(path) => {
                faults.push((Fault::Stray, path.to_owned()));
                continue;
            }
            Some(file) => has_content(entry.path(), file, &open),
            None => entry.metadata().is_ok_and(|found| is_open_directory(&found)),
        };
        faults.extend((!is_right).then(|| (Fault::Changed, path.to_owned())));
    }
    faults.extend(unseen.into_iter().map(|path| (Fault::Missing, path.to_owned())));
    faults
}

fn is_open_directory(found: &std::fs::Metadata) -> bool {
    const ENTERABLE: u32 = 0o555;
    found.is_dir() && found.mode() & ENTERABLE == ENTERABLE
}

/// Whether `path` is a regular file that has the expected content and that a web server can read.
pub fn has_content<R: Read>(path: &Path, file: &DecodedFile, open: impl Fn(&Path) -> io::Result<R>) -> bool {
    const READABLE: u32 = PUBLIC_FILE & 0o444;
    let mut hasher = Sha256::new();
    path.symlink_metadata()
        .is_ok_and(|found| found.is_file() && found.len() == file.size && found.mode() & READABLE == READABLE)
        && open(path).and_then(|mut content| io::copy(&mut content, &mut hasher)).is_ok()
        && hasher.finalize()[..] == file.sha256
}
