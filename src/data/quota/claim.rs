//! The room that one build holds.
//!
//! Many builds run at once, and what they are about to write is not on the disk to be measured. A claim stands in for
//! it. The size of a site's files is not known until they are decoded, so a claim starts from an estimate and grows.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytesize::ByteSize;

use super::room::EvictionRule;
use super::{QuotaError, RefusedClaim};
use crate::atproto::Cid;
use crate::data::DataDir;
use crate::data::store::{Site, SiteId};

/// A claim grows by up to this much more than was asked for, so that decoding seldom has to stop and ask.
const MAX_SLACK: u64 = 8 << 20;
/// The slack is also no more than the spare room divided by this, so that it shrinks as the mirror fills.
const SLACK_DIVISOR: u64 = 64;

/// Room that counts as used until this is dropped. All sizes are in bytes.
pub struct Claim {
    data: Arc<DataDir>,
    /// The value of `--max-total-size`.
    max: u64,
    site_id: SiteId,
    is_named: bool,
    /// What the version that is being replaced takes as files. Only what the new files take beyond that is claimed.
    replaced: u64,
    /// Blobs that can be evicted as soon as this version is published. They let a site that does not grow be updated.
    credit: u64,
    /// The room held for blobs that have not arrived yet.
    downloads: AtomicU64,
    /// The room held for files.
    files: AtomicU64,
}

impl Claim {
    /// Claims room for `downloads` bytes of blobs, and for files of at least `files` bytes.
    /// `blobs` are all of the new version's, whether or not they have to be downloaded.
    pub async fn new(
        data: &Arc<DataDir>,
        max: u64,
        site: &Site,
        blobs: &BTreeSet<Cid>,
        (downloads, mut files): (u64, u64),
    ) -> Result<Self, QuotaError> {
        // A named site's history is never evicted, so its old blobs earn it no credit.
        let left_behind = if site.is_named {
            Vec::new()
        } else {
            data.store.space.blobs_left_behind(site.id, blobs).await?
        };
        let credit = data.size_of_blobs(left_behind).await;

        let has_last_good = site.facts.last_good.is_some();
        let replaced = if has_last_good { site.files_size } else { 0 };

        let claim = Self {
            data: data.clone(),
            max,
            site_id: site.id,
            is_named: site.is_named,
            replaced,
            credit,
            downloads: AtomicU64::new(0),
            files: AtomicU64::new(0),
        };

        // If the last attempt ran out of room while decoding, do not download it all again to find that out.
        let last_refusal = data.quota.waiting().remove(&site.id);
        if let Some(refused) = last_refusal
            && site.attempts > 0
        {
            files = files.max(refused.files);
        }

        claim.grow(downloads, files).await?;
        Ok(claim)
    }

    /// Gives back the room of a blob that has arrived, since it is then counted as part of the blob store.
    pub fn downloaded(&self, cid: Cid) {
        let blob_size = self.data.blobs.size(cid).unwrap_or(0);
        let given_back = blob_size.min(self.downloads.load(Relaxed));
        self.downloads.fetch_sub(given_back, Relaxed);
        self.data.quota.claimed.fetch_sub(given_back, Relaxed);
    }

    /// Makes the claim cover files of this size in all. Call it only on a blocking thread.
    pub fn cover(&self, files: u64) -> Result<(), QuotaError> {
        if files <= self.covered_files() {
            return Ok(());
        }
        let more_downloads = 0;
        tokio::runtime::Handle::current().block_on(self.grow(more_downloads, files))
    }

    /// How large the site's files may be before the claim has to grow.
    fn covered_files(&self) -> u64 {
        self.replaced + self.files.load(Relaxed)
    }

    /// Adds room for `more_downloads`, and enough to cover files of `total_files`. If even evicting cannot make that
    /// room, the site joins those that wait.
    async fn grow(&self, more_downloads: u64, total_files: u64) -> Result<(), QuotaError> {
        let quota = &self.data.quota;
        let more_files = total_files.saturating_sub(self.covered_files());
        let usable_credit = self.credit.min(more_downloads);
        let needed = more_downloads.saturating_add(more_files).saturating_sub(usable_credit);

        let mut measurements = quota.measurements.lock().await;
        let kept_for_named = if self.is_named {
            0
        } else {
            quota.needed_by_named_sites(self.max)
        };

        let available = self.max.saturating_sub(kept_for_named);
        let used = match available.checked_sub(needed) {
            Some(goal) => {
                let rule = EvictionRule::OnlyIfEnough;
                self.data.make_room(&mut measurements, goal, rule).await?
            }
            // It would not fit even in an empty mirror, so nothing is evicted for it.
            None => self.data.used_and_claimed().await?,
        };

        // A build that needs no more room goes ahead even if the mirror is over its quota.
        let wanted = used.saturating_add(needed).saturating_add(kept_for_named);
        if wanted > self.max && needed > 0 {
            let refused = RefusedClaim {
                files: total_files,
                needed,
                is_named: self.is_named,
            };
            quota.waiting().insert(self.site_id, refused);
            return Err(QuotaError::Full {
                needed: ByteSize(needed),
                used: ByteSize(used),
                max: ByteSize(self.max),
            });
        }

        let spare = self.max.saturating_sub(wanted);
        let slack = MAX_SLACK.min(spare / SLACK_DIVISOR);
        let granted_files = more_files + slack;
        self.downloads.fetch_add(more_downloads, Relaxed);
        self.files.fetch_add(granted_files, Relaxed);
        quota.claimed.fetch_add(more_downloads + granted_files, Relaxed);
        Ok(())
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let held = *self.downloads.get_mut() + *self.files.get_mut();
        self.data.quota.claimed.fetch_sub(held, Relaxed);
    }
}
