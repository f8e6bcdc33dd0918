//! Makes the file of one version from a database from before the ledger.
//!
//! Those databases kept what was served and what was published in one row. The two differ if an account was hidden.
//! What was published goes into the version's file, and what was served goes into the table `trees`.
//!
//! A damaged row does not stop the upgrade. What can be read of it is carried over, and `verify` reports the rest.

use std::collections::BTreeSet;

use sqlx::FromRow;

use super::old_site::OldSite;
use crate::atproto::{Cid, Did};
use crate::clock::Timestamp;
use crate::data::ledger::decisions::SiteDecisions;
use crate::data::ledger::version::{Draft, NewVersion, StoredProof, Summary, encode_inventory};
use crate::data::ledger::{Ledger, if_sound};
use crate::data::store::columns::signed;
use crate::data::store::sql::{query, query_as, query_scalar, sql};
use crate::data::store::trees::TreeContent;
use crate::data::store::{Result, SiteId, StoreError, VersionId, Write};
use crate::disk::unblock;
use crate::limit::Limits;
use crate::wisp::SiteName;
use crate::wisp::expand::{Layout, expand};
use crate::wisp::inventory::Inventory;
use crate::wisp::proof::{self, Proof};

/// A row of `versions`, with the columns that migration 13 has set aside.
#[derive(FromRow)]
struct OldVersion {
    id: VersionId,
    number: u64,
    published_at: Timestamp,
    files: u64,
    size: u64,
    imported: bool,
    /// A JSON list.
    warnings: String,
    /// What was served, in DAG-CBOR.
    inventory: Vec<u8>,
    /// What was published, if a hidden account's files had been taken out since.
    whole_inventory: Option<Vec<u8>>,
    /// What differs from the version before, in JSON.
    changes: Option<String>,
}

/// A row of `unfiled_proofs`.
#[derive(FromRow)]
struct OldProof {
    #[sqlx(flatten)]
    proof: StoredProof,
    /// Whether the served inventory left the account out.
    withheld: bool,
}

/// The proofs that go with a published inventory.
struct PublishedProofs {
    proofs: Vec<StoredProof>,
    /// The accounts whose files the inventory lacks.
    gaps: BTreeSet<Did>,
}

/// Indexes one version in the new tables. Returns the draft of its file, unless it needs none.
pub(super) async fn file_version(write: &mut Write<'_>, site: &OldSite, id: VersionId) -> Result<Option<Draft>> {
    let select = sql!(
        "SELECT id, number, published_at, files, size, imported, warnings, inventory, whole_inventory, changes
         FROM versions
         JOIN unfiled_versions USING (id)
         WHERE id = ?"
    );
    let select = query_as(select).bind(id);
    let old: OldVersion = select.fetch_one(&mut **write).await?;

    let select = sql!("SELECT did, rev, document, car, withheld FROM unfiled_proofs WHERE version_id = ? ORDER BY did");
    let select = query_as(select).bind(id);
    let proofs: Vec<OldProof> = select.fetch_all(&mut **write).await?;

    // Just after a pin, the directory may still hold another version. The builder then finds out for itself.
    let is_last_good = site.version_id == Some(id);
    let is_newly_pinned = site.pinned && site.needs_hashing;
    if is_last_good && !is_newly_pinned {
        record_tree(write, site, &old, &proofs).await?;
    }

    let version = published_version(write, site, &old, proofs).await?;
    fill_new_columns(write, old.id, &version.summary).await?;

    let ledger = write.database.ledger.clone();
    unblock(move || draft_unless_known(&ledger, &version)).await
}

/// Records what the site's directory holds. If the row is too damaged to tell, this records nothing.
async fn record_tree(write: &mut Write<'_>, site: &OldSite, old: &OldVersion, proofs: &[OldProof]) -> Result<()> {
    let Some(content) = served_content(&site.name, old, proofs) else {
        return Ok(());
    };
    content.record(write, site.id, old.warnings.clone()).await
}

/// `None` if the inventory, or the proof with the site's settings record, cannot be read.
fn served_content(site: &SiteName, old: &OldVersion, proofs: &[OldProof]) -> Option<TreeContent> {
    let own_row = proofs.iter().find(|row| row.proof.did == site.did)?;
    let own_proof = own_row.proof.open().ok()?;
    let settings = proof::settings(site, &[own_proof]).ok()?;
    let inventory = serde_ipld_dagcbor::from_slice(&old.inventory).ok()?;

    let served_rows = proofs.iter().filter(|row| !row.withheld);
    let accounts = served_rows.map(|row| row.proof.did.clone()).collect();

    Some(TreeContent {
        number: old.number,
        accounts,
        inventory,
        settings,
    })
}

