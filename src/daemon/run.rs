//! `run`: keeps the loops going until the daemon is stopped, and applies each reload.
//!
//! The loops are in two groups, and a reload treats each the same way whichever option has changed:
//!
//! | Loops | At a reload |
//! |---|---|
//! | those of `follow`, the bucket and the backup | they stop, and new ones start. As at any start, every account is checked |
//! | builds, upkeep and the hook | they go on, and take the new options from a `watch` channel |
//!
//! Serving is not among them, so a reload leaves no gap in it.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::hook::Hook;
use super::{AwaitedQueues, Daemon, DaemonConfig, LoopSet, first_failure, new_builder, wait_until_caught_up};
use crate::backup::Progress;
use crate::backup::offsite::BackupWriter;
use crate::builder::upkeep;
use crate::data::store::{Announcements, Database, Queues, StoreError, Targets};
use crate::follow;
use crate::work::{Chore, LoopError};

/// How long a stopping daemon may take to store the events that it has read.
const DRAIN_TIME: Duration = Duration::from_secs(2);
/// The wait before a reloaded configuration is saved again, if the database refused it.
const SAVE_AGAIN_AFTER: Duration = Duration::from_secs(1);

impl Daemon {
    /// Backfills, and follows the stream until `stop`. Each configuration from `reloads` replaces the last.
    pub async fn run(
        mut self,
        stop: &CancellationToken,
        mut reloads: mpsc::Receiver<DaemonConfig>,
    ) -> Result<(), LoopError> {
        let mut lasting = self.start_lasting_loops();
        loop {
            let mut following = self.start_following(stop).await?;
            let reloaded = tokio::select! {
                // A stop also ends the stream's loop, so it must be seen first, or that would count as a failure.
                biased;
                () = stop.cancelled() => None,
                error = first_failure(&mut following.intake) => return Err(error),
                error = first_failure(&mut following.others) => return Err(error),
                error = first_failure(&mut lasting) => return Err(error),
                Some(config) = reloads.recv() => Some(config),
            };
            following.stop().await;

            let Some(config) = reloaded else { break };
            stop.run_until_cancelled(self.switch_to(config)).await;
        }
        lasting.shutdown().await;
        Ok(())
    }

    /// Starts the loops that go on through a reload.
    fn start_lasting_loops(&self) -> LoopSet {
        let data = &self.data;
        let store = &data.store;

        let mut loops = self.start_building();
        loops.spawn(upkeep::keep_auditing(data.clone()));
        loops.spawn(upkeep::keep_quota(data.clone(), self.builder.subscribe()));
        loops.spawn(upkeep::collect_garbage(data.clone()));
        loops.spawn(answer_commands(store.database.clone()));
        loops.spawn(follow::expire_labels(store.labels.clone(), store.announcements.clone()));
        loops.spawn(Hook::new(data).keep_delivering(self.on_change.subscribe()));
        loops
    }

    /// Starts the loops that a reload replaces.
    async fn start_following(&self, stop: &CancellationToken) -> Result<Following, StoreError> {
        let store = &self.data.store;
        let loops = self.follow_loops().await?;

        let mut others = LoopSet::new();
        others.spawn(self.resync_queue(&loops));
        others.spawn(loops.audit_logs.run());
        // The publisher and the backup restart with these loops, since a reload may have given them other keys.
        if let Some(publisher) = self.publisher() {
            others.spawn(async move { match publisher.run().await {} });
        }
        if let Some(location) = self.config.backup.clone() {
            let writer = BackupWriter::new(&self.data, location, Progress::default());
            let announcements = store.announcements.clone();
            others.spawn(async move { match writer.keep_current(announcements).await {} });
        }
        for labeler in loops.labelers {
            others.spawn(labeler.run());
        }
        others.spawn(warn_of_missing_targets(
            store.targets.clone(),
            store.queues.clone(),
            store.announcements.clone(),
            loops.reconciler.backfill_queued.clone(),
        ));
        others.spawn(loops.reconciler.run());
        if let Some(discovery) = loops.discovery {
            others.spawn(discovery.run());
        }

        let stop_reading = stop.child_token();
        let reading = stop_reading.clone().drop_guard();
        let stream = loops.stream;
        let mut intake = LoopSet::new();
        intake.spawn_blocking(move || stream.run(&stop_reading));
        intake.spawn(loops.ingest.run());

        Ok(Following {
            intake,
            reading,
            others,
        })
    }

    /// Hands a reloaded configuration to the lasting loops, and saves it. Returns only once it is saved.
    async fn switch_to(&mut self, config: DaemonConfig) {
        let builder = new_builder(&self.data, &config, &self.monitor);
        self.builder.send_replace(builder);
        self.monitor.reconfigure(config.for_monitor());

        // A full disk must not end the daemon, which is still serving.
        let mut chore = Chore::default();
        while chore.run(self.save_reloaded(&config)).await.is_none() {
            sleep(SAVE_AGAIN_AFTER).await;
        }

        self.on_change.send_replace(config.on_change.clone());
        self.config = config;
    }

    async fn save_reloaded(&self, config: &DaemonConfig) -> Result<(), StoreError> {
        let store = &self.data.store;
        config.save(store).await?;
        // A limit that a site has failed on may have been raised.
        store.queues.retry_unbuilt_sites().await
    }
}

/// The running loops that a reload replaces.
struct Following {
    /// The stream and ingest. They end by themselves once the last event that was read is stored.
    intake: LoopSet,
    /// Dropping this stops the stream.
    reading: DropGuard,
    /// The loops that can be aborted at any point, since their work is in the database.
    others: LoopSet,
}

impl Following {
    async fn stop(mut self) {
        drop(self.reading);
        self.others.shutdown().await;

        let drain = async { while self.intake.join_next().await.is_some() {} };
        let drained = timeout(DRAIN_TIME, drain).await;
        if drained.is_err() {
            tracing::debug!("stopping with events unstored; they will be read again");
        }
    }
}

/// Lets commands in other processes wake the daemon. The daemon also works without that, so this never ends, which
/// would count as a failure.
async fn answer_commands(database: Arc<Database>) -> Result<(), LoopError> {
    if let Err(error) = database.answer_commands().await {
        tracing::debug!("commands cannot wake the daemon: {error}");
    }
    std::future::pending().await
}

/// Logs each named site that the backfill has not found. The daemon waits for such a site to appear, but a typo
/// should not go unremarked.
async fn warn_of_missing_targets(
    targets: Targets,
    queues: Queues,
    announcements: Announcements,
    backfill_queued: CancellationToken,
) -> Result<(), LoopError> {
    backfill_queued.cancelled().await;
    let caught_up = wait_until_caught_up(&queues, &announcements, AwaitedQueues::SitesAndAccounts).await;
    if caught_up.is_ok() {
        let missing_targets = targets.missing_targets().await.unwrap_or_default();
        for missing in missing_targets {
            tracing::warn!("{missing}");
        }
    }

    // A loop that ends counts as a failure.
    std::future::pending().await
}
