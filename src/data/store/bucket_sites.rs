//! Which version of each site is in the bucket, and which sites are still to be uploaded.
//!
//! There is no queue of uploads. Each directory in `sites/` has its own mtime, and `bucket_sites` has the mtime of
//! the one that was last uploaded. A served site is pending while the two differ.
//!
//! A site reaches visitors in two steps. [`Uploads::finish_upload`] records that its objects are all there, and
//! [`Uploads::finish_listing`] that the head leads to them.

use std::collections::{BTreeMap, BTreeSet};

use sqlx::{FromRow, SqliteConnection};

use super::columns::{json_list, signed};
use super::facts::visibility;
use super::sql::{query, query_as, query_scalar, sql};
use super::{Result, SiteId, StoreError, Target, Uploads};
use crate::atproto::{Did, Handle};
use crate::clock::Timestamp;
use crate::wisp::SiteName;

/// Whether the site `s` is to be uploaded, where `b` is its row of `bucket_sites` if it has one.
///
/// A row with the number 0 comes from another writer's head. Its version may be later than any that this mirror has,
/// and must not give way to one that the author has replaced. So it stays until the site's records have been read again
/// and built, unless the operator pins the site.
macro_rules! is_pending {
    () => {
        "s.served AND b.mtime IS NOT s.mtime AND NOT (
             b.number IS 0
             AND NOT s.pinned
             AND b.published_at > (SELECT max(published_at) FROM versions WHERE site_id = s.id)
             AND (s.needs_build OR b.published_at > (SELECT listed_at FROM accounts WHERE did = s.did))
         )"
    };
}

/// Whether the uploaded version `b` has files of an account that the served tree `t` lacks.
macro_rules! has_other_accounts_files {
    () => {
        "EXISTS (
             SELECT 1 FROM json_each(b.contributors)
             WHERE value NOT IN (SELECT value FROM json_each(t.accounts))
         )"
    };
}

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

/// A served site, with what is needed to compare it with another writer's entry for it.
#[derive(Clone, Debug, FromRow)]
pub struct ComparedSite {
    pub id: SiteId,
    #[sqlx(flatten)]
    pub name: SiteName,
    /// The date of the served version.
    pub published_at: Timestamp,
}

