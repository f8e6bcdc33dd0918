//! From the network to SQLite: keeps each followed account's wisp records, status and handle current.
//!
//! `stream` reads the chosen source and passes the few events that matter to `ingest`, which stores what
//! it can prove. Any doubt about an account queues it for `resync`, which asks its PDS. `reconcile` and
//! `discovery` queue accounts that no event has named. `labeler` follows the labelers.
//!
//! Nothing here touches the served tree. Storing a change queues the sites that it affects in SQLite.

mod audit_logs;
mod discovery;
mod handle;
mod inbox;
mod ingest;
mod labeler;
mod listing;
mod reconcile;
mod relay_status;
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
use self::shared::{KnownAccounts, Triggers};
use self::stream::StreamReader;
use crate::atproto::Did;
use crate::atproto::identity::Resolver;
use crate::data::blobs::Blobs;
use crate::data::store::{Exclusion, Scope, Store, StoreError};
use crate::limit::Limits;
use crate::work::{Heartbeats, Mode};

/// Where the daemon hears of changes. The proofs are the same for each.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum EventSource {
    Relay,
    /// The followed accounts' own hosts.
    Pds,
    /// In order of preference.
    Jetstream(Vec<Url>),
}

#[derive(Clone, Debug)]
pub struct FollowConfig {
    pub mode: Mode,
    pub scope: Scope,
    pub exclusions: Vec<Exclusion>,
    pub labelers: Vec<Did>,
    /// The values of the labels that hide.
    pub hide_labels: Vec<String>,
    pub source: EventSource,
    /// In order of preference; never empty.
    pub relays: Vec<Url>,
    /// The host that lists the accounts which have wisp records.
    pub directory: Url,
    pub stall_timeout: Duration,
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
    /// `scratch` only holds a whole repository while it is read.
    pub async fn new(
        store: &Arc<Store>,
        scratch: Blobs,
        resolver: Arc<Resolver>,
        settings: FollowConfig,
        metrics: &Arc<Metrics>,
        heartbeats: &Heartbeats,
    ) -> Result<Self, StoreError> {
        let (known, triggers) = (
            Arc::new(KnownAccounts::new(store.accounts.known_dids().await?)),
            Arc::<Triggers>::default(),
        );
        let (settings, client) = (Arc::new(settings), resolver.client().clone());
        let (connected_relay, relay) = watch::channel(settings.relays.first().unwrap_or(&settings.directory).clone());
        let (ingest, inbox) = Ingest::new(store, &settings, &triggers, metrics, heartbeats.register("ingest"));
        let labelers = Vec::from_iter(
            settings
                .labelers
                .iter()
                .map(|did| Arc::new(LabelFollower::new(did, store, &resolver, &settings))),
        );
        let audit_logs = AuditLogs::new(store, &resolver);
        let resyncer = Resyncer::new(store, scratch, resolver, relay, &settings, &known, metrics);
        Ok(Self {
            ingest,
            audit_logs,
            resyncer: Arc::new(resyncer.asking(labelers.clone())),
            labelers,
            reconciler: Reconciler::new(store, &settings, &known, &triggers, metrics),
            discovery: settings
                .is_whole_network()
                .then(|| Discovery::new(store, &client, &settings, &triggers)),
            stream: StreamReader {
                store: store.clone(),
                metrics: metrics.clone(),
                heartbeats: heartbeats.clone(),
                batching: stream::Batching::default(),
                client,
                settings,
                known,
                inbox,
                triggers,
                connected_relay,
            },
        })
    }
}
