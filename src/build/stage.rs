//! The third step of a build: writes a version's files into a directory that no visitor can see.
//!
//! It uses the blob store alone, so restoring a version and importing one start here too.

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use tokio_util::sync::CancellationToken;

use super::arrivals::Arrivals;
use super::error::BuildError;
use super::tree_writer::{TreeWriter, Written};
use super::twins::Twins;
use crate::clock::{Timestamp, network};
use crate::data::DataDir;
use crate::data::desired::VersionId;
use crate::data::quota::Claim;
use crate::data::store::{NewVersion, Origin, Site, Store, StoreError};
use crate::data::tree::StagedSite;
use crate::disk::{At, unblock};
use crate::limit::Limits;
use crate::wisp::expand::{Layout, expand};
use crate::wisp::inventory::{Changes, Inventory};
use crate::wisp::proof::{self, Proof};
use crate::wisp::{SiteName, rules};

const DAY: Timestamp = 24 * 60 * 60 * 1000;

/// One block of a usual file system.
const ENTRY_COST: u64 = 4096;

/// What a version is to hold, and what proves it.
pub struct Content {
    pub layout: Layout,
    pub proofs: Vec<Proof>,
    /// The proofs of hidden accounts, whose files `layout` leaves out. They are kept for when those return.
    pub withheld: Vec<Proof>,
}

impl Content {
    /// A stored version, less the files of any account that is hidden now.
    pub(super) async fn of_version(store: &Store, site: &SiteName, version: VersionId) -> Result<Self, BuildError> {
        let ((proofs, withheld), site) = (store.proofs(version).await?, site.clone());
        unblock(move || Ok(Self { layout: expand(&proof::gather(&site, &proofs, Limits::NONE)?)?, proofs, withheld }))
            .await
    }

    pub fn proof_size(&self) -> u64 {
        self.proofs.iter().map(|proof| proof.blocks.size()).sum()
    }

    /// Claims room under `--max-total-size`, with `downloads` bytes of blobs still to come.
    pub async fn claim(
        &self,
        data: &Arc<DataDir>,
        site: &Site,
        limits: &Limits,
        downloads: u64,
    ) -> Result<Option<Arc<Claim>>, BuildError> {
        let Some(max) = limits.total_size else { return Ok(None) };
        // A file is at least three quarters as large as its blob.
        let sizes = (downloads, self.layout.claimed_size / 4 * 3);
        Ok(Some(Arc::new(Claim::new(data, max, site, &self.layout.blobs(), sizes).await?)))
    }

    /// The least that it counts for against `--max-account-size`. Empty files, directories and records take room too.
    pub fn least_cost(&self) -> u64 {
        let entries = (self.layout.files.len() + self.layout.directories.len()) as u64;
        self.layout.claimed_size.max(entries * ENTRY_COST + self.proof_size())
    }
}

/// A version that is ready to be published.
pub struct StagedVersion {
    pub(super) version: NewVersion,
    /// `None` if the served directory holds the right files already.
    pub(super) tree: Option<StagedSite>,
    /// What must be flushed before the version is recorded.
    pub(super) unflushed: Vec<PathBuf>,
}

pub struct Stager {
    pub data: Arc<DataDir>,
    pub site: Site,
    pub origin: Origin,
    pub limits: Limits,
    pub cancel: CancellationToken,
    /// `None` without `--max-total-size`.
    pub claim: Option<Arc<Claim>>,
}

impl Stager {
    /// With `arrivals`, some blobs are still downloading, and each is decoded as it comes.
    pub async fn stage(self, content: Content, arrivals: Option<Arrivals>) -> Result<StagedVersion, BuildError> {
        let previous = Previous::of(&self.data.store, &self.site, self.origin).await?;
        // Taking hidden files out of the last good version must work on a disk that is nearly full.
        if self.origin != Origin::LastGood {
            self.data.check_free_space(content.proof_size())?;
        }
        let twins = Twins::find(&self.data, self.site.id, &content.layout).await?;
        unblock(move || self.stage_blocking(content, previous, &twins, arrivals)).await
    }

