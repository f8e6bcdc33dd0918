//! What a database from before the ledger says of one site.

use sqlx::FromRow;

use crate::clock::Timestamp;
use crate::data::ledger::decisions::SiteDecisions;
use crate::data::ledger::expiry::Promise;
use crate::data::store::{SiteId, VersionId};
use crate::wisp::SiteName;

/// A row of `sites`, from when it was the only record of the site's decisions.
#[derive(FromRow)]
pub(super) struct OldSite {
    pub id: SiteId,
    #[sqlx(flatten)]
    pub name: SiteName,
    #[sqlx(flatten)]
    promise: Promise,
    /// Its last good version.
    pub version_id: Option<VersionId>,
    /// The number of its last good version.
    current: Option<u64>,
    /// The number of its newest version.
    newest: Option<u64>,
    pub pinned: bool,
    pub needs_hashing: bool,
    deleted_at: Option<Timestamp>,
    retracted_up_to: u64,
}

impl OldSite {
    /// Whether the version must be marked as withdrawn. The ledger serves a site's newest version unless that is
    /// retracted or withdrawn, so a site that served nothing would otherwise start to.
    pub fn has_withdrawn(&self, number: u64) -> bool {
        let serves_nothing = self.current.is_none();
        let is_newest = self.newest == Some(number);
        let is_retracted = number <= self.retracted_up_to;
        serves_nothing && is_newest && !is_retracted
    }

    /// The decisions by which the site goes on serving and keeping what it did.
    pub fn decisions(&self, default_promise: Promise) -> SiteDecisions {
        let mut decided = SiteDecisions {
            deleted_at: self.deleted_at,
            retracted_up_to: self.retracted_up_to,
            ..SiteDecisions::default()
        };
        if self.promise != default_promise {
            decided.retention = Some(self.promise);
        }

        if self.pinned {
            decided.pinned = self.current;
        } else if let Some(current) = self.current
            && current <= self.retracted_up_to
        {
            // Without a pin, a version from before a deletion is served only if it is confirmed.
            decided.confirmed = Some(current);
        }
        decided
    }
}
