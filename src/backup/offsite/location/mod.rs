//! The place that holds a backup. The rest of `offsite` does not know whether it is a directory or a bucket.
//!
//! A written file may not be there until [`Location::commit`] returns, and files that are written between two commits
//! may appear in any order.
//!
//! | File | Job |
//! |---|---|
//! | this one | lists files, reads and writes the small ones, and removes any |
//! | `streaming` | reads and writes blobs, which can be larger than memory |
//! | `line_share`, `buffers` | how many uploads a slow line can take, and the memory that they use |
//! | `directory` | the calls to the file system |
//! | `name` | parses a location |

mod buffers;
mod directory;
mod line_share;
mod name;
mod streaming;

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::Bytes;
use sha2::{Digest, Sha256};
use tokio::sync::{Semaphore, SemaphorePermit};

use self::buffers::Buffers;
use self::directory::{Directory, read_piece};
use self::line_share::LineShare;
pub use self::name::LocationName;
pub use self::streaming::{BlobCopyError, Source};
use crate::data::ledger::FileName;
use crate::data::ledger::decisions::BackupAddress;
use crate::disk::{At, DiskError, unblock};
use crate::s3::{Bucket, Expected, Object, S3Error};
use crate::work::Backoff;

/// How many bytes of files may be in memory at once. A single file that is larger has all of it to itself.
const MEMORY_BUDGET: u32 = 32 << 20;
/// A version's file holds lists and records, and the limits keep it far below this.
const MAX_LEDGER_FILE_SIZE: u64 = 1 << 30;

/// A store is far away, so many requests have to be under way to fill the line.
const CONCURRENT_REQUESTS: usize = 64;
const CONCURRENT_FILES: usize = 8;

/// For a write to a bucket. The client itself is patient with every other call.
const ATTEMPTS: u32 = 8;
const BACKOFF: Backoff = Backoff {
    first: Duration::from_millis(100),
    longest: Duration::from_secs(2),
};

/// Why the place itself has failed.
#[derive(Debug, thiserror::Error)]
pub enum LocationError {
    #[error(transparent)]
    S3(#[from] S3Error),
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error("it is larger than such a file can be")]
    TooLarge,
}

impl LocationError {
    /// Whether this may be the fault of one file, so that others can still be read.
    pub fn may_be_damage(&self) -> bool {
        match self {
            Self::S3(error) => matches!(error, S3Error::Remote(_) | S3Error::Damaged(_)),
            Self::Disk(error) => error.is_bad_sector(),
            Self::TooLarge => true,
        }
    }

    /// Whether the store does not take this one file, so that others can still be written.
    pub fn is_refusal_of_file(&self) -> bool {
        matches!(self, Self::S3(S3Error::Refused(_)))
    }

    /// Whether we lack the right to do this.
    pub fn is_denial(&self) -> bool {
        match self {
            Self::S3(error) => matches!(error, S3Error::Denied(_)),
            Self::Disk(error) => error.is(std::io::ErrorKind::PermissionDenied),
            Self::TooLarge => false,
        }
    }
}

type Result<T, E = LocationError> = std::result::Result<T, E>;

/// A backup's place. Clones share their connections and their memory.
#[derive(Clone)]
pub struct Location {
    place: Place,
    memory: Arc<Semaphore>,
    line_share: Arc<LineShare>,
    buffers: Buffers,
}

#[derive(Clone)]
enum Place {
    Directory(Arc<Directory>),
    Bucket(Bucket),
}

/// What a location says of one file.
#[derive(Clone, Debug)]
pub struct Listed {
    pub name: FileName,
    pub size: u64,
    /// An object's ETag, or a file's mtime.
    pub tag: String,
}

impl Listed {
    /// A number that changes when the file does.
    pub fn fingerprint(&self) -> i64 {
        // Some stores put quotes around an ETag in one answer and not in another.
        let hash = Sha256::digest(format!("{} {}", self.size, self.tag.trim_matches('"')));
        i64::from_be_bytes(std::array::from_fn(|index| hash[index]))
    }
}

/// A version's file or a file of decisions, read whole. Others may have to wait for its memory until it is dropped.
pub struct Fetched<'a> {
    pub listed: Listed,
    pub bytes: Bytes,
    _memory: Reserved<'a>,
}

