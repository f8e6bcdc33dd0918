//! One round: lists the mirror's versions and decisions, and makes the backup agree with that listing.
//!
//! 1. `planning` reads the files that the backup has and that may differ, and plans each site.
//! 2. `copying` writes what is missing, in the order that `site_plan` explains.
//! 3. The marker is advanced, if anything has changed.
//! 4. `removal` removes what the decisions in the backup have ended.
//!
//! The mirror goes on meanwhile, and no lock holds it up. A file that has been replaced or removed since the listing is
//! *deferred*, together with whatever depends on it, and the next round has another go.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::time::Instant;

use super::holdings::{HeldContent, Holdings};
use super::marker::Marker;
use crate::backup::Progress;
use crate::backup::offsite::{Location, Result};
use crate::clock::{self, Timestamp};
use crate::data::blobs::Blobs;
use crate::data::ledger::decisions::Tally;
use crate::data::ledger::{FileName, Key, Ledger, LedgerListing, VersionName};
use crate::data::store::{BackupId, Backups};
use crate::disk::unblock;

/// How many versions or files of decisions share one flush and one write to the database.
pub const FILES_PER_BATCH: usize = 1024;

/// The mirror's files and its record of backups, and the location that they are copied to.
pub struct CopyContext {
    pub ledger: Ledger,
    pub blobs: Blobs,
    pub backups: Backups,
    pub location: Location,
    pub progress: Progress,
}

/// What has been done to a backup, and what could not be.
#[derive(Debug, Default)]
pub struct Copied {
    pub versions: u64,
    pub decisions: u64,
    pub blobs: u64,
    pub bytes: u64,
    pub removed_files: u64,
    /// What the backup lacks, each with its cause.
    pub problems: Vec<String>,
    /// Why what is gone could not be removed.
    pub removal_error: Option<String>,
    /// Whether blobs of a version that is gone may be left for good. One of the problems then says so.
    pub has_lost_track_of_blobs: bool,
}

impl Copied {
    pub fn has_removed_everything(&self) -> bool {
        self.removal_error.is_none() && !self.has_lost_track_of_blobs
    }

    pub fn has_written(&self) -> bool {
        self.versions + self.decisions + self.blobs > 0
    }
}

pub struct Round<'a> {
    pub context: &'a CopyContext,
    pub backup: BackupId,
    pub holdings: &'a mut Holdings,
    pub listing: LedgerListing,
    pub listed_at: Timestamp,
    /// The tags of the backup's files that are to be replaced.
    pub outdated: BTreeMap<FileName, String>,
    /// The files that are left to the next round.
    pub deferred: BTreeSet<FileName>,
    /// The files that are damaged in the mirror, or that the store refuses. What depends on them waits too.
    pub failed: BTreeSet<FileName>,
    /// The sites of which the backup has an earlier epoch, or may have since their decisions could not be read.
    pub possibly_erased: BTreeSet<Key>,
    /// After this, no further batch of versions is started.
    pub deadline: Option<Instant>,
    pub copied: Copied,
}

/// The plan for all sites together.
#[derive(Default)]
pub struct Plan {
    pub steps: Steps,
    /// The versions, in either place, that the mirror's decisions have ended.
    pub gone: BTreeSet<VersionName>,
}

/// What to copy, in this order.
#[derive(Default)]
pub struct Steps {
    /// What hides accounts, and the decisions of sites that go before their anchors.
    pub early_decisions: Vec<FileName>,
    pub anchors: Vec<VersionName>,
    /// The sites whose decisions go after their anchors.
    pub late_decisions: Vec<Key>,
    pub other_versions: Vec<VersionName>,
}

impl<'a> Round<'a> {
    /// Lists the mirror's files.
    pub async fn start(context: &'a CopyContext, backup: BackupId, holdings: &'a mut Holdings) -> Result<Self> {
        let listed_at = clock::now();
        let ledger = context.ledger.clone();
        Ok(Self {
            context,
            backup,
            holdings,
            listing: unblock(move || ledger.list()).await?,
            listed_at,
            outdated: BTreeMap::new(),
            deferred: BTreeSet::new(),
            failed: BTreeSet::new(),
            possibly_erased: BTreeSet::new(),
            deadline: None,
            copied: Copied::default(),
        })
    }

