//! What `purge` and `forget` remove from the database.

use sqlx::{FromRow, query, query_as, query_scalar};

use super::columns::{cid_list, json_list};
use super::{Result, Store, Target};
use crate::atproto::Cid;
use crate::clock::Steady;
use crate::wisp::SiteName;

/// One site that is to be erased.
#[derive(Debug, FromRow)]
pub struct Erasure {
    pub id: i64,
    #[sqlx(flatten)]
    pub name: SiteName,
    pub versions: u64,
    pub files: u64,
    pub is_followed: bool,
}

fn ids(sites: &[Erasure]) -> String {
    json_list(sites.iter().map(|site| site.id))
}

impl Store {
    pub async fn plan_erasure(&self, target: &Target) -> Result<Vec<Erasure>> {
        let select = "SELECT s.id, did, rkey, followed AS is_followed, coalesce(v.files, 0) AS files,
                (SELECT count(*) FROM versions WHERE site_id = s.id) AS versions
            FROM sites s LEFT JOIN versions v ON v.id = s.version_id WHERE did = ?1 AND rkey = coalesce(?2, rkey) ORDER BY rkey";
        Ok(query_as(select).bind(&target.did).bind(&target.rkey).fetch_all(&self.readers).await?)
    }

    /// The blobs of all of the sites' versions, and of their unfinished builds.
    pub async fn blobs_of(&self, sites: &[Erasure]) -> Result<Vec<Cid>> {
        let select = "SELECT cid FROM blob_uses WHERE site_id IN (SELECT value FROM json_each(?1))
            UNION SELECT cid FROM reserved_blobs WHERE site_id IN (SELECT value FROM json_each(?1))";
        Ok(query_scalar(select).bind(ids(sites)).fetch_all(&self.readers).await?)
    }

    /// Each of the blobs that is still in use, with one site that uses it.
    pub async fn users_of(&self, blobs: &[Cid]) -> Result<Vec<(Cid, String)>> {
        let select = "SELECT cid, min(did || '/' || rkey) FROM sites JOIN (
                SELECT site_id, cid FROM blob_uses WHERE cid IN (SELECT unhex(value) FROM json_each(?1)) UNION ALL
                SELECT site_id, cid FROM reserved_blobs WHERE cid IN (SELECT unhex(value) FROM json_each(?1))
            ) ON id = site_id GROUP BY cid";
        Ok(query_as(select).bind(cid_list(blobs)).fetch_all(&self.readers).await?)
    }

    /// The other accounts' sites with a kept version that draws on this account.
    pub async fn sites_drawing_on(&self, target: &Target) -> Result<Vec<SiteName>> {
        let select = "SELECT DISTINCT s.did, s.rkey FROM version_proofs p JOIN versions v ON v.id = p.version_id
            JOIN sites s ON s.id = v.site_id WHERE p.did = ?1 AND s.did <> ?1 AND ?2 IS NULL";
        Ok(query_as(select).bind(&target.did).bind(&target.rkey).fetch_all(&self.readers).await?)
    }

    /// Makes the builder withdraw the sites, without a block.
    pub async fn abandon(&self, sites: &[Erasure]) -> Result<()> {
        let abandon = "UPDATE sites SET followed = 0, pinned = 0, version_id = NULL, due_at = ? WHERE id IN (SELECT value FROM json_each(?))";
        self.execute(query(abandon).bind(Steady::AT_ONCE).bind(ids(sites))).await.map(drop)
    }

    /// Whether none of the sites is served, or has a build that could still write something.
    pub async fn are_withdrawn(&self, sites: &[Erasure]) -> Result<bool> {
        let select = "SELECT NOT EXISTS (SELECT 1 FROM sites WHERE id IN (SELECT value FROM json_each(?))
            AND (served OR running OR due_at = 0))";
        Ok(query_scalar(select).bind(ids(sites)).fetch_one(&self.readers).await?)
    }

    /// Deletes the sites' versions, which releases their blobs. A blocked site that is still followed keeps its
    /// row, so that `status` shows it and `unblock` brings it back. An account that is left with no site loses its
    /// records too.
    pub async fn erase(&self, sites: &[Erasure], targets: &[Target]) -> Result<()> {
        let mut write = self.write().await?;
        let erase = "UPDATE sites SET version_id = NULL, pinned = 0, reserved_size = 0, stale = deleted_at IS NULL
                WHERE id IN (SELECT value FROM json_each(?1));
            DELETE FROM sites WHERE id IN (SELECT value FROM json_each(?1)) AND (NOT followed OR deleted_at IS NOT NULL);
            DELETE FROM versions WHERE site_id IN (SELECT value FROM json_each(?1));
            DELETE FROM blob_uses WHERE site_id IN (SELECT value FROM json_each(?1));
            DELETE FROM reserved_blobs WHERE site_id IN (SELECT value FROM json_each(?1));
            UPDATE bucket SET purges = purges + 1";
        write.run(query(erase).bind(ids(sites))).await?;
        for Target { did, .. } in targets {
            let unused = "SELECT id FROM accounts a WHERE did = ? AND NOT running
                AND NOT EXISTS (SELECT 1 FROM sites s WHERE s.did = a.did)
                AND NOT EXISTS (SELECT 1 FROM site_subfs d WHERE d.did = a.did)";
            if let Some(id) = query_scalar(unused).bind(did).fetch_optional(&mut *write).await? {
                super::records::forget(&mut write, id).await?;
            }
        }
        write.commit().await
    }

    /// Rewrites the database file. SQLite leaves deleted rows in its free space, whoever deleted them and however long
    /// ago, so only this removes the names of erased files.
    pub async fn vacuum(&self) -> Result<()> {
        query("VACUUM").execute(&self.writer).await?;
        Ok(())
    }

    /// Empties the write-ahead log, which still holds what has been deleted. Returns false if another process is in the way.
    pub async fn truncate_log(&self) -> Result<bool> {
        let was_busy: bool = query_scalar("PRAGMA wal_checkpoint(TRUNCATE)").fetch_one(&self.writer).await?;
        Ok(!was_busy)
    }
}
