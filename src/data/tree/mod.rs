//! The served part of the data directory: `sites/`, the copies in `gzip/`, and the links into both.

mod compare;
pub mod links;
mod modes;
mod names;
mod replace;
mod staged;

use std::collections::{BTreeSet, VecDeque};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, Once, PoisonError};
use std::time::{Duration, Instant};

pub use compare::{Fault, compare, compare_gzip, has_content, is_gzip_of};
pub use names::{gzip_path, site_path};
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

/// What tells that a site's directories hold a certain version.
#[derive(Clone, Copy, Debug, sqlx::FromRow)]
pub struct Marks {
    /// In seconds. Each version's directories get a later mtime, so `stat` shows which is on disk.
    pub mtime: i64,
    pub has_gzip: bool,
}

/// A site's next directories, complete and ready to be swapped in.
pub struct StagedSite {
    pub files: Staged,
    pub gzip: Option<Staged>,
}

type Retired = VecDeque<(Instant, PathBuf)>;

/// A handle to the served tree.
pub struct Tree {
    root: PathBuf,
    /// Old trees that have been moved out of `sites/` and await deletion, oldest first. Holding this lock also keeps an
    /// account's directory from being removed while another of its sites is moved in.
    retired: Mutex<Retired>,
    /// Limits the warning that the file system lacks `RENAME_EXCHANGE` to one time.
    said_no_exchange: Once,
}

