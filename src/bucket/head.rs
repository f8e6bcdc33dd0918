//! Writes the head, which switches sites, and then deletes the objects that it no longer leads to.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::sync::Mutex;

use super::client::Bucket;
use super::format::{self, CATALOGS, Catalog, Entry, HEAD, Head};
use super::{BucketError, Result};
use crate::clock::{self, network};
use crate::data::store::{BucketState, Store, StoreError, UploadedSite};

/// With more changes than this, they are folded into a new catalog, so that the head stays small.
const MAX_CHANGES: usize = 64;
/// Long enough for a visitor to finish a download from a version that has been replaced.
const GRACE: Duration = Duration::from_secs(60 * 60);
/// After a purge: long enough for every reader to have seen the head.
const SHORT_GRACE: Duration = Duration::from_secs(5);
/// Objects are deleted this long after they could be, so that one request takes many.
const DELETION_DELAY: Duration = Duration::from_secs(10 * 60);

/// What the head should say.
pub struct Listing {
    pub base_domain: String,
    pub hosts: BTreeMap<String, String>,
    pub sites: Catalog,
    uploaded: Vec<UploadedSite>,
}

impl Listing {
    pub async fn of(store: &Store) -> Result<Self, StoreError> {
        let (naming, uploaded) = (store.naming().await?, store.uploaded_sites().await?);
        let mut sites = Catalog::from_iter(uploaded.iter().map(|site| {
            let UploadedSite { name, handle, version, size, published_at } = site.clone();
            (name.to_string(), Entry { handle, version: Some(version), size, published_at })
        }));
        for (name, handle) in store.labelled_sites().await? {
            sites.insert(name.to_string(), Entry { handle, version: None, size: 0, published_at: 0 });
        }
        let hosts = naming.custom.iter().map(|(host, site)| (host.to_string(), site.to_string())).collect();
        Ok(Self { base_domain: naming.base_domain.to_string(), hosts, sites, uploaded })
    }

    fn hash(&self) -> String {
        format::hash(&format::to_json(&(&self.base_domain, &self.hosts, &self.sites)))
    }
}

pub struct HeadWriter<'a> {
    store: &'a Store,
    bucket: &'a Bucket,
    /// The last catalog that this process wrote, with its hash.
    catalog: Option<(String, Catalog)>,
    has_checked_owner: bool,
}

impl<'a> HeadWriter<'a> {
    pub fn new(store: &'a Store, bucket: &'a Bucket) -> Self {
        Self { store, bucket, catalog: None, has_checked_owner: false }
    }

    /// Makes the head agree with the database. After the first call, that takes no request if nothing has changed.
    /// `uploading` gives the sites whose objects are on their way.
    pub async fn write(&mut self, uploading: impl Fn() -> Vec<String>) -> Result<()> {
        // Read first: what is released later may be in the listing.
        let released = self.store.released_objects().await?;
        let (mut listing, mut state) = (Listing::of(self.store).await?, state(self.store).await?);
        if !self.has_checked_owner || state.listing_hash != Some(listing.hash()) {
            if check_owner(self.bucket, &state).await?.is_none() && !state.is_repairing && !listing.uploaded.is_empty()
            {
                tracing::warn!("{} has been emptied, so everything is uploaded again", state.url);
                self.store.repair_bucket(None, &[]).await?;
                (listing, state) = (Listing::of(self.store).await?, self::state(self.store).await?);
            }
            if state.listing_hash != Some(listing.hash()) {
                self.put(&listing, &state).await?;
            }
            self.has_checked_owner = true;
        }
        self.store.finish_listing(&listing.hash(), &listing.uploaded, &uploading()).await?;
        Ok(self.store.start_grace(&released).await?)
    }

