//! Looks for what the stream did not deliver: after a gap, and all the time at a slow pace.

use std::collections::HashSet;
use std::sync::{Arc, PoisonError};
use std::time::Duration;

use tokio::time::{MissedTickBehavior, sleep, timeout};

use super::{Mirror, MirrorError, SYNC_ATTEMPTS};
use crate::atproto::xrpc::Service;
use crate::clock::{self, Bucket};
use crate::store::Scope;
use crate::wisp::Collection;

/// How long the backfill waits for the stream to connect before it starts without.
const STREAM_HEAD_START: Duration = Duration::from_secs(2);
/// Between accounts, which leaves room for the resyncs that live events ask for.
const PACE: Duration = Duration::from_millis(10);
/// Gaps get a burst of full reconciles, and then one per this much, or more for many accounts.
const GAP_COST: Duration = Duration::from_secs(10);
const GAP_COST_PER_ACCOUNT: Duration = Duration::from_millis(300);
const GAP_BURST: u32 = 6;
const MAX_SLICES: u32 = 512;
const SHORTEST_SLICE: Duration = Duration::from_millis(250);
const RELIST_COST: Duration = Duration::from_secs(10);
const LONGEST_DIRECTORY_BACKOFF: Duration = Duration::from_secs(15 * 60);
/// How often an account is resynced while the relay drops its commits. These leave time to build the
/// site within a minute and within ten.
const POLL_NAMED_EVERY: Duration = Duration::from_secs(30);
const POLL_OTHERS_EVERY: Duration = Duration::from_secs(8 * 60);
const MAX_PAGES: usize = 100_000;

/// The first one is the backfill.
pub async fn after_gaps(mirror: Arc<Mirror>) -> Result<(), MirrorError> {
    if timeout(STREAM_HEAD_START, mirror.gap.notified()).await.is_err() {
        tracing::debug!("backfilling before the stream is connected");
    }
    let mut spent = Bucket::default();
    loop {
        while let Err(error) = mirror.data.store.reconcile(0, 1, PACE).await {
            tracing::debug!("cannot queue a reconcile: {error}");
            sleep(Duration::from_secs(1)).await;
        }
        mirror.relist.notify_one();
        mirror.backfill_queued.cancel();
        let accounts = mirror.known.read().unwrap_or_else(PoisonError::into_inner).len();
        let cost = GAP_COST.max(GAP_COST_PER_ACCOUNT.saturating_mul(accounts.try_into().unwrap_or(u32::MAX)));
        spent.spend(clock::now(), cost);
        sleep(spent.wait(clock::now(), cost.saturating_mul(GAP_BURST))).await;
        mirror.gap.notified().await;
        mirror.metrics.gaps.inc();
        tracing::debug!("the stream may have lost events; checking every account");
    }
}

pub async fn periodically(mirror: Arc<Mirror>) -> Result<(), MirrorError> {
    let period = mirror.settings.reconcile_every;
    let slices = (period.div_duration_f64(SHORTEST_SLICE) as u32).clamp(1, MAX_SLICES);
    let mut ticks = tokio::time::interval(period / slices);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    ticks.tick().await;
    for slice in (0..slices).cycle() {
        ticks.tick().await;
        if let Err(error) = mirror.data.store.reconcile(slice, slices, PACE).await {
            tracing::debug!("cannot queue a reconcile: {error}");
            mirror.gap.notify_one();
        }
        if slice + 1 == slices {
            mirror.relist.notify_one();
        }
    }
    Ok(())
}

pub async fn poll_forever(mirror: Arc<Mirror>) -> Result<(), MirrorError> {
    let period = if matches!(mirror.scope, Scope::Network) { POLL_OTHERS_EVERY } else { POLL_NAMED_EVERY };
    loop {
        sleep(period).await;
        if let Err(error) = mirror.data.store.queue_polled(PACE).await {
            tracing::debug!("cannot queue the polled accounts: {error}");
        }
    }
}

pub async fn discover_forever(mirror: Arc<Mirror>) -> Result<(), MirrorError> {
    let (mut spent, mut failures) = (Bucket::default(), 0_u32);
    let cost = RELIST_COST.min(mirror.settings.reconcile_every);
    mirror.relist.notified().await;
    loop {
        spent.spend(clock::now(), cost);
        let result = discover(&mirror).await;
        sleep(spent.wait(clock::now(), cost * GAP_BURST)).await;
        let Err(error) = result else {
            failures = 0;
            mirror.relist.notified().await;
            continue;
        };
        if failures == 0 {
            tracing::warn!("{error}");
        }
        tokio::select! {
            () = sleep(clock::backoff(failures, LONGEST_DIRECTORY_BACKOFF)) => {}
            () = mirror.relist.notified() => {}
        }
        failures = failures.saturating_add(1);
    }
}

pub async fn discover_with_retries(mirror: &Mirror) -> Result<(), MirrorError> {
    for failures in 0..SYNC_ATTEMPTS - 1 {
        if discover(mirror).await.is_ok() {
            return Ok(());
        }
        sleep(clock::backoff(failures, LONGEST_DIRECTORY_BACKOFF) / 2).await;
    }
    discover(mirror).await
}

/// Follows every account that the directory lists. Absence from it is no reason to drop one.
async fn discover(mirror: &Mirror) -> Result<(), MirrorError> {
    let directory = Service::configured(&mirror.client, &mirror.settings.directory);
    for collection in Collection::ALL {
        let (mut cursor, mut seen) = (None::<String>, HashSet::new());
        while seen.len() < MAX_PAGES {
            let page =
                directory.list_repos(collection.nsid(), cursor.as_deref()).await.map_err(MirrorError::Directory)?;
            mirror.data.store.discover(&page.dids).await?;
            cursor = page.cursor.filter(|next| seen.insert(crate::atproto::Cid::of_cbor(next.as_bytes())));
            if cursor.is_none() {
                break;
            }
        }
    }
    Ok(())
}
