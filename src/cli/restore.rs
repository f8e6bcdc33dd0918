//! `restore`: fills an empty data directory from a backup, with no network but the backup's store.
//!
//! 1. It downloads and checks the files, which become `blobs/`.
//! 2. It makes the database and the served tree from those, as after the loss of a database.
//! 3. It lists what was damaged, and says which options the old mirror ran with.

use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Context;
use clap::Args;

use super::options::Options;
use super::target::{AccountName, NamedTarget};
use super::{location, open, open_files, output, status};
use crate::backup::offsite::{LocationName, Restore, Restored, WantedSites};
use crate::backup::{BackupError, Progress};
use crate::clock;
use crate::daemon::Daemon;
use crate::data::DataDir;
use crate::data::ledger::Key;
use crate::data::ledger::decisions::{MirrorDecisions, Setup};
use crate::data::store::{Scope, SiteStatus};
use crate::text::{counted, printable};
use crate::wisp::SiteName;
use crate::work::Mode;

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror restore /mnt/usb/wisp --data-dir /var/lib/wisp-mirror
  wisp-mirror restore s3://backups/wisp alice.example.com/blog --data-dir trial

It changes nothing in the backup. It goes on past damage, lists it, and then exits with 1.";

#[derive(Debug, Args)]
pub struct Arguments {
    /// A directory, or s3://BUCKET/PREFIX
    #[arg(value_name = "LOCATION")]
    location: LocationName,
    /// Restore only these accounts or sites
    #[arg(value_name = "TARGET")]
    targets: Vec<NamedTarget>,
}

impl Arguments {
    /// Is the same for two commands only if they ask for the same thing.
    fn request(&self) -> String {
        let mut words = vec![self.location.to_string()];
        words.extend(self.targets.iter().map(NamedTarget::to_string));
        words.join(" ")
    }
}

pub async fn run(options: &Options, arguments: &Arguments) -> anyhow::Result<ExitCode> {
    open_files::raise_limit();
    let directory = options.data_dir()?;
    let restored = match Restore::interrupted(&directory, &arguments.request()) {
        Some(restored) => restored,
        None => download_with_progress(options, arguments, &directory).await?,
    };

    let data = open::as_only_writer(options).await?;
    serve_sites(options, &data).await?;
    let sites = data.store.reports.site_statuses().await?;
    let mirror: MirrorDecisions = data.store.database.decided(Key::MIRROR).await?;
    let backups = data.store.backups.decided().await?;
    let unserved = unserved_sites(&data, &sites);
    open::close(&data.store.database).await;
    Restore::end(&directory)?;

    for notice in &restored.notices {
        output::warn(&format!("the backup at {}: {notice}", arguments.location));
    }
    let mut lines = restored.problems.clone();
    lines.extend(unserved);
    let problem_count = lines.len() as u64;

    lines.extend(describe_setup(&mirror.setup, &sites));
    for address in &backups.inherited {
        lines.push(format!("the mirror had a backup at {}", address.location));
    }
    if arguments.targets.is_empty() {
        let location = &arguments.location;
        lines.push(format!(
            "to go on with this backup, stop the old mirror and run `backup {location} --take-over`"
        ));
    }
    lines.push(status::tally(&sites));
    lines.push(summary(&restored, problem_count));
    let lines: Vec<String> = lines.iter().map(|line| printable(line)).collect();
    output::print_lines(&lines)?;
    Ok(output::exit_status(problem_count == 0))
}

async fn download_with_progress(
    options: &Options,
    arguments: &Arguments,
    directory: &Path,
) -> anyhow::Result<Restored> {
    output::with_progress(async |progress| {
        let stop = progress.stop.clone();
        let finished = stop
            .run_until_cancelled(download(options, arguments, directory, progress))
            .await;
        let result = finished.ok_or(BackupError::Interrupted)?;
        result.with_context(|| format!("cannot restore from {}", arguments.location))
    })
    .await
}

async fn download(
    options: &Options,
    arguments: &Arguments,
    directory: &Path,
    progress: Progress,
) -> anyhow::Result<Restored> {
    let location = location::open(options, &arguments.location)?;
    let restore = Restore::begin(directory, location, options.min_free_space(), progress).await?;

    let mut targets = Vec::new();
    for named in &arguments.targets {
        targets.push(resolve(&restore, named)?);
    }
    Ok(restore.download(targets, arguments.request()).await?)
}

