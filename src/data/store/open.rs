//! Opens the database: as the only writer, which takes the lock and runs migrations; beside that writer; or read-only.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use sqlx::migrate::{MigrateError, Migrator};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{ConnectOptions, SqlitePool};
use tempfile::TempDir;

use super::sql::{query, query_scalar, sql};
use super::{Database, Result, StoreError};
use crate::data::ledger::{Ledger, decisions};
use crate::disk::{self, At, PRIVATE_FILE, PUBLIC_DIRECTORY};

pub(super) static MIGRATIONS: Migrator = sqlx::migrate!();

pub const DATABASE: &str = "mirror.db";
const LOCK: &str = "mirror.lock";
const READERS: u32 = 6;
const BUSY_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a task may wait for a pooled connection. It is long because a backfill can queue thousands of tasks.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(60 * 60);

/// Resources that must live as long as the store.
#[derive(Default)]
pub(super) struct Held {
    lock: Option<Arc<File>>,
    migrated_copy: Option<TempDir>,
    /// Whether the database lacked anything of the ledger when it was opened.
    pub(super) was_behind: bool,
    /// Set for a store that was opened read-only.
    original: Option<Original>,
}

/// The lock that makes this process the only writer of a data directory.
pub struct WriterLock {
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

/// The database file as it was when a read-only store opened it.
struct Original {
    path: PathBuf,
    state: Option<FileState>,
    /// Whether the store cannot see later writes, because it reads a copy or treats the file as immutable.
    is_frozen: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct FileState {
    inode: u64,
    /// Of the database, and of its write-ahead log if that exists.
    modified: [Option<SystemTime>; 2],
}

impl FileState {
    fn of(path: &Path) -> Option<Self> {
        let modified = [path, &path.with_extension("db-wal")].map(|path| path.metadata().ok()?.modified().ok());
        Some(Self {
            inode: path.metadata().ok()?.ino(),
            modified,
        })
    }
}

impl Database {
    /// Creates the data directory if need be, and takes the writer's lock.
    pub fn lock(directory: &Path) -> Result<WriterLock> {
        for missing in Vec::from_iter(directory.ancestors().take_while(|path| !path.exists()))
            .into_iter()
            .rev()
        {
            disk::ensure_directory(missing, PUBLIC_DIRECTORY)?;
        }
        let lock_path = directory.join(LOCK);
        let lock = private_file().create(true).open(&lock_path).at("open", &lock_path)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => return Err(StoreError::Locked(directory.to_owned())),
            locked => locked.at("lock", &lock_path)?,
        }
        Ok(WriterLock {
            file: Arc::new(lock),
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
        Ok(Self::connect(
            path.clone(),
            writable(&path),
            Held {
                lock: Some(lock.file.clone()),
                ..Held::default()
            },
        ))
    }

    /// Opens a mirror that another process has locked, in order to queue work for that process in the database.
    pub async fn open_beside_writer(directory: &Path) -> Result<Self> {
        let path = existing_database(directory)?;
        let store = Self::connect(path.clone(), writable(&path), Held::default());
        match store.schema().await? {
            Schema::Current => Ok(store),
            // The writer has only just started.
            Schema::None => Err(StoreError::Locked(directory.to_owned())),
            Schema::Older => Err(StoreError::OlderWriter(directory.to_owned())),
        }
    }

    /// Fails unless the directory holds a mirror. Its database may be lost, as long as a writer can make it again.
    pub fn check_exists(directory: &Path) -> Result<()> {
        match existing_database(directory) {
            Err(StoreError::NeedsRebuild { .. }) => Ok(()),
            found => found.map(drop),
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
        // The probe holds the lock for an instant. A writer that starts just then waits for the lock, and gets it.
        let is_locked = |lock: File| matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock));
        !self.is_exclusive() && File::open(self.path.with_file_name(LOCK)).is_ok_and(is_locked)
    }

    /// Whether this reads a private, migrated copy of a database with an older schema.
    pub fn is_migrated_copy(&self) -> bool {
        self.held.migrated_copy.is_some()
    }

    /// Whether a read-only store must be opened again to see what the database holds now. That is so if the
    /// file has been replaced, as by rsync, or if it has been written to and this store cannot see writes.
    pub fn is_outdated(&self) -> bool {
        let Some(Original { path, state, is_frozen }) = &self.held.original else {
            return false;
        };
        // While the file is absent, the old one is better than none.
        FileState::of(path).zip(*state).is_some_and(|(now, then)| {
            let has_lost_its_log = then.modified[1].is_some() && now.modified[1].is_none();
            now.inode != then.inode || has_lost_its_log || (*is_frozen && now != then)
        })
    }

