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
use crate::disk::{self, At, DiskError};
use crate::text::{counted, excerpt};

const SET_ASIDE: &str = "mirror.db.damaged-";

impl Database {
    /// With `known_damage`, the database is made again without being looked at.
    pub async fn open_exclusive(lock: WriterLock, known_damage: Option<String>) -> Result<Self> {
        let path = lock.directory.join(DATABASE);
        let existed = path.exists();
        let mut store = Self::connect_exclusive(&lock)?;
        let had_ledger = store.ledger.is_complete();
        let checked = match known_damage {
            Some(cause) => Err(StoreError::Damaged(cause)),
            None => store.check_and_catch_up().await,
        };
        let damage = match checked {
            Ok((Schema::None, caught_up)) if had_ledger || caught_up.versions > 0 => {
                say_rebuilt(&path, if existed { "was empty" } else { "was missing" }, caught_up);
                return Ok(store);
            }
            Ok((_, caught_up)) => {
                say_caught_up(&path, caught_up);
                return Ok(store);
            }
            // Without a ledger, the database is the only copy of the history, and must be left as it is.
            Err(error) if error.is_database_damage() && store.ledger.is_complete() => error,
            Err(error) => return Err(error),
        };

        store.close().await;
        let aside = set_aside(&lock.directory)?;
        let mut store = Self::connect_exclusive(&lock)?;
        let (_, caught_up) = store.check_and_catch_up().await?;
        let state = format!(
            "was damaged ({}), and is set aside as {}",
            excerpt(&damage.bare_cause()),
            aside.display()
        );
        say_rebuilt(&path, &state, caught_up);
        Ok(store)
    }

    /// Returns the schema that the database had.
    async fn check_and_catch_up(&mut self) -> Result<(Schema, CaughtUp)> {
        let schema = self.migrate().await?;
        if let Some(fault) = self.integrity_faults().await?.into_iter().next() {
            return Err(StoreError::Damaged(fault));
        }
        let caught_up = self.catch_up().await?;
        self.held.was_behind = caught_up != CaughtUp::default();
        Ok((schema, caught_up))
    }

    pub fn remove_damaged_databases(&self) -> Result<(), DiskError> {
        let is_set_aside = |path: &PathBuf| {
            path.file_name()
                .is_some_and(|name| name.as_encoded_bytes().starts_with(SET_ASIDE.as_bytes()))
        };
        let files = disk::children(self.path.parent().unwrap_or(&self.path))?;
        files
            .iter()
            .filter(|path| is_set_aside(path))
            .try_for_each(|path| disk::remove(path))
    }
}

fn set_aside(directory: &Path) -> Result<PathBuf, DiskError> {
    let aside = format!("{SET_ASIDE}{}", clock::now());
    // The log goes first, so that a kill never leaves it beside a new database.
    for suffix in ["-shm", "-wal", ""] {
        let path = directory.join(format!("{DATABASE}{suffix}"));
        match fs::rename(&path, directory.join(format!("{aside}{suffix}"))).at("set aside", &path) {
            Err(error) if error.is(ErrorKind::NotFound) => {}
            renamed => renamed?,
        }
    }
    Ok(directory.join(aside))
}

fn say_rebuilt(path: &Path, state: &str, caught_up: CaughtUp) {
    let versions = counted(caught_up.versions, "version");
    tracing::warn!("{} {state}; rebuilt it from blobs/, with {versions}", path.display());
}

fn say_caught_up(path: &Path, caught_up: CaughtUp) {
    if caught_up != CaughtUp::default() {
        let versions = counted(caught_up.versions, "version");
        let decisions = counted(caught_up.decisions, "file");
        tracing::warn!(
            "{} was behind blobs/; it has caught up with {versions}, and {decisions} of decisions",
            path.display()
        );
    }
}
