//! File-system errors that name their path, and the few primitives that every writer shares.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use bytesize::ByteSize;

pub const PUBLIC_DIRECTORY: u32 = 0o755;
pub const PUBLIC_FILE: u32 = 0o644;
pub const PRIVATE_DIRECTORY: u32 = 0o700;
pub const PRIVATE_FILE: u32 = 0o600;
/// More paths than this are flushed with their whole file system.
pub const MAX_SINGLE_FLUSHES: usize = 64;

#[derive(Debug, thiserror::Error)]
pub enum DiskError {
    #[error("cannot {action} {}: {cause}", path.display())]
    Io {
        action: &'static str,
        path: PathBuf,
        cause: io::Error,
    },
    #[error("disk space is low: {free} is free, and {needed} must be, with the floor of {floor} (--min-free-space)")]
    LowSpace {
        free: ByteSize,
        needed: ByteSize,
        floor: ByteSize,
    },
    /// The failure of work that several callers waited for.
    #[error(transparent)]
    Shared(std::sync::Arc<Self>),
}

impl DiskError {
    pub fn is(&self, kind: ErrorKind) -> bool {
        matches!(self, Self::Io { cause, .. } if cause.kind() == kind)
    }

    /// Whether the device could not read or write the file.
    pub fn is_bad_sector(&self) -> bool {
        matches!(self, Self::Io { cause, .. } if rustix::io::Errno::from_io_error(cause) == Some(rustix::io::Errno::IO))
    }
}

/// Converts an I/O error into a [`DiskError`].
pub trait At<T> {
    /// Adds the action that failed and its path to the error.
    fn at(self, action: &'static str, path: &Path) -> Result<T, DiskError>;
}

impl<T, E: Into<io::Error>> At<T> for Result<T, E> {
    fn at(self, action: &'static str, path: &Path) -> Result<T, DiskError> {
        self.map_err(|cause| DiskError::Io {
            action,
            path: path.to_owned(),
            cause: cause.into(),
        })
    }
}

/// The free space that writes must leave, so that the database can always record what went wrong.
#[derive(Clone, Copy, Debug)]
pub struct MinFreeSpace(pub u64);

impl MinFreeSpace {
    /// How much a stream may write between two checks.
    pub const CHECK_EVERY: u64 = 8 << 20;

    pub fn check(self, directory: &Path, about_to_write: u64) -> Result<(), DiskError> {
        let stats = rustix::fs::statvfs(directory).at("measure free space in", directory)?;
        let free = stats.f_bavail.saturating_mul(stats.f_frsize);
        let needed = self.0.saturating_add(about_to_write);
        // Some network and FUSE file systems report no size at all.
        if stats.f_blocks > 0 && free < needed {
            return Err(DiskError::LowSpace {
                free: ByteSize(free),
                needed: ByteSize(needed),
                floor: ByteSize(self.0),
            });
        }
        Ok(())
    }
}

/// Creates a directory with exactly this mode, whatever the umask.
pub fn create_directory(path: &Path, mode: u32) -> Result<(), DiskError> {
    DirBuilder::new().mode(mode).create(path).at("create", path)?;
    fs::set_permissions(path, Permissions::from_mode(mode)).at("set the mode of", path)
}

/// Leaves an existing directory, and its mode, alone. Returns whether it made one.
pub fn ensure_directory(path: &Path, mode: u32) -> Result<bool, DiskError> {
    match create_directory(path, mode) {
        Err(error) if error.is(ErrorKind::AlreadyExists) => Ok(false),
        result => result.map(|()| true),
    }
}

/// Removes whatever is at `path`, if anything, and follows no link.
pub fn remove(path: &Path) -> Result<(), DiskError> {
    let removed = fs::symlink_metadata(path).and_then(|found| {
        if found.is_dir() {
            fs::remove_dir_all(path)
        } else {
            fs::remove_file(path)
        }
    });
    match removed {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result.at("remove", path),
    }
}

/// Returns the paths in a directory, or none if it does not exist.
pub fn children(directory: &Path) -> Result<Vec<PathBuf>, DiskError> {
    match fs::read_dir(directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        entries => entries
            .and_then(|all| all.map(|entry| Ok(entry?.path())).collect())
            .at("list", directory),
    }
}

/// Takes the exclusive lock on a file or a directory without waiting. Returns `None` if anybody else holds a lock.
pub fn try_lock(path: &Path) -> Result<Option<File>, DiskError> {
    let file = File::open(path).at("open", path)?;
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => Ok(None),
        locked => locked.at("lock", path).map(|()| Some(file)),
    }
}

/// Makes a file's content, or a directory's entries, survive a power cut.
pub fn flush(path: &Path) -> Result<(), DiskError> {
    File::open(path).and_then(|file| file.sync_all()).at("flush", path)
}

/// Flushes many paths that lie on the file system of `directory`.
pub fn flush_all(directory: &Path, paths: &[PathBuf]) -> Result<(), DiskError> {
    // One `syncfs` is faster than hundreds of `fsync` calls, each with its own journal commit. But it also
    // waits for other processes' writes, so a small change is flushed path by path.
    if paths.len() > MAX_SINGLE_FLUSHES {
        flush_file_system(directory, paths)
    } else {
        flush_each(paths)
    }
}

/// Only Linux can flush a file system. Elsewhere this flushes `paths`.
pub fn flush_file_system(directory: &Path, #[allow(unused_variables)] paths: &[PathBuf]) -> Result<(), DiskError> {
    #[cfg(target_os = "linux")]
    return rustix::fs::syncfs(File::open(directory).at("open", directory)?).at("flush the file system of", directory);
    #[cfg(not(target_os = "linux"))]
    return flush_each(paths);
}

fn flush_each(paths: &[PathBuf]) -> Result<(), DiskError> {
    // What has been removed meanwhile, such as the tree of a cancelled build, needs no flush.
    paths
        .iter()
        .map(|path| flush(path))
        .filter(|result| !result.as_ref().is_err_and(|error| error.is(ErrorKind::NotFound)))
        .collect()
}

/// Gives the empty file `target` the content of `source` by a reflink, which takes no space. Returns false
/// where that is not possible, as on ext4.
pub fn share_blocks(source: &Path, target: &File) -> bool {
    #[cfg(target_os = "linux")]
    return File::open(source).is_ok_and(|source| rustix::fs::ioctl_ficlone(target, source).is_ok());
    #[cfg(not(target_os = "linux"))]
    return false;
}

/// Runs blocking work off the async threads. If the work panics, the panic resumes in the caller.
pub async fn unblock<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work)
        .await
        .map_err(tokio::task::JoinError::try_into_panic)
    {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and will drop this task next.
        Err(Err(_cancelled)) => std::future::pending().await,
    }
}
