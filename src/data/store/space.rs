//! What `--max-total-size` needs from the database. `data/quota.rs` decides when room must be made.
//!
//! Room is made by *evicting* old versions before their promise has run out. *Named* sites are spared, and are built
//! first. They are those that have been a named target, or have a domain of the operator's.

use std::collections::BTreeSet;

use sqlx::FromRow;

use super::collection::GarbageCollection;
use super::columns::cid_list;
use super::expiring::FiledHistory;
use super::retention::default_promise;
use super::site_state::{Reason, Sites};
use super::sql::{query_as, query_scalar, sql};
use super::{Builds, Result, SiteId, Space};
use crate::atproto::Cid;
use crate::wisp::SiteName;

impl Space {
    /// How many bytes the last good versions take as files. A hidden site counts, since it may come back at any time.
    pub async fn files_size(&self) -> Result<u64> {
        let select = query_scalar(sql!("SELECT files_size FROM totals"));
        Ok(select.fetch_one(&self.database.readers).await?)
    }

    /// The blobs that nothing but the site's history will need, once it has a new version with `next_blobs`.
    pub async fn blobs_left_behind(&self, site_id: SiteId, next_blobs: &BTreeSet<Cid>) -> Result<Vec<Cid>> {
        // `last IS NULL` means that the site's newest version uses the blob.
        let select = sql!(
            "SELECT cid
             FROM blob_uses u
             WHERE site_id = ?1
               AND last IS NULL
               AND cid NOT IN (SELECT unhex(value) FROM json_each(?2))
               AND NOT EXISTS (SELECT 1 FROM blob_uses WHERE cid = u.cid AND site_id <> ?1)"
        );
        let select = query_scalar(select).bind(site_id).bind(cid_list(next_blobs));
        Ok(select.fetch_all(&self.database.readers).await?)
    }

    /// Ends the backoff of these sites.
    pub async fn retry_sites(&self, site_ids: Vec<SiteId>) -> Result<()> {
        let sites = Sites::Ids(&site_ids);
        self.database.requeue(sites, Reason::BackoffIsOver).await
    }
}

impl Builds {
    /// Whether a named site is about to be built for the first time since its records changed.
    pub async fn has_named_work(&self) -> Result<bool> {
        // The first half finds named targets, and the second finds sites with a domain. One of those may have no row
        // yet, so the first resync of its account counts too. `due_at = 0` means that a build is due at once.
        let select = sql!(
            "SELECT EXISTS (
                 SELECT 1
                 FROM sites
                 WHERE was_named AND needs_build AND attempts = 0 AND (running OR due_at = 0)
             ) OR EXISTS (
                 SELECT 1
                 FROM hostnames h
                 JOIN accounts a USING (did)
                 LEFT JOIN sites s USING (did, rkey)
                 WHERE (a.rev IS NULL AND a.attempts = 0 AND (a.running OR a.due_at IS NOT NULL))
                    OR (s.needs_build AND s.attempts = 0 AND (s.running OR s.due_at = 0))
             )"
        );
        Ok(query_scalar(select).fetch_one(&self.database.readers).await?)
    }
}

/// A version that `--max-total-size` may remove.
#[derive(Clone, Debug, FromRow)]
pub struct Evictable {
    site_id: SiteId,
    #[sqlx(flatten)]
    pub site: SiteName,
    pub number: u64,
}

impl GarbageCollection<'_> {
    /// The versions of unnamed sites that are not served, oldest first. A pinned site keeps its newest version too,
    /// which is what it serves when the pin is lifted.
    pub async fn evictable_versions(&mut self) -> Result<Vec<Evictable>> {
        let select = sql!(
            "SELECT site_id, did, rkey, number
             FROM versions v
             JOIN sites s ON s.id = v.site_id
             WHERE v.id IS NOT s.version_id
               AND NOT s.was_named
               AND NOT (s.pinned AND number = (SELECT max(number) FROM versions WHERE site_id = s.id))
               AND NOT EXISTS (SELECT 1 FROM hostnames h WHERE h.did = s.did AND h.rkey = s.rkey)
             ORDER BY published_at, v.id"
        );
        Ok(query_as(select).fetch_all(&mut *self.write).await?)
    }

    /// Ends a version, and returns the blobs that this leaves unused.
    ///
    /// Returns `None`, and ends nothing, if the ledger says that the site is named or the version is to be served.
    pub async fn evict(&mut self, version: &Evictable) -> Result<Option<Vec<Cid>>> {
        let default = default_promise(&mut self.write).await?;
        let filed = FiledHistory::of(&mut self.write, version.site_id, default).await?;
        if filed.promise.was_named || filed.is_served_or_next(version.number) {
            return Ok(None);
        }

        let select = sql!("SELECT DISTINCT cid FROM blob_uses WHERE site_id = ?");
        let select = query_scalar(select).bind(version.site_id);
        let used_before: Vec<Cid> = select.fetch_all(&mut *self.write).await?;

        let numbers = BTreeSet::from([version.number]);
        filed.expire(&mut self.write, version.site_id, &numbers).await?;

        let unused = self.unused(&used_before).await?;
        Ok(Some(unused))
    }
}
