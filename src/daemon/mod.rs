//! Starts and stops the loops of `follow` and `builder`, and reports on them. No other module knows them all.

mod hook;
mod metrics;
mod monitor;
mod overview;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio_util::sync::{CancellationToken, DropGuard};

pub use monitor::Monitor;

use crate::atproto::identity::Resolver;
use crate::bucket::{Bucket, BucketError, Publisher};
use crate::builder::{self, Builder, upkeep};
use crate::data::ledger::expiry::Retention;
use crate::data::store::{JobId, Store, StoreError, Topic};
use crate::data::{DataDir, garbage};
use crate::follow::{self, DirectoryError};
use crate::work::{Chore, LoopError, Mode, QueueRunner, SYNC_ATTEMPTS};

/// How long a stopping daemon may take to store the events that it has read.
const DRAIN_TIME: Duration = Duration::from_secs(2);

type Tasks = JoinSet<Result<(), LoopError>>;

pub struct DaemonConfig {
    pub resolver: Arc<Resolver>,
    pub follow: follow::FollowConfig,
    pub build: builder::BuilderConfig,
    pub on_change: Option<String>,
    pub bucket: Option<Bucket>,
    pub retention: Retention,
}

impl DaemonConfig {
    /// Stores what is followed and hidden, which later commands go by.
    async fn store(&self, store: &Store) -> Result<(), StoreError> {
        let follow::FollowConfig {
            scope,
            exclusions,
            labelers,
            hide_labels,
            mode,
            ..
        } = &self.follow;
        if self.on_change.is_some() {
            store.changes.keep_changes_for_hook().await?;
        }
        if *mode == Mode::Offline {
            return Ok(());
        }
        for dropped in store
            .labels
            .labelers()
            .await?
            .iter()
            .filter(|stored| !labelers.contains(&stored.did))
        {
            tracing::warn!("the labels of {} are lifted, since no option names it", dropped.did);
        }
        match &self.bucket {
            Some(bucket) => {
                store
                    .uploads
                    .set_bucket(&bucket.url.to_string(), bucket.endpoint())
                    .await?
            }
            None => store.uploads.pause_bucket().await?,
        }
        store.targets.follow(scope, exclusions, self.retention).await?;
        store.labels.set_labelers(labelers, hide_labels).await
    }
}

/// What `sync` could not do, apart from the faults of accounts and sites, which are in the database.
pub struct Unfinished {
    pub directory: Option<DirectoryError>,
    pub hook: Option<hook::HookError>,
    pub bucket: Option<Arc<BucketError>>,
}

/// The loops for one data directory, ready to run until stopped or to catch up once.
pub struct Daemon {
    pub data: Arc<DataDir>,
    pub monitor: Arc<Monitor>,
    settings: DaemonConfig,
    /// Each build takes the current one when it starts, so a reload need not wait for running builds.
    builder: watch::Sender<Arc<Builder>>,
    on_change: watch::Sender<Option<String>>,
}

impl Daemon {
    /// Stores which accounts are followed, and queues what the last run left unfinished.
    pub async fn open(data: Arc<DataDir>, settings: DaemonConfig) -> Result<Self, StoreError> {
        settings.store(&data.store).await?;
        data.store.queues.resume().await?;
        let monitor = Arc::new(Monitor::new(data.clone(), (&settings).into()));
        Ok(Self {
            on_change: watch::Sender::new(settings.on_change.clone()),
            builder: watch::Sender::new(new_builder(&data, &settings, &monitor)),
            data,
            monitor,
            settings,
        })
    }

    /// Backfills, and follows the stream until `stop`. New settings from `reloads` restart the loops of
    /// `follow`. Those of `builder` go on, and so does serving.
    pub async fn run(
        mut self,
        stop: &CancellationToken,
        mut reloads: mpsc::Receiver<DaemonConfig>,
    ) -> Result<(), LoopError> {
        let mut building = self.start_building();
        building.spawn(upkeep::keep_auditing(self.data.clone()));
        building.spawn(upkeep::keep_quota(self.data.clone(), self.builder.subscribe()));
        building.spawn(upkeep::collect_garbage(self.data.clone()));
        building.spawn(answer_commands(self.data.store.clone()));
        building.spawn(follow::expire_labels(self.data.store.clone()));
        building.spawn(hook::keep_delivering(self.data.clone(), self.on_change.subscribe()));
        loop {
            let mut following = self.start_following(stop).await?;
            let reloaded = tokio::select! {
                biased;
                () = stop.cancelled() => None,
                error = first_failure(&mut following.intake) => return Err(error),
                error = first_failure(&mut following.others) => return Err(error),
                error = first_failure(&mut building) => return Err(error),
                Some(settings) = reloads.recv() => Some(settings),
            };
            following.stop().await;
            match reloaded {
                Some(settings) => drop(stop.run_until_cancelled(self.switch_to(settings)).await),
                None => break,
            }
        }
        building.shutdown().await;
        Ok(())
    }

