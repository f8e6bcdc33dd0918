//! The objects in the bucket: which are uploaded, and which are no longer used.

use std::collections::HashMap;

use super::columns::json_list;
use super::sql::{query, query_as, query_scalar, sql};
use super::{Result, Uploads};
use crate::clock::{Timestamp, network};
use crate::wisp::SiteName;

fn list(keys: &[String]) -> String {
    json_list(keys.iter().map(String::as_str))
}

impl Uploads {
    /// Keeps these objects for a site, or with `None` for the catalog. Returns the chunk hashes of those that are uploaded.
    pub async fn use_objects(&self, site: Option<&SiteName>, keys: &[String]) -> Result<HashMap<String, Vec<String>>> {
        let (did, rkey) = site.map_or(("", ""), |site| (site.did.as_str(), site.rkey.as_str()));
        let keep = sql!("INSERT INTO bucket_users (did, rkey) VALUES (?1, ?2) ON CONFLICT DO NOTHING;
            INSERT INTO bucket_uses (did, rkey, key) SELECT DISTINCT ?1, ?2, value FROM json_each(?3)
            WHERE NOT EXISTS (SELECT 1 FROM bucket_uses u WHERE did = ?1 AND rkey = ?2 AND u.key = value);
            SELECT o.key, chunks FROM bucket_objects o WHERE o.key IN (SELECT value FROM json_each(?3)) AND chunks IS NOT NULL");
        let mut write = self.database.write().await?;
        let uploaded: Vec<(String, String)> = query_as(keep)
            .bind(did)
            .bind(rkey)
            .bind(list(keys))
            .fetch_all(&mut *write)
            .await?;
        write.commit().await?;
        Ok(uploaded
            .into_iter()
            .filter_map(|(key, chunks)| Some((key, serde_json::from_str(&chunks).ok()?)))
            .collect())
    }

    pub async fn mark_uploaded(&self, key: &str, chunks: &[String]) -> Result<()> {
        query(sql!("UPDATE bucket_objects SET chunks = ? WHERE key = ?"))
            .bind(list(chunks))
            .bind(key)
            .execute(&self.database.writer)
            .await?;
        Ok(())
    }

    pub async fn release_catalogs_but(&self, key: &str) -> Result<()> {
        self.database
            .execute(query(sql!("DELETE FROM bucket_uses WHERE did = '' AND key <> ?")).bind(key))
            .await
            .map(drop)
    }

    /// The objects that nothing uses, but that the head may still lead to.
    pub async fn released_objects(&self) -> Result<Vec<String>> {
        Ok(query_scalar(sql!(
            "SELECT key FROM bucket_objects WHERE uses = 0 AND unused_since IS NULL"
        ))
        .fetch_all(&self.database.readers)
        .await?)
    }

    pub async fn start_grace(&self, keys: &[String]) -> Result<()> {
        let start = sql!(
            "UPDATE bucket_objects SET unused_since = ? WHERE uses = 0 AND key IN (SELECT value FROM json_each(?))"
        );
        self.database
            .execute(query(start).bind(network::date()).bind(list(keys)))
            .await
            .map(drop)
    }

    /// When the object that has been unused for longest became so.
    pub async fn oldest_unused_object(&self) -> Result<Option<Timestamp>> {
        Ok(
            query_scalar(sql!("SELECT min(unused_since) FROM bucket_objects WHERE uses = 0"))
                .fetch_one(&self.database.readers)
                .await?,
        )
    }

    /// Up to 1,000 objects that have been unused since `time` or longer. From now on they count as not uploaded.
    pub async fn condemn_objects(&self, time: Timestamp) -> Result<Vec<String>> {
        let condemn = sql!("UPDATE bucket_objects SET chunks = NULL
            WHERE key IN (SELECT key FROM bucket_objects WHERE uses = 0 AND unused_since <= ? LIMIT 1000) RETURNING key");
        let keys = query_scalar(condemn)
            .bind(time)
            .fetch_all(&self.database.writer)
            .await?;
        self.database.flush().await.map(|()| keys)
    }

    pub async fn forget_objects(&self, keys: &[String]) -> Result<()> {
        let forget = sql!("DELETE FROM bucket_objects WHERE uses = 0 AND key IN (SELECT value FROM json_each(?))");
        self.database.execute(query(forget).bind(list(keys))).await.map(drop)
    }

    pub async fn keeps_objects_of_withdrawn_sites(&self) -> Result<bool> {
        let select = sql!(
            "SELECT EXISTS (SELECT 1 FROM bucket_users
            WHERE did <> '' AND (did, rkey) NOT IN (SELECT did, rkey FROM sites WHERE served))"
        );
        Ok(query_scalar(select).fetch_one(&self.database.readers).await?)
    }

    pub async fn finish_purges(&self, count: u32) -> Result<()> {
        self.database
            .execute(query(sql!("UPDATE bucket SET purges = purges - ?")).bind(count))
            .await
            .map(drop)
    }

    /// Every object that has a row, and whether it is both used and uploaded.
    pub async fn bucket_objects(&self) -> Result<HashMap<String, bool>> {
        let select = query_as(sql!("SELECT key, uses > 0 AND chunks IS NOT NULL FROM bucket_objects"));
        Ok(select.fetch_all(&self.database.readers).await?.into_iter().collect())
    }

    /// Has the `lost` objects uploaded again, and the `strays` deleted. The head is written anew.
    pub async fn repair_bucket(&self, lost: &[String], strays: &[String]) -> Result<()> {
        let repair = sql!(
            "UPDATE bucket_objects SET chunks = NULL WHERE key IN (SELECT value FROM json_each(?1));
            UPDATE bucket_sites SET mtime = 0 WHERE (did, rkey) IN (
                SELECT did, rkey FROM bucket_uses JOIN bucket_objects USING (key) WHERE chunks IS NULL);
            INSERT INTO bucket_objects (key) SELECT value FROM json_each(?2) WHERE true ON CONFLICT DO NOTHING;
            UPDATE bucket SET is_repairing = 1, listing_hash = NULL"
        );
        let mut write = self.database.write().await?;
        write.run(query(repair).bind(list(lost)).bind(list(strays))).await?;
        write.commit().await
    }
}
