//! The connections to SQLite, and the write transaction that every part of the store uses.
//!
//! A read goes straight to the pool `readers`. A change goes through [`Database::write`], or through
//! [`Database::execute`] if it is a single statement that decides nothing. Both wake the work queues afterwards, so a
//! caller that has queued work need not remember to.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;

use sqlx::{Sqlite, SqliteConnection, SqlitePool};

use super::sql::Query;
use super::{Announcements, Cursor, Held, RecentNodes, Result, Topic};
use crate::data::ledger::Ledger;
use crate::data::ledger::decisions::Unsaved;
use crate::disk::{self, unblock};

/// The open database, with separate connection pools for writing and reading.
pub struct Database {
    /// One connection, so that writers queue in order rather than spin on SQLite's lock.
    pub(super) writer: SqlitePool,
    pub(super) readers: SqlitePool,
    /// The database's file.
    pub(super) path: PathBuf,
    pub(super) ledger: Ledger,
    pub(super) announcements: Announcements,
    /// The cursors that have moved since they were saved, by the URL of their stream.
    pub(super) unsaved_cursors: Mutex<BTreeMap<String, Cursor>>,
    pub(super) recent_nodes: RecentNodes,
    /// False only once this process has stored an empty list of `--exclude` patterns.
    pub(super) may_have_exclusions: AtomicBool,
    pub(super) held: Held,
}

impl Database {
    pub(super) fn announce(&self, topic: Topic) {
        self.announcements.announce(topic);
    }

    /// Beside a daemon, the queues are that process's, so it is woken through its socket.
    async fn wake_queues(&self) {
        self.announce(Topic::Queues);
        if !self.is_exclusive() {
            self.ask_writer().await;
        }
    }

    /// Syncs the write-ahead log, so that everything committed so far survives a power cut. A commit
    /// does not wait for that.
    pub async fn flush(&self) -> Result<()> {
        let log = self.log_path();
        unblock(move || disk::flush(&log)).await?;
        Ok(())
    }

    /// The write-ahead log.
    pub fn log_path(&self) -> PathBuf {
        log_path_of(&self.path)
    }

    pub async fn close(&self) {
        self.readers.close().await;
        self.writer.close().await;
    }

    /// Starts a write transaction. Every other writer waits until it ends, so do nothing slow while holding it.
    pub(super) async fn write(&self) -> Result<Write<'_>> {
        // IMMEDIATE takes the write lock up front. Another process may be writing too, and SQLite fails
        // instead of waiting when a read transaction has to upgrade to a write lock.
        let transaction = self.writer.begin_with("BEGIN IMMEDIATE").await?;
        Ok(Write {
            transaction,
            database: self,
            unsaved: BTreeMap::new(),
        })
    }

    /// Runs one statement as its own transaction. Returns the number of rows that it changed.
    pub(super) async fn execute(&self, query: Query<'_>) -> Result<u64> {
        let outcome = query.execute(&self.writer).await?;
        let changed_rows = outcome.rows_affected();
        if changed_rows > 0 {
            self.wake_queues().await;
        }
        Ok(changed_rows)
    }
}

/// The path of the write-ahead log of the database at `path`.
pub(super) fn log_path_of(path: &Path) -> PathBuf {
    path.with_extension("db-wal")
}

/// A write transaction. Committing it wakes the work queues, and dropping it rolls it back.
///
/// It dereferences to its connection. So a statement that returns rows runs on `&mut *write`, or on `&mut **write` in
/// a function that has borrowed the transaction.
pub(super) struct Write<'a> {
    pub(super) transaction: sqlx::Transaction<'static, Sqlite>,
    pub(super) database: &'a Database,
    /// The files of decisions that the commit must write, by name.
    pub(super) unsaved: BTreeMap<String, Vec<u8>>,
}

impl Write<'_> {
    /// Runs a statement, and returns the number of rows that it changed.
    pub(super) async fn run(&mut self, query: Query<'_>) -> Result<u64> {
        let outcome = query.execute(&mut *self.transaction).await?;
        Ok(outcome.rows_affected())
    }

    /// Writes the files of decisions, and only then commits. A crash in between leaves the database behind the ledger,
    /// which the next writer mends.
    pub(super) async fn commit(self) -> Result<()> {
        if !self.unsaved.is_empty() {
            save_decisions(self.database.ledger.clone(), self.unsaved).await?;
        }
        self.transaction.commit().await?;
        self.database.wake_queues().await;
        Ok(())
    }

    pub(super) async fn commit_and_announce(self, topic: Topic) -> Result<()> {
        let database = self.database;
        self.commit().await?;
        database.announce(topic);
        Ok(())
    }
}

async fn save_decisions(ledger: Ledger, unsaved: BTreeMap<String, Vec<u8>>) -> Result<()> {
    let files: Vec<Unsaved> = unsaved
        .into_iter()
        .map(|(name, bytes)| Unsaved { name, bytes })
        .collect();

    // Every other writer is waiting for this one, and handing work to another thread takes time. So that is done only
    // for files that must be flushed.
    if files.iter().any(Unsaved::needs_flush) {
        unblock(move || ledger.save(files)).await?;
    } else {
        ledger.save(files)?;
    }
    Ok(())
}

impl Deref for Write<'_> {
    type Target = SqliteConnection;

    fn deref(&self) -> &SqliteConnection {
        &self.transaction
    }
}

impl DerefMut for Write<'_> {
    fn deref_mut(&mut self) -> &mut SqliteConnection {
        &mut self.transaction
    }
}
