//! `--source pds`: keeps one connection to each PDS, for as long as that PDS hosts a followed account.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio_util::sync::{CancellationToken, DropGuard};
use url::Url;

use super::StreamReader;
use super::protocol::Protocol;
use crate::atproto::xrpc;
use crate::data::store::{Account, Topic};
use crate::work::LoopError;

/// How often the set of hosts is read again without a notification, in case reading it has failed.
const RECHECK_INTERVAL: Duration = Duration::from_secs(60);

pub(super) async fn follow_each(reader: &Arc<StreamReader>, stop: &CancellationToken) -> Result<(), LoopError> {
    // Start the backfill now, without waiting for a connection: the hosts are not known until it has
    // resolved the accounts.
    reader.triggers.gap.notify_one();
    let (mut followed, mut streams) = (HashMap::<Url, DropGuard>::new(), JoinSet::new());
    let mut changes = reader.store.announcements.watch(Topic::Hosts);
    while !stop.is_cancelled() {
        match reader.store.accounts.followed_accounts().await {
            Ok(accounts) => {
                // A host that remains in `before` has no followed account any more. Dropping its guard ends its stream.
                let mut before = std::mem::take(&mut followed);
                for document in accounts.iter().filter_map(Account::document) {
                    let url = xrpc::socket_url(&document.pds);
                    let start = || {
                        let (reader, url, stop) = (reader.clone(), url.clone(), stop.child_token());
                        let guard = stop.clone().drop_guard();
                        streams.spawn(async move { reader.follow(Protocol::Pds, &[url], &stop).await });
                        guard
                    };
                    followed
                        .entry(url.clone())
                        .or_insert_with(|| before.remove(&url).unwrap_or_else(start));
                }
            }
            Err(error) => tracing::debug!("cannot list the hosts: {error}"),
        }
        tokio::select! {
            () = stop.cancelled() => {}
            _ = changes.changed() => {}
            () = tokio::time::sleep(RECHECK_INTERVAL) => {}
            Some(ended) = streams.join_next() => ended.map_err(|panic| LoopError::Internal(panic.to_string()))??,
        }
    }
    while streams.join_next().await.is_some() {}
    Ok(())
}
