//! Reads versions and files for a server, through its cache, and checks each against its hash.
//!
//! An object never changes, since its key is its hash. So nothing in the cache can be out of date.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use flate2::Compression;
use flate2::bufread::GzEncoder;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::watch;

use super::BucketError;
use super::cache::{Cache, CacheKey, CachedValue, ChunksByFile, Fetched, OpenVersion};
use super::chunks::{self, ChunkSlice};
use super::format::{self, BucketVersion, CHUNK_SIZE, FILES, VERSIONS};
use crate::atproto::Cid;
use crate::disk::unblock;
use crate::s3::Bucket;
use crate::serve::Rules;
use crate::wisp::inventory::{DecodedFile, Inventory};
use crate::wisp::record::Content;
use crate::wisp::redirects::{self, Redirects};
use crate::wisp::settings::Settings;
use crate::work::{Backoff, ConcurrencyLimit, Permit};

/// With `CHUNK_SIZE`, this bounds the memory that fetches take.
const FETCHES_AT_ONCE: usize = 16;
/// How long a fetch waits for its turn. When the store hangs, visitors must not queue up behind one timeout after
/// another.
const LONGEST_QUEUE: Duration = Duration::from_secs(5);
/// Once a download has begun, a failure can only cut it. So its chunks are tried for about 20 seconds.
const ATTEMPTS_AT_A_LATER_CHUNK: u32 = 12;
const BACKOFF: Backoff = Backoff {
    first: Duration::from_millis(250),
    longest: Duration::from_secs(2),
};

pub struct Objects {
    /// A reload may replace it with one that has other keys.
    bucket: watch::Receiver<Bucket>,
    cache: Cache,
    fetches: ConcurrencyLimit,
}

impl Objects {
    pub fn new(bucket: watch::Receiver<Bucket>, cache_size: u64) -> Self {
        Self {
            bucket,
            cache: Cache::new(cache_size),
            fetches: ConcurrencyLimit::new(FETCHES_AT_ONCE),
        }
    }

    pub fn bucket(&self) -> Bucket {
        self.bucket.borrow().clone()
    }

    pub async fn version(&self, hash: &str) -> Fetched<Arc<OpenVersion>> {
        let key = CacheKey::Version(hash.to_owned());
        match self.cache.get(key, || self.fetch_version(hash)).await? {
            CachedValue::Version(version) => Ok(version),
            CachedValue::Bytes(_) => Err(BucketError::Damaged(hash.to_owned()).into()),
        }
    }

    async fn fetch_version(&self, hash: &str) -> Fetched<CachedValue> {
        let permit = self.admit().await?;
        let version: BucketVersion = self.bucket().get_json(VERSIONS, hash).await?;
        // Fetching `_redirects` needs a permit of its own.
        drop(permit);

        let settings = Settings::parse(version.settings().as_deref());
        let Some((inventory, chunks)) = to_inventory(version) else {
            return Err(BucketError::Damaged(format::key(VERSIONS, hash)).into());
        };
        let redirects = self.redirects(&inventory).await?;
        let rules = Rules {
            inventory,
            settings,
            redirects,
        };
        Ok(CachedValue::Version(Arc::new(OpenVersion { rules, chunks })))
    }

    async fn redirects(&self, inventory: &Inventory) -> Fetched<Redirects> {
        let Some(file) = inventory.files.get(redirects::FILE_NAME) else {
            return Ok(Redirects::default());
        };
        // A file of more than one chunk is over the limit for `_redirects`, and has no effect.
        if file.size == 0 || file.size > CHUNK_SIZE {
            return Ok(Redirects::default());
        }
        let text = self.small_file(file.sha256).await?;
        Ok(Redirects::read(&text[..]).unwrap_or_default())
    }

    async fn admit(&self) -> Result<Permit, BucketError> {
        let permit = tokio::time::timeout(LONGEST_QUEUE, self.fetches.acquire()).await;
        permit.map_err(|_| BucketError::Remote("too many requests are waiting for it".into()))
    }

    /// Reads a file of at most one chunk.
    async fn small_file(&self, sha256: [u8; 32]) -> Fetched<Bytes> {
        let hash = hex::encode(sha256);
        self.chunk(&hash, &hash, None).await
    }

    /// Reads `range` of a file, or all of it. Those bytes must have the hash `chunk_hash`.
    async fn chunk(&self, file_hash: &str, chunk_hash: &str, range: Option<Range<u64>>) -> Fetched<Bytes> {
        let key = CacheKey::Chunk(chunk_hash.to_owned());
        self.cached_bytes(key, || self.fetch_chunk(file_hash, chunk_hash, range))
            .await
    }

    async fn fetch_chunk(&self, file_hash: &str, chunk_hash: &str, range: Option<Range<u64>>) -> Fetched<Bytes> {
        let _permit = self.admit().await?;
        let key = format::key(FILES, file_hash);
        let found = self.bucket().get(&key, range, CHUNK_SIZE).await;
        let bytes = found.map_err(BucketError::from)?;
        if format::hash(&bytes) != chunk_hash {
            return Err(BucketError::Damaged(key).into());
        }
        Ok(bytes)
    }

