//! The chores between builds: links, garbage, replaced trees, and site directories that were changed by hand.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::Builder;
use crate::data::store::{StoreError, Topic};
use crate::data::{DataDir, erasure, garbage};
use crate::disk::unblock;
use crate::work::{Chore, LoopError};

/// How long a replaced tree stays, since a request may still be reading from it.
const GRACE: Duration = Duration::from_secs(5);
/// The same for a one-off command, which waits this long before it exits. A lookup takes far less.
const GRACE_AT_EXIT: Duration = Duration::from_millis(250);
/// The pause of a chore that nobody has asked for. It grows with the mirror, since the chore looks at every site.
const IDLE_PAUSE: Duration = Duration::from_secs(5);
const IDLE_PAUSE_PER_SITE: Duration = Duration::from_millis(200);
const LONGEST_IDLE_PAUSE: Duration = Duration::from_secs(60 * 60);
const LINK_REST: u32 = 20;
const COLLECT_REST: u32 = 50;
const BUSY_COLLECT_REST: u32 = 5;
const SHORTEST_COLLECT_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_COLLECT_PAUSE: Duration = Duration::from_secs(60);
/// How often the whole blob store is listed, to find unexplained blobs.
const SWEEP_INTERVAL: Duration = Duration::from_secs(6 * 60 * 60);

async fn idle_pause(data: &DataDir) -> Duration {
    let sites = data.store.builds.site_count().await.unwrap_or(0);
    (IDLE_PAUSE + IDLE_PAUSE_PER_SITE * sites).min(LONGEST_IDLE_PAUSE)
}

pub async fn keep_links(data: Arc<DataDir>) -> Result<(), LoopError> {
    let (mut chore, mut changes) = (Chore::default(), data.store.announcements.watch(Topic::Links));
    loop {
        chore.run(data.relink()).await;
        sleep(chore.rest_time(LINK_REST, Duration::ZERO..=Duration::MAX)).await;
        // It also runs without a change, to put back a link that was removed by hand.
        timeout(idle_pause(&data).await, changes.changed()).await.ok();
    }
}

pub async fn remove_retired_trees(data: Arc<DataDir>) -> Result<(), LoopError> {
    let (mut chore, mut changes) = (Chore::default(), data.store.announcements.watch(Topic::Garbage));
    loop {
        while data.tree.has_retired() {
            sleep(Duration::from_secs(1)).await;
            let data = data.clone();
            chore.run(unblock(move || data.tree.remove_retired(GRACE))).await;
        }
        // It also looks without a build, since mending a link can retire a tree too.
        timeout(LONGEST_COLLECT_PAUSE, changes.changed()).await.ok();
    }
}

pub async fn collect_garbage(data: Arc<DataDir>) -> Result<(), LoopError> {
    let mut changes = data.store.announcements.watch(Topic::Garbage);
    let mut collecting = Chore::default();
    let mut erasing = Chore::default();
    let mut pause = SHORTEST_COLLECT_PAUSE;
    let mut swept_at = None::<Instant>;
    loop {
        sleep(pause).await;
        erasing
            .run(erasure::finish_interrupted(&data, erasure::Builder::Running))
            .await;
        let collected = collecting
            .run(garbage::collect(&data, garbage::Options::default()))
            .await;
        // While there is garbage to remove, a long rest would only let more pile up.
        let has_removed = collected.is_some_and(|collected| collected.blobs > 0);
        let factor = if has_removed { BUSY_COLLECT_REST } else { COLLECT_REST };
        pause = collecting.rest_time(factor, SHORTEST_COLLECT_PAUSE..=LONGEST_COLLECT_PAUSE);
        if swept_at.is_none_or(|time| time.elapsed() > SWEEP_INTERVAL) {
            Chore::default().run(report_unexplained(&data)).await;
            swept_at = Some(Instant::now());
        }
        // It also runs without a change, since a deleted site expires without any event.
        timeout(idle_pause(&data).await, changes.changed()).await.ok();
    }
}

pub async fn report_unexplained(data: &Arc<DataDir>) -> Result<(), StoreError> {
    if let Some(report) = garbage::find_unexplained(data).await?.describe() {
        tracing::warn!("{report}");
    }
    Ok(())
}

/// Enforces the `--max-total-size` of the current builder, which a reload replaces.
pub async fn keep_quota(data: Arc<DataDir>, mut builder: watch::Receiver<Arc<Builder>>) -> Result<(), LoopError> {
    let (mut chore, mut changes) = (Chore::default(), data.store.announcements.watch(Topic::Garbage));
    loop {
        let Some(max) = builder.borrow_and_update().settings.limits.total_size else {
            if builder.changed().await.is_err() {
                return Ok(());
            }
            continue;
        };
        chore.run(data.enforce_quota(max)).await;
        sleep(chore.rest_time(LINK_REST, SHORTEST_COLLECT_PAUSE..=LONGEST_COLLECT_PAUSE)).await;
        timeout(IDLE_PAUSE, changes.changed()).await.ok();
    }
}

pub async fn keep_auditing(data: Arc<DataDir>) -> Result<(), LoopError> {
    let mut chore = Chore::default();
    loop {
        chore.run(audit(&data)).await;
        sleep(idle_pause(&data).await).await;
    }
}

/// Queues each site whose directory is not the one that the database expects.
pub async fn audit(data: &Arc<DataDir>) -> Result<(), LoopError> {
    let (mut sites, checker) = (data.store.builds.idle_sites().await?, data.clone());
    let unexpected = unblock(move || {
        sites.retain(|site| checker.tree.is_unexpected(&site.name, site.expected_marks()));
        sites
    });
    for site in unexpected.await {
        data.store.builds.recheck_site(site.id).await?;
    }
    Ok(())
}

/// Leaves the data directory tidy at the end of a one-off command.
pub async fn finish(data: &Arc<DataDir>) -> Result<(), LoopError> {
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
