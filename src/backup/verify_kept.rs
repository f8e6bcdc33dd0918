//! The part of `verify` that checks what the mirror keeps: the ledger, its index, and the blobs.
//!
//! It passes only if every kept version can be exported. So each blob is decoded, and must give the file that its
//! versions describe.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::problem::{Problem, Repair};
use super::proven::ProvenKeptVersion;
use super::{BackupError, Progress};
use crate::atproto::Cid;
use crate::data::DataDir;
use crate::data::blobs::{BlobError, Blobs};
use crate::data::decoding::MeasureError;
use crate::data::ledger::decisions::SiteDecisions;
use crate::data::ledger::{LedgerError, VersionName};
use crate::data::store::{KeptSite, Version};
use crate::disk::unblock;
use crate::wisp::inventory::Inventory;
use crate::wisp::record::Content;

/// The problems with what is kept, and counts of what was checked.
#[derive(Default)]
pub struct KeptReport {
    pub problems: Vec<Problem>,
    pub versions: u64,
    pub blobs: u64,
}

/// A position in [`KeptChecker::sites`].
type SiteIndex = usize;

/// What needs a blob. Many versions share one, so this is collected first, so that it is not read again for each.
struct BlobUses {
    /// The first site that was found to need it, which the report names.
    first_site: SiteIndex,
    /// The number of that site's first version that needs it.
    first_version: u64,
    /// Each way in which a version decodes it. There is nearly always just one.
    files: Vec<ExpectedFile>,
    sites: Vec<SiteIndex>,
    /// Those of `sites` whose last good version needs it.
    sites_to_rebuild: Vec<SiteIndex>,
}

/// What decoding a blob must give.
#[derive(PartialEq)]
struct ExpectedFile {
    content: Content,
    size: u64,
    sha256: [u8; 32],
}

/// A version whose file is sound.
struct SoundVersion {
    inventory: Inventory,
    /// Whether the database describes it as its file does.
    is_indexed_rightly: bool,
}

/// The caller must hold the blob store's lock.
pub async fn check(data: &Arc<DataDir>, sites: &[KeptSite], progress: &Progress) -> Result<KeptReport, BackupError> {
    let mut checker = KeptChecker {
        data: data.clone(),
        sites: sites.to_vec(),
        progress: progress.clone(),
        uses: BTreeMap::new(),
        indexed: BTreeSet::new(),
        report: KeptReport::default(),
    };
    for (index, site) in sites.iter().enumerate() {
        progress.check_stop()?;
        let mut snapshot = data.store.database.snapshot().await?;
        let mut versions = snapshot.versions(site.id).await?;
        // A partial copy is checked like a version, but is not counted as one.
        checker.report.versions += versions.len() as u64;
        versions.extend(snapshot.partial_copy(site.id).await?);
        drop(snapshot);

        let span = tracing::error_span!("verify", site = %site.name);
        checker = unblock(move || {
            let _entered = span.enter();
            for version in &versions {
                checker.check_version(index, version);
            }
            checker
        })
        .await;
    }

    checker.check_index().await?;
    unblock(move || checker.check_blobs()).await
}

struct KeptChecker {
    data: Arc<DataDir>,
    sites: Vec<KeptSite>,
    progress: Progress,
    uses: BTreeMap<Cid, BlobUses>,
    /// The versions that the database knows.
    indexed: BTreeSet<VersionName>,
    report: KeptReport,
}

impl KeptChecker {
    /// Checks a version's file, and notes which blobs it needs. This blocks.
    fn check_version(&mut self, index: SiteIndex, version: &Version) {
        let name = version.name();
        self.indexed.insert(name);
        let site = &self.sites[index];
        if is_last_good(site, version) {
            // Its served files are hashed later.
            self.progress.expect(version.size);
        }

        let inventory = match self.read_version(site, version) {
            Ok(sound) => {
                if !sound.is_indexed_rightly {
                    let detail = format!("it misdescribes {}", describe(site, version.number));
                    let problem = Problem::in_database(detail, Some(Repair::Reindex(site.id, name)));
                    self.report.problems.push(problem);
                }
                sound.inventory
            }
            Err(error) => {
                let problem = self.unreadable_version(site, version, error);
                self.report.problems.push(problem);
                // The list of files may have survived, and its blobs can then still be checked.
                self.data.store.ledger.inventory(name).unwrap_or_default()
            }
        };
        self.note_uses(index, version, inventory);
    }

    fn read_version(&self, site: &KeptSite, version: &Version) -> Result<SoundVersion, LedgerError> {
        let ledger = &self.data.store.ledger;
        let name = version.name();
        ledger.check_parts(name)?;
        let summary = ledger.summary(name)?;
        if name.is_partial() {
            // A partial copy is not compared with its records, since they are what could not be built. Nor is it
            // compared with the index, since it may have been replaced after that was read.
            return Ok(SoundVersion {
                inventory: ledger.inventory(name)?,
                is_indexed_rightly: true,
            });
        }

        let proven = ProvenKeptVersion::read(ledger, &site.name, name)?;
        let is_indexed_rightly = summary.published_at == version.published_at
            && summary.files == version.files
            && summary.size == version.size;
        Ok(SoundVersion {
            inventory: proven.inventory,
            is_indexed_rightly,
        })
    }

