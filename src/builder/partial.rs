//! Keeps what can be had of a named site that cannot be built whole.
//!
//! One blob that is missing on the PDS fails a build, and the PDS drops the other files at the next deploy. So they
//! are kept as the site's partial copy, which is never served, and which `export --partial` writes out. A site has
//! at most one. It is kept like any version, under the number 0, but no directory is staged for it.

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;

use tokio_util::sync::CancellationToken;

use super::Builder;
use super::admission::Admitted;
use super::blueprint::Blueprint;
use super::download::{Downloads, Persistence};
use super::error::{BuildError, DownloadError, unless_superseded};
use super::intake::Intake;
use super::plan::{Extent, Plan, Planned};
use super::workspace::Workspace;
use crate::atproto::Cid;
use crate::clock::network;
use crate::data::ledger::{Ledger, LedgerError, VersionName, if_sound};
use crate::data::store::{BuildOutcome, Site, StoreError};
use crate::disk::{DiskError, unblock};
use crate::limit::Limits;
use crate::wisp::SiteError;
use crate::wisp::expand::{Lack, Layout};
use crate::wisp::inventory::Inventory;

/// What to keep of a site whose build has not ended with a version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Salvage {
    /// The fault is on this machine or concerns the site as a whole, or the build is only waiting its turn.
    Nothing,
    /// The build has just asked for every blob, so there is no use in asking again.
    WhatIsStored,
    /// The build stopped before it had asked for every blob.
    Download,
}

impl Salvage {
    pub fn after(built: &Result<BuildOutcome, BuildError>) -> Self {
        match built {
            // An account that the site draws on cannot be reached.
            Ok(BuildOutcome::Waiting { error: Some(_), .. }) => Self::Download,
            Err(BuildError::Site(SiteError::Manifest(_) | SiteError::TooManyAccounts)) => Self::Nothing,
            Err(BuildError::Site(_) | BuildError::Decode { .. } | BuildError::Limit(_)) => Self::Download,
            Err(BuildError::Download { cause, .. }) => match **cause {
                DownloadError::Disk(_) => Self::Nothing,
                _ => Self::WhatIsStored,
            },
            _ => Self::Nothing,
        }
    }
}

impl Builder {
    /// Returns whether the site's partial copy now holds this deploy.
    pub(super) async fn keep_partial_copy(
        &self,
        site: &Site,
        salvage: Salvage,
        cancel: &CancellationToken,
    ) -> Result<bool, BuildError> {
        let make_plan = || Box::pin(self.planner.plan(site, Extent::Partial));
        let planned = self.admission.admit(&site.name.did, cancel, make_plan).await?;
        let Planned::Ready(Admitted {
            plan,
            permits: _permits,
        }) = planned
        else {
            return Ok(false);
        };
        let Plan { reserved, downloads } = *plan;
        let blueprint = reserved.into_blueprint();

        if salvage == Salvage::Download {
            self.download_what_it_can(site, &blueprint, downloads, cancel).await?;
        }
        self.keep_what_is_stored(site, blueprint).await
    }

    async fn download_what_it_can(
        &self,
        site: &Site,
        blueprint: &Blueprint,
        downloads: Downloads,
        cancel: &CancellationToken,
    ) -> Result<(), BuildError> {
        let intake = Intake {
            workspace: &self.workspace,
            site,
            limits: &self.config.limits,
        };
        let _claim = intake.claim(blueprint, downloads.claimed_size()).await?;

        let downloader = &self.downloader;
        let fetching = downloader.fetch_all(downloads, Persistence::Thorough, |_host| {}, |_cid| {});
        // A failed download is no error here. The copy lists its file as lacking.
        let _fetched = unless_superseded(cancel, fetching).await?;
        Ok(())
    }