/// A handle means the account that had it when the backup was made.
fn resolve(restore: &Restore, named: &NamedTarget) -> anyhow::Result<WantedSites> {
    let mut site = None;
    let account = match &named.account {
        AccountName::Did(did) => {
            if let Some(rkey) = named.rkey.clone() {
                site = Some(Key::of_site(&SiteName { did: did.clone(), rkey }));
            }
            Key::of_account(did)
        }
        AccountName::Handle(handle) => {
            let found = restore.find_account(handle)?;
            found.with_context(|| {
                format!("no account in it has the handle {handle}; check its spelling, or give the DID")
            })?
        }
    };
    Ok(WantedSites {
        label: named.to_string(),
        account,
        rkey: named.rkey.clone(),
        site,
    })
}

/// Makes the served tree. The old mirror's config file may be in use, so its hook and its bucket are left out.
async fn serve_sites(options: &Options, data: &Arc<DataDir>) -> anyhow::Result<()> {
    let no_targets = Scope::Targets(Vec::new());
    let no_labelers = Vec::new();
    let mut config = options.daemon_config(options.resolver()?, no_targets, no_labelers, Mode::Offline)?;
    config.on_change = None;

    let daemon = Daemon::open(data.clone(), config).await?;
    daemon.sync().await?;
    Ok(())
}

/// A line for each site that should be in the served tree and is not.
fn unserved_sites(data: &DataDir, sites: &[SiteStatus]) -> Vec<String> {
    let mut lines = Vec::new();
    for site in sites {
        if site.facts.desired().version().is_some() && data.tree.mtime(&site.name()).is_none() {
            let cause = site.error().unwrap_or_else(|| "see `status`".into());
            lines.push(format!("{} is not served: {cause}", site.label()));
        }
    }
    lines
}

/// Says what the old mirror followed and served, in the form of its options. A backup does not hold its config file.
fn describe_setup(setup: &Setup, sites: &[SiteStatus]) -> Vec<String> {
    let mut lines = Vec::new();
    for target in &setup.targets {
        lines.push(format!("the mirror followed {}", describe_target(target, setup, sites)));
    }
    for (host, site) in &setup.hosts {
        match site {
            Some(site) => lines.push(format!("the mirror had --host {host}={site}")),
            None => lines.push(format!("the mirror had --base-domain {host}")),
        }
    }
    for pattern in &setup.exclusions {
        lines.push(format!("the mirror had --exclude {pattern}"));
    }
    for labeler in setup.labelers.keys() {
        lines.push(format!("the mirror had --labeler {labeler}"));
    }
    if let Some(bucket) = &setup.bucket {
        lines.push(format!("the mirror had --publish {}", bucket.url));
    }
    lines
}

/// `target` is `DID/RKEY`, where either part may be `*`.
fn describe_target(target: &str, setup: &Setup, sites: &[SiteStatus]) -> String {
    let (did, _) = target.split_once('/').unwrap_or((target, ""));
    if did == "*" {
        return "the whole network".into();
    }

    let as_argument = target.strip_suffix("/*").unwrap_or(target);
    let as_given = setup.target_handles.iter().find(|(_, had_it)| *had_it == did);
    let confirmed = sites
        .iter()
        .find(|site| site.did.as_str() == did)
        .and_then(|site| site.handle.as_ref());
    match as_given
        .map(|(handle, _)| handle.as_str())
        .or(confirmed.map(|handle| handle.as_str()))
    {
        Some(handle) => format!("{as_argument} ({handle})"),
        None => as_argument.to_owned(),
    }
}

fn summary(restored: &Restored, problem_count: u64) -> String {
    let sites = counted(restored.sites, "site");
    let versions = counted(restored.versions, "version");
    let blobs = counted(restored.blobs, "blob");

    let mut summary = format!("restored {sites}, {versions} and {blobs}");
    if let Some(time) = restored.as_of {
        summary += &format!(", last changed at {}", clock::rfc3339(time));
    }
    match problem_count {
        0 => summary + ": all sound",
        count => format!("{summary}: {}", counted(count, "problem")),
    }
}
