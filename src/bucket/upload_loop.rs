//! Keeps several sites uploading, so that one which is slow, refused or broken holds up no other.

use std::convert::Infallible;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};
use tracing::Instrument;

use super::failures::{Failures, PublisherLoop};
use super::upload::UploadLimits;
use super::{BucketError, Result};
use crate::data::store::{PendingUpload, Uploads};
use crate::wisp::SiteName;

/// How many sites each of the two uploading loops works on.
const SITES_AT_ONCE: usize = 8;
const SITES_PER_QUERY: usize = 256;

/// The uploads themselves, which the two loops share.
pub trait UploadJobs: Send + Sync + 'static {
    /// Returns false if the site is being uploaded already.
    fn claim(&self, site: &SiteName) -> bool;
    fn upload(&self, limits: &UploadLimits, pending: &PendingUpload) -> impl Future<Output = Result<()>> + Send;
    /// Called when the upload of a claimed site has ended, in whichever way.
    fn release(&self, site: &SiteName);
}

/// How the upload of one site ended.
struct EndedUpload {
    pending: PendingUpload,
    result: Result<()>,
}

/// The sites that a loop has read from the database, and has yet to start.
#[derive(Default)]
struct UploadQueue {
    /// The one that should start first is at the end.
    sites: Vec<PendingUpload>,
    /// When a site that has failed may be tried again.
    next_retry: Option<Instant>,
}

pub struct UploadLoop<'a, Jobs> {
    pub which: PublisherLoop,
    pub jobs: Arc<Jobs>,
    pub uploads: &'a Uploads,
    pub failures: &'a Failures,
    pub changes: watch::Receiver<()>,
    /// It also fires after each head, which may follow a repair that leaves more to upload.
    pub is_reachable: watch::Receiver<bool>,
}

impl<Jobs: UploadJobs> UploadLoop<'_, Jobs> {
    pub async fn run(mut self) -> Infallible {
        // Each loop has limits of its own, so an urgent upload never waits behind another site's large files.
        let limits = Arc::default();
        let mut running = JoinSet::new();
        let mut queue = UploadQueue::default();
        let mut paused_until = Instant::now();
        loop {
            let is_paused = Instant::now() < paused_until;
            let may_start = *self.is_reachable.borrow_and_update() && !is_paused;
            if may_start && queue.sites.is_empty() && running.len() < SITES_AT_ONCE {
                self.changes.mark_unchanged();
                match self.read_queue().await {
                    Ok(read) => queue = read,
                    Err(error) => {
                        paused_until = self.pause_after(Arc::new(error)).await;
                        continue;
                    }
                }
            }
            if may_start {
                self.start_uploads(&mut queue.sites, &mut running, &limits);
            }

            let wake_at = if is_paused {
                Some(paused_until)
            } else {
                queue.next_retry
            };
            tokio::select! {
                Some(Ok(ended)) = running.join_next() => {
                    let is_paused = Instant::now() < paused_until;
                    if let Some(until) = self.record(ended, is_paused).await {
                        paused_until = until;
                        // The sites that have failed must go to the end.
                        queue.sites.clear();
                    }
                }
                _ = self.changes.changed() => {}
                _ = self.is_reachable.changed() => {}
                () = sleep_until(wake_at.unwrap_or(paused_until)), if wake_at.is_some() => queue.next_retry = None,
            }
        }
    }

    async fn read_queue(&self) -> Result<UploadQueue> {
        let is_urgent = self.which == PublisherLoop::UrgentUploads;
        // The failed sites are still pending, and must not crowd the others out of the answer.
        let limit = SITES_PER_QUERY + self.failures.failed_site_count();
        let mut sites = self.uploads.pending_uploads(is_urgent, limit).await?;

        if sites.len() < limit {
            self.failures.keep_only(self.which, &sites);
        }
        if sites.is_empty() {
            // Whatever failed has been withdrawn since.
            self.failures.record(self.which, Ok(())).await;
        }
        let next_retry = self.failures.put_failed_last(&mut sites);
        sites.reverse();
        Ok(UploadQueue { sites, next_retry })
    }

    fn start_uploads(
        &self,
        queue: &mut Vec<PendingUpload>,
        running: &mut JoinSet<EndedUpload>,
        limits: &Arc<UploadLimits>,
    ) {
        while running.len() < SITES_AT_ONCE {
            let Some(pending) = queue.pop() else { return };
            // A site is pending until its upload ends, so the queue can name one that is under way.
            if self.jobs.claim(&pending.name) {
                let span = tracing::error_span!("upload", site = %pending.name);
                let job = run_job(self.jobs.clone(), limits.clone(), pending);
                running.spawn(job.instrument(span));
            }
        }
    }

    /// Returns until when no upload should start, if this one has failed as any other would.
    async fn record(&self, ended: EndedUpload, is_paused: bool) -> Option<Instant> {
        let EndedUpload { pending, result } = ended;
        // The site is released only now, so that no loop starts it again before its failure is counted.
        let Err(cause) = result else {
            self.failures.forget_site(&pending.name);
            self.failures.record(self.which, Ok(())).await;
            self.jobs.release(&pending.name);
            return None;
        };

        let may_concern_every_site = matches!(cause, BucketError::Remote(_) | BucketError::Store(_));
        let error = Arc::new(BucketError::Upload(pending.name.clone(), Box::new(cause)));
        let is_first = self.failures.record_site_failure(self.which, &pending, error.clone());
        if is_first && !may_concern_every_site {
            tracing::warn!("{error}");
        }
        self.failures.store_error().await;
        self.jobs.release(&pending.name);

        // The uploads that were running together fail together, and that counts once.
        if may_concern_every_site && !is_paused {
            return Some(self.pause_after(error).await);
        }
        None
    }

    async fn pause_after(&self, error: Arc<BucketError>) -> Instant {
        self.failures.record_failure(self.which, error).await;
        Instant::now() + self.failures.backoff(self.which)
    }
}

/// A panic ends as a failure of this site. Otherwise the site would count as being uploaded for ever.
async fn run_job(jobs: Arc<impl UploadJobs>, limits: Arc<UploadLimits>, pending: PendingUpload) -> EndedUpload {
    let upload = AssertUnwindSafe(jobs.upload(&limits, &pending));
    let result = match upload.catch_unwind().await {
        Ok(result) => result,
        Err(_) => Err(BucketError::Internal("the upload panicked".into())),
    };
    EndedUpload { pending, result }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Panicking;

    impl UploadJobs for Panicking {
        fn claim(&self, _: &SiteName) -> bool {
            true
        }

        async fn upload(&self, _: &UploadLimits, _: &PendingUpload) -> Result<()> {
            panic!("a bug");
        }

        fn release(&self, _: &SiteName) {}
    }

    #[tokio::test]
    async fn an_upload_that_panics_ends_as_a_failure_of_its_site() {
        let name = SiteName {
            did: "did:web:wren.example".parse().unwrap(),
            rkey: "blog".parse().unwrap(),
        };
        let pending = PendingUpload {
            name: name.clone(),
            mtime: 1,
            number: 1,
            published_at: 1,
        };

        let job = run_job(Arc::new(Panicking), Arc::default(), pending);
        let ended = tokio::spawn(job).await.unwrap();
        assert_eq!(ended.pending.name, name);
        assert!(matches!(ended.result, Err(BucketError::Internal(_))));
    }
}