/// Puts together what goes into the version's file.
async fn published_version(
    write: &mut Write<'_>,
    site: &OldSite,
    old: &OldVersion,
    proofs: Vec<OldProof>,
) -> Result<NewVersion> {
    let stored_inventory = old.whole_inventory.as_ref().unwrap_or(&old.inventory);
    let inventory = serde_ipld_dagcbor::from_slice::<Inventory>(stored_inventory).ok();

    // If the inventory is damaged, the index still knows which blobs must be kept.
    let blobs = match &inventory {
        Some(inventory) => inventory.blobs(),
        None => indexed_blobs(write, site.id, old.number).await?,
    };

    // A damaged inventory is carried over as it is, for `verify` to report.
    let encoded_inventory = match inventory.as_ref().map(encode_inventory) {
        Some(Ok(encoded)) => encoded,
        Some(Err(_)) | None => stored_inventory.clone(),
    };

    let PublishedProofs { proofs, gaps } = proofs_of_published(&site.name, proofs, inventory.as_ref());
    let summary = Summary {
        did: site.name.did.clone(),
        rkey: site.name.rkey.clone(),
        epoch: 0,
        number: old.number,
        published_at: old.published_at,
        files: old.files,
        size: old.size,
        accounts: proofs.iter().map(StoredProof::contributor).collect(),
        gaps,
        imported: old.imported,
        withdrawn: site.has_withdrawn(old.number),
    };
    let changes = old.changes.as_ref().and_then(|json| serde_json::from_str(json).ok());

    Ok(NewVersion {
        summary,
        blobs,
        inventory: encoded_inventory,
        proofs,
        changes,
        lacks: Vec::new(),
    })
}

async fn indexed_blobs(write: &mut Write<'_>, site: SiteId, number: u64) -> Result<BTreeSet<Cid>> {
    // A row stands for the versions from `first` to `last`, and has no `last` while the newest is among them.
    let select = sql!("SELECT cid FROM blob_uses WHERE site_id = ?1 AND ?2 BETWEEN first AND coalesce(last, ?2)");
    let select = query_scalar(select).bind(site).bind(signed(number));
    let blobs: Vec<Cid> = select.fetch_all(&mut **write).await?;
    Ok(blobs.into_iter().collect())
}

/// Picks the proofs that go with the published inventory.
///
/// The proof of a withheld account belongs to it if the account was hidden afterwards. If the account was hidden
/// when the version was imported, its files were never there. The row does not say which, so the records are expanded
/// again and compared with the inventory.
fn proofs_of_published(site: &SiteName, mut proofs: Vec<OldProof>, inventory: Option<&Inventory>) -> PublishedProofs {
    let mut layout = layout_of(site, &proofs);

    if let Some(whole_layout) = &layout
        && let Some(inventory) = inventory
    {
        let never_there = owners_of_missing_files(whole_layout, inventory);
        if !never_there.is_empty() {
            proofs.retain(|row| !(row.withheld && never_there.contains(&row.proof.did)));
            layout = layout_of(site, &proofs);
        }
    }

    let gaps = match layout {
        Some(layout) => layout.missing_accounts(),
        None => BTreeSet::new(),
    };
    let proofs = proofs.into_iter().map(|row| row.proof).collect();
    PublishedProofs { proofs, gaps }
}

/// The files that the records in the sound proofs expand to, or `None` if they do not expand.
fn layout_of(site: &SiteName, proofs: &[OldProof]) -> Option<Layout> {
    let opened: Vec<Proof> = proofs.iter().filter_map(|row| row.proof.open().ok()).collect();
    let records = proof::gather(site, &opened, Limits::NONE).ok()?;
    expand(&records).ok()
}

/// The accounts with a file that is in the layout and not in the inventory.
fn owners_of_missing_files(layout: &Layout, inventory: &Inventory) -> BTreeSet<Did> {
    let mut owners = BTreeSet::new();
    for (path, file) in &layout.files {
        if !inventory.files.contains_key(path) {
            owners.insert(file.owner.clone());
        }
    }
    owners
}

/// Fills in what migration 13 has added to the index for a version, and could not work out in SQL.
async fn fill_new_columns(write: &mut Write<'_>, id: VersionId, summary: &Summary) -> Result<()> {
    let update = sql!("UPDATE versions SET is_withdrawn = ? WHERE id = ?");
    let update = query(update).bind(summary.withdrawn).bind(id);
    write.run(update).await?;

    for account in &summary.accounts {
        let insert = sql!("INSERT OR IGNORE INTO version_accounts (version_id, did) VALUES (?, ?)");
        let insert = query(insert).bind(id).bind(&account.did);
        write.run(insert).await?;
    }
    Ok(())
}

/// Writes the draft of the version's file, unless the ledger has the version or says that it has ended. This blocks.
///
/// Fails if the ledger has another version under the same number. A version's file is never replaced.
fn draft_unless_known(ledger: &Ledger, version: &NewVersion) -> Result<Option<Draft>> {
    let name = version.summary.name();

    let read = ledger.decisions::<SiteDecisions>(name.site);
    let site_file = if_sound(read)?.flatten();
    if site_file.is_some_and(|file| file.decided.is_gone(name)) {
        return Ok(None);
    }

    let Some(filed) = if_sound(ledger.summary(name))? else {
        let draft = ledger.draft(version)?;
        return Ok(Some(draft));
    };
    if filed.published_at != version.summary.published_at {
        return Err(StoreError::TwoHistories {
            site: filed.site(),
            number: filed.number,
        });
    }
    Ok(None)
}
