//! Pinning a site to one of its versions.

use std::time::Duration;

use super::columns::signed;
use super::expiring::{IndexedHistory, expiry_time};
use super::site_state::{Reason, Sites};
use super::sql::{query_scalar, sql};
use super::{Controls, Result, SiteId, Write};
use crate::clock::{Timestamp, network};
use crate::data::ledger::decisions::SiteDecisions;

/// The result of [`Controls::set_pin`].
#[derive(Clone, Copy, Debug)]
pub enum PinChange {
    /// The version to pin has expired meanwhile, so nothing was changed.
    VersionIsGone,
    WasNotPinned,
    /// The site was pinned at this version before. It may be the same one.
    From(LeftVersion),
}

/// The version that a pin held before it was moved or lifted.
#[derive(Clone, Copy, Debug)]
pub struct LeftVersion {
    pub number: u64,
    pub fate: Fate,
}

/// What becomes of a version that its pin has left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// Retention keeps it as it keeps any other.
    Kept,
    /// Only `--keep-within` keeps it, counted from now.
    KeptFor(Duration),
    Expires,
    /// The site was deleted longer ago than `--keep-deleted`, so all of its versions expire.
    ExpiresWithSite,
}

impl Controls {
    /// Pins the site at the version with this number, or with `None` lifts its pin. The builder does the rest.
    pub async fn set_pin(&self, site: SiteId, number: Option<u64>) -> Result<PinChange> {
        let mut write = self.database.write().await?;
        if let Some(number) = number {
            let is_kept = query_scalar(sql!(
                "SELECT EXISTS (SELECT 1 FROM versions WHERE site_id = ? AND number = ?)"
            ));
            let is_kept: bool = is_kept.bind(site).bind(signed(number)).fetch_one(&mut *write).await?;
            if !is_kept {
                return Ok(PinChange::VersionIsGone);
            }
        }
        let newest = write.newest(site).await?.map(|newest| newest.number);
        let mut left = None;
        let move_pin = |site: &mut SiteDecisions| {
            left = std::mem::replace(&mut site.pinned, number);
            // It was served until now, so it gets the time that any replaced version gets. A pin that is moved
            // by mistake can then be moved back.
            if let Some(left) = left
                && Some(left) != number
                && Some(left) != newest
            {
                site.set_replacement(left, network::date());
            }
        };
        write.decide_site(site, move_pin).await?;
        if left.is_none() && number.is_none() {
            return Ok(PinChange::WasNotPinned);
        }
        write.requeue(Sites::Ids(&[site]), Reason::OperatorDecided).await?;
        let change = match left {
            None => PinChange::WasNotPinned,
            Some(number) => PinChange::From(LeftVersion {
                number,
                fate: fate(&mut write, site, number).await?,
            }),
        };
        write.commit().await?;
        Ok(change)
    }
}

async fn fate(write: &mut Write<'_>, site: SiteId, number: u64) -> Result<Fate> {
    let now = expiry_time(write).await?;
    let mut indexed = IndexedHistory::of(write, site).await?;
    let deletion = sql!(
        "SELECT coalesce(s.deleted_at, a.deleted_at) FROM sites s JOIN accounts a USING (did)
        WHERE s.id = ? AND NOT pinned"
    );
    let deleted_at: Option<Timestamp> = query_scalar(deletion)
        .bind(site)
        .fetch_optional(&mut **write)
        .await?
        .flatten();
    if deleted_at.is_some_and(|time| now.has_passed(indexed.promise.keep_deleted, time)) {
        return Ok(Fate::ExpiresWithSite);
    }
    if indexed.expired(now).contains(&number) {
        return Ok(Fate::Expires);
    }
    let keep_within = std::mem::take(&mut indexed.promise.keep_within);
    if indexed.expired(now).contains(&number) {
        return Ok(Fate::KeptFor(Duration::from_millis(keep_within.unsigned_abs())));
    }
    Ok(Fate::Kept)
}
