//! Checks the database, all that is kept, and every served file. Changes nothing.

use std::collections::BTreeSet;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::problem::{Problem, Repair};
use super::{BackupError, Progress, verify_kept};
use crate::atproto::Did;
use crate::data::DataDir;
use crate::data::ledger::if_sound;
use crate::data::store::{KeptSite, Snapshot, StoreError};
use crate::data::tree::{self, Fault, gzip_path, links, site_path};
use crate::disk::unblock;
use crate::wisp::SiteName;
use crate::wisp::inventory::Inventory;

/// How many times an apparent fault is checked before it is reported. While a daemon runs, what looks
/// wrong may only be in the middle of an update.
const MAX_CHECKS: u32 = 8;
const RECHECK_DELAY: Duration = Duration::from_millis(250);

/// The problems that `verify` found, and counts of what it checked.
#[derive(Debug, Default)]
pub struct Report {
    pub problems: Vec<Problem>,
    pub sites: u64,
    pub versions: u64,
    pub blobs: u64,
    pub files: u64,
}

pub async fn verify(data: &Arc<DataDir>, progress: &Progress) -> Result<Report, BackupError> {
    let _lock = data.hold_blobs().await?;
    let store = &data.store;
    let mut report = Report::default();
    for fault in store.database.integrity_faults().await? {
        report.problems.push(Problem::in_database(fault, None));
    }
    for did in store
        .accounts
        .known_dids()
        .await?
        .iter()
        .filter_map(|did| did.parse::<Did>().ok())
    {
        let mut snapshot = store.snapshot().await?;
        let Some(account) = snapshot.account(&did).await? else {
            continue;
        };
        if let Some(cause) = damage(snapshot.check_listing(&account).await)? {
            let detail = format!("the records of {did}: {cause}");
            report
                .problems
                .push(Problem::in_database(detail, Some(Repair::Relist(did))));
        }
    }
    // Listed first, since a site is in the database before it is on disk.
    let on_disk = data.tree.site_directories()?;
    let sites = store.snapshot().await?.kept_sites().await?;
    let kept = verify_kept::check(data, &sites, progress).await?;
    report.problems.extend(kept.problems);
    report.versions = kept.versions;
    report.blobs = kept.blobs;

    for site in &sites {
        check_served(data, &site.name, &mut report, progress).await?;
    }
    let known = BTreeSet::from_iter(
        sites
            .iter()
            .flat_map(|site| [site_path(&site.name), gzip_path(&site.name)])
            .flat_map(|path| Vec::from_iter(path.ancestors().map(Path::to_owned))),
    );
    for path in on_disk
        .into_iter()
        .filter(|path| !known.contains(path) && data.tree.root().join(path).symlink_metadata().is_ok())
    {
        report.problems.push(Problem {
            kind: "stray",
            repairs: vec![Repair::Remove(path.clone())],
            path,
            detail: None,
        });
    }
    for path in data.tree.unreadable_directories()? {
        let detail = Some("a web server cannot read it".into());
        report.problems.push(Problem {
            kind: "changed",
            path,
            detail,
            repairs: vec![Repair::MakeReadable],
        });
    }
    check_links(data, &mut report).await?;
    Ok(report)
}

/// Checks `handles/`, `hosts/` and `rules/`. Faults there need no repair action, because the builder
/// regenerates those directories whenever it runs.
async fn check_links(data: &DataDir, report: &mut Report) -> Result<(), BackupError> {
    let mut faults = data.tree.link_faults(data.links().await?)?;
    for _ in 1..MAX_CHECKS {
        if !faults.is_empty() && data.store.database.has_other_writer() {
            tokio::time::sleep(RECHECK_DELAY * 4).await;
            let still = BTreeSet::from_iter(data.tree.link_faults(data.links().await?)?);
            faults.retain(|fault| still.contains(fault));
        }
    }
    // A mirror with an older schema may lack `hosts/` and `rules/` until a command next writes to it.
    let is_expected = |path: &Path| path.starts_with(links::HANDLES) || !data.store.database.is_migrated_copy();
    let problems = faults.into_iter().filter(|(_, path)| is_expected(path));
    report.problems.extend(problems.map(|(fault, path)| Problem {
        kind: fault.as_str(),
        path,
        detail: None,
        repairs: Vec::new(),
    }));
    Ok(())
}

