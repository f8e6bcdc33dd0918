//! The second step of a round: writes blobs, versions and decisions to the backup.
//!
//! A version's file is written only when its blobs are there to stay. Nothing that is damaged in the mirror is copied.
//! A version that has lost a blob is copied all the same, since its other files are worth keeping.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use futures_util::{StreamExt, future, stream};
use tokio::time::Instant;

use super::round::{CopyContext, FILES_PER_BATCH, Round};
use crate::atproto::Cid;
use crate::backup::offsite::location::{BlobCopyError, Listed};
use crate::backup::offsite::{OffsiteError, Result};
use crate::data::blobs::BlobError;
use crate::data::ledger::decisions::{SiteDecisions, revision_of};
use crate::data::ledger::version::VersionOutline;
use crate::data::ledger::{FileName, Ledger, LedgerError, Stamp, VersionName};
use crate::data::store::BackupFile;
use crate::disk::{DiskError, unblock};

/// A batch of versions ends when their lists have this many blobs, which bounds its memory.
const BLOBS_PER_BATCH: usize = 20_000;

/// One of the mirror's versions, with the blobs that it lists.
struct OurVersion {
    name: VersionName,
    /// It is an error if the file has been removed since the listing, or is damaged.
    blobs: Result<Vec<Cid>, LedgerError>,
}

/// A version that is on its way, with those of its blobs that the backup lacked.
struct Outgoing {
    name: VersionName,
    missing: Vec<Cid>,
}

/// How an attempt to write one version or file of decisions has ended.
enum Written {
    Done(Listed),
    /// The mirror's file has changed since the listing.
    Deferred,
    Damaged,
    /// The store does not take this file. Holds its answer.
    Refused(String),
}

