//! The objects in the bucket: which are uploaded, and which can be deleted.
//!
//! An object has its row from before its upload until after its deletion, so a crash leaves none that we do not
//! know of. In between it goes through these states:
//!
//! | State | Begins with | Its row has |
//! |---|---|---|
//! | used | [`Uploads::use_objects`] | `uses > 0` |
//! | uploaded | [`Uploads::mark_uploaded`] | `chunks` |
//! | released | the end of its last use | `uses = 0` |
//! | in its grace period | [`Uploads::start_grace`], once the head does not lead to it | `unused_since` |
//! | condemned | [`Uploads::condemn_objects`] | no `chunks` |
//! | gone | [`Uploads::forget_objects`] | |
//!
//! The grace period is for readers that still have an earlier head. Triggers on `bucket_uses` keep `uses` right.

use std::collections::HashMap;

use super::columns::json_list;
use super::sql::{query, query_as, query_scalar, sql};
use super::{Result, Uploads};
use crate::clock::{Timestamp, network};
use crate::wisp::SiteName;

fn string_list(strings: &[String]) -> String {
    json_list(strings.iter().map(String::as_str))
}

impl Uploads {
    /// Keeps these objects for a site, or with `None` for the catalog. Returns those that are uploaded already, each
    /// with the hashes of its chunks.
    pub async fn use_objects(&self, site: Option<&SiteName>, keys: &[String]) -> Result<HashMap<String, Vec<String>>> {
        let (did, rkey) = match site {
            Some(site) => (site.did.as_str(), site.rkey.as_str()),
            None => ("", ""),
        };
        let keep = sql!(
            "INSERT INTO bucket_users (did, rkey) VALUES (?1, ?2) ON CONFLICT DO NOTHING;

             INSERT INTO bucket_uses (did, rkey, key)
             SELECT DISTINCT ?1, ?2, value
             FROM json_each(?3)
             WHERE NOT EXISTS (SELECT 1 FROM bucket_uses u WHERE did = ?1 AND rkey = ?2 AND u.key = value);

             SELECT o.key, chunks
             FROM bucket_objects o
             WHERE o.key IN (SELECT value FROM json_each(?3)) AND chunks IS NOT NULL"
        );

        let mut write = self.database.write().await?;
        let keep = query_as(keep).bind(did).bind(rkey).bind(string_list(keys));
        let rows: Vec<(String, String)> = keep.fetch_all(&mut *write).await?;
        write.commit().await?;

        let mut uploaded = HashMap::new();
        for (key, chunks) in rows {
            // An object whose list of chunks is damaged is left out, and so is uploaded again.
            if let Ok(chunks) = serde_json::from_str(&chunks) {
                uploaded.insert(key, chunks);
            }
        }
        Ok(uploaded)
    }

    /// `chunks` has the hashes of the object's chunks. It is empty if there is only one.
    pub async fn mark_uploaded(&self, key: &str, chunks: &[String]) -> Result<()> {
        let mark = sql!("UPDATE bucket_objects SET chunks = ? WHERE key = ?");
        let mark = query(mark).bind(string_list(chunks)).bind(key);
        // This bypasses `Database::execute`, which would wake the work queues once for each object.
        mark.execute(&self.database.writer).await?;
        Ok(())
    }

    /// Records objects that were found in the bucket. Those that no site uses go as released objects do.
    pub async fn note_objects(&self, keys: &[String]) -> Result<()> {
        let note = sql!(
            "INSERT INTO bucket_objects (key)
             SELECT value FROM json_each(?) WHERE true
             ON CONFLICT DO NOTHING"
        );
        self.database.execute(query(note).bind(string_list(keys))).await?;
        Ok(())
    }

    /// Records that these objects are uploaded, each with the hashes of its chunks.
    pub async fn mark_all_uploaded(&self, objects: &HashMap<String, Vec<String>>) -> Result<()> {
        let mark = sql!(
            "UPDATE bucket_objects
             SET chunks = found.value
             FROM json_each(?) found
             WHERE bucket_objects.key = found.key"
        );
        let objects = serde_json::json!(objects).to_string();
        self.database.execute(query(mark).bind(objects)).await?;
        Ok(())
    }

    /// Whether the object is known, and nothing uses it.
    pub async fn is_object_unused(&self, key: &str) -> Result<bool> {
        let select = sql!("SELECT EXISTS (SELECT 1 FROM bucket_objects WHERE key = ? AND uses = 0)");
        Ok(query_scalar(select).bind(key).fetch_one(&self.database.readers).await?)
    }

    /// Releases every catalog except those with these keys.
    pub async fn release_catalogs_but(&self, keys: &[String]) -> Result<()> {
        let release = sql!("DELETE FROM bucket_uses WHERE did = '' AND key NOT IN (SELECT value FROM json_each(?))");
        let release = query(release).bind(string_list(keys));
        self.database.execute(release).await?;
        Ok(())
    }

