//! Creates the account and site rows that an import needs. An import never changes an account's listing.

use sqlx::{query, query_scalar};

use super::retention::{FOR_NAMED_SITES, Kept, Retention};
use super::{Result, Site, Store};
use crate::atproto::{Did, Handle};
use crate::clock;
use crate::wisp::SiteName;

impl Store {
    /// Adds an account from an archive. Its handle cannot be verified offline, so it is stored only if
    /// the mirror has no handle or DID document for the account, and no other account has that handle.
    pub async fn add_imported_account(&self, did: &Did, handle: Option<&Handle>) -> Result<()> {
        let mut write = self.write().await?;
        write.run(query("INSERT INTO accounts (did) VALUES (?) ON CONFLICT DO NOTHING").bind(did)).await?;
        let name = "UPDATE OR IGNORE accounts SET handle = ?, handle_doubted_at = ?
             WHERE did = ? AND handle IS NULL AND document IS NULL";
        write.run(query(name).bind(handle).bind(clock::now()).bind(did)).await?;
        write.commit().await
    }

    /// Creates or updates the site's row, marks it as running, and returns it ready for publishing.
    /// Values that `retention` leaves unset take the defaults for named targets, with room for the archive's `versions`.
    pub async fn add_imported_site(&self, site: &SiteName, retention: Retention, versions: u32) -> Result<Site> {
        let mut write = self.write().await?;
        let insert = "INSERT INTO sites (did, rkey) VALUES (?, ?) ON CONFLICT DO NOTHING";
        let is_new = write.run(query(insert).bind(&site.did).bind(&site.rkey)).await? > 0;
        let prepare = "UPDATE sites SET due_at = NULL, running = 1,
                keep_versions = iif(?1, ?2, max(keep_versions, ?2)), keep_daily = iif(?1, ?3, max(keep_daily, ?3)),
                keep_deleted = iif(?1, ?4, max(keep_deleted, ?4))
            WHERE did = ?5 AND rkey = ?6 RETURNING id";
        let kept = retention.or(Kept { keep_versions: versions.max(FOR_NAMED_SITES.keep_versions), ..FOR_NAMED_SITES });
        let prepare =
            query_scalar(prepare).bind(is_new).bind(kept.keep_versions).bind(kept.keep_daily).bind(kept.keep_deleted);
        let prepare = prepare.bind(&site.did).bind(&site.rkey);
        let id = prepare.fetch_one(&mut *write).await?;
        write.commit().await?;
        self.site(id).await
    }
}
