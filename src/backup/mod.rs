//! Using the data directory as a backup: getting sites out of it, putting them back, and checking that both would work.
//!
//! | Command | Start at | Which uses |
//! |---|---|---|
//! | `backup`, `restore`, `verify LOCATION` | `offsite` | `proven`, `problem` |
//! | `export` | `export`, or `wacz` for a web archive | `selection`, `warc`, `destination` |
//! | `archive` | `archive` | `format`, `car_writer`, `proven`, `destination` |
//! | `import`, `verify FILE` | `import`, `reader` | `format` |
//! | `verify` | `verify` | `verify_kept`, `proven`, `problem` |
//! | `verify --repair` | `repair` | `remake`, `problem` |
//! | `diff` | `diff` | |
//! | `republish` | `republish` | |
//!
//! Only republishing, and a backup in a bucket, use the network. A site can be larger than memory, so the contents of files are streamed.

pub mod archive;
mod car_writer;
mod destination;
pub mod diff;
pub mod export;
mod format;
pub mod import;
pub mod offsite;
pub mod problem;
mod proven;
pub mod reader;
mod remake;
pub mod repair;
pub mod republish;
pub mod selection;
pub mod verify;
mod verify_kept;
pub mod wacz;
mod warc;

use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio_util::sync::CancellationToken;

use crate::atproto::Cid;
use crate::data::blobs::BlobError;
use crate::data::ledger::LedgerError;
use crate::data::store::StoreError;
use crate::disk::DiskError;
use crate::wisp::{SiteName, SitePath};

/// The size of the buffers through which files and archives are copied.
const BUFFER_SIZE: usize = 128 << 10;

/// Why an export, archive, import or verification failed.
#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error("{} exists; --force replaces it", .0.display())]
    Exists(PathBuf),
    #[error("will not write to {}: {why}", path.display())]
    BadDestination { path: PathBuf, why: &'static str },
    #[error("cannot export {path}: {cause}")]
    Export { path: SitePath, cause: io::Error },
    #[error("the archive is refused, and nothing was imported: {0}")]
    BadArchive(String),
    #[error("blob {0} changed in the archive while it was being imported")]
    Changed(Cid),
    #[error("{0}; `verify --repair` may mend that")]
    Blob(BlobError),
    #[error("{0}: {1}")]
    InSite(SiteName, Box<Self>),
    #[error("version {1} of {0}: {2}")]
    InVersion(SiteName, u64, Box<Self>),
    #[error("interrupted")]
    Interrupted,
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Disk(#[from] DiskError),
}

impl BackupError {
    /// For `map_err`: blames a failure to read or write on one path of a site.
    fn exporting(path: &SitePath) -> impl FnOnce(io::Error) -> Self {
        |cause| Self::Export {
            path: path.clone(),
            cause,
        }
    }
}

impl From<BlobError> for BackupError {
    fn from(error: BlobError) -> Self {
        match error {
            // `verify --repair` cannot mend the disk, so this error must not suggest it.
            BlobError::Disk(error) => Self::Disk(error),
            other => Self::Blob(other),
        }
    }
}

impl From<LedgerError> for BackupError {
    fn from(error: LedgerError) -> Self {
        Self::Store(error.into())
    }
}

/// A command's progress in bytes, and the token that cancels it.
#[derive(Clone, Debug, Default)]
pub struct Progress {
    pub done: Arc<AtomicU64>,
    pub total: Arc<AtomicU64>,
    pub stop: CancellationToken,
    /// Whether anybody sees it. If not, work that only finds the total can be left out.
    pub is_shown: bool,
}

impl Progress {
    /// Adds to the work that lies ahead.
    fn expect(&self, bytes: u64) {
        self.total.fetch_add(bytes, Relaxed);
    }

    fn advance(&self, bytes: u64) {
        self.done.fetch_add(bytes, Relaxed);
    }

    /// Wraps `reader` so that its bytes count as progress, and so that reads fail once the command is cancelled.
    fn watch<R: Read>(&self, reader: R) -> Watched<R> {
        Watched {
            reader,
            progress: self.clone(),
        }
    }

    /// Fails once the command has been cancelled.
    fn check_stop(&self) -> Result<(), BackupError> {
        if self.stop.is_cancelled() {
            Err(BackupError::Interrupted)
        } else {
            Ok(())
        }
    }
}

/// The reader that [`Progress::watch`] returns.
struct Watched<R> {
    reader: R,
    progress: Progress,
}

impl<R: Read> Read for Watched<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.progress.check_stop().map_err(io::Error::other)?;
        let length = self.reader.read(buffer)?;
        self.progress.advance(length as u64);
        Ok(length)
    }
}

/// The error for an archive that is damaged or forged.
pub fn bad(cause: impl ToString) -> BackupError {
    BackupError::BadArchive(cause.to_string())
}