    fn stage_blocking(
        self,
        content: Content,
        previous: Previous,
        twins: &Twins,
        arrivals: Option<Arrivals>,
    ) -> Result<StagedVersion, BuildError> {
        let (Self { data, site, origin, .. }, least_cost) = (&self, content.least_cost());
        let Content { mut layout, proofs, withheld } = content;
        let mut warnings = std::mem::take(&mut layout.warnings);
        let settings = proof::settings(&site.name, &proofs)?;

        let writer =
            TreeWriter::new(data, site, settings.as_deref(), twins, self.limits, &self.cancel, self.claim.as_deref());
        let new_mtime = writer.mtime;
        let Written { inventory, tree, unflushed } = writer.write(layout, previous.served.as_ref(), arrivals)?;

        let served = data.tree.site(&site.name);
        let (root, mtime) =
            tree.as_ref().map_or((&*served, site.directory.marks.mtime), |tree| (tree.files.path(), new_mtime));
        warnings.extend(rules::warnings(root, &inventory, settings.as_deref()).at("read the rules in", root)?);
        let rules = rules::fingerprint(&inventory, settings.as_deref());
        let blob_size = inventory.blobs().into_iter().filter_map(|cid| data.blobs.size(cid)).sum();
        let cost = least_cost.max(inventory.size()).max(blob_size);
        let follows = previous.id;
        let would_change_an_earlier_day =
            previous.settings_of_an_earlier_day.as_ref().is_some_and(|old| *old != settings);
        let Succession { mut changes, whole } = previous.compare(&inventory, site, *origin);
        // A change of settings alone normally updates a version in place. A pinned one must stay as it is, and so
        // must yesterday's, which is what someone with a stolen password would spoil.
        let would_change_pin =
            origin.is_held_back(site) && follows == site.facts.last_good && rules != site.directory.rules;
        if would_change_pin || would_change_an_earlier_day || origin.has_own_number() {
            changes = changes.or_else(|| Some(inventory.changes_since(&inventory)));
        }
        let version = NewVersion {
            origin: *origin,
            inventory,
            whole,
            proofs,
            withheld,
            warnings,
            rules,
            cost,
            mtime,
            changes,
            follows,
        };
        Ok(StagedVersion { version, tree, unflushed })
    }
}

/// What a new version starts from.
#[derive(Default)]
struct Previous {
    /// The last good version, whose files can be reused.
    served: Option<Inventory>,
    /// The version that the new one follows. Unless the site is pinned, that is the last good one too.
    id: Option<VersionId>,
    /// Its inventory, if that is not `served`.
    newest: Option<Inventory>,
    /// As it was published, if a hidden account's files have been taken out since.
    whole: Option<Inventory>,
    /// Its settings record or the lack of one, if it was published before today, in UTC.
    settings_of_an_earlier_day: Option<Option<Bytes>>,
}

/// How a staged version relates to the one before. The fields are those of [`NewVersion`].
#[derive(Default)]
struct Succession {
    changes: Option<Changes>,
    whole: Option<Inventory>,
}

impl Previous {
    async fn of(store: &Store, site: &Site, origin: Origin) -> Result<Self, StoreError> {
        let Some(last_good) = site.facts.last_good else { return Ok(Self::default()) };
        let mut snapshot = store.snapshot().await?;
        let newest = if origin.is_held_back(site) { snapshot.newest_version(site.id).await? } else { None };
        let id = newest.unwrap_or(last_good);
        let read = async {
            let newest = if id == last_good { None } else { Some(snapshot.inventory(id).await?) };
            let (served, whole) = (Some(snapshot.inventory(last_good).await?), snapshot.unreduced_inventory(id).await?);
            let mut settings_of_an_earlier_day = None;
            if origin == Origin::Records && snapshot.published_at(id).await? / DAY < network::date() / DAY {
                let own = snapshot.proofs(id).await?.into_iter().filter(|proof| proof.did == site.name.did);
                let own = own.map(|proof| proof.open()).collect::<Result<Vec<_>, _>>()?;
                settings_of_an_earlier_day = proof::settings(&site.name, &own).ok();
            }
            Ok(Self { served, id: Some(id), newest, whole, settings_of_an_earlier_day })
        };
        match read.await {
            // Nothing can be reused from a damaged version, and the new one replaces it.
            Err(StoreError::Damaged(_)) => Ok(Self { id: Some(id), ..Self::default() }),
            previous => previous,
        }
    }

    /// A version that is made again, for a repair or without a hidden account's files, takes no new number.
    fn compare(self, next: &Inventory, site: &Site, origin: Origin) -> Succession {
        let is_same_version = origin == Origin::LastGood && !site.last_good.lacks_returned_content;
        let is_reduced = origin == Origin::LastGood && site.last_good.has_hidden_content;
        let matches = |other: &Option<Inventory>| other.as_ref().is_some_and(|other| other.has_content_of(next));
        let current = self.newest.or(self.served);
        if matches(&self.whole) {
            Succession::default()
        } else if matches(&current) || is_same_version {
            Succession { changes: None, whole: self.whole.or(current.filter(|_| is_reduced)) }
        } else {
            let before = self.whole.or(current).unwrap_or_default();
            Succession { changes: Some(next.changes_since(&before)), whole: None }
        }
    }
}
