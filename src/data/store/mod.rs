//! The SQLite database. All SQL lives here; the tables are described in `migrations/`.

mod account_status;
mod accounts;
mod blocked;
mod columns;
mod cursors;
mod facts;
mod history;
mod imports;
mod open;
mod queue;
mod records;
mod retention;
mod scope;
mod serving;
mod sites;
mod snapshot;
mod soundness;
mod status;
mod versions;

use std::ops::{Deref, DerefMut};
use std::path::PathBuf;

use sqlx::{Sqlite, SqliteConnection, SqlitePool};
use tokio::sync::watch;

pub use account_status::{AccountStatus, RelayAnswer, Reporter};
pub use accounts::{Account, HandleCheck, ResyncOutcome};
pub use cursors::Cursor;
pub use history::{KeptSite, StoredProof, Version};
pub use open::DATABASE;
pub use queue::{Failure, Queue};
pub use records::Applied;
pub use retention::Retention;
pub use scope::{Scope, Target};
pub use serving::ServedSite;
pub use sites::{BuildOutcome, Site};
pub use snapshot::Snapshot;
pub use status::{AccountNote, DeletedSite, SiteState, SiteStatus};
pub use versions::{NewVersion, Origin, VersionError};

use crate::disk::DiskError;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{} holds no mirror; `wisp-mirror sync` makes one, and --data-dir chooses another", .0.display())]
    NoMirror(PathBuf),
    #[error("another wisp-mirror is already writing to {}; the data directory is locked", .0.display())]
    Locked(PathBuf),
    #[error("{} was written by a newer release of wisp-mirror; upgrade to open it", .0.display())]
    Newer(PathBuf),
    #[error("cannot open {}: {cause}", path.display())]
    Open { path: PathBuf, cause: String },
    #[error("the database is damaged: {0}")]
    Damaged(String),
    #[error("the database failed: {0}")]
    Sql(sqlx::Error),
    #[error(transparent)]
    Disk(#[from] DiskError),
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        Self::Sql(error)
    }
}

impl StoreError {
    fn damaged(cause: impl ToString) -> Self {
        Self::Damaged(cause.to_string())
    }

    /// Whether the same call may work later: the disk is busy, full or read-only.
    pub fn is_transient(&self) -> bool {
        // BUSY, LOCKED, NOMEM, READONLY, IOERR, FULL and CANTOPEN.
        const TRANSIENT: [u32; 7] = [5, 6, 7, 8, 10, 13, 14];
        match self {
            Self::Sql(sqlx::Error::Database(error)) => error
                .code()
                .and_then(|code| code.parse::<u32>().ok())
                .is_some_and(|code| TRANSIENT.contains(&(code & 0xff))),
            Self::Sql(sqlx::Error::PoolTimedOut) | Self::Disk(_) => true,
            _ => false,
        }
    }
}

type Result<T, E = StoreError> = std::result::Result<T, E>;

/// What a write may have changed. Loops wake each other only through these.
#[derive(Clone, Copy)]
pub enum Topic {
    /// Any write may have queued work.
    Queues,
    /// Which sites are served, or under which names.
    Links,
    /// Which PDS a followed account is on.
    Hosts,
    /// A build has ended, so a version may have expired or a blob lost its last use.
    Garbage,
}

pub struct Store {
    /// One connection, so that writers queue in order rather than spin on SQLite's lock.
    writer: SqlitePool,
    readers: SqlitePool,
    path: PathBuf,
    /// One for each [`Topic`].
    changes: [watch::Sender<()>; 4],
    held: open::Held,
}

impl Store {
    /// Fires after each such write of this process. Another process's writes are only found by polling.
    pub fn watch(&self, topic: Topic) -> watch::Receiver<()> {
        self.changes[topic as usize].subscribe()
    }

    fn announce(&self, topic: Topic) {
        self.changes[topic as usize].send_replace(());
    }

    /// Makes everything committed so far survive a power cut. Commits themselves do not wait for that.
    pub async fn flush(&self) -> Result<()> {
        let log = self.path.with_extension("db-wal");
        Ok(crate::disk::unblock(move || crate::disk::flush(&log)).await?)
    }

    pub async fn close(&self) {
        self.readers.close().await;
        self.writer.close().await;
    }

    async fn write(&self) -> Result<Write<'_>> {
        // Immediate, since another process may write too, and an upgrade to a write lock cannot wait.
        Ok(Write { transaction: self.writer.begin_with("BEGIN IMMEDIATE").await?, store: self })
    }

    /// A transaction of one statement. Returns the number of rows that it changed.
    async fn execute(&self, query: Query<'_>) -> Result<u64> {
        let changed = query.execute(&self.writer).await?.rows_affected();
        if changed > 0 {
            self.announce(Topic::Queues);
        }
        Ok(changed)
    }
}

type Query<'q> = sqlx::query::Query<'q, Sqlite, sqlx::sqlite::SqliteArguments>;

struct Write<'a> {
    transaction: sqlx::Transaction<'static, Sqlite>,
    store: &'a Store,
}

impl Write<'_> {
    async fn run(&mut self, query: Query<'_>) -> Result<u64> {
        Ok(query.execute(&mut *self.transaction).await?.rows_affected())
    }

    async fn commit(self) -> Result<()> {
        self.transaction.commit().await?;
        self.store.announce(Topic::Queues);
        Ok(())
    }

    async fn commit_and_announce(self, topic: Topic) -> Result<()> {
        let store = self.store;
        self.commit().await.map(|()| store.announce(topic))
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
