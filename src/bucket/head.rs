//! Writes the head, which is what switches a site to another version or withdraws it.
//!
//! `desired_head` decides what to write, and `ownership` whether this mirror may. Once a head is written, the objects
//! that only earlier heads led to start their grace period, after which `deletion` removes them.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep, sleep_until};

use super::Result;
use super::adoption::Adopter;
use super::deletion::DeletionLock;
use super::desired_head::{DesiredHead, HeadForm, HeadWork, WrittenCatalog, next_generation};
use super::format::{self, BucketCatalog, BucketDecisions, CATALOGS, CatalogChanges, HEAD, Head};
use super::head_timing::HeadTiming;
use super::ownership::{FoundHead, Recognition, bucket_state, check_owner};
use crate::clock::{self, network};
use crate::data::store::{BucketState, Serving, Uploads};
use crate::s3::Bucket;

/// A site with a hidden account's files has this long to be uploaded without them, before it leaves the head.
const REPLACEMENT_TIME: Duration = Duration::from_millis(1500);

/// When [`HeadWriter::write`] must next be called.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NextHead {
    /// After a change, or else at this time, to check that the head is still there.
    AfterAChange { or_at: Instant },
    /// Some objects have been released, and only another call starts their grace period.
    Soon,
}

pub struct HeadWriter<'a> {
    uploads: &'a Uploads,
    serving: &'a Serving,
    bucket: &'a Bucket,
    deletion_lock: &'a DeletionLock,
    last_catalog: Option<WrittenCatalog>,
    timing: HeadTiming,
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
            timing: HeadTiming::new(Instant::now()),
        }
    }

    /// Makes the head agree with the database. That takes no request if nothing has changed and no check is due.
    ///
    /// `uploading` gives the sites whose objects are on their way, and so must not be released. It is a function
    /// because uploads start while the head is being written.
    pub async fn write(&mut self, uploading: impl Fn() -> Vec<String>) -> Result<NextHead> {
        // This is read first, since the head may still lead to an object that is released later.
        let released = self.uploads.released_objects().await?;

        let mut desired = DesiredHead::read(self.uploads, self.serving).await?;
        if !desired.withheld.is_empty() {
            sleep(REPLACEMENT_TIME).await;
            desired = DesiredHead::read(self.uploads, self.serving).await?;
        }
        let written = self.make_current(desired).await?;

        self.uploads
            .finish_listing(&written.hash(), &written.uploaded, &written.withheld, &uploading())
            .await?;
        self.uploads.start_grace(&released).await?;

        let released_since = self.uploads.released_objects().await?;
        if released_since.is_empty() {
            Ok(NextHead::AfterAChange {
                or_at: self.timing.next_check(),
            })
        } else {
            Ok(NextHead::Soon)
        }
    }

    /// Whether a head that failed could still replace the last one.
    pub fn may_be_undone(&self) -> bool {
        self.timing.is_in_doubt(Instant::now())
    }

    /// Returns what the head says afterwards. That differs from `desired` if the bucket was not as it was left.
    async fn make_current(&mut self, mut desired: DesiredHead) -> Result<DesiredHead> {
        let mut state = bucket_state(self.uploads).await?;
        let age = clock::between(state.generation, network::date());
        self.timing.inherit(age, state.listing_hash.is_some());
        if self.work_for(&desired, &state) == HeadWork::Nothing {
            return Ok(desired);
        }

        let checked_at = Instant::now();
        let found = check_owner(self.bucket, self.uploads).await?;
        state = bucket_state(self.uploads).await?;
        let recognition = Recognition::of(found.sound(), &state, desired.uploaded.len());
        if recognition != Recognition::AsLeft {
            self.catch_up_with(recognition, &state).await?;
            desired = DesiredHead::read(self.uploads, self.serving).await?;
            state = bucket_state(self.uploads).await?;
        }
        self.uploads.confirm_bucket().await?;

        if self.work_for(&desired, &state) == HeadWork::CheckAndWrite {
            self.put_head(&desired, &state, &found).await?;
        }
        self.timing.checked(checked_at);
        Ok(desired)
    }

    fn work_for(&self, desired: &DesiredHead, state: &BucketState) -> HeadWork {
        let was_checked_lately = Instant::now() < self.timing.next_check();
        HeadWork::needed(state.listing_hash.as_deref(), &desired.hash(), was_checked_lately)
    }

    /// Makes the database say what the bucket holds. Whatever is listed stays so, so that visitors do not lose it.
    async fn catch_up_with(&mut self, recognition: Recognition<'_>, state: &BucketState) -> Result<()> {
        let url = &state.url;
        match recognition {
            Recognition::AsLeft => return Ok(()),
            Recognition::WrongHead => {
                tracing::warn!("the head of {url} is not the last one that this mirror wrote, so it is written again");
                self.uploads.doubt_head().await?;
                return Ok(());
            }
            Recognition::LostHead => {
                tracing::warn!("{url} has lost its head, so everything is uploaded again");
                self.uploads.upload_everything_again().await?;
            }
            Recognition::NewBucket => {
                tracing::warn!("{url} is not as this mirror left it, so everything is uploaded again");
                self.uploads.restart_bucket("{}").await?;
            }
            Recognition::OtherHead(head) => {
                tracing::warn!("{url} is not as this mirror left it, so every site is compared again");
                let adopter = Adopter {
                    uploads: self.uploads,
                    bucket: self.bucket,
                    deletion_lock: self.deletion_lock,
                };
                adopter.adopt(head).await?;
            }
        }
        // It may be one of the objects that this bucket lacks.
        self.last_catalog = None;
        Ok(())
    }

    async fn put_head(&mut self, desired: &DesiredHead, state: &BucketState, replaced: &FoundHead) -> Result<()> {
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
        let mut decisions = None;
        if desired.decisions != BucketDecisions::default() {
            decisions = Some(self.put_among_catalogs(format::to_json(&desired.decisions)).await?);
        }
        let head = Head {
            format: format::FORMAT.into(),
            version: format::VERSION,
            writer: state.writer.clone(),
            generation,
            base_domain: desired.base_domain.clone(),
            hosts: desired.hosts.clone(),
            catalog,
            changes,
            decisions,
        };

        sleep_until(self.timing.next_write()).await;
        let json = format::to_json(&head);
        let written = self.bucket.put_over(HEAD, json, replaced.as_expected()).await;
        self.timing.wrote(Instant::now(), written.is_ok());
        written?;

        let mut named = vec![format::key(CATALOGS, &head.catalog)];
        named.extend(head.decisions.map(|hash| format::key(CATALOGS, &hash)));
        self.uploads.release_catalogs_but(&named).await?;
        Ok(())
    }

    /// Returns the catalog's hash.
    async fn put_catalog(&mut self, sites: &BucketCatalog) -> Result<String> {
        let hash = self.put_among_catalogs(format::to_json(sites)).await?;
        self.last_catalog = Some(WrittenCatalog {
            hash: hash.clone(),
            sites: sites.clone(),
        });
        Ok(hash)
    }

    /// Uploads an object that a head names, unless the bucket has it. Returns its hash.
    async fn put_among_catalogs(&self, json: Bytes) -> Result<String> {
        let hash = format::hash(&json);
        let key = format::key(CATALOGS, &hash);

        // A takedown should not wait for a deletion, which can only be about an object that has fallen out of use.
        let mut _not_deleting = None;
        if self.uploads.is_object_unused(&key).await? {
            _not_deleting = Some(self.deletion_lock.lock().await);
        }

        let present = self.uploads.use_objects(None, std::slice::from_ref(&key)).await?;
        if present.is_empty() {
            self.bucket.put(&key, json).await?;
            self.uploads.mark_uploaded(&key, &[]).await?;
        }
        Ok(hash)
    }
}
