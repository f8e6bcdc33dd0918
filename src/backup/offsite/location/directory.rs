//! A backup in a directory. Everything here blocks.
//!
//! A file is first *staged* in `incoming/`. [`Directory::commit`] flushes all staged files at once, and only then gives
//! them their names. So a file that has a name is whole, even after a power cut.
//!
//! The disk may be a USB stick or a network share. So nothing here sets a mode or an mtime, or makes a link.

use std::collections::BTreeSet;
use std::fs::{DirBuilder, File, Metadata};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use tempfile::{NamedTempFile, TempPath};
use walkdir::{DirEntry, WalkDir};

use super::Listed;
use crate::data::ledger::{FileName, INCOMING};
use crate::disk::{self, At, DiskError, PRIVATE_DIRECTORY};

/// A kill loses what is staged, so this much is committed without being asked for.
const MAX_STAGED_BYTES: u64 = 256 << 20;

pub struct Directory {
    pub root: PathBuf,
    staged: Mutex<Staged>,
    /// Held during a commit. One that finds nothing staged must still wait for the files that another has taken.
    committing: Mutex<()>,
}

#[derive(Default)]
struct Staged {
    files: Vec<(TempPath, FileName)>,
    bytes: u64,
}

/// A temporary file in the backup, which is removed when it is dropped unless it has been staged.
pub struct Unstaged(NamedTempFile);

impl Directory {
    pub fn new(root: PathBuf) -> Self {
        Self {
            root,
            staged: Mutex::default(),
            committing: Mutex::default(),
        }
    }

    /// Makes the backup's own directory. Nothing else here does, since its absence may mean an unmounted disk.
    pub fn create(&self) -> Result<(), DiskError> {
        let created = DirBuilder::new()
            .recursive(true)
            .mode(PRIVATE_DIRECTORY)
            .create(&self.root);
        created.at("create", &self.root)
    }

    /// What suggests that a new backup's directory is not the one that was meant. `blobs` is the mirror's own.
    pub fn doubts(&self, blobs: &Path) -> Vec<&'static str> {
        let mut doubts = Vec::new();
        let device_of = |path: &Path| path.metadata().ok().map(|metadata| metadata.dev());
        if device_of(&self.root) == device_of(blobs) {
            doubts.push("is on the same file system as the mirror, and would be lost with it; is a disk not mounted?");
        }

