//! The SQLite database. All SQL lives here; the tables are described in `migrations/`.
//!
//! It holds the accounts' records, the work queues, and an index of the ledger. None of it is the only copy of
//! anything: `decided` writes each decision to the ledger first, and `catch_up` fills the index from there.

mod account_status;
mod accounts;
mod audit_logs;
mod blocked;
mod bucket;
mod bucket_objects;
mod catch_up;
mod changes;
mod collection;
mod columns;
mod cursors;
mod decided;
mod erasing;
mod exclusions;
mod expiring;
mod facts;
mod history;
mod ids;
mod imports;
mod labels;
mod open;
mod pins;
mod queue;
mod records;
mod recovery;
mod retention;
mod scope;
mod serving;
mod sites;
mod snapshot;
mod soundness;
mod space;
mod status;
mod trees;
mod upgrade;
mod versions;
mod writer_socket;

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;

use sqlx::{Sqlite, SqliteConnection, SqlitePool};
use tokio::sync::watch;

pub use account_status::{AccountStatus, RelayAnswer, Reporter};
pub use accounts::{Account, HandleCheck, ResyncOutcome};
pub use blocked::Block;
pub use bucket::{BucketState, PendingUpload, UploadedSite};
pub use changes::Change;
pub use cursors::Cursor;
pub use erasing::Erasure;
pub use exclusions::Exclusion;
pub use history::{HiddenContributor, KeptSite, Version};
pub use ids::{SiteId, VersionId};
pub use labels::LabelerState;
pub use open::DATABASE;
pub use pins::{Fate, PinChange};
pub use queue::{Failure, Queue};
pub use records::Applied;
pub use scope::{Scope, Target};
pub use serving::ServedSite;
pub use sites::{BuildOutcome, Site};
pub use snapshot::Snapshot;
pub use space::Evictable;
pub use status::{AccountNote, DeletedSite, SiteState, SiteStatus};
pub use trees::{BuiltTree, TreeContent};
pub use versions::{Addition, VersionError};

use crate::data::ledger::decisions::Unsaved;
use crate::data::ledger::{Ledger, LedgerError};
use crate::disk::{DiskError, unblock};
use crate::wisp::SiteName;

/// Why the database could not be opened, read or written.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{} holds no mirror; `wisp-mirror sync` makes one, and --data-dir chooses another", .0.display())]
    NoMirror(PathBuf),
    #[error("another wisp-mirror is already writing to {}; the data directory is locked", .0.display())]
    Locked(PathBuf),
    #[error("{} was written by a newer release of wisp-mirror; upgrade to open it", .0.display())]
    Newer(PathBuf),
    #[error("cannot open {}: {cause}", path.display())]
    Open { path: PathBuf, cause: sqlx::Error },
    #[error("an older wisp-mirror is running on {}; restart that first", .0.display())]
    OlderWriter(PathBuf),
    #[error("{} is {state}; `wisp-mirror verify --repair` makes it again from blobs/", path.display())]
    NeedsRebuild { path: PathBuf, state: String },
    #[error(
        "mirror.db is from an older release, and has another version {number} of {site} than blobs/0-versions; \
         move mirror.db away to go on with the files, or blobs/0-versions and blobs/0-decisions to go on with it"
    )]
    TwoHistories { site: SiteName, number: u64 },
    #[error("the database is damaged: {0}")]
    Damaged(String),
    #[error("the database failed: {0}")]
    Sql(sqlx::Error),
    /// A file of the ledger is missing or damaged.
    #[error(transparent)]
    Ledger(LedgerError),
    #[error(transparent)]
    Disk(#[from] DiskError),
}

