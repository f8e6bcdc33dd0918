//! Finds the network's accounts that have wisp records, through the directory's `listReposByCollection`.
//!
//! The stream names an account only when it publishes, so a mirror of the whole network needs this list for all the
//! accounts that published before it listened. The directory here is `--directory`, not the PLC directory.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::FollowConfig;
use super::shared::{Shared, Triggers};
use crate::atproto::Cid;
use crate::atproto::http::{Client, HttpError};
use crate::atproto::xrpc::Service;
use crate::data::store::{Accounts, Store, StoreError};
use crate::wisp::Collection;
use crate::work::{Backoff, LoopError, RateLimit, Retry, SYNC_ATTEMPTS};

/// The rate limit on listing the directory. Anybody can trigger a listing, by making up accounts.
const INTERVAL: Duration = Duration::from_secs(10);
const BURST: u32 = 6;
const BACKOFF: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(15 * 60),
};
/// `sync` waits less than the daemon, since somebody may be waiting for it.
const SYNC_BACKOFF: Backoff = Backoff {
    first: Duration::from_millis(500),
    longest: Duration::from_secs(2),
};
/// The most pages that are read for one collection, in case the directory's list never ends.
const MAX_PAGES: usize = 100_000;

#[derive(Debug, thiserror::Error)]
pub enum DirectoryError {
    #[error("cannot list the network's accounts: {0}; --directory names a host that serves listReposByCollection")]
    Http(#[from] HttpError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub struct Discovery {
    accounts: Accounts,
    client: Client,
    config: Arc<FollowConfig>,
    triggers: Arc<Triggers>,
}

impl Discovery {
    pub(super) fn new(store: &Store, shared: &Shared, client: Client) -> Self {
        Self {
            accounts: store.accounts.clone(),
            client,
            config: shared.config.clone(),
            triggers: shared.triggers.clone(),
        }
    }

    /// For the daemon: lists the directory whenever that is triggered, and again after a failure.
    pub async fn run(self) -> Result<(), LoopError> {
        // Each pass of the periodic reconcile triggers a listing, and the limit must let those through.
        let interval = INTERVAL.min(self.config.reconcile_every);
        let mut limit = RateLimit::new(interval * BURST);
        let mut retry = Retry::new(BACKOFF);

        self.triggers.relist.notified().await;
        loop {
            limit.spend(interval);
            let listed = self.list().await;
            sleep(limit.wait()).await;

            match listed {
                Ok(()) => {
                    retry.succeeded();
                    self.triggers.relist.notified().await;
                }
                Err(error) => {
                    if !retry.is_failing() {
                        tracing::warn!("{error}");
                    }
                    tokio::select! {
                        () = sleep(retry.failed()) => {}
                        () = self.triggers.relist.notified() => {}
                    }
                }
            }
        }
    }

    /// For `sync`: lists the directory once, with a few retries.
    pub async fn run_once(&self) -> Result<(), DirectoryError> {
        let may_pass = |_: &DirectoryError| true;
        SYNC_BACKOFF.retry(SYNC_ATTEMPTS, may_pass, || self.list()).await
    }

    /// Follows every account that the directory lists. A known account that it leaves out stays followed.
    async fn list(&self) -> Result<(), DirectoryError> {
        for collection in Collection::ALL {
            self.list_collection(collection).await?;
        }
        Ok(())
    }

    async fn list_collection(&self, collection: Collection) -> Result<(), DirectoryError> {
        let directory = Service::configured(&self.client, &self.config.directory);
        let mut cursor: Option<String> = None;
        // A directory that repeats a cursor would keep us here, so each is remembered. A hash of it is enough,
        // and has a fixed size.
        let mut seen_cursors = HashSet::new();

        while seen_cursors.len() < MAX_PAGES {
            let page = directory.list_repos(collection.nsid(), cursor.as_deref()).await?;
            self.accounts.discover(&page.dids).await?;

            let Some(next) = page.cursor else { break };
            let is_new = seen_cursors.insert(Cid::of_cbor(next.as_bytes()));
            if !is_new {
                break;
            }
            cursor = Some(next);
        }
        Ok(())
    }
}
