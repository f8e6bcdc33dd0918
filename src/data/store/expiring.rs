//! Ends the versions that retention no longer keeps.
//!
//! That cannot be undone, and one flipped bit in the database could ask for it. So the index only proposes the sites
//! to look at, and the ledger decides from its own dates, pins and promises. An ended version is recorded in its
//! site's decisions and leaves the index. `garbage` removes its file and its blobs later.

use std::collections::BTreeSet;
use std::time::Duration;

use sqlx::FromRow;

use super::columns::{json_list, signed};
use super::site_state;
use super::sql::{query, query_as, query_scalar, sql};
use super::{AccountId, Result, SiteId, Write};
use crate::atproto::Did;
use crate::clock::{self, MAX_DRIFT, Timestamp, network};
use crate::data::ledger::decisions::{AccountDecisions, MirrorDecisions, SiteDecisions};
use crate::data::ledger::expiry::{self, Dated, ExpiryTime, Promise};
use crate::data::ledger::{Key, Ledger, VersionName, if_sound};
use crate::disk::{DiskError, unblock};
use crate::wisp::SiteName;

/// Rare, so that an idle daemon does not wear the disk.
const SAVE_NETWORK_TIME_EVERY: Duration = Duration::from_secs(60 * 60);

/// A site's history, as the index has it.
pub(super) struct IndexedHistory {
    pub promise: Promise,
    pinned: Option<u64>,
    versions: Vec<Dated>,
}

impl IndexedHistory {
    pub(super) async fn of(write: &mut Write<'_>, site: SiteId) -> Result<Self> {
        #[derive(FromRow)]
        struct Row {
            #[sqlx(flatten)]
            promise: Promise,
            pinned: Option<u64>,
        }
        let select = sql!(
            "SELECT keep_versions, keep_daily, keep_within, keep_deleted, was_named,
            (SELECT number FROM versions v WHERE v.id = version_id AND pinned) AS pinned FROM sites WHERE id = ?"
        );
        let Row { promise, pinned } = query_as(select).bind(site).fetch_one(&mut **write).await?;
        let select = sql!("SELECT number, published_at, replaced_at FROM versions WHERE site_id = ? ORDER BY number");
        let versions = query_as(select).bind(site).fetch_all(&mut **write).await?;
        Ok(Self {
            promise,
            pinned,
            versions,
        })
    }

    pub(super) fn expired(&self, now: ExpiryTime) -> BTreeSet<u64> {
        expiry::expired(&self.versions, self.promise, self.pinned, now)
    }
}

/// A site's history, as the ledger has it.
pub(super) struct FiledHistory {
    pub decided: SiteDecisions,
    pub promise: Promise,
    /// The versions whose dates can be read, oldest first.
    versions: Vec<Dated>,
}

impl FiledHistory {
    /// `default` is the promise in the mirror's file.
    pub(super) async fn of(write: &mut Write<'_>, site: SiteId, default: Promise) -> Result<Self> {
        let key = write.key_of(site).await?;
        let decided: SiteDecisions = write.decided(key).await?;
        let ledger = write.database.ledger.clone();
        Ok(unblock(move || Self::read(&ledger, key, decided, default)).await?)
    }

    fn read(ledger: &Ledger, site: Key, decided: SiteDecisions, default: Promise) -> Result<Self, DiskError> {
        let mut versions = Vec::new();
        for name in ledger.versions_of(site)? {
            if !decided.is_gone(name)
                && let Some(summary) = if_sound(ledger.summary(name))?
            {
                let replaced_at = decided.replacement_of(name.number);
                versions.push(Dated {
                    number: name.number,
                    published_at: summary.published_at,
                    replaced_at,
                });
            }
        }
        Ok(Self {
            promise: decided.retention.unwrap_or(default),
            decided,
            versions,
        })
    }

    pub(super) fn newest_number(&self) -> u64 {
        self.versions.last().map_or(0, |version| version.number)
    }

    /// Whether the version is pinned, or is the newest of a site that has not been deleted.
    pub(super) fn is_served_or_next(&self, number: u64) -> bool {
        let is_newest = number >= self.newest_number() && number > self.decided.retracted_up_to;
        is_newest || self.decided.pinned == Some(number) || self.decided.confirmed == Some(number)
    }

