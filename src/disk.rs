//! File-system errors that name their path, and the few primitives that every writer shares.
//!
//! An `io::Error` does not say which file it is about, so callers add that with [`At::at`]. The functions here create,
//! remove, lock and flush. They all block, so async code runs them through [`unblock`].

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytesize::ByteSize;
use rustix::io::Errno;

/// The public modes let any user read, as a web server must. The private ones admit only the owner.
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
        /// The floor, plus what was about to be written.
        needed: ByteSize,
        floor: ByteSize,
    },
    /// The failure of work that several callers waited for.
    #[error(transparent)]
    Shared(Arc<Self>),
}

impl DiskError {
    /// Whether this is an I/O error of that kind. It does not look inside a shared error.
    pub fn is(&self, kind: ErrorKind) -> bool {
        matches!(self, Self::Io { cause, .. } if cause.kind() == kind)
    }

    /// Whether the device could not read or write the file.
    pub fn is_bad_sector(&self) -> bool {
        matches!(self, Self::Io { cause, .. } if Errno::from_io_error(cause) == Some(Errno::IO))
    }
}

/// Converts an I/O error into a [`DiskError`].
pub trait At<T> {
    /// Adds the action that failed and its path to the error, which then reads "cannot ACTION PATH".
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

    /// Fails if writing that many bytes in `directory` would leave too little free.
    pub fn check(self, directory: &Path, about_to_write: u64) -> Result<(), DiskError> {
        let stats = rustix::fs::statvfs(directory).at("measure free space in", directory)?;
        let free = stats.f_bavail.saturating_mul(stats.f_frsize);
        let needed = self.0.saturating_add(about_to_write);

        // Some network and FUSE file systems report no size at all.
        let is_size_known = stats.f_blocks > 0;
        if is_size_known && free < needed {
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

/// Creates a directory unless it exists, and returns whether it made one. An existing one keeps its mode.
pub fn ensure_directory(path: &Path, mode: u32) -> Result<bool, DiskError> {
    match create_directory(path, mode) {
        Ok(()) => Ok(true),
        Err(error) if error.is(ErrorKind::AlreadyExists) => Ok(false),
        Err(error) => Err(error),
    }
}

/// Removes whatever is at `path`, if anything, and follows no link.
pub fn remove(path: &Path) -> Result<(), DiskError> {
    let removed = match fs::symlink_metadata(path) {
        Ok(found) if found.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(error) => Err(error),
    };
    match removed {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result.at("remove", path),
    }
}

/// Returns the paths in a directory, or none if it does not exist.
pub fn children(directory: &Path) -> Result<Vec<PathBuf>, DiskError> {
    let entries = match fs::read_dir(directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        result => result.at("list", directory)?,
    };

    let mut paths = Vec::new();
    for entry in entries {
        let entry = entry.at("list", directory)?;
        paths.push(entry.path());
    }
    Ok(paths)
}

/// Takes the exclusive lock on a file or a directory without waiting. Returns `None` if anybody else holds a lock.
/// The lock lasts until the returned file is closed.
pub fn try_lock(path: &Path) -> Result<Option<File>, DiskError> {
    let file = File::open(path).at("open", path)?;
    match file.try_lock() {
        Ok(()) => Ok(Some(file)),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(error) => Err(error).at("lock", path),
    }
}

/// Makes a file's content, or a directory's entries, survive a power cut.
pub fn flush(path: &Path) -> Result<(), DiskError> {
    let file = File::open(path).at("flush", path)?;
    file.sync_all().at("flush", path)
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

/// Flushes the whole file system that `directory` lies on, which covers `_paths`.
#[cfg(target_os = "linux")]
pub fn flush_file_system(directory: &Path, _paths: &[PathBuf]) -> Result<(), DiskError> {
    let opened = File::open(directory).at("open", directory)?;
    rustix::fs::syncfs(opened).at("flush the file system of", directory)
}

/// Only Linux can flush a whole file system, so this flushes `paths` one by one.
#[cfg(not(target_os = "linux"))]
pub fn flush_file_system(_directory: &Path, paths: &[PathBuf]) -> Result<(), DiskError> {
    flush_each(paths)
}

fn flush_each(paths: &[PathBuf]) -> Result<(), DiskError> {
    for path in paths {
        match flush(path) {
            // What has been removed meanwhile, such as the tree of a cancelled build, needs no flush.
            Err(error) if error.is(ErrorKind::NotFound) => {}
            result => result?,
        }
    }
    Ok(())
}

/// Gives the empty file `target` the content of `source` by a reflink, which takes no space. Returns false
/// where that is not possible, as on ext4.
#[cfg(target_os = "linux")]
pub fn share_blocks(source: &Path, target: &File) -> bool {
    let Ok(source) = File::open(source) else {
        return false;
    };
    rustix::fs::ioctl_ficlone(target, source).is_ok()
}

/// Reflinks are made only on Linux.
#[cfg(not(target_os = "linux"))]
pub fn share_blocks(_source: &Path, _target: &File) -> bool {
    false
}

/// Runs blocking work off the async threads. If the work panics, the panic resumes in the caller.
pub async fn unblock<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let failure = match tokio::task::spawn_blocking(work).await {
        Ok(value) => return value,
        Err(failure) => failure,
    };
    match failure.try_into_panic() {
        Ok(panic) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and will drop this task next.
        Err(_cancelled) => std::future::pending().await,
    }
}
