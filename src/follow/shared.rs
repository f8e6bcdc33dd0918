//! The few things that the loops of `follow` share in memory. A crash may lose all of them, since every start reads
//! the accounts from the database and checks each again.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::Notify;

use super::FollowConfig;
use crate::atproto::Did;
use crate::work::{Failures, Heartbeats};

/// What each loop's constructor is offered. A loop keeps only the fields that it uses.
pub struct Shared {
    pub config: Arc<FollowConfig>,
    pub known: Arc<KnownAccounts>,
    pub triggers: Arc<Triggers>,
    pub metrics: Arc<Metrics>,
}

/// The DID of every account in the database, so that the stream can skip the others without a query.
pub struct KnownAccounts(RwLock<HashSet<Box<str>>>);

impl KnownAccounts {
    pub fn new(dids: Vec<String>) -> Self {
        let dids = dids.into_iter().map(String::into_boxed_str).collect();
        Self(RwLock::new(dids))
    }

    /// Takes plain text, so that the stream need not parse the DID of a frame that it drops.
    pub fn contains(&self, did: &str) -> bool {
        self.read().contains(did)
    }

    pub fn len(&self) -> usize {
        self.read().len()
    }

    pub fn insert(&self, did: &Did) {
        self.write().insert(did.as_str().into());
    }

    pub fn remove(&self, did: &Did) {
        self.write().remove(did.as_str());
    }

    fn read(&self) -> RwLockReadGuard<'_, HashSet<Box<str>>> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, HashSet<Box<str>>> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Reasons to check the whole network again.
///
/// A notification is remembered until its loop is ready for it, and several that come meanwhile count as one.
#[derive(Default)]
pub struct Triggers {
    /// The stream may have lost events, so every account needs a resync. `reconcile` waits for this.
    pub gap: Notify,
    /// The directory may list accounts that we lack. `discovery` waits for this.
    pub relist: Notify,
}

/// What `follow` tells the daemon about how it is doing.
#[derive(Default)]
pub struct Metrics {
    pub frames: Counter,
    pub stream_bytes: Counter,
    /// How old a recent event was when it was read.
    pub lag_seconds: Gauge<f64, AtomicU64>,
    /// How often the stream may have lost events.
    pub gaps: Counter,
    pub failures: Failures,
    /// One heartbeat for each stream. It beats whenever the server shows life, so its delay is the server's silence.
    pub servers: Heartbeats,
    /// Whether ingest's last write to the database failed.
    pub cannot_store: AtomicBool,
    /// Whether any PDS has answered this process. If none has, the fault is most likely at our end.
    pub has_heard_a_pds: AtomicBool,
}
