//! Measures how much room the mirror takes, and evicts old versions to make more.
//!
//! Both are slow on a large mirror, and a full mirror is asked for room by one build after another. So what has been
//! found out is trusted for a while. The longer it took to find out, the longer it is trusted.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use crate::data::store::StoreError;
use crate::data::{DataDir, garbage};
use crate::disk::unblock;

/// A measurement is trusted for this many times as long as it took, so measuring takes about a fiftieth of the time.
const TRUST_FACTOR: u32 = 50;

/// What has been found out, and is not worth finding out again yet.
#[derive(Default)]
pub(super) struct Measurements {
    /// Until when the blobs are not added up again.
    blobs_trusted_until: Option<Instant>,
    /// Left by the last eviction that was rolled back.
    eviction_ceiling: Option<EvictionCeiling>,
    /// The total at the last [`DataDir::enforce_quota`].
    last_used: u64,
}

/// The most that evicting could free.
#[derive(Clone, Copy)]
struct EvictionCeiling {
    bytes: u64,
    trusted_until: Instant,
}

/// Whether to evict when that does not reach the goal.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum EvictionRule {
    /// For a build. History would be lost for nothing if the build had to wait anyway.
    OnlyIfEnough,
    /// For a mirror that is over its quota already.
    WhateverHelps,
}

impl DataDir {
    /// The size of the blob store, and then that of the sites' files.
    pub async fn used_space(&self) -> Result<(u64, u64), StoreError> {
        let blobs = self.blobs.clone();
        let blobs_size = unblock(move || blobs.total_size()).await?;
        let files_size = self.store.space.files_size().await?;
        Ok((blobs_size, files_size))
    }

    /// All that counts against the quota.
    pub(super) async fn used_and_claimed(&self) -> Result<u64, StoreError> {
        let (blobs_size, files_size) = self.used_space().await?;
        Ok(blobs_size + files_size + self.quota.claimed.load(Relaxed))
    }

    /// Evicts what it can while the mirror is over `max`, and retries the waiting sites if room has come free.
    pub async fn enforce_quota(self: &Arc<Self>, max: u64) -> Result<(), StoreError> {
        let mut measurements = self.quota.measurements.lock().await;
        let is_any_site_waiting = !self.quota.waiting().is_empty();
        if is_any_site_waiting {
            self.measure_blobs_if_due(&mut measurements).await?;
        }

        let used = self
            .make_room(&mut measurements, max, EvictionRule::WhateverHelps)
            .await?;
        let has_room_come_free = used < measurements.last_used;
        measurements.last_used = used;

        if has_room_come_free {
            measurements.eviction_ceiling = None;
            let sites = self.quota.next_to_wake();
            self.store.space.retry_sites(sites).await?;
        }
        Ok(())
    }

    /// Tries to bring [`Self::used_and_claimed`] down to `goal`. Returns what it is afterwards.
    ///
    /// Garbage goes first, since removing it loses nothing. Versions are evicted only for what is then still over.
    pub(super) async fn make_room(
        self: &Arc<Self>,
        measurements: &mut Measurements,
        goal: u64,
        rule: EvictionRule,
    ) -> Result<u64, StoreError> {
        let used = self.used_and_claimed().await?;
        if used <= goal {
            return Ok(used);
        }

        let least_worth_freeing = match rule {
            EvictionRule::OnlyIfEnough => used - goal,
            EvictionRule::WhateverHelps => 1,
        };
        if let Some(ceiling) = measurements.eviction_ceiling
            && ceiling.bytes < least_worth_freeing
            && Instant::now() < ceiling.trusted_until
        {
            return Ok(used);
        }

        let started = Instant::now();
        self.measure_blobs_if_due(measurements).await?;
        let collected = garbage::collect(self, garbage::CollectionOptions::default()).await?;
        // While an export is reading the blob store, evicting would lose history and free nothing.
        if collected.was_locked || self.blobs.is_locked()? {
            return self.used_and_claimed().await;
        }

        let excess = self.used_and_claimed().await?.saturating_sub(goal);
        match self.evict(excess, rule).await? {
            Eviction::Committed => {
                // Evicting only ends the versions. Their blobs go with the next collection.
                garbage::collect(self, garbage::CollectionOptions::default()).await?;
            }
            Eviction::RolledBack { could_free } => {
                measurements.eviction_ceiling = Some(EvictionCeiling {
                    bytes: could_free,
                    trusted_until: trusted_until(started),
                });
            }
        }
        self.used_and_claimed().await
    }

    /// Ends the oldest evictable versions, until that leaves `excess` bytes of blobs unused.
    ///
    /// Versions share blobs, so what ending one frees depends on which others have ended. They are therefore ended
    /// one by one in a transaction, which is rolled back if the sum does not satisfy `rule`.
    async fn evict(&self, excess: u64, rule: EvictionRule) -> Result<Eviction, StoreError> {
        let mut freed = 0;
        let mut evicted = Vec::new();
        let mut collection = self.store.space.begin_collection().await?;

        for version in collection.evictable_versions().await? {
            if freed >= excess {
                break;
            }
            if let Some(unused_blobs) = collection.evict(&version).await? {
                freed += self.size_of_blobs(unused_blobs).await;
                evicted.push(version);
            }
        }

        let is_enough = freed >= excess;
        let is_welcome_anyway = rule == EvictionRule::WhateverHelps && freed > 0;
        if is_enough || is_welcome_anyway {
            collection.commit().await?;
            self.quota.note_evictions(evicted);
            Ok(Eviction::Committed)
        } else {
            drop(collection);
            Ok(Eviction::RolledBack { could_free: freed })
        }
    }

    /// Adds up the blobs again, because another process may have removed some.
    async fn measure_blobs_if_due(&self, measurements: &mut Measurements) -> Result<(), StoreError> {
        if let Some(until) = measurements.blobs_trusted_until
            && Instant::now() <= until
        {
            return Ok(());
        }

        let blobs = self.blobs.clone();
        let started = Instant::now();
        unblock(move || blobs.measure()).await?;
        measurements.blobs_trusted_until = Some(trusted_until(started));
        Ok(())
    }
}

/// How [`DataDir::evict`] ended.
enum Eviction {
    Committed,
    RolledBack { could_free: u64 },
}

/// Until when to trust a measurement that began at `started` and has just ended.
fn trusted_until(started: Instant) -> Instant {
    Instant::now() + started.elapsed() * TRUST_FACTOR
}