/// Returns the cause if `result` says that the database is damaged, so that it can be reported as a
/// problem. Any other error is passed on, and ends the check.
fn damage<T>(result: Result<T, StoreError>) -> Result<Option<String>, StoreError> {
    match result {
        Err(StoreError::Damaged(cause)) => Ok(Some(cause)),
        other => other.map(|_| None),
    }
}

/// What a site's directory should hold.
enum Expected {
    Nothing,
    Files(Inventory),
    /// The database describes another version's files, or its description is damaged.
    Outdated,
    /// The version's file is damaged, which has been reported already.
    Unknown,
}

async fn expected_tree(data: &DataDir, snapshot: &mut Snapshot, site: &KeptSite) -> Result<Expected, StoreError> {
    let Some(id) = site.facts.desired().version() else {
        return Ok(Expected::Nothing);
    };
    let version = snapshot.version(id).await?;
    let hidden = snapshot.hidden_dids(id, site.facts.is_pinned).await?;
    Ok(match snapshot.tree(&site.name).await {
        Ok(Some(tree)) if tree.number == version.number && tree.accounts.is_disjoint(&hidden) => {
            Expected::Files(tree.inventory)
        }
        _ if data.tree.mtime(&site.name).is_some() => Expected::Outdated,
        _ => if_sound(data.store.ledger.inventory(version.name()))?.map_or(Expected::Unknown, Expected::Files),
    })
}

async fn check_served(
    data: &Arc<DataDir>,
    name: &SiteName,
    report: &mut Report,
    progress: &Progress,
) -> Result<(), BackupError> {
    for look in 1..=MAX_CHECKS {
        let mut snapshot = data.store.snapshot().await?;
        let Some(site) = snapshot.kept_site(name).await? else {
            return Ok(());
        };
        let expected = expected_tree(data, &mut snapshot, &site).await?;
        drop(snapshot);
        let files = if let Expected::Files(inventory) = &expected {
            Some(inventory.files.len())
        } else {
            None
        };
        let faults = match expected {
            Expected::Unknown => return Ok(()),
            Expected::Outdated => vec![(Fault::Changed, site_path(name))],
            Expected::Nothing => compare_tree(data, name, None, progress).await,
            Expected::Files(inventory) => compare_tree(data, name, Some(inventory), progress).await,
        };
        progress.check_stop()?;

        let after = data.store.snapshot().await?.kept_site(name).await?;
        let is_changing =
            after.is_none_or(|after| after.mtime != site.mtime || after.is_servable() != site.is_servable());
        if !faults.is_empty()
            && (is_changing || (site.is_busy && look < MAX_CHECKS && data.store.database.has_other_writer()))
        {
            tokio::time::sleep(RECHECK_DELAY).await;
            continue;
        }
        report.sites += u64::from(files.is_some());
        report.files += files.unwrap_or(0) as u64;
        report
            .problems
            .extend(faults.into_iter().map(|(fault, path): (Fault, PathBuf)| {
                let path = path.components().collect();
                Problem {
                    kind: fault.as_str(),
                    path,
                    detail: None,
                    repairs: vec![Repair::Rebuild(site.id)],
                }
            }));
        return Ok(());
    }
    tracing::warn!(site = %name, "the site kept changing, so its served files were not checked");
    Ok(())
}

/// Returns how the site's files and gzip copies differ from `expected`, with paths relative to the data directory.
async fn compare_tree(
    data: &DataDir,
    site: &SiteName,
    expected: Option<Inventory>,
    progress: &Progress,
) -> Vec<(Fault, PathBuf)> {
    let root = data.tree.root().to_owned();
    let progress = progress.clone();
    let served = site_path(site);
    let gzip = gzip_path(site);
    unblock(move || {
        let open = |path: &Path| File::open(path).map(|file| progress.watch(file));
        let in_files = tree::compare(&root.join(&served), expected.as_ref(), open);
        let in_copies = tree::compare_gzip(&root.join(&gzip), expected.as_ref());
        let in_files = in_files.into_iter().map(|(fault, path)| (fault, served.join(path)));
        in_files
            .chain(in_copies.into_iter().map(|(fault, path)| (fault, gzip.join(path))))
            .collect()
    })
    .await
}