    /// Returns whether the site's partial copy now holds this deploy.
    async fn keep_what_is_stored(&self, site: &Site, blueprint: Blueprint) -> Result<bool, BuildError> {
        let Blueprint { layout, proofs } = blueprint;
        let gaps = layout.missing_accounts();
        let earlier = EarlierCopies::of(&self.workspace, site).await?;
        let workspace = self.workspace.clone();
        let limits = self.config.limits;
        let (inventory, lacks) = match unblock(move || earlier.compare(&workspace, layout, &limits)).await? {
            Salvaged::NothingToAdd => return Ok(false),
            Salvaged::KeptAlready => return Ok(true),
            Salvaged::New { inventory, lacks } => (inventory, lacks),
        };

        let data = &self.workspace.data;
        let name = self.workspace.builds.make_way_for_partial(site).await?;
        let mut version = data.describe_version(site, name, network::date(), &inventory, &proofs)?;
        version.summary.gaps = gaps;
        version.lacks = lacks;

        let mut unflushed: BTreeSet<PathBuf> = BTreeSet::new();
        for cid in &version.blobs {
            unflushed.extend(data.blobs.flush_list(*cid));
        }
        data.keep_version(site, version, None, unflushed.into_iter().collect())
            .await?;
        Ok(true)
    }
}

/// Ends the site's partial copy if its newest version has all of that copy's blobs.
pub async fn drop_if_redundant(workspace: &Workspace, site: &Site) -> Result<(), StoreError> {
    let Some(newest) = workspace.database.snapshot().await?.newest_version(site.id).await? else {
        return Ok(());
    };
    let ledger = workspace.ledger.clone();
    let is_redundant = unblock(move || has_all_blobs_of_partial(&ledger, newest.name())).await;
    if if_sound(is_redundant)? == Some(true) {
        workspace.builds.drop_partial_copy(site.id).await?;
    }
    Ok(())
}

/// This blocks.
fn has_all_blobs_of_partial(ledger: &Ledger, version: VersionName) -> Result<bool, LedgerError> {
    let partial = VersionName {
        number: VersionName::PARTIAL,
        ..version
    };
    let of_version: BTreeSet<Cid> = ledger.blobs(version)?.into_iter().collect();
    let of_partial = ledger.blobs(partial)?;
    Ok(of_partial.iter().all(|cid| of_version.contains(cid)))
}

/// What the site has already.
struct EarlierCopies {
    partial: Option<VersionName>,
    newest: Option<VersionName>,
}

/// What the blob store has of a deploy, beside what is kept.
enum Salvaged {
    NothingToAdd,
    KeptAlready,
    New { inventory: Inventory, lacks: Vec<Lack> },
}

impl EarlierCopies {
    async fn of(workspace: &Workspace, site: &Site) -> Result<Self, StoreError> {
        let mut snapshot = workspace.database.snapshot().await?;
        let partial = snapshot.partial_copy(site.id).await?;
        let newest = snapshot.newest_version(site.id).await?;
        Ok(Self {
            partial: partial.map(|version| version.name()),
            newest: newest.map(|version| version.name()),
        })
    }

    /// Decodes what the blob store has of the layout, and compares it with these copies. This blocks.
    fn compare(self, workspace: &Workspace, layout: Layout, limits: &Limits) -> Result<Salvaged, DiskError> {
        let ledger = &workspace.ledger;
        let partial = inventory_or_empty(ledger, self.partial)?;
        let newest = inventory_or_empty(ledger, self.newest)?;

        // A failing site is tried again and again, and must not have all of its blobs decoded each time.
        let mut measured = HashMap::new();
        for file in partial.files.values().chain(newest.files.values()) {
            measured.insert(file.content, file);
        }
        let find_measured = |content| measured.get(&content).copied().cloned();
        let (inventory, lacks) = workspace.data.blobs.salvage(layout, limits, find_measured)?;

        match Worth::of(&inventory, &lacks, &newest, &partial) {
            Worth::Nothing => Ok(Salvaged::NothingToAdd),
            Worth::SameFilesAsPartial if self.has_partial_with(ledger, &lacks)? => Ok(Salvaged::KeptAlready),
            Worth::SameFilesAsPartial | Worth::Keeping => Ok(Salvaged::New { inventory, lacks }),
        }
    }