        let entries = WalkDir::new(&self.root).min_depth(1).max_depth(1).into_iter();
        let is_expected =
            |entry: &DirEntry| is_ours(entry) || entry.file_name() == INCOMING || entry.file_name() == "lost+found";
        if !entries.flatten().all(|entry| is_expected(&entry)) {
            doubts.push("has other files too, and gets up to 259 directories beside them");
        }
        doubts
    }

    /// Removes the temporary files that a kill or a failure has left.
    pub fn clear_incoming(&self) -> Result<(), DiskError> {
        *self.staged() = Staged::default();
        disk::remove(&self.root.join(INCOMING))
    }

    /// Shows `visit` each of our files in `folder`, or with `""` in the whole backup.
    pub fn list(&self, folder: &str, mut visit: impl FnMut(Listed)) -> Result<(), DiskError> {
        let start = self.root.join(folder);
        let walk = WalkDir::new(&start).follow_links(true).max_depth(3).into_iter();

        // The top of a disk has other things too, such as a `lost+found` that we may not read.
        let is_at_top = |entry: &DirEntry| entry.path().parent() == Some(&self.root);
        for entry in walk.filter_entry(|entry| !is_at_top(entry) || is_ours(entry)) {
            let found = entry.and_then(|entry| Ok((entry.metadata()?, entry)));
            let (metadata, entry) = match found {
                Ok(found) => found,
                // There is no such folder yet, or the file has just been removed.
                Err(error) if error.io_error().is_some_and(is_not_found) => continue,
                Err(error) => return Err(error).at("list", &start),
            };
            if metadata.is_file()
                && let Some(name) = self.name_of(entry.path())
            {
                visit(Listed {
                    name,
                    size: metadata.len(),
                    tag: tag_of(&metadata),
                });
            }
        }
        Ok(())
    }

    fn name_of(&self, path: &Path) -> Option<FileName> {
        let relative = path.strip_prefix(&self.root).ok()?;
        relative.to_str()?.parse().ok()
    }

    pub fn path(&self, name: FileName) -> PathBuf {
        self.root.join(name.to_string())
    }

    /// Returns `None` if there is no such file.
    pub fn open(&self, name: FileName) -> Result<Option<(File, Listed)>, DiskError> {
        let path = self.path(name);
        let file = match File::open(&path) {
            Err(error) if is_not_found(&error) => return Ok(None),
            opened => opened.at("read", &path)?,
        };
        let metadata = file.metadata().at("read", &path)?;
        let listed = Listed {
            name,
            size: metadata.len(),
            tag: tag_of(&metadata),
        };
        Ok(Some((file, listed)))
    }

    pub fn start_file(&self) -> Result<Unstaged, DiskError> {
        let incoming = self.root.join(INCOMING);
        let created = match NamedTempFile::new_in(&incoming) {
            Err(error) if is_not_found(&error) => {
                self.create_below_root(&incoming)?;
                NamedTempFile::new_in(&incoming)
            }
            created => created,
        };
        Ok(Unstaged(created.at("create a file in", &incoming)?))
    }

    /// Has the next commit give the file its name. Returns the tag that it will have.
    pub fn stage(&self, file: Unstaged, name: FileName) -> Result<String, DiskError> {
        let metadata = file.0.as_file().metadata().at("write", file.0.path())?;

        let mut staged = self.staged();
        staged.files.push((file.0.into_temp_path(), name));
        staged.bytes += metadata.len();
        let is_full = staged.bytes > MAX_STAGED_BYTES;
        drop(staged);

        if is_full {
            self.commit()?;
        }
        Ok(tag_of(&metadata))
    }

    /// Gives the staged files their names, and returns when those would survive a power cut.
    pub fn commit(&self) -> Result<(), DiskError> {
        let _committing = self.committing.lock().unwrap_or_else(PoisonError::into_inner);
        let staged = std::mem::take(&mut *self.staged());

        let temporary_paths: Vec<PathBuf> = staged.files.iter().map(|(path, _)| path.to_path_buf()).collect();
        disk::flush_all(&self.root, &temporary_paths)?;

        let mut changed_directories = BTreeSet::new();
        for (file, name) in staged.files {
            let path = self.path(name);
            let parent = path.parent().unwrap_or(&self.root);
            if changed_directories.insert(parent.to_owned()) {
                changed_directories.extend(self.create_below_root(parent)?);
            }
            file.persist(&path).at("create", &path)?;
        }
        disk::flush_all(&self.root, &Vec::from_iter(changed_directories))
    }

    /// Returns when the files would stay gone after a power cut.
    pub fn remove(&self, names: &[FileName]) -> Result<(), DiskError> {
        let mut changed_directories = BTreeSet::new();
        for &name in names {
            let path = self.path(name);
            disk::remove(&path)?;
            changed_directories.extend(path.parent().map(Path::to_owned));
        }
        disk::flush_all(&self.root, &Vec::from_iter(changed_directories))
    }

    /// Creates `directory`, and what is missing between it and the root. Returns the directories that have gained an
    /// entry.
    fn create_below_root(&self, directory: &Path) -> Result<Vec<PathBuf>, DiskError> {
        let missing_deepest_first: Vec<&Path> = directory
            .ancestors()
            .take_while(|path| *path != self.root && !path.is_dir())
            .collect();

        let mut changed = Vec::new();
        for path in missing_deepest_first.into_iter().rev() {
            match DirBuilder::new().mode(PRIVATE_DIRECTORY).create(path) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                created => created.at("create", path)?,
            }
            changed.extend(path.parent().map(Path::to_owned));
        }
        Ok(changed)
    }

    fn staged(&self) -> MutexGuard<'_, Staged> {
        self.staged.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Unstaged {
    pub fn write(&mut self, bytes: &[u8]) -> Result<(), DiskError> {
        io::Write::write_all(self.0.as_file_mut(), bytes).at("write", self.0.path())
    }
}

/// Reads up to `length` bytes. The result is shorter only at the end of the file.
pub fn read_piece(file: &mut impl Read, length: u64) -> io::Result<Vec<u8>> {
    let mut piece = Vec::with_capacity(length as usize);
    file.take(length).read_to_end(&mut piece)?;
    Ok(piece)
}

/// Whether an entry at the top of the backup is one of the directories that `blobs/` has.
fn is_ours(entry: &DirEntry) -> bool {
    let name = entry.file_name().to_string_lossy();
    let is_shard = name.len() == 2 && name.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_shard || name == FileName::DECISIONS || name == FileName::VERSIONS
}

fn is_not_found(error: &io::Error) -> bool {
    error.kind() == ErrorKind::NotFound
}

fn tag_of(metadata: &Metadata) -> String {
    format!("{}.{}", metadata.mtime(), metadata.mtime_nsec())
}
