//! Why a call to the store failed, sorted by what the caller can do about it.
//!
//! A fault of the disk may pass, so the caller can try again: see [`StoreError::is_transient`]. Damage to the database
//! does not pass, but a writer can make it again from the ledger: see [`StoreError::is_database_damage`].

use std::path::PathBuf;

use sqlx::error::DatabaseError;

use crate::data::ledger::LedgerError;
use crate::disk::DiskError;
use crate::wisp::SiteName;

/// SQLite's result codes for a fault that may pass.
const TRANSIENT_CODES: [u32; 7] = [
    5,  // SQLITE_BUSY
    6,  // SQLITE_LOCKED
    7,  // SQLITE_NOMEM
    8,  // SQLITE_READONLY
    10, // SQLITE_IOERR
    13, // SQLITE_FULL
    14, // SQLITE_CANTOPEN
];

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
    /// A process that is not the writer has found the database missing, empty or damaged. `state` says which.
    #[error("{} is {state}; `wisp-mirror verify --repair` makes it again from blobs/", path.display())]
    NeedsRebuild { path: PathBuf, state: String },
    #[error(
        "mirror.db is from an older release, and has another version {number} of {site} than blobs/0-versions; \
         move mirror.db away to go on with the files, or blobs/0-versions and blobs/0-decisions to go on with it"
    )]
    TwoHistories { site: SiteName, number: u64 },
    /// SQLite's own check has failed, or a row holds something that we cannot have written.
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
    pub(super) fn damaged(cause: impl ToString) -> Self {
        Self::Damaged(cause.to_string())
    }

    /// Whether the same call may work later: the disk is busy, full or read-only.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Sql(cause) | Self::Open { cause, .. } => is_transient_in_sqlite(cause),
            Self::Disk(_) => true,
            _ => false,
        }
    }

    /// The message, without the words that say that it is about the database.
    pub fn bare_cause(&self) -> String {
        match self {
            Self::Open { cause, .. } | Self::Sql(cause) => match cause.as_database_error() {
                Some(error) => error.message().to_owned(),
                None => cause.to_string(),
            },
            Self::Damaged(cause) => cause.clone(),
            other => other.to_string(),
        }
    }

    /// Whether the database itself is at fault, so that making it again would help.
    pub fn is_database_damage(&self) -> bool {
        let is_from_database = matches!(self, Self::Open { .. } | Self::Sql(_) | Self::Damaged(_));
        is_from_database && !self.is_transient()
    }
}

fn is_transient_in_sqlite(error: &sqlx::Error) -> bool {
    match error {
        sqlx::Error::Database(error) => primary_code(&**error).is_some_and(|code| TRANSIENT_CODES.contains(&code)),
        sqlx::Error::PoolTimedOut | sqlx::Error::Io(_) => true,
        _ => false,
    }
}

/// sqlx gives SQLite's extended result code, as text. The primary code is its lowest byte.
fn primary_code(error: &dyn DatabaseError) -> Option<u32> {
    let extended: u32 = error.code()?.parse().ok()?;
    Some(extended & 0xff)
}

pub(super) type Result<T, E = StoreError> = std::result::Result<T, E>;