impl Tree {
    pub fn new(data_directory: &Path) -> Self {
        Self {
            root: data_directory.to_owned(),
            retired: Mutex::default(),
            said_no_exchange: Once::new(),
        }
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn site(&self, site: &SiteName) -> PathBuf {
        self.root.join(site_path(site))
    }

    pub fn gzip(&self, site: &SiteName) -> PathBuf {
        self.root.join(gzip_path(site))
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
        self.retired()
            .extend(leftovers.into_iter().map(|path| (Instant::now(), path)));
        Ok(())
    }

    /// The mtime of a site's directory, which tells which version it holds.
    pub fn mtime(&self, site: &SiteName) -> Option<i64> {
        directory_mtime(&self.site(site))
    }

    /// Whether the site's directories are those of the marked version. With `None`, whether they are absent.
    pub fn holds(&self, site: &SiteName, marks: Option<Marks>) -> bool {
        self.mtime(site) == marks.map(|marks| marks.mtime)
            && directory_mtime(&self.gzip(site)) == marks.filter(|marks| marks.has_gzip).map(|marks| marks.mtime)
    }

    /// Like the opposite of [`Self::holds`], but excuses a directory that a site of a similar name owns.
    pub fn is_unexpected(&self, site: &SiteName, marks: Option<Marks>) -> bool {
        !self.holds(site, marks) && !matches!(self.belongs_to_another(site), Ok(true))
    }

    /// Everything in `sites/` and `gzip/sites/` at the depth of an account or a site, relative to the data directory.
    pub fn site_directories(&self) -> Result<Vec<PathBuf>, DiskError> {
        let mut found = Vec::new();
        for account in self.account_directories()? {
            if account.symlink_metadata().is_ok_and(|found| found.is_dir()) {
                found.extend(disk::children(&account)?);
            }
            found.push(account);
        }
        Ok(found
            .iter()
            .filter_map(|path| Some(path.strip_prefix(&self.root).ok()?.to_owned()))
            .collect())
    }

    fn account_directories(&self) -> Result<Vec<PathBuf>, DiskError> {
        let [files, gzip] =
            [self.root.clone(), self.root.join(names::GZIP)].map(|root| disk::children(&root.join(names::SITES)));
        Ok([files?, gzip?].concat())
    }

    pub fn has_retired(&self) -> bool {
        !self.retired().is_empty()
    }

    pub fn stage(&self, site: &SiteName, mtime: i64) -> Result<Staged, DiskError> {
        Staged::create(self.scratch_path(&site_path(site))?, mtime)
    }

    /// Deletes a site's replaced and unfinished trees from `staging/` now, whichever process left them there.
    pub fn erase_scratch(&self, sites: &[SiteName]) -> Result<(), DiskError> {
        let tags = BTreeSet::from_iter(sites.iter().map(|site| names::scratch_tag(&site_path(site))));
        let is_theirs = |path: &PathBuf| {
            path.file_stem()
                .and_then(|tag| tag.to_str())
                .is_some_and(|tag| tags.contains(tag))
        };
        // The daemon may be deleting the same tree, and then one of us stops early.
        while let Some(path) = disk::children(&self.root.join(names::STAGING))?
            .into_iter()
            .find(is_theirs)
        {
            disk::remove(&path)?;
        }
        Ok(())
    }

    /// Fails if the file system folds case and the site's path would resolve to another site's directory.
    pub fn check_name(&self, site: &SiteName) -> Result<(), TreeError> {
        if self.belongs_to_another(site)? {
            Err(TreeError::Collision(site.to_string()))
        } else {
            Ok(())
        }
    }

    /// Makes a finished tree the site's directory, in one rename. Returns the directories to flush.
    ///
    /// The old gzip copies leave first and the new ones come last, so that no copy ever differs from its file.
    /// In between, web servers compress the files themselves.
    pub fn swap_in(&self, staged: StagedSite, site: &SiteName) -> Result<Vec<PathBuf>, TreeError> {
        let mut retired = self.retired();
        self.check_name(site)?;
        let mut changed = Vec::from_iter(self.take_out(&self.gzip(site), &mut retired)?);
        for (staged, path) in [(Some(staged.files), site_path(site)), (staged.gzip, gzip_path(site))] {
            let Some(staged) = staged else { continue };
            let (mut directory, target) = (self.root.clone(), self.root.join(&path));
            for name in path.parent().into_iter().flatten() {
                if disk::ensure_directory(&directory.join(name), PUBLIC_DIRECTORY)? {
                    changed.push(directory.clone());
                }
                directory.push(name);
            }
            retired.extend(self.replace(staged.path(), &target)?.map(|old| (Instant::now(), old)));
            staged.arrived_at(&target)?;
            changed.push(directory);
        }
        Ok(changed)
    }

    /// Takes a site out of the served tree. Returns the directories to flush.
    pub fn withdraw(&self, site: &SiteName) -> Result<Vec<PathBuf>, DiskError> {
        let mut retired = self.retired();
        if self.belongs_to_another(site)? {
            return Ok(Vec::new());
        }
        let [gzip, files] = [self.gzip(site), self.site(site)].map(|target| self.take_out(&target, &mut retired));
        Ok(gzip?.into_iter().chain(files?).collect())
    }

    /// Retires a site's directory, and removes its account's if that is then empty. Returns the directory that changed.
    fn take_out(&self, target: &Path, retired: &mut Retired) -> Result<Option<PathBuf>, DiskError> {
        if fs::symlink_metadata(target).is_err() {
            return Ok(None);
        }
        retired.extend(self.move_out(target)?.map(|old| (Instant::now(), old)));
        let was_last = target.parent().is_some_and(|account| fs::remove_dir(account).is_ok());
        Ok(target.ancestors().nth(if was_last { 2 } else { 1 }).map(Path::to_owned))
    }

    /// Deletes the trees that have been out of `sites/` for at least `grace`, which lets requests that were reading one
    /// finish. Returns how long it will be until the newest remaining tree may be deleted.
    pub fn remove_retired(&self, grace: Duration) -> Result<Option<Duration>, DiskError> {
        loop {
            let Some((_, path)) = self.retired().pop_front_if(|(since, _)| since.elapsed() >= grace) else {
                return Ok(self
                    .retired()
                    .back()
                    .map(|(since, _)| grace.saturating_sub(since.elapsed())));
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
    /// `purpose` is the path that the content comes from or is meant for.
    fn scratch_path(&self, purpose: &Path) -> Result<PathBuf, DiskError> {
        let staging = self.root.join(names::STAGING);
        disk::ensure_directory(&staging, PRIVATE_DIRECTORY)?;
        Ok(staging.join(format!("{}.{:016x}", names::scratch_tag(purpose), fastrand::u64(..))))
    }

    fn retired(&self) -> MutexGuard<'_, Retired> {
        self.retired.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn directory_mtime(path: &Path) -> Option<i64> {
    fs::symlink_metadata(path)
        .ok()
        .filter(fs::Metadata::is_dir)
        .map(|found| found.mtime())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wisp::SitePath;

    fn staged_with(tree: &Tree, name: &str) -> Staged {
        let mut staged = tree
            .stage(
                &SiteName {
                    did: "did:plc:wren".parse().unwrap(),
                    rkey: "blog".parse().unwrap(),
                },
                1,
            )
            .unwrap();
        staged.create_file(&SitePath::join(None, name).unwrap()).unwrap();
        staged
    }

    #[test]
    fn without_exchange_the_new_tree_still_replaces_the_old_which_outlives_it() {
        let directory = tempfile::tempdir().unwrap();
        let tree = Tree::new(directory.path());
        let site = SiteName {
            did: "did:plc:wren".parse().unwrap(),
            rkey: "blog".parse().unwrap(),
        };
        tree.swap_in(
            StagedSite {
                files: staged_with(&tree, "old"),
                gzip: None,
            },
            &site,
        )
        .unwrap();

        let old = tree
            .replace_in_two_steps(staged_with(&tree, "new").path(), &tree.site(&site))
            .unwrap();
        assert_eq!(
            disk::children(&tree.site(&site)).unwrap(),
            [tree.site(&site).join("new")]
        );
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
