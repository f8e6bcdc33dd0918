//! `sync`: brings the mirror up to date once.
//!
//! 1. It takes the writer's lock and resolves the targets.
//! 2. It notes how the sites stand, so that it can tell afterwards what is new.
//! 3. It runs the daemon's loops until they have nothing left to do.
//! 4. It brings the backup up to date, if there is one.
//! 5. It prints each fault that remains, and one line that sums up the run.
//!
//! `--fail-on` says which faults are errors, and make it exit with 1. The others are warnings.

use std::collections::HashSet;
use std::convert::Infallible;
use std::process::ExitCode;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytesize::ByteSize;

use super::options::{FailOn, Options};
use super::start::{self, ReadyDaemon};
use super::target::NamedTarget;
use super::{backup, location, open, output, signals, status};
use crate::builder::DownloadMetrics;
use crate::clock::network;
use crate::daemon::{Monitor, Unfinished};
use crate::data::DataDir;
use crate::data::store::{Labels, Queues, Reports, SiteState, SiteStatus, StoreError, Targets};
use crate::text::counted;
use crate::wisp::SiteName;
use crate::work::{Mode, SYNC_ATTEMPTS};

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror sync alice.example.com         all of one account's sites
  wisp-mirror sync https://sites.wisp.place/alice.example.com/blog
  wisp-mirror sync --fail-on local           the whole network, where some host is always dead

Exits with 1 if any account or site could not be brought up to date; see --fail-on.";

/// With more than this many faults left over from earlier runs, they are counted and not listed.
const MAX_REPEATED_FAULTS: usize = 10;
/// How often the progress bar counts the work that is left.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

pub async fn run(options: &Options, targets: &[NamedTarget]) -> anyhow::Result<ExitCode> {
    let stop = signals::stop()?;
    match stop.run_until_cancelled(sync(options, targets)).await {
        Some(result) => result,
        None => anyhow::bail!("interrupted; the next sync goes on from here"),
    }
}

async fn sync(options: &Options, targets: &[NamedTarget]) -> anyhow::Result<ExitCode> {
    let started = Instant::now();
    let fail_on = options.network.fail_on;
    let ReadyDaemon { daemon, unresolved } = start::prepare(options, targets, Mode::Once).await?;
    let data = daemon.data.clone();
    let store = &data.store;
    let monitor = daemon.monitor.clone();

    let before = BeforeSync::read(&store.reports).await?;
    let unfinished = tokio::select! {
        result = daemon.sync() => result?,
        never = show_progress(&store.queues, &store.reports, &monitor.downloads) => match never {},
    };

    let mut sites = store.reports.site_statuses().await?;
    sites.retain(|site| site.facts.is_followed);
    let mut faults = unfinished_faults(unfinished);
    faults.extend(back_up(options, &data).await?);
    faults.extend(labeler_faults(&store.labels).await?);
    faults.extend(target_faults(&store.targets, unresolved).await?);
    faults.extend(stored_faults(&store.reports, &sites, &[SiteState::Failed, SiteState::Pending]).await?);
    if fail_on == FailOn::Local && seems_offline(&store.reports, &monitor).await? {
        let text = "no host has answered; check this machine's network";
        faults.push(SyncFault::local(text.into()));
    }
    open::close(&store.database).await;

    if let Some(skew) = network::skew() {
        output::warn(&skew.to_string());
    }
    print_faults(&faults, &before, fail_on);

    let errors = faults.iter().filter(|fault| fault.is_error(fail_on)).count();
    let warnings = faults.len() - errors;
    let mut summary = describe_run(&sites, &before, &monitor.downloads, started.elapsed());
    if errors > 0 {
        summary += &format!("; {}", counted(errors as u64, "error"));
    }
    if warnings > 0 {
        summary += &format!("; {}", counted(warnings as u64, "warning"));
    }
    output::print(&summary)?;
    Ok(output::exit_status(errors == 0))
}

