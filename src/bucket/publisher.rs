//! `--publish`: keeps the bucket in step with the served tree.
//!
//! Four loops share nothing but SQLite. One writes the head, so a takedown never waits for an upload. One uploads the
//! versions that replace something that should no longer be seen, one uploads the rest, and one deletes.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::client::Bucket;
use super::deletion::Deleter;
use super::head::{self, HeadWriter};
use super::upload::{UploadLimits, Uploader};
use super::{BucketError, Result};
use crate::data::DataDir;
use crate::data::store::{PendingUpload, Topic};
use crate::work::{Backoff, SYNC_ATTEMPTS};

const SITES_AT_ONCE: usize = 8;
const SITES_PER_QUERY: usize = 256;
const BACKOFF: Backoff = Backoff {
    first: Duration::from_millis(500),
    longest: Duration::from_millis(7500),
};
/// Some stores take only one write a second to a key.
const HEAD_INTERVAL: Duration = Duration::from_secs(1);
/// How often to look whether `purge` or `verify --repair`, in another process, has asked for something.
const POLL_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Task {
    Head,
    UrgentUploads,
    Uploads,
    Deletion,
}

pub struct Publisher {
    data: Arc<DataDir>,
    bucket: Bucket,
    deleting: tokio::sync::Mutex<()>,
    /// The sites that are being uploaded, as `DID/RKEY`.
    uploading: Mutex<BTreeSet<String>>,
    has_uploaded: Notify,
    /// Whether the last attempt at the head worked. Nothing is uploaded until that shows that the prefix is ours.
    is_reachable: watch::Sender<bool>,
    /// Each task's failures in a row, and the last of them.
    failures: watch::Sender<BTreeMap<Task, (u32, Arc<BucketError>)>>,
}

impl Publisher {
    pub fn new(data: Arc<DataDir>, bucket: Bucket) -> Arc<Self> {
        let (deleting, uploading, has_uploaded, is_reachable, failures) = Default::default();
        Arc::new(Self {
            data,
            bucket,
            deleting,
            uploading,
            has_uploaded,
            is_reachable,
            failures,
        })
    }

    pub async fn run(self: &Arc<Self>) -> Infallible {
        match tokio::join!(
            self.keep_head(),
            self.keep_uploading(Task::UrgentUploads),
            self.keep_uploading(Task::Uploads),
            self.keep_deleting()
        ) {}
    }

    /// Runs until the bucket agrees with the served tree, or keeps failing.
    pub async fn catch_up(self: &Arc<Self>) -> Result<(), Arc<BucketError>> {
        let (store, mut failures) = (&self.data.store, self.failures.subscribe());
        let is_done = async || -> Result<bool> {
            let is_reachable = *self.is_reachable.borrow();
            let state = head::state(store).await?;
            Ok(is_reachable
                && state.listing_hash.is_some()
                && state.purges == 0
                && store.uploads.bucket_backlog().await? == 0)
        };
        let finish = async {
            loop {
                sleep(Duration::from_millis(100)).await;
                if let Some((_, error)) = failures
                    .borrow_and_update()
                    .values()
                    .find(|(count, _)| *count >= SYNC_ATTEMPTS)
                {
                    return Err(error.clone());
                }
                if is_done().await? {
                    return Ok(());
                }
            }
        };
        let finished = tokio::select! {
            never = self.run() => match never {},
            finished = finish => finished,
        };
        finished?;
        // A mirror that only ever runs `sync` has no other time to delete.
        Ok(self.deleter().delete_expired().await.map(drop)?)
    }

    async fn keep_head(&self) -> Infallible {
        let (store, mut writer) = (
            &self.data.store,
            HeadWriter::new(&self.data.store, &self.bucket, &self.deleting),
        );
        let (mut changes, mut links) = (
            store.announcements.watch(Topic::Changes),
            store.announcements.watch(Topic::Links),
        );
        loop {
            let started = Instant::now();
            let result = writer.write(|| self.uploading().iter().cloned().collect()).await;
            self.is_reachable
                .send_if_modified(|is_reachable| std::mem::replace(is_reachable, result.is_ok()) || result.is_ok());
            let Some(has_more_to_do) = self.note(Task::Head, result).await else {
                sleep(self.backoff(Task::Head)).await;
                continue;
            };
            tokio::select! {
                _ = changes.changed() => {}
                _ = links.changed() => {}
                () = self.has_uploaded.notified() => {}
                () = self.asked_by_a_command() => {}
                () = std::future::ready(()), if has_more_to_do => {}
            }
            tokio::time::sleep_until(started + HEAD_INTERVAL).await;
        }
    }

    async fn asked_by_a_command(&self) {
        loop {
            sleep(POLL_INTERVAL).await;
            if head::state(&self.data.store)
                .await
                .is_ok_and(|state| state.is_repairing || state.purges > 0)
            {
                return;
            }
        }
    }

