//! What `--publish` has put in the bucket, and what remains.

use std::collections::BTreeSet;

use sqlx::FromRow;

use super::columns::{json_list, signed};
use super::facts::visibility;
use super::sql::{query, query_as, query_scalar, sql};
use super::{Result, StoreError, Uploads};
use crate::atproto::{Did, Handle};
use crate::clock::Timestamp;
use crate::text::counted;
use crate::wisp::SiteName;

/// The row of `bucket`.
#[derive(Clone, Debug, FromRow)]
pub struct BucketState {
    pub url: String,
    pub endpoint: String,
    pub writer: String,
    pub is_active: bool,
    pub generation: i64,
    pub listing_hash: Option<String>,
    pub error: Option<String>,
    pub is_repairing: bool,
    pub purges: u32,
    pub has_moved: bool,
}

impl BucketState {
    pub fn describe(&self, backlog: u64) -> String {
        let progress = if backlog == 0 {
            "up to date".into()
        } else {
            format!("{} behind", counted(backlog, "site"))
        };
        self.error
            .as_ref()
            .map_or(progress.clone(), |error| format!("{progress}; {error}"))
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
    is_pinned: bool,
    /// A JSON list of the other accounts whose files the version has.
    contributors: String,
}

impl Uploads {
    pub async fn bucket(&self) -> Result<Option<BucketState>> {
        Ok(query_as(sql!("SELECT * FROM bucket"))
            .fetch_optional(&self.database.readers)
            .await?)
    }

    /// What has been uploaded is not forgotten yet, since a new address may be a typo, or lead to the same bucket.
    pub async fn set_bucket(&self, url: &str, endpoint: &str) -> Result<()> {
        let set = sql!("UPDATE bucket SET url = ?1, endpoint = ?2, listing_hash = NULL, error = NULL, has_moved = 1
            WHERE (url, endpoint) <> (?1, ?2);
            INSERT INTO bucket (url, endpoint, writer) SELECT ?1, ?2, lower(hex(randomblob(16))) WHERE NOT EXISTS (SELECT 1 FROM bucket);
            UPDATE bucket SET is_active = 1");
        let mut write = self.database.write().await?;
        write.run(query(set).bind(url).bind(endpoint)).await?;
        write.save_setup().await?;
        write.commit().await
    }

    /// Records that the tables describe the bucket at the current address.
    pub async fn confirm_bucket(&self) -> Result<()> {
        self.database
            .execute(query(sql!("UPDATE bucket SET has_moved = 0 WHERE has_moved")))
            .await
            .map(drop)
    }

    /// Counts no object as uploaded. `catalog` is what the bucket lists now, in the JSON of docs/bucket-format.md.
    pub async fn restart_bucket(&self, catalog: &str) -> Result<()> {
        let restart = sql!(
            "UPDATE bucket_objects SET chunks = NULL;
            DELETE FROM bucket_sites;
            INSERT INTO bucket_sites (did, rkey, mtime, number, version, size, published_at)
            SELECT substr(key, 1, instr(key, '/') - 1), substr(key, instr(key, '/') + 1), 0, 0,
                value ->> 'version', value ->> 'size', value ->> 'publishedAt'
            FROM json_each(?) WHERE value ->> 'version' IS NOT NULL;
            UPDATE bucket SET has_moved = 0, is_repairing = 1, listing_hash = NULL"
        );
        let mut write = self.database.write().await?;
        write.run(query(restart).bind(catalog)).await?;
        write.commit().await
    }

    /// What has been uploaded is remembered, in case a later run has `--publish` again.
    pub async fn pause_bucket(&self) -> Result<()> {
        let mut write = self.database.write().await?;
        if write
            .run(query(sql!("UPDATE bucket SET is_active = 0 WHERE is_active")))
            .await?
            > 0
        {
            write.save_setup().await?;
        }
        write.commit().await
    }

    pub async fn set_bucket_error(&self, error: Option<&str>) -> Result<()> {
        self.database
            .execute(query(sql!("UPDATE bucket SET error = ?1 WHERE error IS NOT ?1")).bind(error))
            .await
            .map(drop)
    }

    /// The number of sites that the bucket does not show as the served tree has them.
    pub async fn bucket_backlog(&self) -> Result<u64> {
        let count = sql!(
            "SELECT (SELECT count(*) FROM sites s LEFT JOIN bucket_sites b USING (did, rkey)
                WHERE s.served AND (b.mtime IS NOT s.mtime OR NOT b.is_listed))
            + (SELECT count(*) FROM bucket_sites b LEFT JOIN sites s USING (did, rkey) WHERE s.served IS NOT 1)"
        );
        Ok(query_scalar(count).fetch_one(&self.database.readers).await?)
    }