/// How the mirror stood before this run.
struct BeforeSync {
    /// Each site with the number of its version, if it had one.
    versions: HashSet<(SiteName, Option<u64>)>,
    /// The subjects of the faults that were there already.
    failing: HashSet<String>,
}

impl BeforeSync {
    async fn read(reports: &Reports) -> Result<Self, StoreError> {
        let sites = reports.site_statuses().await?;
        let faults = stored_faults(reports, &sites, &[SiteState::Failed]).await?;
        Ok(Self {
            versions: sites.iter().map(|site| (site.name(), site.version)).collect(),
            failing: faults.into_iter().filter_map(|fault| fault.subject).collect(),
        })
    }

    /// Whether the site has another version than it had.
    fn is_updated(&self, site: &SiteStatus) -> bool {
        site.version.is_some() && !self.versions.contains(&(site.name(), site.version))
    }

    /// Whether this is a remote fault of an account or a site that was failing already.
    fn is_repeated(&self, fault: &SyncFault) -> bool {
        match &fault.subject {
            Some(subject) => !fault.is_local && self.failing.contains(subject),
            None => false,
        }
    }
}

/// Something that `sync` could not bring up to date.
struct SyncFault {
    /// The DID of the account or the name of the site, if the fault concerns one.
    subject: Option<String>,
    text: String,
    /// Whether the fault is on this machine, and not with a publisher or a remote host.
    is_local: bool,
}

impl SyncFault {
    /// A fault at our end that concerns no single account or site.
    fn local(text: String) -> Self {
        Self {
            subject: None,
            text,
            is_local: true,
        }
    }

    /// A fault elsewhere that concerns no single mirrored account or site.
    fn remote(text: String) -> Self {
        Self {
            subject: None,
            text,
            is_local: false,
        }
    }

    /// Whether the fault makes the run fail.
    fn is_error(&self, fail_on: FailOn) -> bool {
        match fail_on {
            FailOn::Any => true,
            FailOn::Local => self.is_local,
        }
    }

    fn print(&self, fail_on: FailOn) {
        if self.is_error(fail_on) {
            output::error(&self.text);
        } else {
            output::warn(&self.text);
        }
    }
}

/// The steps of the run as a whole that failed: listing the network's accounts, the hook, and publishing.
fn unfinished_faults(unfinished: Unfinished) -> Vec<SyncFault> {
    let mut faults = Vec::new();
    if let Some(error) = unfinished.directory {
        faults.push(SyncFault::local(error.to_string()));
    }
    if let Some(error) = unfinished.hook {
        faults.push(SyncFault::local(error.to_string()));
    }
    if let Some(error) = unfinished.bucket {
        faults.push(SyncFault::local(format!("cannot publish: {error}")));
    }
    faults
}

/// Brings the location of `--backup` up to date, and returns what it still lacks.
async fn back_up(options: &Options, data: &DataDir) -> anyhow::Result<Vec<SyncFault>> {
    let Some(name) = &options.backup.backup else {
        return Ok(Vec::new());
    };
    let location = location::open_for_writing(options, name)?;
    let takes_over = false;
    let problems = match backup::catch_up(data, location, takes_over).await {
        Ok(copied) => backup::describe_problems(&copied, name),
        Err(error) => vec![format!("{error:#}")],
    };
    Ok(problems.into_iter().map(SyncFault::local).collect())
}

async fn labeler_faults(labels: &Labels) -> Result<Vec<SyncFault>, StoreError> {
    let mut faults = Vec::new();
    for labeler in labels.labelers().await? {
        if labeler.error.is_some() {
            let text = format!("the labeler {} {}", labeler.did, labeler.describe());
            faults.push(SyncFault::remote(text));
        }
    }
    Ok(faults)
}

/// The targets that may have been mistyped: those that did not resolve, and sites that their account does not have.
async fn target_faults(stored: &Targets, unresolved: Vec<String>) -> Result<Vec<SyncFault>, StoreError> {
    let mut faults: Vec<SyncFault> = unresolved.into_iter().map(SyncFault::remote).collect();
    for missing in stored.missing_targets().await? {
        faults.push(SyncFault::remote(missing.to_string()));
    }
    Ok(faults)
}

