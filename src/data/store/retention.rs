//! What each site is promised: how many of its versions are kept, and for how long.
//!
//! Nearly all sites have the promise of the last run, which the mirror's file holds. Only a site whose promise
//! differs has it in a file of its own.

use std::collections::HashMap;

use sqlx::FromRow;

use super::site_state;
use super::sql::{query, query_as, query_scalar, sql};
use super::{Result, SiteId, Write};
use crate::data::ledger::Key;
use crate::data::ledger::decisions::{MirrorDecisions, SiteDecisions};
use crate::data::ledger::expiry::{Promise, Retention};
use crate::disk::unblock;
use crate::wisp::SiteName;

/// Promises `retention` to each followed site, with the defaults for this run's targets.
pub(super) async fn set_retention(write: &mut Write<'_>, retention: Retention) -> Result<()> {
    let is_named = query_scalar(sql!("SELECT NOT EXISTS (SELECT 1 FROM targets WHERE did = '*')"));
    let is_named: bool = is_named.fetch_one(&mut **write).await?;
    let defaults = if is_named {
        Promise::FOR_NAMED_SITES
    } else {
        Promise::FOR_THE_NETWORK
    };
    renew(write, retention.or(defaults), retention).await
}

/// Stores `retention` as the last run would have done if it had been given those options.
pub(super) async fn amend_retention(write: &mut Write<'_>, retention: Retention) -> Result<()> {
    let mirror: MirrorDecisions = write.decided(Key::MIRROR).await?;
    renew(write, retention.or(mirror.retention), retention).await
}

async fn renew(write: &mut Write<'_>, offered: Promise, stated: Retention) -> Result<()> {
    #[derive(FromRow)]
    struct Row {
        id: SiteId,
        #[sqlx(flatten)]
        name: SiteName,
        followed: bool,
        #[sqlx(flatten)]
        indexed: Promise,
    }
    let before = write.decided::<MirrorDecisions>(Key::MIRROR).await?.retention;
    let select = sql!(
        "SELECT id, did, rkey, followed, keep_versions, keep_daily, keep_within, keep_deleted, was_named
        FROM sites"
    );
    let sites: Vec<Row> = query_as(select).fetch_all(&mut **write).await?;
    let ledger = write.database.ledger.clone();
    let with_files = unblock(move || ledger.subjects(SiteDecisions::DIRECTORY)).await?;

    let mut changed = HashMap::<Promise, Vec<SiteId>>::new();
    for site in sites {
        // The index proposes the sites that may change, which spares an unchanged run the reading of their files.
        let renewed = |old: Promise| {
            if site.followed {
                old.renewed(offered, stated)
            } else {
                old
            }
        };
        if before == offered && renewed(site.indexed) == site.indexed {
            continue;
        }
        let key = Key::of_site(&site.name);
        let mut own = None;
        if with_files.contains(&key) {
            own = write.decided::<SiteDecisions>(key).await?.retention;
        }
        let promise = renewed(own.unwrap_or(before));
        if promise != own.unwrap_or(offered) {
            write
                .decide(key, |site: &mut SiteDecisions| site.retention = Some(promise))
                .await?;
        }
        if promise != site.indexed {
            changed.entry(promise).or_default().push(site.id);
        }
    }
    for (promise, sites) in changed {
        site_state::copy_promise(write, &sites, promise).await?;
    }
    write
        .decide(Key::MIRROR, |mirror: &mut MirrorDecisions| mirror.retention = offered)
        .await?;
    index_default_promise(write, offered).await
}

/// A trigger gives this promise to each new site.
pub(super) async fn index_default_promise(write: &mut Write<'_>, promise: Promise) -> Result<()> {
    let replace = sql!("DELETE FROM retention;
        INSERT INTO retention (keep_versions, keep_daily, keep_within, keep_deleted, was_named) VALUES (?1, ?2, ?3, ?4, ?5)");
    let replace = query(replace)
        .bind(promise.keep_versions)
        .bind(promise.keep_daily)
        .bind(promise.keep_within)
        .bind(promise.keep_deleted)
        .bind(promise.was_named);
    write.run(replace).await?;
    Ok(())
}
