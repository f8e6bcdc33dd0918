//! What each site is promised: how many of its versions are kept, and for how long.
//!
//! Nearly all sites have the promise of the last run, which the mirror's file holds. That is the *default* promise.
//! Only a site whose promise differs has it in a file of its own.

use std::collections::HashMap;

use sqlx::FromRow;

use super::sql::{Sql, query, query_as, query_scalar, sql};
use super::{Result, SiteId, Write, site_state};
use crate::data::ledger::Key;
use crate::data::ledger::decisions::{MirrorDecisions, SiteDecisions};
use crate::data::ledger::expiry::{Promise, Retention};
use crate::disk::unblock;
use crate::wisp::SiteName;

/// A site, with its promise as the index has it.
#[derive(FromRow)]
struct PromisedSite {
    id: SiteId,
    #[sqlx(flatten)]
    name: SiteName,
    followed: bool,
    #[sqlx(flatten)]
    indexed_promise: Promise,
}

impl PromisedSite {
    /// What becomes of the promise `old` in a run that offers another. A run has no say over a site that it does
    /// not follow.
    fn renewed(&self, old: Promise, offered: Promise, stated: Retention) -> Promise {
        if self.followed {
            old.renewed(offered, stated)
        } else {
            old
        }
    }
}

/// The default promise, as the ledger has it.
pub(super) async fn default_promise(write: &mut Write<'_>) -> Result<Promise> {
    let mirror: MirrorDecisions = write.decided(Key::MIRROR).await?;
    Ok(mirror.retention)
}

/// The statement that reads the default promise as the index has it.
pub(super) fn indexed_default_promise() -> Sql {
    sql!("SELECT keep_versions, keep_daily, keep_within, keep_deleted, was_named FROM retention")
}

/// Promises `retention` to each followed site, with the defaults for this run's targets.
pub(super) async fn set_retention(write: &mut Write<'_>, retention: Retention) -> Result<()> {
    let select = query_scalar(sql!("SELECT NOT EXISTS (SELECT 1 FROM targets WHERE did = '*')"));
    let are_targets_named: bool = select.fetch_one(&mut **write).await?;

    let defaults = if are_targets_named {
        Promise::FOR_NAMED_SITES
    } else {
        Promise::FOR_THE_NETWORK
    };
    renew(write, retention.or(defaults), retention).await
}

/// Stores `retention` as the last run would have done if it had been given those options.
pub(super) async fn amend_retention(write: &mut Write<'_>, retention: Retention) -> Result<()> {
    let defaults = default_promise(write).await?;
    renew(write, retention.or(defaults), retention).await
}

/// Makes `offered` the default promise, and renews each site's. `stated` has the options that the operator gave.
///
/// A site without a promise of its own relies on the default. If the default changes and that site's promise must
/// not, the site is given the promise in its own file.
async fn renew(write: &mut Write<'_>, offered: Promise, stated: Retention) -> Result<()> {
    let old_default = default_promise(write).await?;

    let select = sql!(
        "SELECT id, did, rkey, followed, keep_versions, keep_daily, keep_within, keep_deleted, was_named
         FROM sites"
    );
    let sites: Vec<PromisedSite> = query_as(select).fetch_all(&mut **write).await?;

    let ledger = write.database.ledger.clone();
    let sites_with_files = unblock(move || ledger.subjects(SiteDecisions::DIRECTORY)).await?;

    // The rows to update are grouped by their new promise, so that one statement serves each group.
    let mut rows_to_update = HashMap::<Promise, Vec<SiteId>>::new();
    for site in sites {
        // The index proposes the sites that may change, so a run with the same options reads no site's file.
        let proposed = site.renewed(site.indexed_promise, offered, stated);
        if old_default == offered && proposed == site.indexed_promise {
            continue;
        }

        let key = Key::of_site(&site.name);
        let own_promise = if sites_with_files.contains(&key) {
            let decided: SiteDecisions = write.decided(key).await?;
            decided.retention
        } else {
            None
        };
        let old_promise = own_promise.unwrap_or(old_default);
        let promise = site.renewed(old_promise, offered, stated);

        let promise_if_left_alone = own_promise.unwrap_or(offered);
        if promise != promise_if_left_alone {
            let change = |decided: &mut SiteDecisions| decided.retention = Some(promise);
            write.decide(key, change).await?;
        }
        if promise != site.indexed_promise {
            rows_to_update.entry(promise).or_default().push(site.id);
        }
    }

    for (promise, sites) in rows_to_update {
        site_state::copy_promise(write, &sites, promise).await?;
    }

    let change = |mirror: &mut MirrorDecisions| mirror.retention = offered;
    write.decide(Key::MIRROR, change).await?;
    index_default_promise(write, offered).await
}

/// Copies the default promise to the table `retention`, from which a trigger gives it to each new site.
pub(super) async fn index_default_promise(write: &mut Write<'_>, promise: Promise) -> Result<()> {
    let replace = sql!(
        "DELETE FROM retention;
         INSERT INTO retention (keep_versions, keep_daily, keep_within, keep_deleted, was_named)
         VALUES (?1, ?2, ?3, ?4, ?5)"
    );
    let replace = query(replace)
        .bind(promise.keep_versions)
        .bind(promise.keep_daily)
        .bind(promise.keep_within)
        .bind(promise.keep_deleted)
        .bind(promise.was_named);
    write.run(replace).await?;
    Ok(())
}
