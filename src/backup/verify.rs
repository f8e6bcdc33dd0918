//! `verify`: checks the database, all that is kept, and every served file. It changes nothing.
//!
//! It may run beside the daemon, so the served tree can change while it is read. What looks wrong there is therefore
//! looked at again before it is reported. `verify_kept` checks the ledger and the blobs, which do not change.

use std::collections::BTreeSet;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tracing::Instrument;

use super::problem::{Problem, Repair};
use super::{BackupError, Progress, verify_kept};
use crate::atproto::Did;
use crate::data::DataDir;
use crate::data::ledger::if_sound;
use crate::data::store::{Accounts, Database, KeptSite, Snapshot, StoreError};
use crate::data::tree::{self, TreeFault, gzip_path, links, site_path};
use crate::disk::unblock;
use crate::wisp::SiteName;
use crate::wisp::inventory::Inventory;

/// How many times an apparent fault is checked before it is reported. While a daemon runs, what looks
/// wrong may only be in the middle of an update.
const MAX_CHECKS: u32 = 8;
const SITE_RECHECK_DELAY: Duration = Duration::from_millis(250);
const LINKS_RECHECK_DELAY: Duration = Duration::from_secs(1);

/// The problems that `verify` found, and counts of what it checked.
#[derive(Debug, Default)]
pub struct Report {
    pub problems: Vec<Problem>,
    /// Served sites.
    pub sites: u64,
    /// Kept versions, whether they are served or not.
    pub versions: u64,
    pub blobs: u64,
    /// Served files.
    pub files: u64,
}

pub async fn verify(data: &Arc<DataDir>, progress: &Progress) -> Result<Report, BackupError> {
    let _lock = data.hold_blobs().await?;
    let database = &data.store.database;
    let mut report = Report::default();

    for fault in database.integrity_faults().await? {
        report.problems.push(Problem::in_database(fault, None));
    }
    check_listings(&data.store.accounts, database, &mut report).await?;

    // The disk is listed first, since a site is in the database before it is on disk. A new one is then no stray.
    let on_disk = data.tree.site_directories()?;
    let sites = database.snapshot().await?.kept_sites().await?;

    let kept = verify_kept::check(data, &sites, progress).await?;
    report.problems.extend(kept.problems);
    report.versions = kept.versions;
    report.blobs = kept.blobs;

    for site in &sites {
        let span = tracing::error_span!("verify", site = %site.name);
        check_served(data, &site.name, &mut report, progress)
            .instrument(span)
            .await?;
    }
    report.problems.extend(stray_directories(data, on_disk, &sites));
    for path in data.tree.unreadable_directories()? {
        report.problems.push(Problem {
            kind: "changed",
            path,
            detail: Some("a web server cannot read it".into()),
            repairs: vec![Repair::MakeReadable],
        });
    }
    check_links(data, &mut report).await?;
    Ok(report)
}

