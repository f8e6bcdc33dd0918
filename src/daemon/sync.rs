//! `sync`: runs the loops until they have caught up, and then does once what the daemon does from time to time.
//!
//! It reads no stream of events. It resyncs every account instead. Commands such as `block` come here too, in
//! [`Mode::Offline`], to make the disk and the bucket agree with what they have stored.

use std::sync::Arc;
use std::time::Duration;

use super::hook::{Hook, HookError};
use super::{AwaitedQueues, Daemon, first_failure, wait_until_caught_up};
use crate::bucket::BucketError;
use crate::builder::upkeep;
use crate::data::garbage;
use crate::data::store::{Scope, StoreError};
use crate::follow::{self, DirectoryError};
use crate::work::{LoopError, Mode, SYNC_ATTEMPTS};

/// What `sync` could not do, apart from the faults of accounts and sites, which are in the database.
pub struct Unfinished {
    pub directory: Option<DirectoryError>,
    pub hook: Option<HookError>,
    pub bucket: Option<Arc<BucketError>>,
}

impl Daemon {
    /// Catches up once.
    pub async fn sync(self) -> Result<Unfinished, LoopError> {
        let is_full_sync = self.mode() == Mode::Once;
        let follow_loops = self.follow_loops().await?;

        if is_full_sync {
            self.queue_every_account().await?;
        }
        self.data.store.labels.expire_labels().await?;
        upkeep::audit(&self.data).await?;

        let directory_error = self.work_off_queues(&follow_loops).await?;

        if is_full_sync {
            self.data.relink().await?;
            follow_loops.audit_logs.run_once().await?;
            self.reclaim_space().await?;
        }
        upkeep::finish(&self.data).await?;

        let bucket_error = match self.publisher() {
            Some(publisher) => publisher.catch_up().await.err(),
            None => None,
        };
        let hook_error = match &self.config.on_change {
            Some(command) => Hook::new(&self.data).deliver_with_retries(command).await.err(),
            None => None,
        };
        Ok(Unfinished {
            directory: directory_error,
            hook: hook_error,
            bucket: bucket_error,
        })
    }

    /// Gives what has failed new attempts, and queues every account for a resync at once.
    async fn queue_every_account(&self) -> Result<(), StoreError> {
        let store = &self.data.store;
        let attempts_spent = attempts_spent_by_old_failures(&self.config.follow.scope);
        store.queues.reset_attempts(SYNC_ATTEMPTS, attempts_spent).await?;
        // Slice 0 of 1 holds every account.
        store.accounts.reconcile(0, 1, Duration::ZERO).await
    }

    /// Runs the resyncs and the builds until they have caught up. Returns the directory's error, if it had one.
    async fn work_off_queues(&self, follow_loops: &follow::Loops) -> Result<Option<DirectoryError>, LoopError> {
        let awaited = queues_to_work_off(self.mode());

        let mut loops = self.start_building();
        if awaited == AwaitedQueues::SitesAndAccounts {
            loops.spawn(self.resync_queue(follow_loops));
            for labeler in &follow_loops.labelers {
                loops.spawn(labeler.clone().run());
            }
        }

        let directory_error = tokio::select! {
            caught_up = self.wait_for_all_work(follow_loops, awaited) => caught_up?,
            error = first_failure(&mut loops) => return Err(error),
        };
        loops.shutdown().await;
        Ok(directory_error)
    }

    /// Empty queues mean nothing while the directory or a labeler may still add to them, so those come first.
    async fn wait_for_all_work(
        &self,
        follow_loops: &follow::Loops,
        awaited: AwaitedQueues,
    ) -> Result<Option<DirectoryError>, StoreError> {
        // If the directory fails, the accounts that are already known are still worth syncing.
        let directory_error = match &follow_loops.discovery {
            Some(discovery) => discovery.run_once().await.err(),
            None => None,
        };
        for labeler in &follow_loops.labelers {
            labeler.wait_for_replay().await;
        }

        let store = &self.data.store;
        wait_until_caught_up(&store.queues, &store.announcements, awaited).await?;
        Ok(directory_error)
    }

    async fn reclaim_space(&self) -> Result<(), LoopError> {
        garbage::collect(&self.data, garbage::CollectionOptions::default()).await?;
        upkeep::report_unexplained(&self.data).await?;
        if let Some(max) = self.config.build.limits.total_size {
            self.data.enforce_quota(max).await?;
        }
        Ok(())
    }
}

/// A resync needs the network, so an offline command leaves the accounts queued for the next `run` or `sync`.
fn queues_to_work_off(mode: Mode) -> AwaitedQueues {
    match mode {
        Mode::Offline => AwaitedQueues::Sites,
        Mode::Once | Mode::Daemon => AwaitedQueues::SitesAndAccounts,
    }
}

/// How many of its [`SYNC_ATTEMPTS`] count as spent already, for a job that failed throughout the last run.
fn attempts_spent_by_old_failures(scope: &Scope) -> u32 {
    match scope {
        // Across the network, such a job is most likely on a dead host.
        Scope::Network => SYNC_ATTEMPTS - 1,
        Scope::Targets(_) => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_offline_command_has_caught_up_while_accounts_are_queued() {
        for (mode, expected) in [
            (Mode::Offline, AwaitedQueues::Sites),
            (Mode::Once, AwaitedQueues::SitesAndAccounts),
            (Mode::Daemon, AwaitedQueues::SitesAndAccounts),
        ] {
            assert_eq!(queues_to_work_off(mode), expected, "{mode:?}");
        }
    }

    #[test]
    fn an_old_failure_gets_one_attempt_across_the_network_and_all_among_named_targets() {
        for (scope, expected_attempts) in [(Scope::Network, 1), (Scope::Targets(Vec::new()), SYNC_ATTEMPTS)] {
            let attempts_left = SYNC_ATTEMPTS - attempts_spent_by_old_failures(&scope);
            assert_eq!(attempts_left, expected_attempts, "{scope:?}");
        }
    }
}
