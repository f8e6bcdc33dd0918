//! Published versions: what each holds, what proves it, and which blobs it needs.

use std::collections::BTreeSet;

use sqlx::{query, query_as, query_scalar};

use super::columns::{cid_list, json_list, signed};
use super::{Result, Site, Store, StoreError, Write};
use crate::atproto::Cid;
use crate::clock::{self, Timestamp};
use crate::limit::{LimitExceeded, Limits};
use crate::wisp::inventory::{Changes, Inventory};
use crate::wisp::proof::Proof;

/// What a version is built from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The account's stored records.
    Records,
    /// The proofs of the site's last good version.
    LastGood,
    /// An imported archive. With `is_withdrawn`, the version is stored but not served. With `number`, it
    /// takes that number, which must be higher than any that the site has.
    Archive { published_at: Timestamp, is_withdrawn: bool, number: Option<u64> },
}

impl Origin {
    /// Whether a version from here is only added to the history, since the site is pinned to another.
    pub fn is_held_back(self, site: &Site) -> bool {
        site.facts.is_pinned && self != Self::LastGood
    }

    pub fn has_own_number(self) -> bool {
        matches!(self, Self::Archive { number: Some(_), .. })
    }

    pub fn is_withdrawn(self) -> bool {
        matches!(self, Self::Archive { is_withdrawn: true, .. })
    }
}

/// A built version, ready for [`Store::record_version`].
pub struct NewVersion {
    pub origin: Origin,
    pub inventory: Inventory,
    /// The full inventory as published, if `inventory` leaves out an account that has been hidden since.
    pub whole: Option<Inventory>,
    pub proofs: Vec<Proof>,
    /// The proofs of the accounts that `inventory` leaves out.
    pub withheld: Vec<Proof>,
    pub warnings: BTreeSet<String>,
    /// The fingerprint of its rules, if it has any.
    pub rules: Option<Vec<u8>>,
    /// The number of bytes that the version counts towards `--max-account-size`.
    pub cost: u64,
    /// The mtime of the version's directory.
    pub mtime: i64,
    /// The changes since the site's current version. `None` if the content is the same, in which case
    /// the current version is updated in place and no new number is used.
    pub changes: Option<Changes>,
    /// The version that `changes` compares with: the last good one, or the newest if the site is pinned.
    pub follows: Option<i64>,
}

/// Why a version could not be recorded, or its space could not be reserved.
#[derive(Debug, thiserror::Error)]
pub enum VersionError {
    #[error("the site has changed meanwhile")]
    Superseded,
    #[error(transparent)]
    AccountFull(#[from] LimitExceeded),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<sqlx::Error> for VersionError {
    fn from(error: sqlx::Error) -> Self {
        Self::Store(error.into())
    }
}

impl Store {
    /// Loads a version's proofs and verifies them again. Returns those of visible accounts, then those
    /// of hidden accounts.
    pub async fn proofs(&self, version_id: i64) -> Result<(Vec<Proof>, Vec<Proof>)> {
        let (mut servable, mut withheld) = (Vec::new(), Vec::new());
        for stored in self.snapshot().await?.proofs(version_id).await? {
            if stored.is_hidden() { &mut withheld } else { &mut servable }.push(stored.open()?);
        }
        Ok((servable, withheld))
    }

    /// Reserves part of the account's quota for a version that is being built, and protects its blobs
    /// from garbage collection.
    pub async fn reserve(
        &self,
        site: &Site,
        blobs: &BTreeSet<Cid>,
        size: u64,
        limits: &Limits,
    ) -> Result<(), VersionError> {
        let mut write = self.write().await?;
        if let Err(error) = check_account(&mut write, site, size, limits).await {
            release_reservation(&mut write, site.id).await?;
            write.commit().await?;
            return Err(error);
        }
        let reserve = "DELETE FROM reserved_blobs WHERE site_id = ?1;
            INSERT INTO reserved_blobs SELECT ?1, unhex(value) FROM json_each(?2)
            WHERE NOT EXISTS (SELECT 1 FROM blob_uses WHERE site_id = ?1 AND cid = unhex(value) AND last IS NULL);
            UPDATE sites SET reserved_size = ?3 WHERE id = ?1";
        write.run(query(reserve).bind(site.id).bind(cid_list(blobs)).bind(signed(size.max(1)))).await?;
        Ok(write.commit().await?)
    }

