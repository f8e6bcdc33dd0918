//! `archive`: writes sites and their proofs as one CAR file.
//!
//! 1. It opens the mirror read-only, and keeps garbage collection from removing any blob meanwhile.
//! 2. From one snapshot of the database, it decides which sites go in.
//! 3. It writes the file, and says what was left out and why.
//!
//! It exits with 1 if damage has left the archive incomplete.

use std::path::PathBuf;
use std::process::ExitCode;

use bytesize::ByteSize;
use clap::Args;

use super::options::Options;
use super::target::NamedTarget;
use super::{open, output, resolve};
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

impl Arguments {
    fn request(&self) -> Request {
        let replaces = if !self.force {
            Replace::Never
        } else if self.partial {
            Replace::Always
        } else {
            Replace::IfComplete
        };
        Request {
            to: self.to.clone(),
            with_history: self.history,
            replaces,
        }
    }
}

/// The sites that the targets cover, sorted by whether they go into the archive.
#[derive(Default)]
struct ChosenSites {
    included: Vec<KeptSite>,
    /// One line for each of the other sites, with the reason.
    left_out: Vec<String>,
}

pub async fn run(options: &Options, arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let data = open::read_only(options).await?;
    let _blobs_held = data.hold_blobs().await?;
    // A database that is behind might not know of a block, and an import of the archive would then serve the site.
    if data.store.database.is_behind(None).await? {
        anyhow::bail!(open::DATABASE_IS_BEHIND);
    }

    let targets = resolve::all_known(&data.store.targets, &arguments.targets).await?;
    let mut snapshot = data.store.snapshot().await?;
    let ChosenSites { included, left_out } = choose_sites(&mut snapshot, &targets, arguments).await?;
    check_nothing_is_empty(&arguments.targets, &targets, &included)?;

    let archived = output::with_progress(async |progress| {
        let archived = archive(&data, snapshot, included, arguments.request(), &progress).await?;
        Ok(archived)
    })
    .await?;

    report(arguments, &archived, &left_out)?;
    Ok(output::exit_status(archived.unsound.is_empty()))
}

async fn choose_sites(
    snapshot: &mut Snapshot,
    targets: &[Target],
    arguments: &Arguments,
) -> Result<ChosenSites, StoreError> {
    let mut chosen = ChosenSites::default();
    for site in snapshot.kept_sites().await? {
        let is_covered = targets.is_empty() || targets.iter().any(|target| target.includes(&site.name));
        if !is_covered {
            continue;
        }
        match reason_to_leave_out(snapshot, &site, targets, arguments).await? {
            Some(reason) => chosen.left_out.push(format!("left out {}, since {reason}", site.name)),
            None => chosen.included.push(site),
        }
    }
    Ok(chosen)
}

/// Why a site stays out of the archive, if it does.
///
/// A site that is served goes in. One that is not served goes in only if the operator has asked for it: by naming it as
/// ACCOUNT/SITE, or with `--deleted` if its author has deleted it.
async fn reason_to_leave_out(
    snapshot: &mut Snapshot,
    site: &KeptSite,
    targets: &[Target],
    arguments: &Arguments,
) -> Result<Option<String>, StoreError> {
    if site.is_servable() {
        return Ok(None);
    }

    // These two cannot go in, even if they are named.
    if site.facts.is_erasing {
        return Ok(Some(Absence::BeingErased.to_string()));
    }
    if snapshot.newest_version(site.id).await?.is_none() {
        let reason = match site.facts.hidden() {
            Some(hidden) => hidden.to_string(),
            None => "it has no whole version".into(),
        };
        return Ok(Some(reason));
    }

    let is_named_as_site = targets
        .iter()
        .any(|target| target.rkey.is_some() && target.includes(&site.name));
    if is_named_as_site {
        return Ok(None);
    }

    // Deleting a site does not get it past a block or a takedown.
    if let Some(reason) = site.facts.moderated() {
        return Ok(Some(reason.to_string()));
    }
    if site.is_deleted() {
        if arguments.deleted {
            return Ok(None);
        }
        return Ok(Some("it has been deleted; --deleted includes it".into()));
    }

    let reason = match site.facts.desired() {
        Desired::Nothing(absence) => absence.to_string(),
        Desired::Version(..) | Desired::Newest(_) => "it is not being served".into(),
    };
    Ok(Some(reason))
}

/// Fails if the archive would have no site, or none of one of its targets. `targets` are `named_targets`, resolved.
fn check_nothing_is_empty(
    named_targets: &[NamedTarget],
    targets: &[Target],
    included: &[KeptSite],
) -> anyhow::Result<()> {
    for (named, target) in named_targets.iter().zip(targets) {
        let has_a_site = included.iter().any(|site| target.includes(&site.name));
        if !has_a_site {
            anyhow::bail!("{named} has nothing to archive; a site that is not served must be named as ACCOUNT/SITE");
        }
    }
    if included.is_empty() {
        anyhow::bail!("the mirror serves no site, so there is nothing to archive");
    }
    Ok(())
}

/// Prints what the archive holds and lacks. Fails if the file was not written.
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
    for ((site, did), hidden) in &archived.absent_contributors {
        let reason = match hidden {
            Some(hidden) => hidden.to_string(),
            None => "it was hidden when a version was published".into(),
        };
        let line = format!("left out the files of {did} in {site}, since {reason}");
        output::print(&printable(&line))?;
    }

    let sites = counted(archived.sites as u64, "site");
    let blobs = counted(archived.blobs as u64, "blob");
    let mut summary = format!("archived {sites} and {blobs} to {to}: {}", ByteSize(bytes));
    if !left_out.is_empty() {
        let others = counted(left_out.len() as u64, "site");
        summary += &format!("; left out {others} not being served");
    }
    output::print(&summary)?;

    if !archived.unproven.is_empty() {
        let accounts = counted(archived.unproven.len() as u64, "account");
        tracing::info!("an import will take the keys of {accounts} on trust; `verify FILE` says why");
    }
    Ok(())
}
