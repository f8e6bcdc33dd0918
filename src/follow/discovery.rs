//! Finds the network's accounts that have wisp records, through the directory's `listReposByCollection`.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::FollowConfig;
use super::shared::Triggers;
use crate::atproto::Cid;
use crate::atproto::http::{Client, HttpError};
use crate::atproto::xrpc::Service;
use crate::data::store::{Store, StoreError};
use crate::wisp::Collection;
use crate::work::{Backoff, LoopError, RateLimit, Retry, SYNC_ATTEMPTS};

/// Rate limit on listing the directory, since anybody can cause that by making up accounts.
const INTERVAL: Duration = Duration::from_secs(10);
const BURST: u32 = 6;
/// `sync` waits less, since somebody may be waiting for it.
const SYNC_BACKOFF: Backoff = Backoff {
    first: Duration::from_millis(500),
    longest: Duration::from_secs(2),
};
const BACKOFF: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(15 * 60),
};
const MAX_PAGES: usize = 100_000;

#[derive(Debug, thiserror::Error)]
pub enum DirectoryError {
    #[error("cannot list the network's accounts: {0}; --directory names a host that serves listReposByCollection")]
    Http(#[from] HttpError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub struct Discovery {
    store: Arc<Store>,
    client: Client,
    settings: Arc<FollowConfig>,
    triggers: Arc<Triggers>,
}

impl Discovery {
    pub(super) fn new(
        store: &Arc<Store>,
        client: &Client,
        settings: &Arc<FollowConfig>,
        triggers: &Arc<Triggers>,
    ) -> Self {
        Self {
            store: store.clone(),
            client: client.clone(),
            settings: settings.clone(),
            triggers: triggers.clone(),
        }
    }

    /// For the daemon: lists the directory whenever that is triggered.
    pub async fn run(self) -> Result<(), LoopError> {
        let interval = INTERVAL.min(self.settings.reconcile_every);
        let mut limit = RateLimit::new(interval * BURST);
        let mut retry = Retry::new(BACKOFF);
        self.triggers.relist.notified().await;
        loop {
            limit.spend(interval);
            let result = self.list().await;
            sleep(limit.wait()).await;
            let Err(error) = result else {
                retry.succeeded();
                self.triggers.relist.notified().await;
                continue;
            };
            if !retry.is_failing() {
                tracing::warn!("{error}");
            }
            tokio::select! {
                () = sleep(retry.failed()) => {}
                () = self.triggers.relist.notified() => {}
            }
        }
    }

    /// For `sync`: lists the directory once, with a few retries.
    pub async fn run_once(&self) -> Result<(), DirectoryError> {
        SYNC_BACKOFF.retry(SYNC_ATTEMPTS, |_| true, || self.list()).await
    }

    /// Follows every account that the directory lists. One that it leaves out is still followed.
    async fn list(&self) -> Result<(), DirectoryError> {
        let directory = Service::configured(&self.client, &self.settings.directory);
        for collection in Collection::ALL {
            // The cursors are remembered, as hashes, so that a directory which repeats one cannot keep us here.
            let (mut cursor, mut seen) = (None::<String>, HashSet::new());
            while seen.len() < MAX_PAGES {
                let page = directory.list_repos(collection.nsid(), cursor.as_deref()).await?;
                self.store.accounts.discover(&page.dids).await?;
                cursor = page.cursor.filter(|next| seen.insert(Cid::of_cbor(next.as_bytes())));
                if cursor.is_none() {
                    break;
                }
            }
        }
        Ok(())
    }
}
