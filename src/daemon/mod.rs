//! Starts and stops the loops of `follow` and `build`, and reports on them. No other module knows them all.

mod metrics;
mod monitor;

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

pub use monitor::Monitor;

use crate::atproto::identity::Resolver;
use crate::build::{self, Builder, upkeep};
use crate::data::store::{Queue, Retention, Store, StoreError, Topic};
use crate::data::{DataDir, garbage};
use crate::follow::{self, DirectoryError};
use crate::work::{LoopError, Mode, QueueRunner, SYNC_ATTEMPTS};

/// How long a stopping daemon may take to store the events that it has read.
const DRAIN_TIME: Duration = Duration::from_secs(2);

type Tasks = JoinSet<Result<(), LoopError>>;

pub struct Settings {
    pub follow: follow::Settings,
    pub build: build::Settings,
    pub retention: Retention,
}

/// The loops for one data directory, ready to run until stopped or to catch up once.
pub struct Daemon {
    pub data: Arc<DataDir>,
    pub monitor: Arc<Monitor>,
    mode: Mode,
    follow: follow::Loops,
    builder: Arc<Builder>,
}

impl Daemon {
    /// Stores which accounts are followed, and queues what the last run left unfinished.
    pub async fn open(data: Arc<DataDir>, resolver: Resolver, settings: Settings) -> Result<Self, StoreError> {
        let (store, mode) = (&data.store, settings.follow.mode);
        if mode != Mode::Offline {
            store.follow(&settings.follow.scope, settings.retention).await?;
        }
        store.resume_builds().await?;
        let monitor = Arc::new(Monitor::new(store.clone(), settings.follow.stall_timeout));
        let (client, failures) = (resolver.client().clone(), monitor.follow.failures.clone());
        let builder = Arc::new(Builder::new(data.clone(), client, settings.build, monitor.downloads.clone(), failures));
        let follow =
            follow::Loops::new(store, data.blobs.clone(), resolver, settings.follow, &monitor.follow, &monitor.loops);
        Ok(Self { follow: follow.await?, data, monitor, mode, builder })
    }

    /// Backfills, and follows the stream until `stop`.
    pub async fn run(self, stop: &CancellationToken) -> Result<(), LoopError> {
        let mut loops = self.start_queues();
        let follow::Loops { stream, ingest, reconciler, discovery, .. } = self.follow;
        loops.spawn(warn_of_missing_targets(self.data.store.clone(), reconciler.backfill_queued.clone()));
        loops.spawn(reconciler.run());
        loops.extend(discovery.map(follow::Discovery::run));
        loops.spawn(upkeep::keep_auditing(self.data.clone()));
        loops.spawn(upkeep::collect_garbage(self.data.clone()));

        // These two are not aborted with the rest. They end by themselves once the last event is stored.
        let (mut intake, stop_reading) = (Tasks::new(), stop.child_token());
        let _stop_on_failure = stop_reading.clone().drop_guard();
        intake.spawn_blocking(move || stream.run(&stop_reading));
        intake.spawn(ingest.run());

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

    /// Catches up once. Returns why the directory could not be listed, if so. Other faults are in the database.
    pub async fn sync(self) -> Result<Option<DirectoryError>, LoopError> {
        let (store, discovery) = (&self.data.store, self.follow.discovery.as_ref());
        if self.mode == Mode::Once {
            // Across the network, what failed throughout the last run is most likely on a dead host.
            let initial_attempts = if discovery.is_some() { SYNC_ATTEMPTS - 1 } else { 0 };
            store.reset_attempts(SYNC_ATTEMPTS, initial_attempts).await?;
            store.reconcile(0, 1, Duration::ZERO).await?;
        }
        upkeep::audit(&self.data).await?;
        let mut loops = self.start_queues();
        let catch_up = async {
            let unlisted = match discovery {
                Some(discovery) => discovery.run_once().await.err(),
                None => None,
            };
            caught_up(store, self.mode).await.map(|()| unlisted)
        };
        let unlisted = tokio::select! {
            caught_up = catch_up => caught_up?,
            error = first_failure(&mut loops) => return Err(error),
        };
        loops.shutdown().await;
        if self.mode == Mode::Once {
            garbage::collect(&self.data, garbage::Options { sweeps: true, ..Default::default() }).await?;
        }
        upkeep::finish(&self.data).await?;
        Ok(unlisted)
    }

    /// Starts what every mode needs: the two queues, and the chores that follow a build.
    fn start_queues(&self) -> Tasks {
        let runner = |queue: Queue, name: &'static str| {
            QueueRunner::new(self.data.store.clone(), queue, self.mode, self.monitor.loops.register(name))
        };
        let (mut loops, resyncer, builder) = (Tasks::new(), self.follow.resyncer.clone(), self.builder.clone());
        if self.mode != Mode::Offline {
            loops.spawn(runner(Queue::Accounts, "resync").run(move |id, _| resyncer.clone().resync(id)));
        }
        loops.spawn(runner(Queue::Sites, "builder").run(move |id, cancel| builder.clone().build(id, cancel)));
        loops.spawn(upkeep::keep_links(self.data.clone()));
        loops.spawn(upkeep::remove_retired_trees(self.data.clone()));
        loops
    }
}

/// Waits until nothing is left to do but retry what keeps failing.
async fn caught_up(store: &Store, mode: Mode) -> Result<(), StoreError> {
    let mut changes = store.watch(Topic::Queues);
    while store.has_backlog(SYNC_ATTEMPTS, mode != Mode::Offline).await? && changes.changed().await.is_ok() {
        // A backfill writes thousands of times a second, and need not be asked about as often.
        tokio::time::sleep(Duration::from_millis(10)).await;
        changes.mark_unchanged();
    }
    Ok(())
}

/// The daemon waits for a named site to appear, but a typo should not go unremarked.
async fn warn_of_missing_targets(store: Arc<Store>, backfill_queued: CancellationToken) -> Result<(), LoopError> {
    backfill_queued.cancelled().await;
    if caught_up(&store, Mode::Daemon).await.is_ok() {
        store.missing_targets().await.unwrap_or_default().iter().for_each(|missing| tracing::warn!("{missing}"));
    }
    std::future::pending().await
}

/// The loops do not end by themselves, so a process that has lost one must not carry on.
async fn first_failure(loops: &mut Tasks) -> LoopError {
    match loops.join_next().await {
        Some(Ok(Err(error))) => error,
        Some(Err(panic)) => LoopError::Internal(panic.to_string()),
        Some(Ok(Ok(()))) | None => LoopError::Internal("a loop ended".into()),
    }
}
