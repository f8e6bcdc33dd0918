//! Pins a site to one of its versions, or lifts the pin.
//!
//! A pin also keeps its version from expiring. Moving or lifting one can therefore cost the operator that version,
//! so the result says what will become of it.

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
    /// Nothing keeps it.
    Expires,
    /// The site was deleted longer ago than `--keep-deleted`, so all of its versions expire.
    ExpiresWithSite,
}

impl Controls {
    /// Pins the site at the version with this number, or with `None` lifts its pin. The builder does the rest.
    pub async fn set_pin(&self, site: SiteId, number: Option<u64>) -> Result<PinChange> {
        let mut write = self.database.write().await?;
        if let Some(number) = number
            && !is_kept(&mut write, site, number).await?
        {
            return Ok(PinChange::VersionIsGone);
        }

        let pinned_before = move_pin(&mut write, site, number).await?;
        if pinned_before.is_none() && number.is_none() {
            // Nothing has changed, so there is nothing to commit.
            return Ok(PinChange::WasNotPinned);
        }
        write.requeue(Sites::Ids(&[site]), Reason::OperatorDecided).await?;

        let change = match pinned_before {
            None => PinChange::WasNotPinned,
            Some(number) => {
                let fate = fate_of(&mut write, site, number).await?;
                PinChange::From(LeftVersion { number, fate })
            }
        };
        write.commit().await?;
        Ok(change)
    }
}

async fn is_kept(write: &mut Write<'_>, site: SiteId, number: u64) -> Result<bool> {
    let select = sql!("SELECT EXISTS (SELECT 1 FROM versions WHERE site_id = ? AND number = ?)");
    let select = query_scalar(select).bind(site).bind(signed(number));
    Ok(select.fetch_one(&mut **write).await?)
}

/// Records the new pin in the site's decisions. Returns the number of the version that was pinned before.
async fn move_pin(write: &mut Write<'_>, site: SiteId, number: Option<u64>) -> Result<Option<u64>> {
    let newest = write.newest(site).await?;
    let newest_number = newest.map(|newest| newest.number);

    let mut pinned_before = None;
    let change = |decided: &mut SiteDecisions| {
        pinned_before = decided.pinned;
        decided.pinned = number;

        // The version that the pin leaves was served until this moment, so it gets the time that any replaced
        // version gets. A pin that is moved by mistake can then be moved back.
        if let Some(left) = pinned_before
            && Some(left) != number
            && Some(left) != newest_number
        {
            decided.set_replacement(left, network::date());
        }
    };
    write.decide_site(site, change).await?;
    Ok(pinned_before)
}

/// Foretells what retention will do with a version. This only informs the operator, so the index's word is enough.
async fn fate_of(write: &mut Write<'_>, site: SiteId, number: u64) -> Result<Fate> {
    let now = expiry_time(write).await?;
    let mut indexed = IndexedHistory::of(write, site).await?;

    let deleted_at = deletion_unless_pinned(write, site).await?;
    if let Some(deleted_at) = deleted_at
        && now.has_passed(indexed.promise.keep_deleted, deleted_at)
    {
        return Ok(Fate::ExpiresWithSite);
    }
    if indexed.expired(now).contains(&number) {
        return Ok(Fate::Expires);
    }

    // If the version would expire without `--keep-within`, then only that option keeps it.
    let keep_within = Duration::from_millis(indexed.promise.keep_within.unsigned_abs());
    indexed.promise.keep_within = 0;
    if indexed.expired(now).contains(&number) {
        return Ok(Fate::KeptFor(keep_within));
    }
    Ok(Fate::Kept)
}

/// When the site or its account was deleted. A pinned site does not expire, so for one of those this is `None`.
async fn deletion_unless_pinned(write: &mut Write<'_>, site: SiteId) -> Result<Option<Timestamp>> {
    let select = sql!(
        "SELECT coalesce(s.deleted_at, a.deleted_at)
         FROM sites s
         JOIN accounts a USING (did)
         WHERE s.id = ? AND NOT pinned"
    );
    let select = query_scalar::<Option<Timestamp>>(select).bind(site);
    let row = select.fetch_optional(&mut **write).await?;
    Ok(row.flatten())
}
