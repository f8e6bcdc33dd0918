//! The second step of a build: streams the missing blobs into the blob store.
//!
//! Each download is a task of its own, and outlives its build by a moment. If a newer version of the
//! site needs the same blob, its build takes the download over.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::StreamExt;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::watch;
use url::{Origin, Url};

use super::error::{BuildError, DownloadError};
use crate::atproto::http::{self, Client, Fault, HttpError, host_of};
use crate::atproto::xrpc::{self, Service};
use crate::atproto::{Cid, Did};
use crate::data::DataDir;
use crate::data::blobs::{BlobError, ReceiveError};
use crate::disk::unblock;
use crate::limit::Limits;
use crate::wisp::SitePath;
use crate::work::KeyedConcurrencyLimit;

/// How long a download goes on after the last build has lost interest in it.
pub const TAKEOVER_TIME: Duration = Duration::from_secs(1);
const LARGE_BLOB: u64 = 4 << 20;
/// A few bad blobs do not stop the others, but a host that fails everything is left alone.
const MAX_FAILURES_IN_A_ROW: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Wanted {
    pub owner: Did,
    pub cid: Cid,
    /// As the record claims it.
    pub size: Option<u64>,
}

/// The blobs that a build needs from one PDS, each with a path at which the site uses it.
pub struct FromHost {
    pub pds: Url,
    pub blobs: Vec<(SitePath, Wanted)>,
}

impl FromHost {
    pub fn cids(&self) -> impl Iterator<Item = Cid> {
        self.blobs.iter().map(|(_, wanted)| wanted.cid)
    }

    pub fn claimed_size(&self) -> u64 {
        self.blobs
            .iter()
            .filter_map(|(_, wanted)| wanted.size)
            .fold(0, u64::saturating_add)
    }
}

/// What this process has downloaded. Clones share their counts.
#[derive(Clone, Default)]
pub struct DownloadMetrics {
    pub blobs: Counter,
    pub bytes: Counter,
}

/// The blob's size, or why it could not be had.
type Finished = Result<u64, Arc<DownloadError>>;

pub struct Downloader {
    data: Arc<DataDir>,
    client: Client,
    limits: Limits,
    metrics: DownloadMetrics,
    active: Mutex<HashMap<Wanted, watch::Sender<Option<Finished>>>>,
    /// These two keep one account from taking all the requests that a shared host allows us.
    large_per_account: KeyedConcurrencyLimit<Did>,
    per_account: KeyedConcurrencyLimit<Did>,
}

impl Downloader {
    pub fn new(data: Arc<DataDir>, client: Client, limits: Limits, metrics: DownloadMetrics) -> Self {
        Self {
            data,
            client,
            limits,
            metrics,
            active: Mutex::default(),
            large_per_account: KeyedConcurrencyLimit::new(4),
            per_account: KeyedConcurrencyLimit::new(http::MAX_IN_FLIGHT),
        }
    }

    /// Downloads from one host after another. `site_size` is what the site is known to take so far. Blobs of unknown
    /// size are added as they arrive.
    ///
    /// With `is_thorough`, a blob that cannot be had stops no other, so that a partial copy gets all that there is.
    pub async fn fetch_from_all(
        self: &Arc<Self>,
        missing: Vec<FromHost>,
        site_size: &mut u64,
        is_thorough: bool,
        mut on_next_host: impl FnMut(Origin),
        on_arrival: impl Fn(Cid),
    ) -> Result<(), BuildError> {
        let mut first_failure = None;
        for from_host in missing {
            on_next_host(from_host.pds.origin());
            match self.fetch_from(from_host, site_size, is_thorough, &on_arrival).await {
                Err(failure @ BuildError::Download { .. }) if is_thorough => {
                    first_failure = first_failure.or(Some(failure))
                }
                fetched => fetched?,
            }
        }
        first_failure.map_or(Ok(()), Err)
    }

    async fn fetch_from(
        self: &Arc<Self>,
        FromHost { pds, blobs }: FromHost,
        site_size: &mut u64,
        is_thorough: bool,
        on_arrival: impl Fn(Cid),
    ) -> Result<(), BuildError> {
        let fetch = async |(path, wanted): (SitePath, Wanted)| (self.fetch(&pds, &wanted).await, path, wanted);
        let mut fetches = futures_util::stream::iter(blobs)
            .map(fetch)
            .buffer_unordered(http::MAX_IN_FLIGHT);
        let mut first_failure = None;
        let mut failures_in_a_row = 0;
        let mut made_progress = false;
        while failures_in_a_row < MAX_FAILURES_IN_A_ROW
            && let Some((result, path, wanted)) = fetches.next().await
        {
            match result {
                Ok(size) => {
                    failures_in_a_row = 0;
                    made_progress = true;
                    *site_size += if wanted.size.is_none() { size } else { 0 };
                    self.limits.site_size.check(*site_size, "the site")?;
                    on_arrival(wanted.cid);
                }
                Err(cause) => {
                    let is_final = matches!(*cause, DownloadError::Limit(_) | DownloadError::Disk(_));
                    failures_in_a_row += match *cause {
                        DownloadError::Missing { .. } if is_thorough => 0,
                        _ if is_final => MAX_FAILURES_IN_A_ROW,
                        _ => 1,
                    };
                    if is_final || first_failure.is_none() {
                        first_failure = Some((path, wanted.owner, cause));
                    }
                }
            }
        }
        match first_failure {
            Some((path, owner, cause)) => Err(BuildError::Download {
                path,
                owner,
                cause,
                made_progress,
            }),
            None => Ok(()),
        }
    }