/// A share of [`MEMORY_BUDGET`]. It would be `None` only if the semaphore were closed, which it never is.
pub type Reserved<'a> = Option<SemaphorePermit<'a>>;

impl Location {
    pub fn of_directory(root: PathBuf) -> Self {
        Self::new(Place::Directory(Arc::new(Directory::new(root))))
    }

    pub fn of_bucket(bucket: Bucket) -> Self {
        Self::new(Place::Bucket(bucket))
    }

    fn new(place: Place) -> Self {
        Self {
            place,
            memory: Arc::new(Semaphore::new(MEMORY_BUDGET as usize)),
            line_share: Arc::default(),
            buffers: Buffers::default(),
        }
    }

    pub fn address(&self) -> BackupAddress {
        let endpoint = match &self.place {
            Place::Directory(_) => "",
            Place::Bucket(bucket) => bucket.endpoint(),
        };
        BackupAddress {
            location: self.to_string(),
            endpoint: endpoint.to_owned(),
        }
    }

    /// How many files to work on at once.
    pub(super) fn concurrency(&self) -> usize {
        match self.place {
            Place::Directory(_) => CONCURRENT_FILES,
            Place::Bucket(_) => CONCURRENT_REQUESTS,
        }
    }

    /// Waits until this many bytes may be held in memory.
    pub(super) async fn reserve(&self, bytes: u64) -> Reserved<'_> {
        let share = bytes.min(MEMORY_BUDGET.into()) as u32;
        self.memory.acquire_many(share).await.ok()
    }

    /// Makes the place ready for a first file. A bucket must exist already.
    pub(super) async fn create(&self) -> Result<()> {
        self.if_directory(Directory::create).await
    }

    /// Warns if a place that has just become a backup may be a slip. `blobs` is the mirror's own directory of that name.
    pub(super) fn warn_if_doubtful(&self, blobs: &Path) {
        if let Place::Directory(directory) = &self.place {
            for doubt in directory.doubts(blobs) {
                tracing::warn!("the new backup at {self} {doubt}");
            }
        }
    }

    /// Removes what an interrupted write has left. Only the one process that writes to the backup may call it.
    pub(super) async fn clear_leftovers(&self) -> Result<()> {
        self.if_directory(Directory::clear_incoming).await
    }

    /// Returns when all that has been written is there to stay.
    pub(super) async fn commit(&self) -> Result<()> {
        self.buffers.free();
        self.if_directory(Directory::commit).await
    }

    async fn if_directory(&self, work: fn(&Directory) -> Result<(), DiskError>) -> Result<()> {
        if let Place::Directory(directory) = &self.place {
            let directory = directory.clone();
            unblock(move || work(&directory)).await?;
        }
        Ok(())
    }

    /// Folds the files in `folder`, or with `""` all files, into a value. `add` runs where it may block.
    pub(super) async fn list<T: Send + 'static>(
        &self,
        folder: &'static str,
        mut folded: T,
        add: fn(&mut T, Listed),
    ) -> Result<T> {
        match &self.place {
            Place::Directory(directory) => {
                let directory = directory.clone();
                unblock(move || {
                    directory.list(folder, |listed| add(&mut folded, listed))?;
                    Ok(folded)
                })
                .await
            }
            Place::Bucket(bucket) => list_bucket(bucket, folder, folded, add).await,
        }
    }

    /// Fails unless the place answers at all. Either of two files will do, since the first may be the one at fault.
    pub(super) async fn probe(&self) -> Result<()> {
        if self.read(FileName::Mirror).await.is_err() {
            self.read(FileName::Backups).await?;
        }
        Ok(())
    }

    /// Reads a version's file or a file of decisions. Returns `None` if the place says that there is none.
    pub(super) async fn read(&self, name: FileName) -> Result<Option<Fetched<'_>>> {
        match &self.place {
            Place::Directory(directory) => self.read_file(directory, name).await,
            Place::Bucket(bucket) => self.read_object(bucket, name).await,
        }
    }

    async fn read_file(&self, directory: &Arc<Directory>, name: FileName) -> Result<Option<Fetched<'_>>> {
        let path = directory.path(name);
        let directory = directory.clone();
        let Some((mut file, listed)) = unblock(move || directory.open(name)).await? else {
            return Ok(None);
        };

        let size = listed.size;
        let memory = self.reserve_for_ledger_file(size).await?;
        let bytes = unblock(move || read_piece(&mut file, size)).await.at("read", &path)?;
        Ok(Some(Fetched {
            listed,
            bytes: bytes.into(),
            _memory: memory,
        }))
    }

    async fn read_object(&self, bucket: &Bucket, name: FileName) -> Result<Option<Fetched<'_>>> {
        let mut download = match bucket.download(&name.to_string()).await {
            Err(S3Error::Absent(_)) => return Ok(None),
            started => started?,
        };
        let listed = Listed {
            name,
            size: download.size,
            tag: download.tag.clone(),
        };

        let memory = self.reserve_for_ledger_file(listed.size).await?;
        let mut bytes = Vec::with_capacity(listed.size as usize);
        while let Some(piece) = download.next_piece().await? {
            if (bytes.len() + piece.len()) as u64 > listed.size {
                return Err(LocationError::TooLarge);
            }
            bytes.extend_from_slice(&piece);
        }
        Ok(Some(Fetched {
            listed,
            bytes: bytes.into(),
            _memory: memory,
        }))
    }

    async fn reserve_for_ledger_file(&self, size: u64) -> Result<Reserved<'_>> {
        if size > MAX_LEDGER_FILE_SIZE {
            return Err(LocationError::TooLarge);
        }
        Ok(self.reserve(size).await)
    }

    /// Writes a version's file or a file of decisions. `replaced_tag` is that of the file which has the name, if any.
    /// A store that can tell refuses the write if it finds another.
    pub(super) async fn write(&self, name: FileName, bytes: Bytes, replaced_tag: Option<&str>) -> Result<Listed> {
        let size = bytes.len() as u64;
        let tag = match &self.place {
            Place::Directory(directory) => {
                let directory = directory.clone();
                unblock(move || {
                    let mut file = directory.start_file()?;
                    file.write(&bytes)?;
                    directory.stage(file, name)
                })
                .await?
            }
            // A late write of the same bytes does no harm, and a condition costs a read on some stores.
            Place::Bucket(bucket) if name.is_written_once() => {
                let key = name.to_string();
                let attempt = || bucket.put(&key, bytes.clone());
                BACKOFF.retry(ATTEMPTS, may_pass, attempt).await?
            }
            Place::Bucket(bucket) => {
                let key = name.to_string();
                let expected = replaced_tag.map_or(Expected::Nothing, Expected::Tag);
                let attempt = || bucket.put_over(&key, bytes.clone(), expected);
                BACKOFF.retry(ATTEMPTS, may_pass, attempt).await?
            }
        };
        Ok(Listed { name, size, tag })
    }

    /// A file that is gone already is no failure.
    pub(super) async fn remove(&self, names: &[FileName]) -> Result<()> {
        match &self.place {
            Place::Directory(directory) => {
                let directory = directory.clone();
                let names = names.to_vec();
                Ok(unblock(move || directory.remove(&names)).await?)
            }
            Place::Bucket(bucket) => {
                let keys: Vec<String> = names.iter().map(FileName::to_string).collect();
                Ok(bucket.delete(&keys).await?)
            }
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Place::Directory(directory) => directory.root.display().fmt(f),
            Place::Bucket(bucket) => bucket.url.fmt(f),
        }
    }
}

/// Whether the same write may work in a moment.
fn may_pass(error: &S3Error) -> bool {
    matches!(error, S3Error::Remote(_))
}

/// The listing arrives on this task, and a channel takes it to the thread where `add` may block.
async fn list_bucket<T: Send + 'static>(
    bucket: &Bucket,
    folder: &str,
    mut folded: T,
    add: fn(&mut T, Listed),
) -> Result<T> {
    let (sender, receiver) = mpsc::channel();
    let folding = unblock(move || {
        for listed in receiver {
            add(&mut folded, listed);
        }
        folded
    });
    let listing = bucket.list(folder, move |Object { key, size, tag }| {
        if let Ok(name) = key.parse() {
            // The receiver ends only after the sender has been dropped.
            sender.send(Listed { name, size, tag }).ok();
        }
    });

    let (listed, folded) = tokio::join!(listing, folding);
    listed?;
    Ok(folded)
}
