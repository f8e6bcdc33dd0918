//! Keeps the served tree readable by a web server, which runs as another user.
//!
//! The mirror gives everything that it writes the right mode. But a copy of the data directory that is made under
//! `umask 077`, as when a backup is restored, is *closed*: only its owner can read it.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use walkdir::WalkDir;

use super::Tree;
use super::links::{HANDLES, HOSTS, LABELLED, RULES};
use super::names::{GZIP, SITES};
use crate::disk::{self, At, DiskError, PUBLIC_DIRECTORY, PUBLIC_FILE};

/// `sites/` is last, so that an interrupted repair is still noticed at the next start.
const PUBLIC_DIRECTORIES: [&str; 6] = [HANDLES, HOSTS, RULES, LABELLED, GZIP, SITES];

/// The bits of a mode that let everybody list and enter a directory.
pub(super) const READABLE_DIRECTORY: u32 = PUBLIC_DIRECTORY & 0o555;
/// The bits of a mode that let everybody read a file.
pub(super) const READABLE_FILE: u32 = PUBLIC_FILE & 0o444;
/// The bits of a mode that let the group and others enter a directory.
const ENTERABLE_BY_OTHERS: u32 = 0o011;

impl Tree {
    /// The directories above the sites that a web server cannot read, relative to the data directory.
    pub fn unreadable_directories(&self) -> Result<Vec<PathBuf>, DiskError> {
        let mut directories = self.account_directories()?;
        directories.extend(disk::children(&self.root.join(GZIP))?);
        directories.extend(self.public_directories());

        directories.retain(|path| path.is_dir() && lacking_bits(path) != 0);
        Ok(self.relative_paths(&directories))
    }

    /// Whether only its owner can enter the data directory. The operator may want that, so it is no fault.
    pub fn is_private(&self) -> bool {
        let Ok(found) = self.root.metadata() else {
            return false;
        };
        found.mode() & ENTERABLE_BY_OTHERS == 0
    }

    /// Whether the tree looks like a copy that was made under a strict umask. This takes a few `stat` calls.
    pub(super) fn is_closed(&self) -> bool {
        self.public_directories().any(|path| lacking_bits(&path) != 0)
    }

    /// Lets everybody read the served tree. The database and the blobs stay private.
    pub fn make_readable(&self) -> Result<(), DiskError> {
        // We never close `sites/`. So if the data directory is closed in the same way, it was the umask that
        // closed both, and not the operator.
        let sites = self.root.join(SITES);
        if lacking_bits(&self.root) == lacking_bits(&sites) {
            add_lacking_bits(&self.root)?;
        }

        for directory in self.public_directories() {
            // A directory is opened after its contents, so it stays closed if the repair is interrupted.
            let entries = WalkDir::new(directory).contents_first(true);
            for entry in entries.into_iter().filter_map(Result::ok) {
                add_lacking_bits(entry.path())?;
            }
        }
        Ok(())
    }

    fn public_directories(&self) -> impl Iterator<Item = PathBuf> {
        PUBLIC_DIRECTORIES.into_iter().map(|name| self.root.join(name))
    }
}

/// The permissions that a directory or file lacks for everybody to read it. A link lacks none.
fn lacking_bits(path: &Path) -> u32 {
    match path.symlink_metadata() {
        Ok(found) if found.is_dir() => READABLE_DIRECTORY & !found.mode(),
        Ok(found) if found.is_file() => READABLE_FILE & !found.mode(),
        _ => 0,
    }
}

fn add_lacking_bits(path: &Path) -> Result<(), DiskError> {
    let lacking = lacking_bits(path);
    if lacking == 0 {
        return Ok(());
    }

    let found = path.metadata().at("set the mode of", path)?;
    let readable = Permissions::from_mode(found.mode() | lacking);
    fs::set_permissions(path, readable).at("set the mode of", path)
}
