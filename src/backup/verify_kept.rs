//! The part of `verify` that checks what the mirror keeps: the ledger, its index, and the blobs.
//!
//! It passes only if every kept version can be exported. So each blob is decoded, and must give the file that its
//! versions describe.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::problem::{Problem, Repair};
use super::proven::ProvenVersion;
use super::{BackupError, Progress};
use crate::atproto::Cid;
use crate::data::DataDir;
use crate::data::blobs::BlobError;
use crate::data::decoding::MeasureError;
use crate::data::ledger::decisions::SiteDecisions;
use crate::data::ledger::{LedgerError, VersionName};
use crate::data::store::{KeptSite, Version};
use crate::disk::unblock;
use crate::wisp::inventory::Inventory;
use crate::wisp::record::Content;

#[derive(Default)]
pub struct Checked {
    pub problems: Vec<Problem>,
    pub versions: u64,
    pub blobs: u64,
}

/// What needs a blob.
struct Use {
    /// The first version that was found to need it, for the report.
    first: (usize, u64),
    /// Each way in which a version decodes it. There is nearly always just one.
    files: Vec<ExpectedFile>,
    /// Indexes into the list of sites.
    sites: Vec<usize>,
    /// Those of `sites` whose current version needs it.
    current: Vec<usize>,
}

#[derive(PartialEq)]
struct ExpectedFile {
    content: Content,
    size: u64,
    sha256: [u8; 32],
}

