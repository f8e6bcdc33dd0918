//! The two views of a site's history that must both agree before a version expires.
//!
//! [`IndexedHistory`] is cheap to read, and proposes. [`FiledHistory`] reads each of the site's version files, and
//! has the last word.

use std::collections::BTreeSet;

use sqlx::FromRow;

use super::ending::{drop_versions, release_files};
use crate::data::ledger::decisions::SiteDecisions;
use crate::data::ledger::expiry::{self, Dated, ExpiryTime, Promise};
use crate::data::ledger::{Key, Ledger, VersionName, if_sound};
use crate::data::store::sql::{query_as, sql};
use crate::data::store::{Result, SiteId, Write};
use crate::disk::{DiskError, unblock};

/// A site's history, as the index has it.
pub(in crate::data::store) struct IndexedHistory {
    pub promise: Promise,
    /// The number of the pinned version.
    pinned: Option<u64>,
    /// Oldest first.
    versions: Vec<Dated>,
}

#[derive(FromRow)]
struct PromiseAndPin {
    #[sqlx(flatten)]
    promise: Promise,
    pinned: Option<u64>,
}

impl IndexedHistory {
    pub async fn of(write: &mut Write<'_>, site: SiteId) -> Result<Self> {
        // The column `pinned` is only a flag. The pinned version is the site's last good one.
        let select = sql!(
            "SELECT keep_versions, keep_daily, keep_within, keep_deleted, was_named,
                 (SELECT number FROM versions v WHERE v.id = version_id AND pinned) AS pinned
             FROM sites
             WHERE id = ?"
        );
        let select = query_as(select).bind(site);
        let PromiseAndPin { promise, pinned } = select.fetch_one(&mut **write).await?;

        let select = sql!("SELECT number, published_at, replaced_at FROM versions WHERE site_id = ? ORDER BY number");
        let select = query_as(select).bind(site);
        let versions = select.fetch_all(&mut **write).await?;

        Ok(Self {
            promise,
            pinned,
            versions,
        })
    }

    /// The numbers of the versions that nothing keeps, if the index is right.
    pub fn expired(&self, now: ExpiryTime) -> BTreeSet<u64> {
        expiry::expired(&self.versions, self.promise, self.pinned, now)
    }
}

/// A site's history, as the ledger has it.
pub(in crate::data::store) struct FiledHistory {
    pub decided: SiteDecisions,
    /// The site's own promise, or else the mirror's.
    pub promise: Promise,
    /// The versions whose dates can be read, oldest first.
    versions: Vec<Dated>,
}

impl FiledHistory {
    /// `default` is the promise in the mirror's file.
    pub async fn of(write: &mut Write<'_>, site: SiteId, default: Promise) -> Result<Self> {
        let key = write.key_of(site).await?;
        let decided: SiteDecisions = write.decided(key).await?;

        let ledger = write.database.ledger.clone();
        let history = unblock(move || Self::read(&ledger, key, decided, default)).await?;
        Ok(history)
    }

    /// Reads the date of each version that has not ended. This blocks.
    fn read(ledger: &Ledger, site: Key, decided: SiteDecisions, default: Promise) -> Result<Self, DiskError> {
        let mut versions = Vec::new();
        for name in ledger.versions_of(site)? {
            if decided.is_gone(name) {
                continue;
            }
            let Some(summary) = if_sound(ledger.summary(name))? else {
                continue;
            };
            versions.push(Dated {
                number: name.number,
                published_at: summary.published_at,
                replaced_at: decided.replacement_of(name.number),
            });
        }

        Ok(Self {
            promise: decided.retention.unwrap_or(default),
            decided,
            versions,
        })
    }

    /// The number of the newest version whose file is sound, or 0.
    pub fn newest_number(&self) -> u64 {
        self.versions.last().map_or(0, |version| version.number)
    }

    /// Whether the version is pinned or confirmed, or is the newest of a site that has not been deleted.
    pub fn is_served_or_next(&self, number: u64) -> bool {
        let is_newest = number >= self.newest_number();
        let is_retracted = number <= self.decided.retracted_up_to;
        let is_pinned = self.decided.pinned == Some(number);
        let is_confirmed = self.decided.confirmed == Some(number);
        (is_newest && !is_retracted) || is_pinned || is_confirmed
    }

    /// Those of the index's proposals that the files agree with.
    pub(super) fn agree_to(&self, proposed: &BTreeSet<u64>, now: ExpiryTime) -> BTreeSet<u64> {
        let expired = expiry::expired(&self.versions, self.promise, self.decided.pinned, now);

        let mut agreed = BTreeSet::new();
        for &number in proposed {
            let has_sound_file = self.versions.iter().any(|version| version.number == number);
            let may_expire = if has_sound_file {
                expired.contains(&number)
            } else {
                self.may_expire_without_date(number)
            };
            if may_expire {
                agreed.insert(number);
            }
        }
        agreed
    }

    /// A version whose file is lost or damaged has no date to judge it by. It goes once enough sound ones follow it.
    fn may_expire_without_date(&self, number: u64) -> bool {
        let newer_versions = self.versions.iter().filter(|version| version.number > number).count();
        let is_pinned = self.decided.pinned == Some(number);
        newer_versions >= self.promise.keep_versions as usize && !is_pinned
    }

    /// Ends these versions of the site.
    pub async fn expire(&self, write: &mut Write<'_>, site: SiteId, numbers: &BTreeSet<u64>) -> Result<()> {
        let key = write.key_of(site).await?;
        let record = |decided: &mut SiteDecisions| self.record_expiry(decided, numbers);
        let decided = write.decide(key, record).await?;

        drop_versions(write, site, numbers).await?;

        let files = numbers.iter().map(|&number| VersionName {
            site: key,
            epoch: decided.epoch,
            number,
        });
        release_files(write, files).await?;

        write.index_site(site, &decided).await
    }

    /// Notes in the site's decisions that these versions have expired.
    ///
    /// `--keep-within` counts from when a version was replaced, which is normally the date of the next one. If that
    /// next version expires first, its date would be lost with its file. So the date is written down here.
    fn record_expiry(&self, decided: &mut SiteDecisions, numbers: &BTreeSet<u64>) {
        let next_versions = self.versions.iter().skip(1);
        for (version, next) in self.versions.iter().zip(next_versions) {
            let is_partial_copy = version.number == VersionName::PARTIAL;
            let relies_on_next_date = !is_partial_copy && version.replaced_at.is_none();
            if relies_on_next_date && numbers.contains(&next.number) {
                decided.set_replacement(version.number, next.published_at);
            }
        }

        for number in numbers {
            decided.expire(*number);
        }
    }
}
