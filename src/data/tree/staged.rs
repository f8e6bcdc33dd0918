//! A site's next tree, built in `staging/` where no web server can see it.
//!
//! Nothing is flushed as it is written. The tree remembers its new paths, and [`Staged::seal`] hands them over to be
//! flushed together. Modes are set outright, so that the umask cannot keep a web server from reading the site.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::io::Errno;

use super::TreeError;
use crate::disk::{self, At, DiskError, PUBLIC_DIRECTORY, PUBLIC_FILE};
use crate::wisp::SitePath;

/// A tree under construction. It is deleted on drop unless it has been swapped into `sites/`.
pub struct Staged {
    root: PathBuf,
    /// What the mtime of `root` is set to, in seconds. It marks the tree as one version's.
    mtime: i64,
    unflushed: Vec<PathBuf>,
    /// After a swap, `root` may hold the tree that was served before, which must not be deleted yet.
    is_swapped_in: bool,
}

/// Whether the file at `path` still has the size and mtime that it was written with. Only `verify` checks the content.
pub fn is_intact(path: &Path, size: u64, modified: i64) -> bool {
    let Ok(found) = fs::symlink_metadata(path) else {
        return false;
    };
    // We set whole seconds, so a fraction shows that something else has written to the file.
    let has_our_mtime = found.mtime() == modified && found.mtime_nsec() == 0;
    found.is_file() && found.len() == size && has_our_mtime
}

impl Staged {
    pub(super) fn create(root: PathBuf, mtime: i64) -> Result<Self, DiskError> {
        disk::create_directory(&root, PUBLIC_DIRECTORY)?;
        Ok(Self {
            unflushed: vec![root.clone()],
            root,
            mtime,
            is_swapped_in: false,
        })
    }

    pub fn path(&self) -> &Path {
        &self.root
    }

    pub fn create_directory(&mut self, path: &SitePath) -> Result<(), TreeError> {
        let target = self.root.join(path);
        disk::create_directory(&target, PUBLIC_DIRECTORY).map_err(|error| blame_name(path, error))?;
        self.unflushed.push(target);
        Ok(())
    }

    /// Creates those of the directories above `path` that are missing.
    pub fn create_parents(&mut self, path: &SitePath) -> Result<(), DiskError> {
        let path = path.as_str();
        for (slash, _) in path.match_indices('/') {
            let directory = self.root.join(&path[..slash]);
            let is_new = disk::ensure_directory(&directory, PUBLIC_DIRECTORY)?;
            if is_new {
                self.unflushed.push(directory);
            }
        }
        Ok(())
    }

    /// Creates an empty file. The caller writes the content, then calls [`Self::seal_file`].
    pub fn create_file(&mut self, path: &SitePath) -> Result<File, TreeError> {
        let target = self.root.join(path);
        let opened = OpenOptions::new()
            .read(true)
            .write(true)
            .create_new(true)
            .mode(PUBLIC_FILE)
            .open(&target);
        let file = opened.at("create", &target).map_err(|error| blame_name(path, error))?;

        self.unflushed.push(target);
        Ok(file)
    }

    /// Gives a file that has been written its mode, and `modified` as its mtime in seconds.
    pub fn seal_file(&self, file: &File, modified: i64) -> Result<(), DiskError> {
        let readable = Permissions::from_mode(PUBLIC_FILE);
        file.set_permissions(readable).at("finish a file in", &self.root)?;
        file.set_modified(system_time(modified))
            .at("finish a file in", &self.root)
    }

    /// Hard-links or copies an unchanged file from the served tree, keeping its mtime.
    pub fn reuse(&mut self, path: &SitePath, source: &Path, modified: i64) -> Result<(), TreeError> {
        let linked = fs::hard_link(source, self.root.join(path));
        if linked.is_ok() {
            return Ok(());
        }

        // Not every file system has hard links.
        let mut copy = self.create_file(path)?;
        let mut original = File::open(source).at("copy", source)?;
        io::copy(&mut original, &mut copy).at("copy", source)?;
        self.seal_file(&copy, modified)?;
        Ok(())
    }

    /// Sets the mtime of the tree's root. Returns the paths to flush, so that the tree survives a power cut.
    pub fn seal(&mut self) -> Result<Vec<PathBuf>, DiskError> {
        self.set_mtime(&self.root)?;
        Ok(std::mem::take(&mut self.unflushed))
    }

    /// Records that the tree has been moved to `target`. Sets its mtime again, since some file systems
    /// change a directory's mtime when it is renamed.
    pub(super) fn arrived_at(mut self, target: &Path) -> Result<(), DiskError> {
        self.is_swapped_in = true;
        self.set_mtime(target)
    }

    fn set_mtime(&self, directory: &Path) -> Result<(), DiskError> {
        let opened = File::open(directory).at("set the mtime of", directory)?;
        let mtime = system_time(self.mtime);
        opened.set_modified(mtime).at("set the mtime of", directory)
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        if self.is_swapped_in {
            return;
        }
        if let Err(error) = disk::remove(&self.root) {
            tracing::debug!("{error}; the next start removes it");
        }
    }
}

/// A date before 1970 or after 2106 is clamped, so that the addition cannot overflow.
fn system_time(seconds: i64) -> SystemTime {
    let seconds = seconds.clamp(0, u32::MAX.into());
    UNIX_EPOCH + Duration::from_secs(seconds.unsigned_abs())
}

/// Recognizes errors that a file's name caused. Paths are unique in a layout, so if one already exists,
/// the file system has folded two names into one.
fn blame_name(path: &SitePath, error: DiskError) -> TreeError {
    if error.is(ErrorKind::AlreadyExists) {
        return TreeError::Collision(path.to_string());
    }

    let errno = match &error {
        DiskError::Io { cause, .. } => Errno::from_io_error(cause),
        _ => None,
    };
    match errno {
        Some(Errno::NAMETOOLONG | Errno::ILSEQ | Errno::INVAL) => TreeError::Unsupported(path.to_string()),
        _ => TreeError::Disk(error),
    }
}
