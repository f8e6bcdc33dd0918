//! Starts and stops the loops of `follow`, `builder`, `bucket` and `backup`, and reports on them. No other module
//! knows them all.
//!
//! A [`Daemon`] is opened with a [`DaemonConfig`], and then used in one of two ways. `run` keeps the loops going until
//! it is stopped, and applies reloads. `sync` runs them until they have caught up. This file has what the two share.
//!
//! `hook` tells the operator's command of changes. `monitor` answers on `--metrics-listen`, with the help of `health`,
//! `metrics` and `overview`.

mod config;
mod health;
mod hook;
mod metrics;
mod monitor;
mod overview;
mod run;
mod sync;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinSet;

pub use self::config::DaemonConfig;
pub use self::monitor::Monitor;
pub use self::sync::Unfinished;
use crate::bucket::Publisher;
use crate::builder::{Builder, upkeep};
use crate::data::DataDir;
use crate::data::store::{Announcements, JobId, Queues, StoreError, Topic};
use crate::follow;
use crate::work::{LoopError, Mode, QueueRunner, SYNC_ATTEMPTS};

/// A backfill writes thousands of times a second, and the queues need not be looked at as often.
const CHECK_BACKLOG_AT_MOST_EVERY: Duration = Duration::from_millis(10);

/// Running loops. Dropping the set aborts them.
type LoopSet = JoinSet<Result<(), LoopError>>;

/// The loops for one data directory, ready to run until stopped or to catch up once.
pub struct Daemon {
    pub data: Arc<DataDir>,
    pub monitor: Arc<Monitor>,
    config: DaemonConfig,
    /// Each build takes the current builder when it starts, so a reload need not wait for running builds.
    builder: watch::Sender<Arc<Builder>>,
    /// The current `--on-change` command, for the loop that runs it.
    on_change: watch::Sender<Option<String>>,
}

impl Daemon {
    /// Stores which accounts are followed, and queues what the last run left unfinished.
    pub async fn open(data: Arc<DataDir>, config: DaemonConfig) -> Result<Self, StoreError> {
        config.save(&data.store).await?;
        data.store.queues.resume().await?;

        let monitor = Arc::new(Monitor::new(data.clone(), config.for_monitor()));
        let builder = new_builder(&data, &config, &monitor);
        let on_change = config.on_change.clone();
        Ok(Self {
            data,
            monitor,
            config,
            builder: watch::Sender::new(builder),
            on_change: watch::Sender::new(on_change),
        })
    }

    /// Starts the queue of sites, and the chores that follow a build.
    fn start_building(&self) -> LoopSet {
        let builders = self.builder.subscribe();
        let build_queue = self.queue_runner("builder").run(move |site_id, cancel| {
            let current_builder = builders.borrow().clone();
            current_builder.build(site_id, cancel)
        });

        let mut loops = LoopSet::new();
        loops.spawn(build_queue);
        loops.spawn(upkeep::keep_links(self.data.clone()));
        loops.spawn(upkeep::remove_retired_trees(self.data.clone()));
        loops
    }

    /// Makes the loops of `follow` for the current configuration, without starting them.
    async fn follow_loops(&self) -> Result<follow::Loops, StoreError> {
        follow::Loops::new(
            &self.data.store,
            self.data.blobs.clone(),
            self.config.resolver.clone(),
            self.config.follow.clone(),
            &self.monitor.follow,
            &self.monitor.loops,
        )
        .await
    }

    /// The loop that runs the queue of accounts.
    fn resync_queue(&self, loops: &follow::Loops) -> impl Future<Output = Result<(), LoopError>> + use<> {
        let resyncer = loops.resyncer.clone();
        let runner = self.queue_runner("resync");
        runner.run(move |account_id, _cancel| resyncer.clone().resync(account_id))
    }

    fn publisher(&self) -> Option<Arc<Publisher>> {
        let bucket = self.config.bucket.clone()?;
        Some(Publisher::new(self.data.clone(), bucket))
    }

    /// `name` is what the health check calls the loop if it is stuck.
    fn queue_runner<Id: JobId>(&self, name: &'static str) -> QueueRunner<Id> {
        let store = &self.data.store;
        let heartbeat = self.monitor.loops.register(name);
        QueueRunner::new(
            store.queues.clone(),
            store.announcements.clone(),
            self.mode(),
            heartbeat,
        )
    }

    fn mode(&self) -> Mode {
        self.config.follow.mode
    }
}

fn new_builder(data: &Arc<DataDir>, config: &DaemonConfig, monitor: &Monitor) -> Arc<Builder> {
    let client = config.resolver.client().clone();
    let downloads = monitor.downloads.clone();
    let failures = monitor.follow.failures.clone();
    let builder = Builder::new(data.clone(), client, config.build, downloads, failures);
    Arc::new(builder)
}

/// The queues that must be worked off before the mirror has caught up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum AwaitedQueues {
    Sites,
    SitesAndAccounts,
}

/// Waits until nothing is left to do but retry what keeps failing.
async fn wait_until_caught_up(
    queues: &Queues,
    announcements: &Announcements,
    awaited: AwaitedQueues,
) -> Result<(), StoreError> {
    let counts_accounts = awaited == AwaitedQueues::SitesAndAccounts;
    let mut queue_changes = announcements.watch(Topic::Queues);

    while queues.has_backlog(SYNC_ATTEMPTS, counts_accounts).await? {
        let Ok(()) = queue_changes.changed().await else { break };
        tokio::time::sleep(CHECK_BACKLOG_AT_MOST_EVERY).await;
        // The next look at the queues covers whatever has changed during the sleep.
        queue_changes.mark_unchanged();
    }
    Ok(())
}

/// Waits until one of the loops ends, and says why. None ends by itself, so a process that has lost one must not
/// carry on.
async fn first_failure(loops: &mut LoopSet) -> LoopError {
    match loops.join_next().await {
        Some(Ok(Err(error))) => error,
        Some(Err(panic)) => LoopError::Internal(panic.to_string()),
        Some(Ok(Ok(()))) | None => LoopError::Internal("a loop ended".into()),
    }
}
