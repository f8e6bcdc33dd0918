//! Checks the database, the proofs, the blobs and every served file. Changes nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::{BackupError, Progress};
use crate::atproto::{Cid, Did};
use crate::data::DataDir;
use crate::data::blobs::BlobError;
use crate::data::store::{DATABASE, KeptSite, Snapshot, StoreError, Version};
use crate::data::tree::{self, Fault, gzip_path, links, site_path};
use crate::disk::{At, unblock};
use crate::limit::Limits;
use crate::wisp::SiteName;
use crate::wisp::expand::expand;
use crate::wisp::inventory::Inventory;
use crate::wisp::proof::{self, Proof};

/// How many times an apparent fault is checked before it is reported. While a daemon runs, what looks
/// wrong may only be in the middle of an update.
const MAX_CHECKS: u32 = 8;
const RECHECK_DELAY: Duration = Duration::from_millis(250);

/// One fault that `verify` found.
#[derive(Clone, Debug)]
pub struct Problem {
    /// `changed`, `missing`, `stray` or `damaged`.
    pub kind: &'static str,
    /// The affected path, relative to the data directory.
    pub path: PathBuf,
    pub detail: Option<String>,
    pub(super) repairs: Vec<Repair>,
}

/// An action that `verify --repair` takes. Actions run in the order of these variants.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Repair {
    MakeReadable,
    Remove(PathBuf),
    Relist(Did),
    Rebuild(i64),
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:<7} {}", self.kind, self.path.display())?;
        self.detail.iter().try_for_each(|detail| write!(f, ": {detail}"))
    }
}

/// The problems that `verify` found, and counts of what it checked.
#[derive(Debug, Default)]
pub struct Report {
    pub problems: Vec<Problem>,
    pub sites: u64,
    pub versions: u64,
    pub blobs: u64,
    pub files: u64,
}

impl Report {
    fn damaged_database(&mut self, detail: String, repair: Option<Repair>) {
        self.problems.push(Problem {
            kind: "damaged",
            path: DATABASE.into(),
            detail: Some(detail),
            repairs: repair.into_iter().collect(),
        });
    }
}

/// What needs a blob. `site` and `number` identify the first version that was found to need it, for the report.
struct Use {
    site: SiteName,
    number: u64,
    /// The ids of the sites whose current version needs the blob.
    current: Vec<i64>,
}

pub async fn verify(data: &Arc<DataDir>, progress: &Progress) -> Result<Report, BackupError> {
    let _lock = data.hold_blobs().await?;
    let (store, mut report, mut uses) = (&data.store, Report::default(), BTreeMap::new());
    for fault in store.integrity_faults().await? {
        report.damaged_database(fault, None);
    }
    for did in store.known_dids().await?.iter().filter_map(|did| did.parse::<Did>().ok()) {
        let mut snapshot = store.snapshot().await?;
        let Some(account) = snapshot.account(&did).await? else { continue };
        if let Some(cause) = damage(snapshot.check_listing(&account).await)? {
            report.damaged_database(format!("the records of {did}: {cause}"), Some(Repair::Relist(did)));
        }
    }
    // Listed first, since a site is in the database before it is on disk.
    let on_disk = data.tree.site_directories()?;
    let sites = store.snapshot().await?.kept_sites().await?;
    for site in &sites {
        progress.check_stop()?;
        check_versions(data, site, &mut uses, &mut report, progress).await?;
    }
    report.blobs = uses.len() as u64;
    let (checker, watcher) = (data.clone(), progress.clone());
    report.problems.extend(unblock(move || check_blobs(&checker, uses, &watcher)).await?);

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
        report.problems.push(Problem { kind: "changed", path, detail, repairs: vec![Repair::MakeReadable] });
    }
    check_links(data, &mut report).await?;
    Ok(report)
}