    /// Whether there is a sound partial copy that lists exactly these lacks.
    fn has_partial_with(&self, ledger: &Ledger, lacks: &[Lack]) -> Result<bool, DiskError> {
        let Some(partial) = self.partial else {
            return Ok(false);
        };
        let kept_lacks = if_sound(ledger.lacks(partial))?;
        Ok(kept_lacks.as_deref() == Some(lacks))
    }
}

/// A version that does not exist, or whose file is damaged, counts as having no files.
fn inventory_or_empty(ledger: &Ledger, version: Option<VersionName>) -> Result<Inventory, DiskError> {
    let Some(version) = version else {
        return Ok(Inventory::default());
    };
    let inventory = if_sound(ledger.inventory(version))?;
    Ok(inventory.unwrap_or_default())
}

/// What a partial copy of some files would add to what is kept.
#[derive(Debug, PartialEq, Eq)]
enum Worth {
    /// Nothing is lacking after all, or the newest version has every blob that can be had.
    Nothing,
    /// It is worth writing only if it lacks other things than the kept copy, or for other reasons.
    SameFilesAsPartial,
    Keeping,
}

impl Worth {
    fn of(salvaged: &Inventory, lacks: &[Lack], newest: &Inventory, partial: &Inventory) -> Self {
        if lacks.is_empty() || salvaged.blobs().is_subset(&newest.blobs()) {
            Self::Nothing
        } else if salvaged.has_content_of(partial) {
            Self::SameFilesAsPartial
        } else {
            Self::Keeping
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::builder::fixtures::{did, disk_error, exceeded, failed_download, inventory, missing_blob, path};
    use crate::wisp::record::RecordError;

    #[test]
    fn what_is_salvaged_after_each_end_of_a_build() {
        let waiting = |error: Option<&str>| BuildOutcome::Waiting {
            accounts: vec![did("other")],
            error: error.map(String::from),
        };
        for (built, expected) in [
            (Ok(BuildOutcome::Current), Salvage::Nothing),
            (Ok(waiting(None)), Salvage::Nothing),
            (Ok(waiting(Some("its PDS is down"))), Salvage::Download),
            (Err(SiteError::Manifest(RecordError::Shape).into()), Salvage::Nothing),
            (Err(SiteError::TooManyAccounts.into()), Salvage::Nothing),
            (Err(SiteError::Conflict(path("a")).into()), Salvage::Download),
            (Err(BuildError::Limit(exceeded())), Salvage::Download),
            (Err(BuildError::AccountFull(exceeded())), Salvage::Nothing),
            (Err(failed_download(missing_blob())), Salvage::WhatIsStored),
            (Err(failed_download(disk_error().into())), Salvage::Nothing),
            (Err(BuildError::Superseded), Salvage::Nothing),
        ] {
            assert_eq!(Salvage::after(&built), expected, "{built:?}");
        }
    }

    #[test]
    fn when_a_partial_copy_is_worth_keeping() {
        let lack = Lack {
            path: "gone.html".into(),
            cause: "its blob is missing".into(),
        };
        let one_lack = &[lack][..];
        let no_lacks = &[][..];
        for (salvaged, lacks, newest, partial, expected) in [
            ("a=new", one_lack, "", "", Worth::Keeping),
            ("a=new", no_lacks, "", "", Worth::Nothing),
            ("", one_lack, "", "", Worth::Nothing),
            ("moved=old", one_lack, "a=old b=other", "", Worth::Nothing),
            ("a=old b=new", one_lack, "a=old", "", Worth::Keeping),
            ("a=new", one_lack, "a=old", "a=new", Worth::SameFilesAsPartial),
            ("a=newer", one_lack, "a=old", "a=new", Worth::Keeping),
        ] {
            let worth = Worth::of(&inventory(salvaged), lacks, &inventory(newest), &inventory(partial));
            assert_eq!(worth, expected, "{salvaged} after {newest} and {partial}");
        }
    }
}
