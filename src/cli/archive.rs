//! `archive`: sites and their proofs as one CAR file.

use std::path::PathBuf;
use std::process::ExitCode;

use bytesize::ByteSize;
use clap::Args;

use super::options::Options;
use super::output;
use super::target::NamedTarget;
use crate::backup::archive::archive;
use crate::text::counted;

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror archive --to everything.car
  wisp-mirror archive alice.example.com --history --to alice.car --force

A site that is not being served (deleted, inactive or blocked)
is included only if it is named as ACCOUNT/SITE, and is then imported without being served.";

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
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
}

pub async fn run(options: &Options, arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let data = super::open_read_only(options).await?;
    let _lock = data.hold_blobs().await?;
    let mut targets = Vec::new();
    for named in &arguments.targets {
        targets.push(named.look_up_known(&data.store).await?);
    }
    let mut snapshot = data.store.snapshot().await?;
    let (mut sites, mut left_out) = (Vec::new(), 0);
    for site in snapshot.kept_sites().await? {
        let mut naming = targets.iter().filter(|target| target.includes(&site.name)).peekable();
        if !targets.is_empty() && naming.peek().is_none() {
            continue;
        }
        let is_named = naming.any(|target| target.rkey.is_some());
        if site.is_servable() || (is_named && !snapshot.versions(site.id).await?.is_empty()) {
            sites.push(site);
        } else {
            left_out += 1;
        }
    }
    for (named, target) in arguments.targets.iter().zip(&targets) {
        let is_covered = sites.iter().any(|site| target.includes(&site.name));
        anyhow::ensure!(
            is_covered,
            "{named} has nothing to archive; a site that is not served must be named as ACCOUNT/SITE"
        );
    }
    anyhow::ensure!(!sites.is_empty(), "the mirror serves no site, so there is nothing to archive");

    let to = (arguments.to.as_path(), arguments.force);
    let archived = output::with_progress(async |progress| {
        Ok(archive(&data, snapshot, &sites, arguments.history, to, &progress).await?)
    })
    .await?;
    let (sites, blobs) = (counted(archived.sites as u64, "site"), counted(archived.blobs as u64, "blob"));
    let left_out = if left_out == 0 {
        String::new()
    } else {
        format!("; left out {} not being served", counted(left_out, "site"))
    };
    output::print(&format!(
        "archived {sites} and {blobs} to {}: {}{left_out}",
        arguments.to.display(),
        ByteSize(archived.bytes)
    ))?;
    if archived.unproven > 0 {
        tracing::info!(
            "an import will take the keys of {} on trust; `verify FILE` says why",
            counted(archived.unproven as u64, "account")
        );
    }
    archived.unsound.iter().for_each(|error| output::error(&format!("left out {error}")));
    Ok(if archived.unsound.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
