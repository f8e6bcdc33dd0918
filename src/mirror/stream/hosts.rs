//! `--source pds`: one connection to each host of a followed account, for as long as it is one.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio_util::sync::{CancellationToken, DropGuard};
use url::Url;

use super::protocol::Protocol;
use crate::atproto::xrpc;
use crate::mirror::ingest::Inbox;
use crate::mirror::{Mirror, MirrorError};

/// An account that a site starts to draw on may be one whose document is known already.
const RECHECK_INTERVAL: Duration = Duration::from_secs(2);

pub(super) async fn follow_each(
    mirror: &Arc<Mirror>,
    inbox: &Inbox,
    stop: &CancellationToken,
) -> Result<(), MirrorError> {
    // The backfill is what finds the hosts.
    mirror.gap.notify_one();
    let (mut followed, mut streams) = (HashMap::<Url, DropGuard>::new(), JoinSet::new());
    while !stop.is_cancelled() {
        match mirror.data.store.followed_documents().await {
            Ok(documents) => {
                let mut before = std::mem::take(&mut followed);
                for url in documents.iter().map(|document| xrpc::socket_url(&document.pds)) {
                    let start = || {
                        let (mirror, inbox, url, stop) =
                            (mirror.clone(), inbox.clone(), url.clone(), stop.child_token());
                        let guard = stop.clone().drop_guard();
                        streams
                            .spawn(async move { super::follow(&mirror, &inbox, Protocol::Pds, &[url], &stop).await });
                        guard
                    };
                    followed.entry(url.clone()).or_insert_with(|| before.remove(&url).unwrap_or_else(start));
                }
            }
            Err(error) => tracing::debug!("cannot list the hosts: {error}"),
        }
        tokio::select! {
            () = stop.cancelled() => {}
            () = mirror.hosts_changed.notified() => {}
            () = tokio::time::sleep(RECHECK_INTERVAL) => {}
            Some(ended) = streams.join_next() => ended.map_err(|panic| MirrorError::Internal(panic.to_string()))??,
        }
    }
    while streams.join_next().await.is_some() {}
    Ok(())
}
