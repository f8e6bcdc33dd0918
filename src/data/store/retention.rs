//! How long versions are kept, and the removal of expired ones.

use std::time::Duration;

use sqlx::{FromRow, query, query_scalar};

use super::columns::{cid_list, json_list};
use super::{Result, Store, Write};
use crate::atproto::Cid;
use crate::clock::{self, MAX_DRIFT, Timestamp, network};

pub(super) const FOR_NAMED_SITES: Kept = Kept { keep_versions: 10, keep_daily: 30, keep_deleted: i64::MAX };
const FOR_THE_NETWORK: Kept = Kept { keep_versions: 2, keep_daily: 0, keep_deleted: 24 * 60 * 60 * 1000 };

/// How much of a site is kept, as the database has it.
#[derive(Clone, Copy, FromRow)]
pub(super) struct Kept {
    pub keep_versions: u32,
    pub keep_daily: u32,
    /// In milliseconds.
    pub keep_deleted: i64,
}

/// Rare, so that an idle daemon does not wear the disk.
const SAVE_NETWORK_TIME_EVERY: Duration = Duration::from_secs(60 * 60);

/// A deleted site expires only once both of these clocks say that its time is up. Either could be wrong,
/// and what has been deleted cannot be brought back. The second gets `MAX_DRIFT` of slack.
#[derive(Clone, Copy)]
struct ExpiryTime {
    system: Timestamp,
    /// The latest date that a server has given.
    confirmed: Timestamp,
}

/// The retention options that the operator has set. `None` means the default, which depends on whether
/// the run has named targets or mirrors the whole network.
#[derive(Clone, Copy, Debug, Default)]
pub struct Retention {
    pub versions: Option<u32>,
    pub daily: Option<u32>,
    pub deleted: Option<Duration>,
}

impl Retention {
    pub fn is_stated(&self) -> bool {
        self.versions.is_some() || self.daily.is_some() || self.deleted.is_some()
    }

    pub(super) fn or(self, defaults: Kept) -> Kept {
        Kept {
            keep_versions: self.versions.unwrap_or(defaults.keep_versions),
            keep_daily: self.daily.unwrap_or(defaults.keep_daily),
            keep_deleted: self.deleted.map_or(defaults.keep_deleted, clock::millis),
        }
    }
}

/// The write transaction of a garbage collection. No build can reserve a blob until it ends.
pub struct GarbageCollection<'a>(pub(super) Write<'a>);

impl Store {
    pub async fn begin_collection(&self) -> Result<GarbageCollection<'_>> {
        self.write().await.map(GarbageCollection)
    }

    pub async fn released_blobs(&self) -> Result<Vec<Cid>> {
        Ok(query_scalar("SELECT cid FROM released_blobs").fetch_all(&self.readers).await?)
    }
}

/// Stores `retention` with each followed site, so that a later run with a shorter default does not delete
/// its history. Only a value that the operator states can shorten a site's retention, and for a site that
/// was once a named target, only in a run that names it again.
pub(super) async fn set_retention(write: &mut Write<'_>, retention: Retention) -> Result<()> {
    let is_named: bool =
        query_scalar("SELECT NOT EXISTS (SELECT 1 FROM targets WHERE did = '*')").fetch_one(&mut **write).await?;
    renew(write, retention, if is_named { FOR_NAMED_SITES } else { FOR_THE_NETWORK }, is_named).await
}

async fn renew(write: &mut Write<'_>, retention: Retention, defaults: Kept, is_named: bool) -> Result<()> {
    let kept = retention.or(defaults);
    let update = "UPDATE retention SET keep_versions = ?1, keep_daily = ?2, keep_deleted = ?3, was_named = ?4;
        UPDATE sites SET was_named = was_named OR ?4,
            keep_versions = iif(?5 AND (?4 OR NOT was_named), ?1, max(keep_versions, ?1)),
            keep_daily = iif(?6 AND (?4 OR NOT was_named), ?2, max(keep_daily, ?2)),
            keep_deleted = iif(?7 AND (?4 OR NOT was_named), ?3, max(keep_deleted, ?3))
        WHERE followed AND (keep_versions, keep_daily, keep_deleted, was_named) <> (?1, ?2, ?3, ?4)";
    let update = query(update).bind(kept.keep_versions).bind(kept.keep_daily).bind(kept.keep_deleted).bind(is_named);
    let update = update.bind(retention.versions.is_some()).bind(retention.daily.is_some());
    write.run(update.bind(retention.deleted.is_some())).await.map(drop)
}

