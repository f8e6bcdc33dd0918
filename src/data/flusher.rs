//! Lets builds share a flush.
//!
//! Each flush waits for the disk, and many builds may end at the same time. So while one flush is running, all that
//! want the next one join a group, and the group is flushed once for all of them.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::OnceCell;

use crate::disk::{self, DiskError, MAX_SINGLE_FLUSHES, unblock};

/// A group does not wait longer than this for the one before, which may be writing out a huge file.
const LONGEST_WAIT: Duration = Duration::from_millis(100);
/// A group of several members with more paths than this flushes the whole file system, which takes one command to
/// the disk.
const MAX_SHARED_PATHS: usize = 8;

#[derive(Default)]
pub struct Flusher {
    /// The group that has not started yet, and that newcomers join.
    next: Mutex<Arc<FlushGroup>>,
    /// Held by the group that is flushing.
    turn: tokio::sync::Mutex<()>,
}

/// The callers that share one flush.
#[derive(Default)]
struct FlushGroup {
    paths_by_member: Mutex<Vec<Vec<PathBuf>>>,
    /// Set by the member that does the flush, and read by all.
    result: OnceCell<Result<(), Arc<DiskError>>>,
}

impl Flusher {
    /// Returns once the paths would survive a power cut. They must lie on the file system of `root`.
    pub async fn flush(&self, root: &Path, paths: Vec<PathBuf>) -> Result<(), DiskError> {
        if paths.is_empty() {
            return Ok(());
        }
        let root = root.to_owned();

        // A large site goes alone, so that small ones do not queue behind it.
        if paths.len() > MAX_SINGLE_FLUSHES {
            return unblock(move || disk::flush_all(&root, &paths)).await;
        }

        // One member runs the flush while the others wait. If that member is cancelled, another starts it again.
        let group = self.join_next_group(paths);
        let result = group.result.get_or_init(|| self.flush_group(&group, root)).await;
        result.clone().map_err(DiskError::Shared)
    }

    /// `next` stays locked while the paths are added, so that they cannot join a group that has been closed.
    fn join_next_group(&self, paths: Vec<PathBuf>) -> Arc<FlushGroup> {
        let next = lock(&self.next);
        lock(&next.paths_by_member).push(paths);
        next.clone()
    }

    async fn flush_group(&self, group: &Arc<FlushGroup>, root: PathBuf) -> Result<(), Arc<DiskError>> {
        // More members join during this wait. If it times out, the group goes ahead without the turn.
        let _turn = tokio::time::timeout(LONGEST_WAIT, self.turn.lock()).await;
        self.close(group);

        let members = lock(&group.paths_by_member).clone();
        let is_shared = members.len() > 1;
        let distinct: BTreeSet<PathBuf> = members.into_iter().flatten().collect();
        let paths: Vec<PathBuf> = distinct.into_iter().collect();

        let flushed = unblock(move || {
            if is_shared && paths.len() > MAX_SHARED_PATHS {
                disk::flush_file_system(&root, &paths)
            } else {
                disk::flush_all(&root, &paths)
            }
        });
        flushed.await.map_err(Arc::new)
    }

    /// Makes newcomers join a new group. A member that was cancelled may have done so already.
    fn close(&self, group: &Arc<FlushGroup>) {
        let mut next = lock(&self.next);
        if Arc::ptr_eq(&next, group) {
            *next = Arc::default();
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
