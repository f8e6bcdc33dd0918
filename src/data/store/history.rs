//! Looks up kept sites and their versions in the index. What a version holds is read from its file in the ledger.
//!
//! Everything here goes through a [`Snapshot`], so a command that asks several questions gets answers that fit
//! together while the builder goes on working.

use std::collections::BTreeSet;

use sqlx::FromRow;

use super::facts::{account_facts, select_sites};
use super::sql::{query_as, query_scalar, sql};
use super::{Result, SiteId, Snapshot, VersionId};
use crate::atproto::{Cid, Did, Inactive};
use crate::clock::Timestamp;
use crate::data::desired::{AccountFacts, Hidden, SiteFacts};
use crate::data::ledger::{Key, Ledger, LedgerError, VersionName, if_sound};
use crate::disk::{DiskError, unblock};
use crate::wisp::SiteName;
use crate::wisp::inventory::{Changes, Inventory};

/// A site that the mirror holds. It may be served, hidden, or deleted and kept for its history.
#[derive(Clone, Debug, FromRow)]
pub struct KeptSite {
    pub id: SiteId,
    #[sqlx(flatten)]
    pub name: SiteName,
    pub deleted_at: Option<Timestamp>,
    /// The number of its last version from before it was last deleted, or 0.
    pub retracted_up_to: u64,
    #[sqlx(flatten)]
    pub facts: SiteFacts,
    /// The mtime that its directory should have.
    pub mtime: i64,
    /// Whether a build of the site is running or about to start.
    pub is_busy: bool,
}

impl KeptSite {
    /// Whether the site should be in `sites/`.
    pub fn is_servable(&self) -> bool {
        self.facts.desired().version().is_some()
    }

    /// Whether its author has deleted it, or the whole account.
    pub fn is_deleted(&self) -> bool {
        self.deleted_at.is_some() || self.facts.account.status.pds == Some(Inactive::Deleted)
    }

    pub fn is_pinned_at(&self, version: &Version) -> bool {
        self.facts.is_pinned && self.facts.last_good == Some(version.id)
    }
}

/// One version in a site's history, as the index has it.
#[derive(Clone, Debug, FromRow)]
pub struct Version {
    pub id: VersionId,
    #[sqlx(flatten)]
    site: SiteName,
    /// It rises when the site's whole history is removed, and numbers then start again.
    epoch: u64,
    pub number: u64,
    pub published_at: Timestamp,
    /// How many files it has.
    pub files: u64,
    /// The total bytes of its files, once they are decoded.
    pub size: u64,
    /// It came from an archive, and no PDS has confirmed it yet.
    pub imported: bool,
}

impl Version {
    /// Names its file in the ledger.
    pub fn name(&self) -> VersionName {
        VersionName {
            site: Key::of_site(&self.site),
            epoch: self.epoch,
            number: self.number,
        }
    }
}

/// An account that a version draws on, and whose files may not be served.
#[derive(Clone, Debug)]
pub struct HiddenContributor {
    pub did: Did,
    pub reason: Hidden,
}

#[derive(FromRow)]
struct ContributorFacts {
    did: Did,
    #[sqlx(flatten)]
    account: AccountFacts,
}

/// Builds a query for [`KeptSite`]s that ends with `$rest`. In it, `due_at IS 0` means that a build is due at once.
macro_rules! select_kept_sites {
    ($rest:literal) => {
        select_sites!(
            "s.id, s.did, s.rkey, s.deleted_at, s.retracted_up_to, s.mtime,
             s.running OR s.due_at IS 0 AS is_busy",
            $rest
        )
    };
}

/// Builds a query for [`Version`]s that ends with `$rest`. A row with number 0 is the site's partial copy.
macro_rules! select_versions {
    ($rest:literal) => {
        sql!(
            "SELECT v.id, did, rkey, epoch, number, published_at, files, size, imported
             FROM versions v
             JOIN sites s ON s.id = site_id ",
            $rest
        )
    };
}

impl Snapshot {
    pub async fn kept_sites(&mut self) -> Result<Vec<KeptSite>> {
        let select = query_as(select_kept_sites!("ORDER BY s.did, s.rkey"));
        Ok(select.fetch_all(&mut *self.transaction).await?)
    }

    pub async fn kept_site(&mut self, site: &SiteName) -> Result<Option<KeptSite>> {
        let select = select_kept_sites!("WHERE s.did = ? AND s.rkey = ?");
        let select = query_as(select).bind(&site.did).bind(&site.rkey);
        Ok(select.fetch_optional(&mut *self.transaction).await?)
    }

