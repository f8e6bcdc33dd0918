//! Writes the head, which is what switches a site to another version or withdraws it.
//!
//! `desired_head` decides what to write, and `ownership` whether this mirror may. Once a head is written, the objects
//! that only earlier heads led to start their grace period, after which `deletion` removes them.

use std::time::Duration;

use super::Result;
use super::deletion::DeletionLock;
use super::desired_head::{DesiredHead, HeadForm, HeadWork, WrittenCatalog, next_generation};
use super::format::{self, BucketCatalog, CATALOGS, CatalogChanges, HEAD, Head};
use super::ownership::{Recognition, bucket_state, check_owner};
use crate::clock::network;
use crate::data::store::{BucketState, Serving, Uploads};
use crate::s3::Bucket;

/// A site with a hidden account's files has this long to be uploaded without them, before it leaves the head.
const REPLACEMENT_TIME: Duration = Duration::from_millis(1500);

/// When [`HeadWriter::write`] must next be called.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NextHead {
    AfterAChange,
    /// Some objects have been released, and only another call starts their grace period.
    Soon,
}

pub struct HeadWriter<'a> {
    uploads: &'a Uploads,
    serving: &'a Serving,
    bucket: &'a Bucket,
    deletion_lock: &'a DeletionLock,
    last_catalog: Option<WrittenCatalog>,
    has_checked_owner: bool,
}

impl<'a> HeadWriter<'a> {
    pub fn new(
        uploads: &'a Uploads,
        serving: &'a Serving,
        bucket: &'a Bucket,
        deletion_lock: &'a DeletionLock,
    ) -> Self {
        Self {
            uploads,
            serving,
            bucket,
            deletion_lock,
            last_catalog: None,
            has_checked_owner: false,
        }
    }

    /// Makes the head agree with the database. After the first call, that takes no request if nothing has changed.
    ///
    /// `uploading` gives the sites whose objects are on their way, and so must not be released. It is a function
    /// because uploads start while the head is being written.
    pub async fn write(&mut self, uploading: impl Fn() -> Vec<String>) -> Result<NextHead> {
        // This is read first, since the head may still lead to an object that is released later.
        let released = self.uploads.released_objects().await?;

        let mut desired = DesiredHead::read(self.uploads, self.serving).await?;
        if !desired.withheld.is_empty() {
            tokio::time::sleep(REPLACEMENT_TIME).await;
            desired = DesiredHead::read(self.uploads, self.serving).await?;
        }
        let written = self.make_current(desired).await?;

        self.uploads
            .finish_listing(&written.hash(), &written.uploaded, &written.withheld, &uploading())
            .await?;
        self.uploads.start_grace(&released).await?;

        let released_since = self.uploads.released_objects().await?;
        if released_since.is_empty() {
            Ok(NextHead::AfterAChange)
        } else {
            Ok(NextHead::Soon)
        }
    }

    /// Returns what the head says afterwards. That differs from `desired` if the bucket was not as it was left.
    async fn make_current(&mut self, mut desired: DesiredHead) -> Result<DesiredHead> {
        let mut state = bucket_state(self.uploads).await?;
        let mut work = self.work_for(&desired, &state);
        if work == HeadWork::Nothing {
            return Ok(desired);
        }

        match self.sites_of_unfamiliar_bucket(&desired, &state).await? {
            None => self.uploads.confirm_bucket().await?,
            Some(listed) => {
                self.start_over(&listed, &state).await?;
                desired = DesiredHead::read(self.uploads, self.serving).await?;
                state = bucket_state(self.uploads).await?;
                work = self.work_for(&desired, &state);
            }
        }

        if work == HeadWork::CheckAndWrite {
            self.put_head(&desired, &state).await?;
        }
        self.has_checked_owner = true;
        Ok(desired)
    }

    fn work_for(&self, desired: &DesiredHead, state: &BucketState) -> HeadWork {
        HeadWork::needed(state.listing_hash.as_deref(), &desired.hash(), self.has_checked_owner)
    }

    /// Fails unless the prefix is ours. Returns the sites that it lists if it is not as the database describes it.
    async fn sites_of_unfamiliar_bucket(
        &self,
        desired: &DesiredHead,
        state: &BucketState,
    ) -> Result<Option<BucketCatalog>> {
        let head = check_owner(self.bucket, state).await?;
        match Recognition::of(head.as_ref(), state, desired.uploaded.len()) {
            Recognition::AsLeft => Ok(None),
            Recognition::NoHead => Ok(Some(BucketCatalog::new())),
            Recognition::OtherHead(head) => {
                let catalog = self.bucket.get_json(CATALOGS, &head.catalog).await?;
                Ok(Some(head.apply_to(catalog)))
            }
        }
    }

    /// Has everything uploaded again. The sites that are `listed` stay in the head until then, so that visitors do
    /// not lose them meanwhile.
    async fn start_over(&self, listed: &BucketCatalog, state: &BucketState) -> Result<()> {
        tracing::warn!(
            "{} is not as this mirror left it, so everything is uploaded again",
            state.url
        );
        let json = format::to_json(listed);
        self.uploads.restart_bucket(&String::from_utf8_lossy(&json)).await?;
        Ok(())
    }

    async fn put_head(&mut self, desired: &DesiredHead, state: &BucketState) -> Result<()> {
        let generation = next_generation(state.generation, network::date());
        self.uploads.start_generation(generation).await?;

        let form = HeadForm::choose(self.last_catalog.as_ref(), &desired.sites, state.is_repairing);
        let (catalog, changes) = match form {
            HeadForm::Changes { catalog, changes } => (catalog, changes),
            HeadForm::NewCatalog => {
                let catalog = self.put_catalog(&desired.sites).await?;
                (catalog, CatalogChanges::new())
            }
        };
        let head = Head {
            format: format::FORMAT.into(),
            version: format::VERSION,
            writer: state.writer.clone(),
            generation,
            base_domain: desired.base_domain.clone(),
            hosts: desired.hosts.clone(),
            catalog,
            changes,
        };
        self.bucket.put(HEAD, format::to_json(&head)).await?;

        let catalog_key = format::key(CATALOGS, &head.catalog);
        self.uploads.release_catalogs_but(&catalog_key).await?;
        Ok(())
    }

    /// Uploads a catalog, unless the bucket has it. Returns its hash.
    async fn put_catalog(&mut self, sites: &BucketCatalog) -> Result<String> {
        let json = format::to_json(sites);
        let hash = format::hash(&json);
        let key = format::key(CATALOGS, &hash);

        let _not_deleting = self.deletion_lock.lock().await;
        let present = self.uploads.use_objects(None, std::slice::from_ref(&key)).await?;
        if present.is_empty() {
            self.bucket.put(&key, json).await?;
            self.uploads.mark_uploaded(&key, &[]).await?;
        }

        self.last_catalog = Some(WrittenCatalog {
            hash: hash.clone(),
            sites: sites.clone(),
        });
        Ok(hash)
    }
}