    async fn keep_deleting(&self) -> Infallible {
        let (deleter, mut is_reachable) = (self.deleter(), self.is_reachable.subscribe());
        loop {
            is_reachable.wait_for(|is_reachable| *is_reachable).await.map(drop).ok();
            let result = async {
                deleter.finish_purges().await?;
                deleter.delete_expired().await
            };
            match self.note(Task::Deletion, result.await).await {
                // Each head may have released more.
                Some(due_in) => timeout(due_in.unwrap_or(Duration::MAX), is_reachable.changed())
                    .await
                    .map(drop)
                    .unwrap_or_default(),
                None => sleep(self.backoff(Task::Deletion)).await,
            }
        }
    }

    fn deleter(&self) -> Deleter<'_> {
        Deleter {
            store: &self.data.store,
            bucket: &self.bucket,
            deleting: &self.deleting,
        }
    }

    async fn keep_uploading(self: &Arc<Self>, task: Task) -> Infallible {
        let (mut changes, mut is_reachable) = (
            self.data.store.announcements.watch(Topic::Changes),
            self.is_reachable.subscribe(),
        );
        let limits = Arc::default();
        loop {
            is_reachable.wait_for(|is_reachable| *is_reachable).await.map(drop).ok();
            let result = self.upload_pending(&limits, task, &mut changes).await;
            // A damaged blob concerns one site, so the next change to another need not wait out the backoff.
            let waits_for_store = !matches!(result, Ok(()) | Err(BucketError::Unreadable(..)));
            let has_failed = self.note(task, result).await.is_none();
            tokio::select! {
                () = sleep(self.backoff(task)), if has_failed => {}
                _ = changes.changed(), if !waits_for_store => {}
                // Each head may follow a repair, which leaves more to upload.
                _ = is_reachable.changed(), if !has_failed => {}
            }
        }
    }

    /// Uploads until nothing is pending. After a failure of the store, it starts nothing more.
    async fn upload_pending(
        self: &Arc<Self>,
        limits: &Arc<UploadLimits>,
        task: Task,
        changes: &mut watch::Receiver<()>,
    ) -> Result<()> {
        let (mut running, mut queue, mut failed, mut outcome) = (JoinSet::new(), Vec::new(), BTreeSet::new(), Ok(()));
        loop {
            let is_store_failing = !matches!(outcome, Ok(()) | Err(BucketError::Unreadable(..)));
            if queue.is_empty() && running.len() < SITES_AT_ONCE && !is_store_failing {
                changes.mark_unchanged();
                let limit = SITES_PER_QUERY + failed.len();
                match self
                    .data
                    .store
                    .uploads
                    .pending_uploads(task == Task::UrgentUploads, limit)
                    .await
                {
                    Ok(pending) => queue = pending,
                    Err(error) => outcome = Err(error.into()),
                }
                queue.retain(|upload| !failed.contains(&upload.name));
                queue.reverse();
            }
            while running.len() < SITES_AT_ONCE
                && let Some(upload) = queue.pop().filter(|_| !is_store_failing)
            {
                if self.uploading().insert(upload.name.to_string()) {
                    running.spawn(self.clone().upload(limits.clone(), upload));
                }
            }
            tokio::select! {
                finished = running.join_next() => match finished {
                    None => return outcome,
                    Some(Ok((_, Ok(()))) | Err(_)) => {}
                    Some(Ok((upload, Err(error)))) => {
                        failed.insert(upload.name);
                        outcome = if is_store_failing { outcome } else { Err(error) };
                    }
                },
                _ = changes.changed(), if queue.is_empty() => {}
            }
        }
    }

    async fn upload(self: Arc<Self>, limits: Arc<UploadLimits>, upload: PendingUpload) -> (PendingUpload, Result<()>) {
        let uploader = Uploader {
            data: &self.data,
            bucket: &self.bucket,
            deleting: &self.deleting,
            limits: &limits,
        };
        let result = uploader.upload(&upload).await;
        self.uploading().remove(&upload.name.to_string());
        self.has_uploaded.notify_one();
        (upload, result)
    }

    /// Keeps the error that `status` shows current, and logs the first of a run of failures.
    async fn note<T>(&self, task: Task, result: Result<T>) -> Option<T> {
        let (value, mut failures) = (result.map_err(Arc::new), self.failures.borrow().clone());
        let earlier = failures.remove(&task).map_or(0, |(count, _)| count);
        if let Err(error) = &value {
            if earlier == 0 {
                tracing::warn!("cannot publish to {}: {error}", self.bucket.url);
            }
            failures.insert(task, (earlier.saturating_add(1), error.clone()));
        }
        let shown = failures.values().next().map(|(_, error)| error.to_string());
        self.failures.send_replace(failures);
        self.data
            .store
            .uploads
            .set_bucket_error(shown.as_deref())
            .await
            .unwrap_or_else(|error| tracing::debug!("{error}"));
        value.ok()
    }

    fn backoff(&self, task: Task) -> Duration {
        let earlier_failures = self.failures.borrow().get(&task).map_or(0, |(count, _)| count - 1);
        BACKOFF.wait(earlier_failures)
    }

    fn uploading(&self) -> MutexGuard<'_, BTreeSet<String>> {
        self.uploading.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
