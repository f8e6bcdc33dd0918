//! Opens a database without changing it, and tells when it has to be opened again.
//!
//! A reader may run beside a daemon, on read-only media, or on a copy that rsync keeps replacing. It may also be a
//! newer release than the one that wrote the database. It must work in each case without writing to the directory.

use std::path::Path;

use super::database::log_path_of;
use super::open::{DATABASE, Held, Schema, common_options, existing_database, writable_options};
use super::original::Original;
use super::sql::{query, sql};
use super::{Database, Result, StoreError};
use crate::disk::At;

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
        self.held.original.as_ref().is_some_and(Original::has_changed)
    }
}
