//! Removes expired versions, and the blobs that no version needs.
//!
//! A wrong deletion cannot be undone, because the PDS has usually dropped the blob already. So the index only
//! proposes candidates, and the version files have the last word: a blob goes only if none of them lists it.
//!
//! A candidate is a blob of a version that has ended, or a download that its build has abandoned. Any other blob
//! that nothing needs is *unexplained*. It may belong to a version whose file is lost, so it is only reported.
//!
//! A blob is removed inside a write transaction, so that no build can reserve it meanwhile. The
//! blob store's lock is taken too, so nothing is removed while an export or a backup is reading.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use bytesize::ByteSize;

use super::DataDir;
use super::ledger::expiry::Retention;
use super::ledger::{Ledger, VersionName, if_sound};
use super::store::StoreError;
use crate::atproto::Cid;
use crate::disk::{DiskError, unblock};
use crate::text::counted;

/// The number of blobs handled in one transaction, which keeps each transaction short.
const BATCH: usize = 5000;

/// How to run one garbage collection.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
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
    /// Whether a reader held the blob store's lock, so that some files are left for the next collection.
    pub was_locked: bool,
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
    /// `None` if there is nothing to say.
    pub fn describe(&self) -> Option<String> {
        let blobs = counted(self.blobs.len() as u64, "unexplained blob");
        let size = ByteSize(self.bytes);
        (!self.blobs.is_empty())
            .then(|| format!("kept {blobs}, {size}, that no version lists; `gc --unexplained` removes such blobs"))
    }
}

pub async fn collect(data: &Arc<DataDir>, options: Options) -> Result<Collected, StoreError> {
    let mut collection = data.store.space.begin_collection().await?;
    if let Some(retention) = options.retention {
        collection.set_retention(retention).await?;
    }
    if !options.is_dry_run && options.retention.is_some() {
        // The new retention stands even if the rest has to wait.
        collection.commit().await?;
        collection = data.store.space.begin_collection().await?;
    }
    let versions = collection.drop_expired().await?;
    // A copy that is under way may have listed the versions already. It must not read that they have expired
    // in favour of one that it lacks.
    let mut expiry_lock = None;
    if versions > 0 && !options.is_dry_run {
        expiry_lock = data.blobs.lock_for_removal()?;
        if expiry_lock.is_none() {
            return Ok(Collected {
                was_locked: true,
                ..Collected::default()
            });
        }
    }
    let gone = collection.gone_versions().await?;
    let released = collection.released_blobs().await?;
    let candidates = candidates(data, &released, &gone).await?;
    let candidates = collection.unused(&candidates).await?;
    if options.is_dry_run {
        drop(collection);
        let mut census = Census::new(candidates, gone);
        census.read_new_files(data).await?;
        let blobs = Vec::from_iter(census.unneeded);
        let count = blobs.len() as u64;
        return Ok(Collected {
            versions,
            blobs: count,
            bytes: data.size_of_blobs(blobs).await,
            was_locked: false,
        });
    }
    // The others are in use or are not on the disk, so there is nothing to remember of them.
    let pending = HashSet::<&Cid>::from_iter(&candidates);
    collection
        .clear_released_blobs(&Vec::from_iter(
            released.into_iter().filter(|cid| !pending.contains(cid)),
        ))
        .await?;
    collection.commit().await?;
    drop(expiry_lock);
    Ok(Collected {
        versions,
        ..remove(data, candidates, gone).await?
    })
}

/// Lists the whole blob store, which takes long on a large mirror.
pub async fn find_unexplained(data: &Arc<DataDir>) -> Result<Unexplained, StoreError> {
    let blobs = data.blobs.clone();
    let mut unknown = Vec::new();
    for batch in unblock(move || blobs.list()).await?.chunks(BATCH) {
        unknown.extend(data.store.space.unknown_blobs(batch).await?);
    }
    let mut census = Census::new(unknown, BTreeSet::new());
    census.read_new_files(data).await?;
    // A collection may have removed some of them since they were listed.
    let blobs = Vec::from_iter(
        census
            .unneeded
            .into_iter()
            .filter(|cid| data.blobs.size(*cid).is_some()),
    );
    let bytes = data.size_of_blobs(blobs.clone()).await;
    Ok(Unexplained {
        blobs,
        bytes,
        may_be_needed: census.has_met_damage,
    })
}

/// Removes those of the blobs that still nothing needs.
pub async fn remove_unexplained(data: &Arc<DataDir>, unexplained: Unexplained) -> Result<Collected, StoreError> {
    remove(data, unexplained.blobs, BTreeSet::new()).await
}

