//! Reads all of a backup and checks it. A restore keeps what is sound, and `verify` keeps nothing.
//!
//! One *walk* reads the decisions, then the versions that those have not ended, and then their blobs. Damage to one
//! file is noted, and the walk goes on. The backup's mirror may be writing to it meanwhile, so the walk is repeated
//! until it finds nothing new. A later walk reads only what is new, and what has failed before.
//!
//! | File | Job |
//! |---|---|
//! | this one | the walk |
//! | `fetching` | gets one file, and tells damage from an outage |
//! | `version_check`, `blob_check` | whether one file is sound |
//! | `findings` | what has been found |

mod blob_check;
mod fetching;
mod findings;
mod version_check;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::{StreamExt, TryFutureExt, stream};

use self::blob_check::{BlobVerdict, NeededFile};
use self::fetching::{ListedFile, Outcome, Reading, read_blob, read_decisions_file, read_version};
pub use self::findings::BackupReport;
use self::findings::{Fault, Findings};
use self::version_check::VersionVerdict;
pub use self::version_check::WantedSites;
use super::hash_set::HalfHashes;
use super::location::Listed;
use super::{Location, OffsiteError, Result};
use crate::backup::Progress;
use crate::data::blobs::Blobs;
use crate::data::ledger::decisions::{
    AccountDecisions, BackupDecisions, Decisions, FORMAT, Identity, MirrorDecisions, SiteDecisions,
};
use crate::data::ledger::{FileName, Key, Ledger, VersionName, if_sound};
use crate::disk::{self, At, DiskError, unblock};

/// A busy mirror's backup is never still. Each walk is much shorter than the one before, so the last one has seen
/// nearly a single moment.
const MAX_WALKS: usize = 4;
/// The blobs of a batch of versions are read together. A batch ends at this many versions or needed files.
const VERSIONS_PER_BATCH: usize = 256;
const FILES_PER_BATCH: usize = 20_000;
/// A flush holds the path of each of its files in memory.
const FILES_PER_FLUSH: usize = 2000;

/// Checks a backup. It needs room only for the backup's decisions, in a temporary directory.
pub async fn verify(location: Location, progress: Progress) -> Result<BackupReport> {
    let scratch = tempfile::tempdir().at("create a directory in", &std::env::temp_dir())?;
    let mut reader = BackupReader::new(location, Ledger::new(scratch.path()), None, progress);
    reader.read_decisions().await?;
    reader.read_all(Vec::new()).await
}

pub struct BackupReader {
    reading: Arc<Reading>,
    /// Empty for all sites.
    targets: Arc<[WantedSites]>,
    /// The [identities](ListedFile::identity) of the versions and the files of decisions that have been read.
    read: HalfHashes,
    /// The [identities](NeededFile::identity) of the files that have been checked, or are about to be.
    seen_files: HalfHashes,
    /// The files whose blobs were missing or could not be read.
    failed_files: Vec<NeededFile>,
    /// What has been written and not flushed.
    unflushed: Vec<FileName>,
    pub(super) findings: Findings,
}

impl BackupReader {
    pub fn new(location: Location, ledger: Ledger, blobs: Option<Blobs>, progress: Progress) -> Self {
        Self {
            reading: Arc::new(Reading {
                location,
                ledger,
                blobs,
                progress,
            }),
            targets: Arc::default(),
            read: HalfHashes::default(),
            seen_files: HalfHashes::default(),
            failed_files: Vec::new(),
            unflushed: Vec::new(),
            findings: Findings::default(),
        }
    }

    /// Reads the rest, once [`Self::read_decisions`] has been called.
    pub async fn read_all(&mut self, targets: Vec<WantedSites>) -> Result<BackupReport> {
        self.targets = targets.into();
        if self.reading.progress.is_shown && self.targets.is_empty() {
            let add_size = |total: &mut u64, listed: Listed| *total += listed.size;
            let total = self.reading.location.list("", 0, add_size).await?;
            self.reading.progress.expect(total);
        }

        self.read_versions().await?;
        for _ in 1..MAX_WALKS {
            let has_new_decisions = self.read_decisions().await?;
            let has_new_versions = self.read_versions().await?;
            if !has_new_decisions && !has_new_versions {
                break;
            }
        }
        self.flush().await?;

        self.drop_faults_of_ended_versions()?;

        let ledger = &self.reading.ledger;
        let marker = if_sound(ledger.decisions::<BackupDecisions>(Key::MIRROR))?.flatten();
        let last_write = marker.and_then(|marker| marker.decided.last_write);
        Ok(self.findings.report(last_write.as_ref()))
    }

    /// A version that has ended since it was listed takes its files with it, and that is no damage.
    fn drop_faults_of_ended_versions(&mut self) -> Result<(), DiskError> {
        let ledger = &self.reading.ledger;
        let mut explained = BTreeSet::new();
        for (name, fault) in &self.findings.faults {
            if let Some(version) = fault.version
                && fault.is_missing
                && version_check::is_gone(ledger, version)?
            {
                explained.insert(*name);
            }
        }

        // A fault names only the first version that needs a blob. Those that a restore has kept may need it too.
        if !explained.is_empty() {
            for version in ledger.all_versions()? {
                if !version_check::is_gone(ledger, version)? {
                    for cid in if_sound(ledger.blobs(version))?.unwrap_or_default() {
                        explained.remove(&FileName::Blob(cid));
                    }
                }
            }
        }
        self.findings.faults.retain(|name, _| !explained.contains(name));
        Ok(())
    }

