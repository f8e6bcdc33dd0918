//! What `--max-total-size` needs from the database.

use std::collections::BTreeSet;

use sqlx::FromRow;

use super::collection::GarbageCollection;
use super::columns::cid_list;
use super::expiring::{FiledHistory, default_promise};
use super::site_state::{Reason, Sites};
use super::sql::{query_as, query_scalar, sql};
use super::{Builds, Result, SiteId, Space};
use crate::atproto::Cid;
use crate::wisp::SiteName;

impl Space {
    /// What the last good versions take as files. A hidden site counts, since it may come back at any time.
    pub async fn files_size(&self) -> Result<u64> {
        Ok(query_scalar(sql!("SELECT files_size FROM totals"))
            .fetch_one(&self.database.readers)
            .await?)
    }

    /// The blobs that nothing but the site's history will need, once it has a version with `next`.
    pub async fn blobs_left_behind(&self, site_id: SiteId, next: &BTreeSet<Cid>) -> Result<Vec<Cid>> {
        let select = sql!(
            "SELECT cid FROM blob_uses u WHERE site_id = ?1 AND last IS NULL
            AND cid NOT IN (SELECT unhex(value) FROM json_each(?2))
            AND NOT EXISTS (SELECT 1 FROM blob_uses WHERE cid = u.cid AND site_id <> ?1)"
        );
        Ok(query_scalar(select)
            .bind(site_id)
            .bind(cid_list(next))
            .fetch_all(&self.database.readers)
            .await?)
    }

    /// Ends the backoff of these sites.
    pub async fn retry_sites(&self, site_ids: Vec<SiteId>) -> Result<()> {
        self.database
            .requeue(Sites::Ids(&site_ids), Reason::BackoffIsOver)
            .await
    }
}

impl Builds {
    /// Whether a named site is about to be built for the first time since its records changed.
    pub async fn has_named_work(&self) -> Result<bool> {
        let select =
            sql!("SELECT EXISTS (SELECT 1 FROM sites WHERE was_named AND needs_build AND attempts = 0 AND (running OR due_at = 0))
            OR EXISTS (SELECT 1 FROM hostnames h JOIN accounts a USING (did) LEFT JOIN sites s USING (did, rkey) WHERE
                (a.rev IS NULL AND a.attempts = 0 AND (a.running OR a.due_at IS NOT NULL))
                OR (s.needs_build AND s.attempts = 0 AND (s.running OR s.due_at = 0)))");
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
            "SELECT site_id, did, rkey, number FROM versions v JOIN sites s ON s.id = v.site_id
            WHERE v.id IS NOT s.version_id AND NOT s.was_named
            AND NOT (s.pinned AND number = (SELECT max(number) FROM versions WHERE site_id = s.id))
            AND NOT EXISTS (SELECT 1 FROM hostnames h WHERE h.did = s.did AND h.rkey = s.rkey)
            ORDER BY published_at, v.id"
        );
        Ok(query_as(select).fetch_all(&mut *self.0).await?)
    }

    /// Ends a version, and returns the blobs that this leaves unused. Returns `None` if the ledger does not agree.
    pub async fn evict(&mut self, version: &Evictable) -> Result<Option<Vec<Cid>>> {
        let write = &mut self.0;
        let default = default_promise(write).await?;
        let filed = FiledHistory::of(write, version.site_id, default).await?;
        if filed.promise.was_named || filed.is_served_or_next(version.number) {
            return Ok(None);
        }
        let used = query_scalar(sql!("SELECT DISTINCT cid FROM blob_uses WHERE site_id = ?")).bind(version.site_id);
        let used: Vec<Cid> = used.fetch_all(&mut **write).await?;
        filed.expire(write, version.site_id, &[version.number].into()).await?;
        self.unused(&used).await.map(Some)
    }
}
