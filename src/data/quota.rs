//! `--max-total-size`: the bound on the blobs and files of the whole mirror.
//!
//! A build claims room before it downloads, and more as it decodes. If there is too little, the old versions
//! of unnamed sites are evicted. If that would not be enough, none is, and the build waits.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytesize::ByteSize;

use super::store::{Evictable, Site, SiteId, StoreError};
use super::{DataDir, garbage};
use crate::atproto::Cid;
use crate::disk::unblock;

/// A claim grows by up to this much more than was asked for, so that decoding seldom has to stop and ask.
const MAX_SLACK: u64 = 8 << 20;
/// Another process may have removed blobs. Before refusing, we add them up again, at most a fiftieth of the time.
const MEASURE_REST: u32 = 50;
const WAKE_AT_ONCE: usize = 64;

#[derive(Debug, thiserror::Error)]
pub enum QuotaError {
    #[error("waiting for room: it needs {needed} more, and the mirror takes {used} of {max} (--max-total-size)")]
    Full {
        needed: ByteSize,
        used: ByteSize,
        max: ByteSize,
    },
    #[error(transparent)]
    Store(#[from] StoreError),
}

#[derive(Default)]
pub struct Quota {
    /// The sum of all claims.
    claimed: AtomicU64,
    /// The sites that were refused, by id.
    waiting: Mutex<HashMap<SiteId, Need>>,
    /// The versions that this process has evicted, if it has been asked to remember them.
    evicted: Mutex<Option<Vec<Evictable>>>,
    /// Held while room is being granted.
    measurements: tokio::sync::Mutex<Measurements>,
}

#[derive(Clone, Copy)]
struct Need {
    files: u64,
    missing: u64,
    is_named: bool,
}

#[derive(Default)]
struct Measurements {
    blobs_trusted_until: Option<Instant>,
    /// The most that evicting could free, and until when that is not worth finding out again.
    evictable: Option<(u64, Instant)>,
    /// The total at the last [`DataDir::enforce_quota`].
    last_used: u64,
}

/// The room that one build holds.
pub struct Claim {
    data: Arc<DataDir>,
    max: u64,
    site_id: SiteId,
    is_named: bool,
    /// What the version that is being replaced takes as files.
    replaced: u64,
    /// Blobs that can be evicted as soon as this version is published. They let a site that does not grow be updated.
    credit: u64,
    downloads: AtomicU64,
    files: AtomicU64,
}

impl Claim {
    /// Claims room for `downloads` bytes of blobs, and for files of at least `files` bytes.
    pub async fn new(
        data: &Arc<DataDir>,
        max: u64,
        site: &Site,
        blobs: &BTreeSet<Cid>,
        (downloads, files): (u64, u64),
    ) -> Result<Self, QuotaError> {
        let left_behind = if site.is_named {
            Vec::new()
        } else {
            data.store.space.blobs_left_behind(site.id, blobs).await?
        };
        let claim = Self {
            data: data.clone(),
            max,
            site_id: site.id,
            is_named: site.is_named,
            replaced: site.facts.last_good.map_or(0, |_| site.files_size),
            credit: data.size_of_blobs(left_behind).await,
            downloads: 0.into(),
            files: 0.into(),
        };
        // If the last attempt ran out of room while decoding, do not download it all again to find that out.
        let known = data
            .quota
            .waiting()
            .remove(&site.id)
            .filter(|_| site.attempts > 0)
            .map_or(0, |need| need.files);
        claim.grow(downloads, files.max(known)).await.map(|()| claim)
    }

    /// A blob that has arrived counts as part of the blob store from now on.
    pub fn downloaded(&self, cid: Cid) {
        let size = self.data.blobs.size(cid).unwrap_or(0).min(self.downloads.load(Relaxed));
        self.downloads.fetch_sub(size, Relaxed);
        self.data.quota.claimed.fetch_sub(size, Relaxed);
    }

    /// Makes the claim cover files of this size in all. For a blocking thread.
    pub fn cover(&self, files: u64) -> Result<(), QuotaError> {
        if files <= self.replaced + self.files.load(Relaxed) {
            return Ok(());
        }
        tokio::runtime::Handle::current().block_on(self.grow(0, files))
    }

    async fn grow(&self, downloads: u64, files: u64) -> Result<(), QuotaError> {
        let (data, quota) = (&self.data, &self.data.quota);
        let more_files = files.saturating_sub(self.replaced + self.files.load(Relaxed));
        let needed = downloads
            .saturating_add(more_files)
            .saturating_sub(self.credit.min(downloads));
        let mut measurements = quota.measurements.lock().await;
        let kept_for_named = if self.is_named {
            0
        } else {
            quota.missing_for_named(self.max)
        };
        let used = data
            .make_room(
                &mut measurements,
                self.max.saturating_sub(kept_for_named).checked_sub(needed),
                false,
            )
            .await?;
        let Some(spare) = self
            .max
            .checked_sub(used.saturating_add(needed).saturating_add(kept_for_named))
            .or((needed == 0).then_some(0))
        else {
            quota.waiting().insert(
                self.site_id,
                Need {
                    files,
                    missing: needed,
                    is_named: self.is_named,
                },
            );
            return Err(QuotaError::Full {
                needed: ByteSize(needed),
                used: ByteSize(used),
                max: ByteSize(self.max),
            });
        };
        let more_files = more_files + MAX_SLACK.min(spare / 64);
        self.downloads.fetch_add(downloads, Relaxed);
        self.files.fetch_add(more_files, Relaxed);
        quota.claimed.fetch_add(downloads + more_files, Relaxed);
        Ok(())
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.data
            .quota
            .claimed
            .fetch_sub(*self.downloads.get_mut() + *self.files.get_mut(), Relaxed);
    }
}

impl Quota {
    /// Call this when a site no longer needs to be built.
    pub fn stop_waiting(&self, site_id: SiteId) {
        self.waiting().remove(&site_id);
    }