    /// Returns a site's versions, oldest first. Its partial copy is not among them.
    pub async fn versions(&mut self, site: SiteId) -> Result<Vec<Version>> {
        let select = select_versions!("WHERE site_id = ? AND number > 0 ORDER BY number");
        let select = query_as(select).bind(site);
        Ok(select.fetch_all(&mut *self.transaction).await?)
    }

    pub async fn version(&mut self, id: VersionId) -> Result<Version> {
        let select = select_versions!("WHERE v.id = ?");
        let select = query_as(select).bind(id);
        Ok(select.fetch_one(&mut *self.transaction).await?)
    }

    pub async fn newest_version(&mut self, site: SiteId) -> Result<Option<Version>> {
        let select = select_versions!("WHERE site_id = ? AND number > 0 ORDER BY number DESC LIMIT 1");
        let select = query_as(select).bind(site);
        Ok(select.fetch_optional(&mut *self.transaction).await?)
    }

    /// The files that could be fetched of a deploy that could not be built whole.
    pub async fn partial_copy(&mut self, site: SiteId) -> Result<Option<Version>> {
        let select = select_versions!("WHERE site_id = ? AND number = 0");
        let select = query_as(select).bind(site);
        Ok(select.fetch_optional(&mut *self.transaction).await?)
    }

    /// Pairs each of `versions`, which are oldest first, with what it changed. That is `None` where it cannot be told.
    pub async fn history(self, versions: Vec<Version>) -> Result<Vec<(Version, Option<Changes>)>> {
        // Only files are read from here on, so the connection can go back to the pool.
        let ledger = self.ledger;
        drop(self.transaction);

        let history = unblock(move || read_history(&ledger, versions)).await?;
        Ok(history)
    }

    /// The version's accounts that are hidden now. If `is_pinned`, only those whose files are withheld even from a
    /// pinned version.
    pub async fn hidden_contributors(&mut self, version: VersionId, is_pinned: bool) -> Result<Vec<HiddenContributor>> {
        let select = sql!(
            "SELECT did, ",
            account_facts!(),
            " FROM version_accounts
              JOIN accounts a USING (did)
              WHERE version_id = ?
              ORDER BY did"
        );
        let select = query_as(select).bind(version);
        let contributors: Vec<ContributorFacts> = select.fetch_all(&mut *self.transaction).await?;

        let mut hidden = Vec::new();
        for ContributorFacts { did, account } in contributors {
            if let Some(reason) = account.withheld(is_pinned) {
                hidden.push(HiddenContributor { did, reason });
            }
        }
        Ok(hidden)
    }

    /// Like [`Self::hidden_contributors`], without the reasons.
    pub async fn hidden_dids(&mut self, version: VersionId, is_pinned: bool) -> Result<BTreeSet<Did>> {
        let hidden = self.hidden_contributors(version, is_pinned).await?;
        Ok(hidden.into_iter().map(|contributor| contributor.did).collect())
    }

    /// Whether the index has a version, of any site, that needs the blob.
    pub async fn is_blob_used(&mut self, cid: Cid) -> Result<bool> {
        let select = query_scalar(sql!("SELECT EXISTS (SELECT 1 FROM blob_uses WHERE cid = ?)")).bind(cid);
        Ok(select.fetch_one(&mut *self.transaction).await?)
    }
}

/// The blocking part of [`Snapshot::history`]. A damaged file leaves a version's changes unknown, and is no error.
fn read_history(ledger: &Ledger, versions: Vec<Version>) -> Result<Vec<(Version, Option<Changes>)>, DiskError> {
    let mut history: Vec<(Version, Option<Changes>)> = Vec::new();
    for version in versions {
        let earlier = history.last().map(|(earlier, _)| earlier);
        let changes = read_changes(ledger, &version, earlier);
        let changes = if_sound(changes)?.flatten();
        history.push((version, changes));
    }
    Ok(history)
}

/// What a version changed. Its file normally says so.
///
/// A version from an archive's history was not compared with the one before, so that is done here against `earlier`.
fn read_changes(ledger: &Ledger, version: &Version, earlier: Option<&Version>) -> Result<Option<Changes>, LedgerError> {
    if let Some(stored) = ledger.changes(version.name())? {
        return Ok(Some(stored));
    }

    let before = match earlier {
        Some(earlier) => ledger.inventory(earlier.name())?,
        None if version.number == 1 => Inventory::default(),
        // The version before it is not kept, so there is nothing to compare with.
        None => return Ok(None),
    };
    let after = ledger.inventory(version.name())?;
    Ok(Some(after.changes_since(&before)))
}
