//! Garbage collection: deletes expired versions, and the blobs that nothing needs any more.
//!
//! A blob is removed inside a write transaction, so that no build can reserve it meanwhile. The
//! blob store's lock is taken too, so nothing is removed while an export or an archive is reading.

use std::sync::Arc;

use super::DataDir;
use crate::atproto::Cid;
use crate::data::store::{Retention, StoreError};
use crate::disk::{DiskError, unblock};

/// The number of blobs handled in one transaction, which keeps each transaction short.
const BATCH: usize = 1000;

/// How to run one garbage collection.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// Whether to also scan the whole blob store for unreferenced blobs that a crash left behind.
    pub sweeps: bool,
    pub is_dry_run: bool,
    /// A retention policy to store first.
    pub retention: Option<Retention>,
}

/// What a garbage collection removed, or in a dry run would remove.
#[derive(Clone, Copy, Debug, Default)]
pub struct Collected {
    pub versions: u64,
    pub blobs: u64,
    pub bytes: u64,
    /// Whether a reader held the blob store's lock, so that some unused blobs are left for the next collection.
    pub was_locked: bool,
}

pub async fn collect(data: &Arc<DataDir>, options: Options) -> Result<Collected, StoreError> {
    let (store, blobs) = (&data.store, data.blobs.clone());
    let mut candidates =
        if options.sweeps || options.is_dry_run { unblock(move || blobs.list()).await? } else { Vec::new() };
    let mut collection = store.begin_collection().await?;
    if let Some(retention) = options.retention {
        collection.set_retention(retention).await?;
    }
    let mut collected = Collected { versions: collection.drop_expired().await?, ..Collected::default() };
    if options.is_dry_run {
        for batch in candidates.chunks(BATCH) {
            tally(data, collection.unused(batch).await?, false, &mut collected).await?;
        }
        return Ok(collected);
    }
    collection.commit().await?;

    candidates.extend(store.released_blobs().await?);
    for batch in candidates.chunks(BATCH) {
        let Some(_lock) = data.blobs.lock_for_removal()? else {
            return Ok(Collected { was_locked: true, ..collected });
        };
        let mut collection = store.begin_collection().await?;
        let unused = collection.unused(batch).await?;
        if !unused.is_empty() {
            // Flush the database first. Otherwise a power cut could bring back a version whose blobs are gone.
            store.flush().await?;
            tally(data, unused, true, &mut collected).await?;
        }
        collection.clear_released(batch).await?;
        collection.commit().await?;
    }
    Ok(collected)
}

async fn tally(data: &DataDir, unused: Vec<Cid>, removes: bool, collected: &mut Collected) -> Result<(), DiskError> {
    let (blobs, mut sum) = (data.blobs.clone(), *collected);
    let count = move || {
        for (cid, size) in unused.into_iter().filter_map(|cid| Some((cid, blobs.size(cid)?))) {
            if removes {
                blobs.remove(cid)?;
            }
            (sum.blobs, sum.bytes) = (sum.blobs + 1, sum.bytes + size);
        }
        Ok(sum)
    };
    unblock(count).await.map(|sum| *collected = sum)
}
