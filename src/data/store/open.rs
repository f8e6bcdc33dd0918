//! Connects to the database, takes the writer's lock, and brings the schema up to date.
//!
//! A process opens the database in one of three ways:
//!
//! | As | With | It may |
//! |---|---|---|
//! | the only writer | [`Database::lock`] and [`Database::open_exclusive`] | migrate, and change the served tree |
//! | a command beside that writer | [`Database::open_beside_writer`] | write decisions, and queue work for the writer |
//! | a reader | [`Database::open_read_only`] | change nothing |

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use sqlx::migrate::{MigrateError, Migrator};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{ConnectOptions, SqlitePool};
use tempfile::TempDir;

use super::original::Original;
use super::sql::{query_scalar, sql};
use super::{Database, Result, StoreError};
use crate::data::ledger::{Ledger, decisions};
use crate::disk::{self, At, PRIVATE_FILE, PUBLIC_DIRECTORY};

pub(super) static MIGRATIONS: Migrator = sqlx::migrate!();

/// The name of the database in the data directory.
pub const DATABASE: &str = "mirror.db";
pub const LOCK: &str = "mirror.lock";

/// How many connections may read at once.
const READERS: u32 = 6;
/// A connection for reading is closed when it has been unused for this long. The one for writing stays open.
const READER_IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a statement waits for another process to release SQLite's lock.
const BUSY_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a task may wait for a pooled connection. It is long because a backfill can queue thousands of tasks.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(60 * 60);
/// SQLite copies the write-ahead log into the database once the log has this many pages.
const CHECKPOINT_PAGES: u32 = 2000;
/// A larger write-ahead log is cut back to this many bytes when SQLite starts it afresh.
const KEPT_LOG_SIZE: u32 = 8 << 20;

/// What depends on the way in which the database was opened, and must live as long as it does.
#[derive(Default)]
pub(super) struct Held {
    /// The writer's lock, if this process has it.
    pub(super) lock: Option<Arc<File>>,
    /// The directory of a reader's private copy, which is removed when this is dropped.
    pub(super) migrated_copy: Option<TempDir>,
    /// Whether the database lacked anything of the ledger when it was opened.
    pub(super) was_behind: bool,
    /// Set for a database that was opened read-only.
    pub(super) original: Option<Original>,
}

impl Held {
    pub(super) fn read_only(original: Original) -> Self {
        Self {
            original: Some(original),
            ..Self::default()
        }
    }
}

/// The lock that makes this process the only writer of a data directory.
pub struct WriterLock {
    /// Shared with each database that is opened under the lock, so that it stays held while a damaged one is replaced.
    file: Arc<File>,
    pub(super) directory: PathBuf,
}

/// How a database's tables compare with this release's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Schema {
    /// The database is empty.
    None,
    Older,
    Current,
}

impl Database {
    /// Creates the data directory if need be, and takes the writer's lock.
    pub fn lock(directory: &Path) -> Result<WriterLock> {
        let missing: Vec<&Path> = directory.ancestors().take_while(|path| !path.exists()).collect();
        for path in missing.into_iter().rev() {
            disk::ensure_directory(path, PUBLIC_DIRECTORY)?;
        }

        let path = directory.join(LOCK);
        let file = private_file().create(true).open(&path).at("open", &path)?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => return Err(StoreError::Locked(directory.to_owned())),
            locked => locked.at("lock", &path)?,
        }