    async fn put(&mut self, listing: &Listing, state: &BucketState) -> Result<()> {
        // By the clock, so that it also rises after a restore from a backup.
        let generation = network::date().max(state.generation + 1);
        self.store.start_generation(generation).await?;
        let reusable = self
            .catalog
            .as_ref()
            .filter(|_| !state.is_repairing)
            .map(|(hash, old)| (hash.clone(), changes(old, &listing.sites)));
        let (catalog, changes) = match reusable.filter(|(_, changes)| changes.len() <= MAX_CHANGES) {
            Some(reusable) => reusable,
            None => (self.put_catalog(&listing.sites).await?, BTreeMap::new()),
        };
        let (writer, base_domain, hosts) = (state.writer.clone(), listing.base_domain.clone(), listing.hosts.clone());
        let head = Head {
            format: format::FORMAT.into(),
            version: format::VERSION,
            writer,
            generation,
            base_domain,
            hosts,
            catalog,
            changes,
        };
        self.bucket.put(HEAD, format::to_json(&head)).await?;
        Ok(self.store.release_catalogs_but(&format::key(CATALOGS, &head.catalog)).await?)
    }

    async fn put_catalog(&mut self, sites: &Catalog) -> Result<String> {
        let json = format::to_json(sites);
        let hash = format::hash(&json);
        let key = format::key(CATALOGS, &hash);
        if self.store.use_objects(None, std::slice::from_ref(&key)).await?.is_empty() {
            self.bucket.put(&key, json).await?;
            self.store.mark_uploaded(&key, &[]).await?;
        }
        self.catalog = Some((hash.clone(), sites.clone()));
        Ok(hash)
    }

    /// Call this after [`Self::write`]. Returns how soon it has more to do.
    pub async fn delete_unused(&self, deleting: &Mutex<()>) -> Result<Option<Duration>> {
        let purges = state(self.store).await?.purges;
        let (grace, delay) = if purges > 0 { (SHORT_GRACE, Duration::ZERO) } else { (GRACE, DELETION_DELAY) };
        let due_in = async || {
            let since = self.store.oldest_unused_object().await?;
            Ok::<_, StoreError>(
                since.map(|since| (grace + delay).saturating_sub(clock::between(since, network::date()))),
            )
        };
        let mut is_due = due_in().await? == Some(Duration::ZERO);
        while is_due {
            let _deleting = deleting.lock().await;
            let keys = self.store.condemn_objects(network::date() - clock::millis(grace)).await?;
            is_due = !keys.is_empty();
            if is_due {
                self.bucket.delete(&keys).await?;
                self.store.forget_objects(&keys).await?;
            }
        }
        if purges > 0 {
            self.store.finish_purges(purges).await?;
        }
        // What this round has released starts its grace period in the next.
        let has_released = !self.store.released_objects().await?.is_empty();
        Ok(if has_released { Some(Duration::ZERO) } else { due_in().await? })
    }
}

pub async fn state(store: &Store) -> Result<BucketState, StoreError> {
    store.bucket().await?.ok_or_else(|| StoreError::Damaged("it names no bucket".into()))
}

/// Fails unless this mirror may write under the prefix. Returns the head, if there is one that can be read.
pub async fn check_owner(bucket: &Bucket, state: &BucketState) -> Result<Option<Head>> {
    match bucket.head().await {
        Ok(Some(head)) if head.writer != state.writer => Err(BucketError::OtherWriter(state.url.clone())),
        Ok(Some(head)) if head.generation > state.generation && !state.is_repairing => {
            Err(BucketError::Overtaken(state.url.clone()))
        }
        Err(BucketError::Damaged(_)) if state.is_repairing => Ok(None),
        head => head,
    }
}

fn changes(old: &Catalog, new: &Catalog) -> BTreeMap<String, Option<Entry>> {
    let removed = old.keys().filter(|site| !new.contains_key(*site)).map(|site| (site.clone(), None));
    let changed = new.iter().filter(|(site, entry)| old.get(*site) != Some(entry));
    removed.chain(changed.map(|(site, entry)| (site.clone(), Some(entry.clone())))).collect()
}