    /// Opens an existing mirror without changing it, beside a running daemon or on read-only media.
    pub async fn open_read_only(directory: &Path) -> Result<Self> {
        let path = existing_database(directory)?;
        let options = options(&path).read_only(true);
        let state = FileState::of(&path);
        let held = |is_frozen| Held {
            original: Some(Original {
                path: path.clone(),
                state,
                is_frozen,
            }),
            ..Held::default()
        };
        let mut store = Self::connect(path.clone(), options.clone(), held(false));
        let mut schema = store.schema().await;
        if matches!(schema, Err(StoreError::Open { .. })) && !path.with_extension("db-wal").exists() {
            // On read-only media SQLite cannot create the shared-memory file that a reader needs.
            // Opening the database as immutable avoids that file.
            store = Self::connect(path.clone(), options.immutable(true), held(true));
            schema = store.schema().await;
        }
        let needs_rebuild = |state: String| StoreError::NeedsRebuild {
            path: path.clone(),
            state,
        };
        match schema {
            Ok(Schema::Current) => return Ok(store),
            Ok(Schema::None) if store.ledger.is_complete() => return Err(needs_rebuild("empty".into())),
            Err(error) if error.is_database_damage() && store.ledger.is_complete() => {
                return Err(needs_rebuild(format!("damaged ({})", error.bare_cause())));
            }
            other => other?,
        };
        // The schema is out of date. Migrate a private copy, since an older daemon may still be writing
        // to the original. The copy gets a ledger of its own beside it.
        let scratch = tempfile::tempdir().at("create a directory in", &std::env::temp_dir())?;
        let copy = scratch.path().join(DATABASE);
        query(sql!("VACUUM INTO ?"))
            .bind(copy.to_string_lossy())
            .execute(&store.readers)
            .await?;
        store.close().await;
        let store = Self::connect(
            copy.clone(),
            writable(&copy),
            Held {
                migrated_copy: Some(scratch),
                ..held(true)
            },
        );
        store.migrate().await?;
        Ok(store)
    }

    /// Returns the schema that the database had.
    pub(super) async fn migrate(&self) -> Result<Schema> {
        let schema = self.schema().await?;
        if self
            .ledger
            .format()
            .is_some_and(|format| format > decisions::FORMAT.into())
        {
            return Err(StoreError::Newer(self.ledger.root().to_owned()));
        }
        MIGRATIONS.run(&self.writer).await.map_err(|error| match error {
            MigrateError::Execute(cause) | MigrateError::ExecuteMigration(cause, _) => self.cannot_open(cause),
            other => self.cannot_open(other.into()),
        })?;
        if self.has_unfiled_tables().await? {
            self.move_into_ledger().await?;
        }
        Ok(schema)
    }

    fn connect(path: PathBuf, options: SqliteConnectOptions, held: Held) -> Self {
        let pool = |size: u32, idle: Option<Duration>| -> SqlitePool {
            let pool = SqlitePoolOptions::new()
                .max_connections(size)
                .idle_timeout(idle)
                .max_lifetime(None);
            pool.acquire_timeout(QUEUE_TIMEOUT)
                .test_before_acquire(false)
                .connect_lazy_with(options.clone())
        };
        let (writer, readers) = (pool(1, None), pool(READERS, Some(Duration::from_secs(60))));
        Self {
            writer,
            readers,
            ledger: Ledger::new(path.parent().unwrap_or(&path)),
            path,
            announcements: Default::default(),
            unsaved_cursors: Default::default(),
            recent_nodes: Default::default(),
            may_have_exclusions: true.into(),
            held,
        }
    }

    /// Fails if a newer release wrote the schema.
    async fn schema(&self) -> Result<Schema> {
        let applied = async {
            let has_table = sql!("SELECT EXISTS (SELECT 1 FROM sqlite_schema WHERE name = '_sqlx_migrations')");
            if !query_scalar::<bool>(has_table).fetch_one(&self.writer).await? {
                return Ok(None);
            }
            query_scalar(sql!("SELECT max(version) FROM _sqlx_migrations"))
                .fetch_one(&self.writer)
                .await
        };
        let applied: Option<i64> = applied.await.map_err(|error| self.cannot_open(error))?;
        let known = MIGRATIONS.iter().map(|migration| migration.version).max();
        match applied {
            None => Ok(Schema::None),
            _ if applied > known => Err(StoreError::Newer(self.path.clone())),
            _ if applied < known || self.has_unfiled_tables().await? => Ok(Schema::Older),
            _ => Ok(Schema::Current),
        }
    }

    fn cannot_open(&self, cause: sqlx::Error) -> StoreError {
        StoreError::Open {
            path: self.path.clone(),
            cause,
        }
    }
}

fn existing_database(directory: &Path) -> Result<PathBuf> {
    let path = directory.join(DATABASE);
    let found = fs::metadata(&path).and_then(|_| Ok(rustix::fs::access(&path, rustix::fs::Access::READ_OK)?));
    match found {
        Err(error) if error.kind() == ErrorKind::NotFound && Ledger::new(directory).is_complete() => {
            Err(StoreError::NeedsRebuild {
                path,
                state: "missing".into(),
            })
        }
        Err(error) if error.kind() == ErrorKind::NotFound => Err(StoreError::NoMirror(directory.to_owned())),
        found => Ok(found.at("read", &path).map(|()| path)?),
    }
}

fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).mode(PRIVATE_FILE);
    options
}

fn options(path: &Path) -> SqliteConnectOptions {
    SqliteConnectOptions::new()
        .filename(path)
        .busy_timeout(BUSY_TIMEOUT)
        .disable_statement_logging()
}

fn writable(path: &Path) -> SqliteConnectOptions {
    options(path)
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Normal)
        .pragma("journal_size_limit", "8388608")
        .pragma("wal_autocheckpoint", "2000")
}
