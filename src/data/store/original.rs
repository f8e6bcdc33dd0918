//! Remembers the database file that a reader has opened, so that it can tell when to open it again.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::database::log_path_of;

/// The database file as it was when it was opened read-only.
#[derive(Clone)]
pub(super) struct Original {
    pub(super) path: PathBuf,
    state: Option<FileState>,
    /// Whether we cannot see later writes, because we read a copy or treat the file as immutable.
    is_frozen: bool,
}

impl Original {
    pub(super) fn of(path: &Path) -> Self {
        Self {
            path: path.to_owned(),
            state: FileState::of(path),
            is_frozen: false,
        }
    }

    pub(super) fn frozen(&self) -> Self {
        Self {
            is_frozen: true,
            ..self.clone()
        }
    }

    /// Whether the file has changed in a way that the reader who opened it cannot see.
    pub(super) fn has_changed(&self) -> bool {
        // While the file is absent, the old one is better than none.
        let Some(now) = FileState::of(&self.path) else {
            return false;
        };
        let Some(then) = self.state else {
            return false;
        };

        let is_replaced = now.inode != then.inode;
        let has_lost_its_log = then.log_modified.is_some() && now.log_modified.is_none();
        let has_unseen_writes = self.is_frozen && now != then;
        is_replaced || has_lost_its_log || has_unseen_writes
    }
}

/// What shows that a database file has been replaced or written to.
#[derive(Clone, Copy, PartialEq, Eq)]
struct FileState {
    inode: u64,
    modified: Option<SystemTime>,
    /// `None` if there is no write-ahead log.
    log_modified: Option<SystemTime>,
}

impl FileState {
    /// Returns `None` if the file is absent.
    fn of(path: &Path) -> Option<Self> {
        let modified = modified_at(path);
        let log_modified = modified_at(&log_path_of(path));
        let inode = path.metadata().ok()?.ino();
        Some(Self {
            inode,
            modified,
            log_modified,
        })
    }
}

fn modified_at(path: &Path) -> Option<SystemTime> {
    let metadata = path.metadata().ok()?;
    metadata.modified().ok()
}
