//! Pinning a site to one of its versions.

use sqlx::query;

use super::{Result, Store};
use crate::clock::Steady;
use crate::data::desired::VersionId;

impl Store {
    /// Returns false if the version has expired meanwhile. The directory is distrusted, so that the builder
    /// makes it anew from that version.
    pub async fn pin(&self, site_id: i64, version: VersionId) -> Result<bool> {
        let pin = "UPDATE sites SET pinned = 1, distrusted = distrusted OR version_id IS NOT ?1, version_id = ?1,
            due_at = ?2, attempts = 0, error = NULL WHERE id = ?3 AND EXISTS (SELECT 1 FROM versions WHERE id = ?1)";
        Ok(self.execute(query(pin).bind(version).bind(Steady::AT_ONCE).bind(site_id)).await? > 0)
    }

    /// Returns whether the site was pinned.
    pub async fn unpin(&self, site_id: i64) -> Result<bool> {
        let unpin = "UPDATE sites SET pinned = 0, distrusted = distrusted OR version_id IS NOT newest.id,
                version_id = iif(deleted_at IS NULL, newest.id, NULL), due_at = ?1, attempts = 0, error = NULL
            FROM (SELECT id FROM versions WHERE site_id = ?2 ORDER BY number DESC LIMIT 1) AS newest
            WHERE sites.id = ?2 AND pinned";
        Ok(self.execute(query(unpin).bind(Steady::AT_ONCE).bind(site_id)).await? > 0)
    }
}
