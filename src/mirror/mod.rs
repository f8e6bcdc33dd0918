//! The loops. SQLite says what should be on disk, and the builder makes the disk agree.
//!
//! `stream` feeds `ingest`; `reconcile` and `ingest` queue accounts for `resync`; both of those
//! queue sites for `build`; `scheduler` runs the two queues; `upkeep` and `garbage` tidy.

mod build;
mod data_dir;
mod download;
mod error;
pub mod garbage;
mod handle;
mod health;
mod ingest;
mod lanes;
mod listing;
mod metrics;
mod plan;
pub mod publish;
mod reconcile;
mod relay_status;
mod resync;
mod scheduler;
mod staging;
mod stream;
mod upkeep;

use std::collections::HashSet;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use url::Url;

pub use data_dir::DataDir;
pub use error::{BuildError, MirrorError};

use crate::atproto::Did;
use crate::atproto::http::Client;
use crate::atproto::identity::Resolver;
use crate::limit::Limits;
use crate::store::{Queue, Retention, Scope};

/// How often `sync` tries an account or a site that makes no progress.
pub const SYNC_ATTEMPTS: u32 = 4;
/// How long a stopping daemon may take to store the events that it has read.
const DRAIN_TIME: Duration = Duration::from_secs(2);

/// Where the daemon hears of changes. The proofs are the same for each.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    Relay,
    /// The followed accounts' own hosts.
    Pds,
    /// In order of preference.
    Jetstream(Vec<Url>),
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub source: Source,
    /// In order of preference; never empty.
    pub relays: Vec<Url>,
    pub directory: Url,
    pub settle: Duration,
    pub stall_timeout: Duration,
    pub reconcile_every: Duration,
    pub limits: Limits,
    pub retention: Retention,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Follows the stream until stopped.
    Daemon,
    /// Catches up once.
    Once,
    /// Makes the disk agree with the database, without the network.
    Offline,
}

impl Mode {
    fn max_attempts(self) -> u32 {
        if self == Self::Daemon { u32::MAX } else { SYNC_ATTEMPTS }
    }
}

pub struct Mirror {
    pub data: Arc<DataDir>,
    settings: Settings,
    scope: Scope,
    mode: Mode,
    client: Arc<Client>,
    resolver: Resolver,
    /// Every account in the database, so that the stream can skip the rest without a query.
    known: RwLock<HashSet<Box<str>>>,
    /// The relay that is, or was last, connected.
    relay: watch::Sender<Url>,
    /// Events may have been lost.
    gap: Notify,
    /// The directory may list accounts that we lack.
    relist: Notify,
    hosts_changed: Notify,
    links_changed: Notify,
    may_have_garbage: Notify,
    backfill_queued: CancellationToken,
    health: health::Health,
    metrics: metrics::Metrics,
    resyncs: resync::Shared,
    builds: build::Shared,
    downloads: download::Downloads,
}

impl Mirror {
    pub async fn open(
        data: Arc<DataDir>,
        settings: Settings,
        scope: Scope,
        mode: Mode,
        client: Arc<Client>,
        resolver: Resolver,
    ) -> Result<Arc<Self>, MirrorError> {
        if mode != Mode::Offline {
            data.store.follow(&scope, settings.retention).await?;
        }
        data.store.resume_builds().await?;
        let known = data.store.known_dids().await?.into_iter().map(String::into_boxed_str).collect();
        Ok(Arc::new(Self {
            relay: watch::Sender::new(settings.relays.first().unwrap_or(&settings.directory).clone()),
            known: RwLock::new(known),
            data,
            settings,
            scope,
            mode,
            client,
            resolver,
            gap: Notify::new(),
            relist: Notify::new(),
            hosts_changed: Notify::new(),
            links_changed: Notify::new(),
            may_have_garbage: Notify::new(),
            backfill_queued: CancellationToken::new(),
            health: health::Health::default(),
            metrics: metrics::Metrics::default(),
            resyncs: resync::Shared::default(),
            builds: build::Shared::default(),
            downloads: download::Downloads::default(),
        }))
    }

