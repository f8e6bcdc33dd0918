//! Deletes the objects that the head no longer leads to.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::sleep;

use super::Result;
use super::client::Bucket;
use super::head::{self, Listing};
use crate::clock::{self, Timestamp, network};
use crate::data::store::Store;

/// Long enough for a visitor to finish a download from a version that has been replaced.
const GRACE: Duration = Duration::from_secs(60 * 60);
/// After a purge: long enough for every reader to have seen the head.
const SHORT_GRACE: Duration = Duration::from_secs(5);
/// Objects are deleted this long after they could be, so that one request takes many.
const DELAY: Duration = Duration::from_secs(10 * 60);
const POLL_INTERVAL: Duration = Duration::from_millis(200);

pub struct Deleter<'a> {
    pub store: &'a Store,
    pub bucket: &'a Bucket,
    /// Held while objects are deleted, so that none is counted on at the same moment.
    pub deleting: &'a Mutex<()>,
}

impl Deleter<'_> {
    /// Returns how soon it has more to do.
    pub async fn delete_expired(&self) -> Result<Option<Duration>> {
        if self.due_in().await? == Some(Duration::ZERO) {
            self.delete_unused_since(network::date() - clock::millis(GRACE)).await?;
        }
        self.due_in().await
    }

    /// If `purge` has asked, deletes every unused object, since nothing records whose an unused object was.
    /// The head must be kept current meanwhile, since that is what releases the objects.
    pub async fn finish_purges(&self) -> Result<()> {
        let (store, purges) = (self.store, head::state(self.store).await?.purges);
        if purges == 0 {
            return Ok(());
        }
        while store.uploads.keeps_objects_of_withdrawn_sites().await? || !Listing::of(store).await?.withheld.is_empty()
        {
            sleep(POLL_INTERVAL).await;
        }
        // A busy mirror goes on releasing other objects, and those are not waited for.
        let released = BTreeSet::from_iter(store.uploads.released_objects().await?);
        while store
            .uploads
            .released_objects()
            .await?
            .iter()
            .any(|key| released.contains(key))
        {
            sleep(POLL_INTERVAL).await;
        }
        let unlisted_at = network::date();
        sleep(SHORT_GRACE).await;
        self.delete_unused_since(unlisted_at).await?;
        Ok(store.uploads.finish_purges(purges).await?)
    }

    async fn due_in(&self) -> Result<Option<Duration>> {
        let since = self.store.uploads.oldest_unused_object().await?;
        Ok(since.map(|since| (GRACE + DELAY).saturating_sub(clock::between(since, network::date()))))
    }

    async fn delete_unused_since(&self, time: Timestamp) -> Result<()> {
        loop {
            let _deleting = self.deleting.lock().await;
            let keys = self.store.uploads.condemn_objects(time).await?;
            if keys.is_empty() {
                return Ok(());
            }
            self.bucket.delete(&keys).await?;
            self.store.uploads.forget_objects(&keys).await?;
        }
    }
}
