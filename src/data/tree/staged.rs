//! A site's next tree, built in `staging/` where no web server can see it.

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
    mtime: i64,
    unflushed: Vec<PathBuf>,
    /// Whether dropping this must delete `root`.
    owned: bool,
}

/// Whether the file at `path` still has the size and mtime that it was written with. Only `verify` checks the content.
pub fn is_intact(path: &Path, size: u64, modified: i64) -> bool {
    fs::symlink_metadata(path).is_ok_and(|found| {
        found.is_file() && found.len() == size && (found.mtime(), found.mtime_nsec()) == (modified, 0)
    })
}

impl Staged {
    pub(super) fn create(root: PathBuf, mtime: i64) -> Result<Self, DiskError> {
        disk::create_directory(&root, PUBLIC_DIRECTORY)?;
        Ok(Self {
            unflushed: vec![root.clone()],
            root,
            mtime,
            owned: true,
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
        for (end, _) in path.as_str().match_indices('/') {
            let directory = self.root.join(&path.as_str()[..end]);
            if disk::ensure_directory(&directory, PUBLIC_DIRECTORY)? {
                self.unflushed.push(directory);
            }
        }
        Ok(())
    }

    /// Creates an empty file. The caller writes the content, then calls [`Self::seal_file`].
    pub fn create_file(&mut self, path: &SitePath) -> Result<File, TreeError> {
        let target = self.root.join(path);
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .create_new(true)
            .mode(PUBLIC_FILE)
            .open(&target);
        let file = file.at("create", &target).map_err(|error| blame_name(path, error))?;
        self.unflushed.push(target);
        Ok(file)
    }

    pub fn seal_file(&self, file: &File, modified: i64) -> Result<(), DiskError> {
        let sealed = file.set_permissions(Permissions::from_mode(PUBLIC_FILE));
        sealed
            .and_then(|()| file.set_modified(time(modified)))
            .at("finish a file in", &self.root)
    }

    /// Hard-links or copies an unchanged file from the served tree, keeping its mtime.
    pub fn reuse(&mut self, path: &SitePath, source: &Path, modified: i64) -> Result<(), TreeError> {
        if fs::hard_link(source, self.root.join(path)).is_ok() {
            return Ok(());
        }
        // Not every file system has hard links.
        let mut file = self.create_file(path)?;
        File::open(source)
            .and_then(|mut source| io::copy(&mut source, &mut file))
            .at("copy", source)?;
        Ok(self.seal_file(&file, modified)?)
    }

    /// Sets the mtime of the tree's root. Returns the paths to flush, so that the tree survives a power cut.
    pub fn seal(&mut self) -> Result<Vec<PathBuf>, DiskError> {
        self.set_mtime(&self.root)?;
        Ok(std::mem::take(&mut self.unflushed))
    }

    /// Records that the tree has been moved to `target`. Sets its mtime again, since some file systems
    /// change a directory's mtime when it is renamed.
    pub(super) fn arrived_at(mut self, target: &Path) -> Result<(), DiskError> {
        self.owned = false;
        self.set_mtime(target)
    }

    fn set_mtime(&self, directory: &Path) -> Result<(), DiskError> {
        File::open(directory)
            .and_then(|root| root.set_modified(time(self.mtime)))
            .at("set the mtime of", directory)
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        if self.owned
            && let Err(error) = disk::remove(&self.root)
        {
            tracing::debug!("{error}; the next start removes it");
        }
    }
}

fn time(seconds: i64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(seconds.clamp(0, u32::MAX.into()).unsigned_abs())
}

/// Recognizes errors that a file's name caused. Paths are unique in a layout, so if one already exists,
/// the file system has folded two names into one.
fn blame_name(path: &SitePath, error: DiskError) -> TreeError {
    match &error {
        _ if error.is(ErrorKind::AlreadyExists) => TreeError::Collision(path.to_string()),
        DiskError::Io { cause, .. }
            if matches!(
                Errno::from_io_error(cause),
                Some(Errno::NAMETOOLONG | Errno::ILSEQ | Errno::INVAL)
            ) =>
        {
            TreeError::Unsupported(path.to_string())
        }
        _ => error.into(),
    }
}