    /// Backfills, and follows the stream until `stop`.
    pub async fn run(self: &Arc<Self>, stop: &CancellationToken) -> Result<(), MirrorError> {
        let (inbox, events) = ingest::channel();
        let mut intake = JoinSet::new();
        let (reader, stop_reading) = (self.clone(), stop.child_token());
        let _on_failure = stop_reading.clone().drop_guard();
        intake.spawn_blocking(move || stream::run(reader, inbox, stop_reading));
        intake.spawn(ingest::run(self.clone(), events));
        let mut loops = self.start_workers();
        loops.spawn(reconcile::after_gaps(self.clone()));
        loops.spawn(reconcile::periodically(self.clone()));
        loops.spawn(reconcile::poll_forever(self.clone()));
        loops.spawn(upkeep::audit_forever(self.clone()));
        loops.spawn(upkeep::collect_forever(self.clone()));
        if matches!(self.scope, Scope::Network) {
            loops.spawn(reconcile::discover_forever(self.clone()));
        }
        tokio::select! {
            biased;
            () = stop.cancelled() => {}
            error = first_failure(&mut intake) => return Err(error),
            error = first_failure(&mut loops) => return Err(error),
        }
        loops.shutdown().await;
        if tokio::time::timeout(DRAIN_TIME, async { while intake.join_next().await.is_some() {} }).await.is_err() {
            tracing::debug!("stopping with events unstored; the next start reads them again");
        }
        Ok(())
    }

    /// Catches up once. Gives why the directory could not be listed, if so; the store has the rest.
    pub async fn sync(self: &Arc<Self>) -> Result<Option<MirrorError>, MirrorError> {
        let store = &self.data.store;
        if self.mode == Mode::Once {
            // Across the network, what failed throughout the last run is most likely on a dead host.
            let head_start = if matches!(self.scope, Scope::Network) { SYNC_ATTEMPTS - 1 } else { 0 };
            store.reset_attempts(SYNC_ATTEMPTS, head_start).await?;
            store.reconcile(0, 1, Duration::ZERO).await?;
        }
        upkeep::audit(self).await?;
        let mut loops = self.start_workers();
        let catch_up = async {
            let unlisted = match self.scope {
                Scope::Network => reconcile::discover_with_retries(self).await.err(),
                Scope::Targets(_) => None,
            };
            self.caught_up().await.map(|()| unlisted)
        };
        let unlisted = tokio::select! {
            caught_up = catch_up => caught_up?,
            error = first_failure(&mut loops) => return Err(error),
        };
        loops.shutdown().await;
        if self.mode == Mode::Once {
            garbage::collect(&self.data, garbage::Chores { sweeps: true, ..Default::default() }).await?;
        }
        upkeep::finish(&self.data).await?;
        Ok(unlisted)
    }

    /// Waits until the daemon has looked at every account that it knew of at its start.
    pub async fn backfilled(&self) -> Result<(), MirrorError> {
        self.backfill_queued.cancelled().await;
        self.caught_up().await
    }

    /// Waits until nothing is left to do but retry what keeps failing.
    async fn caught_up(&self) -> Result<(), MirrorError> {
        let mut changes = self.data.store.changes();
        while self.data.store.has_backlog(SYNC_ATTEMPTS, self.mode != Mode::Offline).await?
            && changes.changed().await.is_ok()
        {
            // A backfill writes thousands of times a second.
            tokio::time::sleep(Duration::from_millis(10)).await;
            changes.mark_unchanged();
        }
        Ok(())
    }

    pub fn has_heard_a_pds(&self) -> bool {
        self.resyncs.has_heard_a_pds.load(std::sync::atomic::Ordering::Relaxed)
    }

    /// How many blobs this process has downloaded, and their size.
    pub fn downloaded(&self) -> (u64, u64) {
        (self.metrics.blobs.get(), self.metrics.blob_bytes.get())
    }

    fn start_workers(self: &Arc<Self>) -> JoinSet<Result<(), MirrorError>> {
        let mut loops = JoinSet::new();
        if self.mode != Mode::Offline {
            loops.spawn(scheduler::run(self.clone(), Queue::Accounts, resync::run));
        }
        loops.spawn(scheduler::run(self.clone(), Queue::Sites, build::run));
        loops.spawn(upkeep::keep_links(self.clone()));
        loops.spawn(upkeep::remove_retired_trees(self.clone()));
        loops
    }

    fn knows(&self, did: &str) -> bool {
        self.known.read().unwrap_or_else(PoisonError::into_inner).contains(did)
    }

    fn set_known(&self, did: &Did, is_known: bool) {
        let mut known = self.known.write().unwrap_or_else(PoisonError::into_inner);
        if is_known {
            known.insert(did.as_str().into());
        } else {
            known.remove(did.as_str());
        }
    }
}

/// The loops do not end by themselves, so a process that has lost one must not carry on.
async fn first_failure(loops: &mut JoinSet<Result<(), MirrorError>>) -> MirrorError {
    match loops.join_next().await {
        Some(Ok(Err(error))) => error,
        Some(Err(panic)) => MirrorError::Internal(panic.to_string()),
        Some(Ok(Ok(()))) | None => MirrorError::Internal("a loop ended".into()),
    }
}
