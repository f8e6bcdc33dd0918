//! `archive`: sites and their proofs as one CAR file.

use std::path::PathBuf;
use std::process::ExitCode;

use bytesize::ByteSize;
use clap::Args;

use super::options::Options;
use super::output;
use super::target::NamedTarget;
use crate::backup::archive::{Archived, Replace, Request, archive};
use crate::data::desired::{Absence, Desired};
use crate::data::store::{KeptSite, Snapshot, StoreError, Target};
use crate::text::{counted, printable};

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror archive --history --deleted --to everything.car
  wisp-mirror archive alice.example.com --history --to alice.car --force

A site that is not being served (deleted, inactive or blocked) is left out and named,
unless you give it as ACCOUNT/SITE. It is then imported without being served.";

#[derive(Debug, Args)]
pub struct Arguments {
    /// Only these accounts or sites
    #[arg(value_name = "TARGET")]
    targets: Vec<NamedTarget>,
    /// The file to write
    #[arg(long, value_name = "FILE.car")]
    to: PathBuf,
    /// Include every kept version
    #[arg(long)]
    history: bool,
    /// Include the deleted sites that are kept
    #[arg(long)]
    deleted: bool,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
    /// With --force: replace it even if damage leaves the new archive incomplete
    #[arg(long)]
    partial: bool,
}

pub async fn run(options: &Options, arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let data = super::open_read_only(options).await?;
    let _lock = data.hold_blobs().await?;
    // It might not know of a block, and the archive would then serve the site.
    anyhow::ensure!(!data.store.database.is_behind(None).await?, super::BEHIND);
    let mut targets = Vec::new();
    for named in &arguments.targets {
        targets.push(named.look_up_known(&data.store).await?);
    }
    let mut snapshot = data.store.snapshot().await?;
    let mut sites = Vec::new();
    let mut left_out = Vec::new();
    for site in snapshot.kept_sites().await? {
        if !targets.is_empty() && !targets.iter().any(|target| target.includes(&site.name)) {
            continue;
        }
        match reason_to_leave_out(&mut snapshot, &site, &targets, arguments.deleted).await? {
            Some(reason) => left_out.push(format!("left out {}, since {reason}", site.name)),
            None => sites.push(site),
        }
    }
    for (named, target) in arguments.targets.iter().zip(&targets) {
        let is_covered = sites.iter().any(|site| target.includes(&site.name));
        anyhow::ensure!(
            is_covered,
            "{named} has nothing to archive; a site that is not served must be named as ACCOUNT/SITE"
        );
    }
    anyhow::ensure!(
        !sites.is_empty(),
        "the mirror serves no site, so there is nothing to archive"
    );

    let replaces = match (arguments.force, arguments.partial) {
        (false, _) => Replace::Never,
        (true, false) => Replace::IfComplete,
        (true, true) => Replace::Always,
    };
    let request = Request {
        to: arguments.to.clone(),
        with_history: arguments.history,
        replaces,
    };
    let archived =
        output::with_progress(async |progress| Ok(archive(&data, snapshot, sites, request, &progress).await?)).await?;
    report(arguments, &archived, &left_out)?;
    Ok(if archived.unsound.is_empty() {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

async fn reason_to_leave_out(
    snapshot: &mut Snapshot,
    site: &KeptSite,
    targets: &[Target],
    includes_deleted: bool,
) -> Result<Option<String>, StoreError> {
    if site.is_servable() {
        return Ok(None);
    }
    if site.facts.is_erasing {
        return Ok(Some(Absence::BeingErased.to_string()));
    }
    if snapshot.newest_version(site.id).await?.is_none() {
        return Ok(Some(
            site.facts
                .hidden()
                .map_or("it has no whole version".into(), |reason| reason.to_string()),
        ));
    }
    if targets
        .iter()
        .any(|target| target.rkey.is_some() && target.includes(&site.name))
    {
        return Ok(None);
    }
    // Deleting a site does not get it past a block or a takedown.
    if let Some(reason) = site.facts.moderated() {
        return Ok(Some(reason.to_string()));
    }
    Ok(match site.facts.desired() {
        _ if site.is_deleted() && includes_deleted => None,
        _ if site.is_deleted() => Some("it has been deleted; --deleted includes it".into()),
        Desired::Nothing(reason) => Some(reason.to_string()),
        Desired::Version(..) | Desired::Newest(_) => Some("it is not being served".into()),
    })
}

fn report(arguments: &Arguments, archived: &Archived, left_out: &[String]) -> anyhow::Result<()> {
    let to = arguments.to.display();
    for error in &archived.unsound {
        output::error(&format!("left out {error}"));
    }
    let Some(bytes) = archived.bytes else {
        anyhow::bail!("{to} stays as it was, since the new archive would be incomplete; --partial replaces it anyway");
    };
    for line in left_out {
        output::print(&printable(line))?;
    }
    for ((site, did), reason) in &archived.absent_contributors {
        let reason = reason
            .as_ref()
            .map_or("it was hidden when a version was published".into(), ToString::to_string);
        output::print(&printable(&format!(
            "left out the files of {did} in {site}, since {reason}"
        )))?;
    }
    let sites = counted(archived.sites as u64, "site");
    let blobs = counted(archived.blobs as u64, "blob");
    let rest = match left_out.len() as u64 {
        0 => String::new(),
        count => format!("; left out {} not being served", counted(count, "site")),
    };
    output::print(&format!(
        "archived {sites} and {blobs} to {to}: {}{rest}",
        ByteSize(bytes)
    ))?;
    if !archived.unproven.is_empty() {
        let accounts = counted(archived.unproven.len() as u64, "account");
        tracing::info!("an import will take the keys of {accounts} on trust; `verify FILE` says why");
    }
    Ok(())
}