/// Checks each account's stored records against their proof.
async fn check_listings(accounts: &Accounts, database: &Database, report: &mut Report) -> Result<(), StoreError> {
    for did in accounts.known_dids().await? {
        let Ok(did) = did.parse::<Did>() else {
            continue;
        };
        let mut snapshot = database.snapshot().await?;
        let Some(account) = snapshot.account(&did).await? else {
            continue;
        };
        match snapshot.check_listing(&account).await {
            Ok(_) => {}
            Err(StoreError::Damaged(cause)) => {
                let detail = format!("the records of {did}: {cause}");
                let problem = Problem::in_database(detail, Some(Repair::Relist(did)));
                report.problems.push(problem);
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Reports those of the paths `on_disk` that belong to none of the sites.
fn stray_directories(data: &DataDir, on_disk: impl IntoIterator<Item = PathBuf>, sites: &[KeptSite]) -> Vec<Problem> {
    let mut known = BTreeSet::new();
    for site in sites {
        for path in [site_path(&site.name), gzip_path(&site.name)] {
            known.extend(path.ancestors().map(Path::to_owned));
        }
    }

    let mut problems = Vec::new();
    for path in on_disk {
        if known.contains(&path) {
            continue;
        }
        // The daemon may have removed it since it was listed.
        let is_still_there = data.tree.root().join(&path).symlink_metadata().is_ok();
        if is_still_there {
            problems.push(Problem {
                kind: "stray",
                repairs: vec![Repair::Remove(path.clone())],
                path,
                detail: None,
            });
        }
    }
    problems
}

/// Checks `handles/`, `hosts/` and `rules/`. Faults there need no repair action, because the builder
/// regenerates those directories whenever it runs.
async fn check_links(data: &DataDir, report: &mut Report) -> Result<(), BackupError> {
    let database = &data.store.database;
    let mut faults = link_faults(data).await?;
    for _ in 1..MAX_CHECKS {
        if !faults.is_empty() && database.has_other_writer() {
            tokio::time::sleep(LINKS_RECHECK_DELAY).await;
            let remaining = BTreeSet::from_iter(link_faults(data).await?);
            faults.retain(|fault| remaining.contains(fault));
        }
    }

    for (fault, path) in faults {
        // A mirror with an older schema may lack `hosts/` and `rules/` until a command next writes to it.
        let is_excused = !path.starts_with(links::HANDLES) && database.is_migrated_copy();
        if !is_excused {
            report.problems.push(Problem::in_tree(fault, path, Vec::new()));
        }
    }
    Ok(())
}

async fn link_faults(data: &DataDir) -> Result<Vec<(TreeFault, PathBuf)>, BackupError> {
    let wanted = data.links().await?;
    Ok(data.tree.link_faults(wanted)?)
}

/// What a site's directory should hold.
enum ExpectedTree {
    Nothing,
    Files(Inventory),
    /// The database describes another version's files, or its description is damaged.
    Outdated,
    /// The version's file is damaged, which has been reported already.
    Unknown,
}

async fn expected_tree(data: &DataDir, snapshot: &mut Snapshot, site: &KeptSite) -> Result<ExpectedTree, StoreError> {
    let Some(id) = site.facts.desired().version() else {
        return Ok(ExpectedTree::Nothing);
    };
    let version = snapshot.version(id).await?;
    let hidden = snapshot.hidden_dids(id, site.facts.is_pinned).await?;

    if let Ok(Some(tree)) = snapshot.tree(&site.name).await
        && tree.number == version.number
        && tree.accounts.is_disjoint(&hidden)
    {
        return Ok(ExpectedTree::Files(tree.inventory));
    }
    let has_directory = data.tree.mtime(&site.name).is_some();
    if has_directory {
        return Ok(ExpectedTree::Outdated);
    }

    // The site should be served and is not, so the version's own list says what is missing.
    match if_sound(data.store.ledger.inventory(version.name()))? {
        Some(inventory) => Ok(ExpectedTree::Files(inventory)),
        None => Ok(ExpectedTree::Unknown),
    }
}

/// Compares one site's directory with what it should hold.
///
/// The daemon may switch the site while its files are read, and they then differ through no fault. So the comparison
/// is repeated if the site has changed meanwhile, or is about to.
async fn check_served(
    data: &DataDir,
    name: &SiteName,
    report: &mut Report,
    progress: &Progress,
) -> Result<(), BackupError> {
    let database = &data.store.database;
    for check in 1..=MAX_CHECKS {
        let mut snapshot = database.snapshot().await?;
        let Some(site) = snapshot.kept_site(name).await? else {
            return Ok(());
        };
        let expected = expected_tree(data, &mut snapshot, &site).await?;
        drop(snapshot);

        let mut file_count = None;
        let faults = match expected {
            ExpectedTree::Unknown => return Ok(()),
            ExpectedTree::Outdated => vec![(TreeFault::Changed, site_path(name))],
            ExpectedTree::Nothing => compare_tree(data, name, None, progress).await,
            ExpectedTree::Files(inventory) => {
                file_count = Some(inventory.files.len());
                compare_tree(data, name, Some(inventory), progress).await
            }
        };
        progress.check_stop()?;

        let has_changed = has_changed_since(database, &site).await?;
        if !faults.is_empty() {
            let may_wait_for_build = site.is_busy && check < MAX_CHECKS;
            if has_changed || (may_wait_for_build && database.has_other_writer()) {
                tokio::time::sleep(SITE_RECHECK_DELAY).await;
                continue;
            }
        }

        if let Some(file_count) = file_count {
            report.sites += 1;
            report.files += file_count as u64;
        }
        for (fault, path) in faults {
            // The path of a fault in the site's directory itself ends in a slash, which this removes.
            let path = path.components().collect();
            let problem = Problem::in_tree(fault, path, vec![Repair::Rebuild(site.id)]);
            report.problems.push(problem);
        }
        return Ok(());
    }
    tracing::warn!("the site kept changing, so its served files were not checked");
    Ok(())
}

/// Whether the site has been switched, hidden, shown or removed since `before` was read.
async fn has_changed_since(database: &Database, before: &KeptSite) -> Result<bool, StoreError> {
    let mut snapshot = database.snapshot().await?;
    let Some(after) = snapshot.kept_site(&before.name).await? else {
        return Ok(true);
    };
    Ok(after.mtime != before.mtime || after.is_servable() != before.is_servable())
}

/// Returns how the site's files and gzip copies differ from `expected`, with paths relative to the data directory.
async fn compare_tree(
    data: &DataDir,
    site: &SiteName,
    expected: Option<Inventory>,
    progress: &Progress,
) -> Vec<(TreeFault, PathBuf)> {
    let root = data.tree.root().to_owned();
    let progress = progress.clone();
    let served = site_path(site);
    let gzip = gzip_path(site);
    unblock(move || {
        let open = |path: &Path| File::open(path).map(|file| progress.watch(file));
        let mut faults = Vec::new();
        for (fault, path) in tree::compare(&root.join(&served), expected.as_ref(), open) {
            faults.push((fault, served.join(path)));
        }
        for (fault, path) in tree::compare_gzip(&root.join(&gzip), expected.as_ref()) {
            faults.push((fault, gzip.join(path)));
        }
        faults
    })
    .await
}
