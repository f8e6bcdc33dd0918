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
use crate::wisp::proof::{self, Proof};
use crate::wisp::rules;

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
    let previous = match site.version_id {
        Some(id) => match data.store.inventory(id).await {
            // Then the new version replaces it whole.
            Err(StoreError::Damaged(_)) => None,
            inventory => Some(inventory?),
        },
        None => None,
    };
    let Plan { mut layout, proofs, withheld, arrivals } = plan;
    let mut warnings = std::mem::take(&mut layout.warnings);
    let settings = proof::settings(&site.name(), &proofs)?;
    let mut writer = Writer::new(data.clone(), site.clone(), settings.clone(), limits, cancel.clone());
    let (stamp, served) = (writer.stamp, data.tree.site(&site.name()));
    // A repair makes the same version again, even where the stored inventory has become wrong.
    let is_repair = origin == Origin::LastGood && !site.holds_hidden_content && !site.lacks_returned_content;
    let (inventory, staged, changes, rules, rule_warnings) = unblock(move || {
        let (inventory, staged) = writer.stage(layout, previous.as_ref(), arrivals)?;
        let amends = is_repair || previous.as_ref().is_some_and(|previous| previous.has_content_of(&inventory));
        let changes = (!amends).then(|| inventory.changes_since(&previous.unwrap_or_default()));
        let root = staged.as_ref().map_or(&*served, Staged::path);
        let warnings = rules::warnings(root, &inventory, settings.as_deref()).at("read the rules in", root)?;
        let rules = rules::fingerprint(&inventory, settings.as_deref());
        Ok::<_, BuildError>((inventory, staged, changes, rules, warnings))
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
        origin,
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
