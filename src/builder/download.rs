//! The second step of a build: streams the missing blobs into the blob store.
//!
//! Each download is a task of its own, and outlives its build by a moment. If a newer version of the
//! site needs the same blob, its build takes the download over.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::StreamExt;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::watch;
use url::{Origin, Url};

use super::error::{BuildError, DownloadError};
use super::workspace::Workspace;
use crate::atproto::http::{self, Client, Fault, HttpError, host_of};
use crate::atproto::xrpc::{self, Service};
use crate::atproto::{Cid, Did};
use crate::data::blobs::{BlobError, Blobs, Incoming, ReceiveError};
use crate::data::store::Builds;
use crate::disk::unblock;
use crate::limit::Limits;
use crate::wisp::SitePath;
use crate::work::KeyedConcurrencyLimit;

/// How long a download goes on after the last build has lost interest in it.
pub const TAKEOVER_TIME: Duration = Duration::from_secs(1);
/// A blob that may have this many bytes counts as large.
const LARGE_BLOB: u64 = 4 << 20;
const LARGE_BLOBS_PER_ACCOUNT: usize = 4;
/// A few bad blobs do not stop the others, but a host that fails everything is left alone.
const MAX_FAILURES_IN_A_ROW: usize = 16;

/// What to ask a PDS for. Builds that want the same share one download.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct WantedBlob {
    pub owner: Did,
    pub cid: Cid,
    /// As the record claims it.
    pub size: Option<u64>,
}

pub struct MissingBlob {
    /// One path at which the site uses the blob, for error messages.
    pub path: SitePath,
    pub wanted: WantedBlob,
}

/// The blobs that a build needs from one PDS.
pub struct FromHost {
    pub pds: Url,
    pub blobs: Vec<MissingBlob>,
}

/// All that one build has to download.
#[derive(Default)]
pub struct Downloads {
    pub by_host: Vec<FromHost>,
    /// The size that the records claim for the whole site. It leaves out the blobs of unknown size.
    pub site_size: u64,
}

impl Downloads {
    pub fn is_empty(&self) -> bool {
        self.by_host.is_empty()
    }

    pub fn first_host(&self) -> Option<Origin> {
        self.by_host.first().map(|from_host| from_host.pds.origin())
    }

    pub fn cids(&self) -> BTreeSet<Cid> {
        self.wanted().map(|wanted| wanted.cid).collect()
    }

    /// The size that the records claim for the missing blobs.
    pub fn claimed_size(&self) -> u64 {
        let sizes = self.wanted().filter_map(|wanted| wanted.size);
        sizes.fold(0, u64::saturating_add)
    }

    fn wanted(&self) -> impl Iterator<Item = &WantedBlob> {
        let missing = self.by_host.iter().flat_map(|from_host| &from_host.blobs);
        missing.map(|missing| &missing.wanted)
    }
}

/// How far a build goes on once a blob could not be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Persistence {
    /// It asks no further host, and gives up on this one after many failures in a row.
    StopEarly,
    /// It asks every host, and does not hold missing blobs against one. A partial copy then gets all that there is.
    Thorough,
}

/// What this process has downloaded. Clones share their counts.
#[derive(Clone, Default)]
pub struct DownloadMetrics {
    pub blobs: Counter,
    pub bytes: Counter,
}

/// The blob's size, or why it could not be had.
type DownloadResult = Result<u64, Arc<DownloadError>>;
/// Holds `None` until the download has ended. Each build that waits for the download has a receiver.
type ResultSender = watch::Sender<Option<DownloadResult>>;
type ResultReceiver = watch::Receiver<Option<DownloadResult>>;

pub struct Downloader {
    blobs: Blobs,
    builds: Builds,
    client: Client,
    limits: Limits,
    metrics: DownloadMetrics,
    running: Mutex<HashMap<WantedBlob, ResultSender>>,
    /// These two keep one account from taking all the requests that a shared host allows us.
    large_per_account: KeyedConcurrencyLimit<Did>,
    per_account: KeyedConcurrencyLimit<Did>,
}

