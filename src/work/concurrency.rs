//! Limits on how many tasks may do one thing at the same time.
//!
//! A task takes a [`Permit`] before it starts, and holds it until it is done.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Counts against its limit until it is dropped.
pub struct Permit {
    /// `None` only if the semaphore was closed, which nothing does.
    _held: Option<OwnedSemaphorePermit>,
}

/// A semaphore that cannot be closed, so that waiting for it cannot fail. Waiters are served in order.
pub struct ConcurrencyLimit(Arc<Semaphore>);

impl ConcurrencyLimit {
    pub fn new(permits: usize) -> Self {
        Self(Arc::new(Semaphore::new(permits)))
    }

    pub async fn acquire(&self) -> Permit {
        let semaphore = self.0.clone();
        let acquired = semaphore.acquire_owned().await;
        Permit { _held: acquired.ok() }
    }

    /// Returns `None` instead of waiting.
    pub fn try_acquire(&self) -> Option<Permit> {
        let semaphore = self.0.clone();
        let held = semaphore.try_acquire_owned().ok()?;
        Some(Permit { _held: Some(held) })
    }
}

/// A separate limit for each key, such as a host or an account, so that a slow one delays only its own work.
pub struct KeyedConcurrencyLimit<K> {
    permits_per_key: usize,
    /// Weak, so that a key's limit is freed with its last permit.
    limits: Mutex<HashMap<K, Weak<Semaphore>>>,
}

impl<K: Hash + Eq> KeyedConcurrencyLimit<K> {
    pub fn new(permits_per_key: usize) -> Self {
        Self {
            permits_per_key,
            limits: Mutex::default(),
        }
    }

    pub async fn acquire(&self, key: K) -> Permit {
        self.limit_for(key).acquire().await
    }

    pub fn try_acquire(&self, key: K) -> Option<Permit> {
        self.limit_for(key).try_acquire()
    }

    /// Returns the limit that the key's other users share, or a new one if it has none.
    fn limit_for(&self, key: K) -> ConcurrencyLimit {
        let mut limits = self.limits.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(semaphore) = limits.get(&key).and_then(Weak::upgrade) {
            return ConcurrencyLimit(semaphore);
        }

        prune_if_full(&mut limits, |limit| limit.strong_count() > 0);
        let limit = ConcurrencyLimit::new(self.permits_per_key);
        limits.insert(key, Arc::downgrade(&limit.0));
        limit
    }
}

/// Drops unused entries just before the map would grow. That bounds its size at a constant cost per insertion.
pub(super) fn prune_if_full<K: Hash + Eq, V>(map: &mut HashMap<K, V>, is_in_use: impl Fn(&V) -> bool) {
    if map.len() == map.capacity() {
        map.retain(|_, value| is_in_use(value));
        // Without room to spare, a map whose entries are nearly all in use would be searched at every insertion.
        map.reserve(map.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_at_its_limit_blocks_no_other_and_unused_ones_are_forgotten() {
        let limit = KeyedConcurrencyLimit::new(1);
        let _held = limit.try_acquire(0).unwrap();

        for other_key in 1..1000 {
            assert!(limit.try_acquire(other_key).is_some());
        }

        assert!(limit.try_acquire(0).is_none());
        assert!(limit.limits.lock().unwrap().len() < 20);
    }
}
