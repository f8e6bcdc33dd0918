//! Keeps what can be had of a named site that cannot be built whole.
//!
//! One blob that is missing on the PDS fails a build, and the PDS drops the other files at the next deploy. So they
//! are kept as the site's partial copy, which is never served, and which `export --partial` writes out. A site has
//! at most one. It goes through the same door as any version, under the number 0.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::Builder;
use super::download::FromHost;
use super::error::{BuildError, DownloadError};
use super::plan::{Extent, Plan, Planned};
use super::publish::new_version;
use super::stage::Content;
use crate::atproto::Cid;
use crate::clock::network;
use crate::data::DataDir;
use crate::data::ledger::{VersionName, if_sound};
use crate::data::store::{BuildOutcome, Site, StoreError, Version};
use crate::disk::{DiskError, unblock};
use crate::limit::Limits;
use crate::wisp::SiteError;
use crate::wisp::expand::{Lack, Layout};
use crate::wisp::inventory::{DecodedFile, Inventory};

/// What to do for a site whose build has not ended with a version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Salvage {
    /// The fault is on this machine or concerns the site as a whole, or the build is only waiting its turn.
    Nothing,
    /// The build has just asked for every blob.
    WhatIsStored,
    /// The build stopped before it had.
    Download,
}

impl Salvage {
    pub fn after(built: &Result<BuildOutcome, BuildError>) -> Self {
        match built {
            Err(BuildError::Site(SiteError::Manifest(_) | SiteError::TooManyAccounts)) => Self::Nothing,
            Err(BuildError::Site(_) | BuildError::Decode { .. } | BuildError::Limit(_))
            | Ok(BuildOutcome::Waiting { error: Some(_), .. }) => Self::Download,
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
        let data = &self.data;
        let limits = self.settings.limits;
        let planned = self.admission.admit(&site.name.did, cancel, || {
            Box::pin(self.planner.plan(site, Extent::Partial))
        });
        let Planned::Ready((plan, _permits)) = planned.await? else {
            return Ok(false);
        };
        let Plan { content, missing } = *plan;
        if salvage == Salvage::Download {
            let downloads = missing.iter().map(FromHost::claimed_size).fold(0, u64::saturating_add);
            let _claim = content.claim(data, site, &limits, downloads).await?;
            let mut site_size = content.layout.claimed_size;
            let download = self
                .downloader
                .fetch_from_all(missing, &mut site_size, true, |_| {}, |_| {});
            // What could not be downloaded is listed in the copy as lacking.
            cancel
                .run_until_cancelled(download)
                .await
                .ok_or(BuildError::Superseded)?
                .ok();
        }

        let mut snapshot = data.store.snapshot().await?;
        let earlier = Earlier {
            partial: snapshot.partial_copy(site.id).await?,
            newest: snapshot.newest_version(site.id).await?,
        };
        drop(snapshot);
        let Content { layout, proofs } = content;
        let gaps = layout.missing_accounts();
        let reader = data.clone();
        let (inventory, lacks) = match unblock(move || earlier.compare(&reader, layout, &limits)).await? {
            Found::NothingToAdd => return Ok(false),
            Found::KeptAlready => return Ok(true),
            Found::New { inventory, lacks } => (inventory, lacks),
        };

        let name = data.store.builds.make_way_for_partial(site).await?;
        let mut file = new_version(data, site, name, network::date(), &inventory, &proofs)?;
        file.summary.gaps = gaps;
        file.lacks = lacks;
        let unflushed = BTreeSet::from_iter(file.blobs.iter().flat_map(|cid| data.blobs.flush_list(*cid)));
        data.keep_version(site, file, None, Vec::from_iter(unflushed)).await?;
        Ok(true)
    }
}

/// Ends the site's partial copy if its newest version has all of that copy's blobs.
pub async fn drop_if_redundant(data: &Arc<DataDir>, site: &Site) -> Result<(), StoreError> {
    let Some(newest) = data.store.snapshot().await?.newest_version(site.id).await? else {
        return Ok(());
    };
    let ledger = data.store.ledger.clone();
    let is_redundant = move || {
        let whole = BTreeSet::<Cid>::from_iter(ledger.blobs(newest.name())?);
        let partial = ledger.blobs(VersionName {
            number: VersionName::PARTIAL,
            ..newest.name()
        })?;
        Ok(partial.iter().all(|cid| whole.contains(cid)))
    };
    if if_sound(unblock(is_redundant).await)? == Some(true) {
        data.store.builds.drop_partial_copy(site.id).await?;
    }
    Ok(())
}

/// What the site has already.
struct Earlier {
    partial: Option<Version>,
    newest: Option<Version>,
}

enum Found {
    /// Nothing is lacking after all, or the newest version has every blob that can be had.
    NothingToAdd,
    KeptAlready,
    New {
        inventory: Inventory,
        lacks: Vec<Lack>,
    },
}

impl Earlier {
    /// This blocks.
    fn compare(self, data: &DataDir, layout: Layout, limits: &Limits) -> Result<Found, DiskError> {
        let ledger = &data.store.ledger;
        let inventory_of = |version: &Option<Version>| match version {
            Some(version) => Ok(if_sound(ledger.inventory(version.name()))?.unwrap_or_default()),
            None => Ok::<_, DiskError>(Inventory::default()),
        };
        let partial = inventory_of(&self.partial)?;
        let newest = inventory_of(&self.newest)?;
        // A failing site is tried again and again, and must not have all of its blobs decoded each time.
        let files = partial.files.values().chain(newest.files.values());
        let known = HashMap::<_, &DecodedFile>::from_iter(files.map(|file| (file.content, file)));
        let (inventory, lacks) = data
            .blobs
            .salvage(layout, limits, |content| known.get(&content).copied().cloned())?;

        if lacks.is_empty() || inventory.blobs().is_subset(&newest.blobs()) {
            return Ok(Found::NothingToAdd);
        }
        if let Some(kept) = &self.partial
            && inventory.has_content_of(&partial)
            && if_sound(ledger.lacks(kept.name()))?.is_some_and(|kept| kept == lacks)
        {
            return Ok(Found::KeptAlready);
        }
        Ok(Found::New { inventory, lacks })
    }
}