    fn unreadable_version(&self, site: &KeptSite, version: &Version, error: LedgerError) -> Problem {
        let which = describe(site, version.number);
        let detail = match error {
            LedgerError::Missing(_) => which,
            LedgerError::Damaged { cause, .. } => format!("{which}: {cause}"),
            LedgerError::Disk(error) => format!("{which}: {error}"),
        };
        let mut repairs = Vec::new();
        if is_last_good(site, version) {
            repairs.push(Repair::Rebuild(site.id));
        }
        let path = self.data.store.ledger.version_path(version.name());
        Problem::in_file(&self.data, &path, detail, repairs)
    }

    fn note_uses(&mut self, index: SiteIndex, version: &Version, inventory: Inventory) {
        let is_last_good = is_last_good(&self.sites[index], version);
        for file in inventory.files.into_values() {
            let uses = self.uses.entry(file.content.blob).or_insert_with(|| BlobUses {
                first_site: index,
                first_version: version.number,
                files: Vec::new(),
                sites: Vec::new(),
                sites_to_rebuild: Vec::new(),
            });
            let expected = ExpectedFile {
                content: file.content,
                size: file.size,
                sha256: file.sha256,
            };
            if !uses.files.contains(&expected) {
                uses.files.push(expected);
            }

            // Sites are checked one after another, so one that is listed already is at the end.
            if uses.sites.last() != Some(&index) {
                uses.sites.push(index);
            }
            if is_last_good && uses.sites_to_rebuild.last() != Some(&index) {
                uses.sites_to_rebuild.push(index);
            }
        }
    }

    /// Looks for versions and decisions that the database does not have.
    async fn check_index(&mut self) -> Result<(), BackupError> {
        let data = &self.data;
        let database = &data.store.database;
        let ledger = &data.store.ledger;
        let problems = &mut self.report.problems;

        // Where the file is the newer one, the database is only behind, which is reported once at the end.
        for disagreement in database.snapshot().await?.disagreements().await? {
            if !disagreement.is_file_newer {
                let detail = "the database has other decisions".into();
                problems.push(Problem::in_file(
                    data,
                    &disagreement.path,
                    detail,
                    vec![Repair::CatchUp],
                ));
            }
        }

        let all_versions = ledger.all_versions()?;
        for &name in all_versions.difference(&self.indexed) {
            let decisions = database.decided::<SiteDecisions>(name.site).await;
            if decisions.is_ok_and(|site| site.is_gone(name)) {
                continue;
            }
            if let Err(LedgerError::Damaged { .. }) = ledger.summary(name) {
                let detail = "a version of an unknown site; put a sound copy in its place, or remove it".into();
                problems.push(Problem::in_file(data, &ledger.version_path(name), detail, Vec::new()));
            }
        }

        if database.is_behind(None).await? {
            let detail = "it is behind blobs/".into();
            problems.push(Problem::in_database(detail, Some(Repair::CatchUp)));
        }
        Ok(())
    }

    /// Decodes every blob that a version needs. This blocks.
    fn check_blobs(mut self) -> Result<KeptReport, BackupError> {
        let blobs = &self.data.blobs;
        self.report.blobs = self.uses.len() as u64;
        let total_size = self.uses.keys().filter_map(|cid| blobs.size(*cid)).sum();
        self.progress.expect(total_size);

        for (&cid, uses) in &self.uses {
            self.progress.check_stop()?;
            let checked = check_blob(blobs, uses);
            self.progress.advance(blobs.size(cid).unwrap_or(0));
            if let Err(error) = checked {
                let problem = self.faulty_blob(cid, uses, error);
                self.report.problems.push(problem);
            }
        }
        Ok(self.report)
    }

    fn faulty_blob(&self, cid: Cid, uses: &BlobUses, error: MeasureError) -> Problem {
        let first_use = describe(&self.sites[uses.first_site], uses.first_version);
        let mut repairs = Vec::new();
        for &index in &uses.sites_to_rebuild {
            repairs.push(Repair::Rebuild(self.sites[index].id));
        }

        let detail = match error {
            MeasureError::Blob(BlobError::Missing(_) | BlobError::Damaged(_)) => {
                repairs.push(Repair::DiscardBlob(cid));
                for &index in &uses.sites {
                    repairs.push(Repair::RemakeBlobs(self.sites[index].name.clone()));
                }
                format!("needed by {first_use}")
            }
            // The blob itself may be sound, so it is not discarded.
            other => format!("needed by {first_use}; {other}"),
        };
        Problem::in_file(&self.data, &self.data.blobs.path(cid), detail, repairs)
    }
}

fn check_blob(blobs: &Blobs, uses: &BlobUses) -> Result<(), MeasureError> {
    for file in &uses.files {
        blobs.check_file(file.content, file.size, file.sha256)?;
    }
    Ok(())
}

fn is_last_good(site: &KeptSite, version: &Version) -> bool {
    site.facts.last_good == Some(version.id)
}

fn describe(site: &KeptSite, number: u64) -> String {
    match number {
        VersionName::PARTIAL => format!("the partial copy of {}", site.name),
        number => format!("version {number} of {}", site.name),
    }
}
