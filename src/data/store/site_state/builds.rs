//! What a build changes in its site's row, in the order in which it happens.

use std::collections::BTreeSet;

use sqlx::FromRow;

use crate::atproto::Cid;
use crate::clock::{Steady, network};
use crate::data::store::columns::{cid_list, json_list, signed};
use crate::data::store::sql::{Sql, query, query_as, query_scalar, sql};
use crate::data::store::{BuildOutcome, BuiltTree, ChangeId, Result, SiteId, Write};

/// The statement with which `Queues::claim` starts every site that is due.
pub fn claim_due() -> Sql {
    sql!("UPDATE sites SET running = 1, due_at = NULL WHERE running = 0 AND due_at <= ? AND attempts < ? RETURNING id")
}

/// Like [`claim_due`], with a third parameter for how many sites to claim at most.
pub fn claim_some_due() -> Sql {
    sql!(
        "UPDATE sites
         SET running = 1, due_at = NULL
         WHERE id IN (SELECT id FROM sites WHERE running = 0 AND due_at <= ? AND attempts < ? LIMIT ?)
         RETURNING id"
    )
}

/// Marks a site as running for `import`, which takes the builder's place.
pub async fn claim_for_import(write: &mut Write<'_>, site: SiteId) -> Result<()> {
    let claim = sql!("UPDATE sites SET running = 1, due_at = NULL WHERE id = ?");
    write.run(query(claim).bind(site)).await?;
    Ok(())
}

/// Counts `size` towards the account's quota, and protects `blobs` from garbage collection, while a version is
/// being built. It replaces the site's last reservation.
pub async fn reserve(write: &mut Write<'_>, site: SiteId, blobs: &BTreeSet<Cid>, size: u64) -> Result<()> {
    // A blob of the newest version is protected already, and most deploys change few files.
    let reserve = sql!(
        "DELETE FROM reserved_blobs WHERE site_id = ?1;
         INSERT INTO reserved_blobs (site_id, cid) SELECT ?1, unhex(value) FROM json_each(?2)
         WHERE NOT EXISTS (SELECT 1 FROM blob_uses WHERE site_id = ?1 AND cid = unhex(value) AND last IS NULL);
         UPDATE sites SET reserved_size = ?3 WHERE id = ?1"
    );
    // Zero means that nothing is reserved, and an empty site must still count as one of the account's sites.
    let size = signed(size.max(1));
    write
        .run(query(reserve).bind(site).bind(cid_list(blobs)).bind(size))
        .await?;
    Ok(())
}

/// Gives back what [`reserve`] took.
pub async fn release_reservation(write: &mut Write<'_>, site: SiteId) -> Result<()> {
    let release = sql!(
        "DELETE FROM reserved_blobs WHERE site_id = ?1;
         UPDATE sites SET reserved_size = 0 WHERE id = ?1"
    );
    write.run(query(release).bind(site)).await?;
    Ok(())
}

/// Records the directory that is about to be served. Records nothing, and returns false, if the site has been
/// queued again since its build started.
pub async fn record_tree(write: &mut Write<'_>, site: SiteId, tree: &BuiltTree) -> Result<bool> {
    let record = sql!(
        "REPLACE INTO trees (site_id, number, accounts, warnings, content)
         SELECT id, ?2, ?3, ?4, ?5 FROM sites WHERE id = ?1 AND due_at IS NULL;
         UPDATE sites SET mtime = ?6, cost = ?7, gzip_size = ?8, files_size = ?8 + ?9, served_rules = ?10
         WHERE id = ?1 AND due_at IS NULL"
    );
    let inventory = &tree.content.inventory;
    let warnings = json_list(tree.warnings.iter().map(String::as_str));
    let record = tree
        .content
        .bind(query(record), site, warnings)?
        .bind(tree.mtime)
        .bind(signed(tree.cost))
        .bind(signed(inventory.gzip_size()))
        .bind(signed(inventory.size()))
        .bind(&tree.rules);

    let changed_rows = write.run(record).await?;
    Ok(changed_rows > 0)
}