    /// Joins the blob's download, or starts it.
    async fn fetch(self: &Arc<Self>, pds: &Url, wanted: &Wanted) -> Finished {
        let mut progress = match self.active().entry(wanted.clone()) {
            Entry::Occupied(running) => running.get().subscribe(),
            Entry::Vacant(vacant) => {
                let (finished, progress) = watch::channel(None);
                vacant.insert(finished.clone());
                tokio::spawn(
                    Task {
                        downloader: self.clone(),
                        wanted: wanted.clone(),
                    }
                    .run(pds.clone(), finished),
                );
                progress
            }
        };
        let finished = progress
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|finished| finished.clone());
        finished.unwrap_or_else(|| Err(Arc::new(DownloadError::Lost)))
    }

    async fn download(&self, pds: &Url, wanted: &Wanted) -> Result<u64, DownloadError> {
        let (blobs, limit, Wanted { owner, cid, size }) =
            (self.data.blobs.clone(), self.limits.file_size, wanted.clone());
        // Another site may have brought it meanwhile.
        if let Some(size) = blobs.size(cid) {
            return Ok(size);
        }
        blobs.check_free_space(size.unwrap_or(0))?;
        let cap = size.unwrap_or(limit.max);
        let _large = if cap >= LARGE_BLOB {
            Some(self.large_per_account.acquire(owner.clone()).await)
        } else {
            None
        };
        let _permit = self.per_account.acquire(owner.clone()).await;
        let received = async {
            blobs
                .receive_reply(Service::pds(&self.client, pds).get_blob(&owner, cid, cap).await?)
                .await
        };
        let host = || host_of(pds).to_owned();
        let incoming = received.await.map_err(|error| match error {
            ReceiveError::Disk(error) => error.into(),
            ReceiveError::Http(error) if xrpc::is_blob_missing(&error) => DownloadError::Missing { cid, host: host() },
            ReceiveError::Http(error) if error.rejection().is_some_and(|said| said.status == 500) => {
                DownloadError::MissingOrFailing { cid, host: host() }
            }
            ReceiveError::Http(HttpError {
                fault: Fault::TooLarge(_),
                ..
            }) if size.is_none() => DownloadError::Limit(limit.exceeded("the file")),
            ReceiveError::Http(cause) => DownloadError::Http { cid, cause },
        })?;
        let size = unblock(move || blobs.keep(incoming, cid))
            .await
            .map_err(|error| match error {
                BlobError::Disk(error) => error.into(),
                BlobError::Damaged(_) | BlobError::Missing(_) => DownloadError::WrongBytes { cid, host: host() },
            })?;
        self.metrics.blobs.inc();
        self.metrics.bytes.inc_by(size);
        Ok(size)
    }

    fn active(&self) -> MutexGuard<'_, HashMap<Wanted, watch::Sender<Option<Finished>>>> {
        self.active.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One download. It leaves the list of active ones when it is dropped, however it ends.
struct Task {
    downloader: Arc<Downloader>,
    wanted: Wanted,
}

impl Task {
    async fn run(self, pds: Url, finished: watch::Sender<Option<Finished>>) {
        let abandoned = async {
            while finished.receiver_count() > 0 {
                finished.closed().await;
                tokio::time::sleep(TAKEOVER_TIME).await;
            }
        };
        tokio::select! {
            biased;
            result = self.downloader.download(&pds, &self.wanted) => {
                // Its build's reservation may be gone by now, and then nothing else would explain the blob.
                let is_abandoned = result.is_ok() && finished.receiver_count() == 0;
                finished.send_replace(Some(result.map_err(Arc::new)));
                if is_abandoned && let Err(error) = self.downloader.data.store.builds.release_blob(self.wanted.cid).await {
                    tracing::debug!("cannot note an abandoned download: {error}");
                }
            }
            () = abandoned => {}
        }
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.downloader.active().remove(&self.wanted);
    }
}