/// The released blobs, and those of the versions that are gone, as far as they are on the disk.
async fn candidates(
    data: &Arc<DataDir>,
    released: &[Cid],
    gone: &BTreeSet<VersionName>,
) -> Result<Vec<Cid>, DiskError> {
    let mut candidates = BTreeSet::from_iter(released.iter().copied());
    let gone = gone.clone();
    let data = data.clone();
    unblock(move || {
        for name in gone {
            candidates.extend(if_sound(data.store.ledger.needed_blobs(name))?.unwrap_or_default());
        }
        Ok(candidates
            .into_iter()
            .filter(|cid| data.blobs.size(*cid).is_some())
            .collect())
    })
    .await
}

/// Removes each of `candidates` that no version needs, and then the files of the versions that are `gone`. In that
/// order, a blob that a kill leaves behind is still explained by its version's file.
async fn remove(
    data: &Arc<DataDir>,
    candidates: Vec<Cid>,
    gone: BTreeSet<VersionName>,
) -> Result<Collected, StoreError> {
    let mut collected = Collected::default();
    if candidates.is_empty() && gone.is_empty() {
        return Ok(collected);
    }
    if data.blobs.lock_for_removal()?.is_none() {
        return Ok(Collected {
            was_locked: true,
            ..collected
        });
    }
    // Reading every version's file may take seconds, so it is done before anything is locked. Under the locks, only
    // the files that have appeared since are left to read.
    let mut census = Census::new(candidates.clone(), gone.clone());
    census.read_new_files(data).await?;
    let Some(_lock) = data.blobs.lock_for_removal()? else {
        return Ok(Collected {
            was_locked: true,
            ..collected
        });
    };
    for batch in candidates.chunks(BATCH) {
        let mut collection = data.store.space.begin_collection().await?;
        census.read_new_files(data).await?;
        let mut unneeded = collection.unused(batch).await?;
        unneeded.retain(|cid| census.unneeded.contains(cid));
        collected.blobs += unneeded.len() as u64;
        collected.bytes += data.size_of_blobs(unneeded.clone()).await;
        let blobs = data.blobs.clone();
        unblock(move || unneeded.into_iter().try_for_each(|cid| blobs.remove(cid))).await?;
        collection.clear_released_blobs(batch).await?;
        collection.commit().await?;
    }

    let mut collection = data.store.space.begin_collection().await?;
    let mut files = Vec::new();
    for &name in &gone {
        // A new partial copy may have taken the name meanwhile.
        if !name.is_partial() || collection.is_gone(name).await? {
            files.push(name);
        }
    }
    let ledger = data.store.ledger.clone();
    let names = Vec::from_iter(files.iter().map(VersionName::to_string));
    unblock(move || files.into_iter().try_for_each(|name| ledger.remove_version(name))).await?;
    collection.clear_released_versions(names).await?;
    collection.commit().await?;
    Ok(collected)
}

/// Finds out from the version files which of some blobs are needed.
#[derive(Default)]
struct Census {
    /// The blobs that none of the files that have been read lists.
    unneeded: HashSet<Cid>,
    /// The files that need not be read, because they have been or because their versions are gone.
    done: BTreeSet<VersionName>,
    has_met_damage: bool,
}

impl Census {
    fn new(blobs: Vec<Cid>, gone: BTreeSet<VersionName>) -> Self {
        Self {
            unneeded: blobs.into_iter().collect(),
            done: gone,
            has_met_damage: false,
        }
    }

    async fn read_new_files(&mut self, data: &DataDir) -> Result<(), DiskError> {
        if self.unneeded.is_empty() {
            return Ok(());
        }
        let ledger = data.store.ledger.clone();
        let census = std::mem::take(self);
        *self = unblock(move || census.read_blocking(&ledger)).await?;
        Ok(())
    }

    /// A damaged file leaves the decision to the index. A file that cannot be read for any other reason ends
    /// the collection.
    fn read_blocking(mut self, ledger: &Ledger) -> Result<Self, DiskError> {
        for name in ledger.all_versions()? {
            if self.done.contains(&name) {
                continue;
            }
            match if_sound(ledger.needed_blobs(name))? {
                Some(needed) => {
                    for cid in &needed {
                        self.unneeded.remove(cid);
                    }
                }
                None => self.has_met_damage |= ledger.has_version(name),
            }
            // A partial copy can be replaced under the same name.
            if !name.is_partial() {
                self.done.insert(name);
            }
        }
        Ok(self)
    }
}
