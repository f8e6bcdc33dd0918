//! Puts one version's objects in the bucket: its files, and then the object that lists them.
//!
//! Visitors see none of it until the head names the version. A file's key is its hash, so one that the bucket has for
//! any site or version is not sent again.

use std::collections::{BTreeMap, HashMap};
use std::io::Read;

use futures_util::{StreamExt, TryStreamExt};

use super::deletion::DeletionLock;
use super::format::{self, BucketFile, BucketVersion, CHUNK_SIZE, FILES, VERSIONS};
use super::{BucketError, Result, chunks};
use crate::data::blobs::Blobs;
use crate::data::store::{Database, PendingUpload, TreeContent, Uploads};
use crate::disk::unblock;
use crate::s3::{Bucket, Parts};
use crate::wisp::inventory::DecodedFile;
use crate::work::{ConcurrencyLimit, Permit};

/// How many files of one site are in flight.
const FILES_AT_ONCE: usize = 8;
/// A file of up to this size does not count towards the [`UploadLimits`].
const SMALL_SIZE: u64 = 32 << 10;
/// A larger file is sent in parts of this size. A store takes 10,000 parts. It must be a whole number of chunks, since
/// the chunks are hashed part by part.
const PART_SIZE: u64 = 8 * CHUNK_SIZE;

/// The objects that the bucket has, by key, each with the hashes of its chunks.
type PresentObjects = HashMap<String, Vec<String>>;

/// Bounds the files that are in flight, across sites. The fewer large files there are, the less memory they take, and
/// the less each is slowed by the others.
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
        if size <= SMALL_SIZE {
            None
        } else if size <= CHUNK_SIZE {
            Some(self.medium.acquire().await)
        } else {
            Some(self.over_a_chunk.acquire().await)
        }
    }
}

/// How the upload of one file ended, if it did not fail.
enum FileUpload {
    Sent {
        key: String,
        chunk_hashes: Vec<String>,
    },
    /// The site has been withdrawn or pinned since its upload began.
    Unwanted,
}

/// The upload of one site.
pub struct SiteUploader<'a> {
    pub uploads: &'a Uploads,
    pub database: &'a Database,
    pub blobs: &'a Blobs,
    pub bucket: &'a Bucket,
    pub deletion_lock: &'a DeletionLock,
    pub limits: &'a UploadLimits,
    pub pending: &'a PendingUpload,
}

