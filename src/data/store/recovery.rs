//! Opens the database as its only writer, and makes it again from the ledger if it is missing, empty or damaged.
//!
//! A damaged database is renamed, not deleted, in case somebody wants to look into it. It holds the names of
//! files, so the next erasure removes it.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::catch_up::CaughtUp;
use super::open::{DATABASE, Schema, WriterLock};
use super::{Database, Result, StoreError};
use crate::clock;
use crate::data::ledger::RESTORING;
use crate::disk::{self, At, DiskError};
use crate::text::{counted, excerpt};

/// How the name of a damaged database begins once it has been set aside. The time follows.
const SET_ASIDE_PREFIX: &str = "mirror.db.damaged-";

/// What a writer found when it opened a sound database.
struct SoundDatabase {
    /// The schema that it had before it was migrated.
    schema: Schema,
    caught_up: CaughtUp,
}

impl Database {
    /// Opens the database for the holder of the writer's lock.
    ///
    /// `known_damage` is the cause, if the caller has already found the database damaged. It is then made again
    /// without being looked at.
    pub async fn open_exclusive(lock: WriterLock, known_damage: Option<String>) -> Result<Self> {
        let path = lock.directory.join(DATABASE);
        let existed = path.exists();
        let mut database = Self::connect_exclusive(&lock)?;
        // This must be asked before catching up, which gives even a new mirror its ledger.
        let had_ledger = database.ledger.is_complete();

        let checked = match known_damage {
            Some(cause) => Err(StoreError::Damaged(cause)),
            None => database.check_and_catch_up().await,
        };
        let damage = match checked {
            Ok(SoundDatabase { schema, caught_up }) => {
                let was_blank = matches!(schema, Schema::None);
                let is_new_mirror = !had_ledger && caught_up.versions == 0;
                if was_blank && lock.directory.join(RESTORING).exists() {
                    tracing::debug!("made the database of a restored mirror");
                } else if was_blank && !is_new_mirror {
                    let state = if existed { "was empty" } else { "was missing" };
                    say_rebuilt(&path, state, caught_up);
                } else {
                    say_caught_up(&path, caught_up);
                }
                return Ok(database);
            }
            // Without a ledger, the database is the only copy of the history, and must be left as it is.
            Err(error) if error.is_database_damage() && database.ledger.is_complete() => error,
            Err(error) => return Err(error),
        };

        database.close().await;
        let aside = set_aside(&lock.directory)?;
        let mut rebuilt = Self::connect_exclusive(&lock)?;
        let SoundDatabase { caught_up, .. } = rebuilt.check_and_catch_up().await?;

        let state = format!(
            "was damaged ({}), and is set aside as {}",
            excerpt(&damage.bare_cause()),
            aside.display()
        );
        say_rebuilt(&path, &state, caught_up);
        Ok(rebuilt)
    }

    async fn check_and_catch_up(&mut self) -> Result<SoundDatabase> {
        let schema = self.migrate().await?;

        let faults = self.integrity_faults().await?;
        if let Some(fault) = faults.into_iter().next() {
            return Err(StoreError::Damaged(fault));
        }

        let caught_up = self.catch_up().await?;
        self.held.was_behind = caught_up != CaughtUp::default();
        Ok(SoundDatabase { schema, caught_up })
    }

    /// Removes every database that has been set aside, with its write-ahead log.
    pub fn remove_damaged_databases(&self) -> Result<(), DiskError> {
        let directory = self.path.parent().unwrap_or(&self.path);
        for path in disk::children(directory)? {
            if is_set_aside(&path) {
                disk::remove(&path)?;
            }
        }
        Ok(())
    }
}

fn is_set_aside(path: &Path) -> bool {
    let Some(name) = path.file_name() else {
        return false;
    };
    name.as_encoded_bytes().starts_with(SET_ASIDE_PREFIX.as_bytes())
}

/// Renames the database and the two files that SQLite keeps beside it. Returns the database's new path.
fn set_aside(directory: &Path) -> Result<PathBuf, DiskError> {
    let new_name = format!("{SET_ASIDE_PREFIX}{}", clock::now());

    // The write-ahead log goes before the database, so that a kill never leaves an old log beside a new database.
    for suffix in ["-shm", "-wal", ""] {
        let old_path = directory.join(format!("{DATABASE}{suffix}"));
        let new_path = directory.join(format!("{new_name}{suffix}"));
        match fs::rename(&old_path, new_path).at("set aside", &old_path) {
            Ok(()) => {}
            Err(error) if error.is(ErrorKind::NotFound) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(directory.join(new_name))
}

/// `state` says what was wrong with the database, as in "was empty".
fn say_rebuilt(path: &Path, state: &str, caught_up: CaughtUp) {
    let versions = counted(caught_up.versions, "version");
    tracing::warn!("{} {state}; rebuilt it from blobs/, with {versions}", path.display());
}

/// Says nothing if the database lacked nothing.
fn say_caught_up(path: &Path, caught_up: CaughtUp) {
    if caught_up == CaughtUp::default() {
        return;
    }
    let versions = counted(caught_up.versions, "version");
    let decisions = counted(caught_up.decisions, "file");
    tracing::warn!(
        "{} was behind blobs/; it has caught up with {versions}, and {decisions} of decisions",
        path.display()
    );
}