    /// Returns whether there were any that it had not read.
    pub async fn read_decisions(&mut self) -> Result<bool> {
        let listing = self.list(FileName::DECISIONS).await?;
        let is_counted = |file: &&ListedFile| matches!(file.name, FileName::Site(_) | FileName::Account(_));
        self.findings.listed_decisions = listing.iter().filter(is_counted).count() as u64;

        if listing.iter().any(|file| file.name == FileName::Mirror) {
            self.findings
                .faults
                .retain(|name, fault| *name != FileName::Mirror || !fault.is_missing);
        } else if !self.list(FileName::VERSIONS).await?.is_empty() {
            self.note_lost_decisions(FileName::Mirror, None);
        } else if listing.is_empty() {
            return Err(OffsiteError::NoBackup);
        }

        let unread = self.unread(listing);
        let is_anything_new = !unread.is_empty();
        let reading = self.reading.clone();
        let mut results = stream::iter(unread)
            .map(|file| read_decisions_file(reading.clone(), file))
            .buffer_unordered(reading.location.concurrency());

        while let Some(result) = results.next().await {
            let (file, outcome) = result?;
            let name = file.name;
            self.findings.faults.remove(&name);
            self.unflushed.push(name);
            match outcome {
                Outcome::Read(Some(revision)) if matches!(name, FileName::Site(_)) => {
                    self.findings.latest_site_decision = revision.max(self.findings.latest_site_decision);
                }
                Outcome::Read(Some(_)) => {}
                Outcome::Read(None) => self.note_lost_decisions(name, Some("it does not match its hash")),
                Outcome::Missing => self.note_lost_decisions(name, None),
                Outcome::Unreadable(cause) => {
                    self.note_lost_decisions(name, Some(&cause));
                    continue;
                }
            }
            self.read.insert(&file.identity());
        }

        if self
            .reading
            .ledger
            .format()
            .is_some_and(|format| format != u64::from(FORMAT))
        {
            return Err(OffsiteError::Newer);
        }
        Ok(is_anything_new)
    }

    /// `cause` is `None` if the file is missing.
    fn note_lost_decisions(&mut self, name: FileName, cause: Option<&str>) {
        let consequence = match name {
            FileName::Mirror => MirrorDecisions::IF_LOST,
            FileName::Account(_) => AccountDecisions::IF_LOST,
            FileName::Identity(_) => Identity::IF_LOST,
            FileName::Site(_) => SiteDecisions::IF_LOST,
            _ => "a lost file would go unnoticed",
        };
        let detail = match cause {
            Some(cause) => format!("{cause}; in a restored mirror, {consequence}"),
            None => format!("in a restored mirror, {consequence}"),
        };
        let fault = Fault {
            is_missing: cause.is_none(),
            detail,
            version: None,
        };
        self.findings.faults.insert(name, fault);
    }

    /// Reads the versions and their blobs. Returns whether there were any that it had not read.
    async fn read_versions(&mut self) -> Result<bool> {
        let mut listing = self.list(FileName::VERSIONS).await?;
        let ledger = self.reading.ledger.clone();
        listing = unblock(move || without_gone_versions(&ledger, listing)).await?;
        self.findings.listed_versions = listing.len() as u64;

        let mut unread = self.unread(listing);
        // Usually only a version's own file says whose it is.
        let named_sites: Option<BTreeSet<Key>> = self.targets.iter().map(|target| target.site).collect();
        if let Some(named_sites) = named_sites.filter(|sites| !sites.is_empty()) {
            let is_other = |file: &mut ListedFile| file.name.site().is_some_and(|site| !named_sites.contains(&site));
            let others = unread.extract_if(.., is_other);
            self.findings
                .unwanted_sites
                .extend(others.filter_map(|file| file.name.site()));
        }
        let is_anything_new = !unread.is_empty();

        let failed_before = std::mem::take(&mut self.failed_files);
        self.read_blobs(failed_before).await?;

        let mut left = unread.into_iter();
        while left.len() > 0 {
            let files = self.read_batch(&mut left).await?;
            self.read_blobs(files).await?;
            if self.unflushed.len() >= FILES_PER_FLUSH {
                self.flush().await?;
            }
        }
        Ok(is_anything_new)
    }

