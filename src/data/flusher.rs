//! Lets builds share a flush. While one flush is running, all that want the next one join a group.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::OnceCell;

use crate::disk::{self, DiskError, MAX_SINGLE_FLUSHES, unblock};

/// A group does not wait longer than this for the one before, which may be writing out a huge file.
const LONGEST_WAIT: Duration = Duration::from_millis(100);
/// A group with more paths than this flushes the whole file system, which takes one command to the disk.
const MAX_SHARED_PATHS: usize = 8;

#[derive(Default)]
pub struct Flusher {
    /// The group that has not started yet.
    next: Mutex<Arc<Group>>,
    turn: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Group {
    /// Those of each member.
    paths: Mutex<Vec<Vec<PathBuf>>>,
    result: OnceCell<Result<(), Arc<DiskError>>>,
}

impl Flusher {
    /// The paths must lie on the file system of `root`.
    pub async fn flush(&self, root: &Path, paths: Vec<PathBuf>) -> Result<(), DiskError> {
        if paths.is_empty() {
            return Ok(());
        }
        let root = root.to_owned();
        // A large site goes alone, so that small ones do not queue behind it.
        if paths.len() > MAX_SINGLE_FLUSHES {
            return unblock(move || disk::flush_all(&root, &paths)).await;
        }
        let group = {
            let next = lock(&self.next);
            lock(&next.paths).push(paths);
            next.clone()
        };
        // Any member may run this. If it is cancelled, another starts it again.
        let flush = async {
            let _turn = tokio::time::timeout(LONGEST_WAIT, self.turn.lock()).await;
            self.close(&group);
            let members = lock(&group.paths).clone();
            let paths = Vec::from_iter(BTreeSet::from_iter(members.concat()));
            let flush = move || match members.len() > 1 && paths.len() > MAX_SHARED_PATHS {
                true => disk::flush_file_system(&root, &paths),
                false => disk::flush_all(&root, &paths),
            };
            unblock(flush).await.map_err(Arc::new)
        };
        group
            .result
            .get_or_init(|| flush)
            .await
            .clone()
            .map_err(DiskError::Shared)
    }

    fn close(&self, group: &Arc<Group>) {
        let mut next = lock(&self.next);
        if Arc::ptr_eq(&next, group) {
            *next = Arc::default();
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