    async fn switch_to(&mut self, settings: DaemonConfig) {
        self.builder
            .send_replace(new_builder(&self.data, &settings, &self.monitor));
        self.monitor.expected.send_replace((&settings).into());
        let (store, mut chore) = (&self.data.store, Chore::default());
        let store_scope = async || {
            settings.store(store).await?;
            // A limit may have been raised.
            store.queues.retry_unbuilt_sites().await
        };
        // A full disk must not end the daemon, which is still serving.
        while chore.run(store_scope()).await.is_none() {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        self.on_change.send_replace(settings.on_change.clone());
        self.settings = settings;
    }

    /// Catches up once.
    pub async fn sync(self) -> Result<Unfinished, LoopError> {
        let (store, mode, follow) = (&self.data.store, self.mode(), self.follow_loops().await?);
        let discovery = follow.discovery.as_ref();
        if mode == Mode::Once {
            // Across the network, what failed throughout the last run is most likely on a dead host.
            let initial_attempts = if discovery.is_some() { SYNC_ATTEMPTS - 1 } else { 0 };
            store.queues.reset_attempts(SYNC_ATTEMPTS, initial_attempts).await?;
            store.accounts.reconcile(0, 1, Duration::ZERO).await?;
        }
        store.labels.expire_labels().await?;
        upkeep::audit(&self.data).await?;
        let mut loops = self.start_building();
        if mode != Mode::Offline {
            loops.spawn(self.resync_queue(&follow));
            loops.extend(follow.labelers.iter().cloned().map(follow::LabelFollower::run));
        }
        let catch_up = async {
            let unlisted = match discovery {
                Some(discovery) => discovery.run_once().await.err(),
                None => None,
            };
            for labeler in &follow.labelers {
                labeler.replayed().await;
            }
            caught_up(store, mode).await.map(|()| unlisted)
        };
        let unlisted = tokio::select! {
            caught_up = catch_up => caught_up?,
            error = first_failure(&mut loops) => return Err(error),
        };
        loops.shutdown().await;
        if mode == Mode::Once {
            self.data.relink().await?;
            follow.audit_logs.run_once().await?;
            garbage::collect(&self.data, garbage::Options::default()).await?;
            upkeep::report_unexplained(&self.data).await?;
            if let Some(max) = self.settings.build.limits.total_size {
                self.data.enforce_quota(max).await?;
            }
        }
        upkeep::finish(&self.data).await?;
        let bucket = match self.publisher() {
            Some(publisher) => publisher.catch_up().await.err(),
            None => None,
        };
        let hook = match &self.settings.on_change {
            Some(command) => hook::deliver_with_retries(&self.data, command).await.err(),
            None => None,
        };
        Ok(Unfinished {
            directory: unlisted,
            hook,
            bucket,
        })
    }

    /// Starts the queue of sites, and the chores that follow a build.
    fn start_building(&self) -> Tasks {
        let (mut loops, builder) = (Tasks::new(), self.builder.subscribe());
        loops.spawn(
            self.runner("builder")
                .run(move |id, cancel| builder.borrow().clone().build(id, cancel)),
        );
        loops.spawn(upkeep::keep_links(self.data.clone()));
        loops.spawn(upkeep::remove_retired_trees(self.data.clone()));
        loops
    }

    async fn start_following(&self, stop: &CancellationToken) -> Result<Following, StoreError> {
        let (loops, mut intake, mut others) = (self.follow_loops().await?, Tasks::new(), Tasks::new());
        others.spawn(self.resync_queue(&loops));
        let follow::Loops {
            stream,
            ingest,
            reconciler,
            discovery,
            labelers,
            audit_logs,
            ..
        } = loops;
        others.spawn(audit_logs.run());
        // It restarts with these loops, since a reload may have given it other keys.
        others.extend(
            self.publisher()
                .map(|publisher| async move { match publisher.run().await {} }),
        );
        others.extend(labelers.into_iter().map(follow::LabelFollower::run));
        others.spawn(warn_of_missing_targets(
            self.data.store.clone(),
            reconciler.backfill_queued.clone(),
        ));
        others.spawn(reconciler.run());
        others.extend(discovery.map(follow::Discovery::run));

        let stop_reading = stop.child_token();
        let reading = stop_reading.clone().drop_guard();
        intake.spawn_blocking(move || stream.run(&stop_reading));
        intake.spawn(ingest.run());
        Ok(Following {
            intake,
            reading,
            others,
        })
    }

    async fn follow_loops(&self) -> Result<follow::Loops, StoreError> {
        let (Self { data, monitor, .. }, DaemonConfig { resolver, follow, .. }) = (self, &self.settings);
        let (scratch, resolver, settings) = (data.blobs.clone(), resolver.clone(), follow.clone());
        follow::Loops::new(
            &data.store,
            scratch,
            resolver,
            settings,
            &monitor.follow,
            &monitor.loops,
        )
        .await
    }

    fn resync_queue(&self, loops: &follow::Loops) -> impl Future<Output = Result<(), LoopError>> + use<> {
        let resyncer = loops.resyncer.clone();
        self.runner("resync").run(move |id, _| resyncer.clone().resync(id))
    }

    fn publisher(&self) -> Option<Arc<Publisher>> {
        self.settings
            .bucket
            .clone()
            .map(|bucket| Publisher::new(self.data.clone(), bucket))
    }

    fn runner<Id: JobId>(&self, name: &'static str) -> QueueRunner<Id> {
        QueueRunner::new(
            self.data.store.queues.clone(),
            self.data.store.announcements.clone(),
            self.mode(),
            self.monitor.loops.register(name),
        )
    }

    fn mode(&self) -> Mode {
        self.settings.follow.mode
    }
}

fn new_builder(data: &Arc<DataDir>, settings: &DaemonConfig, monitor: &Monitor) -> Arc<Builder> {
    let (client, failures) = (settings.resolver.client().clone(), monitor.follow.failures.clone());
    Arc::new(Builder::new(
        data.clone(),
        client,
        settings.build,
        monitor.downloads.clone(),
        failures,
    ))
}

/// The running loops of `follow`.
struct Following {
    /// The stream and ingest. They end by themselves once the last event that was read is stored.
    intake: Tasks,
    /// Dropping this stops the stream.
    reading: DropGuard,
    others: Tasks,
}

impl Following {
    async fn stop(mut self) {
        drop(self.reading);
        self.others.shutdown().await;
        if tokio::time::timeout(DRAIN_TIME, async { while self.intake.join_next().await.is_some() {} })
            .await
            .is_err()
        {
            tracing::debug!("stopping with events unstored; they will be read again");
        }
    }
}

/// Waits until nothing is left to do but retry what keeps failing.
async fn caught_up(store: &Store, mode: Mode) -> Result<(), StoreError> {
    let mut changes = store.announcements.watch(Topic::Queues);
    while store.queues.has_backlog(SYNC_ATTEMPTS, mode != Mode::Offline).await? && changes.changed().await.is_ok() {
        // A backfill writes thousands of times a second, and need not be asked about as often.
        tokio::time::sleep(Duration::from_millis(10)).await;
        changes.mark_unchanged();
    }
    Ok(())
}

async fn answer_commands(store: Arc<Store>) -> Result<(), LoopError> {
    if let Err(error) = store.database.answer_commands().await {
        tracing::debug!("commands cannot wake the daemon: {error}");
    }
    std::future::pending().await
}

/// The daemon waits for a named site to appear, but a typo should not go unremarked.
async fn warn_of_missing_targets(store: Arc<Store>, backfill_queued: CancellationToken) -> Result<(), LoopError> {
    backfill_queued.cancelled().await;
    if caught_up(&store, Mode::Daemon).await.is_ok() {
        store
            .targets
            .missing_targets()
            .await
            .unwrap_or_default()
            .iter()
            .for_each(|missing| tracing::warn!("{missing}"));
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

impl From<&DaemonConfig> for monitor::Expected {
    fn from(settings: &DaemonConfig) -> Self {
        let (stall_timeout, total_size) = (settings.follow.stall_timeout, settings.build.limits.total_size);
        Self {
            stall_timeout,
            total_size,
            has_hook: settings.on_change.is_some(),
        }
    }
}
