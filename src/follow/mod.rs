//! From the network to SQLite: keeps each followed account's wisp records, status and handle current.
//!
//! An event is only a hint, and the account's own PDS has the last word. So the work is split between loops that
//! notice that something may have changed, and one that finds out:
//!
//! | Loop | Does |
//! |---|---|
//! | `stream` | reads the chosen source, and puts the few events that matter into the `inbox` |
//! | `ingest` | stores what it can prove from an event alone, and queues the account for resync if it cannot |
//! | `resync` | checks one queued account against its DID document and its PDS |
//! | `reconcile` | queues accounts for resync although no event has named them |
//! | `discovery` | finds the accounts of the whole network |
//! | `labeler` | stores the labels that hide an account or a site |
//! | `audit_logs` | fetches the history of each account's keys, for archives |
//!
//! [`Loops::new`] connects them, and the daemon starts them. Nothing here touches the served tree. Storing a change
//! queues the sites that it affects in SQLite, where the builder finds them.

mod audit_logs;
mod discovery;
mod inbox;
mod ingest;
mod labeler;
mod reconcile;
mod resync;
mod shared;
mod stream;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use url::Url;

pub use discovery::{DirectoryError, Discovery};
pub use labeler::{LabelFollower, expire_labels};
pub use shared::Metrics;

use self::audit_logs::AuditLogs;
use self::ingest::Ingest;
use self::reconcile::Reconciler;
use self::resync::Resyncer;
use self::shared::{KnownAccounts, Shared};
use self::stream::StreamReader;
use crate::atproto::Did;
use crate::atproto::identity::Resolver;
use crate::data::blobs::Blobs;
use crate::data::store::{Exclusion, Scope, Store, StoreError};
use crate::limit::Limits;
use crate::work::{Heartbeats, Mode};

/// Where the daemon hears of changes. Whichever it is, a change needs the same proof.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum EventSource {
    /// The firehose of one of [`FollowConfig::relays`].
    Relay,
    /// The followed accounts' own hosts.
    Pds,
    /// One of these Jetstream servers, which are in order of preference.
    Jetstream(Vec<Url>),
}

/// The options that say what is followed, and through which servers.
#[derive(Clone, Debug)]
pub struct FollowConfig {
    pub mode: Mode,
    pub scope: Scope,
    pub exclusions: Vec<Exclusion>,
    pub labelers: Vec<Did>,
    /// The values of the labels that hide their subject, such as `!takedown`.
    pub hide_labels: Vec<String>,
    pub source: EventSource,
    /// The relays in order of preference. There is always at least one.
    pub relays: Vec<Url>,
    /// The host that lists the accounts which have wisp records.
    pub directory: Url,
    /// How long a server may show no life before its connection is given up.
    pub stall_timeout: Duration,
    /// Every account is resynced once in this time, even if no event names it.
    pub reconcile_every: Duration,
    pub limits: Limits,
}

impl FollowConfig {
    fn is_whole_network(&self) -> bool {
        matches!(self.scope, Scope::Network)
    }
}

/// This module's loops, connected to each other and not yet started.
pub struct Loops {
    pub stream: StreamReader,
    pub ingest: Ingest,
    pub resyncer: Arc<Resyncer>,
    pub reconciler: Reconciler,
    pub labelers: Vec<Arc<LabelFollower>>,
    pub audit_logs: AuditLogs,
    /// Only a mirror of the whole network has to find its accounts.
    pub discovery: Option<Discovery>,
}

impl Loops {
    /// Each loop keeps only the parts of `store` that it uses. `scratch` provides the temporary file that holds a
    /// whole repository while it is read.
    pub async fn new(
        store: &Store,
        scratch: Blobs,
        resolver: Arc<Resolver>,
        config: FollowConfig,
        metrics: &Arc<Metrics>,
        heartbeats: &Heartbeats,
    ) -> Result<Self, StoreError> {
        let known_dids = store.accounts.known_dids().await?;
        let shared = Shared {
            config: Arc::new(config),
            known: Arc::new(KnownAccounts::new(known_dids)),
            triggers: Arc::default(),
            metrics: metrics.clone(),
        };
        let config = &shared.config;
        let client = resolver.client().clone();

        // Resyncs put their questions to the relay that the stream has connected to. Until then they ask the first.
        let first_relay = config.relays.first().unwrap_or(&config.directory);
        let (relay_sender, relay_receiver) = watch::channel(first_relay.clone());

        let (inbox, events) = inbox::channel();
        let ingest = Ingest::new(store, &shared, events, heartbeats.register("ingest"));

        let labelers: Vec<_> = config
            .labelers
            .iter()
            .map(|did| Arc::new(LabelFollower::new(did, store, &resolver, config)))
            .collect();
        let audit_logs = AuditLogs::new(store, &resolver);
        let resyncer = Resyncer::new(store, &shared, scratch, resolver, relay_receiver, labelers.clone());
        let reconciler = Reconciler::new(store, &shared);
        let discovery = if config.is_whole_network() {
            Some(Discovery::new(store, &shared, client.clone()))
        } else {
            None
        };
        let stream = StreamReader::new(store, &shared, client, inbox, relay_sender, heartbeats.clone());

        Ok(Self {
            stream,
            ingest,
            resyncer: Arc::new(resyncer),
            reconciler,
            labelers,
            audit_logs,
            discovery,
        })
    }
}
