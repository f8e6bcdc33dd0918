//! `--publish`: keeps the bucket in step with the served tree.
//!
//! Four loops run side by side, and each finds its work in SQLite. One writes the head, so a takedown never waits for
//! an upload. One uploads the versions that replace something that should no longer be seen, one uploads the rest, and
//! one deletes.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::Instrument;

use super::deletion::{Deleter, DeletionLock};
use super::head::{HeadWriter, NextHead};
use super::ownership::bucket_state;
use super::upload::{SiteUploader, UploadLimits};
use super::{BucketError, Result};
use crate::data::DataDir;
use crate::data::blobs::Blobs;
use crate::data::store::{Announcements, Database, PendingUpload, Serving, Topic, Uploads};
use crate::s3::Bucket;
use crate::wisp::SiteName;
use crate::work::{Backoff, SYNC_ATTEMPTS};

/// How many sites each of the two uploading loops works on.
const SITES_AT_ONCE: usize = 8;
const SITES_PER_QUERY: usize = 256;
const BACKOFF: Backoff = Backoff {
    first: Duration::from_millis(500),
    longest: Duration::from_millis(7500),
};
/// The least time between two heads. Some stores take only one write a second to a key.
const HEAD_INTERVAL: Duration = Duration::from_secs(1);
/// How often to look whether `purge` or `verify --repair`, in another process, has asked for something.
const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// How often [`Publisher::catch_up`] looks whether it is done.
const CATCH_UP_INTERVAL: Duration = Duration::from_millis(100);

/// The four loops. If several are failing, `status` shows the error of the one that comes first here.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum PublisherLoop {
    Head,
    UrgentUploads,
    Uploads,
    Deletion,
}

/// One loop's failures in a row.
#[derive(Clone)]
struct FailureRun {
    /// At least 1.
    count: u32,
    last: Arc<BucketError>,
}

/// How the upload of one site ended.
struct EndedUpload {
    site: SiteName,
    result: Result<()>,
}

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
    /// The loops whose last attempt failed.
    failures: watch::Sender<BTreeMap<PublisherLoop, FailureRun>>,
}