    /// Those of the index's proposals that the files agree with.
    fn agree_to(&self, proposed: &BTreeSet<u64>, now: ExpiryTime) -> BTreeSet<u64> {
        let expired = expiry::expired(&self.versions, self.promise, self.decided.pinned, now);
        let is_agreed = |number: &u64| {
            if self.versions.iter().any(|version| version.number == *number) {
                return expired.contains(number);
            }
            // A file that is lost or damaged cannot speak for itself. It goes once enough sound ones follow it.
            let newer = self.versions.iter().filter(|version| version.number > *number).count();
            newer >= self.promise.keep_versions as usize && self.decided.pinned != Some(*number)
        };
        proposed.iter().copied().filter(is_agreed).collect()
    }

    /// Ends these versions of the site.
    pub(super) async fn expire(&self, write: &mut Write<'_>, site: SiteId, numbers: &BTreeSet<u64>) -> Result<()> {
        let record = |decided: &mut SiteDecisions| {
            // The date of an expired version is when the one before it was replaced, which must not be forgotten.
            for (version, next) in self.versions.iter().zip(self.versions.iter().skip(1)) {
                let is_numbered = version.number != VersionName::PARTIAL;
                if is_numbered && numbers.contains(&next.number) && version.replaced_at.is_none() {
                    decided.set_replacement(version.number, next.published_at);
                }
            }
            for number in numbers {
                decided.expire(*number);
            }
        };
        let key = write.key_of(site).await?;
        let decided = write.decide(key, record).await?;
        drop_versions(write, site, numbers).await?;
        release_files(
            write,
            numbers.iter().map(|&number| VersionName {
                site: key,
                epoch: decided.epoch,
                number,
            }),
        )
        .await?;
        write.index_site(site, &decided).await
    }
}

/// Ends the versions that nothing keeps. Returns how many there were.
pub(super) async fn drop_expired(write: &mut Write<'_>) -> Result<u64> {
    correct_future_deletions(write).await?;
    let now = expiry_time(write).await?;
    let mut dropped = drop_deleted_sites(write, now).await?;

    let crowded = sql!(
        "SELECT id FROM sites s WHERE (SELECT count(*) FROM versions WHERE site_id = s.id) > keep_versions
        OR EXISTS (SELECT 1 FROM versions WHERE site_id = s.id AND number = 0)"
    );
    let mut default = None;
    for site in query_scalar::<SiteId>(crowded).fetch_all(&mut **write).await? {
        let proposed = IndexedHistory::of(write, site).await?.expired(now);
        if proposed.is_empty() {
            continue;
        }
        let default = match default {
            Some(known) => known,
            None => *default.insert(default_promise(write).await?),
        };
        let filed = FiledHistory::of(write, site, default).await?;
        let agreed = filed.agree_to(&proposed, now);
        if !agreed.is_empty() {
            filed.expire(write, site, &agreed).await?;
            dropped += agreed.len() as u64;
        }
    }
    Ok(dropped)
}

pub(super) async fn default_promise(write: &mut Write<'_>) -> Result<Promise> {
    Ok(write.decided::<MirrorDecisions>(Key::MIRROR).await?.retention)
}

