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
    compare_by(root, expected, |path, file| has_content(path, file, &open))
}

/// Like [`compare`], for the directory of a site's gzip copies.
pub fn compare_gzip(root: &Path, site: Option<&Inventory>) -> Vec<(Fault, PathBuf)> {
    let copies = site.filter(|site| site.gzip_size() > 0).map(|site| {
        let mut copies = site.clone();
        copies.files.retain(|_, file| file.has_gzip_copy());
        let needed = BTreeSet::from_iter(
            copies
                .files
                .keys()
                .flat_map(|path| AsRef::<Path>::as_ref(path).ancestors()),
        );
        copies
            .directories
            .retain(|directory| needed.contains(directory.as_ref() as &Path));
        copies
    });
    compare_by(root, copies.as_ref(), is_gzip_of)
}

fn compare_by(
    root: &Path,
    expected: Option<&Inventory>,
    is_right_file: impl Fn(&Path, &DecodedFile) -> bool,
) -> Vec<(Fault, PathBuf)> {
    let found = root.symlink_metadata().ok();
    let expected = match (expected, found.map(|found| is_open_directory(&found))) {
        (None, None) => return Vec::new(),
        (None, Some(_)) => return vec![(Fault::Stray, PathBuf::new())],
        (Some(_), None) => return vec![(Fault::Missing, PathBuf::new())],
        (Some(_), Some(false)) => return vec![(Fault::Changed, PathBuf::new())],
        (Some(expected), Some(true)) => expected,
    };
    let mut unseen: BTreeSet<&Path> = expected
        .directories
        .iter()
        .chain(expected.files.keys())
        .map(AsRef::as_ref)
        .collect();
    let mut faults = Vec::new();
    // Errors are skipped, so the entries of a directory that cannot be listed are reported as missing.
    for entry in walkdir::WalkDir::new(root)
        .min_depth(1)
        .sort_by_file_name()
        .into_iter()
        .flatten()
    {
        let path = entry.path().strip_prefix(root).unwrap_or(entry.path());
        let is_right = match path.to_str().and_then(|path| expected.files.get(path)) {
            _ if !unseen.remove(path) => {
                faults.push((Fault::Stray, path.to_owned()));
                continue;
            }
            Some(file) => is_right_file(entry.path(), file),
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
    is_readable_file(path, Some(file.size)) && open(path).is_ok_and(|content| has_hash(content, file))
}

/// Like [`has_content`], for the file's gzip copy.
pub fn is_gzip_of(path: &Path, file: &DecodedFile) -> bool {
    is_readable_file(path, file.gzip_size)
        && std::fs::File::open(path).is_ok_and(|copy| has_hash(flate2::read::GzDecoder::new(copy), file))
}

fn is_readable_file(path: &Path, size: Option<u64>) -> bool {
    const READABLE: u32 = PUBLIC_FILE & 0o444;
    path.symlink_metadata()
        .is_ok_and(|found| found.is_file() && Some(found.len()) == size && found.mode() & READABLE == READABLE)
}

fn has_hash(content: impl Read, file: &DecodedFile) -> bool {
    let mut hasher = Sha256::new();
    io::copy(&mut content.take(file.size + 1), &mut hasher).is_ok() && hasher.finalize()[..] == file.sha256
}
