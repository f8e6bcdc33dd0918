//! Reads versions and files for a server, through its cache, and checks each against its hash.

use std::collections::HashMap;
use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};

use super::BucketError;
use super::cache::{Cache, Fetched, Item, Key, OpenVersion};
use super::client::Bucket;
use super::format::{self, CHUNK_SIZE, FILES, VERSIONS, Version};
use crate::atproto::Cid;
use crate::disk::unblock;
use crate::serve::Rules;
use crate::wisp::inventory::{DecodedFile, Inventory};
use crate::wisp::record::Content;
use crate::wisp::redirects::{self, Redirects};
use crate::wisp::settings::Settings;
use crate::work::{ConcurrencyLimit, Permit};

/// With `CHUNK_SIZE`, this bounds the memory that fetches take.
const FETCHES_AT_ONCE: usize = 16;
/// When the store hangs, visitors must not queue up behind one timeout after another.
const LONGEST_QUEUE: Duration = Duration::from_secs(5);

pub struct Objects {
    pub bucket: Bucket,
    cache: Cache,
    fetches: ConcurrencyLimit,
}

impl Objects {
    pub fn new(bucket: Bucket, cache_size: u64) -> Self {
        Self {
            bucket,
            cache: Cache::new(cache_size),
            fetches: ConcurrencyLimit::new(FETCHES_AT_ONCE),
        }
    }

    pub async fn version(&self, hash: &str) -> Fetched<Arc<OpenVersion>> {
        let fetch = || async {
            let version: Version = {
                let _permit = self.admit().await?;
                self.bucket.get_json(VERSIONS, hash).await?
            };
            let settings = Settings::parse(version.settings().as_deref());
            let (inventory, chunks) =
                to_inventory(version).ok_or_else(|| BucketError::Damaged(format::key(VERSIONS, hash)))?;
            // A file of more than one chunk is over the limit for `_redirects`, and has no effect.
            let redirects = match inventory
                .files
                .get(redirects::FILE_NAME)
                .filter(|file| (1..=CHUNK_SIZE).contains(&file.size))
            {
                Some(file) => Redirects::read(&self.small_file(file.sha256).await?[..]).unwrap_or_default(),
                None => Redirects::default(),
            };
            Ok(Item::Version(Arc::new(OpenVersion {
                rules: Rules {
                    inventory,
                    settings,
                    redirects,
                },
                chunks,
            })))
        };
        match self.cache.get(Key::Version(hash.to_owned()), fetch).await? {
            Item::Version(version) => Ok(version),
            Item::Bytes(_) => Err(BucketError::Damaged(hash.to_owned()).into()),
        }
    }

    async fn admit(&self) -> Result<Permit, BucketError> {
        let permit = tokio::time::timeout(LONGEST_QUEUE, self.fetches.acquire()).await;
        permit.map_err(|_| BucketError::Remote("too many requests are waiting for it".into()))
    }

    async fn small_file(&self, sha256: [u8; 32]) -> Fetched<Bytes> {
        let hash = hex::encode(sha256);
        self.chunk(&hash, &hash, None).await
    }

    /// The bytes of the file `file_hash` in `range`, which must have the hash `hash`.
    async fn chunk(&self, file_hash: &str, hash: &str, range: Option<Range<u64>>) -> Fetched<Bytes> {
        self.bytes(Key::Chunk(hash.to_owned()), || async {
            let (_permit, key) = (self.admit().await?, format::key(FILES, file_hash));
            let bytes = self.bucket.get(&key, range, CHUNK_SIZE).await?;
            if format::hash(&bytes) == hash {
                Ok(bytes)
            } else {
                Err(BucketError::Damaged(key).into())
            }
        })
        .await
    }

    pub async fn gzip(&self, file: &DecodedFile) -> Fetched<Bytes> {
        self.bytes(Key::Gzip(hex::encode(file.sha256)), || async {
            let (plain, mut gzip) = (self.small_file(file.sha256).await?, Vec::new());
            let compress = move || {
                flate2::bufread::GzEncoder::new(&plain[..], Default::default())
                    .read_to_end(&mut gzip)
                    .map(|_| Bytes::copy_from_slice(&gzip))
            };
            unblock(compress)
                .await
                .map_err(|error| BucketError::Remote(error.to_string()).into())
        })
        .await
    }

    async fn bytes<F: Future<Output = Fetched<Bytes>>>(&self, key: Key, fetch: impl FnOnce() -> F) -> Fetched<Bytes> {
        match self.cache.get(key, || async { fetch().await.map(Item::Bytes) }).await? {
            Item::Bytes(bytes) => Ok(bytes),
            Item::Version(_) => Err(BucketError::Damaged("a file".into()).into()),
        }
    }

    /// The first chunk is fetched before this returns, so that a failure can still become a 503.
    pub async fn body(
        self: &Arc<Self>,
        file: &DecodedFile,
        chunks: Option<Arc<[String]>>,
        range: Range<u64>,
    ) -> Fetched<Body> {
        let (objects, size, file_hash) = (self.clone(), file.size, hex::encode(file.sha256));
        let indexes = range.start / CHUNK_SIZE..range.end.div_ceil(CHUNK_SIZE);
        let read = move |index: u64| {
            let (objects, file_hash, chunks, range) =
                (objects.clone(), file_hash.clone(), chunks.clone(), range.clone());
            async move {
                let span = index * CHUNK_SIZE..size.min((index + 1) * CHUNK_SIZE);
                let hash = chunks.as_ref().and_then(|chunks| chunks.get(index as usize));
                let bytes = objects
                    .chunk(&file_hash, hash.unwrap_or(&file_hash), hash.map(|_| span.clone()))
                    .await?;
                let [start, end] =
                    [range.start, range.end].map(|offset| (offset.clamp(span.start, span.end) - span.start) as usize);
                if end <= bytes.len() {
                    Ok(bytes.slice(start..end))
                } else {
                    Fetched::Err(BucketError::Damaged(file_hash).into())
                }
            }
        };
        let first = read(indexes.start).await?;
        if indexes.end == indexes.start + 1 {
            return Ok(first.into());
        }
        let rest = futures_util::stream::iter(indexes.start + 1..indexes.end)
            .then(read)
            .map_err(io::Error::other);
        Ok(Body::from_stream(futures_util::stream::iter([Ok(first)]).chain(rest)))
    }
}

type ChunksByFile = HashMap<[u8; 32], Arc<[String]>>;

/// `None` if the version contradicts itself.
fn to_inventory(version: Version) -> Option<(Inventory, ChunksByFile)> {
    let (mut inventory, mut chunks) = (
        Inventory {
            directories: version.directories,
            ..Inventory::default()
        },
        ChunksByFile::new(),
    );
    for (path, file) in version.files {
        let sha256: [u8; 32] = hex::decode(&file.sha256).ok()?.try_into().ok()?;
        if file.size > CHUNK_SIZE {
            (file.chunks.len() as u64 == file.size.div_ceil(CHUNK_SIZE))
                .then(|| chunks.insert(sha256, file.chunks.into()))?;
        }
        // In a bucket, a file is its own blob.
        let content = Content {
            blob: Cid::of_blob_digest(sha256),
            base64: false,
            gzip: false,
        };
        inventory.files.insert(
            path,
            DecodedFile {
                content,
                mime_type: Some(file.content_type),
                size: file.size,
                sha256,
                modified: 0,
                is_utf8: None,
                gzip_size: None,
            },
        );
    }
    Some((inventory, chunks))
}
