//! A reader's cache, bounded by bytes. However many visitors ask for one thing at once, it is fetched once.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use bytes::Bytes;
use moka::policy::EvictionPolicy;
use tokio::sync::OnceCell;

use super::BucketError;
use crate::serve::Rules;

/// What an entry takes beside its content.
const ENTRY_OVERHEAD: usize = 512;
/// What the hash of one chunk takes in memory, as a string of hexadecimal digits.
const CHUNK_HASH_SIZE: usize = 96;

/// Each variant holds a SHA-256 in hexadecimal.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum CacheKey {
    Version(String),
    /// A small file, or one chunk of a large one.
    Chunk(String),
    /// A small file, compressed.
    Gzip(String),
}

/// The hashes of the chunks of each file that has several, by the hash of the file.
pub type ChunksByFile = HashMap<[u8; 32], Arc<[String]>>;

/// A version, ready to resolve requests.
pub struct OpenVersion {
    pub rules: Rules,
    pub chunks: ChunksByFile,
}

#[derive(Clone)]
pub enum CachedValue {
    Version(Arc<OpenVersion>),
    Bytes(Bytes),
}

impl CachedValue {
    /// About how many bytes of memory its entry takes.
    fn weight(&self) -> u32 {
        let content = match self {
            Self::Bytes(bytes) => bytes.len(),
            Self::Version(version) => {
                let chunk_count: usize = version.chunks.values().map(|hashes| hashes.len()).sum();
                version.rules.weight() + chunk_count * CHUNK_HASH_SIZE
            }
        };
        u32::try_from(ENTRY_OVERHEAD + content).unwrap_or(u32::MAX)
    }
}

/// The result of a fetch. Everyone who waited for it shares its error.
pub type Fetched<T> = Result<T, Arc<BucketError>>;

/// One fetch, for which several requests may wait. If the request that runs it is dropped, another takes over.
type SharedFetch = OnceCell<Fetched<CachedValue>>;

pub struct Cache {
    values: moka::sync::Cache<CacheKey, CachedValue>,
    /// The fetches that are under way. Only the requests that wait for one keep it alive.
    fetches: Mutex<HashMap<CacheKey, Weak<SharedFetch>>>,
}

impl Cache {
    pub fn new(size: u64) -> Self {
        let values = moka::sync::Cache::builder()
            .max_capacity(size)
            .weigher(|_: &CacheKey, value: &CachedValue| value.weight())
            .eviction_policy(EvictionPolicy::lru())
            .build();
        Self {
            values,
            fetches: Mutex::default(),
        }
    }

    /// Returns the cached value, or else fetches it. A failure is not cached.
    pub async fn get<F>(&self, key: CacheKey, fetch: impl FnOnce() -> F) -> Fetched<CachedValue>
    where
        F: Future<Output = Fetched<CachedValue>>,
    {
        if let Some(value) = self.values.get(&key) {
            return Ok(value);
        }

        let shared = self.join_or_start_fetch(&key);
        let fetch_and_keep = || async {
            // Another fetch may have ended since we looked.
            if let Some(value) = self.values.get(&key) {
                return Ok(value);
            }
            let value = Box::pin(fetch()).await?;
            self.values.insert(key.clone(), value.clone());
            // Otherwise eviction is put off, and the cache outgrows its bound meanwhile.
            self.values.run_pending_tasks();
            Ok(value)
        };
        shared.get_or_init(fetch_and_keep).await.clone()
    }

    fn join_or_start_fetch(&self, key: &CacheKey) -> Arc<SharedFetch> {
        let mut fetches = self.fetches.lock().unwrap_or_else(PoisonError::into_inner);
        // A fetch that has ended is forgotten, so that a later request does not get its error.
        fetches.retain(|_, fetch| match fetch.upgrade() {
            Some(fetch) => !fetch.initialized(),
            None => false,
        });

        let under_way = fetches.get(key).and_then(Weak::upgrade);
        let shared = under_way.unwrap_or_default();
        fetches.insert(key.clone(), Arc::downgrade(&shared));
        shared
    }
}
