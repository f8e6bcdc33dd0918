//! The served part of the data directory: `sites/`, the copies in `gzip/`, and the links into both.
//!
//! A web server reads this tree while it changes, so a site's directory is never edited in place. Its next version is
//! written in `staging/`, exchanged with the served one in one rename, and the old one is deleted a little later.
//!
//! | File | Job |
//! |---|---|
//! | `names` | where things go |
//! | `staged` | writes a site's next directory |
//! | `swap` | moves a site's directories into the tree and out of it, with the renames of `replace` |
//! | `scratch` | hands out paths in `staging/`, and deletes what has been left there |
//! | [`links`] | leads from handles and host names to the sites |
//! | `compare` | finds what differs from a version, by content |
//! | `modes` | keeps the tree readable by a web server |
//!
//! All of the I/O here blocks. A call that changes a site returns the directories to flush instead of flushing them,
//! so that builds can share a flush.

mod compare;
pub mod links;
mod modes;
mod names;
mod replace;
mod scratch;
mod staged;
mod swap;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, Once};

pub use compare::{TreeFault, compare, compare_gzip, has_content, is_gzip_of};
pub use names::{gzip_path, site_path};
pub use staged::{Staged, is_intact};
pub use swap::StagedSite;

use self::scratch::RetiredTrees;
use crate::disk::{self, DiskError, PUBLIC_DIRECTORY};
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
    /// Whether the version has a directory in `gzip/` too.
    pub has_gzip: bool,
}

/// A handle to the served tree.
pub struct Tree {
    /// The data directory.
    root: PathBuf,
    /// Holding this lock also keeps an account's directory from being removed while another of its sites is moved in.
    retired: Mutex<RetiredTrees>,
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

    /// The data directory.
    pub fn root(&self) -> &Path {
        &self.root
    }

    /// The directory of the site's files.
    pub fn site(&self, site: &SiteName) -> PathBuf {
        self.root.join(site_path(site))
    }

    /// The directory of the site's gzip copies.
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

        self.retire_leftovers()
    }

    /// The mtime of a site's directory, which tells which version it holds. `None` if it has no directory.
    pub fn mtime(&self, site: &SiteName) -> Option<i64> {
        directory_mtime(&self.site(site))
    }

    /// Whether the site's directories are those of the marked version. With `None`, whether they are absent.
    pub fn holds(&self, site: &SiteName, marks: Option<Marks>) -> bool {
        let files_mtime = marks.map(|marks| marks.mtime);
        let gzip_mtime = match marks {
            Some(marks) if marks.has_gzip => Some(marks.mtime),
            _ => None,
        };
        self.mtime(site) == files_mtime && directory_mtime(&self.gzip(site)) == gzip_mtime
    }

    /// The opposite of [`Self::holds`], except that it excuses a directory that a site of a similar name owns.
    pub fn is_unexpected(&self, site: &SiteName, marks: Option<Marks>) -> bool {
        if self.holds(site, marks) {
            return false;
        }
        let is_excused = self.belongs_to_another(site).unwrap_or(false);
        !is_excused
    }

    /// Fails if the file system folds case and the site's path would resolve to another site's directory.
    pub fn check_name(&self, site: &SiteName) -> Result<(), TreeError> {
        if self.belongs_to_another(site)? {
            Err(TreeError::Collision(site.to_string()))
        } else {
            Ok(())
        }
    }

    /// On a file system that folds case, whether the site's path exists under another spelling.
    ///
    /// An account can have both a site `blog` and a site `Blog`. Where those are one directory, building or
    /// withdrawing one site would destroy the other. Only a listing of the parent shows how a name is really spelled.
    fn belongs_to_another(&self, site: &SiteName) -> Result<bool, DiskError> {
        let folds_case = self.root.join(names::SITES.to_uppercase()).exists();
        if !folds_case {
            return Ok(false);
        }

        let site_directory = self.site(site);
        let site_and_account = site_directory.ancestors().take(2);
        for directory in site_and_account {
            if exists_under_another_spelling(directory)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Everything in `sites/` and `gzip/sites/` at the depth of an account or a site, relative to the data directory.
    pub fn site_directories(&self) -> Result<Vec<PathBuf>, DiskError> {
        let mut found = Vec::new();
        for account in self.account_directories()? {
            if is_real_directory(&account) {
                found.extend(disk::children(&account)?);
            }
            found.push(account);
        }
        Ok(self.relative_paths(&found))
    }

    /// Everything directly in `sites/` and `gzip/sites/`.
    fn account_directories(&self) -> Result<Vec<PathBuf>, DiskError> {
        let sites = self.root.join(names::SITES);
        let gzip_sites = self.root.join(names::GZIP).join(names::SITES);

        let mut accounts = disk::children(&sites)?;
        accounts.extend(disk::children(&gzip_sites)?);
        Ok(accounts)
    }

    /// Makes the paths relative to the data directory.
    fn relative_paths(&self, paths: &[PathBuf]) -> Vec<PathBuf> {
        paths
            .iter()
            .filter_map(|path| path.strip_prefix(&self.root).ok())
            .map(Path::to_owned)
            .collect()
    }
}

fn exists_under_another_spelling(path: &Path) -> Result<bool, DiskError> {
    let Some(parent) = path.parent() else {
        return Ok(false);
    };
    if !path.exists() {
        return Ok(false);
    }

    let listed = disk::children(parent)?;
    let is_listed_as_spelled = listed.iter().any(|entry| entry == path);
    Ok(!is_listed_as_spelled)
}

/// Unlike [`Path::is_dir`], this is false for a link to a directory.
fn is_real_directory(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|found| found.is_dir())
}

/// Unlike [`Path::exists`], this is true for a link that leads nowhere.
fn is_occupied(path: &Path) -> bool {
    path.symlink_metadata().is_ok()
}

fn directory_mtime(path: &Path) -> Option<i64> {
    match fs::symlink_metadata(path) {
        Ok(found) if found.is_dir() => Some(found.mtime()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wisp::SitePath;

    fn blog() -> SiteName {
        SiteName {
            did: "did:plc:wren".parse().unwrap(),
            rkey: "blog".parse().unwrap(),
        }
    }

    /// Stages a directory for the blog that holds one empty file.
    fn staged_with(tree: &Tree, file_name: &str) -> Staged {
        let mtime = 1;
        let mut staged = tree.stage(&blog(), mtime).unwrap();
        let path = SitePath::join(None, file_name).unwrap();
        staged.create_file(&path).unwrap();
        staged
    }

    #[test]
    fn without_exchange_the_new_tree_still_replaces_the_old_which_outlives_it() {
        let directory = tempfile::tempdir().unwrap();
        let tree = Tree::new(directory.path());
        let first = StagedSite {
            files: staged_with(&tree, "old"),
            gzip: None,
        };
        tree.swap_in(first, &blog()).unwrap();

        let served = tree.site(&blog());
        let second = staged_with(&tree, "new");
        let old = tree.replace_in_two_steps(second.path(), &served).unwrap();

        assert_eq!(disk::children(&served).unwrap(), [served.join("new")]);
        assert!(old.unwrap().join("old").exists());
    }

    #[test]
    fn a_name_that_the_file_system_finds_taken_is_a_collision() {
        let directory = tempfile::tempdir().unwrap();
        let tree = Tree::new(directory.path());
        let mut staged = staged_with(&tree, "readme");

        let path = SitePath::join(None, "readme").unwrap();
        assert!(matches!(staged.create_file(&path), Err(TreeError::Collision(_))));
        assert!(matches!(staged.create_directory(&path), Err(TreeError::Collision(_))));
    }
}
