//! Signs of life, from which the daemon tells that a loop is stuck or a server is silent.
//!
//! Loops run at very different paces, so no one timeout suits them all. Instead, each beat says when the next is due.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant};

use crate::clock;

/// The signs of life of one loop or one connection.
pub struct Heartbeat {
    name: &'static str,
    start: Instant,
    /// When the next beat is due, in milliseconds since `start`.
    due_at: AtomicI64,
}

impl Heartbeat {
    /// Shows life, and says how soon the next beat is due. `Duration::MAX` suits a loop that waits for another.
    pub fn beat(&self, next_within: Duration) {
        let due_at = self.start.elapsed().saturating_add(next_within);
        self.due_at.store(clock::millis(due_at), Relaxed);
    }

    /// Zero if the next beat is not due yet.
    fn overdue_by(&self) -> Duration {
        let due_at = self.due_at.load(Relaxed);
        let now = clock::millis(self.start.elapsed());
        clock::between(due_at, now)
    }
}

/// A set of heartbeats. Clones share it.
#[derive(Clone, Default)]
pub struct Heartbeats(Arc<Mutex<Vec<Weak<Heartbeat>>>>);

impl Heartbeats {
    /// The heartbeat is due at once, and is watched until it is dropped.
    pub fn register(&self, name: &'static str) -> Arc<Heartbeat> {
        let heartbeat = Arc::new(Heartbeat {
            name,
            start: Instant::now(),
            due_at: AtomicI64::new(0),
        });

        let mut watched = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        watched.retain(|other| other.strong_count() > 0);
        watched.push(Arc::downgrade(&heartbeat));
        heartbeat
    }

    /// The longest delay of any of them, and its name.
    pub fn most_overdue(&self) -> Option<(Duration, &'static str)> {
        let watched = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        watched
            .iter()
            .filter_map(Weak::upgrade)
            .map(|heartbeat| (heartbeat.overdue_by(), heartbeat.name))
            .max()
    }
}