    /// The objects that nothing uses, but that the head may still lead to.
    pub async fn released_objects(&self) -> Result<Vec<String>> {
        let select = sql!("SELECT key FROM bucket_objects WHERE uses = 0 AND unused_since IS NULL");
        Ok(query_scalar(select).fetch_all(&self.database.readers).await?)
    }

    /// Starts the grace period of those of these objects that are still unused.
    pub async fn start_grace(&self, keys: &[String]) -> Result<()> {
        let start = sql!(
            "UPDATE bucket_objects
             SET unused_since = ?
             WHERE uses = 0 AND key IN (SELECT value FROM json_each(?))"
        );
        let start = query(start).bind(network::date()).bind(string_list(keys));
        self.database.execute(start).await?;
        Ok(())
    }

    /// When the earliest grace period started, if any has.
    pub async fn oldest_unused_object(&self) -> Result<Option<Timestamp>> {
        let select = sql!("SELECT min(unused_since) FROM bucket_objects WHERE uses = 0");
        Ok(query_scalar(select).fetch_one(&self.database.readers).await?)
    }

    /// Returns up to 1,000 objects that have been unused since `time` or longer, for the caller to delete.
    ///
    /// They count as not uploaded from here on, and that is flushed before they are returned. Otherwise a power cut
    /// could leave a row that calls a deleted object uploaded.
    pub async fn condemn_objects(&self, time: Timestamp) -> Result<Vec<String>> {
        let condemn = sql!(
            "UPDATE bucket_objects
             SET chunks = NULL
             WHERE key IN (SELECT key FROM bucket_objects WHERE uses = 0 AND unused_since <= ? LIMIT 1000)
             RETURNING key"
        );
        let condemn = query_scalar(condemn).bind(time);
        let keys = condemn.fetch_all(&self.database.writer).await?;

        self.database.flush().await?;
        Ok(keys)
    }

    /// Drops the rows of deleted objects. One that has come into use again meanwhile keeps its row.
    pub async fn forget_objects(&self, keys: &[String]) -> Result<()> {
        let forget = sql!("DELETE FROM bucket_objects WHERE uses = 0 AND key IN (SELECT value FROM json_each(?))");
        let forget = query(forget).bind(string_list(keys));
        self.database.execute(forget).await?;
        Ok(())
    }

    /// Whether any site that is not served has yet to release its objects.
    pub async fn keeps_objects_of_withdrawn_sites(&self) -> Result<bool> {
        let select = sql!(
            "SELECT EXISTS (
                 SELECT 1 FROM bucket_users
                 WHERE did <> '' AND (did, rkey) NOT IN (SELECT did, rkey FROM sites WHERE served)
             )"
        );
        Ok(query_scalar(select).fetch_one(&self.database.readers).await?)
    }

    /// Records that the objects of `count` erasures are deleted. One that was asked for meanwhile still counts.
    pub async fn finish_purges(&self, count: u32) -> Result<()> {
        let finish = query(sql!("UPDATE bucket SET purges = purges - ?")).bind(count);
        self.database.execute(finish).await?;
        Ok(())
    }

    /// Every object that has a row, and whether it is both used and uploaded.
    pub async fn bucket_objects(&self) -> Result<HashMap<String, bool>> {
        let select = query_as(sql!("SELECT key, uses > 0 AND chunks IS NOT NULL FROM bucket_objects"));
        let objects = select.fetch_all(&self.database.readers).await?;
        Ok(objects.into_iter().collect())
    }

    /// Has the `lost` objects uploaded again, and the `strays` deleted. The head is written anew.
    pub async fn repair_bucket(&self, lost: &[String], strays: &[String]) -> Result<()> {
        // The mtime 0 makes a site pending. A stray gets a row without a use, so it goes as a released object does.
        let repair = sql!(
            "UPDATE bucket_objects
             SET chunks = NULL
             WHERE key IN (SELECT value FROM json_each(?1));

             UPDATE bucket_sites
             SET mtime = 0
             WHERE (did, rkey) IN (
                 SELECT did, rkey FROM bucket_uses JOIN bucket_objects USING (key) WHERE chunks IS NULL
             );

             INSERT INTO bucket_objects (key)
             SELECT value FROM json_each(?2) WHERE true
             ON CONFLICT DO NOTHING;

             UPDATE bucket SET is_repairing = 1, listing_hash = NULL"
        );
        let repair = query(repair).bind(string_list(lost)).bind(string_list(strays));

        let mut write = self.database.write().await?;
        write.run(repair).await?;
        write.commit().await
    }
}
