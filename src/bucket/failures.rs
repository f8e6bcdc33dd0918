//! What has gone wrong in the publisher's loops: when to try again, when a command gives up, and what `status` shows.
//!
//! A failed upload counts against its site, which then waits by itself and goes to the back of the queue. If other
//! sites would fail in the same way, it also counts against the loop, which pauses.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

use super::{BucketError, Result};
use crate::data::store::{PendingUpload, Uploads};
use crate::s3::BucketUrl;
use crate::text::counted;
use crate::wisp::SiteName;
use crate::work::{Backoff, SYNC_ATTEMPTS};

const BACKOFF: Backoff = Backoff {
    first: Duration::from_millis(500),
    longest: Duration::from_millis(7500),
};
/// A store that has refused an object does so again until its operator acts, and each attempt sends the bytes.
const BACKOFF_AFTER_REFUSAL: Backoff = Backoff {
    first: Duration::from_secs(10),
    longest: Duration::from_secs(15 * 60),
};

/// The four loops. If several are failing, `status` shows the error of the one that comes first here.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum PublisherLoop {
    Head,
    UrgentUploads,
    Uploads,
    Deletion,
}

/// The failures in a row of one loop, or of one site.
struct FailureRun {
    /// At least 1.
    count: u32,
    last: Arc<BucketError>,
}

impl FailureRun {
    fn after(earlier: Option<Self>, last: Arc<BucketError>) -> Self {
        let earlier_count = earlier.map_or(0, |run| run.count);
        Self {
            count: earlier_count.saturating_add(1),
            last,
        }
    }

    fn is_refusal(&self) -> bool {
        matches!(&*self.last, BucketError::Upload(_, cause) if matches!(**cause, BucketError::Refused(_)))
    }

    fn wait(&self) -> Duration {
        let backoff = if self.is_refusal() {
            BACKOFF_AFTER_REFUSAL
        } else {
            BACKOFF
        };
        backoff.wait(self.count - 1)
    }

    /// Whether a command should stop waiting for it.
    fn is_lasting(&self) -> bool {
        let is_not_ours = matches!(*self.last, BucketError::OtherWriter(_) | BucketError::Overtaken(_));
        is_not_ours || self.is_refusal() || self.count >= SYNC_ATTEMPTS
    }
}

struct FailedSite {
    which: PublisherLoop,
    /// That of the directory whose upload failed. Another directory starts afresh.
    mtime: i64,
    run: FailureRun,
    due: Instant,
}

#[derive(Default)]
struct Runs {
    loops: BTreeMap<PublisherLoop, FailureRun>,
    sites: BTreeMap<SiteName, FailedSite>,
}

impl Runs {
    fn shown(&self) -> Option<String> {
        if let Some(run) = self.loops.values().next() {
            return Some(run.last.to_string());
        }
        let first = &self.sites.values().next()?.run.last;
        match self.sites.len() as u64 - 1 {
            0 => Some(first.to_string()),
            others => Some(format!("{first}; nor {}", counted(others, "other site"))),
        }
    }
}

pub struct Failures {
    uploads: Uploads,
    url: BucketUrl,
    runs: Mutex<Runs>,
    /// Held while the error is stored, so that an older one cannot replace a newer.
    storing: tokio::sync::Mutex<()>,
}

impl Failures {
    pub fn new(uploads: Uploads, url: BucketUrl) -> Self {
        Self {
            uploads,
            url,
            runs: Mutex::default(),
            storing: tokio::sync::Mutex::default(),
        }
    }

    /// Counts a loop's failure, or ends its run of failures. Returns the value of a success.
    pub async fn record<T>(&self, which: PublisherLoop, result: Result<T>) -> Option<T> {
        match result {
            Ok(value) => {
                self.runs().loops.remove(&which);
                self.store_error().await;
                Some(value)
            }
            Err(error) => {
                self.record_failure(which, Arc::new(error)).await;
                None
            }
        }
    }

