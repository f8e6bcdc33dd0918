//! Chores: links, garbage, trees past their grace period, and site directories changed by hand.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::garbage::{self, Chores};
use super::{DataDir, Mirror, MirrorError};
use crate::disk::unblock;

/// How long a replaced tree stays, since a request may be inside it.
const GRACE: Duration = Duration::from_secs(5);
/// A one-off command waits for its replaced trees, and a lookup takes far less than this.
const GRACE_AT_EXIT: Duration = Duration::from_millis(250);
const AUDIT_INTERVAL: Duration = Duration::from_secs(5);
/// A chore that grows with the mirror rests for this many times as long as it ran.
const AUDIT_REST: u32 = 1000;
const LINK_REST: u32 = 10;
const COLLECT_REST: u32 = 50;
const COLLECT_PAUSE: Duration = Duration::from_secs(1);
const COLLECT_INTERVAL: Duration = Duration::from_secs(60);
const SWEEP_INTERVAL: Duration = Duration::from_secs(6 * 60 * 60);

/// Says a failure once, rather than on every round.
#[derive(Default)]
struct Complaints {
    is_failing: bool,
}

impl Complaints {
    fn note<T>(&mut self, result: Result<T, impl std::fmt::Display>) {
        if let Err(error) = &result
            && !self.is_failing
        {
            tracing::warn!("{error}");
        }
        self.is_failing = result.is_err();
    }
}

pub async fn keep_links(mirror: Arc<Mirror>) -> Result<(), MirrorError> {
    let mut complaints = Complaints::default();
    loop {
        let start = Instant::now();
        complaints.note(mirror.data.relink().await);
        let took = start.elapsed();
        sleep(took * LINK_REST).await;
        // Also unasked, to put back a link that was removed by hand.
        timeout(AUDIT_INTERVAL.max(took * AUDIT_REST), mirror.links_changed.notified()).await.ok();
    }
}

pub async fn remove_retired_trees(mirror: Arc<Mirror>) -> Result<(), MirrorError> {
    let mut complaints = Complaints::default();
    loop {
        sleep(Duration::from_secs(1)).await;
        if mirror.data.tree.has_retired() {
            let data = mirror.data.clone();
            complaints.note(unblock(move || data.tree.remove_retired(GRACE)).await);
        }
    }
}

pub async fn collect_forever(mirror: Arc<Mirror>) -> Result<(), MirrorError> {
    let (mut complaints, mut swept_at) = (Complaints::default(), None::<Instant>);
    let mut rest = COLLECT_PAUSE;
    loop {
        sleep(rest).await;
        let (start, sweeps) = (Instant::now(), swept_at.is_none_or(|time| time.elapsed() > SWEEP_INTERVAL));
        let collected = garbage::collect(&mirror.data, Chores { sweeps, ..Chores::default() }).await;
        // A long rest after removing much would only make more to remove.
        let factor = if collected.as_ref().is_ok_and(|collected| collected.blobs > 0) { 2 } else { COLLECT_REST };
        complaints.note(collected);
        if sweeps {
            swept_at = Some(start);
        } else {
            rest = (start.elapsed() * factor).clamp(COLLECT_PAUSE, COLLECT_INTERVAL);
        }
        // Also unasked, since a deleted site's time runs out without any event.
        let interval = (start.elapsed() * AUDIT_REST).clamp(AUDIT_INTERVAL, COLLECT_INTERVAL);
        timeout(interval, mirror.may_have_garbage.notified()).await.ok();
    }
}

pub async fn audit_forever(mirror: Arc<Mirror>) -> Result<(), MirrorError> {
    let mut complaints = Complaints::default();
    loop {
        let start = Instant::now();
        complaints.note(audit(&mirror).await);
        sleep(AUDIT_INTERVAL.max(start.elapsed() * AUDIT_REST)).await;
    }
}

/// Queues each site whose directory is not the one that the database expects.
pub async fn audit(mirror: &Mirror) -> Result<(), MirrorError> {
    let (mut sites, data) = (mirror.data.store.idle_sites().await?, mirror.data.clone());
    let astray = unblock(move || {
        sites.retain(|site| data.tree.is_astray(&site.name, site.stamp));
        sites
    });
    for site in astray.await {
        mirror.data.store.recheck_site(site.id).await?;
    }
    Ok(())
}

/// Leaves the data directory tidy and durable at the end of a one-off command.
pub async fn finish(data: &Arc<DataDir>) -> Result<(), MirrorError> {
    data.relink().await?;
    let data = data.clone();
    unblock(move || {
        while let Some(rest) = data.tree.remove_retired(GRACE_AT_EXIT)? {
            std::thread::sleep(rest);
        }
        Ok(())
    })
    .await
}
