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

/// Each holds a SHA-256 in hex.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Key {
    Version(String),
    /// A small file, or one chunk of a large one.
    Chunk(String),
    /// A small file, compressed.
    Gzip(String),
}

/// A version, ready to resolve requests.
pub struct OpenVersion {
    pub rules: Rules,
    /// The chunks' hashes, by the hash of each file that has several.
    pub chunks: HashMap<[u8; 32], Arc<[String]>>,
}

#[derive(Clone)]
pub enum Item {
    Version(Arc<OpenVersion>),
    Bytes(Bytes),
}

pub type Fetched<T> = Result<T, Arc<BucketError>>;

pub struct Cache {
    items: moka::sync::Cache<Key, Item>,
    fetches: Mutex<HashMap<Key, Weak<OnceCell<Fetched<Item>>>>>,
}

impl Cache {
    pub fn new(size: u64) -> Self {
        let weigh = |_: &Key, item: &Item| {
            let content = match item {
                Item::Bytes(bytes) => bytes.len(),
                Item::Version(version) => {
                    version.rules.weight() + version.chunks.values().map(|all| all.len() * 96).sum::<usize>()
                }
            };
            u32::try_from(ENTRY_OVERHEAD + content).unwrap_or(u32::MAX)
        };
        let items = moka::sync::Cache::builder()
            .max_capacity(size)
            .weigher(weigh)
            .eviction_policy(EvictionPolicy::lru());
        Self {
            items: items.build(),
            fetches: Mutex::default(),
        }
    }

    pub async fn get<F: Future<Output = Fetched<Item>>>(&self, key: Key, fetch: impl FnOnce() -> F) -> Fetched<Item> {
        if let Some(item) = self.items.get(&key) {
            return Ok(item);
        }
        let shared = {
            let mut fetches = self.fetches.lock().unwrap_or_else(PoisonError::into_inner);
            fetches.retain(|_, fetch| fetch.upgrade().is_some_and(|fetch| !fetch.initialized()));
            let shared = fetches.get(&key).and_then(Weak::upgrade).unwrap_or_default();
            fetches.insert(key.clone(), Arc::downgrade(&shared));
            shared
        };
        let fetch_and_keep = || async {
            // Another fetch may have ended since we looked.
            if let Some(item) = self.items.get(&key) {
                return Ok(item);
            }
            let item = Box::pin(fetch()).await?;
            self.items.insert(key.clone(), item.clone());
            // Otherwise eviction is put off, and the cache outgrows its bound meanwhile.
            self.items.run_pending_tasks();
            Ok(item)
        };
        shared.get_or_init(fetch_and_keep).await.clone()
    }
}
