//! What `--publish` has put in the bucket, and what remains.

use sqlx::{FromRow, query, query_as, query_scalar};

use super::columns::{json_list, signed};
use super::{Result, Store};
use crate::atproto::Handle;
use crate::clock::Timestamp;
use crate::text::counted;
use crate::wisp::SiteName;

/// The row of `bucket`.
#[derive(Clone, Debug, FromRow)]
pub struct BucketState {
    pub url: String,
    pub writer: String,
    pub is_active: bool,
    pub generation: i64,
    pub listing_hash: Option<String>,
    pub error: Option<String>,
    pub is_repairing: bool,
    pub purges: u32,
}

impl BucketState {
    pub fn describe(&self, backlog: u64) -> String {
        let progress = if backlog == 0 { "up to date".into() } else { format!("{} behind", counted(backlog, "site")) };
        self.error.as_ref().map_or(progress.clone(), |error| format!("{progress}; {error}"))
    }
}

/// A served site whose version is not in the bucket.
#[derive(Clone, Debug, FromRow)]
pub struct PendingUpload {
    #[sqlx(flatten)]
    pub name: SiteName,
    pub mtime: i64,
    pub number: u64,
    pub published_at: Timestamp,
}

/// A served site, with its last version that is in the bucket.
#[derive(Clone, Debug, FromRow)]
pub struct UploadedSite {
    #[sqlx(flatten)]
    pub name: SiteName,
    pub handle: Option<Handle>,
    pub version: String,
    pub size: u64,
    pub published_at: Timestamp,
}

impl Store {
    pub async fn bucket(&self) -> Result<Option<BucketState>> {
        Ok(query_as("SELECT * FROM bucket").fetch_optional(&self.readers).await?)
    }

    /// Another bucket than the last starts from nothing, under the same writer's name.
    pub async fn set_bucket(&self, url: &str, endpoint: &str) -> Result<()> {
        let mut write = self.write().await?;
        let changed = "UPDATE bucket SET url = ?1, endpoint = ?2, listing_hash = NULL, error = NULL WHERE (url, endpoint) <> (?1, ?2)";
        if write.run(query(changed).bind(url).bind(endpoint)).await? > 0 {
            write.run(query("DELETE FROM bucket_objects; DELETE FROM bucket_uses; DELETE FROM bucket_users; DELETE FROM bucket_sites")).await?;
        }
        let start = "INSERT INTO bucket (url, endpoint, writer) SELECT ?1, ?2, lower(hex(randomblob(16))) WHERE NOT EXISTS (SELECT 1 FROM bucket);
            UPDATE bucket SET is_active = 1";
        write.run(query(start).bind(url).bind(endpoint)).await?;
        write.commit().await
    }

    /// What has been uploaded is remembered, in case a later run has `--publish` again.
    pub async fn pause_bucket(&self) -> Result<()> {
        self.execute(query("UPDATE bucket SET is_active = 0")).await.map(drop)
    }

    pub async fn set_bucket_error(&self, error: Option<&str>) -> Result<()> {
        self.execute(query("UPDATE bucket SET error = ?1 WHERE error IS NOT ?1").bind(error)).await.map(drop)
    }

