//! Adds a version to the index, and reserves room for one that is being built.

use std::collections::BTreeSet;

use super::columns::{cid_list, json_list, signed};
use super::site_state;
use super::sql::{query, query_as, query_scalar, sql};
use super::trees::BuiltTree;
use super::{Builds, Result, Site, SiteId, StoreError, VersionId, Write};
use crate::atproto::Cid;
use crate::data::ledger::decisions::SiteDecisions;
use crate::data::ledger::version::Summary;
use crate::data::ledger::{Key, VersionName};
use crate::limit::{LimitExceeded, Limits};

/// What a build has found out about the site's history.
pub enum Addition<'a> {
    /// The build only made the served tree again.
    Nothing,
    /// The version's file has just been written.
    Version {
        summary: &'a Summary,
        blobs: &'a BTreeSet<Cid>,
    },
    /// What was built is the same as this version, which therefore stands even if it came in as withdrawn.
    /// `by_its_pds` is false if only another archive says so.
    Confirmation { number: u64, by_its_pds: bool },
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

impl Builds {
    /// Reserves part of the account's quota for a version that is being built, and protects its blobs
    /// from garbage collection.
    pub async fn reserve(
        &self,
        site: &Site,
        blobs: &BTreeSet<Cid>,
        size: u64,
        limits: &Limits,
    ) -> Result<(), VersionError> {
        let mut write = self.database.write().await?;
        if let Err(error) = check_account(&mut write, site, size, limits).await {
            site_state::release_reservation(&mut write, site.id).await?;
            write.commit().await?;
            return Err(error);
        }
        site_state::reserve(&mut write, site.id, blobs, size).await?;
        Ok(write.commit().await?)
    }

    /// Records the result of a build in one transaction. `tree` is the directory that is about to be served.
    ///
    /// If the site has changed since the build started, `addition` still counts, since it is what the author
    /// published. The tree does not, and the error says so.
    pub async fn record_build(
        &self,
        site: SiteId,
        addition: Addition<'_>,
        tree: Option<&BuiltTree>,
    ) -> Result<(), VersionError> {
        let mut write = self.database.write().await?;
        match addition {
            Addition::Nothing => {}
            Addition::Version { summary, blobs } => index_version(&mut write, site, summary, blobs).await?,
            Addition::Confirmation { number, by_its_pds } => confirm(&mut write, site, number, by_its_pds).await?,
        }
        let is_superseded = match tree {
            Some(tree) => !site_state::record_tree(&mut write, site, tree).await?,
            None => false,
        };
        write.commit().await?;
        if is_superseded {
            Err(VersionError::Superseded)
        } else {
            Ok(())
        }
    }

    /// Lets a new partial copy take the place of one that has expired. Returns the name for its file.
    pub async fn make_way_for_partial(&self, site: &Site) -> Result<VersionName> {
        let mut write = self.database.write().await?;
        let decided = write
            .decide_site(site.id, |site: &mut SiteDecisions| site.expired.remove_partial())
            .await?;
        write.commit().await?;
        Ok(VersionName {
            site: Key::of_site(&site.name),
            epoch: decided.epoch,
            number: VersionName::PARTIAL,
        })
    }
}

/// Adds the rows for a version whose file is on the disk, and makes it the one to serve unless a pin or a later
/// version is in the way. If the version has rows already, they are replaced.
pub(super) async fn index_version(
    write: &mut Write<'_>,
    site: SiteId,
    summary: &Summary,
    blobs: &BTreeSet<Cid>,
) -> Result<()> {
    let number = signed(summary.number);
    let insert = sql!(
        "INSERT INTO versions (site_id, number, published_at, files, size, imported, is_withdrawn)
        VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)
        ON CONFLICT DO UPDATE SET published_at = ?3, files = ?4, size = ?5, imported = ?6, is_withdrawn = ?7
        RETURNING id, ?2 > 0 AND NOT EXISTS (SELECT 1 FROM versions v WHERE v.site_id = ?1 AND v.number > ?2)"
    );
    let insert = query_as(insert)
        .bind(site)
        .bind(number)
        .bind(summary.published_at)
        .bind(signed(summary.files))
        .bind(signed(summary.size))
        .bind(summary.imported)
        .bind(summary.withdrawn);
    let (id, is_newest): (VersionId, bool) = insert.fetch_one(&mut **write).await?;

    // A row of `blob_uses` stands for a run of versions. The newest version extends or ends the open runs. Any
    // other gets runs of its own.
    let index = if is_newest {
        sql!("UPDATE blob_uses SET last = ?2 - 1
         WHERE site_id = ?1 AND last IS NULL AND cid NOT IN (SELECT unhex(value) FROM json_each(?3));
         INSERT OR REPLACE INTO blob_uses (site_id, cid, first, last) SELECT ?1, unhex(value), ?2, NULL FROM json_each(?3)
         WHERE NOT EXISTS (SELECT 1 FROM blob_uses WHERE site_id = ?1 AND cid = unhex(value) AND last IS NULL);
         INSERT OR IGNORE INTO version_accounts (version_id, did) SELECT ?4, value FROM json_each(?5)")
    } else {
        sql!(
            "DELETE FROM blob_uses WHERE site_id = ?1 AND first = ?2 AND last = ?2;
         INSERT OR IGNORE INTO blob_uses (site_id, cid, first, last) SELECT ?1, unhex(value), ?2, ?2 FROM json_each(?3);
         INSERT OR IGNORE INTO version_accounts (version_id, did) SELECT ?4, value FROM json_each(?5)"
        )
    };
    let index = query(index)
        .bind(site)
        .bind(number)
        .bind(cid_list(blobs))
        .bind(id)
        .bind(json_list(summary.accounts.iter().map(|account| account.did.as_str())));
    write.run(index).await?;

    if is_newest {
        site_state::adopt_newest_version(write, site, id, summary).await
    } else {
        site_state::copy_epoch(write, site, summary.epoch).await
    }
}

async fn confirm(write: &mut Write<'_>, site: SiteId, number: u64, by_its_pds: bool) -> Result<()> {
    let confirm = sql!(
        "UPDATE versions SET imported = imported AND NOT ?3 WHERE site_id = ?1 AND number = ?2
        RETURNING is_withdrawn OR number <= (SELECT retracted_up_to FROM sites WHERE id = ?1)"
    );
    let confirm = query_scalar(confirm).bind(site).bind(signed(number)).bind(by_its_pds);
    let was_withdrawn: Option<bool> = confirm.fetch_optional(&mut **write).await?;
    if was_withdrawn == Some(true) {
        write.decide_site(site, |site| site.confirmed = Some(number)).await?;
    }
    Ok(())
}

/// Fails unless the account's limits allow this site at this size. Unfinished builds count too, since
/// otherwise failing sites could fill the disk with their downloads.
async fn check_account(write: &mut Write<'_>, site: &Site, size: u64, limits: &Limits) -> Result<(), VersionError> {
    let others = sql!(
        "SELECT a.used_sites - (s.quota_size > 0), a.used_bytes - s.quota_size
         FROM sites s JOIN accounts a USING (did) WHERE s.id = ?"
    );
    let (sites, bytes): (u64, u64) = query_as(others).bind(site.id).fetch_one(&mut **write).await?;
    let count = if site.facts.last_good.is_some() { 0 } else { sites + 1 };
    limits.account_sites.check(count, "the account's number of sites")?;
    Ok(limits
        .account_size
        .check(bytes.saturating_add(size), "the size of the account's sites")?)
}