    /// Reads some versions from the front of `left`. Returns those of their files that have not been seen before.
    async fn read_batch(&mut self, left: &mut std::vec::IntoIter<ListedFile>) -> Result<Vec<NeededFile>> {
        let mut left = left.take(VERSIONS_PER_BATCH);
        let mut running = stream::FuturesUnordered::new();
        let mut new_files = Vec::new();
        loop {
            while running.len() < self.reading.location.concurrency()
                && new_files.len() < FILES_PER_BATCH
                && let Some(file) = left.next()
                && let Some(name) = file.name.version()
            {
                let reading = read_version(self.reading.clone(), self.targets.clone(), name);
                running.push(reading.map_ok(move |outcome| (file, name, outcome)));
            }
            let Some(result) = running.next().await else {
                return Ok(new_files);
            };

            let (file, name, outcome) = result?;
            if !matches!(outcome, Outcome::Unreadable(_)) {
                self.read.insert(&file.identity());
            }
            let mut files = self.note_version(name, outcome);
            files.retain(|file| self.seen_files.insert(&file.identity()));
            new_files.extend(files);
        }
    }

    /// Returns the files that the version needs.
    fn note_version(&mut self, name: VersionName, outcome: Outcome<VersionVerdict>) -> Vec<NeededFile> {
        let file = FileName::Version(name);
        self.findings.faults.remove(&file);

        let is_missing = matches!(outcome, Outcome::Missing);
        let detail = match outcome {
            Outcome::Read(VersionVerdict::Sound { site, files }) => {
                self.findings.sites.insert(name.site, site);
                if !name.is_partial() {
                    self.findings.versions += 1;
                }
                self.unflushed.push(file);
                return files;
            }
            Outcome::Read(VersionVerdict::Unwanted) => {
                self.findings.unwanted_sites.insert(name.site);
                return Vec::new();
            }
            Outcome::Read(VersionVerdict::Purged) => return Vec::new(),
            Outcome::Read(VersionVerdict::Damaged(cause)) | Outcome::Unreadable(cause) => cause,
            Outcome::Missing => "it was there a moment ago".into(),
        };
        let fault = Fault {
            is_missing,
            detail,
            version: Some(name),
        };
        self.findings.faults.insert(file, fault);
        Vec::new()
    }

    async fn read_blobs(&mut self, files: Vec<NeededFile>) -> Result<()> {
        let reading = self.reading.clone();
        if !self.targets.is_empty() {
            reading.progress.expect(files.iter().map(|file| file.size).sum());
        }
        let mut results = stream::iter(files)
            .map(|file| read_blob(reading.clone(), file))
            .buffer_unordered(reading.location.concurrency());

        while let Some(result) = results.next().await {
            let (file, outcome) = result?;
            self.note_blob(file, outcome);
        }
        Ok(())
    }

    fn note_blob(&mut self, file: NeededFile, outcome: Outcome<BlobVerdict>) {
        let name = FileName::Blob(file.content.blob);
        if matches!(outcome, Outcome::Missing | Outcome::Unreadable(_)) {
            self.failed_files.push(file);
        }

        let is_missing = matches!(outcome, Outcome::Missing);
        let cause = match outcome {
            Outcome::Read(BlobVerdict::Sound) => {
                self.findings.blobs += 1;
                self.findings.faults.remove(&name);
                self.unflushed.push(name);
                return;
            }
            Outcome::Read(BlobVerdict::WrongHash) => "; it does not match its hash".into(),
            Outcome::Read(BlobVerdict::OtherFile) => {
                "; it does not decode to the file that the version describes".into()
            }
            Outcome::Missing => String::new(),
            Outcome::Unreadable(cause) => format!("; {cause}"),
        };
        let site = self.findings.sites.get(&file.version.site);
        let site = site.map_or_else(|| file.version.site.to_string(), ToString::to_string);
        let fault = Fault {
            is_missing,
            detail: format!("needed by version {} of {site}{cause}", file.version.number),
            version: Some(file.version),
        };
        self.findings.faults.insert(name, fault);
    }

    async fn list(&self, folder: &'static str) -> Result<Vec<ListedFile>> {
        let add = |listing: &mut Vec<ListedFile>, listed: Listed| listing.push(ListedFile::of(&listed));
        Ok(self.reading.location.list(folder, Vec::new(), add).await?)
    }

    fn unread(&self, mut listing: Vec<ListedFile>) -> Vec<ListedFile> {
        listing.retain(|file| !self.read.contains(&file.identity()));
        listing
    }

    /// Makes what has been restored so far survive a power cut.
    async fn flush(&mut self) -> Result<()> {
        let names = std::mem::take(&mut self.unflushed);
        if self.reading.blobs.is_none() || names.is_empty() {
            return Ok(());
        }

        let ledger = self.reading.ledger.clone();
        unblock(move || {
            let mut paths: BTreeSet<PathBuf> = BTreeSet::new();
            for name in names {
                let path = ledger.path(name);
                let in_ledger = path.ancestors().take_while(|path| path.starts_with(ledger.root()));
                paths.extend(in_ledger.map(Path::to_owned));
            }
            Ok(disk::flush_all(ledger.root(), &Vec::from_iter(paths))?)
        })
        .await
    }
}

/// This blocks.
fn without_gone_versions(ledger: &Ledger, mut listing: Vec<ListedFile>) -> Result<Vec<ListedFile>> {
    let mut gone = BTreeSet::new();
    for file in &listing {
        if let Some(version) = file.name.version()
            && version_check::is_gone(ledger, version)?
        {
            gone.insert(file.name);
        }
    }
    listing.retain(|file| !gone.contains(&file.name));
    Ok(listing)
}
