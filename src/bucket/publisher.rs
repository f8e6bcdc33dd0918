//! `--publish`: keeps the bucket in step with the served tree.
//!
//! Four loops run side by side, and each finds its work in SQLite. One writes the head, so a takedown never waits for
//! an upload. One uploads the versions that replace something that should no longer be seen, one uploads the rest, and
//! one deletes.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::deletion::{Deleter, DeletionLock};
use super::failures::{Failures, PublisherLoop};
use super::head::{HeadWriter, NextHead};
use super::head_timing::HEAD_INTERVAL;
use super::ownership::bucket_state;
use super::upload::{SiteUploader, UploadLimits};
use super::upload_loop::{UploadJobs, UploadLoop};
use super::{BucketError, Result};
use crate::data::DataDir;
use crate::data::blobs::Blobs;
use crate::data::store::{Announcements, Database, PendingUpload, Serving, Topic, Uploads};
use crate::s3::Bucket;
use crate::wisp::SiteName;

/// How often to look whether `purge` or `verify --repair`, in another process, has asked for something.
const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// How often [`Publisher::catch_up`] looks whether it is done.
const CATCH_UP_INTERVAL: Duration = Duration::from_millis(100);

pub struct Publisher {
    uploads: Uploads,
    serving: Serving,
    announcements: Announcements,
    /// Only for snapshots, from which an upload reads the list of its site's files.
    database: Arc<Database>,
    blobs: Blobs,
    bucket: Bucket,
    deletion_lock: DeletionLock,
    /// The sites that are being uploaded, as `DID/RKEY`.
    uploading: Mutex<BTreeSet<String>>,
    /// Wakes the head's loop when an upload ends.
    has_uploaded: Notify,
    /// Whether the last attempt at the head worked. Nothing is uploaded or deleted until that shows that the prefix is
    /// ours. It also fires after each attempt that works, since a head may leave more to upload or to delete.
    is_reachable: watch::Sender<bool>,
    /// Whether a write of the head has failed, and could still land.
    may_be_undone: AtomicBool,
    failures: Failures,
}

impl Publisher {
    pub fn new(data: Arc<DataDir>, bucket: Bucket) -> Arc<Self> {
        Arc::new(Self {
            uploads: data.store.uploads.clone(),
            serving: data.store.serving.clone(),
            announcements: data.store.announcements.clone(),
            database: data.store.database.clone(),
            blobs: data.blobs.clone(),
            failures: Failures::new(data.store.uploads.clone(), bucket.url.clone()),
            bucket,
            deletion_lock: DeletionLock::default(),
            uploading: Mutex::default(),
            has_uploaded: Notify::new(),
            is_reachable: watch::Sender::new(false),
            may_be_undone: AtomicBool::new(false),
        })
    }

    pub async fn run(self: &Arc<Self>) -> Infallible {
        match tokio::join!(
            self.keep_head(),
            self.keep_uploading(PublisherLoop::UrgentUploads),
            self.keep_uploading(PublisherLoop::Uploads),
            self.keep_deleting()
        ) {}
    }

    /// Runs until the bucket agrees with the served tree, or all that is left keeps failing.
    pub async fn catch_up(self: &Arc<Self>) -> Result<(), Arc<BucketError>> {
        let caught_up = tokio::select! {
            never = self.run() => match never {},
            caught_up = self.wait_until_caught_up() => caught_up,
        };
        // A loop may have been stopped before it stored its last error.
        self.failures.store_error().await;
        let left_out = caught_up?;

        if self.may_be_undone.load(Relaxed) {
            tracing::warn!(
                "a write of the head of {} failed, and a store that ignores If-Match may still carry it out; \
                 `status` with --publish then shows it, and the next `sync` mends it",
                self.bucket.url
            );
        }

        // A mirror that only ever runs `sync` has no other time to delete.
        self.deleter().delete_expired().await?;
        left_out.map_or(Ok(()), Err)
    }

    /// If some sites cannot be uploaded, it waits for all the others, and returns the error of the first.
    async fn wait_until_caught_up(&self) -> Result<Option<Arc<BucketError>>, Arc<BucketError>> {
        loop {
            sleep(CATCH_UP_INTERVAL).await;
            let is_uploading = !self.uploading().is_empty();
            if let Some(error) = self.failures.lasting(is_uploading) {
                return Err(error);
            }

            let hopeless = self.failures.hopeless_sites();
            if self.is_caught_up(hopeless.len() as u64).await? {
                return Ok(hopeless.into_iter().next());
            }
        }
    }

