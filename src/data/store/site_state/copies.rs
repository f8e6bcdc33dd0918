//! The columns of `sites` that repeat a fact from the ledger, or follow from the targets and the patterns.
//!
//! They exist so that one query can find sites by those facts. Each function here makes some of them agree with
//! their source again. None of them queues a site.

use std::collections::BTreeSet;

use crate::atproto::Did;
use crate::data::ledger::decisions::{Newest, SiteDecisions};
use crate::data::ledger::expiry::Promise;
use crate::data::ledger::version::Summary;
use crate::data::store::columns::{json_list, signed};
use crate::data::store::sql::{query, query_scalar, sql};
use crate::data::store::{Result, SiteId, VersionId, Write};

/// Copies a site's decisions, apart from its retention, and works out its last good version from them.
pub async fn copy_decisions(
    write: &mut Write<'_>,
    site: SiteId,
    decided: &SiteDecisions,
    newest: Option<Newest>,
) -> Result<()> {
    let newest_number = newest.map_or(0, |newest| newest.number);
    let replacement_times = serde_json::json!(decided.replaced_at).to_string();
    let copy = sql!(
        "UPDATE sites SET epoch = ?2, is_erasing = ?3, pinned = ?4, deleted_at = ?5, retracted_up_to = ?6,
             version_id = (SELECT id FROM versions WHERE site_id = ?1 AND number = ?7) WHERE id = ?1;
         UPDATE versions SET replaced_at = (SELECT value FROM json_each(?8) WHERE key = CAST(number AS TEXT))
         WHERE site_id = ?1"
    );
    let copy = query(copy)
        .bind(site)
        .bind(signed(decided.epoch))
        .bind(decided.is_erasing)
        .bind(decided.pinned.is_some())
        .bind(decided.deletion(newest_number))
        .bind(signed(decided.retracted_up_to))
        .bind(decided.current(newest).map(signed))
        .bind(replacement_times);
    write.run(copy).await?;
    Ok(())
}

/// Copies how much of these sites' history is kept.
pub async fn copy_promise(write: &mut Write<'_>, sites: &[SiteId], promise: Promise) -> Result<()> {
    let copy = sql!(
        "UPDATE sites SET keep_versions = ?, keep_daily = ?, keep_within = ?, keep_deleted = ?, was_named = ?
         WHERE id IN (SELECT value FROM json_each(?))"
    );
    let copy = query(copy)
        .bind(promise.keep_versions)
        .bind(promise.keep_daily)
        .bind(promise.keep_within)
        .bind(promise.keep_deleted)
        .bind(promise.was_named)
        .bind(json_list(sites.iter().copied()));
    write.run(copy).await?;
    Ok(())
}

/// Copies the epoch of a version that is not the site's newest.
pub async fn copy_epoch(write: &mut Write<'_>, site: SiteId, epoch: u64) -> Result<()> {
    let copy = sql!("UPDATE sites SET epoch = ? WHERE id = ?");
    write.run(query(copy).bind(signed(epoch)).bind(site)).await?;
    Ok(())
}

/// Makes a site's newest version its last good one.
///
/// A pinned site keeps the version that it has. The site is left with none if the new version came in as withdrawn,
/// is from before the site's deletion, or is about to be erased.
pub async fn adopt_newest_version(
    write: &mut Write<'_>,
    site: SiteId,
    version: VersionId,
    summary: &Summary,
) -> Result<()> {
    let adopt = sql!(
        "UPDATE sites SET
             epoch = ?4,
             deleted_at = iif(?3 > retracted_up_to, NULL, deleted_at),
             version_id = iif(pinned, version_id, iif(?5 OR is_erasing OR ?3 <= retracted_up_to, NULL, ?2)),
             cost = iif(pinned, cost, ?6),
             files_size = iif(pinned, files_size, ?6)
         WHERE id = ?1"
    );
    let adopt = query(adopt)
        .bind(site)
        .bind(version)
        .bind(signed(summary.number))
        .bind(signed(summary.epoch))
        .bind(summary.withdrawn)
        .bind(signed(summary.size));
    write.run(adopt).await?;
    Ok(())
}