impl Round<'_> {
    /// Writes those of the files that the backup lacks. They may arrive in any order.
    pub async fn copy_decisions(&mut self, mut names: Vec<FileName>) -> Result<()> {
        names.retain(|name| !self.is_held(*name));
        for batch in names.chunks(FILES_PER_BATCH) {
            self.copied.decisions += self.write_files(batch).await?;
        }
        Ok(())
    }

    /// Makes sure that the backup has these versions and their blobs. The versions may arrive in any order.
    pub async fn copy_versions(&mut self, names: Vec<VersionName>) -> Result<()> {
        let mut left = VecDeque::from(names);
        while !left.is_empty() {
            let ledger = self.context.ledger.clone();
            let candidates: Vec<VersionName> = left.iter().take(FILES_PER_BATCH).copied().collect();
            let batch = unblock(move || read_batch(&ledger, candidates)).await;
            left.drain(..batch.len());

            let outgoing = self.find_missing_blobs(batch)?;
            self.copy_batch(outgoing).await?;
            if self.is_out_of_time() {
                break;
            }
        }
        self.deferred.extend(left.into_iter().map(FileName::Version));
        Ok(())
    }

    /// The versions that lack least come first, so that a small deploy does not wait for a large one.
    fn find_missing_blobs(&mut self, batch: Vec<OurVersion>) -> Result<Vec<Outgoing>, DiskError> {
        let mut outgoing = Vec::new();
        for OurVersion { name, blobs } in batch {
            let file = FileName::Version(name);
            match blobs {
                Ok(mut missing) => {
                    missing.retain(|cid| !self.holdings.blobs.contains(cid.digest()));
                    outgoing.push(Outgoing { name, missing });
                }
                Err(LedgerError::Missing(_)) => {
                    self.deferred.insert(file);
                }
                // The backup's copy is the one to mend ours with.
                Err(LedgerError::Damaged { .. }) if self.is_held(file) => {}
                Err(LedgerError::Damaged { .. }) => self.report_damage(file),
                Err(LedgerError::Disk(error)) => return Err(error),
            }
        }
        outgoing.sort_by_key(|version| version.missing.len());
        Ok(outgoing)
    }

    async fn copy_batch(&mut self, batch: Vec<Outgoing>) -> Result<()> {
        let mut seen = BTreeSet::new();
        let mut missing: Vec<Cid> = batch.iter().flat_map(|version| version.missing.clone()).collect();
        missing.retain(|cid| seen.insert(*cid));
        let failures = self.copy_blobs(missing).await?;

        let mut to_write = Vec::new();
        for version in &batch {
            let file = FileName::Version(version.name);
            if self.settle(version, &failures) && !self.is_held(file) {
                to_write.push(file);
            }
        }
        self.copied.versions += self.write_files(&to_write).await?;

        // Any other loose blob that these versions list is cleared by the next removal, which takes longer over it.
        let mut no_longer_loose = BTreeSet::new();
        for version in batch {
            if self.is_held(FileName::Version(version.name)) {
                no_longer_loose.extend(version.missing);
            }
        }
        let no_longer_loose = Vec::from_iter(no_longer_loose);
        Ok(self
            .context
            .backups
            .clear_loose_blobs(self.backup, &no_longer_loose)
            .await?)
    }

    /// Copies blobs until the deadline. Returns those that cannot be copied, each with the cause.
    async fn copy_blobs(&mut self, blobs: Vec<Cid>) -> Result<BTreeMap<Cid, String>> {
        let context = self.context;
        // If their version never follows, as when it is erased meanwhile, only this leads to them.
        context.backups.add_loose_blobs(self.backup, &blobs).await?;

        let deadline = self.deadline;
        let concurrency = context.location.concurrency();
        // The first ones go whatever the time, so that every round gets somewhere.
        let has_time = move |index: usize| index < concurrency || deadline.is_none_or(|end| Instant::now() < end);
        let mut results = stream::iter(blobs.into_iter().enumerate())
            .take_while(move |(index, _)| future::ready(has_time(*index)))
            .map(|(_, cid)| copy_blob(context, cid))
            .buffer_unordered(concurrency);

        let mut failures = BTreeMap::new();
        while let Some((cid, result)) = results.next().await {
            match result {
                Ok(size) => {
                    self.holdings.blobs.insert(cid.digest());
                    self.copied.blobs += 1;
                    self.copied.bytes += size;
                }
                Err(error) => {
                    failures.insert(cid, cause_if_of_one_blob(error)?);
                }
            }
        }
        context.location.commit().await?;
        Ok(failures)
    }

    /// Notes how a version stands once its blobs have been tried. Returns whether its file may be written.
    fn settle(&mut self, version: &Outgoing, failures: &BTreeMap<Cid, String>) -> bool {
        let mut lacking = version.missing.clone();
        lacking.retain(|cid| !self.holdings.blobs.contains(cid.digest()));
        let Some(first_lacking) = lacking.first() else {
            self.holdings.unsettled.remove(&version.name);
            return true;
        };

        let ledger = &self.context.ledger;
        let is_cut_short = lacking.iter().any(|cid| !failures.contains_key(cid));
        if is_cut_short || has_ended(ledger, version.name) {
            self.deferred.insert(FileName::Version(version.name));
            return false;
        }

        let cause = &failures[first_lacking];
        let which = match ledger.summary(version.name) {
            Ok(summary) => format!("version {} of {}", summary.number, summary.site()),
            Err(_) => FileName::Version(version.name).to_string(),
        };
        self.copied
            .problems
            .push(format!("{which} is not whole there: {cause}"));
        self.holdings.unsettled.insert(version.name);
        true
    }

    /// Writes the files as they were listed, and returns how many it could.
    async fn write_files(&mut self, names: &[FileName]) -> Result<u64> {
        let context = self.context;
        let mut jobs = Vec::new();
        for name in names {
            if let Some(stamp) = self.listing.get(name) {
                jobs.push((*name, *stamp, self.outdated.get(name).cloned()));
            }
        }
        let mut results = stream::iter(jobs)
            .map(|(name, stamp, replaced_tag)| write_file(context, name, stamp, replaced_tag))
            .buffer_unordered(context.location.concurrency());

        let mut written = Vec::new();
        while let Some(result) = results.next().await {
            let (name, outcome) = result?;
            match outcome {
                Written::Done(listed) => {
                    self.copied.bytes += listed.size;
                    written.push(BackupFile {
                        name,
                        tag: listed.fingerprint(),
                        stamp: self.listing.get(&name).copied(),
                    });
                }
                Written::Deferred => {
                    self.deferred.insert(name);
                }
                Written::Damaged => self.report_damage(name),
                Written::Refused(answer) => {
                    self.copied.problems.push(format!("it lacks {name}: {answer}"));
                    self.failed.insert(name);
                }
            }
        }

        context.location.commit().await?;
        self.holdings.record(&context.backups, self.backup, &written).await?;
        Ok(written.len() as u64)
    }
}