/// Ends the history of the sites that were deleted long enough ago, or whose accounts were. Returns the number of versions.
async fn drop_deleted_sites(write: &mut Write<'_>, now: ExpiryTime) -> Result<u64> {
    #[derive(FromRow)]
    struct Row {
        id: SiteId,
        #[sqlx(flatten)]
        name: SiteName,
        deleted_at: Timestamp,
        keep_deleted: i64,
        has_versions: bool,
    }
    let select = sql!("SELECT s.id, did, rkey, coalesce(s.deleted_at, a.deleted_at) AS deleted_at, keep_deleted,
            EXISTS (SELECT 1 FROM versions WHERE site_id = s.id) AS has_versions
        FROM sites s JOIN accounts a USING (did) WHERE NOT s.running AND NOT s.served AND NOT s.pinned AND NOT is_erasing
            AND coalesce(s.deleted_at, a.deleted_at) IS NOT NULL AND keep_deleted < 9223372036854775807");
    let mut dropped = 0;
    let mut expired = Vec::new();
    for site in query_as::<Row>(select).fetch_all(&mut **write).await? {
        if !now.has_passed(site.keep_deleted, site.deleted_at) {
            continue;
        }
        let default = default_promise(write).await?;
        let filed = FiledHistory::of(write, site.id, default).await?;
        let account: AccountDecisions = write.decided(Key::of_account(&site.name.did)).await?;
        let deleted_at = filed
            .decided
            .deletion(filed.newest_number())
            .or(account.status.deleted_at);
        let is_due = deleted_at.is_some_and(|time| now.has_passed(filed.promise.keep_deleted, time));
        if !is_due || filed.decided.pinned.is_some() {
            continue;
        }
        if site.has_versions {
            dropped += end_history(write, site.id).await?;
        }
        expired.push(site.id);
    }

    // A site's mtime may be in the future. Its row is kept until that time has passed, so that a
    // new site of the same name cannot get the same mtime, and with it the same ETags. The row of a site that
    // was erased, and that nothing follows, goes too.
    let finished = sql!(
        "SELECT id FROM sites s WHERE due_at IS NULL AND (
        (id IN (SELECT value FROM json_each(?)) AND deleted_at IS NOT NULL AND NOT needs_build AND mtime < unixepoch())
        OR (epoch > 0 AND NOT followed AND NOT served AND NOT running AND NOT is_erasing
            AND NOT EXISTS (SELECT 1 FROM versions WHERE site_id = s.id)))"
    );
    let finished = query_scalar(finished).bind(json_list(expired.iter().copied()));
    for site in finished.fetch_all(&mut **write).await? {
        forget_site(write, site).await?;
    }
    forget_deleted_accounts(write, &expired, now).await?;
    Ok(dropped)
}

/// Removes a deleted account's records once all of its sites have expired. The account's row stays,
/// to record that it is deleted.
async fn forget_deleted_accounts(write: &mut Write<'_>, expired_sites: &[SiteId], now: ExpiryTime) -> Result<()> {
    #[derive(FromRow)]
    struct Row {
        id: AccountId,
        did: Did,
        deleted_at: Timestamp,
        keep_deleted: i64,
    }
    let select = sql!("SELECT id, did, deleted_at, coalesce((SELECT max(keep_deleted) FROM sites s WHERE s.did = a.did),
            (SELECT keep_deleted FROM retention)) AS keep_deleted
        FROM accounts a WHERE deleted_at IS NOT NULL AND NOT running
            AND (rev IS NOT NULL OR EXISTS (SELECT 1 FROM sites s WHERE s.did = a.did))
            AND NOT EXISTS (SELECT 1 FROM sites s WHERE s.did = a.did AND s.id NOT IN (SELECT value FROM json_each(?)))");
    let select = query_as::<Row>(select).bind(json_list(expired_sites.iter().copied()));
    for account in select.fetch_all(&mut **write).await? {
        if !now.has_passed(account.keep_deleted, account.deleted_at) {
            continue;
        }
        let sites = query_scalar(sql!("SELECT id FROM sites WHERE did = ?")).bind(&account.did);
        for site in sites.fetch_all(&mut **write).await? {
            forget_site(write, site).await?;
        }
        super::records::forget(write, account.id).await?;
    }
    Ok(())
}

/// Ends all of a site's versions. Returns how many the index had.
pub(super) async fn end_history(write: &mut Write<'_>, site: SiteId) -> Result<u64> {
    let key = write.key_of(site).await?;
    let newest = write.newest(site).await?.map_or(0, |newest| newest.number);
    let start_epoch = |decided: &mut SiteDecisions| {
        let deleted_at = decided.deletion(newest);
        decided.start_epoch();
        decided.deleted_at = deleted_at;
    };
    let decided = write.decide(key, start_epoch).await?;
    let dropped = drop_all_versions(write, site).await?;
    let ledger = write.database.ledger.clone();
    release_files(write, unblock(move || ledger.versions_of(key)).await?).await?;
    write.index_site(site, &decided).await?;
    Ok(dropped)
}