    /// Only the first failure of a run is logged.
    pub async fn record_failure(&self, which: PublisherLoop, error: Arc<BucketError>) {
        {
            let loops = &mut self.runs().loops;
            let earlier = loops.remove(&which);
            if earlier.is_none() {
                tracing::warn!("cannot publish to {}: {error}", self.url);
            }
            loops.insert(which, FailureRun::after(earlier, error));
        }
        self.store_error().await;
    }

    /// Counts a failure against a site. Returns whether it is the first of a run.
    pub fn record_site_failure(&self, which: PublisherLoop, upload: &PendingUpload, error: Arc<BucketError>) -> bool {
        let sites = &mut self.runs().sites;
        let earlier = sites.remove(&upload.name).filter(|site| site.mtime == upload.mtime);
        let run = FailureRun::after(earlier.map(|site| site.run), error);
        let is_first = run.count == 1;

        let failed = FailedSite {
            which,
            mtime: upload.mtime,
            due: Instant::now() + run.wait(),
            run,
        };
        sites.insert(upload.name.clone(), failed);
        is_first
    }

    pub fn forget_site(&self, site: &SiteName) {
        self.runs().sites.remove(site);
    }

    /// Forgets the failed sites of a loop that are not among `pending`, which must be all that it has left to upload.
    pub fn keep_only(&self, which: PublisherLoop, pending: &[PendingUpload]) {
        let pending = BTreeSet::from_iter(pending.iter().map(|upload| (&upload.name, upload.mtime)));
        let is_kept =
            |name: &SiteName, site: &mut FailedSite| site.which != which || pending.contains(&(name, site.mtime));
        self.runs().sites.retain(is_kept);
    }

    pub fn failed_site_count(&self) -> usize {
        self.runs().sites.len()
    }

    /// Drops the uploads that are waiting after a failure, and moves those that have failed most to the end. Returns
    /// when the first of the dropped ones is due.
    pub fn put_failed_last(&self, pending: &mut Vec<PendingUpload>) -> Option<Instant> {
        let runs = self.runs();
        let failure_of =
            |upload: &PendingUpload| runs.sites.get(&upload.name).filter(|site| site.mtime == upload.mtime);
        let now = Instant::now();
        let waits_until = |upload: &PendingUpload| failure_of(upload).map(|site| site.due).filter(|due| *due > now);

        let next_due = pending.iter().filter_map(waits_until).min();
        pending.retain(|upload| waits_until(upload).is_none());
        pending.sort_by_key(|upload| failure_of(upload).map_or(0, |site| site.run.count));
        next_due
    }

    pub fn backoff(&self, which: PublisherLoop) -> Duration {
        self.runs().loops.get(&which).map_or(Duration::ZERO, FailureRun::wait)
    }

    /// The error of a loop that has failed too often in a row for a command to go on waiting. An upload that is still
    /// under way may show that the store works after all.
    pub fn lasting(&self, is_uploading: bool) -> Option<Arc<BucketError>> {
        let runs = self.runs();
        for (which, run) in &runs.loops {
            let may_recover = is_uploading && matches!(which, PublisherLoop::UrgentUploads | PublisherLoop::Uploads);
            if run.is_lasting() && !may_recover {
                return Some(run.last.clone());
            }
        }
        None
    }

    /// The error of each site that a command should stop waiting for.
    pub fn hopeless_sites(&self) -> Vec<Arc<BucketError>> {
        let runs = self.runs();
        let lasting = runs.sites.values().filter(|site| site.run.is_lasting());
        lasting.map(|site| site.run.last.clone()).collect()
    }

    /// Updates the error that `status` shows.
    pub async fn store_error(&self) {
        let _storing = self.storing.lock().await;
        let shown = self.runs().shown();
        if let Err(error) = self.uploads.set_bucket_error(shown.as_deref()).await {
            tracing::debug!("{error}");
        }
    }

    fn runs(&self) -> MutexGuard<'_, Runs> {
        self.runs.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
