//! Deletes the objects that the head no longer leads to.
//!
//! An object goes in three steps. It is *released* when no site uses it, although the head may still lead to it. It is
//! *unused* once a head without it has been written. It is deleted when it has been unused for a grace period.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::time::sleep;

use super::Result;
use super::desired_head::DesiredHead;
use super::ownership::{bucket_state, check_last_head};
use crate::clock::{self, Timestamp, network};
use crate::data::store::{Serving, Uploads};
use crate::s3::Bucket;

/// Long enough for a visitor to finish a download from a version that has been replaced.
const GRACE: Duration = Duration::from_secs(60 * 60);
/// The grace period after a purge: long enough for every reader to have seen the head.
const SHORT_GRACE: Duration = Duration::from_secs(5);
/// Objects are deleted this long after they could be, so that one request takes many.
const DELAY: Duration = Duration::from_secs(10 * 60);
/// How often a purge looks whether the head has caught up.
const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// Held while objects are deleted, and while an upload claims the objects that it needs.
///
/// Without it, an upload could put an object back just before the request that deletes it arrives.
pub type DeletionLock = tokio::sync::Mutex<()>;

/// When objects are next deleted.
#[derive(Debug, PartialEq, Eq)]
enum NextDeletion {
    NothingUnused,
    After(Duration),
    /// It is time to delete every object that became unused at `cutoff` or earlier.
    Now {
        cutoff: Timestamp,
    },
}

impl NextDeletion {
    /// `oldest_unused` is when the object that has been unused for longest became so.
    fn of(oldest_unused: Option<Timestamp>, now: Timestamp) -> Self {
        let Some(since) = oldest_unused else {
            return Self::NothingUnused;
        };
        let wait = (GRACE + DELAY).saturating_sub(clock::between(since, now));
        if wait.is_zero() {
            Self::Now {
                cutoff: now - clock::millis(GRACE),
            }
        } else {
            Self::After(wait)
        }
    }
}

pub struct Deleter<'a> {
    pub uploads: &'a Uploads,
    pub serving: &'a Serving,
    pub bucket: &'a Bucket,
    pub deletion_lock: &'a DeletionLock,
}

impl Deleter<'_> {
    /// Deletes what is due. Returns how soon more will be, or `None` if no object is unused.
    pub async fn delete_expired(&self) -> Result<Option<Duration>> {
        if let NextDeletion::Now { cutoff } = self.next_deletion().await? {
            self.delete_unused_since(cutoff).await?;
        }
        match self.next_deletion().await? {
            NextDeletion::NothingUnused => Ok(None),
            NextDeletion::After(wait) => Ok(Some(wait)),
            NextDeletion::Now { .. } => Ok(Some(Duration::ZERO)),
        }
    }

    /// If `purge` has asked for it, deletes every unused object without the usual grace period. It has to be every
    /// one, since nothing records which site an unused object belonged to.
    ///
    /// Another loop must keep the head current meanwhile, since that is what releases the objects.
    pub async fn finish_purges(&self) -> Result<()> {
        let purges = bucket_state(self.uploads).await?.purges;
        if purges == 0 {
            return Ok(());
        }

        while self.is_withdrawal_pending().await? {
            sleep(POLL_INTERVAL).await;
        }
        self.wait_until_released_objects_are_unused().await?;

        let unlisted_at = network::date();
        sleep(SHORT_GRACE).await;
        self.delete_unused_since(unlisted_at).await?;
        self.uploads.finish_purges(purges).await?;
        Ok(())
    }

    /// Whether objects are still in use for a withdrawn site, or for a version with a hidden account's files.
    async fn is_withdrawal_pending(&self) -> Result<bool> {
        if self.uploads.keeps_objects_of_withdrawn_sites().await? {
            return Ok(true);
        }
        let desired = DesiredHead::read(self.uploads, self.serving).await?;
        Ok(!desired.withheld.is_empty())
    }

    /// Waits only for the objects that are released already, since a busy mirror never stops releasing others.
    async fn wait_until_released_objects_are_unused(&self) -> Result<()> {
        let awaited = BTreeSet::from_iter(self.uploads.released_objects().await?);
        loop {
            let released = self.uploads.released_objects().await?;
            if !released.iter().any(|key| awaited.contains(key)) {
                return Ok(());
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    async fn next_deletion(&self) -> Result<NextDeletion> {
        let oldest_unused = self.uploads.oldest_unused_object().await?;
        Ok(NextDeletion::of(oldest_unused, network::date()))
    }

    /// Deletes in batches, and lets uploads have the lock between them.
    async fn delete_unused_since(&self, cutoff: Timestamp) -> Result<()> {
        loop {
            let _deleting = self.deletion_lock.lock().await;
            let keys = self.uploads.condemn_objects(cutoff).await?;
            if keys.is_empty() {
                return Ok(());
            }
            // Another writer's head, or an earlier one of ours that has landed late, may lead to these objects.
            check_last_head(self.uploads, self.bucket).await?;
            self.bucket.delete(&keys).await?;
            self.uploads.forget_objects(&keys).await?;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Timestamp = 60_000;
    const NOW: Timestamp = 1_000_000 * MINUTE;

    fn after(minutes: u64) -> NextDeletion {
        NextDeletion::After(Duration::from_secs(minutes * 60))
    }

    #[test]
    fn deletion_starts_after_70_minutes_and_spares_the_last_hour() {
        let cutoff = NOW - 60 * MINUTE;
        for (oldest_unused, expected) in [
            (None, NextDeletion::NothingUnused),
            (Some(NOW), after(70)),
            (Some(NOW - 60 * MINUTE), after(10)),
            (Some(NOW - 69 * MINUTE), after(1)),
            (Some(NOW - 70 * MINUTE), NextDeletion::Now { cutoff }),
            (Some(0), NextDeletion::Now { cutoff }),
            // The clock has been set back.
            (Some(NOW + 500 * MINUTE), after(70)),
        ] {
            assert_eq!(NextDeletion::of(oldest_unused, NOW), expected, "{oldest_unused:?}");
        }
    }
}
