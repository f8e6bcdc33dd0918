//! Erases sites, in steps that any later writer can finish if the command that began them is killed.
//!
//! 1. `Erasures::begin_erasure` records the wish in each site's decisions, and the builder withdraws the sites.
//! 2. [`end_versions`] notes that there will be remains, and ends the sites' versions.
//! 3. [`remove_remains`] removes their files and blobs, rewrites the database, and clears that note.
//!
//! `purge` and `forget` take these steps themselves. [`finish_interrupted`] takes those that they did not get to.

use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::store::{Erasure, Erasures, StoreError};
use super::{DataDir, garbage};
use crate::atproto::Did;
use crate::disk::{self, DiskError};

/// How often to look whether a reader has finished.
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
    let decisions_directory = data.store.ledger.decisions_path("");
    disk::try_lock(&decisions_directory)
}

/// Ends every version of the sites, which must have been withdrawn. Each of `accounts` that is left with no site
/// loses its records too.
pub async fn end_versions(data: &DataDir, sites: &[Erasure], accounts: &[Did]) -> Result<(), StoreError> {
    // The note comes first. Once the sites are erased, nothing else tells a later writer that work is left.
    let has_remains = true;
    data.store.erasures.set_has_remains(has_remains).await?;

    let names: Vec<_> = sites.iter().map(|site| site.name.clone()).collect();
    data.tree.erase_scratch(&names)?;

    data.store.erasures.erase(sites, accounts).await
}

/// Removes what is left on the disk of the versions that [`end_versions`] has ended.
///
/// Waits for readers of the blob store, and then of the database, for at most `patience` each.
pub async fn remove_remains(data: &Arc<DataDir>, patience: Duration) -> Result<Remains, StoreError> {
    let started = Instant::now();
    loop {
        let collected = garbage::collect(data, garbage::CollectionOptions::default()).await?;
        if !collected.was_locked {
            break;
        }
        if started.elapsed() >= patience {
            return Ok(Remains::BlobsAreLocked);
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }

    // A database that was set aside as damaged holds the names of erased files too.
    data.store.database.remove_damaged_databases()?;
    let remains = match scrub_database(&data.store.erasures, patience).await {
        Ok(remains) => remains,
        Err(error) => Remains::InDatabase(error.to_string()),
    };

    let has_remains = false;
    data.store.erasures.set_has_remains(has_remains).await?;
    Ok(remains)
}

/// Removes the bytes of deleted rows from the database's files.
async fn scrub_database(erasures: &Erasures, patience: Duration) -> Result<Remains, StoreError> {
    erasures.vacuum().await?;

    let started = Instant::now();
    loop {
        let is_log_empty = erasures.truncate_log().await?;
        if is_log_empty {
            return Ok(Remains::Removed);
        }
        if started.elapsed() >= patience {
            return Ok(Remains::InDatabase("another process is reading it".into()));
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

/// Whether a builder is running in this process.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BuilderState {
    Running,
    NotStarted,
}

/// Finishes what a killed `purge` or `forget` has left. Only the process that holds the writer's lock may call it.
///
/// The command may also still be at work, and then it is left alone. This waits neither for the builder nor for a
/// reader of the blob store: what they hold up is done by a later call.
pub async fn finish_interrupted(data: &Arc<DataDir>, builder: BuilderState) -> Result<(), StoreError> {
    let erasures = &data.store.erasures;
    if !is_any_unfinished(erasures).await? {
        return Ok(());
    }
    let Some(_erasure_lock) = try_lock(data)? else {
        return Ok(());
    };

    // The sites are read again under the lock, since its last holder may have finished them.
    let sites = erasures.unfinished_erasures().await?;
    match builder {
        BuilderState::NotStarted => withdraw(data, &sites).await?,
        BuilderState::Running => {
            // The builder withdraws them, and until then one of its builds could still write something.
            if !erasures.are_withdrawn(&sites).await? {
                return Ok(());
            }
        }
    }

    if !sites.is_empty() {
        data.relink().await?;
        let accounts: Vec<Did> = sites.iter().map(|site| site.name.did.clone()).collect();
        end_versions(data, &sites, &accounts).await?;
    }

    match remove_remains(data, Duration::ZERO).await? {
        Remains::Removed => tracing::info!("finished an erasure that had been interrupted"),
        Remains::BlobsAreLocked => {}
        Remains::InDatabase(cause) => tracing::warn!("the database may still hold the names of erased files: {cause}"),
    }
    Ok(())
}

async fn is_any_unfinished(erasures: &Erasures) -> Result<bool, StoreError> {
    let sites = erasures.unfinished_erasures().await?;
    if !sites.is_empty() {
        return Ok(true);
    }
    erasures.has_remains().await
}

/// Takes the sites out of the served tree, as a builder would.
async fn withdraw(data: &DataDir, sites: &[Erasure]) -> Result<(), StoreError> {
    for site in sites {
        let unflushed = data.tree.withdraw(&site.name)?;
        data.flush(unflushed).await?;

        let is_served = false;
        let changes_links = true;
        data.store.builds.set_served(site.id, is_served, changes_links).await?;
    }
    Ok(())
}
