//! Streams blobs into the blob store. A download outlives the build that asked for it by a moment,
//! so the build of a newer version can take it over.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::StreamExt;
use tokio::sync::watch;
use url::Url;

use super::error::{BuildError, DownloadError};
use super::lanes::Lanes;
use super::{DataDir, Mirror};
use crate::atproto::http::{self, Body, Fault, HttpError, host_of};
use crate::atproto::xrpc::{self, Service};
use crate::atproto::{Cid, Did};
use crate::disk::{DiskError, unblock};
use crate::store::blobs::{BlobError, Incoming};
use crate::wisp::SitePath;

const WRITE_SIZE: usize = 256 << 10;
const TAKEOVER_TIME: Duration = Duration::from_secs(1);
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

type Finished = Result<u64, Arc<DownloadError>>;

#[derive(Default)]
pub struct Downloads {
    active: Mutex<HashMap<Wanted, watch::Sender<Option<Finished>>>>,
    /// So that one account's large files cannot take all of a shared host's slots.
    large: Lanes<Did, 4>,
    accounts: Lanes<Did, { http::MAX_IN_FLIGHT }>,
}

impl Downloads {
    fn active(&self) -> MutexGuard<'_, HashMap<Wanted, watch::Sender<Option<Finished>>>> {
        self.active.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Downloads blobs from one host. `site_size` is what the site is already known to take.
pub async fn fetch_all(
    mirror: &Arc<Mirror>,
    pds: &Url,
    blobs: Vec<(SitePath, Wanted)>,
    mut site_size: u64,
    on_arrival: impl Fn(Cid),
) -> Result<(), BuildError> {
    let fetches =
        futures_util::stream::iter(blobs).map(async |(path, wanted)| (fetch(mirror, pds, &wanted).await, path, wanted));
    let mut fetches = fetches.buffer_unordered(http::MAX_IN_FLIGHT);
    let (mut first_failure, mut failures_in_a_row, mut made_progress) = (None, 0, false);
    while failures_in_a_row < MAX_FAILURES_IN_A_ROW
        && let Some((result, path, wanted)) = fetches.next().await
    {
        match result {
            Ok(size) => {
                (failures_in_a_row, made_progress) = (0, true);
                site_size += if wanted.size.is_none() { size } else { 0 };
                mirror.settings.limits.site_size.check(site_size, "the site")?;
                on_arrival(wanted.cid);
            }
            Err(cause) => {
                let is_final = matches!(*cause, DownloadError::Limit(_) | DownloadError::Disk(_));
                failures_in_a_row += if is_final { MAX_FAILURES_IN_A_ROW } else { 1 };
                if is_final || first_failure.is_none() {
                    first_failure = Some((path, wanted.owner, cause));
                }
            }
        }
    }
    first_failure.map_or(Ok(()), |(path, owner, cause)| Err(BuildError::Download { path, owner, cause, made_progress }))
}

async fn fetch(mirror: &Arc<Mirror>, pds: &Url, wanted: &Wanted) -> Finished {
    let mut progress = match mirror.downloads.active().entry(wanted.clone()) {
        Entry::Occupied(running) => running.get().subscribe(),
        Entry::Vacant(place) => {
            let (finished, progress) = watch::channel(None);
            place.insert(finished.clone());
            tokio::spawn(run(Registered { mirror: mirror.clone(), wanted: wanted.clone() }, pds.clone(), finished));
            progress
        }
    };
    let finished = progress.wait_for(Option::is_some).await.ok().and_then(|finished| finished.clone());
    finished.unwrap_or_else(|| Err(Arc::new(DownloadError::Lost)))
}

/// Leaves the list of active downloads however the download ends.
struct Registered {
    mirror: Arc<Mirror>,
    wanted: Wanted,
}

impl Drop for Registered {
    fn drop(&mut self) {
        self.mirror.downloads.active().remove(&self.wanted);
    }
}

async fn run(registered: Registered, pds: Url, finished: watch::Sender<Option<Finished>>) {
    let abandoned = async {
        while finished.receiver_count() > 0 {
            finished.closed().await;
            tokio::time::sleep(TAKEOVER_TIME).await;
        }
    };
    tokio::select! {
        biased;
        result = download(&registered.mirror, &pds, &registered.wanted) => drop(finished.send_replace(Some(result.map_err(Arc::new)))),
        () = abandoned => {}
    }
}

async fn download(mirror: &Mirror, pds: &Url, wanted: &Wanted) -> Result<u64, DownloadError> {
    let (data, limit, cid) = (mirror.data.clone(), mirror.settings.limits.file_size, wanted.cid);
    // Another site may have brought it meanwhile.
    if let Some(size) = data.blobs.size(cid) {
        return Ok(size);
    }
    data.floor.check(data.tree.root(), wanted.size.unwrap_or(0))?;
    let cap = wanted.size.unwrap_or(limit.max);
    let _place = if cap >= LARGE_BLOB { Some(mirror.downloads.large.enter(wanted.owner.clone()).await) } else { None };
    let _turn = mirror.downloads.accounts.enter(wanted.owner.clone()).await;
    let received =
        async { spool(&data, Service::pds(&mirror.client, pds).get_blob(&wanted.owner, cid, cap).await?).await };
    let host = || host_of(pds).to_owned();
    let incoming = received.await.map_err(|error| match error {
        SpoolError::Disk(error) => error.into(),
        SpoolError::Http(error) if xrpc::is_blob_missing(&error) => DownloadError::Missing { cid, host: host() },
        SpoolError::Http(error) if error.rejection().is_some_and(|said| said.status == 500) => {
            DownloadError::MissingOrFailing { cid, host: host() }
        }
        SpoolError::Http(HttpError { fault: Fault::TooLarge(_), .. }) if wanted.size.is_none() => {
            DownloadError::Limit(limit.exceeded("the file"))
        }
        SpoolError::Http(cause) => DownloadError::Http { cid, cause },
    })?;
    let size = unblock(move || data.blobs.keep(incoming, cid)).await.map_err(|error| match error {
        BlobError::Disk(error) => error.into(),
        BlobError::Damaged(_) | BlobError::Missing(_) => DownloadError::WrongBytes { cid, host: host() },
    })?;
    mirror.metrics.blobs.inc();
    mirror.metrics.blob_bytes.inc_by(size);
    Ok(size)
}

#[derive(Debug, thiserror::Error)]
pub enum SpoolError {
    #[error(transparent)]
    Http(#[from] HttpError),
    #[error(transparent)]
    Disk(#[from] DiskError),
}

/// Writes a reply to a temporary file in the blob store.
pub async fn spool(data: &Arc<DataDir>, mut body: Body) -> Result<Incoming, SpoolError> {
    let write = |file: Option<Incoming>, bytes: Vec<u8>| {
        let data = data.clone();
        unblock(move || {
            let mut file = file.map_or_else(|| data.blobs.receive(data.floor), Ok)?;
            file.write(&bytes).map(|()| (file, bytes))
        })
    };
    let (mut file, mut buffer) = (None, Vec::new());
    while let Some(chunk) = body.chunk().await? {
        buffer.extend_from_slice(&chunk);
        if buffer.len() >= WRITE_SIZE {
            let (written, spent) = write(file, buffer).await?;
            (file, buffer) = (Some(written), spent);
            buffer.clear();
        }
    }
    // The host's slot is free for the next request while the last bytes are written.
    drop(body);
    Ok(write(file, buffer).await?.0)
}
