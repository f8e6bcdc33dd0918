//! Erases sites, in steps that any later writer can finish if the command that began them is killed.
//!
//! 1. `Erasures::begin_erasure` records the wish in each site's decisions, and the builder withdraws the sites.
//! 2. [`end_versions`] notes that there will be remains, and ends the sites' versions.
//! 3. [`remove_remains`] removes their files and blobs, rewrites the database, and clears that note.

use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::store::{Erasure, Store, StoreError};
use super::{DataDir, garbage};
use crate::atproto::Did;
use crate::disk::{self, DiskError};

const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// How [`remove_remains`] ended.
pub enum Remains {
    Removed,
    /// An export or a backup held the blob store's lock throughout.
    BlobsAreLocked,
    /// All else is gone, but the database's files may still hold the names of erased files. Holds the cause.
    InDatabase(String),
}

/// Only one process erases at a time. Returns `None` if another is doing so.
pub fn try_lock(data: &DataDir) -> Result<Option<File>, DiskError> {
    disk::try_lock(&data.store.ledger.decisions_path(""))
}

/// The sites must have been withdrawn. Each of `accounts` that is left with no site loses its records too.
pub async fn end_versions(data: &DataDir, sites: &[Erasure], accounts: &[Did]) -> Result<(), StoreError> {
    data.store.erasures.set_has_remains(true).await?;
    data.tree
        .erase_scratch(&Vec::from_iter(sites.iter().map(|site| site.name.clone())))?;
    data.store.erasures.erase(sites, accounts).await
}

/// Waits for readers of the blob store, and then of the database, for at most `patience` each.
pub async fn remove_remains(data: &Arc<DataDir>, patience: Duration) -> Result<Remains, StoreError> {
    let started = Instant::now();
    while garbage::collect(data, garbage::Options::default()).await?.was_locked {
        if started.elapsed() >= patience {
            return Ok(Remains::BlobsAreLocked);
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
    data.store.database.remove_damaged_databases()?;
    let remains = match scrub_database(&data.store, patience).await {
        Ok(true) => Remains::Removed,
        Ok(false) => Remains::InDatabase("another process is reading it".into()),
        Err(error) => Remains::InDatabase(error.to_string()),
    };
    data.store.erasures.set_has_remains(false).await?;
    Ok(remains)
}

/// Removes the bytes of deleted rows from the database's files. Returns false if a reader is in the way.
async fn scrub_database(store: &Store, patience: Duration) -> Result<bool, StoreError> {
    store.erasures.vacuum().await?;
    let started = Instant::now();
    while !store.erasures.truncate_log().await? {
        if started.elapsed() >= patience {
            return Ok(false);
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
    Ok(true)
}

/// Whether a builder is running in this process.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Builder {
    Running,
    NotStarted,
}

/// Finishes what a killed `purge` or `forget` has left. For the process that holds the writer's lock.
pub async fn finish_interrupted(data: &Arc<DataDir>, builder: Builder) -> Result<(), StoreError> {
    if data.store.erasures.unfinished_erasures().await?.is_empty() && !data.store.erasures.has_remains().await? {
        return Ok(());
    }
    let Some(_lock) = try_lock(data)? else { return Ok(()) };
    let sites = data.store.erasures.unfinished_erasures().await?;
    match builder {
        Builder::Running if !data.store.erasures.are_withdrawn(&sites).await? => return Ok(()),
        Builder::Running => {}
        Builder::NotStarted => {
            for site in &sites {
                data.flush(data.tree.withdraw(&site.name)?).await?;
                data.store.builds.set_served(site.id, false, true).await?;
            }
        }
    }
    if !sites.is_empty() {
        data.relink().await?;
        end_versions(
            data,
            &sites,
            &Vec::from_iter(sites.iter().map(|site| site.name.did.clone())),
        )
        .await?;
    }
    match remove_remains(data, Duration::ZERO).await? {
        Remains::Removed => tracing::info!("finished an erasure that had been interrupted"),
        Remains::BlobsAreLocked => {}
        Remains::InDatabase(cause) => tracing::warn!("the database may still hold the names of erased files: {cause}"),
    }
    Ok(())
}
