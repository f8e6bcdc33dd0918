//! `--max-total-size`: the bound on the blobs and files of the whole mirror.
//!
//! A build takes a [`Claim`] on room before it downloads, and enlarges it as it decodes. If there is too little,
//! `room` evicts the old versions of unnamed sites. If that would not be enough, none is evicted, and the build waits.
//! [`Quota`] holds what all builds share: the sum of their claims, and the list of the sites that wait.
//!
//! A site is *named* if it has ever been given as a target, or has a domain of the operator's. Named sites never lose
//! history to make room, and get any room that comes free before the others.

mod claim;
mod room;

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytesize::ByteSize;

pub use self::claim::Claim;
use self::room::Measurements;
use super::store::{Evictable, SiteId, StoreError};

/// How many of the waiting sites are tried again each time that room comes free.
const WAKE_AT_ONCE: usize = 64;

/// Why a build did not get the room that it asked for.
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

/// The state that all claims share. It is kept only in memory.
#[derive(Default)]
pub struct Quota {
    /// The sum of all claims, in bytes.
    claimed: AtomicU64,
    /// The sites that were refused, by id.
    waiting: Mutex<HashMap<SiteId, RefusedClaim>>,
    /// The versions that this process has evicted, if it has been asked to remember them.
    evicted: Mutex<Option<Vec<Evictable>>>,
    /// Held while room is being granted, so that two builds are not given the same room.
    measurements: tokio::sync::Mutex<Measurements>,
}

/// What a waiting site asked for.
#[derive(Clone, Copy)]
struct RefusedClaim {
    /// The size of its files, as far as that was known.
    files: u64,
    /// The bytes that it needed on top of what it held.
    needed: u64,
    is_named: bool,
}

impl Quota {
    /// Call this when a site no longer needs to be built.
    pub fn stop_waiting(&self, site_id: SiteId) {
        self.waiting().remove(&site_id);
    }

    /// After this call, evictions are kept for [`Self::take_evicted`] instead of being logged.
    pub fn remember_evictions(&self) {
        *self.evicted() = Some(Vec::new());
    }

    /// Returns the versions that had to make room. Later evictions are logged again.
    pub fn take_evicted(&self) -> Vec<Evictable> {
        self.evicted().take().unwrap_or_default()
    }

    fn note_evictions(&self, versions: Vec<Evictable>) {
        if let Some(remembered) = self.evicted().as_mut() {
            remembered.extend(versions);
            return;
        }
        for version in versions {
            tracing::info!(site = %version.site, "evicted version {} (--max-total-size)", version.number);
        }
    }

    /// The room that named sites are waiting for, and that other sites may therefore not take.
    fn needed_by_named_sites(&self, max: u64) -> u64 {
        let mut total: u64 = 0;
        for refused in self.waiting().values() {
            // A site that is larger than the whole quota would otherwise keep all others waiting for ever.
            let could_fit = refused.needed <= max;
            if refused.is_named && could_fit {
                total = total.saturating_add(refused.needed);
            }
        }
        total
    }

    /// The waiting sites to try again first: named ones before the others, and then those that need least.
    fn next_to_wake(&self) -> Vec<SiteId> {
        let mut waiting: Vec<(SiteId, RefusedClaim)> = self.waiting().clone().into_iter().collect();
        waiting.sort_unstable_by_key(|(id, refused)| (!refused.is_named, refused.needed, *id));
        waiting.into_iter().take(WAKE_AT_ONCE).map(|(id, _)| id).collect()
    }

    fn evicted(&self) -> MutexGuard<'_, Option<Vec<Evictable>>> {
        self.evicted.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn waiting(&self) -> MutexGuard<'_, HashMap<SiteId, RefusedClaim>> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