/// A kept version that has been found by its date.
#[derive(Clone, Copy, Debug, FromRow)]
pub struct DatedVersion {
    pub site: SiteId,
    pub number: u64,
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
    /// The number of sites that the bucket does not show as the served tree has them. While the head is in doubt, it
    /// is at least 1.
    pub async fn bucket_backlog(&self) -> Result<u64> {
        // The first count is of the sites to upload or to list. The second is of the sites to take out of the head.
        let count = sql!(
            "SELECT max(
                 (
                     SELECT count(*)
                     FROM sites s LEFT JOIN bucket_sites b USING (did, rkey)
                     WHERE (s.served AND NOT b.is_listed) OR (",
            is_pending!(),
            ")
                 ) + (
                     SELECT count(*)
                     FROM bucket_sites b LEFT JOIN sites s USING (did, rkey)
                     WHERE s.served IS NOT 1
                 ),
                 EXISTS (SELECT 1 FROM bucket WHERE listing_hash IS NULL)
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
             WHERE ",
            is_pending!(),
            " AND ?1 = (b.mtime IS NOT NULL AND (s.pinned OR t.number < b.number OR ",
            has_other_accounts_files!(),
            "))
             ORDER BY s.mtime DESC
             LIMIT ?2"
        );
        let select = query_as(select).bind(is_urgent).bind(signed(limit as u64));
        Ok(select.fetch_all(&self.database.readers).await?)
    }

    /// Whether the head may lead to something of `target` that the served tree has stopped serving: a withdrawn site,
    /// another version than the pinned one, or the account's files in another account's site.
    pub async fn may_show_withdrawn(&self, target: &Target) -> Result<bool> {
        // Until a row is listed, the head leads to the version that the row has replaced, whatever that had.
        let select = sql!(
            "SELECT EXISTS (SELECT 1 FROM bucket WHERE listing_hash IS NULL)
             OR EXISTS (
                 SELECT 1
                 FROM bucket_sites b
                 LEFT JOIN sites s USING (did, rkey)
                 LEFT JOIN trees t ON t.site_id = s.id
                 WHERE b.did = ?1
                   AND b.rkey = coalesce(?2, b.rkey)
                   AND (s.served IS NOT 1 OR (s.pinned AND (b.number <> t.number OR NOT b.is_listed)))
             )
             OR ?2 IS NULL AND EXISTS (
                 SELECT 1
                 FROM bucket_sites b
                 LEFT JOIN sites s USING (did, rkey)
                 LEFT JOIN trees t ON t.site_id = s.id
                 WHERE b.did <> ?1
                   AND (s.served IS NOT 1 OR ?1 NOT IN (SELECT value FROM json_each(t.accounts)))
                   AND (
                       ?1 IN (SELECT value FROM json_each(b.contributors))
                       OR NOT b.is_listed AND EXISTS (
                           SELECT 1 FROM versions v JOIN version_accounts a ON a.version_id = v.id
                           WHERE v.site_id = s.id AND a.did = ?1
                       )
                   )
             )"
        );
        let select = query_scalar(select).bind(&target.did).bind(&target.rkey);
        Ok(select.fetch_one(&self.database.readers).await?)
    }

    /// It goes by the served tree, which is what would be uploaded, and which may be behind a pin.
    pub async fn sites_to_compare(&self) -> Result<Vec<ComparedSite>> {
        let select = sql!(
            "SELECT s.id, s.did, s.rkey, coalesce(v.published_at, 0) AS published_at
             FROM sites s
             JOIN trees t ON t.site_id = s.id
             LEFT JOIN versions v ON v.site_id = s.id AND v.number = t.number
             WHERE s.served
             ORDER BY s.did, s.rkey"
        );
        Ok(query_as(select).fetch_all(&self.database.readers).await?)
    }

    /// Each block, as `DID/RKEY` or `DID/*`.
    pub async fn blocks_to_publish(&self) -> Result<BTreeSet<String>> {
        let select = query_scalar(sql!("SELECT did || '/' || rkey FROM blocked"));
        Ok(select.fetch_all(&self.database.readers).await?.into_iter().collect())
    }

    /// The date of each pinned version, by its site's `DID/RKEY`.
    pub async fn pins_to_publish(&self) -> Result<BTreeMap<String, Timestamp>> {
        let select = query_as(sql!(
            "SELECT s.did || '/' || s.rkey, v.published_at
             FROM sites s JOIN versions v ON v.id = s.version_id
             WHERE s.pinned"
        ));
        Ok(select.fetch_all(&self.database.readers).await?.into_iter().collect())
    }

    /// The site's version with this date, if it is kept.
    pub async fn version_of_date(&self, site: &SiteName, date: Timestamp) -> Result<Option<DatedVersion>> {
        let select = sql!(
            "SELECT s.id AS site, v.number
             FROM sites s JOIN versions v ON v.site_id = s.id
             WHERE s.did = ? AND s.rkey = ? AND v.published_at = ? AND v.number > 0"
        );
        let select = query_as(select).bind(&site.did).bind(&site.rkey).bind(date);
        Ok(select.fetch_optional(&self.database.readers).await?)
    }

    /// The date of each of the site's whole versions, by its number.
    pub async fn version_dates(&self, site: SiteId) -> Result<BTreeMap<u64, Timestamp>> {
        let select = sql!("SELECT number, published_at FROM versions WHERE site_id = ? AND number > 0");
        let dates = query_as(select).bind(site).fetch_all(&self.database.readers).await?;
        Ok(dates.into_iter().collect())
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
    /// whose objects are on their way. A withdrawn one keeps its objects until its upload has stopped.
    pub async fn finish_listing(
        &self,
        hash: &str,
        listed: &[UploadedSite],
        withheld: &[UploadedSite],
        uploading: &[String],
    ) -> Result<()> {
        let mark_listed = sql!(
            "UPDATE bucket
             SET listing_hash = ?1, is_repairing = 0
             WHERE listing_hash IS NOT ?1 OR is_repairing;

             UPDATE bucket_sites
             SET is_listed = 1
             WHERE NOT is_listed
               AND did || '/' || rkey || '/' || version IN (SELECT value FROM json_each(?2))"
        );
        let mark_listed = query(mark_listed).bind(hash).bind(version_list(listed));

        // A trigger releases the objects of each row that leaves `bucket_users`. That is done even during an upload,
        // which then starts again, since an upload that keeps failing would hold on to the hidden account's files.
        let drop_withheld = sql!(
            "DELETE FROM bucket_users
             WHERE (did, rkey) IN (
                 SELECT did, rkey FROM bucket_sites
                 WHERE did || '/' || rkey || '/' || version IN (SELECT value FROM json_each(?1))
             );

             DELETE FROM bucket_sites
             WHERE did || '/' || rkey || '/' || version IN (SELECT value FROM json_each(?1))"
        );
        let drop_withheld = query(drop_withheld).bind(version_list(withheld));

        // A site that this head still lists, in whichever version, stays for the next. The empty DID is the catalog's.
        let drop_withdrawn = sql!(
            "DELETE FROM bucket_sites
             WHERE (did, rkey) NOT IN (SELECT did, rkey FROM sites WHERE served)
               AND did || '/' || rkey NOT IN (SELECT value FROM json_each(?1));

             DELETE FROM bucket_users
             WHERE did <> ''
               AND (did, rkey) NOT IN (SELECT did, rkey FROM bucket_sites)
               AND (did, rkey) NOT IN (SELECT did, rkey FROM sites WHERE served)
               AND did || '/' || rkey NOT IN (SELECT value FROM json_each(?2))"
        );
        let listed_names = json_list(listed.iter().map(|site| site.name.to_string()));
        let uploading_names = json_list(uploading.iter().map(String::as_str));
        let drop_withdrawn = query(drop_withdrawn).bind(listed_names).bind(uploading_names);

        let mut write = self.database.write().await?;
        write.run(mark_listed).await?;
        write.run(drop_withheld).await?;
        write.run(drop_withdrawn).await?;
        write.commit().await
    }
}

/// A JSON list with `DID/RKEY/VERSION` for each site.
fn version_list(sites: &[UploadedSite]) -> String {
    let versions = sites.iter().map(|site| format!("{}/{}", site.name, site.version));
    json_list(versions)
}
