//! A few places for each host or account, so that a slow one queues only its own work.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Work that holds more bytes of records than this in memory takes turns in a narrow lane.
pub const HEAVY: u64 = 4 << 20;

/// Held for as long as the work lasts.
pub struct Place {
    _permit: Option<OwnedSemaphorePermit>,
}

pub struct Lanes<K, const WIDTH: usize>(Mutex<HashMap<K, Weak<Semaphore>>>);

/// One lane for everybody.
pub type Lane<const WIDTH: usize> = Lanes<(), WIDTH>;

impl<K, const WIDTH: usize> Default for Lanes<K, WIDTH> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Hash + Eq, const WIDTH: usize> Lanes<K, WIDTH> {
    /// First come, first served.
    pub async fn enter(&self, key: K) -> Place {
        // Fails only for a closed semaphore, and these are never closed.
        Place { _permit: self.lane(key).acquire_owned().await.ok() }
    }

    pub fn try_enter(&self, key: K) -> Option<Place> {
        self.lane(key).try_acquire_owned().ok().map(|permit| Place { _permit: Some(permit) })
    }

    fn lane(&self, key: K) -> Arc<Semaphore> {
        let mut lanes = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(lane) = lanes.get(&key).and_then(Weak::upgrade) {
            return lane;
        }
        if lanes.len() == lanes.capacity() {
            lanes.retain(|_, lane| lane.strong_count() > 0);
            let in_use = lanes.len();
            lanes.reserve(in_use);
        }
        let lane = Arc::new(Semaphore::new(WIDTH));
        lanes.insert(key, Arc::downgrade(&lane));
        lane
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_lane_blocks_no_other_and_unused_ones_are_forgotten() {
        let lanes = Lanes::<u32, 1>::default();
        let _held = lanes.try_enter(0).unwrap();
        assert!((1..1000).all(|key| lanes.try_enter(key).is_some()));
        assert!(lanes.try_enter(0).is_none());
        assert!(lanes.0.lock().unwrap().len() < 20);
    }
}
