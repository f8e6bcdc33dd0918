//! The last step of a garbage collection, which is the one that cannot be undone.
//!
//! Two locks guard it. A blob is removed inside a write transaction, so that no build can reserve it meanwhile. The
//! blob store's lock is taken too, so that nothing is removed while an export or a backup is reading.

use std::collections::BTreeSet;

use super::census::Census;
use super::{BLOBS_PER_BATCH, Collected};
use crate::atproto::Cid;
use crate::data::DataDir;
use crate::data::ledger::VersionName;
use crate::data::store::StoreError;
use crate::disk::unblock;

/// Removes each of `candidates` that no version needs, and then the files of the versions that are `gone`.
///
/// In that order, a blob that a kill leaves behind is still explained by its version's file.
pub(super) async fn remove(
    data: &DataDir,
    candidates: Vec<Cid>,
    gone: BTreeSet<VersionName>,
) -> Result<Collected, StoreError> {
    if candidates.is_empty() && gone.is_empty() {
        return Ok(Collected::default());
    }
    // The census would be wasted if the lock cannot be had afterwards.
    if data.blobs.is_locked()? {
        return Ok(Collected::LOCKED_OUT);
    }

    // Reading every version's file may take seconds, so it is done before anything is locked. Under the locks, only
    // the files that have appeared since are left to read.
    let mut census = Census::new(candidates.clone(), gone.clone());
    census.read_new_files(data).await?;

    let Some(_removal_lock) = data.blobs.lock_for_removal()? else {
        return Ok(Collected::LOCKED_OUT);
    };

    let mut collected = Collected::default();
    for batch in candidates.chunks(BLOBS_PER_BATCH) {
        let removed = remove_blobs(data, batch, &mut census).await?;
        collected.blobs += removed.blobs;
        collected.bytes += removed.bytes;
    }
    remove_version_files(data, &gone).await?;
    Ok(collected)
}

/// Removes those of `candidates` that neither the index nor the census finds in use.
async fn remove_blobs(data: &DataDir, candidates: &[Cid], census: &mut Census) -> Result<Collected, StoreError> {
    let mut collection = data.store.space.begin_collection().await?;

    // A build may have taken up a candidate since it was proposed, so both are asked again inside the transaction.
    census.read_new_files(data).await?;
    let mut unneeded = collection.unused(candidates).await?;
    unneeded.retain(|cid| census.is_unneeded(*cid));

    let removed = Collected {
        blobs: unneeded.len() as u64,
        bytes: data.size_of_blobs(unneeded.clone()).await,
        ..Collected::default()
    };

    let blobs = data.blobs.clone();
    unblock(move || unneeded.into_iter().try_for_each(|cid| blobs.remove(cid))).await?;

    collection.clear_released_blobs(candidates).await?;
    collection.commit().await?;
    Ok(removed)
}

async fn remove_version_files(data: &DataDir, gone: &BTreeSet<VersionName>) -> Result<(), StoreError> {
    let mut collection = data.store.space.begin_collection().await?;

    let mut still_gone = Vec::new();
    for &name in gone {
        // All partial copies of a site have the same number, so a new one may have taken the name meanwhile.
        if name.is_partial() && !collection.is_gone(name).await? {
            continue;
        }
        still_gone.push(name);
    }
    let file_names: Vec<String> = still_gone.iter().map(VersionName::to_string).collect();

    let ledger = data.store.ledger.clone();
    unblock(move || still_gone.into_iter().try_for_each(|name| ledger.remove_version(name))).await?;

    collection.clear_released_versions(file_names).await?;
    collection.commit().await
}