impl Downloader {
    pub fn new(workspace: &Workspace, client: Client, limits: Limits, metrics: DownloadMetrics) -> Self {
        Self {
            blobs: workspace.data.blobs.clone(),
            builds: workspace.builds.clone(),
            client,
            limits,
            metrics,
            running: Mutex::default(),
            large_per_account: KeyedConcurrencyLimit::new(LARGE_BLOBS_PER_ACCOUNT),
            per_account: KeyedConcurrencyLimit::new(http::MAX_IN_FLIGHT),
        }
    }

    /// Downloads from one host after another.
    pub async fn fetch_all(
        self: &Arc<Self>,
        downloads: Downloads,
        persistence: Persistence,
        mut on_next_host: impl FnMut(Origin),
        on_arrival: impl Fn(Cid),
    ) -> Result<(), BuildError> {
        let mut site_size = downloads.site_size;
        let mut first_failure = None;
        for from_host in downloads.by_host {
            on_next_host(from_host.pds.origin());
            let fetched = self
                .fetch_from(from_host, &mut site_size, persistence, &on_arrival)
                .await;
            match fetched {
                Ok(()) => {}
                Err(failure @ BuildError::Download { .. }) if persistence == Persistence::Thorough => {
                    first_failure.get_or_insert(failure);
                }
                Err(error) => return Err(error),
            }
        }
        match first_failure {
            Some(failure) => Err(failure),
            None => Ok(()),
        }
    }

    /// Blobs of unknown size are added to `site_size` as they arrive, so that they cannot get round the limit.
    async fn fetch_from(
        self: &Arc<Self>,
        from_host: FromHost,
        site_size: &mut u64,
        persistence: Persistence,
        on_arrival: impl Fn(Cid),
    ) -> Result<(), BuildError> {
        let FromHost { pds, blobs } = from_host;
        let fetch = async |missing: MissingBlob| {
            let result = self.fetch(&pds, &missing.wanted).await;
            (missing, result)
        };
        let mut fetches = futures_util::stream::iter(blobs)
            .map(fetch)
            .buffer_unordered(http::MAX_IN_FLIGHT);

        let mut score = HostScore::new(persistence);
        while !score.is_hopeless() {
            let Some((missing, result)) = fetches.next().await else {
                break;
            };
            match result {
                Ok(size) => {
                    score.count_success();
                    if missing.wanted.size.is_none() {
                        *site_size += size;
                    }
                    self.limits.site_size.check(*site_size, "the site")?;
                    on_arrival(missing.wanted.cid);
                }
                Err(cause) => score.count_failure(missing, cause),
            }
        }
        score.into_result()
    }

    async fn fetch(self: &Arc<Self>, pds: &Url, wanted: &WantedBlob) -> DownloadResult {
        let mut receiver = self.join_or_start(pds, wanted);
        let result = match receiver.wait_for(Option::is_some).await {
            Ok(result) => result.clone(),
            Err(_closed) => None,
        };
        result.unwrap_or_else(|| Err(Arc::new(DownloadError::Lost)))
    }

    fn join_or_start(self: &Arc<Self>, pds: &Url, wanted: &WantedBlob) -> ResultReceiver {
        let mut running = self.running();
        if let Some(sender) = running.get(wanted) {
            return sender.subscribe();
        }

        let (sender, receiver) = watch::channel(None);
        running.insert(wanted.clone(), sender.clone());
        let download = RunningDownload {
            downloader: self.clone(),
            wanted: wanted.clone(),
        };
        tokio::spawn(download.run(pds.clone(), sender));
        receiver
    }

