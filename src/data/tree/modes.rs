//! Keeps the served tree readable by a web server. A copy that is made under `umask 077` is not.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::Tree;
use super::links::{HANDLES, HOSTS, LABELLED, RULES};
use super::names::{GZIP, SITES};
use crate::disk::{self, At, DiskError, PUBLIC_DIRECTORY, PUBLIC_FILE};

/// `sites/` is last, so that an interrupted repair is still noticed at the next start.
const PUBLIC_DIRECTORIES: [&str; 6] = [HANDLES, HOSTS, RULES, LABELLED, GZIP, SITES];

/// The permissions that a directory or file lacks for everybody to read it. A link lacks none.
fn lacking(path: &Path) -> u32 {
    match path.symlink_metadata() {
        Ok(found) if found.is_dir() => PUBLIC_DIRECTORY & 0o555 & !found.mode(),
        Ok(found) if found.is_file() => PUBLIC_FILE & 0o444 & !found.mode(),
        _ => 0,
    }
}

fn make_readable(path: &Path) -> Result<(), DiskError> {
    match lacking(path) {
        0 => Ok(()),
        bits => path
            .metadata()
            .and_then(|found| fs::set_permissions(path, Permissions::from_mode(found.mode() | bits)))
            .at("set the mode of", path),
    }
}

impl Tree {
    /// The directories above the sites that a web server cannot read, relative to the data directory.
    pub fn unreadable_directories(&self) -> Result<Vec<PathBuf>, DiskError> {
        let mut directories = self.account_directories()?;
        directories.extend(disk::children(&self.root.join(GZIP))?);
        directories.extend(PUBLIC_DIRECTORIES.map(|name| self.root.join(name)));
        directories.retain(|path| path.is_dir() && lacking(path) != 0);
        Ok(directories
            .iter()
            .filter_map(|path| Some(path.strip_prefix(&self.root).ok()?.to_owned()))
            .collect())
    }

    /// Whether only its owner can enter the data directory. The operator may want that, so it is no fault.
    pub fn is_private(&self) -> bool {
        self.root.metadata().is_ok_and(|found| found.mode() & 0o011 == 0)
    }

    /// Whether the tree looks like a copy that was made under a strict umask. This takes a few `stat` calls.
    pub(super) fn is_closed(&self) -> bool {
        PUBLIC_DIRECTORIES
            .iter()
            .any(|name| lacking(&self.root.join(name)) != 0)
    }

    /// Lets everybody read the served tree. The database and the blobs stay private.
    pub fn make_readable(&self) -> Result<(), DiskError> {
        // We never close `sites/`. So if the data directory is closed in the same way, it was the umask that
        // closed both, and not the operator.
        if lacking(&self.root) == lacking(&self.root.join(SITES)) {
            make_readable(&self.root)?;
        }
        for directory in PUBLIC_DIRECTORIES.map(|name| self.root.join(name)) {
            for entry in walkdir::WalkDir::new(directory)
                .contents_first(true)
                .into_iter()
                .flatten()
            {
                make_readable(entry.path())?;
            }
        }
        Ok(())
    }
}
