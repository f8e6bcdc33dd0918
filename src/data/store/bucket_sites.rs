//! Which version of each site is in the bucket, and which sites are still to be uploaded.
//!
//! There is no queue of uploads. Each directory in `sites/` has its own mtime, and `bucket_sites` has the mtime of
//! the one that was last uploaded. A served site is pending while the two differ.
//!
//! A site reaches visitors in two steps. [`Uploads::finish_upload`] records that its objects are all there, and
//! [`Uploads::finish_listing`] that the head leads to them.

use std::collections::BTreeSet;

use sqlx::{FromRow, SqliteConnection};

use super::columns::{json_list, signed};
use super::facts::visibility;
use super::sql::{query, query_as, query_scalar, sql};
use super::{Result, StoreError, Uploads};
use crate::atproto::{Did, Handle};
use crate::clock::Timestamp;
use crate::wisp::SiteName;

/// A served site whose version is not in the bucket.
#[derive(Clone, Debug, FromRow)]
pub struct PendingUpload {
    #[sqlx(flatten)]
    pub name: SiteName,
    /// The mtime of the served directory, which tells it from the site's other directories.
    pub mtime: i64,
    /// The number of the version that the directory is derived from.
    pub number: u64,
    pub published_at: Timestamp,
}

/// A served site, with its last version that is in the bucket.
#[derive(Clone, Debug, FromRow)]
pub struct UploadedSite {
    #[sqlx(flatten)]
    pub name: SiteName,
    pub handle: Option<Handle>,
    /// The hash of the version's object in the bucket.
    pub version: String,
    pub size: u64,
    pub published_at: Timestamp,
    is_pinned: bool,
    /// A JSON list of the other accounts whose files the version has.
    contributors: String,
}

impl UploadedSite {
    /// Whether the uploaded version has files of an account that has been hidden since.
    async fn has_hidden_files(&self, connection: &mut SqliteConnection) -> Result<bool> {
        let contributors: Vec<Did> = serde_json::from_str(&self.contributors).map_err(StoreError::damaged)?;

        let mut has_hidden_files = false;
        for did in contributors {
            let account = visibility(connection, &did).await?;
            if self.is_pinned {
                has_hidden_files |= account.is_moderated;
            } else {
                has_hidden_files |= account.is_hidden;
            }
        }
        Ok(has_hidden_files)
    }
}