    /// Stores a version and, unless it is withdrawn or held back, makes it the one that should be served.
    pub async fn record_version(&self, site: &Site, version: &NewVersion, limits: &Limits) -> Result<(), VersionError> {
        let proofs = || version.proofs.iter().chain(&version.withheld);
        let inventory = serde_ipld_dagcbor::to_vec(&version.inventory).map_err(StoreError::damaged)?;
        let cars = proofs().map(Proof::to_car).collect::<Result<Vec<_>, _>>().map_err(StoreError::damaged)?;
        let whole = version.whole.as_ref().map(serde_ipld_dagcbor::to_vec).transpose().map_err(StoreError::damaged)?;
        let published = version.whole.as_ref().unwrap_or(&version.inventory);
        let size = published.size();

        let mut write = self.write().await?;
        if query_scalar("SELECT due_at IS NOT NULL FROM sites WHERE id = ?")
            .bind(site.id)
            .fetch_one(&mut *write)
            .await?
        {
            return Err(VersionError::Superseded);
        }
        check_account(&mut write, site, version.cost, limits).await?;
        let id = match version.follows.filter(|_| version.changes.is_none()) {
            Some(id) => id,
            None => add_version(&mut write, site.id, version).await?,
        };
        let fill = query(
            "UPDATE versions SET whole_inventory = ?1, imported = ?2, rules = ?3, files = ?4, size = ?5, warnings = ?6,
                 inventory = ?7 WHERE id = ?8;
             DELETE FROM version_proofs WHERE version_id = ?8",
        );
        let is_imported =
            version.origin != Origin::Records && (version.origin != Origin::LastGood || site.last_good.is_imported);
        let fill = fill
            .bind(whole)
            .bind(is_imported)
            .bind(&version.rules)
            .bind(signed(published.files.len() as u64))
            .bind(signed(size));
        write.run(fill.bind(json_list(version.warnings.iter().map(String::as_str))).bind(inventory).bind(id)).await?;

        for (index, (proof, car)) in proofs().zip(cars).enumerate() {
            let insert = query("INSERT INTO version_proofs VALUES (?, ?, ?, ?, ?, ?)").bind(id).bind(proof.did());
            let insert = insert.bind(index >= version.proofs.len());
            write.run(insert.bind(proof.commit.rev()).bind(&proof.commit.document().json[..]).bind(car)).await?;
        }
        if version.origin.is_held_back(site) {
            return Ok(write.commit().await?);
        }
        let point = "UPDATE sites SET version_id = ?1, mtime = ?2, cost = ?4, gzip_size = ?5, files_size = ?5 + ?6,
                     served_rules = ?7,
             deleted_at = iif(?1 IS NULL OR pinned, deleted_at, NULL) WHERE id = ?3";
        write
            .run(
                query(point)
                    .bind((!version.origin.is_withdrawn()).then_some(id))
                    .bind(version.mtime)
                    .bind(site.id)
                    .bind(signed(version.cost))
                    .bind(signed(version.inventory.gzip_size()))
                    .bind(signed(version.inventory.size()))
                    .bind(&version.rules),
            )
            .await?;
        Ok(write.commit().await?)
    }
}

/// Adds an empty version with the next number.
async fn add_version(write: &mut Write<'_>, site_id: i64, version: &NewVersion) -> Result<i64> {
    let insert = "INSERT INTO versions (site_id, number, published_at, files, size, warnings, inventory, changes)
         SELECT ?1, coalesce(?4, max(number) + 1, 1), ?2, 0, 0, '[]', x'', ?3 FROM versions WHERE site_id = ?1
         RETURNING id, number";
    let (published_at, archived_number) = match version.origin {
        Origin::Archive { published_at, number, .. } => (published_at, number),
        _ => (clock::network::date(), None),
    };
    // A version from an archive's history was not compared with the one before. Its changes are worked out when read.
    let changes = archived_number
        .is_none()
        .then(|| serde_json::to_string(&version.changes))
        .transpose()
        .map_err(StoreError::damaged)?;
    let (id, number): (i64, i64) = query_as(insert)
        .bind(site_id)
        .bind(published_at)
        .bind(changes)
        .bind(archived_number.map(signed))
        .fetch_one(&mut **write)
        .await?;
    let uses = "UPDATE blob_uses SET last = ?2 - 1
        WHERE site_id = ?1 AND last IS NULL AND cid NOT IN (SELECT unhex(value) FROM json_each(?3));
        INSERT INTO blob_uses SELECT ?1, unhex(value), ?2, NULL FROM json_each(?3)
        WHERE NOT EXISTS (SELECT 1 FROM blob_uses WHERE site_id = ?1 AND cid = unhex(value) AND last IS NULL)";
    write.run(query(uses).bind(site_id).bind(number).bind(cid_list(&version.inventory.blobs()))).await?;
    Ok(id)
}

/// Fails unless the account's limits allow this site at this size. Unfinished builds count too, since
/// otherwise failing sites could fill the disk with their downloads.
async fn check_account(write: &mut Write<'_>, site: &Site, size: u64, limits: &Limits) -> Result<(), VersionError> {
    let others = "SELECT a.used_sites - (s.quota_size > 0), a.used_bytes - s.quota_size
         FROM sites s JOIN accounts a USING (did) WHERE s.id = ?";
    let (sites, bytes): (u64, u64) = query_as(others).bind(site.id).fetch_one(&mut **write).await?;
    let count = if site.facts.last_good.is_some() { 0 } else { sites + 1 };
    limits.account_sites.check(count, "the account's number of sites")?;
    Ok(limits.account_size.check(bytes.saturating_add(size), "the size of the account's sites")?)
}

pub(super) async fn release_reservation(write: &mut Write<'_>, site_id: i64) -> Result<()> {
    let release = "DELETE FROM reserved_blobs WHERE site_id = ?1; UPDATE sites SET reserved_size = 0 WHERE id = ?1";
    write.run(query(release).bind(site_id)).await.map(drop)
}