    /// From now on, [`Self::take_evicted`] tells which versions had to make room.
    pub fn remember_evictions(&self) {
        *self.evicted() = Some(Vec::new());
    }

    pub fn take_evicted(&self) -> Vec<Evictable> {
        self.evicted().take().unwrap_or_default()
    }

    fn note_evictions(&self, versions: Vec<Evictable>) {
        if let Some(remembered) = self.evicted().as_mut() {
            return remembered.extend(versions);
        }
        for version in versions {
            tracing::info!(site = %version.site, "evicted version {} (--max-total-size)", version.number);
        }
    }

    fn evicted(&self) -> MutexGuard<'_, Option<Vec<Evictable>>> {
        self.evicted.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Room that comes free goes to the named sites first, except to one that could never fit.
    fn missing_for_named(&self, max: u64) -> u64 {
        let waiting = self.waiting();
        waiting
            .values()
            .filter(|need| need.is_named && need.missing <= max)
            .map(|need| need.missing)
            .fold(0, u64::saturating_add)
    }

    fn waiting(&self) -> MutexGuard<'_, HashMap<SiteId, Need>> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl DataDir {
    /// The sizes of the blob store and of the files.
    pub async fn used_space(&self) -> Result<(u64, u64), StoreError> {
        let blobs = self.blobs.clone();
        Ok((
            unblock(move || blobs.total_size()).await?,
            self.store.space.files_size().await?,
        ))
    }

    /// Evicts what it can while the mirror is over `max`, and retries the waiting sites if room has come free.
    pub async fn enforce_quota(self: &Arc<Self>, max: u64) -> Result<(), StoreError> {
        let mut measurements = self.quota.measurements.lock().await;
        if !self.quota.waiting().is_empty() {
            self.measure_blobs(&mut measurements).await?;
        }
        let used = self.make_room(&mut measurements, Some(max), true).await?;
        if used < std::mem::replace(&mut measurements.last_used, used) {
            measurements.evictable = None;
            let mut waiting = Vec::from_iter(
                self.quota
                    .waiting()
                    .iter()
                    .map(|(id, need)| (!need.is_named, need.missing, *id)),
            );
            waiting.sort_unstable();
            self.store
                .space
                .retry_sites(waiting.into_iter().take(WAKE_AT_ONCE).map(|(.., id)| id).collect())
                .await?;
        }
        Ok(())
    }

    /// Tries to bring the total, with all claims, down to `goal`. Returns the total.
    async fn make_room(
        self: &Arc<Self>,
        measurements: &mut Measurements,
        goal: Option<u64>,
        settles_for_less: bool,
    ) -> Result<u64, StoreError> {
        let total = async || {
            self.used_space()
                .await
                .map(|(blobs, files)| blobs + files + self.quota.claimed.load(Relaxed))
        };
        let used = total().await?;
        let Some(goal) = goal.filter(|goal| used > *goal) else {
            return Ok(used);
        };
        let least = if settles_for_less { 1 } else { used - goal };
        if measurements
            .evictable
            .is_some_and(|(bytes, until)| bytes < least && Instant::now() < until)
        {
            return Ok(used);
        }
        let started = Instant::now();
        self.measure_blobs(measurements).await?;
        // While an export is reading the blob store, evicting would lose history and free nothing.
        if garbage::collect(self, garbage::Options::default()).await?.was_locked
            || self.blobs.lock_for_removal()?.is_none()
        {
            return total().await;
        }
        let excess = total().await?.saturating_sub(goal);
        let mut freed = 0;
        let mut evicted = Vec::new();
        let mut collection = self.store.space.begin_collection().await?;
        for version in collection.evictable_versions().await? {
            if freed < excess
                && let Some(blobs) = collection.evict(&version).await?
            {
                freed += self.size_of_blobs(blobs).await;
                evicted.push(version);
            }
        }
        if freed >= excess || (settles_for_less && freed > 0) {
            collection.commit().await?;
            self.quota.note_evictions(evicted);
            garbage::collect(self, garbage::Options::default()).await?;
        } else {
            drop(collection);
            measurements.evictable = Some((freed, Instant::now() + started.elapsed() * MEASURE_REST));
        }
        total().await
    }

    async fn measure_blobs(&self, measurements: &mut Measurements) -> Result<(), StoreError> {
        if measurements
            .blobs_trusted_until
            .is_none_or(|until| until < Instant::now())
        {
            let (blobs, started) = (self.blobs.clone(), Instant::now());
            unblock(move || blobs.measure()).await?;
            let rest: Duration = started.elapsed() * MEASURE_REST;
            measurements.blobs_trusted_until = Some(Instant::now() + rest);
        }
        Ok(())
    }

    pub async fn size_of_blobs(&self, cids: Vec<Cid>) -> u64 {
        let blobs = self.blobs.clone();
        unblock(move || cids.into_iter().filter_map(|cid| blobs.size(cid)).sum()).await
    }
}
