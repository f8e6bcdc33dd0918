//! `--source pds`: keeps one connection to each PDS, for as long as that PDS hosts a followed account.
//!
//! Accounts are added and move between hosts, so the set of streams is compared with the database after each change.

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

/// Follows the stream of every followed account's PDS, until `stop`.
pub(super) async fn follow_each(reader: &Arc<StreamReader>, stop: &CancellationToken) -> Result<(), LoopError> {
    // The backfill starts without waiting for a connection, since the hosts are not known until it has
    // resolved the accounts.
    reader.triggers.gap.notify_one();

    let mut streams = HostStreams {
        reader,
        stop,
        tasks: JoinSet::new(),
        guards: HashMap::new(),
    };
    let mut host_changes = reader.announcements.watch(Topic::Hosts);

    while !stop.is_cancelled() {
        match reader.accounts.followed_accounts().await {
            Ok(accounts) => streams.follow_only_hosts_of(&accounts),
            Err(error) => tracing::debug!("cannot list the hosts: {error}"),
        }
        tokio::select! {
            () = stop.cancelled() => {}
            _ = host_changes.changed() => {}
            () = tokio::time::sleep(RECHECK_INTERVAL) => {}
            Some(ended) = streams.tasks.join_next() => match ended {
                Ok(result) => result?,
                Err(panic) => return Err(LoopError::Internal(panic.to_string())),
            },
        }
    }

    // Each stream reports its last cursor as it ends.
    while streams.tasks.join_next().await.is_some() {}
    Ok(())
}

/// The running streams, one for each host.
struct HostStreams<'a> {
    reader: &'a Arc<StreamReader>,
    stop: &'a CancellationToken,
    tasks: JoinSet<Result<(), LoopError>>,
    /// Dropping a host's guard ends its stream.
    guards: HashMap<Url, DropGuard>,
}

impl HostStreams<'_> {
    /// Starts a stream for each new host, and ends those of hosts that have none of these accounts.
    fn follow_only_hosts_of(&mut self, accounts: &[Account]) {
        let mut unneeded = std::mem::take(&mut self.guards);
        for document in accounts.iter().filter_map(Account::document) {
            let url = xrpc::socket_url(&document.pds);
            if self.guards.contains_key(&url) {
                continue;
            }
            let guard = match unneeded.remove(&url) {
                Some(running) => running,
                None => self.start(url.clone()),
            };
            self.guards.insert(url, guard);
        }
        drop(unneeded);
    }

    fn start(&mut self, url: Url) -> DropGuard {
        let reader = self.reader.clone();
        let stop = self.stop.child_token();
        let guard = stop.clone().drop_guard();
        self.tasks
            .spawn(async move { reader.follow(Protocol::Pds, &[url], &stop).await });
        guard
    }
}
