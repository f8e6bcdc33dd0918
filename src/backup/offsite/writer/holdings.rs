//! What a backup holds, as far as its writer knows.
//!
//! A *survey* learns that from a listing of the whole backup. The rounds that follow keep it up to date with their own
//! writes, so a daemon need not list a large backup for each deploy.

use std::collections::{BTreeMap, BTreeSet};

use crate::backup::offsite::hash_set::HalfHashes;
use crate::backup::offsite::location::Listed;
use crate::backup::offsite::{Location, Result};
use crate::data::blobs::Blobs;
use crate::data::ledger::{FileName, Stamp, VersionName};
use crate::data::store::{BackupFile, BackupId, Backups};

#[derive(Default)]
pub struct Holdings {
    /// The versions and the decisions, apart from the marker.
    pub files: BTreeMap<FileName, Held>,
    /// The blobs. One with another size than the mirror's copy does not count, so that it is copied again.
    pub blobs: HalfHashes,
    /// The size of those blobs at the survey.
    pub surveyed_bytes: u64,
    /// The held versions that the next round must look at: they may lack blobs, or be waiting for their removal.
    pub unsettled: BTreeSet<VersionName>,
    pub foreign: ForeignVersions,
}

/// One version or file of decisions in the backup.
#[derive(Clone, Copy)]
pub struct Held {
    /// From [`Listed::fingerprint`].
    pub fingerprint: i64,
    pub content: HeldContent,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum HeldContent {
    /// It has to be read before anything is known of it.
    Unknown,
    /// It is as good as the mirror's file was when that had this stamp.
    CopyOf(Stamp),
    /// It is a version that is gone, and whose blobs have been recorded as loose.
    Released,
}

/// The held versions that the mirror has no file of, and the blobs that they need. Each has to be read from the backup,
/// so they are remembered from one removal to the next.
#[derive(Default)]
pub struct ForeignVersions {
    pub read: BTreeSet<VersionName>,
    pub blobs: HalfHashes,
}

/// A survey that is under way.
struct Survey {
    holdings: Holdings,
    our_blobs: Blobs,
}

impl Survey {
    /// This blocks.
    fn add(&mut self, listed: Listed) {
        let holdings = &mut self.holdings;
        match listed.name {
            FileName::Backups => {}
            FileName::Blob(cid) => {
                if self.our_blobs.size(cid).is_none_or(|size| size == listed.size) {
                    holdings.blobs.insert(cid.digest());
                    holdings.surveyed_bytes += listed.size;
                }
            }
            name => {
                let held = Held {
                    fingerprint: listed.fingerprint(),
                    content: HeldContent::Unknown,
                };
                holdings.files.insert(name, held);
                holdings.unsettled.extend(name.version());
            }
        }
    }
}

impl Holdings {
    /// Lists the backup. What the database has recorded of a file counts only if the listing bears it out.
    pub async fn survey(location: &Location, our_blobs: &Blobs, backups: &Backups, backup: BackupId) -> Result<Self> {
        location.clear_leftovers().await?;
        let survey = Survey {
            holdings: Self::default(),
            our_blobs: our_blobs.clone(),
        };
        let mut holdings = location.list("", survey, Survey::add).await?.holdings;

        let mut refuted = Vec::new();
        let apply = |recorded: BackupFile| match holdings.files.get_mut(&recorded.name) {
            Some(held) if held.fingerprint == recorded.tag => held.content = content_of(&recorded),
            _ => refuted.push(recorded.name),
        };
        backups.visit_files(backup, apply).await?;
        backups.forget_files(backup, &refuted).await?;
        Ok(holdings)
    }

    /// Notes files that have just been written or read, here and in the database.
    pub async fn record(&mut self, backups: &Backups, backup: BackupId, files: &[BackupFile]) -> Result<()> {
        for file in files {
            // A partial copy is replaced under its own name, and then needs other blobs.
            if file
                .name
                .version()
                .is_some_and(|name| self.foreign.read.contains(&name))
            {
                self.foreign = ForeignVersions::default();
            }
            let held = Held {
                fingerprint: file.tag,
                content: content_of(file),
            };
            self.files.insert(file.name, held);
        }
        Ok(backups.record_files(backup, files).await?)
    }

    pub fn content(&self, name: FileName) -> Option<HeldContent> {
        self.files.get(&name).map(|held| held.content)
    }

    /// Whether the backup has the file as it is when it has this stamp.
    pub fn has(&self, name: FileName, stamp: Stamp) -> bool {
        self.content(name) == Some(HeldContent::CopyOf(stamp))
    }

    pub fn versions(&self) -> impl Iterator<Item = VersionName> {
        self.files.keys().filter_map(|name| name.version())
    }
}

fn content_of(recorded: &BackupFile) -> HeldContent {
    match recorded.stamp {
        Some(stamp) => HeldContent::CopyOf(stamp),
        None => HeldContent::Released,
    }
}
