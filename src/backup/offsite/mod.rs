//! A backup of the whole mirror in another place: a directory, or a prefix of a bucket.
//!
//! A backup holds the same files as `blobs/`, at the same paths. Nearly all of them are written once, so keeping it
//! current is a matter of copying what is missing, in an order that leaves it usable at every moment.
//!
//! | Part | Job |
//! |---|---|
//! | `location` | lists, reads, writes and removes files, in either kind of place |
//! | `writer` | `backup` and `--backup`: makes the backup agree with the mirror |
//! | `reader` | `verify LOCATION`, and the download of a restore: reads and checks all of a backup |
//! | `restore` | turns what has been read into a data directory |
//! | `hash_set` | remembers millions of blobs in little memory |

mod hash_set;
mod location;
mod reader;
mod restore;
mod writer;

pub use self::location::{Location, LocationName};
pub use self::reader::{BackupReport, WantedSites, verify};
pub use self::restore::{Restore, Restored};
pub use self::writer::{BackupWriter, Copied};

use std::path::PathBuf;

use self::location::LocationError;
use self::writer::Refusal;
use crate::data::store::StoreError;
use crate::disk::DiskError;

/// Why a backup could not be written or read at all. A fault of one file is reported, and is not such an error.
#[derive(Debug, thiserror::Error)]
pub enum OffsiteError {
    #[error(transparent)]
    Location(#[from] LocationError),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("somebody else is writing to it, or it has just been unmounted")]
    MarkerChanged,
    /// Copying has failed like this, and files have been removed since. Another round may therefore work.
    #[error(transparent)]
    HasMadeRoom(Box<Self>),
    #[error("it has been retired meanwhile")]
    Retired,
    #[error("it holds no backup, which would have 0-decisions/mirror at its top")]
    NoBackup,
    #[error("it was written by a newer release of wisp-mirror; upgrade to read it")]
    Newer,
    #[error("it has no site of {0}")]
    NoSuchTarget(String),
    #[error("{} is not empty; restore into a new --data-dir", .0.display())]
    NotEmpty(PathBuf),
    #[error(transparent)]
    Store(#[from] StoreError),
    /// This is about the data directory. A fault of the backup's own disk is a [`LocationError`].
    #[error(transparent)]
    Disk(#[from] DiskError),
}

type Result<T, E = OffsiteError> = std::result::Result<T, E>;