    /// Downloads one blob, checks its hash, and returns its size.
    async fn download(&self, pds: &Url, wanted: &WantedBlob) -> Result<u64, DownloadError> {
        let cid = wanted.cid;
        // Another site may have brought it meanwhile.
        if let Some(size) = self.blobs.size(cid) {
            return Ok(size);
        }
        self.blobs.check_free_space(wanted.size.unwrap_or(0))?;

        let max_size = wanted.size.unwrap_or(self.limits.file_size.max);
        let _large_permit = if max_size >= LARGE_BLOB {
            Some(self.large_per_account.acquire(wanted.owner.clone()).await)
        } else {
            None
        };
        let _permit = self.per_account.acquire(wanted.owner.clone()).await;

        let incoming = match self.receive(pds, wanted, max_size).await {
            Ok(incoming) => incoming,
            Err(ReceiveError::Disk(error)) => return Err(error.into()),
            Err(ReceiveError::Http(error)) => return Err(self.explain(error, pds, wanted)),
        };
        let blobs = self.blobs.clone();
        let size = match unblock(move || blobs.keep(incoming, cid)).await {
            Ok(size) => size,
            Err(BlobError::Disk(error)) => return Err(error.into()),
            Err(BlobError::Damaged(_) | BlobError::Missing(_)) => {
                let host = host_of(pds).to_owned();
                return Err(DownloadError::WrongBytes { cid, host });
            }
        };

        self.metrics.blobs.inc();
        self.metrics.bytes.inc_by(size);
        Ok(size)
    }

    async fn receive(&self, pds: &Url, wanted: &WantedBlob, max_size: u64) -> Result<Incoming, ReceiveError> {
        let service = Service::pds(&self.client, pds);
        let body = service.get_blob(&wanted.owner, wanted.cid, max_size).await?;
        self.blobs.receive_reply(body).await
    }

    /// Says what a failed request means for the blob.
    fn explain(&self, error: HttpError, pds: &Url, wanted: &WantedBlob) -> DownloadError {
        let cid = wanted.cid;
        let host = host_of(pds).to_owned();
        if xrpc::is_blob_missing(&error) {
            return DownloadError::Missing { cid, host };
        }
        if error.rejection().is_some_and(|rejection| rejection.status == 500) {
            return DownloadError::MissingOrFailing { cid, host };
        }
        // Where the record claims a size, the reply was cut off at that size, and not at our limit.
        if matches!(error.fault, Fault::TooLarge(_)) && wanted.size.is_none() {
            return DownloadError::Limit(self.limits.file_size.exceeded("the file"));
        }
        DownloadError::Http { cid, cause: error }
    }

    fn running(&self) -> MutexGuard<'_, HashMap<WantedBlob, ResultSender>> {
        self.running.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// How one build's downloads from one host have gone so far.
struct HostScore {
    persistence: Persistence,
    failures_in_a_row: usize,
    made_progress: bool,
    /// The failure to report. It is the first, unless a later one ends the downloads by itself.
    failure: Option<(MissingBlob, Arc<DownloadError>)>,
}

impl HostScore {
    fn new(persistence: Persistence) -> Self {
        Self {
            persistence,
            failures_in_a_row: 0,
            made_progress: false,
            failure: None,
        }
    }

    fn is_hopeless(&self) -> bool {
        self.failures_in_a_row >= MAX_FAILURES_IN_A_ROW
    }

    fn count_success(&mut self) {
        self.failures_in_a_row = 0;
        self.made_progress = true;
    }

    fn count_failure(&mut self, blob: MissingBlob, cause: Arc<DownloadError>) {
        let is_final = matches!(*cause, DownloadError::Limit(_) | DownloadError::Disk(_));
        let is_missing = matches!(*cause, DownloadError::Missing { .. });
        let is_excused = is_missing && self.persistence == Persistence::Thorough;
        if is_final {
            self.failures_in_a_row = MAX_FAILURES_IN_A_ROW;
        } else if !is_excused {
            self.failures_in_a_row += 1;
        }

        if is_final || self.failure.is_none() {
            self.failure = Some((blob, cause));
        }
    }