    /// The newest changes come first. A site is urgent if what the bucket shows of it should no longer be seen: it has
    /// been pinned, or has lost another account's files.
    pub async fn pending_uploads(&self, urgent: bool, limit: usize) -> Result<Vec<PendingUpload>> {
        let select = sql!(
            "SELECT s.did, s.rkey, s.mtime, t.number, v.published_at
            FROM sites s JOIN versions v ON v.id = s.version_id JOIN trees t ON t.site_id = s.id
            LEFT JOIN bucket_sites b USING (did, rkey)
            WHERE s.served AND b.mtime IS NOT s.mtime AND ?1 = (b.mtime IS NOT NULL AND (
                s.pinned OR t.number < b.number OR EXISTS (SELECT 1 FROM json_each(b.contributors)
                    WHERE value NOT IN (SELECT value FROM json_each(t.accounts)))))
            ORDER BY s.mtime DESC LIMIT ?2"
        );
        Ok(query_as(select)
            .bind(urgent)
            .bind(signed(limit as u64))
            .fetch_all(&self.database.readers)
            .await?)
    }

    /// Whether the site is still served, in the version that is being uploaded.
    pub async fn is_upload_wanted(&self, upload: &PendingUpload) -> Result<bool> {
        let select = query_scalar(sql!(
            "SELECT EXISTS (SELECT 1 FROM sites WHERE did = ? AND rkey = ? AND served AND (mtime = ? OR NOT pinned))"
        ));
        Ok(select
            .bind(&upload.name.did)
            .bind(&upload.name.rkey)
            .bind(upload.mtime)
            .fetch_one(&self.database.readers)
            .await?)
    }

    /// `keys` are all of the version's objects. Those that only earlier versions used are released. If one has been
    /// released or found lost during the upload, nothing changes, and the site is still pending.
    pub async fn finish_upload(
        &self,
        upload: &PendingUpload,
        version: &str,
        size: u64,
        keys: &[String],
        contributors: &BTreeSet<Did>,
    ) -> Result<()> {
        let (SiteName { did, rkey }, key_list) = (&upload.name, json_list(keys.iter().cloned()));
        let kept = sql!(
            "SELECT count(*) FROM bucket_uses JOIN bucket_objects USING (key)
            WHERE did = ? AND rkey = ? AND chunks IS NOT NULL AND bucket_uses.key IN (SELECT value FROM json_each(?))"
        );
        let mut write = self.database.write().await?;
        let kept: u64 = query_scalar(kept)
            .bind(did)
            .bind(rkey)
            .bind(&key_list)
            .fetch_one(&mut *write)
            .await?;
        if kept == keys.len() as u64 {
            let finish = sql!("REPLACE INTO bucket_sites (did, rkey, mtime, number, version, size, published_at, is_listed, contributors)
                 VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, 0, ?8);
                DELETE FROM bucket_uses WHERE did = ?1 AND rkey = ?2 AND key NOT IN (SELECT value FROM json_each(?9))");
            let finish = query(finish)
                .bind(did)
                .bind(rkey)
                .bind(upload.mtime)
                .bind(signed(upload.number));
            let finish = finish.bind(version).bind(signed(size)).bind(upload.published_at);
            write
                .run(
                    finish
                        .bind(json_list(contributors.iter().map(Did::as_str)))
                        .bind(key_list),
                )
                .await?;
        }
        write.commit().await
    }