impl From<LedgerError> for StoreError {
    fn from(error: LedgerError) -> Self {
        match error {
            LedgerError::Disk(error) => Self::Disk(error),
            damage => Self::Ledger(damage),
        }
    }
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
        let cause = match self {
            Self::Sql(cause) | Self::Open { cause, .. } => cause,
            other => return matches!(other, Self::Disk(_)),
        };
        match cause {
            sqlx::Error::Database(error) => error
                .code()
                .and_then(|code| code.parse::<u32>().ok())
                .is_some_and(|code| TRANSIENT.contains(&(code & 0xff))),
            sqlx::Error::PoolTimedOut | sqlx::Error::Io(_) => true,
            _ => false,
        }
    }

    /// The message, without the words that say that it is about the database.
    pub fn bare_cause(&self) -> String {
        match self {
            Self::Open { cause, .. } | Self::Sql(cause) => cause
                .as_database_error()
                .map_or(cause.to_string(), |error| error.message().to_owned()),
            Self::Damaged(cause) => cause.clone(),
            other => other.to_string(),
        }
    }

    /// Whether the database itself is at fault, so that making it again would help.
    pub fn is_database_damage(&self) -> bool {
        matches!(self, Self::Open { .. } | Self::Sql(_) | Self::Damaged(_)) && !self.is_transient()
    }
}

type Result<T, E = StoreError> = std::result::Result<T, E>;

/// A kind of change that a write can announce. The daemon's loops wake each other only through these.
#[derive(Clone, Copy)]
pub enum Topic {
    /// Work may have been queued. Writes announce this by default.
    Queues,
    /// The set of served sites, or their names, may have changed.
    Links,
    /// A site has been published or withdrawn.
    Changes,
    /// A followed account may have moved to another PDS.
    Hosts,
    /// A build has ended, so a version may have expired or a blob may have become unused.
    Garbage,
    /// A label has been stored, which may expire.
    Labels,
}

/// The open database, with separate connection pools for writing and reading.
pub struct Store {
    /// One connection, so that writers queue in order rather than spin on SQLite's lock.
    writer: SqlitePool,
    readers: SqlitePool,
    path: PathBuf,
    pub ledger: Ledger,
    /// One channel for each [`Topic`].
    changes: [watch::Sender<()>; 6],
    /// By URL.
    unsaved_cursors: Mutex<BTreeMap<String, Cursor>>,
    recent_nodes: snapshot::RecentNodes,
    /// False only once this process has stored an empty list of `--exclude` patterns.
    may_have_exclusions: AtomicBool,
    held: open::Held,
}

impl Store {
    /// Returns a receiver that fires when this process announces `topic`. A write by another process may not
    /// fire it, so the queues are also polled.
    pub fn watch(&self, topic: Topic) -> watch::Receiver<()> {
        self.changes[topic as usize].subscribe()
    }

    fn announce(&self, topic: Topic) {
        self.changes[topic as usize].send_replace(());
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

    async fn write(&self) -> Result<Write<'_>> {
        // IMMEDIATE takes the write lock up front. Another process may be writing too, and SQLite fails
        // instead of waiting when a read transaction has to upgrade to a write lock.
        let transaction = self.writer.begin_with("BEGIN IMMEDIATE").await?;
        Ok(Write {
            transaction,
            store: self,
            unsaved: BTreeMap::new(),
        })
    }

    /// Runs one statement as its own transaction. Returns the number of rows that it changed.
    async fn execute(&self, query: Query<'_>) -> Result<u64> {
        let changed = query.execute(&self.writer).await?.rows_affected();
        if changed > 0 {
            self.wake_queues().await;
        }
        Ok(changed)
    }
}

type Query<'q> = sqlx::query::Query<'q, Sqlite, sqlx::sqlite::SqliteArguments>;

/// A write transaction. Committing it wakes the work queues.
struct Write<'a> {
    transaction: sqlx::Transaction<'static, Sqlite>,
    store: &'a Store,
    /// The files of decisions that the commit must write, by name.
    unsaved: BTreeMap<String, Vec<u8>>,
}

impl Write<'_> {
    async fn run(&mut self, query: Query<'_>) -> Result<u64> {
        Ok(query.execute(&mut *self.transaction).await?.rows_affected())
    }

    async fn commit(self) -> Result<()> {
        if !self.unsaved.is_empty() {
            let files = Vec::from_iter(self.unsaved.into_iter().map(|(name, bytes)| Unsaved { name, bytes }));
            let ledger = self.store.ledger.clone();
            // Only a flush is worth handing to another thread, while every other writer waits for this one.
            if files.iter().any(Unsaved::needs_flush) {
                unblock(move || ledger.save(files)).await?;
            } else {
                ledger.save(files)?;
            }
        }
        self.transaction.commit().await?;
        self.store.wake_queues().await;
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
