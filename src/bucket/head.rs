//! Writes the head, which switches sites.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::sync::Mutex;

use super::client::Bucket;
use super::format::{self, CATALOGS, Catalog, Entry, HEAD, Head};
use super::{BucketError, Result};
use crate::clock::network;
use crate::data::store::{BucketState, Store, StoreError, UploadedSite};

/// With more changes than this, they are folded into a new catalog, so that the head stays small.
const MAX_CHANGES: usize = 64;
/// A site with a hidden account's files has this long to be uploaded without them, before it leaves the head.
const REPLACEMENT_TIME: Duration = Duration::from_millis(1500);
/// A store that does not answer within this time is no reason not to start.
const PATIENCE_AT_START: Duration = Duration::from_secs(1);

/// What the head should say.
pub struct Listing {
    pub base_domain: String,
    pub hosts: BTreeMap<String, String>,
    pub sites: Catalog,
    uploaded: Vec<UploadedSite>,
    /// These are left out, since they have files of an account that is hidden now.
    pub withheld: Vec<UploadedSite>,
}

impl Listing {
    pub async fn of(store: &Store) -> Result<Self, StoreError> {
        let (naming, (uploaded, withheld)) = (store.serving.naming().await?, store.uploads.uploaded_sites().await?);
        let mut sites = Catalog::from_iter(uploaded.iter().map(|site| {
            let UploadedSite {
                name,
                handle,
                version,
                size,
                published_at,
                ..
            } = site.clone();
            (
                name.to_string(),
                Entry {
                    handle,
                    version: Some(version),
                    size,
                    published_at,
                },
            )
        }));
        for (name, handle) in store.serving.labelled_sites().await? {
            sites.insert(
                name.to_string(),
                Entry {
                    handle,
                    version: None,
                    size: 0,
                    published_at: 0,
                },
            );
        }
        let hosts = naming
            .custom
            .iter()
            .map(|(host, site)| (host.to_string(), site.to_string()))
            .collect();
        Ok(Self {
            base_domain: naming.base_domain.to_string(),
            hosts,
            sites,
            uploaded,
            withheld,
        })
    }

    fn hash(&self) -> String {
        format::hash(&format::to_json(&(&self.base_domain, &self.hosts, &self.sites)))
    }
}

pub struct HeadWriter<'a> {
    store: &'a Store,
    bucket: &'a Bucket,
    deleting: &'a Mutex<()>,
    /// The last catalog that this process wrote, with its hash.
    catalog: Option<(String, Catalog)>,
    has_checked_owner: bool,
}

impl<'a> HeadWriter<'a> {
    pub fn new(store: &'a Store, bucket: &'a Bucket, deleting: &'a Mutex<()>) -> Self {
        Self {
            store,
            bucket,
            deleting,
            catalog: None,
            has_checked_owner: false,
        }
    }

    /// Makes the head agree with the database. After the first call, that takes no request if nothing has changed.
    /// `uploading` gives the sites whose objects are on their way.
    ///
    /// Returns whether it must be called again, so that what it has released starts its grace period.
    pub async fn write(&mut self, uploading: impl Fn() -> Vec<String>) -> Result<bool> {
        // Read first: what is released later may be in the listing.
        let released = self.store.uploads.released_objects().await?;
        let mut listing = Listing::of(self.store).await?;
        if !listing.withheld.is_empty() {
            tokio::time::sleep(REPLACEMENT_TIME).await;
            listing = Listing::of(self.store).await?;
        }
        let mut state = state(self.store).await?;
        if !self.has_checked_owner || state.listing_hash != Some(listing.hash()) {
            if self.recognise_bucket(&state, &listing).await? {
                (listing, state) = (Listing::of(self.store).await?, self::state(self.store).await?);
            }
            if state.listing_hash != Some(listing.hash()) {
                self.put(&listing, &state).await?;
            }
            self.has_checked_owner = true;
        }
        self.store
            .uploads
            .finish_listing(&listing.hash(), &listing.uploaded, &listing.withheld, &uploading())
            .await?;
        self.store.uploads.start_grace(&released).await?;
        Ok(!self.store.uploads.released_objects().await?.is_empty())
    }

    /// Fails unless the prefix is ours. If it is not the one that the database describes, everything is uploaded
    /// again, and the sites that its head lists stay listed until then. Returns whether the database has changed.
    async fn recognise_bucket(&self, state: &BucketState, listing: &Listing) -> Result<bool> {
        let listed = match check_owner(self.bucket, state).await? {
            Some(head) if state.has_moved && head.generation != state.generation => {
                head.apply_to(self.bucket.get_json(CATALOGS, &head.catalog).await?)
            }
            None if state.has_moved || !(state.is_repairing || listing.uploaded.is_empty()) => Catalog::new(),
            _ => return Ok(self.store.uploads.confirm_bucket().await.map(|()| false)?),
        };
        tracing::warn!(
            "{} is not as this mirror left it, so everything is uploaded again",
            state.url
        );
        self.store
            .uploads
            .restart_bucket(&String::from_utf8_lossy(&format::to_json(&listed)))
            .await?;
        Ok(true)
    }

    async fn put(&mut self, listing: &Listing, state: &BucketState) -> Result<()> {
        // By the clock, so that it also rises after a restore from a backup.
        let generation = network::date().max(state.generation + 1);
        self.store.uploads.start_generation(generation).await?;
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
        Ok(self
            .store
            .uploads
            .release_catalogs_but(&format::key(CATALOGS, &head.catalog))
            .await?)
    }

    async fn put_catalog(&mut self, sites: &Catalog) -> Result<String> {
        let json = format::to_json(sites);
        let hash = format::hash(&json);
        let key = format::key(CATALOGS, &hash);
        let _not_deleting = self.deleting.lock().await;
        if self
            .store
            .uploads
            .use_objects(None, std::slice::from_ref(&key))
            .await?
            .is_empty()
        {
            self.bucket.put(&key, json).await?;
            self.store.uploads.mark_uploaded(&key, &[]).await?;
        }
        self.catalog = Some((hash.clone(), sites.clone()));
        Ok(hash)
    }
}

pub async fn state(store: &Store) -> Result<BucketState, StoreError> {
    store
        .uploads
        .bucket()
        .await?
        .ok_or_else(|| StoreError::Damaged("it names no bucket".into()))
}

/// Fails if another mirror writes to the prefix. It changes nothing, so that a mistyped option does no harm.
pub async fn refuse_other_writer(store: &Store, bucket: &Bucket) -> Result<()> {
    let writer = store.uploads.bucket().await?.map(|state| state.writer);
    match tokio::time::timeout(PATIENCE_AT_START, bucket.head()).await {
        Ok(Ok(Some(head))) if Some(&head.writer) != writer.as_ref() => {
            Err(BucketError::OtherWriter(bucket.url.to_string()))
        }
        Ok(Err(error @ BucketError::Newer(_))) => Err(error),
        _ => Ok(()),
    }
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
    let removed = old
        .keys()
        .filter(|site| !new.contains_key(*site))
        .map(|site| (site.clone(), None));
    let changed = new.iter().filter(|(site, entry)| old.get(*site) != Some(entry));
    removed
        .chain(changed.map(|(site, entry)| (site.clone(), Some(entry.clone()))))
        .collect()
}