/// The caller must hold the blob store's lock.
pub async fn check(data: &Arc<DataDir>, sites: &[KeptSite], progress: &Progress) -> Result<Checked, BackupError> {
    let mut checker = Checker {
        data: data.clone(),
        sites: sites.to_vec(),
        progress: progress.clone(),
        uses: BTreeMap::new(),
        indexed: BTreeSet::new(),
        checked: Checked::default(),
    };
    for (index, site) in sites.iter().enumerate() {
        progress.check_stop()?;
        let mut snapshot = data.store.snapshot().await?;
        let mut versions = snapshot.versions(site.id).await?;
        checker.checked.versions += versions.len() as u64;
        versions.extend(snapshot.partial_copy(site.id).await?);
        drop(snapshot);
        checker = unblock(move || {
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

struct Checker {
    data: Arc<DataDir>,
    sites: Vec<KeptSite>,
    progress: Progress,
    uses: BTreeMap<Cid, Use>,
    indexed: BTreeSet<VersionName>,
    checked: Checked,
}

impl Checker {
    /// This blocks.
    fn check_version(&mut self, index: usize, version: &Version) {
        let name = version.name();
        self.indexed.insert(name);
        let site = &self.sites[index];
        let is_current = site.facts.last_good == Some(version.id);
        if is_current {
            self.progress.expect(version.size);
        }
        let inventory = match self.read_version(site, version) {
            Ok((inventory, is_indexed_rightly)) => {
                if !is_indexed_rightly {
                    let detail = format!("it misdescribes {}", describe(site, version.number));
                    self.checked
                        .problems
                        .push(Problem::in_database(detail, Some(Repair::Reindex(site.id, name))));
                }
                inventory
            }
            Err(error) => {
                let cause = match error {
                    LedgerError::Missing(_) => String::new(),
                    LedgerError::Damaged { cause, .. } => format!(": {cause}"),
                    LedgerError::Disk(error) => format!(": {error}"),
                };
                let ledger = &self.data.store.ledger;
                let detail = format!("{}{cause}", describe(site, version.number));
                let repairs = if is_current {
                    vec![Repair::Rebuild(site.id)]
                } else {
                    Vec::new()
                };
                self.checked.problems.push(Problem::in_file(
                    &self.data,
                    &ledger.version_path(name),
                    detail,
                    repairs,
                ));
                ledger.inventory(name).unwrap_or_default()
            }
        };
        for file in inventory.files.into_values() {
            let first_use = || Use {
                first: (index, version.number),
                files: Vec::new(),
                sites: Vec::new(),
                current: Vec::new(),
            };
            let used = self.uses.entry(file.content.blob).or_insert_with(first_use);
            let expected = ExpectedFile {
                content: file.content,
                size: file.size,
                sha256: file.sha256,
            };
            if !used.files.contains(&expected) {
                used.files.push(expected);
            }
            if used.sites.last() != Some(&index) {
                used.sites.push(index);
            }
            if is_current && used.current.last() != Some(&index) {
                used.current.push(index);
            }
        }
    }

    /// Also returns whether the index describes the version as its file does.
    fn read_version(&self, site: &KeptSite, version: &Version) -> Result<(Inventory, bool), LedgerError> {
        let ledger = &self.data.store.ledger;
        let name = version.name();
        ledger.check_parts(name)?;
        let summary = ledger.summary(name)?;
        if name.is_partial() {
            // Its records are what could not be built, and it may have been replaced since the index was read.
            return Ok((ledger.inventory(name)?, true));
        }
        let is_same = summary.published_at == version.published_at
            && summary.files == version.files
            && summary.size == version.size;
        Ok((ProvenVersion::read(ledger, &site.name, name)?.inventory, is_same))
    }

    /// Looks for versions and decisions that the database does not have.
    async fn check_index(&mut self) -> Result<(), BackupError> {
        let data = self.data.clone();
        let store = &data.store;
        for disagreement in store.snapshot().await?.disagreements().await? {
            if !disagreement.is_file_newer {
                let detail = "the database has other decisions".into();
                self.checked.problems.push(Problem::in_file(
                    &data,
                    &disagreement.path,
                    detail,
                    vec![Repair::CatchUp],
                ));
            }
        }
        for &name in store.ledger.all_versions()?.difference(&self.indexed) {
            let is_gone = store
                .database
                .decided::<SiteDecisions>(name.site)
                .await
                .is_ok_and(|site| site.is_gone(name));
            if !is_gone && matches!(store.ledger.summary(name), Err(LedgerError::Damaged { .. })) {
                let detail = "a version of an unknown site; put a sound copy in its place, or remove it".into();
                self.checked.problems.push(Problem::in_file(
                    &data,
                    &store.ledger.version_path(name),
                    detail,
                    Vec::new(),
                ));
            }
        }
        if store.database.is_behind(None).await? {
            self.checked.problems.push(Problem::in_database(
                "it is behind blobs/".into(),
                Some(Repair::CatchUp),
            ));
        }
        Ok(())
    }

    /// This blocks.
    fn check_blobs(mut self) -> Result<Checked, BackupError> {
        let blobs = &self.data.blobs;
        self.checked.blobs = self.uses.len() as u64;
        self.progress
            .expect(self.uses.keys().filter_map(|cid| blobs.size(*cid)).sum());
        for (cid, used) in &self.uses {
            self.progress.check_stop()?;
            let checked = used
                .files
                .iter()
                .try_for_each(|file| blobs.check_file(file.content, file.size, file.sha256));
            self.progress.advance(blobs.size(*cid).unwrap_or(0));
            let Err(error) = checked else { continue };

            let (first_site, number) = used.first;
            let mut detail = format!("needed by {}", describe(&self.sites[first_site], number));
            let mut repairs = Vec::from_iter(used.current.iter().map(|index| Repair::Rebuild(self.sites[*index].id)));
            match error {
                MeasureError::Blob(BlobError::Missing(_) | BlobError::Damaged(_)) => {
                    repairs.push(Repair::DiscardBlob(*cid));
                    repairs.extend(
                        used.sites
                            .iter()
                            .map(|index| Repair::RemakeBlobs(self.sites[*index].name.clone())),
                    );
                }
                other => detail = format!("{detail}; {other}"),
            }
            self.checked
                .problems
                .push(Problem::in_file(&self.data, &blobs.path(*cid), detail, repairs));
        }
        Ok(self.checked)
    }
}

fn describe(site: &KeptSite, number: u64) -> String {
    match number {
        VersionName::PARTIAL => format!("the partial copy of {}", site.name),
        number => format!("version {number} of {}", site.name),
    }
}