/// Records whether the site has a directory in `sites/`. If that directory is not the one that was last announced,
/// this also logs a change, and returns its id.
///
/// Each directory has its own mtime, so `announced_mtime` names the announced one. It is 0 for none.
pub async fn record_served(write: &mut Write<'_>, site: SiteId, is_served: bool) -> Result<Option<ChangeId>> {
    // A request to hash the files stays if the site has been queued again, since it may have come after this build
    // had looked at them.
    let record = sql!(
        "UPDATE sites SET served = ?2, needs_hashing = needs_hashing AND due_at IS NOT NULL,
             announced_version = iif(?2, (SELECT number FROM trees WHERE site_id = ?1), announced_version)
         WHERE id = ?1;
         INSERT INTO changes (did, rkey, is_published, version, happened_at)
         SELECT did, rkey, ?2, announced_version, ?3 FROM sites
         WHERE id = ?1 AND announced_mtime <> iif(?2, mtime, 0) RETURNING id;
         UPDATE sites SET announced_mtime = iif(?2, mtime, 0) WHERE id = ?1"
    );
    let record = query_scalar(record).bind(site).bind(is_served).bind(network::date());

    // Stopping at the first row would leave the last statement unrun.
    let logged: Vec<ChangeId> = record.fetch_all(&mut **write).await?;
    Ok(logged.first().copied())
}

/// Makes the site's next build hash the served files, instead of trusting their size and mtime.
pub async fn request_hashing(write: &mut Write<'_>, site: SiteId) -> Result<()> {
    let request = sql!("UPDATE sites SET needs_hashing = version_id IS NOT NULL WHERE id = ?");
    write.run(query(request).bind(site)).await?;
    Ok(())
}

/// What the row said when its build ended.
#[derive(FromRow)]
pub struct EndedBuild {
    /// The site was queued again during the build, so the build's outcome is out of date.
    pub is_superseded: bool,
    /// The site's file of decisions may record a deletion. If this is false, that file need not be read.
    pub may_count_as_deleted: bool,
}

/// Marks the site as no longer running.
pub async fn end_build(write: &mut Write<'_>, site: SiteId) -> Result<EndedBuild> {
    let end = sql!(
        "UPDATE sites SET running = 0, waiting = 0 WHERE id = ?
         RETURNING due_at IS NOT NULL AS is_superseded,
             deleted_at IS NOT NULL OR retracted_up_to > 0 OR epoch > 0 AS may_count_as_deleted"
    );
    Ok(query_as(end).bind(site).fetch_one(&mut **write).await?)
}

/// Leaves the site idle, queued or waiting, as the outcome of its build asks.
pub async fn record_outcome(write: &mut Write<'_>, site: SiteId, outcome: &BuildOutcome) -> Result<()> {
    let update = match outcome {
        BuildOutcome::Current | BuildOutcome::Deleted => query(sql!(
            "UPDATE sites SET needs_build = 0, attempts = 0, error = NULL WHERE id = ?"
        )),
        // While the site still needs a build, its error says why it has not had one.
        BuildOutcome::Skipped => query(sql!(
            "UPDATE sites SET attempts = 0, error = iif(needs_build, error, NULL) WHERE id = ?"
        )),
        BuildOutcome::Settling(until) => query(sql!("UPDATE sites SET due_at = ? WHERE id = ?")).bind(until),
        BuildOutcome::Waiting { error, .. } => query(sql!(
            "UPDATE sites SET waiting = 1, error = ?, error_is_local = 0 WHERE id = ?"
        ))
        .bind(error),
        BuildOutcome::Failed {
            failure,
            attempts,
            retry_at,
            ..
        } => {
            let fail = sql!(
                "UPDATE sites SET needs_build = 1, error = ?, error_is_local = ?, attempts = ?, due_at = ?
                 WHERE id = ?"
            );
            query(fail)
                .bind(&failure.message)
                .bind(failure.is_local)
                .bind(attempts)
                .bind(retry_at)
        }
    };
    write.run(update.bind(site)).await?;
    Ok(())
}

/// The statement with which `Queues::release` queues a site whose build ended without recording an outcome.
pub fn release() -> Sql {
    sql!(
        "UPDATE sites SET running = 0, attempts = max(attempts + 1, ?), error = ?, error_is_local = ?,
         due_at = coalesce(due_at, ?) WHERE id = ?"
    )
}

/// Makes due at once every site that the last process left running or queued.
pub async fn resume_builds(write: &mut Write<'_>) -> Result<()> {
    let resume = sql!("UPDATE sites SET running = 0, due_at = ? WHERE running OR due_at IS NOT NULL");
    write.run(query(resume).bind(Steady::AT_ONCE)).await?;
    Ok(())
}

/// The statement with which `Queues::reset_attempts` gives the sites new tries for a new `sync`.
pub fn reset_attempts() -> Sql {
    sql!(
        "UPDATE sites SET attempts = iif(attempts >= ? AND error IS NOT NULL AND NOT error_is_local, ?, 0)
         WHERE attempts > 0"
    )
}
