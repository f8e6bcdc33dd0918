//! The blob store in `blobs/`: each blob exactly as it was published, in a file named by its CID.
//!
//! A blob arrives as an [`Incoming`] file, and gets its name only if its hash is right. It is read through a
//! [`BlobReader`].
//!
//! A blob is flushed to disk with the first version that uses it, not when it arrives. Until then a
//! power cut may corrupt it, so every read checks the hash again.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use sha2::{Digest, Sha256};
use tempfile::NamedTempFile;

use super::ledger::INCOMING;
use crate::atproto::Cid;
use crate::atproto::http::{Body, HttpError};
use crate::disk::{self, At, DiskError, MinFreeSpace, PRIVATE_DIRECTORY, unblock};

/// A download is gathered into writes of this size, since each write is a trip to a blocking thread.
const WRITE_SIZE: usize = 256 << 10;

/// Why a reply could not be downloaded to a temporary file.
#[derive(Debug, thiserror::Error)]
pub enum ReceiveError {
    #[error(transparent)]
    Http(#[from] HttpError),
    #[error(transparent)]
    Disk(#[from] DiskError),
}

/// Why a blob could not be read or stored.
#[derive(Debug, thiserror::Error)]
pub enum BlobError {
    #[error("blob {0} is missing from the blob store")]
    Missing(Cid),
    #[error("blob {0} does not match its hash")]
    Damaged(Cid),
    #[error(transparent)]
    Disk(#[from] DiskError),
}

/// A handle to the blob store. Unless they are `async`, its calls block.
#[derive(Clone, Debug)]
pub struct Blobs {
    /// The `blobs/` directory.
    root: PathBuf,
    min_free_space: MinFreeSpace,
    /// The size of all blobs, once it has been measured. Only this process's changes are counted after that.
    total_size: Arc<Mutex<Option<u64>>>,
}

impl Blobs {
    pub fn new(data_directory: &Path, min_free_space: MinFreeSpace) -> Self {
        Self {
            root: data_directory.join("blobs"),
            min_free_space,
            total_size: Arc::default(),
        }
    }

    /// Fails if writing this many bytes would leave less than `--min-free-space`.
    pub fn check_free_space(&self, about_to_write: u64) -> Result<(), DiskError> {
        let data_directory = self.root.parent().unwrap_or(&self.root);
        self.min_free_space.check(data_directory, about_to_write)
    }

    /// Returns the blob's path. Blobs are spread over 256 directories by the first byte of the hash.
    pub fn path(&self, cid: Cid) -> PathBuf {
        let shard = hex::encode(&cid.digest()[..1]);
        self.root.join(shard).join(cid.to_string())
    }

    /// `None` if the blob is not on the disk.
    pub fn size(&self, cid: Cid) -> Option<u64> {
        let metadata = self.path(cid).metadata().ok()?;
        Some(metadata.len())
    }

    /// Whether the blob has a file. Its hash is not checked.
    pub fn contains(&self, cid: Cid) -> bool {
        self.size(cid).is_some()
    }

    /// Returns the paths to flush so that this blob survives a power cut: its file and the two directories above it.
    pub fn flush_list(&self, cid: Cid) -> impl Iterator<Item = PathBuf> {
        let file = self.path(cid);
        let paths: Vec<PathBuf> = file.ancestors().take(3).map(Path::to_owned).collect();
        paths.into_iter()
    }

    pub fn open(&self, cid: Cid) -> Result<BlobReader, BlobError> {
        let path = self.path(cid);
        match File::open(&path).at("read", &path) {
            Ok(file) => Ok(BlobReader {
                file,
                cid,
                path,
                hasher: Sha256::new(),
            }),
            Err(error) if error.is(ErrorKind::NotFound) => Err(BlobError::Missing(cid)),
            Err(error) => Err(error.into()),
        }
    }

    pub fn remove(&self, cid: Cid) -> Result<(), DiskError> {
        let size = self.size(cid).unwrap_or(0);
        disk::remove(&self.path(cid))?;

        if let Some(total) = self.known_total().as_mut() {
            *total = total.saturating_sub(size);
        }
        Ok(())
    }

    /// The size of all blobs. Only the first call has to list them.
    pub fn total_size(&self) -> Result<u64, DiskError> {
        // The value is copied out first, because `measure` takes the same lock.
        let known = *self.known_total();
        match known {
            Some(total) => Ok(total),
            None => self.measure(),
        }
    }

    /// Adds up the blobs on the disk.
    pub fn measure(&self) -> Result<u64, DiskError> {
        let cids = self.list()?;
        let total = cids.into_iter().filter_map(|cid| self.size(cid)).sum();
        *self.known_total() = Some(total);
        Ok(total)
    }

    fn known_total(&self) -> MutexGuard<'_, Option<u64>> {
        self.total_size.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Starts a temporary file, which is removed when dropped unless it is given to [`Self::keep`].
    pub fn receive(&self) -> Result<Incoming, DiskError> {
        let directory = self.incoming();
        if !directory.is_dir() {
            disk::ensure_directory(&self.root, PRIVATE_DIRECTORY)?;
            disk::ensure_directory(&directory, PRIVATE_DIRECTORY)?;
        }
        self.check_free_space(0)?;

        let file = NamedTempFile::new_in(&directory).at("create a file in", &directory)?;
        Ok(Incoming {
            file,
            hasher: Sha256::new(),
            min_free_space: self.min_free_space,
            size: 0,
            unchecked: 0,
        })
    }

    /// Streams an HTTP reply into a temporary file.
    pub async fn receive_reply(&self, mut body: Body) -> Result<Incoming, ReceiveError> {
        let mut file = None;
        let mut buffer = Vec::new();
        while let Some(chunk) = body.chunk().await? {
            buffer.extend_from_slice(&chunk);
            if buffer.len() >= WRITE_SIZE {
                let written = self.write_buffer(file, buffer).await?;
                file = Some(written.file);
                buffer = written.empty_buffer;
            }
        }

        // Dropping the body lets the next request to the host start while the last bytes are written.
        drop(body);
        let written = self.write_buffer(file, buffer).await?;
        Ok(written.file)
    }

    /// Appends `buffer` to `file` on a blocking thread. The first write creates the file, so that a small blob takes
    /// only one trip to such a thread.
    async fn write_buffer(&self, file: Option<Incoming>, mut buffer: Vec<u8>) -> Result<WrittenBuffer, DiskError> {
        let blobs = self.clone();
        unblock(move || {
            let mut file = match file {
                Some(file) => file,
                None => blobs.receive()?,
            };
            file.write(&buffer)?;

            buffer.clear();
            Ok(WrittenBuffer {
                file,
                empty_buffer: buffer,
            })
        })
        .await
    }

    /// Checks the file against `cid`, and moves it into the store. Returns its size.
    pub fn keep(&self, incoming: Incoming, cid: Cid) -> Result<u64, BlobError> {
        if !cid.matches(incoming.hasher) {
            return Err(BlobError::Damaged(cid));
        }

        let path = self.path(cid);
        if let Some(shard) = path.parent() {
            disk::ensure_directory(shard, PRIVATE_DIRECTORY)?;
        }

        // The store may have a file of this name already, such as a damaged one that is being mended.
        let replaced = self.size(cid).unwrap_or(0);
        incoming.file.persist(&path).at("create", &path)?;

        if let Some(total) = self.known_total().as_mut() {
            *total = (*total + incoming.size).saturating_sub(replaced);
        }
        Ok(incoming.size)
    }

    /// Lists all blobs. A file whose name is not a CID is ignored.
    pub fn list(&self) -> Result<Vec<Cid>, DiskError> {
        let mut cids = Vec::new();
        for entry in disk::children(&self.root)? {
            if is_shard(&entry) {
                let files = disk::children(&entry)?;
                cids.extend(files.iter().filter_map(|file| cid_of_file(file)));
            }
        }
        Ok(cids)
    }

    /// Takes a shared lock, which keeps garbage collection from removing any blob. The lock is flock(2)
    /// on `blobs/` itself, so a backup script can take it too, and it works on read-only media.
    ///
    /// Waits for a removal that is under way. Returns `None` if there is no `blobs/` to lock.
    pub fn lock_for_reading(&self) -> Result<Option<File>, DiskError> {
        let Some(directory) = self.open_root()? else {
            return Ok(None);
        };
        directory.lock_shared().at("lock", &self.root)?;
        Ok(Some(directory))
    }

    /// Takes the exclusive lock without waiting. Returns `None` if anybody else holds the lock.
    pub fn lock_for_removal(&self) -> Result<Option<File>, DiskError> {
        disk::ensure_directory(&self.root, PRIVATE_DIRECTORY)?;
        disk::try_lock(&self.root)
    }

    /// Whether anybody else holds the lock. The answer may be out of date at once.
    pub fn is_locked(&self) -> Result<bool, DiskError> {
        let lock = self.lock_for_removal()?;
        Ok(lock.is_none())
    }

    fn open_root(&self) -> Result<Option<File>, DiskError> {
        match File::open(&self.root).at("open", &self.root) {
            Ok(directory) => Ok(Some(directory)),
            Err(error) if error.is(ErrorKind::NotFound) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Creates the blob store if it is missing, and removes partial downloads that a crash left behind.
    pub fn prepare(&self) -> Result<(), DiskError> {
        disk::ensure_directory(&self.root, PRIVATE_DIRECTORY)?;
        disk::remove(&self.incoming())
    }

    fn incoming(&self) -> PathBuf {
        self.root.join(INCOMING)
    }
}

/// Whether `path` is one of the directories of blobs. The other entries of `blobs/` have longer names.
fn is_shard(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default();
    name.len() == 2 && path.is_dir()
}

fn cid_of_file(path: &Path) -> Option<Cid> {
    let name = path.file_name()?.to_str()?;
    name.parse().ok()
}

/// What the blocking thread hands back after one write of a download.
struct WrittenBuffer {
    file: Incoming,
    /// Comes back so that the next write can use its memory.
    empty_buffer: Vec<u8>,
}

/// A temporary file that is hashed as it is written.
pub struct Incoming {
    file: NamedTempFile,
    hasher: Sha256,
    min_free_space: MinFreeSpace,
    size: u64,
    /// Bytes written since free space was last measured.
    unchecked: u64,
}

impl Incoming {
    /// Appends the bytes. Fails if the disk has filled up to `--min-free-space` meanwhile.
    pub fn write(&mut self, bytes: &[u8]) -> Result<(), DiskError> {
        self.size += bytes.len() as u64;
        self.unchecked += bytes.len() as u64;
        if self.unchecked > MinFreeSpace::CHECK_EVERY {
            self.unchecked = 0;
            self.min_free_space.check(self.file.path(), 0)?;
        }

        self.hasher.update(bytes);
        self.file.as_file_mut().write_all(bytes).at("write", self.file.path())
    }

    pub fn path(&self) -> &Path {
        self.file.path()
    }
}

impl Write for Incoming {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // This calls the method above, which takes precedence over the trait's.
        Self::write(self, bytes).map_err(io::Error::other)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Reads a stored blob and hashes it. The bytes must not be trusted until [`Self::finish`] has succeeded.
pub struct BlobReader {
    file: File,
    cid: Cid,
    path: PathBuf,
    hasher: Sha256,
}

impl BlobReader {
    /// Reads whatever is left, and checks the hash.
    pub fn finish(mut self) -> Result<(), BlobError> {
        io::copy(&mut self.file, &mut self.hasher).at("read", &self.path)?;
        if self.cid.matches(self.hasher) {
            Ok(())
        } else {
            Err(BlobError::Damaged(self.cid))
        }
    }
}

impl Read for BlobReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.file.read(buffer)?;
        self.hasher.update(&buffer[..length]);
        Ok(length)
    }
}
