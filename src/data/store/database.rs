//! The connections to SQLite, and the write transaction that every part of the store uses.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;

use sqlx::{Sqlite, SqliteConnection, SqlitePool};

use super::sql::Query;
use super::{Announcements, Cursor, Held, RecentNodes, Result, Topic};
use crate::data::ledger::Ledger;
use crate::data::ledger::decisions::Unsaved;
use crate::disk::unblock;

/// The open database, with separate connection pools for writing and reading.
pub struct Database {
    /// One connection, so that writers queue in order rather than spin on SQLite's lock.
    pub(super) writer: SqlitePool,
    pub(super) readers: SqlitePool,
    pub(super) path: PathBuf,
    pub(super) ledger: Ledger,
    pub(super) announcements: Announcements,
    /// By URL.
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
        Ok(unblock(move || crate::disk::flush(&log)).await?)
    }

    /// The write-ahead log.
    pub fn log_path(&self) -> PathBuf {
        self.path.with_extension("db-wal")
    }

    pub async fn close(&self) {
        self.readers.close().await;
        self.writer.close().await;
    }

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
        let changed = query.execute(&self.writer).await?.rows_affected();
        if changed > 0 {
            self.wake_queues().await;
        }
        Ok(changed)
    }
}

/// A write transaction. Committing it wakes the work queues.
pub(super) struct Write<'a> {
    pub(super) transaction: sqlx::Transaction<'static, Sqlite>,
    pub(super) database: &'a Database,
    /// The files of decisions that the commit must write, by name.
    pub(super) unsaved: BTreeMap<String, Vec<u8>>,
}

impl Write<'_> {
    pub(super) async fn run(&mut self, query: Query<'_>) -> Result<u64> {
        Ok(query.execute(&mut *self.transaction).await?.rows_affected())
    }

    pub(super) async fn commit(self) -> Result<()> {
        if !self.unsaved.is_empty() {
            let files = Vec::from_iter(self.unsaved.into_iter().map(|(name, bytes)| Unsaved { name, bytes }));
            let ledger = self.database.ledger.clone();
            // Only a flush is worth handing to another thread, while every other writer waits for this one.
            if files.iter().any(Unsaved::needs_flush) {
                unblock(move || ledger.save(files)).await?;
            } else {
                ledger.save(files)?;
            }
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
