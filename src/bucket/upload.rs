//! Puts one version's objects in the bucket. Visitors see none of it until the head names the version.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, Read};

use futures_util::{StreamExt, TryStreamExt};
use object_store::MultipartUpload;
use tokio::sync::Mutex;

use super::client::{Bucket, timed};
use super::format::{self, CHUNK_SIZE, FILES, VERSIONS, Version};
use super::{BucketError, Result};
use crate::data::DataDir;
use crate::data::store::{PendingUpload, TreeContent};
use crate::disk::unblock;
use crate::wisp::inventory::DecodedFile;
use crate::wisp::{SiteName, SitePath};
use crate::work::{ConcurrencyLimit, Permit};

const FILES_AT_ONCE: usize = 8;
const SMALL_SIZE: u64 = 32 << 10;
/// A larger file is sent in parts of this size. A store takes 10,000 parts.
const PART_SIZE: u64 = 8 * CHUNK_SIZE;

/// The fewer large files are in flight, the less memory they take, and the less each is slowed by the others.
pub struct UploadLimits {
    over_a_chunk: ConcurrencyLimit,
    medium: ConcurrencyLimit,
}

impl Default for UploadLimits {
    fn default() -> Self {
        Self {
            over_a_chunk: ConcurrencyLimit::new(2),
            medium: ConcurrencyLimit::new(8),
        }
    }
}

impl UploadLimits {
    async fn admit(&self, size: u64) -> Option<Permit> {
        match size {
            ..=SMALL_SIZE => None,
            _ if size <= CHUNK_SIZE => Some(self.medium.acquire().await),
            _ => Some(self.over_a_chunk.acquire().await),
        }
    }
}

pub struct Uploader<'a> {
    pub data: &'a DataDir,
    pub bucket: &'a Bucket,
    /// Held while objects are deleted, so that none is counted on at the same moment.
    pub deleting: &'a Mutex<()>,
    pub limits: &'a UploadLimits,
}

impl Uploader<'_> {
    pub async fn upload(&self, upload: &PendingUpload) -> Result<()> {
        let (store, site) = (&self.data.store, &upload.name);
        // This may be a later version than the one that is pending. It is then found pending once more.
        let Some(tree) = store.snapshot().await?.tree(site).await? else {
            return Ok(());
        };
        let TreeContent {
            inventory,
            settings,
            accounts: mut contributors,
            ..
        } = tree;
        contributors.remove(&site.did);
        let key_of = |file: &DecodedFile| format::key(FILES, &hex::encode(file.sha256));
        let files = BTreeMap::from_iter(inventory.files.values().map(|file| (key_of(file), file.clone())));
        let mut keys = Vec::from_iter(files.keys().cloned());
        let mut chunks = self.keep(site, &keys).await?;

        let missing = Vec::from_iter(files.into_iter().filter(|(key, _)| !chunks.contains_key(key)));
        let mut uploads = futures_util::stream::iter(missing)
            .map(|(key, file)| self.upload_file(upload, key, file))
            .buffer_unordered(FILES_AT_ONCE);
        while let Some(uploaded) = uploads.try_next().await? {
            match uploaded {
                Some((key, hashes)) => chunks.insert(key, hashes),
                None => return Ok(()),
            };
        }
        let describe = |(path, file): (&SitePath, &DecodedFile)| {
            let (sha256, chunks) = (
                hex::encode(file.sha256),
                chunks.get(&key_of(file)).cloned().unwrap_or_default(),
            );
            (
                path.clone(),
                format::File {
                    sha256,
                    size: file.size,
                    content_type: file.content_type(path.as_str()),
                    chunks,
                },
            )
        };
        let json = format::to_json(&Version::new(
            inventory.directories.clone(),
            inventory.files.iter().map(describe).collect(),
            settings.as_deref(),
        ));
        let version = format::hash(&json);
        let key = format::key(VERSIONS, &version);
        if self.keep(site, std::slice::from_ref(&key)).await?.is_empty() {
            self.bucket.put(&key, json).await?;
            store.uploads.mark_uploaded(&key, &[]).await?;
        }
        keys.push(key);
        Ok(store
            .uploads
            .finish_upload(upload, &version, inventory.size(), &keys, &contributors)
            .await?)
    }

    async fn keep(&self, site: &SiteName, keys: &[String]) -> Result<HashMap<String, Vec<String>>> {
        let _not_deleting = self.deleting.lock().await;
        Ok(self.data.store.uploads.use_objects(Some(site), keys).await?)
    }

    /// Reads from the blob, since the served file may be replaced meanwhile. Returns the key and the chunks' hashes,
    /// or `None` if the site has been withdrawn or pinned since.
    async fn upload_file(
        &self,
        upload: &PendingUpload,
        key: String,
        file: DecodedFile,
    ) -> Result<Option<(String, Vec<String>)>> {
        let site = &upload.name;
        let _permit = self.limits.admit(file.size).await;
        if !self.data.store.uploads.is_upload_wanted(upload).await? {
            return Ok(None);
        }
        let reader = self
            .data
            .blobs
            .read_file(&file)
            .map_err(BucketError::unreadable(site))?;
        let parts = Parts {
            site: site.clone(),
            reader: Box::new(reader),
            left: file.size,
            hashes: Vec::new(),
        };
        let mut hashes = if file.size <= PART_SIZE {
            let (parts, whole) = parts.next().await?;
            self.bucket.put(&key, whole.into()).await.map(|()| parts.hashes)?
        } else {
            let mut multipart = self.bucket.start_parts(&key).await?;
            let sent = send_parts(parts, &mut *multipart).await;
            if sent.is_err() {
                timed(0, multipart.abort()).await.ok();
            }
            sent?
        };
        hashes.retain(|_| file.size > CHUNK_SIZE);
        self.data.store.uploads.mark_uploaded(&key, &hashes).await?;
        Ok(Some((key, hashes)))
    }
}

async fn send_parts(mut parts: Parts, multipart: &mut dyn MultipartUpload) -> Result<Vec<String>> {
    while parts.left > 0 {
        let part;
        (parts, part) = parts.next().await?;
        timed(PART_SIZE, multipart.put_part(part.into())).await?;
    }
    timed(PART_SIZE, multipart.complete()).await.map(|_| parts.hashes)
}

/// Reads a file part by part, and hashes its chunks.
struct Parts {
    site: SiteName,
    reader: Box<dyn Read + Send>,
    left: u64,
    hashes: Vec<String>,
}

impl Parts {
    async fn next(mut self) -> Result<(Self, Vec<u8>)> {
        unblock(move || {
            let mut part = vec![0; self.left.min(PART_SIZE) as usize];
            self.reader
                .read_exact(&mut part)
                .map_err(|error: io::Error| BucketError::Unreadable(self.site.clone(), error))?;
            self.left -= part.len() as u64;
            self.hashes.extend(part.chunks(CHUNK_SIZE as usize).map(format::hash));
            Ok((self, part))
        })
        .await
    }
}