    fn into_result(self) -> Result<(), BuildError> {
        let Some((blob, cause)) = self.failure else {
            return Ok(());
        };
        Err(BuildError::Download {
            path: blob.path,
            owner: blob.wanted.owner,
            cause,
            made_progress: self.made_progress,
        })
    }
}

/// One download. It leaves the list of running ones when it is dropped, however it ends.
struct RunningDownload {
    downloader: Arc<Downloader>,
    wanted: WantedBlob,
}

impl RunningDownload {
    async fn run(self, pds: Url, sender: ResultSender) {
        tokio::select! {
            biased;
            result = self.downloader.download(&pds, &self.wanted) => self.deliver(result, &sender).await,
            () = wait_until_abandoned(&sender) => {}
        }
    }

    async fn deliver(&self, result: Result<u64, DownloadError>, sender: &ResultSender) {
        let is_abandoned = result.is_ok() && sender.receiver_count() == 0;
        sender.send_replace(Some(result.map_err(Arc::new)));

        // Its build's reservation may be gone by now, and then nothing else would explain the blob.
        if is_abandoned {
            let released = self.downloader.builds.release_blob(self.wanted.cid).await;
            if let Err(error) = released {
                tracing::debug!("cannot note an abandoned download: {error}");
            }
        }
    }
}

impl Drop for RunningDownload {
    fn drop(&mut self) {
        self.downloader.running().remove(&self.wanted);
    }
}

/// Returns once the last build has stopped waiting, and no other has taken its place in time.
async fn wait_until_abandoned(sender: &ResultSender) {
    while sender.receiver_count() > 0 {
        sender.closed().await;
        tokio::time::sleep(TAKEOVER_TIME).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::builder::fixtures::{blob, did, disk_error, exceeded, missing_blob, path};

    /// The score after the results that `words` names. The blob of each is at a path that is its position.
    fn score_after(persistence: Persistence, words: &str) -> HostScore {
        let mut score = HostScore::new(persistence);
        for (position, word) in words.split_whitespace().enumerate() {
            let cause = match word {
                "ok" => {
                    score.count_success();
                    continue;
                }
                "missing" => missing_blob(),
                "error" => DownloadError::Lost,
                "disk" => DownloadError::Disk(disk_error()),
                "limit" => DownloadError::Limit(exceeded()),
                _ => panic!("{word}"),
            };
            let wanted = WantedBlob {
                owner: did("owner"),
                cid: blob(word),
                size: None,
            };
            let path = path(&position.to_string());
            score.count_failure(MissingBlob { path, wanted }, Arc::new(cause));
        }
        score
    }

    #[test]
    fn when_a_build_gives_up_on_a_host() {
        for (persistence, words, gives_up) in [
            (Persistence::StopEarly, "missing ".repeat(15), false),
            (Persistence::StopEarly, "missing ".repeat(16), true),
            (Persistence::StopEarly, "error ".repeat(15) + "ok error", false),
            (Persistence::Thorough, "missing ".repeat(100), false),
            (Persistence::Thorough, "error ".repeat(16), true),
            (Persistence::Thorough, "disk".into(), true),
            (Persistence::Thorough, "ok limit".into(), true),
        ] {
            let score = score_after(persistence, &words);
            assert_eq!(score.is_hopeless(), gives_up, "{persistence:?} {words}");
        }
    }

    #[test]
    fn which_failure_is_reported() {
        for (words, expected_path, expected_progress) in [
            ("missing error", "0", false),
            ("ok error missing", "1", true),
            ("missing ok disk", "2", true),
        ] {
            let result = score_after(Persistence::StopEarly, words).into_result();
            let Err(BuildError::Download {
                path, made_progress, ..
            }) = result
            else {
                panic!("{words}: {result:?}");
            };
            assert_eq!(path.as_str(), expected_path, "{words}");
            assert_eq!(made_progress, expected_progress, "{words}");
        }
    }
}