    async fn is_caught_up(&self, hopeless_sites: u64) -> Result<bool> {
        let is_reachable = *self.is_reachable.borrow();
        let state = bucket_state(&self.uploads).await?;
        let is_head_written = is_reachable && state.listing_hash.is_some();
        if !is_head_written || state.purges > 0 {
            return Ok(false);
        }
        let backlog = self.uploads.bucket_backlog().await?;
        Ok(backlog <= hopeless_sites)
    }

    async fn keep_head(&self) -> Infallible {
        let mut writer = HeadWriter::new(&self.uploads, &self.serving, &self.bucket, &self.deletion_lock);
        let mut changes = self.announcements.watch(Topic::Changes);
        let mut links = self.announcements.watch(Topic::Links);
        loop {
            let started = Instant::now();
            let result = writer.write(|| self.uploading().iter().cloned().collect()).await;
            self.may_be_undone.store(writer.may_be_undone(), Relaxed);

            // The error is updated first, so that a command which ends now leaves no stale one for `status`.
            let next = self.failures.record(PublisherLoop::Head, result).await;
            self.set_reachable(next.is_some());
            match next {
                None => sleep(self.failures.backoff(PublisherLoop::Head)).await,
                Some(NextHead::Soon) => {}
                Some(NextHead::AfterAChange { or_at }) => tokio::select! {
                    _ = changes.changed() => {}
                    _ = links.changed() => {}
                    () = self.has_uploaded.notified() => {}
                    () = self.wait_for_a_command() => {}
                    () = sleep_until(or_at) => {}
                },
            }
            // This lets the changes of a busy mirror gather, so that one head has many.
            sleep_until(started + HEAD_INTERVAL).await;
        }
    }

    /// Wakes the other loops, unless this attempt at the head and the last one both failed.
    fn set_reachable(&self, is_reachable: bool) {
        self.is_reachable.send_if_modified(|stored| {
            let was_reachable = std::mem::replace(stored, is_reachable);
            was_reachable || is_reachable
        });
    }

    /// Returns once `purge` or `verify --repair` has left work in the database.
    async fn wait_for_a_command(&self) {
        loop {
            sleep(POLL_INTERVAL).await;
            let Ok(state) = bucket_state(&self.uploads).await else {
                continue;
            };
            if state.is_repairing || state.purges > 0 {
                return;
            }
        }
    }

    async fn keep_deleting(&self) -> Infallible {
        let mut is_reachable = self.is_reachable.subscribe();
        loop {
            wait_until_reachable(&mut is_reachable).await;
            let result = self.delete_what_is_due().await;
            let Some(due_in) = self.failures.record(PublisherLoop::Deletion, result).await else {
                sleep(self.failures.backoff(PublisherLoop::Deletion)).await;
                continue;
            };

            // Each head may have released more, so the next one ends the wait.
            let longest_wait = due_in.unwrap_or(Duration::MAX);
            timeout(longest_wait, is_reachable.changed()).await.ok();
        }
    }

    /// Returns how soon more will be due.
    async fn delete_what_is_due(&self) -> Result<Option<Duration>> {
        let deleter = self.deleter();
        deleter.finish_purges().await?;
        deleter.delete_expired().await
    }

    fn deleter(&self) -> Deleter<'_> {
        Deleter {
            uploads: &self.uploads,
            serving: &self.serving,
            bucket: &self.bucket,
            deletion_lock: &self.deletion_lock,
        }
    }

    async fn keep_uploading(self: &Arc<Self>, which: PublisherLoop) -> Infallible {
        let upload_loop = UploadLoop {
            which,
            jobs: self.clone(),
            uploads: &self.uploads,
            failures: &self.failures,
            changes: self.announcements.watch(Topic::Changes),
            is_reachable: self.is_reachable.subscribe(),
        };
        upload_loop.run().await
    }

    fn uploading(&self) -> MutexGuard<'_, BTreeSet<String>> {
        self.uploading.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl UploadJobs for Publisher {
    fn claim(&self, site: &SiteName) -> bool {
        self.uploading().insert(site.to_string())
    }

    async fn upload(&self, limits: &UploadLimits, pending: &PendingUpload) -> Result<()> {
        let uploader = SiteUploader {
            uploads: &self.uploads,
            database: &self.database,
            blobs: &self.blobs,
            bucket: &self.bucket,
            deletion_lock: &self.deletion_lock,
            limits,
            pending,
        };
        uploader.upload().await
    }

    fn release(&self, site: &SiteName) {
        self.uploading().remove(&site.to_string());
        self.has_uploaded.notify_one();
    }
}

async fn wait_until_reachable(is_reachable: &mut watch::Receiver<bool>) {
    // This fails only once the sender is gone, and the publisher outlives its loops.
    is_reachable.wait_for(|is_reachable| *is_reachable).await.ok();
}
