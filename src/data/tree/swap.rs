//! Moves a site's directories into the served tree, and out of it.
//!
//! A site has up to two directories, one for its files and one for their gzip copies, and no rename can change both.
//! So the copies are always the first to leave and the last to arrive, and no copy ever differs from its file. In
//! between, web servers compress the files themselves.

use std::fs;
use std::path::{Path, PathBuf};

use super::names::{gzip_path, site_path};
use super::scratch::RetiredTrees;
use super::staged::Staged;
use super::{Tree, TreeError, is_occupied};
use crate::disk::{self, DiskError, PUBLIC_DIRECTORY};
use crate::wisp::SiteName;

/// A site's next directories, complete and ready to be swapped in.
pub struct StagedSite {
    pub files: Staged,
    /// `None` if no file has a gzip copy.
    pub gzip: Option<Staged>,
}

impl Tree {
    /// Makes a finished tree the site's directory, in one rename. Returns the directories to flush.
    pub fn swap_in(&self, staged: StagedSite, site: &SiteName) -> Result<Vec<PathBuf>, TreeError> {
        let mut retired = self.retired();
        self.check_name(site)?;

        let mut unflushed = Vec::new();
        unflushed.extend(self.take_out(&self.gzip(site), &mut retired)?);

        let StagedSite { files, gzip } = staged;
        unflushed.extend(self.move_in(files, &site_path(site), &mut retired)?);
        if let Some(gzip) = gzip {
            unflushed.extend(self.move_in(gzip, &gzip_path(site), &mut retired)?);
        }
        Ok(unflushed)
    }

    /// Takes a site out of the served tree. Returns the directories to flush.
    pub fn withdraw(&self, site: &SiteName) -> Result<Vec<PathBuf>, DiskError> {
        let mut retired = self.retired();
        if self.belongs_to_another(site)? {
            return Ok(Vec::new());
        }

        // The files are taken out even if their copies cannot be, so errors are looked at only afterwards.
        let gzip_result = self.take_out(&self.gzip(site), &mut retired);
        let files_result = self.take_out(&self.site(site), &mut retired);

        let mut unflushed = Vec::new();
        unflushed.extend(gzip_result?);
        unflushed.extend(files_result?);
        Ok(unflushed)
    }

    /// Moves a staged tree to `path` in the data directory, and retires what was there. Returns the directories that
    /// have changed.
    fn move_in(&self, staged: Staged, path: &Path, retired: &mut RetiredTrees) -> Result<Vec<PathBuf>, DiskError> {
        let mut changed = Vec::new();

        // Walk down to the account's directory, and create what is missing on the way.
        let mut directory = self.root.clone();
        let account_path = path.parent().unwrap_or(Path::new(""));
        for name in account_path {
            let child = directory.join(name);
            let is_new = disk::ensure_directory(&child, PUBLIC_DIRECTORY)?;
            if is_new {
                changed.push(directory);
            }
            directory = child;
        }

        let target = self.root.join(path);
        if let Some(old) = self.replace(staged.path(), &target)? {
            retired.add(old);
        }
        staged.arrived_at(&target)?;

        changed.push(directory);
        Ok(changed)
    }

    /// Retires a site's directory, and removes its account's if that is then empty. Returns the directory that has
    /// changed, if any has.
    fn take_out(&self, target: &Path, retired: &mut RetiredTrees) -> Result<Option<PathBuf>, DiskError> {
        if !is_occupied(target) {
            return Ok(None);
        }
        if let Some(old) = self.move_out(target)? {
            retired.add(old);
        }

        let Some(account) = target.parent() else {
            return Ok(None);
        };
        // Removing the account's directory fails if it has other sites.
        let changed = match fs::remove_dir(account) {
            Ok(()) => account.parent(),
            Err(_) => Some(account),
        };
        Ok(changed.map(Path::to_owned))
    }
}
