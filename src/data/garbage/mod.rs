//! Removes expired versions, and the blobs that no version needs.
//!
//! A wrong deletion cannot be undone, because the PDS has usually dropped the blob already. So the index only
//! proposes candidates, and the version files have the last word: a blob goes only if none of them lists it.
//!
//! [`collect`] first ends the versions that nothing keeps, which only changes their sites' decisions and the index.
//! It then finds the *candidates*: the blobs of versions that have ended, and the downloads that builds have abandoned.
//! `removal` removes those that the `census` of version files does not find in use.
//!
//! Any other blob that nothing needs is *unexplained*. It may belong to a version whose file is lost, so it is only
//! reported, unless the operator asks for it to be removed.

mod census;
mod removal;

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use bytesize::ByteSize;

use self::census::Census;
use super::DataDir;
use super::ledger::expiry::Retention;
use super::ledger::{VersionName, if_sound};
use super::store::StoreError;
use crate::atproto::Cid;
use crate::disk::{DiskError, unblock};
use crate::text::counted;

/// The number of blobs handled in one transaction, which keeps each transaction short.
const BLOBS_PER_BATCH: usize = 5000;

/// How to run one garbage collection.
#[derive(Clone, Copy, Debug, Default)]
pub struct CollectionOptions {
    /// Only count what would be removed.
    pub is_dry_run: bool,
    /// A retention policy to store first.
    pub retention: Option<Retention>,
}

/// What a garbage collection removed, or in a dry run would remove.
#[derive(Clone, Copy, Debug, Default)]
pub struct Collected {
    /// The number of versions that expired.
    pub versions: u64,
    pub blobs: u64,
    /// The size of those blobs.
    pub bytes: u64,
    /// Whether a reader held the blob store's lock, so that some files are left for the next collection.
    pub was_locked: bool,
}

impl Collected {
    const LOCKED_OUT: Self = Self {
        versions: 0,
        blobs: 0,
        bytes: 0,
        was_locked: true,
    };
}

/// The blobs that no version lists, and that the index does not know either.
#[derive(Debug, Default)]
pub struct Unexplained {
    pub blobs: Vec<Cid>,
    pub bytes: u64,
    /// Whether a version file is too damaged to tell which blobs it needs.
    pub may_be_needed: bool,
}

impl Unexplained {
    /// A notice for the operator, or `None` if there are no such blobs.
    pub fn describe(&self) -> Option<String> {
        if self.blobs.is_empty() {
            return None;
        }
        let blobs = counted(self.blobs.len() as u64, "unexplained blob");
        let size = ByteSize(self.bytes);
        Some(format!(
            "kept {blobs}, {size}, that no version lists; `gc --unexplained` removes such blobs"
        ))
    }
}

/// Runs one garbage collection.
pub async fn collect(data: &Arc<DataDir>, options: CollectionOptions) -> Result<Collected, StoreError> {
    if options.is_dry_run {
        return dry_run(data, options.retention).await;
    }

    // The new retention has a transaction of its own, so that it stands even if the rest has to wait for a reader.
    if let Some(retention) = options.retention {
        let mut collection = data.store.space.begin_collection().await?;
        collection.set_retention(retention).await?;
        collection.commit().await?;
    }

    expire_and_remove(data).await
}

/// Ends the versions that nothing keeps, and then removes the files that nothing needs.
///
/// The hard case is a backup that is under way. It may have listed the versions already, and so lack the newest. It
/// must not then read that the versions which it has have expired. So an expiry is committed only under the blob
/// store's lock, and is rolled back if a reader holds that.
async fn expire_and_remove(data: &Arc<DataDir>) -> Result<Collected, StoreError> {
    let mut collection = data.store.space.begin_collection().await?;
    let expired_versions = collection.drop_expired().await?;

    let mut expiry_lock = None;
    if expired_versions > 0 {
        expiry_lock = data.blobs.lock_for_removal()?;
        if expiry_lock.is_none() {
            return Ok(Collected::LOCKED_OUT);
        }
    }

    let gone = collection.gone_versions().await?;
    let released = collection.released_blobs().await?;
    let proposed = proposed_blobs(data, &released, &gone).await?;
    let candidates = collection.unused(&proposed).await?;

    // The other released blobs are in use or are not on the disk, so there is nothing to remember of them.
    let settled = without(released, &candidates);
    collection.clear_released_blobs(&settled).await?;
    collection.commit().await?;
    drop(expiry_lock);

    let removed = removal::remove(data, candidates, gone).await?;
    Ok(Collected {
        versions: expired_versions,
        ..removed
    })
}

