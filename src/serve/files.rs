//! What resolving a request needs to know of a version's files.
//!
//! A served site is a directory on the disk. An earlier version, or a site in a bucket, has only an inventory. Both
//! implement [`Files`], so one resolver works for all three.

use std::io;
use std::ops::Bound;

use cap_std::fs::Dir;

use crate::wisp::SitePath;
use crate::wisp::inventory::Inventory;

/// A file or a subdirectory of a directory.
pub struct DirectoryEntry {
    pub name: String,
    /// A subdirectory has none.
    pub size: Option<u64>,
}

impl DirectoryEntry {
    pub fn is_file(&self) -> bool {
        self.size.is_some()
    }
}

pub type DirectoryEntries<'a> = Box<dyn Iterator<Item = io::Result<DirectoryEntry>> + 'a>;

/// The files of one version. Paths have no slash at either end, and the root is the empty path.
pub trait Files {
    fn is_file(&self, path: &str) -> bool;

    /// What is directly in `directory`, in any order.
    fn entries<'a>(&'a self, directory: &'a str) -> io::Result<DirectoryEntries<'a>>;
}

impl Files for Dir {
    fn is_file(&self, path: &str) -> bool {
        // This calls `Dir`'s own method of that name.
        Self::is_file(self, path)
    }

    fn entries<'a>(&'a self, directory: &'a str) -> io::Result<DirectoryEntries<'a>> {
        // The `./` makes the root's empty path a valid one.
        let entries = self.read_dir(format!("./{directory}"))?;
        Ok(Box::new(entries.map(|entry| describe(&entry?))))
    }
}

fn describe(entry: &cap_std::fs::DirEntry) -> io::Result<DirectoryEntry> {
    let metadata = entry.metadata()?;
    let name = entry.file_name().to_string_lossy().into_owned();
    let size = if metadata.is_dir() { None } else { Some(metadata.len()) };
    Ok(DirectoryEntry { name, size })
}

impl Files for Inventory {
    fn is_file(&self, path: &str) -> bool {
        self.files.contains_key(path)
    }

    /// An inventory's paths are sorted, so everything below a directory comes in one run that starts at its prefix.
    fn entries<'a>(&'a self, directory: &'a str) -> io::Result<DirectoryEntries<'a>> {
        let prefix = if directory.is_empty() {
            String::new()
        } else {
            format!("{directory}/")
        };
        let from_prefix = (Bound::Included(prefix.as_str()), Bound::Unbounded);

        let directories = self.directories.range::<str, _>(from_prefix).map(|path| (path, None));
        let files = self
            .files
            .range::<str, _>(from_prefix)
            .map(|(path, file)| (path, Some(file.size)));

        let child_directories = children(prefix.clone(), directories);
        let child_files = children(prefix, files);
        Ok(Box::new(child_directories.chain(child_files).map(Ok)))
    }
}

/// Takes paths and their sizes for as long as they start with `prefix`, and keeps those that are directly below it.
fn children<'a>(
    prefix: String,
    sorted_paths: impl Iterator<Item = (&'a SitePath, Option<u64>)>,
) -> impl Iterator<Item = DirectoryEntry> {
    let descendants = sorted_paths.map_while(move |(path, size)| {
        let below = path.as_str().strip_prefix(&prefix)?;
        Some((below, size))
    });
    descendants
        .filter(|(below, _)| !below.contains('/'))
        .map(|(name, size)| DirectoryEntry {
            name: name.to_owned(),
            size,
        })
}
