//! Why a call to the store failed, sorted by what the caller can do about it.

use std::path::PathBuf;

use crate::data::ledger::LedgerError;
use crate::disk::DiskError;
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
    pub(super) fn damaged(cause: impl ToString) -> Self {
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

pub(super) type Result<T, E = StoreError> = std::result::Result<T, E>;
