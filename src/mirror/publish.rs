//! Puts one version on disk, from the blob store alone.
//!
//! The order is what makes a crash or a power cut harmless: flush the new tree and its blobs,
//! record the version and flush that, and only then swap. The database is never behind the disk,
//! and a directory's stamp shows whether the disk is behind the database.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::DataDir;
use super::error::BuildError;
use super::staging::{Arrivals, Writer};
use crate::disk::{At, unblock};
use crate::limit::Limits;
use crate::store::{NewVersion, Origin, Site, StoreError};
use crate::text::counted;
use crate::tree::Staged;
use crate::wisp::expand::{Layout, expand};
use crate::wisp::inventory::{Changes, Inventory};
use crate::wisp::proof::{self, Proof};
use crate::wisp::rules;

/// One block of a usual file system.
const ENTRY_COST: u64 = 4096;

pub struct Plan {
    pub layout: Layout,
    pub proofs: Vec<Proof>,
    /// Of accounts whose content has been taken out of a finished version.
    pub withheld: Vec<Proof>,
    pub(super) arrivals: Option<Arrivals>,
}

impl Plan {
    pub fn new(layout: Layout, proofs: Vec<Proof>, withheld: Vec<Proof>) -> Self {
        Self { layout, proofs, withheld, arrivals: None }
    }

    pub fn proof_size(&self) -> u64 {
        self.proofs.iter().map(|proof| proof.blocks.size()).sum()
    }

    /// What the site counts for at least. Empty files and directories, and records, take room too.
    pub fn least_cost(&self) -> u64 {
        let entries = (self.layout.files.len() + self.layout.directories.len()) as u64;
        self.layout.claimed_size.max(entries * ENTRY_COST + self.proof_size())
    }
}

/// Puts the last good version back, less the content of any account that is hidden now.
pub async fn restore(
    data: &Arc<DataDir>,
    site: &Site,
    version_id: i64,
    cancel: &CancellationToken,
) -> Result<(), BuildError> {
    let ((proofs, withheld), name) = (data.store.proofs(version_id).await?, site.name());
    let plan = unblock(move || -> Result<Plan, BuildError> {
        Ok(Plan::new(expand(&proof::gather(&name, &proofs, Limits::NONE)?)?, proofs, withheld))
    });
    publish(data, site, plan.await?, Origin::LastGood, Limits::NONE, cancel).await
}

pub async fn publish(
    data: &Arc<DataDir>,
    site: &Site,
    plan: Plan,
    origin: Origin,
    limits: Limits,
    cancel: &CancellationToken,
) -> Result<(), BuildError> {
    let previous = Previous::of(data, site).await?;
    let (least_cost, blobs) = (plan.least_cost(), data.blobs.clone());
    // Taking files away must work on a disk that is nearly full.
    if origin != Origin::LastGood {
        data.floor.check(data.tree.root(), plan.proof_size())?;
    }
    let Plan { mut layout, proofs, withheld, arrivals } = plan;
    let mut warnings = std::mem::take(&mut layout.warnings);
    let settings = proof::settings(&site.name(), &proofs)?;
    let mut writer = Writer::new(data.clone(), site.clone(), settings.clone(), limits, cancel.clone());
    let (stamp, served) = (writer.stamp, data.tree.site(&site.name()));
    let is_same_version = origin == Origin::LastGood && !site.lacks_returned_content;
    let is_reduced = origin == Origin::LastGood && site.holds_hidden_content;
    let (inventory, staged, (changes, whole), rules, rule_warnings, cost) = unblock(move || {
        let (inventory, staged) = writer.stage(layout, previous.served.as_ref(), arrivals)?;
        let changes = previous.compare(&inventory, is_same_version, is_reduced);
        let root = staged.as_ref().map_or(&*served, Staged::path);
        let warnings = rules::warnings(root, &inventory, settings.as_deref()).at("read the rules in", root)?;
        let rules = rules::fingerprint(&inventory, settings.as_deref());
        let stored = inventory.blobs().into_iter().filter_map(|cid| blobs.size(cid)).sum();
        let cost = least_cost.max(inventory.size()).max(stored);
        Ok::<_, BuildError>((inventory, staged, changes, rules, warnings, cost))
    })
    .await?;
    warnings.extend(rule_warnings);

    let stamp = if staged.is_some() { stamp } else { site.stamp };
    let rules = rules.as_deref();
    let version = NewVersion {
        inventory: &inventory,
        proofs: &proofs,
        withheld: &withheld,
        warnings: &warnings,
        rules,
        stamp,
        changes: changes.as_ref(),
        whole: whole.as_ref(),
        origin,
        cost,
    };
    let recorded = async {
        if !data.store.record_version(site, version, &limits).await?.map_err(BuildError::AccountFull)? {
            return Err(BuildError::Superseded);
        }
        data.store.flush().await?;
        // The web server must be passing requests on by the time that the rules arrive.
        if site.served && rules.is_some() != site.rules.is_some() {
            data.relink().await?;
        }
        Ok(())
    };
    let is_shown = site.hidden.is_none() && !origin.is_withdrawn();
    let (recorded, tree, name) = (recorded.await, data.clone(), site.name());
    // Also where nothing was recorded, since dropping a staged tree removes it from the disk.
    let swapped = unblock(move || {
        recorded.and_then(|()| {
            Ok(staged.filter(|_| is_shown).map(|staged| tree.tree.swap_in(staged, &name)).transpose()?)
        })
    });
    if swapped.await?.is_some() {
        let (files, size) = (counted(inventory.files.len() as u64, "file"), bytesize::ByteSize(inventory.size()));
        tracing::info!(site = %site.name(), "{} {files}, {size}", if changes.is_none() { "renewed" } else { "published" });
        warnings.iter().for_each(|warning| tracing::warn!(site = %site.name(), "{warning}"));
    }
    if is_shown && (!site.served || site.distrusted) {
        data.store.set_served(site.id, true).await?;
    }
    Ok(())
}

/// The site's current version, if it has one.
#[derive(Default)]
struct Previous {
    served: Option<Inventory>,
    /// As it was published, if a hidden account's content has been taken out since.
    whole: Option<Inventory>,
}

impl Previous {
    async fn of(data: &DataDir, site: &Site) -> Result<Self, StoreError> {
        let Some(id) = site.version_id else { return Ok(Self::default()) };
        let mut snapshot = data.store.snapshot().await?;
        match (snapshot.inventory(id).await, snapshot.unreduced_inventory(id).await) {
            // Then the new version replaces it whole.
            (Err(StoreError::Damaged(_)), _) | (_, Err(StoreError::Damaged(_))) => Ok(Self::default()),
            (served, whole) => Ok(Self { served: Some(served?), whole: whole? }),
        }
    }

    /// Gives the changes if `next` is a new version, or else the whole of which it is a part, if any.
    /// A version that is made again, for a repair or less a hidden account, takes no new number.
    fn compare(
        self,
        next: &Inventory,
        is_same_version: bool,
        is_reduced: bool,
    ) -> (Option<Changes>, Option<Inventory>) {
        let matches = |other: &Option<Inventory>| other.as_ref().is_some_and(|other| other.has_content_of(next));
        if matches(&self.whole) {
            (None, None)
        } else if matches(&self.served) || is_same_version {
            (None, self.whole.or(self.served.filter(|_| is_reduced)))
        } else {
            (Some(next.changes_since(&self.whole.or(self.served).unwrap_or_default())), None)
        }
    }
}
