//! Files each site of a database from before the ledger: first its versions, and then its decisions.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::file_decisions;
use super::old_site::OldSite;
use super::versions::file_version;
use crate::data::ledger::expiry::Promise;
use crate::data::ledger::version::Draft;
use crate::data::ledger::{Key, Ledger};
use crate::data::store::sql::{query_as, query_scalar, sql};
use crate::data::store::{Result, VersionId, Write};
use crate::disk::{self, DiskError, unblock};

/// How many version files share one flush.
const VERSIONS_PER_FLUSH: usize = 1000;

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