impl Publisher {
    pub fn new(data: Arc<DataDir>, bucket: Bucket) -> Arc<Self> {
        Arc::new(Self {
            uploads: data.store.uploads.clone(),
            serving: data.store.serving.clone(),
            announcements: data.store.announcements.clone(),
            database: data.store.database.clone(),
            blobs: data.blobs.clone(),
            bucket,
            deletion_lock: DeletionLock::default(),
            uploading: Mutex::default(),
            has_uploaded: Notify::new(),
            is_reachable: watch::Sender::new(false),
            failures: watch::Sender::default(),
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

    /// Runs until the bucket agrees with the served tree, or keeps failing.
    pub async fn catch_up(self: &Arc<Self>) -> Result<(), Arc<BucketError>> {
        tokio::select! {
            never = self.run() => match never {},
            caught_up = self.wait_until_caught_up() => caught_up?,
        }
        // A mirror that only ever runs `sync` has no other time to delete.
        self.deleter().delete_expired().await?;
        Ok(())
    }

    async fn wait_until_caught_up(&self) -> Result<(), Arc<BucketError>> {
        loop {
            sleep(CATCH_UP_INTERVAL).await;
            if let Some(error) = self.lasting_failure() {
                return Err(error);
            }
            if self.is_caught_up().await? {
                return Ok(());
            }
        }
    }

    /// The error of a loop that has failed too often in a row for a command to go on waiting.
    fn lasting_failure(&self) -> Option<Arc<BucketError>> {
        let failures = self.failures.borrow();
        let run = failures.values().find(|run| run.count >= SYNC_ATTEMPTS)?;
        Some(run.last.clone())
    }

    async fn is_caught_up(&self) -> Result<bool> {
        let is_reachable = *self.is_reachable.borrow();
        let state = bucket_state(&self.uploads).await?;
        let is_head_written = is_reachable && state.listing_hash.is_some();
        if !is_head_written || state.purges > 0 {
            return Ok(false);
        }
        let backlog = self.uploads.bucket_backlog().await?;
        Ok(backlog == 0)
    }

    async fn keep_head(&self) -> Infallible {
        let mut writer = HeadWriter::new(&self.uploads, &self.serving, &self.bucket, &self.deletion_lock);
        let mut changes = self.announcements.watch(Topic::Changes);
        let mut links = self.announcements.watch(Topic::Links);
        loop {
            let started = Instant::now();
            let result = writer.write(|| self.uploading().iter().cloned().collect()).await;
            self.set_reachable(result.is_ok());
            let Some(next) = self.record_result(PublisherLoop::Head, result).await else {
                sleep(self.backoff(PublisherLoop::Head)).await;
                continue;
            };

            tokio::select! {
                _ = changes.changed() => {}
                _ = links.changed() => {}
                () = self.has_uploaded.notified() => {}
                () = self.wait_for_a_command() => {}
                () = std::future::ready(()), if next == NextHead::Soon => {}
            }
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
            let Some(due_in) = self.record_result(PublisherLoop::Deletion, result).await else {
                sleep(self.backoff(PublisherLoop::Deletion)).await;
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
        let mut changes = self.announcements.watch(Topic::Changes);
        let mut is_reachable = self.is_reachable.subscribe();
        // Each loop has limits of its own, so an urgent upload never waits behind another site's large files.
        let limits = Arc::default();
        loop {
            wait_until_reachable(&mut is_reachable).await;
            let result = self.upload_pending(&limits, which, &mut changes).await;
            let has_failed = result.is_err();
            let must_wait_out_backoff = concerns_every_site(&result);
            self.record_result(which, result).await;

            tokio::select! {
                () = sleep(self.backoff(which)), if has_failed => {}
                _ = changes.changed(), if !must_wait_out_backoff => {}
                // Each head may follow a repair, which leaves more to upload.
                _ = is_reachable.changed(), if !has_failed => {}
            }
        }
    }

    /// Uploads until nothing is pending.
    ///
    /// A site that fails stays pending, so it is passed over for the rest of this call. After a failure that concerns
    /// every site, the running uploads may end, but no other starts.
    async fn upload_pending(
        self: &Arc<Self>,
        limits: &Arc<UploadLimits>,
        which: PublisherLoop,
        changes: &mut watch::Receiver<()>,
    ) -> Result<()> {
        let mut running = JoinSet::new();
        let mut queue = Vec::new();
        let mut failed = BTreeSet::new();
        let mut outcome = Ok(());
        loop {
            let may_go_on = !concerns_every_site(&outcome);
            if may_go_on && queue.is_empty() && running.len() < SITES_AT_ONCE {
                changes.mark_unchanged();
                match self.read_queue(which, &failed).await {
                    Ok(pending) => queue = pending,
                    Err(error) => outcome = Err(error),
                }
            }
            if may_go_on {
                self.start_uploads(&mut queue, &mut running, limits);
            }

            let joined = tokio::select! {
                joined = running.join_next() => joined,
                _ = changes.changed(), if queue.is_empty() => continue,
            };
            let Some(ended) = joined else {
                return outcome;
            };
            if let Ok(ended) = ended
                && let Err(error) = ended.result
            {
                failed.insert(ended.site);
                if may_go_on {
                    outcome = Err(error);
                }
            }
        }
    }

    /// The next sites for one of the uploading loops. The one that should start first is at the end.
    async fn read_queue(&self, which: PublisherLoop, failed: &BTreeSet<SiteName>) -> Result<Vec<PendingUpload>> {
        let is_urgent = which == PublisherLoop::UrgentUploads;
        // The failed sites are still pending, and must not crowd the others out of the answer.
        let limit = SITES_PER_QUERY + failed.len();
        let mut queue = self.uploads.pending_uploads(is_urgent, limit).await?;
        queue.retain(|upload| !failed.contains(&upload.name));
        queue.reverse();
        Ok(queue)
    }

    fn start_uploads(
        self: &Arc<Self>,
        queue: &mut Vec<PendingUpload>,
        running: &mut JoinSet<EndedUpload>,
        limits: &Arc<UploadLimits>,
    ) {
        while running.len() < SITES_AT_ONCE {
            let Some(upload) = queue.pop() else { return };
            // A site is pending until its upload ends, so the queue can name one that is under way.
            let is_new = self.uploading().insert(upload.name.to_string());
            if is_new {
                let span = tracing::error_span!("upload", site = %upload.name);
                let job = self.clone().upload(limits.clone(), upload);
                running.spawn(job.instrument(span));
            }
        }
    }

    async fn upload(self: Arc<Self>, limits: Arc<UploadLimits>, upload: PendingUpload) -> EndedUpload {
        let uploader = SiteUploader {
            uploads: &self.uploads,
            database: &self.database,
            blobs: &self.blobs,
            bucket: &self.bucket,
            deletion_lock: &self.deletion_lock,
            limits: &limits,
            pending: &upload,
        };
        let result = uploader.upload().await;

        self.uploading().remove(&upload.name.to_string());
        self.has_uploaded.notify_one();
        EndedUpload {
            site: upload.name,
            result,
        }
    }

    /// Counts a loop's failure, or ends its run of failures, and updates the error that `status` shows. Only the first
    /// failure of a run is logged. Returns the value of a success.
    async fn record_result<T>(&self, which: PublisherLoop, result: Result<T>) -> Option<T> {
        let mut failures = self.failures.borrow().clone();
        let earlier_failures = failures.remove(&which).map_or(0, |run| run.count);
        let value = match result {
            Ok(value) => Some(value),
            Err(error) => {
                if earlier_failures == 0 {
                    tracing::warn!("cannot publish to {}: {error}", self.bucket.url);
                }
                let run = FailureRun {
                    count: earlier_failures.saturating_add(1),
                    last: Arc::new(error),
                };
                failures.insert(which, run);
                None
            }
        };

        let shown = failures.values().next().map(|run| run.last.to_string());
        self.failures.send_replace(failures);
        if let Err(error) = self.uploads.set_bucket_error(shown.as_deref()).await {
            tracing::debug!("{error}");
        }
        value
    }

    fn backoff(&self, which: PublisherLoop) -> Duration {
        let earlier_failures = self.failures.borrow().get(&which).map_or(0, |run| run.count - 1);
        BACKOFF.wait(earlier_failures)
    }

    fn uploading(&self) -> MutexGuard<'_, BTreeSet<String>> {
        self.uploading.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn wait_until_reachable(is_reachable: &mut watch::Receiver<bool>) {
    // This fails only once the sender is gone, and the publisher outlives its loops.
    is_reachable.wait_for(|is_reachable| *is_reachable).await.ok();
}

/// Whether this is a failure that other uploads would meet too. A damaged blob concerns only its own site.
fn concerns_every_site(result: &Result<()>) -> bool {
    !matches!(result, Ok(()) | Err(BucketError::Unreadable(..)))
}
