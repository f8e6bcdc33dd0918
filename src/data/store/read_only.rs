//! Opens a database without changing it, and tells when it has to be opened again.
//!
//! A reader may run beside a daemon, on read-only media, or on a copy that rsync keeps replacing. It may also be a
//! newer release than the one that wrote the database. It must work in each case without writing to the directory.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::database::log_path_of;
use super::open::{DATABASE, Held, Schema, common_options, existing_database, writable_options};
use super::sql::{query, sql};
use super::{Database, Result, StoreError};
use crate::disk::At;

/// The database file as it was when it was opened read-only.
#[derive(Clone)]
pub(super) struct Original {
    path: PathBuf,
    state: Option<FileState>,
    /// Whether we cannot see later writes, because we read a copy or treat the file as immutable.
    is_frozen: bool,
}

impl Original {
    fn of(path: &Path) -> Self {
        Self {
            path: path.to_owned(),
            state: FileState::of(path),
            is_frozen: false,
        }
    }

    fn frozen(&self) -> Self {
        Self {
            is_frozen: true,
            ..self.clone()
        }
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

impl Database {
    /// Opens an existing mirror without changing it, beside a running daemon or on read-only media.
    pub async fn open_read_only(directory: &Path) -> Result<Self> {
        let path = existing_database(directory)?;
        let original = Original::of(&path);
        let options = common_options(&path).read_only(true);

        let held = Held::read_only(original.clone());
        let mut database = Self::connect(path.clone(), options.clone(), held);
        let mut schema = database.schema().await;

        // On read-only media SQLite cannot create the shared-memory file that a reader needs. Opening the database
        // as immutable avoids that file. It would also ignore a write-ahead log, so there must be none.
        if matches!(schema, Err(StoreError::Open { .. })) && !log_path_of(&path).exists() {
            let held = Held::read_only(original.frozen());
            database = Self::connect(path.clone(), options.immutable(true), held);
            schema = database.schema().await;
        }

        match schema {
            Ok(Schema::Current) => Ok(database),
            Ok(Schema::None) if database.ledger.is_complete() => {
                let state = "empty".into();
                Err(StoreError::NeedsRebuild { path, state })
            }
            Ok(Schema::None | Schema::Older) => database.into_migrated_copy(original.frozen()).await,
            Err(error) if error.is_database_damage() && database.ledger.is_complete() => {
                let state = format!("damaged ({})", error.bare_cause());
                Err(StoreError::NeedsRebuild { path, state })
            }
            Err(error) => Err(error),
        }
    }

    /// Migrates a private copy of a database whose schema is out of date, since an older daemon may still be writing
    /// to the original.
    ///
    /// If the original still holds the history itself, migrating writes that to a ledger beside the copy. Otherwise
    /// the history is in the original's ledger, and the copy must go on reading it there.
    async fn into_migrated_copy(self, original: Original) -> Result<Self> {
        let has_ledger = self.has_filed_its_history().await?;
        let scratch = tempfile::tempdir().at("create a directory in", &std::env::temp_dir())?;
        let path = scratch.path().join(DATABASE);
        let make_copy = query(sql!("VACUUM INTO ?")).bind(path.to_string_lossy());
        make_copy.execute(&self.readers).await?;
        self.close().await;

        let options = writable_options(&path);
        let held = Held {
            migrated_copy: Some(scratch),
            ..Held::read_only(original)
        };
        let mut copy = Self::connect(path, options, held);
        copy.migrate().await?;
        if has_ledger {
            copy.ledger = self.ledger.clone();
        }
        Ok(copy)
    }

    /// Whether this reads a private, migrated copy of a database with an older schema.
    pub fn is_migrated_copy(&self) -> bool {
        self.held.migrated_copy.is_some()
    }

    /// Whether a read-only database must be opened again to see what the file holds at present. That is so if the
    /// file has been replaced, as by rsync, or if it has been written to and we cannot see writes.
    pub fn is_outdated(&self) -> bool {
        let Some(original) = &self.held.original else {
            return false;
        };
        // While the file is absent, the old one is better than none.
        let Some(now) = FileState::of(&original.path) else {
            return false;
        };
        let Some(then) = original.state else {
            return false;
        };

        let is_replaced = now.inode != then.inode;
        let has_lost_its_log = then.log_modified.is_some() && now.log_modified.is_none();
        let has_unseen_writes = original.is_frozen && now != then;
        is_replaced || has_lost_its_log || has_unseen_writes
    }
}