/// Deletes the row of a site that has no version left. Its file stays, to record that those are gone.
pub(super) async fn forget_site(write: &mut Write<'_>, site: SiteId) -> Result<()> {
    let key = write.key_of(site).await?;
    let start_afresh = |decided: &mut SiteDecisions| {
        decided.retention = None;
        decided.deleted_at = None;
    };
    write.decide(key, start_afresh).await?;
    site_state::delete(write, site).await
}

/// Takes versions out of the index, and releases the blobs that only they used.
pub(super) async fn drop_versions(write: &mut Write<'_>, site: SiteId, numbers: &BTreeSet<u64>) -> Result<()> {
    site_state::clear_last_good(write, site, Some(numbers)).await?;
    let delete = sql!(
        "DELETE FROM versions WHERE site_id = ?1 AND number IN (SELECT value FROM json_each(?2));
        DELETE FROM blob_uses WHERE site_id = ?1 AND NOT EXISTS (
            SELECT 1 FROM versions WHERE site_id = ?1 AND number >= first AND number <= coalesce(last, number))"
    );
    let numbers = json_list(numbers.iter().copied().map(signed));
    write.run(query(delete).bind(site).bind(numbers)).await.map(drop)
}

/// Like [`drop_versions`], for all of a site's. Returns how many there were.
pub(super) async fn drop_all_versions(write: &mut Write<'_>, site: SiteId) -> Result<u64> {
    site_state::clear_last_good(write, site, None).await?;
    let clear = sql!(
        "DELETE FROM trees WHERE site_id = ?1;
        DELETE FROM blob_uses WHERE site_id = ?1"
    );
    write.run(query(clear).bind(site)).await?;
    write
        .run(query(sql!("DELETE FROM versions WHERE site_id = ?")).bind(site))
        .await
}

/// Proposes version files for removal.
pub(super) async fn release_files(write: &mut Write<'_>, names: impl IntoIterator<Item = VersionName>) -> Result<()> {
    let names = json_list(names.into_iter().map(|name| name.to_string()));
    let release = sql!("INSERT OR IGNORE INTO released_versions (name) SELECT value FROM json_each(?)");
    write.run(query(release).bind(names)).await.map(drop)
}

/// Also stores the network's time, for a later command that has no network.
pub(super) async fn expiry_time(write: &mut Write<'_>) -> Result<ExpiryTime> {
    let confirmed = match network::now() {
        Some(now) => {
            let save = sql!("UPDATE network_time SET confirmed_at = ?1 WHERE abs(confirmed_at - ?1) > ?2");
            write
                .run(query(save).bind(now).bind(clock::millis(SAVE_NETWORK_TIME_EVERY)))
                .await?;
            now
        }
        None => {
            query_scalar(sql!("SELECT confirmed_at FROM network_time"))
                .fetch_one(&mut **write)
                .await?
        }
    };
    Ok(ExpiryTime {
        system: clock::now(),
        confirmed,
    })
}

/// A deletion that a wrong clock dated in the future would otherwise be kept until then.
async fn correct_future_deletions(write: &mut Write<'_>) -> Result<()> {
    let Some(now) = network::trusted_now() else {
        return Ok(());
    };
    let future = now.saturating_add(clock::millis(MAX_DRIFT));
    let sites = query_scalar(sql!("SELECT id FROM sites WHERE deleted_at > ?")).bind(future);
    for site in sites.fetch_all(&mut **write).await? {
        write
            .decide_site(site, |site| site.deleted_at = site.deleted_at.map(|time| time.min(now)))
            .await?;
    }
    let correct =
        sql!("UPDATE accounts SET deleted_at = ? WHERE deleted_at > ? AND pds_status = 'deleted' RETURNING did");
    for did in query_scalar::<Did>(correct)
        .bind(now)
        .bind(future)
        .fetch_all(&mut **write)
        .await?
    {
        write.save_what_hides(&did).await?;
    }
    Ok(())
}
