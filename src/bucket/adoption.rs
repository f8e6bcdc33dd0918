//! Learns what a bucket holds when the database does not know, because it has been made again or has taken over.
//!
//! Every listed site stays listed, so its objects must be kept. Every other object must be deleted in time, or a later
//! `purge` would leave the versions behind that were uploaded before.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::deletion::DeletionLock;
use super::format::{self, BucketCatalog, BucketVersion, FILES, Head, VERSIONS, parse_site_name};
use super::{BucketError, Result};
use crate::data::store::Uploads;
use crate::s3::{Bucket, S3Error};
use crate::wisp::SiteName;
use crate::work::{Backoff, SYNC_ATTEMPTS};

const SITES_AT_ONCE: usize = 16;
/// If one version cannot be read, all of them are read again.
const BACKOFF: Backoff = Backoff {
    first: Duration::from_millis(250),
    longest: Duration::from_secs(2),
};

/// The size of each object in the bucket, by its key.
type Sizes = BTreeMap<String, u64>;

pub struct Adopter<'a> {
    pub uploads: &'a Uploads,
    pub bucket: &'a Bucket,
    pub deletion_lock: &'a DeletionLock,
}

impl Adopter<'_> {
    /// It can be run again if it is interrupted.
    pub async fn adopt(&self, head: &Head) -> Result<()> {
        let _not_deleting = self.deletion_lock.lock().await;
        let listed = match self.bucket.sites_of(head).await {
            // No new reader can use such a head, so there is nothing to keep.
            Err(BucketError::Missing(_) | BucketError::Damaged(_)) => BucketCatalog::new(),
            read => read?,
        };
        let sizes = self.list_objects().await?;

        let catalog = format::to_json(&listed);
        self.uploads.restart_bucket(&String::from_utf8_lossy(&catalog)).await?;

        let mut adoptions = Vec::new();
        for (name, entry) in listed {
            if let Some(site) = parse_site_name(&name)
                && let Some(version) = entry.version
            {
                adoptions.push(Box::pin(self.adopt_site(site, version, &sizes)));
            }
        }
        let adoptions = stream::iter(adoptions).buffer_unordered(SITES_AT_ONCE);
        adoptions.try_collect::<()>().await?;

        self.uploads.note_objects(&Vec::from_iter(sizes.into_keys())).await?;
        Ok(())
    }

    /// Publishing needs no right to list, so without it everything is uploaded again.
    async fn list_objects(&self) -> Result<Sizes> {
        match self.bucket.list_our_objects().await {
            Err(error @ S3Error::Denied(_)) => {
                tracing::warn!(
                    "cannot list {}, so its unused objects stay until `verify --repair` finds them: {error}",
                    self.bucket.url
                );
                Ok(Sizes::new())
            }
            listed => Ok(listed?),
        }
    }

    /// Keeps the objects of a site's version. Those that the bucket has at the right size need no upload.
    async fn adopt_site(&self, site: SiteName, version_hash: String, sizes: &Sizes) -> Result<()> {
        let may_pass = |error: &BucketError| matches!(error, BucketError::Remote(_));
        let read = || self.bucket.get_json::<BucketVersion>(VERSIONS, &version_hash);
        let version = match BACKOFF.retry(SYNC_ATTEMPTS, may_pass, read).await {
            Err(BucketError::Missing(_) | BucketError::Damaged(_)) => return Ok(()),
            read => read?,
        };

        let version_key = format::key(VERSIONS, &version_hash);
        let mut keys = vec![version_key.clone()];
        let mut present = HashMap::from([(version_key, Vec::new())]);
        for file in version.files.into_values() {
            let key = format::key(FILES, &file.sha256);
            if sizes.get(&key) == Some(&file.size) {
                present.insert(key.clone(), file.chunks);
            }
            keys.push(key);
        }

        self.uploads.use_objects(Some(&site), &keys).await?;
        self.uploads.mark_all_uploaded(&present).await?;
        Ok(())
    }
}
