//! Adds a version to the index, and reserves room for one that is being built.
//!
//! Indexing is the last step of a version's way in. Its blobs and its file are on the disk by then, so a crash leaves
//! at worst a file without a row, which `catch_up` finds.

use std::collections::BTreeSet;

use sqlx::FromRow;

use super::columns::{cid_list, json_list, signed};
use super::site_state;
use super::sql::{Sql, query, query_as, query_scalar, sql};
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
    /// What was built is the same as this version, which may therefore be served even if it came in as withdrawn.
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

/// The row that [`index_version`] has added or replaced.
#[derive(FromRow)]
struct IndexedVersionRow {
    id: VersionId,
    /// Whether the site has no later version. A partial copy is never the newest.
    is_newest: bool,
}

/// How much of an account's limits its other sites use.
#[derive(FromRow)]
struct UseByOtherSites {
    sites: u64,
    bytes: u64,
}

impl Builds {
    /// Reserves part of the account's quota for a version that is being built, and protects its blobs
    /// from garbage collection. If the quota has no room, the site loses any earlier reservation too.
    pub async fn reserve(
        &self,
        site: &Site,
        blobs: &BTreeSet<Cid>,
        size: u64,
        limits: &Limits,
    ) -> Result<(), VersionError> {
        let mut write = self.database.write().await?;

        if let Err(error) = check_account_limits(&mut write, site, size, limits).await {
            site_state::release_reservation(&mut write, site.id).await?;
            write.commit().await?;
            return Err(error);
        }

        site_state::reserve(&mut write, site.id, blobs, size).await?;
        write.commit().await?;
        Ok(())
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

        let mut is_superseded = false;
        if let Some(tree) = tree {
            let is_recorded = site_state::record_tree(&mut write, site, tree).await?;
            is_superseded = !is_recorded;
        }
        write.commit().await?;

        if is_superseded {
            Err(VersionError::Superseded)
        } else {
            Ok(())
        }
    }

    /// Lets a new partial copy take the place of one that has expired. Returns the name for its file.
    ///
    /// Every partial copy has the same number. If that stayed among the expired ones, the new file would count as gone.
    pub async fn make_way_for_partial(&self, site: &Site) -> Result<VersionName> {
        let mut write = self.database.write().await?;
        let change = |decided: &mut SiteDecisions| decided.expired.remove_partial();
        let decided = write.decide_site(site.id, change).await?;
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
    let insert = sql!(
        "INSERT INTO versions (site_id, number, published_at, files, size, imported, is_withdrawn)
         VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)
         ON CONFLICT DO UPDATE SET published_at = ?3, files = ?4, size = ?5, imported = ?6, is_withdrawn = ?7
         RETURNING id,
             ?2 > 0 AND NOT EXISTS (SELECT 1 FROM versions v WHERE v.site_id = ?1 AND v.number > ?2) AS is_newest"
    );
    let insert = query_as(insert)
        .bind(site)
        .bind(signed(summary.number))
        .bind(summary.published_at)
        .bind(signed(summary.files))
        .bind(signed(summary.size))
        .bind(summary.imported)
        .bind(summary.withdrawn);
    let IndexedVersionRow { id, is_newest } = insert.fetch_one(&mut **write).await?;

    let index_uses = if is_newest {
        index_uses_of_newest()
    } else {
        index_uses_of_older()
    };
    let account_list = json_list(summary.accounts.iter().map(|account| account.did.as_str()));
    let index_uses = query(index_uses)
        .bind(site)
        .bind(signed(summary.number))
        .bind(cid_list(blobs))
        .bind(id)
        .bind(account_list);
    write.run(index_uses).await?;

    if is_newest {
        site_state::adopt_newest_version(write, site, id, summary).await
    } else {
        site_state::copy_epoch(write, site, summary.epoch).await
    }
}

/// The statements that record which blobs and accounts a site's newest version uses.
///
/// A row of `blob_uses` stands for a run of versions, from `first` to `last`. A run is *open*, with no `last`, while
/// the newest version uses its blob. These statements close the runs of the blobs that this version has dropped, and
/// open runs for those that it adds. So a change to one file writes two rows, however large the site is.
///
/// The parameters are the site, the version's number, its blobs, its id and its accounts.
fn index_uses_of_newest() -> Sql {
    sql!(
        "UPDATE blob_uses
         SET last = ?2 - 1
         WHERE site_id = ?1 AND last IS NULL AND cid NOT IN (SELECT unhex(value) FROM json_each(?3));

         INSERT OR REPLACE INTO blob_uses (site_id, cid, first, last)
         SELECT ?1, unhex(value), ?2, NULL
         FROM json_each(?3)
         WHERE NOT EXISTS (SELECT 1 FROM blob_uses WHERE site_id = ?1 AND cid = unhex(value) AND last IS NULL);

         INSERT OR IGNORE INTO version_accounts (version_id, did)
         SELECT ?4, value FROM json_each(?5)"
    )
}

/// Like [`index_uses_of_newest`], for an older version or a partial copy. Each of its blobs gets a run of that one
/// version, and the other runs are left alone.
fn index_uses_of_older() -> Sql {
    sql!(
        "DELETE FROM blob_uses
         WHERE site_id = ?1 AND first = ?2 AND last = ?2;

         INSERT OR IGNORE INTO blob_uses (site_id, cid, first, last)
         SELECT ?1, unhex(value), ?2, ?2 FROM json_each(?3);

         INSERT OR IGNORE INTO version_accounts (version_id, did)
         SELECT ?4, value FROM json_each(?5)"
    )
}

/// Records an [`Addition::Confirmation`].
async fn confirm(write: &mut Write<'_>, site: SiteId, number: u64, by_its_pds: bool) -> Result<()> {
    // A version stops counting as imported once its own PDS has confirmed it.
    let update = sql!(
        "UPDATE versions
         SET imported = imported AND NOT ?3
         WHERE site_id = ?1 AND number = ?2
         RETURNING is_withdrawn OR number <= (SELECT retracted_up_to FROM sites WHERE id = ?1)"
    );
    let update = query_scalar(update).bind(site).bind(signed(number)).bind(by_its_pds);
    let is_withdrawn_or_retracted: Option<bool> = update.fetch_optional(&mut **write).await?;

    // Any other version may be served as it is, and needs no decision.
    if is_withdrawn_or_retracted == Some(true) {
        let change = |decided: &mut SiteDecisions| decided.confirmed = Some(number);
        write.decide_site(site, change).await?;
    }
    Ok(())
}

/// Fails unless the account's limits allow this site at this size. Unfinished builds count too, since
/// otherwise failing sites could fill the disk with their downloads.
async fn check_account_limits(
    write: &mut Write<'_>,
    site: &Site,
    size: u64,
    limits: &Limits,
) -> Result<(), VersionError> {
    // The account's totals include this site, unless its `quota_size` is 0.
    let select = sql!(
        "SELECT a.used_sites - (s.quota_size > 0) AS sites, a.used_bytes - s.quota_size AS bytes
         FROM sites s
         JOIN accounts a USING (did)
         WHERE s.id = ?"
    );
    let select = query_as(select).bind(site.id);
    let others: UseByOtherSites = select.fetch_one(&mut **write).await?;

    // The limit on their number keeps out new sites. One that has been built before can always be built again.
    let is_new_site = site.facts.last_good.is_none();
    let counted_sites = if is_new_site { others.sites + 1 } else { 0 };
    limits
        .account_sites
        .check(counted_sites, "the account's number of sites")?;

    let total_size = others.bytes.saturating_add(size);
    limits
        .account_size
        .check(total_size, "the size of the account's sites")?;
    Ok(())
}
