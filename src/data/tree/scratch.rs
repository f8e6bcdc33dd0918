//! `staging/`, where a tree is before it is served and after.
//!
//! It is on the same file system as `sites/`, so one rename moves a tree in or out. But web servers cannot enter it.
//!
//! A tree that has left `sites/` is *retired*. It is not deleted at once, because a request may still be reading it.

use std::collections::{BTreeSet, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::{MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::Tree;
use super::names::{STAGING, scratch_tag, site_path};
use super::staged::Staged;
use crate::disk::{self, DiskError, PRIVATE_DIRECTORY};
use crate::wisp::SiteName;

/// The trees that await deletion, oldest first.
#[derive(Default)]
pub(super) struct RetiredTrees(VecDeque<RetiredTree>);

struct RetiredTree {
    path: PathBuf,
    since: Instant,
}

impl RetiredTrees {
    pub fn add(&mut self, path: PathBuf) {
        let since = Instant::now();
        self.0.push_back(RetiredTree { path, since });
    }

    /// Takes the oldest tree off the list, if it has been there for at least `grace`.
    fn take_due(&mut self, grace: Duration) -> Option<PathBuf> {
        let oldest = self.0.pop_front_if(|tree| tree.since.elapsed() >= grace)?;
        Some(oldest.path)
    }

    /// `None` if the list is empty.
    fn time_until_all_are_due(&self, grace: Duration) -> Option<Duration> {
        let newest = self.0.back()?;
        Some(grace.saturating_sub(newest.since.elapsed()))
    }
}

impl Tree {
    /// Starts an empty tree for the site. `mtime` will mark it as one version's.
    pub fn stage(&self, site: &SiteName, mtime: i64) -> Result<Staged, DiskError> {
        let root = self.scratch_path(&site_path(site))?;
        Staged::create(root, mtime)
    }

    /// Returns an unused path in `staging/`. `purpose` is the path that the content comes from or is meant for.
    ///
    /// The name is the tag of `purpose`, a dot and a random number. [`Self::erase_scratch`] goes by that tag.
    pub(super) fn scratch_path(&self, purpose: &Path) -> Result<PathBuf, DiskError> {
        let staging = self.staging();
        disk::ensure_directory(&staging, PRIVATE_DIRECTORY)?;

        let tag = scratch_tag(purpose);
        let random = fastrand::u64(..);
        Ok(staging.join(format!("{tag}.{random:016x}")))
    }

    /// Deletes the sites' replaced and unfinished trees from `staging/` at once, whichever process left them there.
    pub fn erase_scratch(&self, sites: &[SiteName]) -> Result<(), DiskError> {
        let tags: BTreeSet<String> = sites.iter().map(|site| scratch_tag(&site_path(site))).collect();

        // The daemon may be deleting the same tree, and then one of us stops early. So the directory is listed again
        // after each deletion, until nothing of these sites is left.
        loop {
            let entries = disk::children(&self.staging())?;
            let Some(path) = entries.iter().find(|path| has_one_of(&tags, path)) else {
                return Ok(());
            };
            disk::remove(path)?;
        }
    }

    /// Schedules the deletion of everything in `staging/`. Call it only at the start, before any build uses that.
    pub(super) fn retire_leftovers(&self) -> Result<(), DiskError> {
        let leftovers = disk::children(&self.staging())?;
        let mut retired = self.retired();
        for path in leftovers {
            retired.add(path);
        }
        Ok(())
    }

    /// Whether any tree awaits deletion.
    pub fn has_retired(&self) -> bool {
        !self.retired().0.is_empty()
    }

    /// Deletes the trees that have been out of `sites/` for at least `grace`, which lets requests that were reading one
    /// finish. Returns how long it will be until the newest remaining tree may be deleted.
    pub fn remove_retired(&self, grace: Duration) -> Result<Option<Duration>, DiskError> {
        loop {
            // The lock is let go before the deletion, since no site can be swapped in while it is held.
            let due = self.retired().take_due(grace);
            let Some(path) = due else {
                return Ok(self.retired().time_until_all_are_due(grace));
            };

            if let Err(error) = disk::remove(&path) {
                // It goes to the back of the list, so that it does not keep the others from being deleted.
                self.retired().add(path);
                return Err(error);
            }
        }
    }

    pub(super) fn retired(&self) -> MutexGuard<'_, RetiredTrees> {
        self.retired.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn staging(&self) -> PathBuf {
        self.root.join(STAGING)
    }
}

fn has_one_of(tags: &BTreeSet<String>, scratch_path: &Path) -> bool {
    let tag = scratch_path.file_stem().and_then(|stem| stem.to_str());
    tag.is_some_and(|tag| tags.contains(tag))
}
