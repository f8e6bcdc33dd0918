//! Applies `--keep-deleted`: ends the history of sites that were deleted long enough ago, or whose accounts were.
//!
//! A deleted site goes in stages. Its versions end first, and its row is deleted once nothing needs it. A deleted
//! account's records go when all of its sites have expired.

use sqlx::FromRow;

use super::ending::{end_history, forget_site};
use super::histories::FiledHistory;
use crate::atproto::Did;
use crate::clock::{self, MAX_DRIFT, Timestamp, network};
use crate::data::ledger::Key;
use crate::data::ledger::decisions::{AccountDecisions, SiteDecisions};
use crate::data::ledger::expiry::ExpiryTime;
use crate::data::store::columns::json_list;
use crate::data::store::retention::default_promise;
use crate::data::store::sql::{query_as, query_scalar, sql};
use crate::data::store::{AccountId, Result, SiteId, Write, records};
use crate::wisp::SiteName;

#[derive(FromRow)]
struct DeletedSiteRow {
    id: SiteId,
    #[sqlx(flatten)]
    name: SiteName,
    /// When the site was deleted, or else when its account was.
    deleted_at: Timestamp,
    /// In milliseconds.
    keep_deleted: i64,
    has_versions: bool,
}

#[derive(FromRow)]
struct DeletedAccountRow {
    id: AccountId,
    did: Did,
    deleted_at: Timestamp,
    /// The longest that any of its sites is promised, in milliseconds. If it has no site, this is the default.
    keep_deleted: i64,
}

/// Returns the number of versions that it ended.
pub(super) async fn drop_deleted_sites(write: &mut Write<'_>, now: ExpiryTime) -> Result<u64> {
    // The long number is `i64::MAX`, which means that the site is kept for ever.
    let select = sql!(
        "SELECT s.id, did, rkey, coalesce(s.deleted_at, a.deleted_at) AS deleted_at, keep_deleted,
             EXISTS (SELECT 1 FROM versions WHERE site_id = s.id) AS has_versions
         FROM sites s
         JOIN accounts a USING (did)
         WHERE NOT s.running AND NOT s.served AND NOT s.pinned AND NOT is_erasing
           AND coalesce(s.deleted_at, a.deleted_at) IS NOT NULL
           AND keep_deleted < 9223372036854775807"
    );
    let sites: Vec<DeletedSiteRow> = query_as(select).fetch_all(&mut **write).await?;

    let mut dropped = 0;
    let mut expired_sites = Vec::new();
    for site in sites {
        if !now.has_passed(site.keep_deleted, site.deleted_at) {
            continue;
        }
        if !has_expired_by_ledger(write, &site, now).await? {
            continue;
        }
        if site.has_versions {
            dropped += end_history(write, site.id).await?;
        }
        expired_sites.push(site.id);
    }

    forget_finished_sites(write, &expired_sites).await?;
    forget_deleted_accounts(write, &expired_sites, now).await?;
    Ok(dropped)
}

/// Whether the files, too, say that the site is not pinned and was deleted long enough ago.
async fn has_expired_by_ledger(write: &mut Write<'_>, site: &DeletedSiteRow, now: ExpiryTime) -> Result<bool> {
    let default = default_promise(write).await?;
    let filed = FiledHistory::of(write, site.id, default).await?;
    let account: AccountDecisions = write.decided(Key::of_account(&site.name.did)).await?;

    if filed.decided.pinned.is_some() {
        return Ok(false);
    }
    let site_deleted_at = filed.decided.deletion(filed.newest_number());
    let Some(deleted_at) = site_deleted_at.or(account.status.deleted_at) else {
        return Ok(false);
    };
    Ok(now.has_passed(filed.promise.keep_deleted, deleted_at))
}