    /// Returns those that may be shown, and those that have files of an account which is hidden now.
    pub async fn uploaded_sites(&self) -> Result<(Vec<UploadedSite>, Vec<UploadedSite>)> {
        let select = sql!(
            "SELECT did, rkey, handle, b.version, b.size, b.published_at, pinned AS is_pinned, contributors
            FROM bucket_sites b JOIN sites USING (did, rkey) JOIN accounts USING (did) WHERE served"
        );
        let (mut snapshot, mut shown, mut withheld) = (self.database.snapshot().await?, Vec::new(), Vec::new());
        for site in query_as::<UploadedSite>(select)
            .fetch_all(&mut *snapshot.transaction)
            .await?
        {
            let mut has_hidden_files = false;
            for did in serde_json::from_str::<Vec<Did>>(&site.contributors).map_err(StoreError::damaged)? {
                let account = visibility(&mut snapshot.transaction, &did).await?;
                has_hidden_files |= if site.is_pinned {
                    account.is_moderated
                } else {
                    account.is_hidden
                };
            }
            if has_hidden_files {
                withheld.push(site)
            } else {
                shown.push(site)
            }
        }
        Ok((shown, withheld))
    }

    /// Call this before writing a head, so that after a crash we still know it for our own.
    pub async fn start_generation(&self, generation: i64) -> Result<()> {
        let mut write = self.database.write().await?;
        write
            .run(query(sql!("UPDATE bucket SET generation = ?, listing_hash = NULL")).bind(generation))
            .await?;
        write.save_setup().await?;
        write.commit().await?;
        self.database.flush().await
    }

    /// Records that the head lists these sites. One that is `withheld` or not served loses its objects, unless it is `uploading`.
    pub async fn finish_listing(
        &self,
        hash: &str,
        listed: &[UploadedSite],
        withheld: &[UploadedSite],
        uploading: &[String],
    ) -> Result<()> {
        let versions =
            |sites: &[UploadedSite]| json_list(sites.iter().map(|site| format!("{}/{}", site.name, site.version)));
        let finish = sql!("UPDATE bucket SET listing_hash = ?1, is_repairing = 0 WHERE listing_hash IS NOT ?1 OR is_repairing;
            UPDATE bucket_sites SET is_listed = 1
            WHERE NOT is_listed AND did || '/' || rkey || '/' || version IN (SELECT value FROM json_each(?2));
            DELETE FROM bucket_sites WHERE (did, rkey) NOT IN (SELECT did, rkey FROM sites WHERE served)
            AND did || '/' || rkey || '/' || version NOT IN (SELECT value FROM json_each(?2));
            DELETE FROM bucket_sites WHERE did || '/' || rkey || '/' || version IN (SELECT value FROM json_each(?4));
            DELETE FROM bucket_users WHERE did <> '' AND (did, rkey) NOT IN (SELECT did, rkey FROM bucket_sites)
            AND ((did, rkey) NOT IN (SELECT did, rkey FROM sites WHERE served) OR did || '/' || rkey IN (SELECT value FROM json_each(?5)))
            AND did || '/' || rkey NOT IN (SELECT value FROM json_each(?3))");
        let finish = query(finish)
            .bind(hash)
            .bind(versions(listed))
            .bind(json_list(uploading.iter().cloned()));
        let finish = finish
            .bind(versions(withheld))
            .bind(json_list(withheld.iter().map(|site| site.name.to_string())));
        let mut write = self.database.write().await?;
        write.run(finish).await?;
        write.commit().await
    }
}