/// Reads the lists of blobs of as many of the first `candidates` as make a batch. This blocks.
fn read_batch(ledger: &Ledger, candidates: Vec<VersionName>) -> Vec<OurVersion> {
    let mut batch = Vec::new();
    let mut blob_count = 0;
    for name in candidates {
        let blobs = ledger.needed_blobs(name);
        blob_count += blobs.as_ref().map_or(0, Vec::len);
        batch.push(OurVersion { name, blobs });
        if blob_count >= BLOBS_PER_BATCH {
            break;
        }
    }
    batch
}

async fn copy_blob(context: &CopyContext, cid: Cid) -> (Cid, Result<u64, BlobCopyError>) {
    let result = context.location.copy_blob(&context.blobs, cid, &context.progress).await;
    (cid, result)
}

/// Describes a failure that concerns one blob. Any other ends the round.
fn cause_if_of_one_blob(error: BlobCopyError) -> Result<String, OffsiteError> {
    match error {
        BlobCopyError::Blob(BlobError::Disk(error)) if !error.is_bad_sector() => Err(error.into()),
        BlobCopyError::Blob(error) => Ok(format!("in the mirror, {error}; `verify --repair` may mend that")),
        BlobCopyError::Location(error) if error.is_refusal_of_file() => Ok(error.to_string()),
        BlobCopyError::Location(error) => Err(error.into()),
    }
}

/// Whether the version has expired or been erased since the listing, which explains why its blobs are going.
fn has_ended(ledger: &Ledger, name: VersionName) -> bool {
    match ledger.decisions::<SiteDecisions>(name.site) {
        Ok(Some(site)) => site.decided.is_gone(name),
        Ok(None) | Err(_) => false,
    }
}

async fn write_file(
    context: &CopyContext,
    name: FileName,
    stamp: Stamp,
    replaced_tag: Option<String>,
) -> Result<(FileName, Written)> {
    let path = context.ledger.path(name);
    let size = unblock(move || path.metadata().map_or(0, |metadata| metadata.len())).await;
    let _memory = context.location.reserve(size).await;

    let ledger = context.ledger.clone();
    let bytes = match unblock(move || read_our_file(&ledger, name, stamp)).await? {
        OurFile::Sound(bytes) => bytes,
        OurFile::Changed => return Ok((name, Written::Deferred)),
        OurFile::Damaged => return Ok((name, Written::Damaged)),
    };
    match context
        .location
        .write(name, bytes.into(), replaced_tag.as_deref())
        .await
    {
        Ok(listed) => Ok((name, Written::Done(listed))),
        Err(error) if error.is_refusal_of_file() => Ok((name, Written::Refused(error.to_string()))),
        Err(error) => Err(error.into()),
    }
}

enum OurFile {
    Sound(Vec<u8>),
    /// It has been replaced or removed since the listing.
    Changed,
    Damaged,
}

/// This blocks.
fn read_our_file(ledger: &Ledger, name: FileName, stamp: Stamp) -> Result<OurFile, DiskError> {
    let bytes = match ledger.read_listed(name, stamp) {
        Ok(Some(bytes)) => bytes,
        Ok(None) => return Ok(OurFile::Changed),
        Err(error) if error.is_bad_sector() => return Ok(OurFile::Damaged),
        Err(error) => return Err(error),
    };
    let is_sound = match name.version() {
        Some(version) => VersionOutline::of_sound_file(version, &bytes).is_some(),
        None => revision_of(&bytes).is_some(),
    };
    if is_sound {
        Ok(OurFile::Sound(bytes))
    } else {
        Ok(OurFile::Damaged)
    }
}