/// Checks `handles/`, `hosts/` and `rules/`. Faults there need no repair action, because the builder
/// regenerates those directories whenever it runs.
async fn check_links(data: &DataDir, report: &mut Report) -> Result<(), BackupError> {
    let mut faults = data.tree.link_faults(data.links().await?)?;
    for _ in 1..MAX_CHECKS {
        if !faults.is_empty() && data.store.has_other_writer() {
            tokio::time::sleep(RECHECK_DELAY * 4).await;
            let still = BTreeSet::from_iter(data.tree.link_faults(data.links().await?)?);
            faults.retain(|fault| still.contains(fault));
        }
    }
    // A mirror with an older schema may lack `hosts/` and `rules/` until a command next writes to it.
    let is_expected = |path: &Path| path.starts_with(links::HANDLES) || !data.store.is_migrated_copy();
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

async fn check_versions(
    data: &DataDir,
    site: &KeptSite,
    uses: &mut BTreeMap<Cid, Use>,
    report: &mut Report,
    progress: &Progress,
) -> Result<(), StoreError> {
    let mut snapshot = data.store.snapshot().await?;
    for version in snapshot.versions(site.id).await? {
        report.versions += 1;
        let is_current = site.facts.last_good == Some(version.id);
        let proven = proven_version(&mut snapshot, &site.name, &version).await.map(|(_, inventory)| inventory);
        let whole = snapshot.unreduced_inventory(version.id).await;
        for cid in proven.iter().chain(whole.iter().flatten()).flat_map(Inventory::blobs) {
            let first_use = || Use { site: site.name.clone(), number: version.number, current: Vec::new() };
            uses.entry(cid).or_insert_with(first_use).current.extend(is_current.then_some(site.id));
        }
        progress.expect(if is_current { version.size } else { 0 });
        if let Some(cause) = damage(proven.and(whole))? {
            let detail = format!("version {} of {}: {cause}", version.number, site.name);
            report.damaged_database(detail, is_current.then_some(Repair::Rebuild(site.id)));
        }
    }
    Ok(())
}

/// Checks that a version's stored inventory matches what its signed records describe. Returns the
/// proofs and the inventory, both without the accounts whose content the version leaves out.
pub(super) async fn proven_version(
    snapshot: &mut Snapshot,
    site: &SiteName,
    version: &Version,
) -> Result<(Vec<Proof>, Inventory), StoreError> {
    let damaged = |cause: &dyn fmt::Display| StoreError::Damaged(cause.to_string());
    let stored = snapshot.proofs(version.id).await?;
    let proofs =
        stored.iter().filter(|stored| !stored.withheld).map(|stored| stored.open()).collect::<Result<Vec<_>, _>>()?;
    proof::settings(site, &proofs).map_err(|error| damaged(&error))?;
    let records = proof::gather(site, &proofs, Limits::NONE).map_err(|error| damaged(&error))?;
    let (layout, inventory) =
        (expand(&records).map_err(|error| damaged(&error))?, snapshot.inventory(version.id).await?);
    let signed = layout.files.iter().map(|(path, owned)| (path, owned.file.content));
    if layout.directories != inventory.directories || !signed.eq(inventory.contents()) {
        return Err(damaged(&"its files are not those that its records name"));
    }
    Ok((proofs, inventory))
}

fn check_blobs(data: &DataDir, uses: BTreeMap<Cid, Use>, progress: &Progress) -> Result<Vec<Problem>, BackupError> {
    progress.expect(uses.keys().filter_map(|cid| data.blobs.size(*cid)).sum());
    let mut problems = Vec::new();
    for (cid, used) in uses {
        let checked = data.blobs.open(cid).and_then(|mut blob| {
            io::copy(&mut progress.watch(&mut blob), &mut io::sink()).at("read", &data.blobs.path(cid))?;
            blob.finish()
        });
        progress.check_stop()?;
        let Err(error) = checked else { continue };
        let path = data.blobs.path(cid).strip_prefix(data.tree.root()).map(Path::to_owned).unwrap_or_default();
        let mut detail = format!("needed by version {} of {}", used.number, used.site);
        let mut repairs = Vec::from_iter(used.current.into_iter().map(Repair::Rebuild));
        match &error {
            BlobError::Damaged(_) => repairs.push(Repair::Remove(path.clone())),
            BlobError::Disk(cause) => detail = format!("{detail}; {cause}"),
            BlobError::Missing(_) => {}
        }
        let kind = if matches!(error, BlobError::Missing(_)) { "missing" } else { "damaged" };
        problems.push(Problem { kind, path, detail: Some(detail), repairs });
    }
    Ok(problems)
}

async fn check_served(
    data: &Arc<DataDir>,
    name: &SiteName,
    report: &mut Report,
    progress: &Progress,
) -> Result<(), BackupError> {
    for look in 1..=MAX_CHECKS {
        let mut snapshot = data.store.snapshot().await?;
        let Some(site) = snapshot.kept_site(name).await? else { return Ok(()) };
        let expected = match site.facts.desired().version() {
            Some(id) => match snapshot.inventory(id).await {
                // `check_versions` has already reported this damage.
                Err(StoreError::Damaged(_)) => return Ok(()),
                inventory => Some(inventory?),
            },
            None => None,
        };
        drop(snapshot);
        let (root, watcher, files) =
            (data.tree.root().to_owned(), progress.clone(), expected.as_ref().map(|it| it.files.len()));
        let (served, gzip) = (site_path(name), gzip_path(name));
        let faults = unblock(move || {
            let open = |path: &Path| File::open(path).map(|file| watcher.watch(file));
            let found = [
                (tree::compare(&root.join(&served), expected.as_ref(), open), &served),
                (tree::compare_gzip(&root.join(&gzip), expected.as_ref()), &gzip),
            ];
            let under = |(faults, root): (Vec<(Fault, PathBuf)>, &PathBuf)| {
                Vec::from_iter(faults.into_iter().map(|(fault, path)| (fault, root.join(path))))
            };
            found.map(under).concat()
        })
        .await;
        progress.check_stop()?;

        let after = data.store.snapshot().await?.kept_site(name).await?;
        let is_changing =
            after.is_none_or(|after| after.mtime != site.mtime || after.is_servable() != site.is_servable());
        if !faults.is_empty() && (is_changing || (site.is_busy && look < MAX_CHECKS && data.store.has_other_writer())) {
            tokio::time::sleep(RECHECK_DELAY).await;
            continue;
        }
        report.sites += u64::from(files.is_some());
        report.files += files.unwrap_or(0) as u64;
        report.problems.extend(faults.into_iter().map(|(fault, path): (Fault, PathBuf)| {
            let path = path.components().collect();
            Problem { kind: fault.as_str(), path, detail: None, repairs: vec![Repair::Rebuild(site.id)] }
        }));
        return Ok(());
    }
    tracing::warn!(site = %name, "the site kept changing, so its served files were not checked");
    Ok(())
}
