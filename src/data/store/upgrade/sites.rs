//! Files each site of a database from before the ledger: first its versions, and then its decisions.

use std::collections::BTreeSet;
use std::path::PathBuf;

use sqlx::FromRow;

use super::file_decisions;
use super::versions::file_version;
use crate::clock::Timestamp;
use crate::data::ledger::decisions::SiteDecisions;
use crate::data::ledger::expiry::Promise;
use crate::data::ledger::version::Draft;
use crate::data::ledger::{Key, Ledger};
use crate::data::store::sql::{query_as, query_scalar, sql};
use crate::data::store::{Result, SiteId, VersionId, Write};
use crate::disk::{self, DiskError, unblock};
use crate::wisp::SiteName;

/// How many version files share one flush.
const VERSIONS_PER_FLUSH: usize = 1000;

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
    fn decisions(&self, default_promise: Promise) -> SiteDecisions {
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

pub(super) async fn file_sites(write: &mut Write<'_>, default_promise: Promise) -> Result<()> {
    let select = sql!(
        "SELECT s.id, did, rkey, keep_versions, keep_daily, keep_within, keep_deleted, was_named,
             version_id, pinned, needs_hashing, deleted_at, retracted_up_to,
             (SELECT number FROM versions WHERE id = s.version_id) AS current,
             (SELECT max(number) FROM versions WHERE site_id = s.id) AS newest
         FROM sites s"
    );
    let sites: Vec<OldSite> = query_as(select).fetch_all(&mut **write).await?;

    let mut drafts = Vec::new();
    for site in sites {
        let select = query_scalar(sql!("SELECT id FROM versions WHERE site_id = ? ORDER BY number")).bind(site.id);
        let versions: Vec<VersionId> = select.fetch_all(&mut **write).await?;

        for version in versions {
            if let Some(draft) = file_version(write, &site, version).await? {
                drafts.push(draft);
            }
            if drafts.len() >= VERSIONS_PER_FLUSH {
                let batch = std::mem::take(&mut drafts);
                keep_drafts(&write.database.ledger, batch).await?;
            }
        }

        let decided = site.decisions(default_promise);
        file_decisions(write, Key::of_site(&site.name), decided).await?;
    }

    keep_drafts(&write.database.ledger, drafts).await?;
    Ok(())
}

/// Puts version files in their places, and returns when they would survive a power cut.
async fn keep_drafts(ledger: &Ledger, drafts: Vec<Draft>) -> Result<(), DiskError> {
    let ledger = ledger.clone();
    unblock(move || {
        let paths: Vec<PathBuf> = drafts.iter().map(|draft| draft.path().to_owned()).collect();
        disk::flush_all(ledger.root(), &paths)?;

        let mut changed_directories = BTreeSet::new();
        for draft in drafts {
            let directories = ledger.keep(draft)?;
            changed_directories.extend(directories);
        }

        let changed_directories: Vec<PathBuf> = changed_directories.into_iter().collect();
        disk::flush_all(ledger.root(), &changed_directories)
    })
    .await
}