/// Returns a fault for each failing account, and for each of `sites` that is in one of `states`.
async fn stored_faults(
    reports: &Reports,
    sites: &[SiteStatus],
    states: &[SiteState],
) -> Result<Vec<SyncFault>, StoreError> {
    let mut faults = Vec::new();
    for account in reports.failing_accounts().await? {
        faults.push(SyncFault {
            subject: Some(account.did.to_string()),
            text: format!("{}: {}", account.label(), account.text),
            is_local: account.is_local,
        });
    }

    for site in sites {
        if !states.contains(&site.state()) {
            continue;
        }
        let error = site.error();
        let cause = error.as_deref().unwrap_or("not finished");
        faults.push(SyncFault {
            subject: Some(site.name().to_string()),
            text: format!("{}: {cause}", site.label()),
            is_local: site.has_local_fault,
        });
    }
    Ok(faults)
}

/// Whether accounts are failing and not one PDS has answered. Each of those faults looks remote by itself, so without
/// this check `--fail-on local` would succeed on a machine that has no network.
async fn seems_offline(reports: &Reports, monitor: &Monitor) -> Result<bool, StoreError> {
    if monitor.follow.has_heard_a_pds.load(Relaxed) {
        return Ok(false);
    }
    let failing = reports.failing_accounts().await?;
    Ok(!failing.is_empty())
}

/// Prints each fault to stderr, the new ones first. If many remote faults were already there before this run, as with
/// hosts that have been dead for months, they share one summary line.
fn print_faults(faults: &[SyncFault], before: &BeforeSync, fail_on: FailOn) {
    let mut repeated = Vec::new();
    for fault in faults {
        if before.is_repeated(fault) {
            repeated.push(fault);
        } else {
            fault.print(fail_on);
        }
    }

    if repeated.len() > MAX_REPEATED_FAULTS {
        let count = repeated.len();
        let text = format!("{count} accounts or sites are still failing; `status` lists them");
        SyncFault::remote(text).print(fail_on);
        return;
    }
    for fault in repeated {
        fault.print(fail_on);
    }
}

/// Says how the sites stand, and what the run has done.
fn describe_run(sites: &[SiteStatus], before: &BeforeSync, downloads: &DownloadMetrics, took: Duration) -> String {
    let tally = status::tally(sites);
    let updated = sites.iter().filter(|site| before.is_updated(site)).count();
    let downloaded = describe_downloads(downloads);
    let seconds = took.as_secs_f64();
    format!("{tally}; {updated} updated; {downloaded}, in {seconds:.1}s")
}

fn describe_downloads(downloads: &DownloadMetrics) -> String {
    let blobs = counted(downloads.blobs.get(), "blob");
    let size = ByteSize(downloads.bytes.get());
    format!("downloaded {blobs}, {size}")
}

/// Keeps a progress bar up to date, if stderr is a terminal. The bar goes when this future is dropped.
async fn show_progress(queues: &Queues, reports: &Reports, downloads: &DownloadMetrics) -> Infallible {
    let bar = output::progress_bar("[{bar:30}] {elapsed} {wide_msg}");
    while !bar.is_hidden() {
        let counts = tokio::try_join!(queues.backlog(SYNC_ATTEMPTS), reports.followed_count());
        if let Ok((backlog, followed)) = counts {
            let (accounts_left, sites_left) = backlog;
            bar.set_length(followed);
            bar.set_position(followed.saturating_sub(accounts_left + sites_left));

            let accounts = counted(accounts_left, "account");
            let sites = counted(sites_left, "site");
            let downloaded = describe_downloads(downloads);
            bar.set_message(format!("{accounts} and {sites} to go; {downloaded}"));
        }
        tokio::time::sleep(PROGRESS_INTERVAL).await;
    }
    std::future::pending().await
}
