//! The three small things that the loops of `follow` share in memory.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{PoisonError, RwLock};

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::Notify;

use crate::atproto::Did;
use crate::work::{Failures, Heartbeats};

/// The DID of every account in the database, so that the stream can skip the others without a query.
pub struct KnownAccounts(RwLock<HashSet<Box<str>>>);

impl KnownAccounts {
    pub fn new(dids: Vec<String>) -> Self {
        Self(RwLock::new(dids.into_iter().map(String::into_boxed_str).collect()))
    }

    pub fn contains(&self, did: &str) -> bool {
        self.0.read().unwrap_or_else(PoisonError::into_inner).contains(did)
    }

    pub fn len(&self) -> usize {
        self.0.read().unwrap_or_else(PoisonError::into_inner).len()
    }

    pub fn insert(&self, did: &Did) {
        self.0
            .write()
            .unwrap_or_else(PoisonError::into_inner)
            .insert(did.as_str().into());
    }

    pub fn remove(&self, did: &Did) {
        self.0
            .write()
            .unwrap_or_else(PoisonError::into_inner)
            .remove(did.as_str());
    }
}

/// Reasons to check the whole network again.
#[derive(Default)]
pub struct Triggers {
    /// The stream may have lost events, so every account needs a resync.
    pub gap: Notify,
    /// The directory may list accounts that we lack.
    pub relist: Notify,
}

/// What `follow` tells the daemon about how it is doing.
#[derive(Default)]
pub struct Metrics {
    pub frames: Counter,
    pub stream_bytes: Counter,
    pub lag_seconds: Gauge<f64, AtomicU64>,
    pub gaps: Counter,
    pub failures: Failures,
    /// One for each stream. It beats whenever the server shows life, so its delay is the server's silence.
    pub servers: Heartbeats,
    /// Whether ingest's last write to the database failed.
    pub cannot_store: AtomicBool,
    /// Whether any PDS has answered this process. If none has, the fault is most likely at our end.
    pub has_heard_a_pds: AtomicBool,
}
