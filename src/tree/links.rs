//! Directories of relative links into `sites/`.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use super::Tree;
use super::names::account_path;
use crate::atproto::{Did, Handle};
use crate::disk::{self, At, DiskError, PUBLIC_DIRECTORY};

pub const HANDLES: &str = "handles";

impl Tree {
    pub fn link_handles<'a>(&self, handles: impl Iterator<Item = (&'a Handle, &'a Did)>) -> Result<(), DiskError> {
        self.relink(HANDLES, handles.map(|(handle, did)| (handle.to_string(), account_path(did))).collect())
    }

    /// Makes `directory` hold exactly these links, each to a path in the data directory.
    fn relink(&self, directory: &str, mut wanted: BTreeMap<String, PathBuf>) -> Result<(), DiskError> {
        let directory = self.root.join(directory);
        disk::ensure_directory(&directory, PUBLIC_DIRECTORY)?;
        for link in disk::children(&directory)? {
            // What is not a link is not ours.
            let Ok(target) = fs::read_link(&link) else { continue };
            let name = link.file_name().unwrap_or_default().to_string_lossy();
            match wanted.get(&*name) {
                Some(path) if target == Path::new("..").join(path) => drop(wanted.remove(&*name)),
                Some(_) => {}
                None => disk::remove(&link)?,
            }
        }
        let place = |(name, path): (&String, &PathBuf)| {
            // Through a rename, so that a link that changes is never absent.
            let (draft, link) = (self.scratch_path()?, directory.join(name));
            std::os::unix::fs::symlink(Path::new("..").join(path), &draft).at("create", &link)?;
            fs::rename(&draft, &link).at("create", &link).or_else(|error| disk::remove(&draft).and(Err(error)))
        };
        // One link that cannot be made must not cost the others.
        Vec::from_iter(wanted.iter().map(place).filter_map(Result::err)).pop().map_or(Ok(()), Err)
    }
}
