//! Published versions: what each holds, what proves it, and which blobs it needs.

use std::collections::BTreeSet;

use sqlx::{query, query_as, query_scalar};

use super::columns::{cid_list, json_list, signed};
use super::{Result, Site, Store, StoreError, Write};
use crate::atproto::{Cid, Did};
use crate::clock;
use crate::limit::{LimitExceeded, Limits};
use crate::wisp::inventory::Inventory;
use crate::wisp::proof::Proof;

pub struct NewVersion<'a> {
    pub inventory: &'a Inventory,
    pub proofs: &'a [Proof],
    pub withheld: &'a [Proof],
    pub warnings: &'a BTreeSet<String>,
    pub rules: Option<&'a [u8]>,
    /// The mtime of the version's directory.
    pub stamp: i64,
    /// Whether it has the content of the site's current version, and so takes no number of its own.
    pub amends: bool,
}

impl Store {
    pub async fn inventory(&self, version_id: i64) -> Result<Inventory> {
        let select = query_scalar("SELECT inventory FROM versions WHERE id = ?").bind(version_id);
        let stored: Vec<u8> = select.fetch_one(&self.readers).await?;
        serde_ipld_dagcbor::from_slice(&stored).map_err(StoreError::damaged)
    }

    /// A version's proofs, checked again: those that may be served now, and those that may not.
    pub async fn proofs(&self, version_id: i64) -> Result<(Vec<Proof>, Vec<Proof>)> {
        let select = "SELECT did, document, car, EXISTS (SELECT 1 FROM hidden_accounts h WHERE h.did = p.did)
             FROM version_proofs p WHERE version_id = ?";
        let rows: Vec<(Did, Vec<u8>, Vec<u8>, bool)> =
            query_as(select).bind(version_id).fetch_all(&self.readers).await?;
        let (mut servable, mut withheld) = (Vec::new(), Vec::new());
        for (did, document, car, is_hidden) in rows {
            let proof = Proof::open(&did, document.into(), &car).map_err(StoreError::damaged)?;
            if is_hidden { &mut withheld } else { &mut servable }.push(proof);
        }
        Ok((servable, withheld))
    }

    /// Reserves room in the account for a version under way, and keeps its blobs from being collected.
    pub async fn pin(
        &self,
        site: &Site,
        blobs: &BTreeSet<Cid>,
        size: u64,
        limits: &Limits,
    ) -> Result<Result<(), LimitExceeded>> {
        let mut write = self.write().await?;
        if let Err(exceeded) = check_account(&mut write, site, size, limits).await? {
            return Ok(Err(exceeded));
        }
        write.run(query("DELETE FROM pinned_blobs WHERE site_id = ?").bind(site.id)).await?;
        let pin = "INSERT INTO pinned_blobs SELECT ?, unhex(value) FROM json_each(?)";
        write.run(query(pin).bind(site.id).bind(cid_list(blobs))).await?;
        write
            .run(query("UPDATE sites SET pinned_size = ? WHERE id = ?").bind(signed(size.max(1))).bind(site.id))
            .await?;
        write.commit().await.map(Ok)
    }