/// Deletes the rows of sites that have no history left and are not queued.
async fn forget_finished_sites(write: &mut Write<'_>, expired_sites: &[SiteId]) -> Result<()> {
    // The first case is a deleted site that has expired. Its mtime may be in the future, and its row is kept until
    // that time has passed. Otherwise a new site of the same name could get the same mtime, and with it the same ETags.
    //
    // The second case is a site that was erased, and that nothing follows.
    let select = sql!(
        "SELECT id
         FROM sites s
         WHERE due_at IS NULL AND (
             (id IN (SELECT value FROM json_each(?))
                 AND deleted_at IS NOT NULL
                 AND NOT needs_build
                 AND mtime < unixepoch())
             OR (epoch > 0
                 AND NOT followed AND NOT served AND NOT running AND NOT is_erasing
                 AND NOT EXISTS (SELECT 1 FROM versions WHERE site_id = s.id)))"
    );
    let expired_list = json_list(expired_sites.iter().copied());
    let select = query_scalar(select).bind(expired_list);
    let finished_sites: Vec<SiteId> = select.fetch_all(&mut **write).await?;

    for site in finished_sites {
        forget_site(write, site).await?;
    }
    Ok(())
}

/// Removes a deleted account's records once all of its sites have expired. The account's row stays,
/// to record that it is deleted.
async fn forget_deleted_accounts(write: &mut Write<'_>, expired_sites: &[SiteId], now: ExpiryTime) -> Result<()> {
    // These are the deleted accounts that still have a listing or a site, and have no site that has yet to expire.
    let select = sql!(
        "SELECT id, did, deleted_at,
             coalesce(
                 (SELECT max(keep_deleted) FROM sites s WHERE s.did = a.did),
                 (SELECT keep_deleted FROM retention)) AS keep_deleted
         FROM accounts a
         WHERE deleted_at IS NOT NULL
           AND NOT running
           AND (rev IS NOT NULL OR EXISTS (SELECT 1 FROM sites s WHERE s.did = a.did))
           AND NOT EXISTS (
               SELECT 1 FROM sites s WHERE s.did = a.did AND s.id NOT IN (SELECT value FROM json_each(?)))"
    );
    let expired_list = json_list(expired_sites.iter().copied());
    let select = query_as(select).bind(expired_list);
    let accounts: Vec<DeletedAccountRow> = select.fetch_all(&mut **write).await?;

    for account in accounts {
        if !now.has_passed(account.keep_deleted, account.deleted_at) {
            continue;
        }

        let select = query_scalar(sql!("SELECT id FROM sites WHERE did = ?")).bind(&account.did);
        let sites: Vec<SiteId> = select.fetch_all(&mut **write).await?;
        for site in sites {
            forget_site(write, site).await?;
        }
        records::forget(write, account.id).await?;
    }
    Ok(())
}

/// Moves to the present each deletion that a wrong clock dated in the future. What was deleted would otherwise be
/// kept until then.
pub(super) async fn correct_future_deletions(write: &mut Write<'_>) -> Result<()> {
    // An earlier date shortens the time for which history is kept, so only a trusted server may give it.
    let Some(now) = network::trusted_now() else {
        return Ok(());
    };
    let latest_plausible = now.saturating_add(clock::millis(MAX_DRIFT));

    let select = query_scalar(sql!("SELECT id FROM sites WHERE deleted_at > ?")).bind(latest_plausible);
    let sites: Vec<SiteId> = select.fetch_all(&mut **write).await?;
    for site in sites {
        let correct_date = |decided: &mut SiteDecisions| {
            decided.deleted_at = decided.deleted_at.map(|time| time.min(now));
        };
        write.decide_site(site, correct_date).await?;
    }

    let correct = sql!(
        "UPDATE accounts
         SET deleted_at = ?
         WHERE deleted_at > ? AND pds_status = 'deleted'
         RETURNING did"
    );
    let correct = query_scalar(correct).bind(now).bind(latest_plausible);
    let corrected_accounts: Vec<Did> = correct.fetch_all(&mut **write).await?;
    for did in corrected_accounts {
        write.save_what_hides(&did).await?;
    }
    Ok(())
}