    /// The number of sites that the bucket does not show as the served tree has them.
    pub async fn bucket_backlog(&self) -> Result<u64> {
        let count = "SELECT (SELECT count(*) FROM sites s LEFT JOIN bucket_sites b USING (did, rkey)
                WHERE s.served AND (b.mtime IS NOT s.mtime OR NOT b.is_listed))
            + (SELECT count(*) FROM bucket_sites b LEFT JOIN sites s USING (did, rkey) WHERE s.served IS NOT 1)";
        Ok(query_scalar(count).fetch_one(&self.readers).await?)
    }

    /// The newest changes come first. A site is urgent if what the bucket shows of it should no longer be seen: it has
    /// been pinned, or has lost the files of a hidden account.
    pub async fn pending_uploads(&self, urgent: bool, limit: usize) -> Result<Vec<PendingUpload>> {
        let select = "SELECT s.did, s.rkey, s.mtime, v.number, v.published_at
            FROM sites s JOIN versions v ON v.id = s.version_id LEFT JOIN bucket_sites b USING (did, rkey)
            WHERE s.served AND b.mtime IS NOT s.mtime AND ?1 = (b.mtime IS NOT NULL AND (
                s.pinned OR v.number < b.number OR EXISTS (SELECT 1 FROM version_proofs WHERE version_id = v.id AND withheld)))
            ORDER BY s.mtime DESC LIMIT ?2";
        Ok(query_as(select).bind(urgent).bind(signed(limit as u64)).fetch_all(&self.readers).await?)
    }

    /// Whether the site is still served, in the version that is being uploaded.
    pub async fn is_upload_wanted(&self, upload: &PendingUpload) -> Result<bool> {
        let select = query_scalar(
            "SELECT EXISTS (SELECT 1 FROM sites WHERE did = ? AND rkey = ? AND served AND (mtime = ? OR NOT pinned))",
        );
        Ok(select.bind(&upload.name.did).bind(&upload.name.rkey).bind(upload.mtime).fetch_one(&self.readers).await?)
    }

    /// `keys` are all of the version's objects. Those that only earlier versions used are released.
    pub async fn finish_upload(&self, upload: &PendingUpload, version: &str, size: u64, keys: &[String]) -> Result<()> {
        let finish = "REPLACE INTO bucket_sites VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, 0);
            DELETE FROM bucket_uses WHERE did = ?1 AND rkey = ?2 AND key NOT IN (SELECT value FROM json_each(?8))";
        let finish =
            query(finish).bind(&upload.name.did).bind(&upload.name.rkey).bind(upload.mtime).bind(signed(upload.number));
        let finish =
            finish.bind(version).bind(signed(size)).bind(upload.published_at).bind(json_list(keys.iter().cloned()));
        let mut write = self.write().await?;
        write.run(finish).await?;
        write.commit().await
    }

    pub async fn uploaded_sites(&self) -> Result<Vec<UploadedSite>> {
        let select = "SELECT did, rkey, handle, b.version, b.size, b.published_at
            FROM bucket_sites b JOIN sites USING (did, rkey) JOIN accounts USING (did) WHERE served";
        Ok(query_as(select).fetch_all(&self.readers).await?)
    }

    /// Call this before writing a head, so that after a crash we still know it for our own.
    pub async fn start_generation(&self, generation: i64) -> Result<()> {
        self.execute(query("UPDATE bucket SET generation = ?, listing_hash = NULL").bind(generation)).await?;
        self.flush().await
    }

    /// Records that the head lists these sites. Every other site that is not served or `uploading` loses its objects.
    pub async fn finish_listing(&self, hash: &str, listed: &[UploadedSite], uploading: &[String]) -> Result<()> {
        let listed = json_list(listed.iter().map(|site| format!("{}/{}", site.name, site.version)));
        let finish = "UPDATE bucket SET listing_hash = ?1, is_repairing = 0 WHERE listing_hash IS NOT ?1 OR is_repairing;
            UPDATE bucket_sites SET is_listed = 1
            WHERE NOT is_listed AND did || '/' || rkey || '/' || version IN (SELECT value FROM json_each(?2));
            DELETE FROM bucket_sites WHERE (did, rkey) NOT IN (SELECT did, rkey FROM sites WHERE served)
            AND did || '/' || rkey || '/' || version NOT IN (SELECT value FROM json_each(?2));
            DELETE FROM bucket_users WHERE did <> '' AND (did, rkey) NOT IN (SELECT did, rkey FROM sites WHERE served)
            AND (did, rkey) NOT IN (SELECT did, rkey FROM bucket_sites) AND did || '/' || rkey NOT IN (SELECT value FROM json_each(?3))";
        let mut write = self.write().await?;
        write.run(query(finish).bind(hash).bind(listed).bind(json_list(uploading.iter().cloned()))).await?;
        write.commit().await
    }
}