impl GarbageCollection<'_> {
    /// Stores `retention` as the last run would have done if it had been given those options.
    pub async fn set_retention(&mut self, retention: Retention) -> Result<()> {
        let stored = sqlx::query_as("SELECT * FROM retention").fetch_one(&mut *self.0).await?;
        let is_named = query_scalar("SELECT was_named FROM retention").fetch_one(&mut *self.0).await?;
        renew(&mut self.0, retention, stored, is_named).await
    }

    /// Deletes the versions of sites that were deleted long enough ago, and those that are neither among
    /// a site's last nor the last of one of its last days. Returns how many it deleted.
    pub async fn drop_expired(&mut self) -> Result<u64> {
        let (now, write) = (self.expiry_time().await?, &mut self.0);
        let expired = "SELECT s.id FROM sites s JOIN accounts a USING (did) WHERE NOT s.running AND NOT s.served AND NOT s.pinned
             AND min(max(?1 - coalesce(s.deleted_at, a.deleted_at), 0), max(?2 - coalesce(s.deleted_at, a.deleted_at), 0) + ?3)
                 >= s.keep_deleted";
        let expired =
            query_scalar::<_, i64>(expired).bind(now.system).bind(now.confirmed).bind(clock::millis(MAX_DRIFT));
        let expired = json_list(expired.fetch_all(&mut **write).await?);
        let on_expired = |statement: &'static str| query(statement).bind(&expired);
        write
            .run(on_expired("UPDATE sites SET version_id = NULL WHERE id IN (SELECT value FROM json_each(?))"))
            .await?;
        let mut dropped =
            write.run(on_expired("DELETE FROM versions WHERE site_id IN (SELECT value FROM json_each(?))")).await?;
        write.run(on_expired("DELETE FROM blob_uses WHERE site_id IN (SELECT value FROM json_each(?))")).await?;
        // A site's mtime may be in the future. Its row is kept until that time has passed, so that a
        // new site of the same name cannot get the same mtime, and with it the same ETags.
        let forget = "DELETE FROM sites WHERE id IN (SELECT value FROM json_each(?))
             AND deleted_at IS NOT NULL AND NOT stale AND due_at IS NULL AND mtime < unixepoch()";
        write.run(on_expired(forget)).await?;
        self.forget_deleted_accounts(&expired, now).await?;

        let write = &mut self.0;
        // Days are those of UTC.
        let surplus = "DELETE FROM versions WHERE id IN (SELECT id FROM (
                SELECT v.id, version_id, keep_versions, keep_daily,
                    row_number() OVER (PARTITION BY site_id ORDER BY number DESC) AS nth,
                    row_number() OVER (PARTITION BY site_id, published_at / 86400000 ORDER BY number DESC) AS nth_of_its_day,
                    dense_rank() OVER (PARTITION BY site_id ORDER BY published_at / 86400000 DESC) AS nth_day
                FROM sites s JOIN versions v ON v.site_id = s.id
                WHERE s.id IN (SELECT id FROM sites WHERE (SELECT count(*) FROM versions WHERE site_id = sites.id) > keep_versions))
            WHERE id IS NOT version_id AND nth > keep_versions AND (nth_of_its_day > 1 OR nth_day > keep_daily))
            RETURNING site_id";
        let pruned: Vec<i64> = query_scalar(surplus).fetch_all(&mut **write).await?;
        dropped += pruned.len() as u64;
        release_unused_blobs(write, &pruned).await?;
        Ok(dropped)
    }

    /// Also stores the network's time, for a later command that has no network.
    async fn expiry_time(&mut self) -> Result<ExpiryTime> {
        if let Some(now) = network::trusted_now() {
            // A deletion that a wrong clock dated in the future would otherwise be kept until then.
            for correct in [
                "UPDATE sites SET deleted_at = ?1 WHERE deleted_at > ?1 + ?2",
                "UPDATE accounts SET deleted_at = ?1 WHERE deleted_at > ?1 + ?2",
            ] {
                self.0.run(query(correct).bind(now).bind(clock::millis(MAX_DRIFT))).await?;
            }
        }
        let confirmed = match network::now() {
            Some(now) => {
                let save = "UPDATE network_time SET confirmed_at = ?1 WHERE abs(confirmed_at - ?1) > ?2";
                self.0.run(query(save).bind(now).bind(clock::millis(SAVE_NETWORK_TIME_EVERY))).await?;
                now
            }
            None => query_scalar("SELECT confirmed_at FROM network_time").fetch_one(&mut *self.0).await?,
        };
        Ok(ExpiryTime { system: clock::now(), confirmed })
    }

    /// Removes a deleted account's records once all of its sites have expired. The account's row stays,
    /// to record that it is deleted.
    async fn forget_deleted_accounts(&mut self, expired_sites: &str, now: ExpiryTime) -> Result<()> {
        let due = "SELECT id FROM accounts a WHERE deleted_at IS NOT NULL AND rev IS NOT NULL AND NOT running
             AND min(max(?1 - deleted_at, 0), max(?2 - deleted_at, 0) + ?3) >= coalesce(
                 (SELECT max(keep_deleted) FROM sites s WHERE s.did = a.did), (SELECT keep_deleted FROM retention))
             AND NOT EXISTS (SELECT 1 FROM sites s WHERE s.did = a.did AND s.id NOT IN (SELECT value FROM json_each(?4)))";
        let due = query_scalar::<_, i64>(due).bind(now.system).bind(now.confirmed).bind(clock::millis(MAX_DRIFT));
        for id in due.bind(expired_sites).fetch_all(&mut *self.0).await? {
            self.0.run(query("DELETE FROM sites WHERE did = (SELECT did FROM accounts WHERE id = ?)").bind(id)).await?;
            super::records::forget(&mut self.0, id).await?;
        }
        Ok(())
    }

    /// Returns those of `cids` that neither a stored version nor an unfinished build needs.
    pub async fn unused(&mut self, cids: &[Cid]) -> Result<Vec<Cid>> {
        let unused = "SELECT unhex(value) FROM json_each(?)
             WHERE NOT EXISTS (SELECT 1 FROM blob_uses WHERE cid = unhex(value))
               AND NOT EXISTS (SELECT 1 FROM reserved_blobs WHERE cid = unhex(value))";
        Ok(query_scalar(unused).bind(cid_list(cids)).fetch_all(&mut *self.0).await?)
    }

    pub async fn clear_released(&mut self, cids: &[Cid]) -> Result<()> {
        let forget = "DELETE FROM released_blobs WHERE cid IN (SELECT unhex(value) FROM json_each(?))";
        self.0.run(query(forget).bind(cid_list(cids))).await.map(drop)
    }

    /// Commits the transaction. Dropping a `GarbageCollection` without this rolls it back.
    pub async fn commit(self) -> Result<()> {
        self.0.commit().await
    }
}

/// After versions of these sites have been deleted, releases the blobs that only those versions used.
pub(super) async fn release_unused_blobs(write: &mut Write<'_>, site_ids: &[i64]) -> Result<()> {
    let unused = "DELETE FROM blob_uses WHERE site_id IN (SELECT value FROM json_each(?)) AND NOT EXISTS (
        SELECT 1 FROM versions v WHERE v.site_id = blob_uses.site_id AND number >= first AND number <= coalesce(last, number))";
    write.run(query(unused).bind(json_list(site_ids.iter().copied()))).await.map(drop)
}