impl SiteUploader<'_> {
    pub async fn upload(&self) -> Result<()> {
        let site = &self.pending.name;
        // This may be a later version than the one that is pending. The site is then found pending once more.
        let Some(tree) = self.database.snapshot().await?.tree(site).await? else {
            return Ok(());
        };

        let mut files = BTreeMap::new();
        for file in tree.inventory.files.values() {
            files.insert(key_of(file), file.clone());
        }
        let mut keys: Vec<String> = files.keys().cloned().collect();
        let mut present = self.claim(&keys).await?;
        files.retain(|key, _| !present.contains_key(key));

        let mut file_uploads = futures_util::stream::iter(files)
            .map(|(key, file)| self.upload_file(key, file))
            .buffer_unordered(FILES_AT_ONCE);
        while let Some(ended) = file_uploads.try_next().await? {
            let FileUpload::Sent { key, chunk_hashes } = ended else {
                return Ok(());
            };
            present.insert(key, chunk_hashes);
        }

        let version_hash = self.upload_version(&tree, &present).await?;
        keys.push(format::key(VERSIONS, &version_hash));

        let size = tree.inventory.size();
        let mut contributors = tree.accounts;
        contributors.remove(&site.did);
        self.uploads
            .finish_upload(self.pending, &version_hash, size, &keys, &contributors)
            .await?;
        Ok(())
    }

    /// Records that the site uses these objects, so that they are not deleted. Returns those that the bucket has.
    async fn claim(&self, keys: &[String]) -> Result<PresentObjects> {
        let _not_deleting = self.deletion_lock.lock().await;
        let present = self.uploads.use_objects(Some(&self.pending.name), keys).await?;
        Ok(present)
    }

    /// Uploads the object that lists the version's files, unless the bucket has it. Returns its hash.
    async fn upload_version(&self, tree: &TreeContent, present: &PresentObjects) -> Result<String> {
        let json = format::to_json(&describe(tree, present));
        let hash = format::hash(&json);
        let key = format::key(VERSIONS, &hash);

        let is_missing = self.claim(std::slice::from_ref(&key)).await?.is_empty();
        if is_missing {
            self.bucket.put(&key, json).await?;
            self.uploads.mark_uploaded(&key, &[]).await?;
        }
        Ok(hash)
    }

    async fn upload_file(&self, key: String, file: DecodedFile) -> Result<FileUpload> {
        let _permit = self.limits.admit(file.size).await;
        if !self.uploads.is_upload_wanted(self.pending).await? {
            return Ok(FileUpload::Unwanted);
        }

        let reader = PartReader::open(self.blobs, &file)?;
        let mut chunk_hashes = if file.size <= PART_SIZE {
            self.send_whole(&key, reader).await?
        } else {
            self.send_in_parts(&key, reader).await?
        };
        if chunks::listed_count(file.size) == 0 {
            chunk_hashes.clear();
        }

        self.uploads.mark_uploaded(&key, &chunk_hashes).await?;
        Ok(FileUpload::Sent { key, chunk_hashes })
    }

    /// Returns the hashes of the file's chunks.
    async fn send_whole(&self, key: &str, reader: PartReader) -> Result<Vec<String>> {
        let (reader, content) = reader.read_part().await?;
        self.bucket.put(key, content.into()).await?;
        Ok(reader.chunk_hashes)
    }

    /// Returns the hashes of the file's chunks.
    async fn send_in_parts(&self, key: &str, reader: PartReader) -> Result<Vec<String>> {
        let mut multipart = self.bucket.start_parts(key).await?;
        let sent = send_parts(reader, &mut multipart).await;
        if sent.is_err() {
            multipart.abort().await;
        }
        sent
    }
}

fn key_of(file: &DecodedFile) -> String {
    format::key(FILES, &hex::encode(file.sha256))
}

/// Describes a served tree, all of whose files are `present`, in the bucket's format.
fn describe(tree: &TreeContent, present: &PresentObjects) -> BucketVersion {
    let mut files = BTreeMap::new();
    for (path, file) in &tree.inventory.files {
        let described = BucketFile {
            sha256: hex::encode(file.sha256),
            size: file.size,
            content_type: file.content_type(path.as_str()),
            chunks: present.get(&key_of(file)).cloned().unwrap_or_default(),
        };
        files.insert(path.clone(), described);
    }
    BucketVersion::new(tree.inventory.directories.clone(), files, tree.settings.as_deref())
}

async fn send_parts(mut reader: PartReader, multipart: &mut Parts) -> Result<Vec<String>> {
    while reader.bytes_left > 0 {
        let (advanced, part) = reader.read_part().await?;
        reader = advanced;
        multipart.put(part.into()).await?;
    }
    multipart.complete().await?;
    Ok(reader.chunk_hashes)
}

/// Reads a file part by part, and hashes its chunks on the way.
struct PartReader {
    content: Box<dyn Read + Send>,
    bytes_left: u64,
    chunk_hashes: Vec<String>,
}

impl PartReader {
    /// Reads from the blob, since the served file may be replaced during the upload.
    fn open(blobs: &Blobs, file: &DecodedFile) -> Result<Self> {
        let content = blobs
            .read_file(file)
            .map_err(|error| BucketError::Unreadable(std::io::Error::other(error)))?;
        Ok(Self {
            content: Box::new(content),
            bytes_left: file.size,
            chunk_hashes: Vec::new(),
        })
    }

    /// The reader moves to a thread that may block, and comes back with the part.
    async fn read_part(mut self) -> Result<(Self, Vec<u8>)> {
        unblock(move || {
            let mut part = vec![0; self.bytes_left.min(PART_SIZE) as usize];
            if let Err(error) = self.content.read_exact(&mut part) {
                return Err(BucketError::Unreadable(error));
            }
            self.bytes_left -= part.len() as u64;
            self.chunk_hashes.extend(chunks::hashes(&part));
            Ok((self, part))
        })
        .await
    }
}
