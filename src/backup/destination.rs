//! The output path of `export` or `archive`. The result is written to a temporary directory next to
//! that path, and renamed into place only when it is complete.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags};
use rustix::io::Errno;
use tempfile::TempDir;

use super::BackupError;
use crate::disk::{self, At};

/// An output path that has been checked as safe to write.
pub struct Destination {
    path: PathBuf,
    replaces: bool,
    /// A temporary directory that holds the draft and, after `finish`, any directory that the draft has replaced.
    scratch: TempDir,
}

impl Destination {
    pub fn prepare(path: &Path, is_directory: bool, replaces: bool, data_dir: &Path) -> Result<Self, BackupError> {
        let path = real_path(path)?;
        let protected = |why: &'static str| {
            Err(BackupError::BadDestination {
                path: path.clone(),
                why,
            })
        };
        let holds = |other: Option<PathBuf>| {
            other
                .and_then(|other| other.canonicalize().ok())
                .is_some_and(|other| other.starts_with(&path))
        };
        if holds(Some(data_dir.to_owned())) || data_dir.canonicalize().is_ok_and(|data_dir| path.starts_with(data_dir))
        {
            return protected("it overlaps the data directory");
        }
        if holds(std::env::current_dir().ok()) || holds(std::env::home_dir()) {
            return protected(
                "the result would replace your working or home directory; name a new directory inside it",
            );
        }
        match fs::symlink_metadata(&path) {
            Ok(found) if found.is_dir() && is_directory && disk::children(&path)?.is_empty() => {}
            Ok(found) if found.is_dir() && !is_directory => return protected("it is a directory"),
            Ok(found) if !found.is_dir() && !found.is_file() => {
                return protected("it is neither a file nor a directory");
            }
            Ok(_) if !replaces => return Err(BackupError::Exists(path)),
            Ok(_) if path.join(".git").exists() => {
                return protected("it holds a git repository, which --force would delete");
            }
            _ => {}
        }
        let parent = path.parent().unwrap_or(&path);
        fs::create_dir_all(parent).at("create", parent)?;
        let scratch = TempDir::with_prefix_in(".wisp-mirror-partial-", parent).at("write in", parent)?;
        Ok(Self {
            path,
            replaces,
            scratch,
        })
    }

    /// Returns the temporary path at which the caller must create the file or directory.
    pub fn draft(&self) -> PathBuf {
        self.scratch.path().join("draft")
    }

    pub fn create_file(&self) -> Result<File, BackupError> {
        Ok(File::create_new(self.draft()).at("create", &self.path)?)
    }

    /// Flushes the draft to disk and renames it into place. `written` lists the paths inside the draft to flush.
    pub fn finish(self, written: &[PathBuf]) -> Result<(), BackupError> {
        let (draft, path) = (self.draft(), &self.path);
        disk::flush_all(&draft, written)?;
        disk::flush(&draft)?;
        if draft.is_dir() && fs::remove_dir(path).is_err() && self.replaces && path.exists() {
            // A directory cannot be renamed over another.
            let old = self.scratch.path().join("replaced");
            match fs::rename(path, &old) {
                // A directory in an overlay's lower layer cannot be moved, only removed.
                Err(error) if error.kind() == ErrorKind::CrossesDevices => disk::remove(path)?,
                moved => moved.at("replace", path)?,
            }
            fs::rename(&draft, path)
                .or_else(|error| fs::rename(&old, path).and(Err(error)))
                .at("replace", path)?;
        } else {
            let flags = if self.replaces {
                RenameFlags::empty()
            } else {
                RenameFlags::NOREPLACE
            };
            match rustix::fs::renameat_with(CWD, &draft, CWD, path, flags) {
                Err(Errno::INVAL | Errno::NOSYS) if !path.exists() => fs::rename(&draft, path).at("create", path)?,
                Err(Errno::EXIST) => return Err(BackupError::Exists(self.path)),
                renamed => renamed.at("create", path)?,
            }
        }
        Ok(disk::flush(path.parent().unwrap_or(path))?)
    }
}

/// Makes `path` absolute, and resolves symlinks in the part of it that exists.
fn real_path(path: &Path) -> Result<PathBuf, BackupError> {
    let path = std::path::absolute(path).at("find", path)?;
    match (path.canonicalize(), path.parent().zip(path.file_name())) {
        (Err(error), Some((parent, name))) if error.kind() == ErrorKind::NotFound => Ok(real_path(parent)?.join(name)),
        (found, _) => Ok(found.at("find", &path)?),
    }
}