        Ok(WriterLock {
            file: Arc::new(file),
            directory: directory.to_owned(),
        })
    }

    /// Connects as the only writer, and creates an empty database if there is none. Nothing is read yet.
    pub(super) fn connect_exclusive(lock: &WriterLock) -> Result<Self> {
        // Create the file here, because SQLite would make it world-readable. SQLite's log files get the
        // same mode as this file.
        let path = lock.directory.join(DATABASE);
        if !path.exists() {
            private_file().create_new(true).open(&path).at("create", &path)?;
        }

        let options = writable_options(&path);
        let held = Held {
            lock: Some(lock.file.clone()),
            ..Held::default()
        };
        Ok(Self::connect(path, options, held))
    }

    /// Opens a mirror that another process has locked, in order to queue work for that process in the database.
    pub async fn open_beside_writer(directory: &Path) -> Result<Self> {
        let path = existing_database(directory)?;
        let options = writable_options(&path);
        let database = Self::connect(path, options, Held::default());

        match database.schema().await? {
            Schema::Current => Ok(database),
            // The writer has only just started.
            Schema::None => Err(StoreError::Locked(directory.to_owned())),
            Schema::Older => Err(StoreError::OlderWriter(directory.to_owned())),
        }
    }

    /// Fails unless the directory holds a mirror. Its database may be lost, as long as a writer can make it again.
    pub fn check_exists(directory: &Path) -> Result<()> {
        match existing_database(directory) {
            Ok(_) | Err(StoreError::NeedsRebuild { .. }) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Whether the database had to catch up when it was opened, so that the served tree may be out of date.
    pub fn was_behind(&self) -> bool {
        self.held.was_behind
    }

    /// Whether this process holds the writer's lock, and so may change the served tree.
    pub fn is_exclusive(&self) -> bool {
        self.held.lock.is_some()
    }

    /// Whether another process holds the writer's lock. This is only a hint, since a writer may start
    /// or end at any time.
    pub fn has_other_writer(&self) -> bool {
        if self.is_exclusive() {
            return false;
        }
        // A reader of an older schema has a private copy, but the writer's lock is beside the original.
        let database_path = match &self.held.original {
            Some(original) => &original.path,
            None => &self.path,
        };
        let Ok(lock) = File::open(database_path.with_file_name(LOCK)) else {
            return false;
        };

        // The probe holds the lock for an instant. A writer that starts just then waits for the lock, and gets it.
        let probe = lock.try_lock_shared();
        matches!(probe, Err(TryLockError::WouldBlock))
    }

    /// Runs the migrations that the database lacks. Returns the schema that it had before.
    pub(super) async fn migrate(&self) -> Result<Schema> {
        let schema = self.schema().await?;
        if let Some(format) = self.ledger.format()
            && format > decisions::FORMAT.into()
        {
            return Err(StoreError::Newer(self.ledger.root().to_owned()));
        }

        if let Err(error) = MIGRATIONS.run(&self.writer).await {
            // SQLite's own error is kept bare, so that `StoreError::is_transient` can tell a full disk from damage.
            let cause = match error {
                MigrateError::Execute(cause) | MigrateError::ExecuteMigration(cause, _) => cause,
                other => other.into(),
            };
            return Err(self.cannot_open(cause));
        }

        if self.has_unfiled_tables().await? {
            self.move_into_ledger().await?;
        }
        Ok(schema)
    }

    /// Sets up the pools. They connect when they are first used, so this cannot fail.
    pub(super) fn connect(path: PathBuf, options: SqliteConnectOptions, held: Held) -> Self {
        let directory = path.parent().unwrap_or(&path);
        Self {
            writer: lazy_pool(options.clone(), 1, None),
            readers: lazy_pool(options, READERS, Some(READER_IDLE_TIMEOUT)),
            ledger: Ledger::new(directory),
            path,
            announcements: Default::default(),
            unsaved_cursors: Default::default(),
            recent_nodes: Default::default(),
            may_have_exclusions: AtomicBool::new(true),
            held,
        }
    }

    /// Compares the database's schema with this release's. Fails if a newer release wrote it.
    pub(super) async fn schema(&self) -> Result<Schema> {
        let applied = match self.last_applied_migration().await {
            Ok(None) => return Ok(Schema::None),
            Ok(applied) => applied,
            Err(error) => return Err(self.cannot_open(error)),
        };

        let known = MIGRATIONS.iter().map(|migration| migration.version).max();
        if applied > known {
            return Err(StoreError::Newer(self.path.clone()));
        }
        // The tables that `upgrade` drops are still there if a process was killed between the migrations and that.
        if applied < known || self.has_unfiled_tables().await? {
            return Ok(Schema::Older);
        }
        Ok(Schema::Current)
    }

    /// Whether the versions and decisions have left this database for the ledger.
    pub(super) async fn has_filed_its_history(&self) -> Result<bool> {
        /// The migration after which `upgrade` moves them.
        const LEDGER_MIGRATION: i64 = 13;

        let applied = self.last_applied_migration().await?;
        Ok(applied >= Some(LEDGER_MIGRATION) && !self.has_unfiled_tables().await?)
    }

    async fn last_applied_migration(&self) -> sqlx::Result<Option<i64>> {
        let find_table = sql!("SELECT EXISTS (SELECT 1 FROM sqlite_schema WHERE name = '_sqlx_migrations')");
        let has_table: bool = query_scalar(find_table).fetch_one(&self.writer).await?;
        if !has_table {
            return Ok(None);
        }

        let select = query_scalar(sql!("SELECT max(version) FROM _sqlx_migrations"));
        select.fetch_one(&self.writer).await
    }

    fn cannot_open(&self, cause: sqlx::Error) -> StoreError {
        StoreError::Open {
            path: self.path.clone(),
            cause,
        }
    }
}

/// Returns the path of the directory's database, or an error that says why there is none to read.
pub(super) fn existing_database(directory: &Path) -> Result<PathBuf> {
    let path = directory.join(DATABASE);
    let readable = check_readable(&path);

    if let Err(error) = &readable
        && error.kind() == ErrorKind::NotFound
    {
        if Ledger::new(directory).is_complete() {
            let state = "missing".into();
            return Err(StoreError::NeedsRebuild { path, state });
        }
        return Err(StoreError::NoMirror(directory.to_owned()));
    }

    readable.at("read", &path)?;
    Ok(path)
}

fn check_readable(path: &Path) -> io::Result<()> {
    fs::metadata(path)?;
    rustix::fs::access(path, rustix::fs::Access::READ_OK)?;
    Ok(())
}

fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).mode(PRIVATE_FILE);
    options
}

fn lazy_pool(options: SqliteConnectOptions, size: u32, idle_timeout: Option<Duration>) -> SqlitePool {
    SqlitePoolOptions::new()
        .max_connections(size)
        .idle_timeout(idle_timeout)
        .max_lifetime(None)
        .acquire_timeout(QUEUE_TIMEOUT)
        .test_before_acquire(false)
        .connect_lazy_with(options)
}

pub(super) fn common_options(path: &Path) -> SqliteConnectOptions {
    SqliteConnectOptions::new()
        .filename(path)
        .busy_timeout(BUSY_TIMEOUT)
        .disable_statement_logging()
}

/// With these options a commit does not wait for the disk. [`Database::flush`] is for the writes that must.
pub(super) fn writable_options(path: &Path) -> SqliteConnectOptions {
    common_options(path)
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Normal)
        .pragma("journal_size_limit", KEPT_LOG_SIZE.to_string())
        .pragma("wal_autocheckpoint", CHECKPOINT_PAGES.to_string())
}