    /// Makes this the version that belongs on disk. Gives `false` if the site has changed meanwhile.
    pub async fn record_version(
        &self,
        site: &Site,
        version: NewVersion<'_>,
        limits: &Limits,
    ) -> Result<Result<bool, LimitExceeded>> {
        let proofs = || version.proofs.iter().chain(version.withheld);
        let inventory = serde_ipld_dagcbor::to_vec(version.inventory).map_err(StoreError::damaged)?;
        let cars = proofs().map(Proof::to_car).collect::<Result<Vec<_>, _>>().map_err(StoreError::damaged)?;
        let size = version.inventory.size();

        let mut write = self.write().await?;
        if query_scalar("SELECT due_at IS NOT NULL FROM sites WHERE id = ?")
            .bind(site.id)
            .fetch_one(&mut *write)
            .await?
        {
            return Ok(Ok(false));
        }
        if let Err(exceeded) = check_account(&mut write, site, size, limits).await? {
            return Ok(Err(exceeded));
        }
        let id = match site.version_id.filter(|_| version.amends) {
            Some(id) => id,
            None => add_version(&mut write, site.id, &version.inventory.blobs()).await?,
        };
        let fill =
            query("UPDATE versions SET rules = ?, files = ?, size = ?, warnings = ?, inventory = ? WHERE id = ?");
        let fill = fill.bind(version.rules).bind(signed(version.inventory.files.len() as u64)).bind(signed(size));
        write.run(fill.bind(json_list(version.warnings.iter().map(String::as_str))).bind(inventory).bind(id)).await?;
        write.run(query("DELETE FROM version_proofs WHERE version_id = ?").bind(id)).await?;
        for (index, (proof, car)) in proofs().zip(cars).enumerate() {
            let insert = query("INSERT INTO version_proofs VALUES (?, ?, ?, ?, ?, ?)").bind(id).bind(proof.did());
            let insert = insert.bind(index >= version.proofs.len());
            write.run(insert.bind(proof.commit.rev()).bind(&proof.commit.document().json[..]).bind(car)).await?;
        }
        let point = "UPDATE sites SET version_id = ?, stamp = ?, deleted_at = NULL WHERE id = ?";
        write.run(query(point).bind(id).bind(version.stamp).bind(site.id)).await?;
        write.commit().await.map(|()| Ok(true))
    }
}

/// Adds an empty version with the next number.
async fn add_version(write: &mut Write<'_>, site_id: i64, blobs: &BTreeSet<Cid>) -> Result<i64> {
    let insert = "INSERT INTO versions (site_id, number, published_at, files, size, warnings, inventory)
         SELECT ?1, coalesce(max(number), 0) + 1, ?2, 0, 0, '[]', x'' FROM versions WHERE site_id = ?1 RETURNING id, number";
    let (id, number): (i64, i64) = query_as(insert).bind(site_id).bind(clock::now()).fetch_one(&mut **write).await?;
    let blobs = cid_list(blobs);
    for statement in [
        "UPDATE blob_uses SET last = ?2 - 1
         WHERE site_id = ?1 AND last IS NULL AND cid NOT IN (SELECT unhex(value) FROM json_each(?3))",
        "INSERT INTO blob_uses SELECT ?1, unhex(value), ?2, NULL FROM json_each(?3)
         WHERE NOT EXISTS (SELECT 1 FROM blob_uses WHERE site_id = ?1 AND cid = unhex(value) AND last IS NULL)",
    ] {
        write.run(query(statement).bind(site_id).bind(number).bind(&blobs)).await?;
    }
    Ok(id)
}

/// Whether the account has room for this site at this size. Versions under way count, or failing
/// sites could fill the disk with their downloads.
async fn check_account(
    write: &mut Write<'_>,
    site: &Site,
    size: u64,
    limits: &Limits,
) -> Result<Result<(), LimitExceeded>> {
    let others = "SELECT count(*), total(max(coalesce(v.size, 0), s.pinned_size))
         FROM sites s LEFT JOIN versions v ON v.id = s.version_id
         WHERE s.did = ? AND s.id <> ? AND (s.version_id IS NOT NULL OR s.pinned_size > 0)";
    let (sites, bytes): (u64, f64) = query_as(others).bind(&site.did).bind(site.id).fetch_one(&mut **write).await?;
    let count = if site.version_id.is_some() { 0 } else { sites + 1 };
    Ok(limits.account_sites.check(count, "the account's number of sites").and_then(|()| {
        limits.account_size.check((bytes as u64).saturating_add(size), "the size of the account's sites")
    }))
}

pub(super) async fn unpin(write: &mut Write<'_>, site_id: i64) -> Result<()> {
    write.run(query("DELETE FROM pinned_blobs WHERE site_id = ?").bind(site_id)).await?;
    write.run(query("UPDATE sites SET pinned_size = 0 WHERE id = ?").bind(site_id)).await.map(drop)
}