    /// Copies what is missing.
    ///
    /// With a `time_limit`, a long copy is cut short, so that the next round can take up a new deploy or a block.
    pub async fn copy(&mut self, mut steps: Steps, time_limit: Option<Duration>) -> Result<()> {
        self.deadline = time_limit.map(|limit| Instant::now() + limit);

        // Without its mirror's file a backup serves nothing.
        if !self.holdings.files.contains_key(&FileName::Mirror) {
            self.copy_decisions(vec![FileName::Mirror]).await?;
        }
        self.copy_decisions(steps.early_decisions).await?;

        // Such a file may hold a block, and any version could be that account's.
        if self.unwritten().any(|name| matches!(name, FileName::Account(_))) {
            return Ok(());
        }

        let waiting = self.sites_with_unwritten_files();
        steps.anchors.retain(|name| !waiting.contains(&name.site));
        self.copy_versions(steps.anchors).await?;

        let waiting = self.sites_with_unwritten_files();
        let late_decisions = steps.late_decisions.iter().filter(|site| !waiting.contains(site));
        self.copy_decisions(late_decisions.copied().map(FileName::Site).collect())
            .await?;

        // The mirror's retention may only get shorter once each site that relied on it has its own.
        let has_late_decisions = steps
            .late_decisions
            .iter()
            .all(|site| self.is_held(FileName::Site(*site)));
        if has_late_decisions && !self.deferred.iter().any(|name| matches!(name, FileName::Site(_))) {
            self.copy_decisions(vec![FileName::Mirror]).await?;
        }

        let waiting = self.sites_with_unwritten_files();
        steps.other_versions.retain(|name| !waiting.contains(&name.site));
        self.copy_versions(steps.other_versions).await
    }

    /// Those of the versions whose end is recorded in the backup's own decisions. No others may be removed.
    pub fn ended_in_backup(&self, mut gone: BTreeSet<VersionName>) -> BTreeSet<VersionName> {
        gone.retain(|name| self.is_held(FileName::Site(name.site)));
        gone
    }

    /// Writes the next marker, unless the present one still tells the truth.
    pub async fn mark(&mut self, marker: Marker, gone: &BTreeSet<VersionName>) -> Result<Marker> {
        let mut tally = Tally {
            is_complete: marker.tally.is_complete || self.unwritten().next().is_none(),
            ..Tally::default()
        };
        for (name, held) in &self.holdings.files {
            match name {
                FileName::Site(_) | FileName::Account(_) => tally.decisions += 1,
                FileName::Version(name) if held.content != HeldContent::Released && !gone.contains(name) => {
                    tally.versions += 1;
                }
                _ => {}
            }
        }
        if tally == marker.tally && !self.copied.has_written() {
            return Ok(marker);
        }

        let CopyContext { location, backups, .. } = self.context;
        marker.confirm(location).await?;
        marker.advance(location, backups, tally, self.listed_at).await
    }

    pub fn is_finished(&self) -> bool {
        self.deferred.is_empty()
    }

    /// Whether every erasure that the listing shows has reached the backup's decisions, and so has been acted on.
    pub fn has_all_erasures(&self) -> bool {
        self.possibly_erased
            .iter()
            .all(|site| self.is_held(FileName::Site(*site)))
    }

    pub fn is_out_of_time(&self) -> bool {
        self.deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }

    /// Whether the backup has the file as it was listed.
    pub fn is_held(&self, name: FileName) -> bool {
        self.listing
            .get(&name)
            .is_some_and(|stamp| self.holdings.has(name, *stamp))
    }

    fn unwritten(&self) -> impl Iterator<Item = &FileName> {
        self.deferred.iter().chain(&self.failed)
    }

    fn sites_with_unwritten_files(&self) -> BTreeSet<Key> {
        self.unwritten().filter_map(|name| name.site()).collect()
    }
}
