//! The served part of the data directory: `sites/` and the links into it.

mod compare;
pub mod links;
mod modes;
mod names;
mod replace;
mod staged;

use std::collections::VecDeque;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, Once, PoisonError};
use std::time::{Duration, Instant};

pub use compare::{Fault, compare, has_content};
pub use names::site_path;
pub use staged::{Staged, is_intact};

use crate::disk::{self, DiskError, PRIVATE_DIRECTORY, PUBLIC_DIRECTORY};
use crate::wisp::SiteName;

/// Why a site could not be written to the served tree.
#[derive(Debug, thiserror::Error)]
pub enum TreeError {
    #[error("{0} collides with a name that differs only in case or accents, on a file system that folds them")]
    Collision(String),
    #[error("{0} is a name that this file system does not accept")]
    Unsupported(String),
    #[error(transparent)]
    Disk(#[from] DiskError),
}

/// A handle to the served tree.
pub struct Tree {
    root: PathBuf,
    /// Old trees that have been moved out of `sites/` and await deletion, oldest first. Holding this lock also keeps an
    /// account's directory from being removed while another of its sites is moved in.
    retired: Mutex<VecDeque<(Instant, PathBuf)>>,
    /// Limits the warning that the file system lacks `RENAME_EXCHANGE` to one time.
    said_no_exchange: Once,
}

impl Tree {
    pub fn new(data_directory: &Path) -> Self {
        Self { root: data_directory.to_owned(), retired: Mutex::default(), said_no_exchange: Once::new() }
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn site(&self, site: &SiteName) -> PathBuf {
        self.root.join(site_path(site))
    }

    /// Creates the directories that a web server is pointed at, and schedules the deletion of what a
    /// crash left in `staging/`. If a copy has closed the tree to other users, it is opened again.
    pub fn prepare(&self) -> Result<(), DiskError> {
        if self.is_closed() {
            match self.make_readable() {
                Ok(()) => tracing::warn!("a web server could not read the sites; their modes have been corrected"),
                Err(error) => tracing::warn!("a web server cannot read the sites: {error}"),
            }
        }
        for name in [names::SITES, links::HANDLES, links::HOSTS] {
            disk::ensure_directory(&self.root.join(name), PUBLIC_DIRECTORY)?;
        }
        let leftovers = disk::children(&self.root.join(names::STAGING))?;
        self.retired().extend(leftovers.into_iter().map(|path| (Instant::now(), path)));
        Ok(())
    }

    /// The mtime of a site's directory, which tells which version it holds.
    pub fn mtime(&self, site: &SiteName) -> Option<i64> {
        fs::symlink_metadata(self.site(site)).ok().filter(fs::Metadata::is_dir).map(|found| found.mtime())
    }

    /// Whether the site's directory lacks the expected mtime. With `None`, it is expected to be absent.
    pub fn is_unexpected(&self, site: &SiteName, mtime: Option<i64>) -> bool {
        self.mtime(site) != mtime && !matches!(self.belongs_to_another(site), Ok(true))
    }

    /// Everything in `sites/` at the depth of an account or a site, relative to the data directory.
    pub fn site_directories(&self) -> Result<Vec<PathBuf>, DiskError> {
        let mut found = Vec::new();
        for account in disk::children(&self.root.join(names::SITES))? {
            if account.symlink_metadata().is_ok_and(|found| found.is_dir()) {
                found.extend(disk::children(&account)?);
            }
            found.push(account);
        }
        Ok(found.iter().filter_map(|path| Some(path.strip_prefix(&self.root).ok()?.to_owned())).collect())
    }

    pub fn has_retired(&self) -> bool {
        !self.retired().is_empty()
    }

    pub fn stage(&self, mtime: i64) -> Result<Staged, DiskError> {
        Staged::create(self.scratch_path()?, mtime)
    }

    /// Fails if the file system folds case and the site's path would resolve to another site's directory.
    pub fn check_name(&self, site: &SiteName) -> Result<(), TreeError> {
        if self.belongs_to_another(site)? { Err(TreeError::Collision(site.to_string())) } else { Ok(()) }
    }

    /// Makes a finished tree the site's directory, in one rename.
    pub fn swap_in(&self, staged: Staged, site: &SiteName) -> Result<(), TreeError> {
        let target = self.site(site);
        let account = target.parent().unwrap_or(&self.root);
        let sites = self.root.join(names::SITES);
        let mut retired = self.retired();
        self.check_name(site)?;
        disk::ensure_directory(&sites, PUBLIC_DIRECTORY)?;
        let is_new_account = disk::ensure_directory(account, PUBLIC_DIRECTORY)?;
        retired.extend(self.replace(staged.path(), &target)?.map(|old| (Instant::now(), old)));
        staged.arrived_at(&target)?;
        drop(retired);
        disk::flush(account)?;
        Ok(if is_new_account { disk::flush(&sites) } else { Ok(()) }?)
    }

    /// Takes a site out of the served tree, in one rename.
    pub fn withdraw(&self, site: &SiteName) -> Result<(), DiskError> {
        let target = self.site(site);
        let mut retired = self.retired();
        if fs::symlink_metadata(&target).is_err() || self.belongs_to_another(site)? {
            return Ok(());
        }
        retired.extend(self.move_out(&target)?.map(|old| (Instant::now(), old)));
        let account = target.parent().unwrap_or(&self.root);
        let was_last = fs::remove_dir(account).is_ok();
        drop(retired);
        match disk::flush(&if was_last { self.root.join(names::SITES) } else { account.to_owned() }) {
            // The account's last site was withdrawn meanwhile. That call removes the directory and
            // flushes `sites/` itself.
            Err(error) if error.is(ErrorKind::NotFound) => Ok(()),
            flushed => flushed,
        }
    }

    /// Deletes the trees that have been out of `sites/` for at least `grace`, which lets requests that were reading one
    /// finish. Returns how long it will be until the newest remaining tree may be deleted.
    pub fn remove_retired(&self, grace: Duration) -> Result<Option<Duration>, DiskError> {
        loop {
            let Some((_, path)) = self.retired().pop_front_if(|(since, _)| since.elapsed() >= grace) else {
                return Ok(self.retired().back().map(|(since, _)| grace.saturating_sub(since.elapsed())));
            };
            disk::remove(&path).inspect_err(|_| self.retired().push_back((Instant::now(), path.clone())))?;
        }
    }

    /// On a file system that folds case, whether the site's path exists under another spelling.
    fn belongs_to_another(&self, site: &SiteName) -> Result<bool, DiskError> {
        if !self.root.join(names::SITES.to_uppercase()).exists() {
            return Ok(false);
        }
        let target = self.site(site);
        for (path, parent) in target.ancestors().zip(target.ancestors().skip(1)).take(2) {
            if path.exists() && !disk::children(parent)?.iter().any(|child| child == path) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Returns an unused path in `staging/`, which is on the same file system as `sites/` but private from web servers.
    fn scratch_path(&self) -> Result<PathBuf, DiskError> {
        let staging = self.root.join(names::STAGING);
        disk::ensure_directory(&staging, PRIVATE_DIRECTORY)?;
        Ok(staging.join(format!("{:032x}", fastrand::u128(..))))
    }

    fn retired(&self) -> MutexGuard<'_, VecDeque<(Instant, PathBuf)>> {
        self.retired.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wisp::SitePath;

    fn staged_with(tree: &Tree, name: &str) -> Staged {
        let mut staged = tree.stage(1).unwrap();
        staged.create_file(&SitePath::join(None, name).unwrap()).unwrap();
        staged
    }

    #[test]
    fn without_exchange_the_new_tree_still_replaces_the_old_which_outlives_it() {
        let directory = tempfile::tempdir().unwrap();
        let tree = Tree::new(directory.path());
        let site = SiteName { did: "did:plc:wren".parse().unwrap(), rkey: "blog".parse().unwrap() };
        tree.swap_in(staged_with(&tree, "old"), &site).unwrap();

        let old = tree.replace_in_two_steps(staged_with(&tree, "new").path(), &tree.site(&site)).unwrap();
        assert_eq!(disk::children(&tree.site(&site)).unwrap(), [tree.site(&site).join("new")]);
        assert!(old.unwrap().join("old").exists());
    }

    #[test]
    fn a_name_that_the_file_system_finds_taken_is_a_collision() {
        let directory = tempfile::tempdir().unwrap();
        let mut staged = staged_with(&Tree::new(directory.path()), "readme");
        let path = SitePath::join(None, "readme").unwrap();
        assert!(matches!(staged.create_file(&path), Err(TreeError::Collision(_))));
        assert!(matches!(staged.create_directory(&path), Err(TreeError::Collision(_))));
    }
}
