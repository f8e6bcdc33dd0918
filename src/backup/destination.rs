//! The output path of `export` or `archive`.
//!
//! The result is written to a temporary directory next to that path, and renamed into place only when it is complete.
//! So a command that fails or is interrupted leaves the last backup as it was. `--force` deletes what is in the way,
//! which is why some paths are refused even with it.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags};
use rustix::io::Errno;
use tempfile::TempDir;

use super::BackupError;
use crate::disk::{self, At};

/// What is to be written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OutputKind {
    File,
    Directory,
}

/// What to do if something is at the path already. An empty directory is never in the way of a directory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IfExists {
    Fail,
    Replace,
}

impl IfExists {
    pub fn from_force(force: bool) -> Self {
        if force { Self::Replace } else { Self::Fail }
    }
}

/// An output path that has been checked as safe to write.
pub struct Destination {
    path: PathBuf,
    if_exists: IfExists,
    /// A temporary directory that holds the draft and, after `finish`, any directory that the draft has replaced.
    scratch: TempDir,
}

impl Destination {
    pub fn prepare(path: &Path, kind: OutputKind, if_exists: IfExists, data_dir: &Path) -> Result<Self, BackupError> {
        let path = real_path(path)?;
        check_location(&path, data_dir)?;
        check_what_is_there(&path, kind, if_exists)?;

        let parent = path.parent().unwrap_or(&path);
        fs::create_dir_all(parent).at("create", parent)?;
        let scratch = TempDir::with_prefix_in(".wisp-mirror-partial-", parent).at("write in", parent)?;
        Ok(Self {
            path,
            if_exists,
            scratch,
        })
    }

    /// Returns the temporary path at which the caller must create the file or directory.
    pub fn draft(&self) -> PathBuf {
        self.scratch.path().join("draft")
    }

    pub fn create_file(&self) -> Result<File, BackupError> {
        let file = File::create_new(self.draft()).at("create", &self.path)?;
        Ok(file)
    }

    /// Flushes the draft to disk and renames it into place. `written` lists the paths inside the draft to flush.
    pub fn finish(self, written: &[PathBuf]) -> Result<(), BackupError> {
        let draft = self.draft();
        disk::flush_all(&draft, written)?;
        disk::flush(&draft)?;

        let mut must_make_room = false;
        if draft.is_dir() {
            // This removes only an empty directory, which needs no `--force`.
            let was_empty = fs::remove_dir(&self.path).is_ok();
            must_make_room = !was_empty && self.if_exists == IfExists::Replace && self.path.exists();
        }
        if must_make_room {
            self.replace_by_directory(&draft)?;
        } else {
            self.rename_into_place(&draft)?;
        }

        let parent = self.path.parent().unwrap_or(&self.path);
        disk::flush(parent)?;
        Ok(())
    }

    /// A directory cannot be renamed over a file, or over a directory that has entries. So what is in the way is moved
    /// aside first, and is moved back if the draft cannot take its place.
    fn replace_by_directory(&self, draft: &Path) -> Result<(), BackupError> {
        let path = &self.path;
        let aside = self.scratch.path().join("replaced");
        match fs::rename(path, &aside) {
            // A directory in an overlay's lower layer cannot be moved, only removed.
            Err(error) if error.kind() == ErrorKind::CrossesDevices => disk::remove(path)?,
            moved => moved.at("replace", path)?,
        }

        let renamed = fs::rename(draft, path);
        if renamed.is_err() {
            fs::rename(&aside, path).at("replace", path)?;
        }
        renamed.at("replace", path)?;
        Ok(())
    }

    /// Something may have appeared at the path since it was checked, so the kernel is asked not to replace it.
    fn rename_into_place(&self, draft: &Path) -> Result<(), BackupError> {
        let path = &self.path;
        let flags = match self.if_exists {
            IfExists::Replace => RenameFlags::empty(),
            IfExists::Fail => RenameFlags::NOREPLACE,
        };
        match rustix::fs::renameat_with(CWD, draft, CWD, path, flags) {
            // Not every file system or kernel has this call and its flag.
            Err(Errno::INVAL | Errno::NOSYS) if !path.exists() => fs::rename(draft, path).at("create", path)?,
            Err(Errno::EXIST) => return Err(BackupError::Exists(path.clone())),
            renamed => renamed.at("create", path)?,
        }
        Ok(())
    }
}

/// Refuses a path whose replacement would take the mirror, or the user's own files, with it.
fn check_location(path: &Path, data_dir: &Path) -> Result<(), BackupError> {
    if let Ok(data_dir) = data_dir.canonicalize()
        && (data_dir.starts_with(path) || path.starts_with(&data_dir))
    {
        return refuse(path, "it overlaps the data directory");
    }

    let own_directories = [std::env::current_dir().ok(), std::env::home_dir()];
    for directory in own_directories.into_iter().flatten() {
        if let Ok(directory) = directory.canonicalize()
            && directory.starts_with(path)
        {
            let why = "the result would replace your working or home directory; name a new directory inside it";
            return refuse(path, why);
        }
    }
    Ok(())
}

fn check_what_is_there(path: &Path, kind: OutputKind, if_exists: IfExists) -> Result<(), BackupError> {
    let Ok(found) = fs::symlink_metadata(path) else {
        return Ok(());
    };
    if found.is_dir() {
        if kind == OutputKind::File {
            return refuse(path, "it is a directory");
        }
        if disk::children(path)?.is_empty() {
            return Ok(());
        }
    } else if !found.is_file() {
        return refuse(path, "it is neither a file nor a directory");
    }

    if if_exists == IfExists::Fail {
        return Err(BackupError::Exists(path.to_owned()));
    }
    if path.join(".git").exists() {
        return refuse(path, "it holds a git repository, which --force would delete");
    }
    Ok(())
}

fn refuse(path: &Path, why: &'static str) -> Result<(), BackupError> {
    Err(BackupError::BadDestination {
        path: path.to_owned(),
        why,
    })
}

/// Makes `path` absolute, and resolves symlinks in the part of it that exists.
fn real_path(path: &Path) -> Result<PathBuf, BackupError> {
    let path = std::path::absolute(path).at("find", path)?;
    let resolved = path.canonicalize();

    let is_absent = matches!(&resolved, Err(error) if error.kind() == ErrorKind::NotFound);
    if is_absent
        && let Some(parent) = path.parent()
        && let Some(name) = path.file_name()
    {
        let real_parent = real_path(parent)?;
        return Ok(real_parent.join(name));
    }
    Ok(resolved.at("find", &path)?)
}
