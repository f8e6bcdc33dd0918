//! The ledger: the files under `blobs/` that say what the mirror keeps, and what has been decided about it.
//!
//! With the blobs, they are the whole mirror. SQLite only indexes them, and can be made again from them.
//! docs/history-format.md specifies the files.
//!
//! - [`version`]: one file for each version of a site. It is written once, and removed whole.
//! - [`decisions`]: blocks, pins, deletions, retention and the like. Such a file is replaced when a decision changes.
//! - [`expiry`]: which versions a site's decisions no longer keep.
//! - `names`, `file_name`: what the files are called, and where they are.
//! - `whole_files`: lists and reads the files as bytes, for a backup.
//! - `sealed`: the framing that all of the files share, which gives each of their parts a hash.
//!
//! This module knows no SQL, and all of its I/O blocks. `store` calls it, and keeps the index in step.

pub mod decisions;
pub mod expiry;
mod file_name;
mod names;
mod sealed;
pub mod version;
mod whole_files;

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use tempfile::{NamedTempFile, TempPath};

pub use file_name::FileName;
pub use names::{Key, VersionName};
pub use sealed::{seal, unseal};
pub use whole_files::{LedgerListing, Stamp};

use crate::disk::{self, At, DiskError, PRIVATE_DIRECTORY};

// A backup tool walks a directory in the order of its names, and these two sort before every directory of blobs.
// So a copy that is made during a deploy never has a version without its blobs, or a pin without its version.
const DECISIONS: &str = "0-decisions";
const VERSIONS: &str = "0-versions";
/// Where files are written before they get their names. Downloads use it too.
pub const INCOMING: &str = "incoming";

/// The directory, beside `blobs/`, in which `restore` gathers its files. It is there until the restore has ended.
pub const RESTORING: &str = "restoring";

/// Why a file of the ledger could not be read or written.
#[derive(Debug, thiserror::Error)]
pub enum LedgerError {
    #[error("{} is missing", .0.display())]
    Missing(PathBuf),
    #[error("{} is damaged: {cause}", path.display())]
    Damaged { path: PathBuf, cause: String },
    #[error(transparent)]
    Disk(#[from] DiskError),
}

/// Turns a missing or damaged file into `None`. Any other error proves nothing about the file, and is passed on.
pub fn if_sound<T>(result: Result<T, LedgerError>) -> Result<Option<T>, DiskError> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(LedgerError::Disk(error)) => Err(error),
        Err(LedgerError::Missing(_) | LedgerError::Damaged { .. }) => Ok(None),
    }
}

/// A handle to the ledger of one data directory.
#[derive(Clone, Debug)]
pub struct Ledger {
    /// The `blobs/` directory.
    root: PathBuf,
}

impl Ledger {
    pub fn new(data_directory: &Path) -> Self {
        Self {
            root: data_directory.join("blobs"),
        }
    }

    /// The `blobs/` directory, for flushing its file system.
    pub fn root(&self) -> &Path {
        &self.root
    }

    /// Writes a temporary file, which is removed when the result is dropped.
    fn write_temporary(&self, content: &[u8]) -> Result<TempPath, DiskError> {
        let directory = self.root.join(INCOMING);
        self.create_directories(&directory)?;

        let mut file = NamedTempFile::new_in(&directory).at("create a file in", &directory)?;
        file.as_file_mut()
            .write_all(content)
            .at("write a file in", &directory)?;
        Ok(file.into_temp_path())
    }

    /// Gives a temporary file its name, in the place of any file that has it. Returns the directories to flush.
    fn put_in_place(&self, file: TempPath, path: &Path) -> Result<Vec<PathBuf>, DiskError> {
        let directory = path.parent().unwrap_or(&self.root);
        let mut unflushed = self.create_directories(directory)?;

        make_newer_than(&file, path)?;
        file.persist(path).at("create", path)?;

        unflushed.push(directory.to_owned());
        Ok(unflushed)
    }

    /// Creates `directory` and what is missing above it, up to `blobs/`. Returns the directories that have gained
    /// an entry.
    fn create_directories(&self, directory: &Path) -> Result<Vec<PathBuf>, DiskError> {
        let missing_deepest_first: Vec<&Path> = directory
            .ancestors()
            .take_while(|path| path.starts_with(&self.root) && !path.is_dir())
            .collect();

        let mut changed = Vec::new();
        for path in missing_deepest_first.into_iter().rev() {
            disk::ensure_directory(path, PRIVATE_DIRECTORY)?;
            if let Some(parent) = path.parent() {
                changed.push(parent.to_owned());
            }
        }
        Ok(changed)
    }
}

/// Dates `new` at least a second after the file that it is about to replace, if there is one.
///
/// rsync takes a file for unchanged if it has the same size and was written in the same second. A backup could
/// otherwise miss the second of two quick decisions.
fn make_newer_than(new: &Path, replaced: &Path) -> Result<(), DiskError> {
    let Ok(replaced_mtime) = replaced.metadata().and_then(|found| found.modified()) else {
        return Ok(());
    };
    let earliest = replaced_mtime + Duration::from_secs(1);
    let mtime = SystemTime::now().max(earliest);

    let file = File::open(new).at("set the mtime of", replaced)?;
    file.set_modified(mtime).at("set the mtime of", replaced)
}