/// Leaves the site with no last good version, if that is among the versions whose rows are about to be deleted.
/// `ending` has their numbers, or is `None` for all of them.
pub async fn clear_last_good(write: &mut Write<'_>, site: SiteId, ending: Option<&BTreeSet<u64>>) -> Result<()> {
    let clear = sql!(
        "UPDATE sites SET version_id = NULL WHERE id = ?1 AND (?2 IS NULL
         OR (SELECT number FROM versions v WHERE v.id = version_id) IN (SELECT value FROM json_each(?2)))"
    );
    let numbers = ending.map(|numbers| json_list(numbers.iter().copied().map(signed)));
    write.run(query(clear).bind(site).bind(numbers)).await?;
    Ok(())
}

/// Works out which sites the stored targets cover.
pub async fn match_targets(write: &mut Write<'_>) -> Result<()> {
    // Only the rows that change are written, since a mirror of the whole network does this at each start.
    let update = sql!(
        "UPDATE sites SET followed = NOT followed WHERE followed <> EXISTS (
         SELECT 1 FROM targets t WHERE t.did IN ('*', sites.did) AND t.rkey IN ('*', sites.rkey))"
    );
    write.run(query(update)).await?;
    Ok(())
}

/// Stops following these sites, until [`match_targets`] next runs.
pub async fn unfollow(write: &mut Write<'_>, sites: &[SiteId]) -> Result<()> {
    let update = sql!("UPDATE sites SET followed = 0 WHERE id IN (SELECT value FROM json_each(?))");
    write.run(query(update).bind(json_list(sites.iter().copied()))).await?;
    Ok(())
}

/// Clears `needs_build` of the sites that nothing follows and whose account has no listing, as after a rebuild.
/// They are not waiting for their records. If those are ever listed, that queues them.
pub async fn settle_unfollowed(write: &mut Write<'_>) -> Result<()> {
    let settle = sql!(
        "UPDATE sites SET needs_build = 0 WHERE needs_build AND NOT followed AND error IS NULL
         AND (SELECT rev IS NULL FROM accounts WHERE did = sites.did)"
    );
    write.run(query(settle)).await?;
    Ok(())
}

/// Works out which `--exclude` pattern leaves out each site of an account, or with `None` of all accounts. Returns
/// the sites for which the answer has changed.
///
/// No pattern applies to a site that the operator has named as a target, or has given a host name.
pub async fn match_exclusions(write: &mut Write<'_>, did: Option<&Did>) -> Result<Vec<SiteId>> {
    // Every DID sorts between '' and 'e'. Written as a range, the condition can use the index.
    let update = sql!(
        "UPDATE sites SET excluded_by = found.pattern
         FROM (SELECT s.id, (
                 SELECT min(pattern) FROM exclusions
                 WHERE (s.did || '/' || s.rkey GLOB pattern
                        OR a.handle || '/' || s.rkey GLOB pattern
                        OR a.claimed_handle || '/' || s.rkey GLOB pattern)
                   AND NOT EXISTS (SELECT 1 FROM targets t WHERE t.did = s.did AND t.rkey = s.rkey)
                   AND NOT EXISTS (SELECT 1 FROM hostnames h WHERE h.did = s.did AND h.rkey = s.rkey)) AS pattern
               FROM accounts a JOIN sites s USING (did)
               WHERE a.did BETWEEN coalesce(?1, '') AND coalesce(?1, 'e')) AS found
         WHERE sites.id = found.id AND excluded_by IS NOT found.pattern
         RETURNING id"
    );
    Ok(query_scalar(update).bind(did).fetch_all(&mut **write).await?)
}