/// Finds the candidates just as [`expire_and_remove`] does, but in a transaction that it rolls back.
async fn dry_run(data: &Arc<DataDir>, retention: Option<Retention>) -> Result<Collected, StoreError> {
    let mut collection = data.store.space.begin_collection().await?;
    if let Some(retention) = retention {
        collection.set_retention(retention).await?;
    }
    let expired_versions = collection.drop_expired().await?;

    let gone = collection.gone_versions().await?;
    let released = collection.released_blobs().await?;
    let proposed = proposed_blobs(data, &released, &gone).await?;
    let candidates = collection.unused(&proposed).await?;
    drop(collection);

    let mut census = Census::new(candidates, gone);
    census.read_new_files(data).await?;
    let unneeded = census.into_unneeded();

    Ok(Collected {
        versions: expired_versions,
        blobs: unneeded.len() as u64,
        bytes: data.size_of_blobs(unneeded).await,
        was_locked: false,
    })
}

/// The `released` blobs and those of the versions that are `gone`, less any that is not on the disk.
async fn proposed_blobs(
    data: &Arc<DataDir>,
    released: &[Cid],
    gone: &BTreeSet<VersionName>,
) -> Result<Vec<Cid>, DiskError> {
    let mut proposed: BTreeSet<Cid> = released.iter().copied().collect();
    let gone = gone.clone();
    let data = data.clone();

    unblock(move || {
        for name in gone {
            if let Some(listed) = if_sound(data.store.ledger.needed_blobs(name))? {
                proposed.extend(listed);
            }
        }
        let on_disk = proposed.into_iter().filter(|cid| data.blobs.contains(*cid));
        Ok(on_disk.collect())
    })
    .await
}

fn without(mut blobs: Vec<Cid>, left_out: &[Cid]) -> Vec<Cid> {
    let left_out: HashSet<&Cid> = left_out.iter().collect();
    blobs.retain(|cid| !left_out.contains(cid));
    blobs
}

/// Lists the whole blob store, which takes long on a large mirror.
pub async fn find_unexplained(data: &Arc<DataDir>) -> Result<Unexplained, StoreError> {
    let unknown = blobs_unknown_to_index(data).await?;

    let mut census = Census::new(unknown, BTreeSet::new());
    census.read_new_files(data).await?;
    let may_be_needed = census.has_met_damage();

    // A collection may have removed some of them since they were listed.
    let mut blobs = census.into_unneeded();
    blobs.retain(|cid| data.blobs.contains(*cid));

    let bytes = data.size_of_blobs(blobs.clone()).await;
    Ok(Unexplained {
        blobs,
        bytes,
        may_be_needed,
    })
}

async fn blobs_unknown_to_index(data: &DataDir) -> Result<Vec<Cid>, StoreError> {
    let blobs = data.blobs.clone();
    let stored = unblock(move || blobs.list()).await?;

    let mut unknown = Vec::new();
    for batch in stored.chunks(BLOBS_PER_BATCH) {
        unknown.extend(data.store.space.unknown_blobs(batch).await?);
    }
    Ok(unknown)
}

/// Removes those of the blobs that still nothing needs.
pub async fn remove_unexplained(data: &Arc<DataDir>, unexplained: Unexplained) -> Result<Collected, StoreError> {
    removal::remove(data, unexplained.blobs, BTreeSet::new()).await
}