    /// Compresses a file of at most one chunk. The bucket has no gzip copies, so each server makes its own.
    pub async fn gzip(&self, file: &DecodedFile) -> Fetched<Bytes> {
        let key = CacheKey::Gzip(hex::encode(file.sha256));
        self.cached_bytes(key, || self.make_gzip(file)).await
    }

    async fn make_gzip(&self, file: &DecodedFile) -> Fetched<Bytes> {
        let plain = self.small_file(file.sha256).await?;
        let compressed = unblock(move || compress(&plain)).await;
        compressed.map_err(|error| BucketError::Remote(error.to_string()).into())
    }

    async fn cached_bytes<F>(&self, key: CacheKey, fetch: impl FnOnce() -> F) -> Fetched<Bytes>
    where
        F: Future<Output = Fetched<Bytes>>,
    {
        let fetch_value = || async { fetch().await.map(CachedValue::Bytes) };
        match self.cache.get(key, fetch_value).await? {
            CachedValue::Bytes(bytes) => Ok(bytes),
            CachedValue::Version(_) => Err(BucketError::Damaged("a file".into()).into()),
        }
    }

    /// Streams a range of a file, which must not be empty.
    ///
    /// The first chunk is fetched before this returns, so that a failure can still become a 503.
    pub async fn body(
        self: &Arc<Self>,
        file: &DecodedFile,
        chunk_hashes: Option<Arc<[String]>>,
        range: Range<u64>,
    ) -> Fetched<Body> {
        let indexes = chunks::indexes_for(&range);
        let reader = RangeReader {
            objects: self.clone(),
            file_hash: hex::encode(file.sha256),
            file_size: file.size,
            chunk_hashes,
            range,
        };

        let first = reader.clone().read_chunk(indexes.start).await?;
        let later_indexes = indexes.start + 1..indexes.end;
        if later_indexes.is_empty() {
            return Ok(first.into());
        }

        let rest = stream::iter(later_indexes)
            .then(move |index| reader.clone().read_later_chunk(index))
            .map_err(io::Error::other);
        let all = stream::iter([Ok(first)]).chain(rest);
        Ok(Body::from_stream(all))
    }
}

/// Reads one range of a file, a chunk at a time. It owns all that it needs, since a body outlives its handler.
#[derive(Clone)]
struct RangeReader {
    objects: Arc<Objects>,
    file_hash: String,
    file_size: u64,
    /// `None` if the file is a single chunk.
    chunk_hashes: Option<Arc<[String]>>,
    range: Range<u64>,
}

impl RangeReader {
    async fn read_later_chunk(self, index: u64) -> Fetched<Bytes> {
        let may_pass = |error: &Arc<BucketError>| matches!(**error, BucketError::Remote(_));
        let attempt = || self.clone().read_chunk(index);
        let read = BACKOFF.retry(ATTEMPTS_AT_A_LATER_CHUNK, may_pass, attempt).await;
        read.inspect_err(|error| tracing::warn!("a download is cut short: {error}"))
    }

    /// Returns the part of the range that lies in one chunk.
    async fn read_chunk(self, index: u64) -> Fetched<Bytes> {
        let ChunkSlice { in_file, wanted } = ChunkSlice::new(index, self.file_size, &self.range);
        let chunk_hashes = self.chunk_hashes.as_deref().unwrap_or_default();
        let chunk = match chunk_hashes.get(index as usize) {
            Some(chunk_hash) => self.objects.chunk(&self.file_hash, chunk_hash, Some(in_file)).await?,
            None => self.objects.chunk(&self.file_hash, &self.file_hash, None).await?,
        };

        // The version may claim a larger size than the file has.
        if wanted.end > chunk.len() {
            return Err(BucketError::Damaged(self.file_hash).into());
        }
        Ok(chunk.slice(wanted))
    }
}

fn compress(plain: &[u8]) -> io::Result<Bytes> {
    let mut gzip = Vec::new();
    GzEncoder::new(plain, Compression::default()).read_to_end(&mut gzip)?;
    // The copy has no spare capacity, which the cache would not count.
    Ok(Bytes::copy_from_slice(&gzip))
}

/// Puts a version into the form from which `serve` resolves requests. Returns `None` if it contradicts itself.
fn to_inventory(version: BucketVersion) -> Option<(Inventory, ChunksByFile)> {
    let mut inventory = Inventory {
        directories: version.directories,
        ..Inventory::default()
    };
    let mut chunks_by_file = ChunksByFile::new();
    for (path, file) in version.files {
        let digest = hex::decode(&file.sha256).ok()?;
        let sha256: [u8; 32] = digest.try_into().ok()?;

        let chunk_count = chunks::listed_count(file.size);
        if chunk_count > 0 {
            if file.chunks.len() as u64 != chunk_count {
                return None;
            }
            chunks_by_file.insert(sha256, file.chunks.into());
        }

        // A bucket holds files that are decoded already, so each is its own blob.
        let content = Content {
            blob: Cid::of_blob_digest(sha256),
            base64: false,
            gzip: false,
        };
        let decoded = DecodedFile {
            content,
            mime_type: Some(file.content_type),
            size: file.size,
            sha256,
            modified: 0,
            is_utf8: None,
            gzip_size: None,
        };
        inventory.files.insert(path, decoded);
    }
    Some((inventory, chunks_by_file))
}
