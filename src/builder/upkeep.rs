//! The chores between builds: links, garbage, replaced trees, and site directories that were changed by hand.
//!
//! Each chore is a loop of its own. Most wake when a write announces something for them, and also after a pause,
//! because not every reason to run comes with a write.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::Builder;
use crate::data::store::{Builds, StoreError, Topic};
use crate::data::{DataDir, erasure, garbage};
use crate::disk::{DiskError, unblock};
use crate::work::{Chore, LoopError};

/// How long a replaced tree stays, since a request may still be reading from it.
const GRACE: Duration = Duration::from_secs(5);
/// The same for a one-off command, which waits this long before it exits. A lookup takes far less.
const GRACE_AT_EXIT: Duration = Duration::from_millis(250);
/// How often replaced trees are looked at while there are any, and while there seem to be none.
const RETIRED_PAUSE: Duration = Duration::from_secs(1);
const IDLE_RETIRED_PAUSE: Duration = Duration::from_secs(60);

/// The pause of a chore that nobody has asked for. It grows with the mirror, since the chore looks at every site.
const IDLE_PAUSE: Duration = Duration::from_secs(5);
const IDLE_PAUSE_PER_SITE: Duration = Duration::from_millis(200);
const LONGEST_IDLE_PAUSE: Duration = Duration::from_secs(60 * 60);

/// After a round, a chore rests this many times as long as the round took.
const LINK_REST: u32 = 20;
const QUOTA_REST: u32 = 20;
const COLLECT_REST: u32 = 50;
/// While there is garbage to remove, a long rest would only let more pile up.
const BUSY_COLLECT_REST: u32 = 5;
/// The bounds on the rest of the two chores that remove blobs.
const COLLECT_PAUSES: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(60);

/// How often the whole blob store is listed, to find unexplained blobs.
const SWEEP_INTERVAL: Duration = Duration::from_secs(6 * 60 * 60);

/// Keeps the links and the marker files in step with the served sites.
pub async fn keep_links(data: Arc<DataDir>) -> Result<(), LoopError> {
    let builds = data.store.builds.clone();
    let mut changes = data.store.announcements.watch(Topic::Links);
    let mut chore = Chore::default();
    loop {
        chore.run(data.relink()).await;
        sleep(chore.rest_time(LINK_REST, Duration::ZERO..=Duration::MAX)).await;

        // It also runs without a change, to put back a link that was removed by hand.
        let pause = idle_pause(&builds).await;
        wait_for_change(&mut changes, pause).await;
    }
}

/// Removes the directories that builds have replaced, once no request can be reading them.
pub async fn remove_retired_trees(data: Arc<DataDir>) -> Result<(), LoopError> {
    let mut changes = data.store.announcements.watch(Topic::Garbage);
    let mut chore = Chore::default();
    loop {
        while data.tree.has_retired() {
            sleep(RETIRED_PAUSE).await;
            let data = data.clone();
            chore.run(unblock(move || data.tree.remove_retired(GRACE))).await;
        }
        // It also looks without a build, since mending a link can retire a tree too.
        wait_for_change(&mut changes, IDLE_RETIRED_PAUSE).await;
    }
}

/// Finishes interrupted erasures, and removes expired versions and unused blobs.
pub async fn collect_garbage(data: Arc<DataDir>) -> Result<(), LoopError> {
    let builds = data.store.builds.clone();
    let mut changes = data.store.announcements.watch(Topic::Garbage);
    let mut collecting = Chore::default();
    let mut erasing = Chore::default();
    let mut rest = *COLLECT_PAUSES.start();
    let mut swept_at: Option<Instant> = None;
    loop {
        sleep(rest).await;
        let erasure = erasure::finish_interrupted(&data, erasure::BuilderState::Running);
        erasing.run(erasure).await;

        let collection = garbage::collect(&data, garbage::CollectionOptions::default());
        let collected = collecting.run(collection).await;
        let has_removed = collected.is_some_and(|collected| collected.blobs > 0);
        let factor = if has_removed { BUSY_COLLECT_REST } else { COLLECT_REST };
        rest = collecting.rest_time(factor, COLLECT_PAUSES);

        if swept_at.is_none_or(|time| time.elapsed() > SWEEP_INTERVAL) {
            Chore::default().run(report_unexplained(&data)).await;
            swept_at = Some(Instant::now());
        }

        // It also runs without a change, since a deleted site expires without any event.
        let pause = idle_pause(&builds).await;
        wait_for_change(&mut changes, pause).await;
    }
}

/// Warns of blobs in the store that nothing accounts for.
pub async fn report_unexplained(data: &Arc<DataDir>) -> Result<(), StoreError> {
    let unexplained = garbage::find_unexplained(data).await?;
    if let Some(report) = unexplained.describe() {
        tracing::warn!("{report}");
    }
    Ok(())
}

/// Enforces the `--max-total-size` of the current builder, which a reload replaces.
pub async fn keep_quota(data: Arc<DataDir>, mut builder: watch::Receiver<Arc<Builder>>) -> Result<(), LoopError> {
    let mut changes = data.store.announcements.watch(Topic::Garbage);
    let mut chore = Chore::default();
    loop {
        let total_size = builder.borrow_and_update().config.limits.total_size;
        let Some(max) = total_size else {
            match builder.changed().await {
                Ok(()) => continue,
                Err(_no_more_reloads) => return Ok(()),
            }
        };
        chore.run(data.enforce_quota(max)).await;
        sleep(chore.rest_time(QUOTA_REST, COLLECT_PAUSES)).await;
        wait_for_change(&mut changes, IDLE_PAUSE).await;
    }
}

/// Runs [`audit`] again and again, since nothing announces a change that was made by hand.
pub async fn keep_auditing(data: Arc<DataDir>) -> Result<(), LoopError> {
    let builds = data.store.builds.clone();
    let mut chore = Chore::default();
    loop {
        chore.run(audit(&data)).await;
        let pause = idle_pause(&builds).await;
        sleep(pause).await;
    }
}

/// Queues each site whose directory is not the one that the database expects.
pub async fn audit(data: &Arc<DataDir>) -> Result<(), LoopError> {
    let builds = &data.store.builds;
    let mut sites = builds.idle_sites().await?;

    let data = data.clone();
    let unexpected = unblock(move || {
        sites.retain(|site| data.tree.is_unexpected(&site.name, site.expected_marks()));
        sites
    })
    .await;

    for site in unexpected {
        builds.recheck_site(site.id).await?;
    }
    Ok(())
}

/// Leaves the data directory tidy at the end of a one-off command.
pub async fn finish(data: &Arc<DataDir>) -> Result<(), LoopError> {
    data.relink().await?;
    let data = data.clone();
    unblock(move || remove_all_retired(&data)).await?;
    Ok(())
}

/// This blocks until the last replaced tree has had its time.
fn remove_all_retired(data: &DataDir) -> Result<(), DiskError> {
    while let Some(time_left) = data.tree.remove_retired(GRACE_AT_EXIT)? {
        std::thread::sleep(time_left);
    }
    Ok(())
}

async fn idle_pause(builds: &Builds) -> Duration {
    let sites = builds.site_count().await.unwrap_or(0);
    let pause = IDLE_PAUSE + IDLE_PAUSE_PER_SITE * sites;
    pause.min(LONGEST_IDLE_PAUSE)
}

/// Returns at the next announcement, or after `longest` if none comes.
async fn wait_for_change(changes: &mut watch::Receiver<()>, longest: Duration) {
    timeout(longest, changes.changed()).await.ok();
}