impl Uploads {
    /// The number of sites that the bucket does not show as the served tree has them.
    pub async fn bucket_backlog(&self) -> Result<u64> {
        // The first count is of the sites to upload or to list. The second is of the sites to take out of the head.
        let count = sql!(
            "SELECT (
                 SELECT count(*)
                 FROM sites s LEFT JOIN bucket_sites b USING (did, rkey)
                 WHERE s.served AND (b.mtime IS NOT s.mtime OR NOT b.is_listed)
             ) + (
                 SELECT count(*)
                 FROM bucket_sites b LEFT JOIN sites s USING (did, rkey)
                 WHERE s.served IS NOT 1
             )"
        );
        Ok(query_scalar(count).fetch_one(&self.database.readers).await?)
    }

    /// Returns either the urgent uploads or the others. The newest changes come first.
    ///
    /// An upload is urgent if the bucket shows something of the site that should not be seen any more. That is so if
    /// the site is pinned, has gone back to an earlier version, or has lost another account's files.
    pub async fn pending_uploads(&self, is_urgent: bool, limit: usize) -> Result<Vec<PendingUpload>> {
        // The bracket after `?1 =` says whether the site is urgent.
        let select = sql!(
            "SELECT s.did, s.rkey, s.mtime, t.number, v.published_at
             FROM sites s
             JOIN versions v ON v.id = s.version_id
             JOIN trees t ON t.site_id = s.id
             LEFT JOIN bucket_sites b USING (did, rkey)
             WHERE s.served
               AND b.mtime IS NOT s.mtime
               AND ?1 = (
                   b.mtime IS NOT NULL AND (
                       s.pinned
                       OR t.number < b.number
                       OR EXISTS (
                           SELECT 1 FROM json_each(b.contributors)
                           WHERE value NOT IN (SELECT value FROM json_each(t.accounts))
                       )
                   )
               )
             ORDER BY s.mtime DESC
             LIMIT ?2"
        );
        let select = query_as(select).bind(is_urgent).bind(signed(limit as u64));
        Ok(select.fetch_all(&self.database.readers).await?)
    }

    /// Whether an upload that is under way should go on. It should not if the site has been withdrawn, or is pinned
    /// and has another directory. A newer version alone does not stop it.
    pub async fn is_upload_wanted(&self, upload: &PendingUpload) -> Result<bool> {
        let select = sql!(
            "SELECT EXISTS (
                 SELECT 1 FROM sites
                 WHERE did = ? AND rkey = ? AND served AND (mtime = ? OR NOT pinned)
             )"
        );
        let select = query_scalar(select)
            .bind(&upload.name.did)
            .bind(&upload.name.rkey)
            .bind(upload.mtime);
        Ok(select.fetch_one(&self.database.readers).await?)
    }

    /// Records that a site's version is in the bucket, and releases the objects that only its earlier versions used.
    /// `keys` are all of the version's objects, and `version` is the hash of the one that lists its files.
    ///
    /// An object may have been released or found lost during the upload. Then nothing changes, and the site is still
    /// pending.
    pub async fn finish_upload(
        &self,
        upload: &PendingUpload,
        version: &str,
        size: u64,
        keys: &[String],
        contributors: &BTreeSet<Did>,
    ) -> Result<()> {
        let SiteName { did, rkey } = &upload.name;
        let key_list = json_list(keys.iter().map(String::as_str));
        let count = sql!(
            "SELECT count(*)
             FROM bucket_uses JOIN bucket_objects USING (key)
             WHERE did = ?
               AND rkey = ?
               AND chunks IS NOT NULL
               AND bucket_uses.key IN (SELECT value FROM json_each(?))"
        );
        let count = query_scalar(count).bind(did).bind(rkey).bind(&key_list);

        let mut write = self.database.write().await?;
        let uploaded_count: u64 = count.fetch_one(&mut *write).await?;
        if uploaded_count == keys.len() as u64 {
            let finish = sql!(
                "REPLACE INTO bucket_sites
                     (did, rkey, mtime, number, version, size, published_at, is_listed, contributors)
                 VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, 0, ?8);

                 DELETE FROM bucket_uses
                 WHERE did = ?1 AND rkey = ?2 AND key NOT IN (SELECT value FROM json_each(?9))"
            );
            let contributors = json_list(contributors.iter().map(Did::as_str));
            let finish = query(finish)
                .bind(did)
                .bind(rkey)
                .bind(upload.mtime)
                .bind(signed(upload.number))
                .bind(version)
                .bind(signed(size))
                .bind(upload.published_at)
                .bind(contributors)
                .bind(key_list);
            write.run(finish).await?;
        }
        write.commit().await
    }

    /// Returns the served sites that have a version in the bucket, in two lists. The head may show those of the first.
    /// Those of the second are withheld, because the uploaded version has files of a hidden account.
    pub async fn uploaded_sites(&self) -> Result<(Vec<UploadedSite>, Vec<UploadedSite>)> {
        let select = sql!(
            "SELECT did, rkey, handle, b.version, b.size, b.published_at, pinned AS is_pinned, contributors
             FROM bucket_sites b
             JOIN sites USING (did, rkey)
             JOIN accounts USING (did)
             WHERE served"
        );
        let mut snapshot = self.database.snapshot().await?;
        let sites: Vec<UploadedSite> = query_as(select).fetch_all(&mut *snapshot.transaction).await?;

        let mut shown = Vec::new();
        let mut withheld = Vec::new();
        for site in sites {
            if site.has_hidden_files(&mut snapshot.transaction).await? {
                withheld.push(site);
            } else {
                shown.push(site);
            }
        }
        Ok((shown, withheld))
    }

    /// Records that the head lists these sites, and releases the objects of the sites that it has dropped.
    ///
    /// Uploads and builds go on while a head is written, so the tables may have moved on from `listed`. Rows are
    /// therefore matched by their version, and not only by their site. `uploading` names, as `DID/RKEY`, the sites
    /// whose objects are on their way. Those keep their objects in any case.
    pub async fn finish_listing(
        &self,
        hash: &str,
        listed: &[UploadedSite],
        withheld: &[UploadedSite],
        uploading: &[String],
    ) -> Result<()> {
        let finish = sql!(
            "UPDATE bucket
             SET listing_hash = ?1, is_repairing = 0
             WHERE listing_hash IS NOT ?1 OR is_repairing;",
            // Mark the versions that the head lists.
            "UPDATE bucket_sites
             SET is_listed = 1
             WHERE NOT is_listed
               AND did || '/' || rkey || '/' || version IN (SELECT value FROM json_each(?2));",
            // Forget the sites that are not served, unless this head still lists them.
            "DELETE FROM bucket_sites
             WHERE (did, rkey) NOT IN (SELECT did, rkey FROM sites WHERE served)
               AND did || '/' || rkey || '/' || version NOT IN (SELECT value FROM json_each(?2));",
            // Forget the versions that are withheld.
            "DELETE FROM bucket_sites
             WHERE did || '/' || rkey || '/' || version IN (SELECT value FROM json_each(?4));",
            // A trigger releases the objects of each site that is deleted here. The empty DID is the catalog's.
            "DELETE FROM bucket_users
             WHERE did <> ''
               AND (did, rkey) NOT IN (SELECT did, rkey FROM bucket_sites)
               AND (
                   (did, rkey) NOT IN (SELECT did, rkey FROM sites WHERE served)
                   OR did || '/' || rkey IN (SELECT value FROM json_each(?5))
               )
               AND did || '/' || rkey NOT IN (SELECT value FROM json_each(?3))"
        );
        let uploading_names = json_list(uploading.iter().map(String::as_str));
        let withheld_names = json_list(withheld.iter().map(|site| site.name.to_string()));
        let finish = query(finish)
            .bind(hash)
            .bind(version_list(listed))
            .bind(uploading_names)
            .bind(version_list(withheld))
            .bind(withheld_names);

        let mut write = self.database.write().await?;
        write.run(finish).await?;
        write.commit().await
    }
}

/// A JSON list with `DID/RKEY/VERSION` for each site.
fn version_list(sites: &[UploadedSite]) -> String {
    let versions = sites.iter().map(|site| format!("{}/{}", site.name, site.version));
    json_list(versions)
}
