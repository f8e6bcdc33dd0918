//! `purge` and `forget`: erase sites with their blobs and history, whether or not a daemon runs.
//!
//! 1. They say what would be erased, and ask for a confirmation.
//! 2. They store the wish to erase. From then on, any writer finishes the work if this process dies.
//! 3. They wait until the sites have left the served tree.
//! 4. They remove the versions and the blobs, and say which blobs another site still needs.
//! 5. They get the same removed from the backups, and from the bucket if there is one.

use std::fs::File;
use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;

use super::apply::{self, ApplyOutcome};
use super::erase_backups::erase_in_backups;
use super::options::Options;
use super::target::NamedTarget;
use super::{block, open, output, readers, resolve};
use crate::atproto::{Cid, Did};
use crate::builder::TAKEOVER_TIME;
use crate::data::erasure::{self, Remains};
use crate::data::store::{Erasure, Erasures, StoreError, Target};
use crate::data::{DataDir, garbage};
use crate::text::counted;

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror purge spam.example.com/casino  block it, and erase all of it
  wisp-mirror forget old.example.com --yes   erase what is no longer followed

Neither can be undone. Both reach the location of --backup, but no archive or export.";

/// How long to wait for an export or a backup to finish reading the blob store or the database.
const READER_TIMEOUT: Duration = Duration::from_secs(60);
/// How long to wait before asking again for the lock that another erasure holds.
const RETRY_PAUSE: Duration = Duration::from_millis(500);

#[derive(Debug, Args)]
pub struct Arguments {
    /// ACCOUNT or ACCOUNT/SITE
    #[arg(value_name = "TARGET", required = true)]
    targets: Vec<NamedTarget>,
    /// Do not ask for a confirmation
    #[arg(long, short)]
    yes: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum EraseCommand {
    /// Also blocks the targets, so that they are not mirrored again.
    Purge,
    Forget,
}

impl EraseCommand {
    fn blocks(self) -> bool {
        self == Self::Purge
    }
}

pub async fn run(options: &Options, arguments: &Arguments, command: EraseCommand) -> anyhow::Result<ExitCode> {
    let data = open::existing_for_change(options).await?;
    let mut targets = Vec::new();
    for named in &arguments.targets {
        let target = match command {
            // A block is of use even for an account that the mirror has never seen.
            EraseCommand::Purge => resolve::anywhere(options, &data.store.targets, named).await?,
            EraseCommand::Forget => resolve::known(&data.store.targets, named).await?,
        };
        targets.push(target);
    }

    print_plan(&data, &targets, command).await?;
    let is_confirmed = arguments.yes || ask_for_confirmation()?;
    anyhow::ensure!(is_confirmed, "nothing was erased; answer yes, or give --yes");

    // While this is held, a daemon leaves the erasure to us. If we are killed, it finishes the work.
    let _erasure_lock = wait_for_erasure_lock(&data).await?;
    data.store.erasures.begin_erasure(&targets, command.blocks()).await?;
    // The sites are read again, since one may have appeared while we waited for the answer.
    let sites = data.store.erasures.unfinished_erasures().await?;

    let data = withdraw(options, data, &sites, &targets).await?;
    let report = erase(&data, &sites, &targets).await?;
    output::print_lines(&report)?;

    let backup_errors = erase_in_backups(options, &data).await?;
    for error in &backup_errors {
        output::error(error);
    }
    let data = readers::await_deletion(options, data).await?;
    open::close(&data.store.database).await;
    Ok(output::exit_status(backup_errors.is_empty()))
}

/// Says what the command would do.
async fn print_plan(data: &DataDir, targets: &[Target], command: EraseCommand) -> anyhow::Result<()> {
    let sites = sites_of(&data.store.erasures, targets).await?;
    let mut lines = Vec::new();

    if command.blocks() {
        for target in targets {
            lines.push(format!("will block {target}"));
        }
    }

    for site in &sites {
        let files = counted(site.files, "file");
        let versions = counted(site.versions, "version");
        let mut line = format!("will erase {}: {files} and {versions}", site.name);
        if site.is_followed && !command.blocks() {
            line += "; it is still followed, so it will be mirrored again";
        }
        lines.push(line);
    }

    let blobs = data.store.erasures.blobs_of(&sites).await?;
    let count = counted(blobs.len() as u64, "blob");
    let size = ByteSize(data.size_of_blobs(blobs).await);
    lines.push(format!("will erase {count}, {size}, except any that another site uses"));

    output::print_lines(&lines)?;
    Ok(())
}

/// The sites that the targets cover. Each is listed once, although targets may overlap.
async fn sites_of(erasures: &Erasures, targets: &[Target]) -> Result<Vec<Erasure>, StoreError> {
    let mut sites = Vec::new();
    for target in targets {
        sites.extend(erasures.plan_erasure(target).await?);
    }
    sites.sort_by_key(|site| site.id);
    sites.dedup_by_key(|site| site.id);
    Ok(sites)
}

fn ask_for_confirmation() -> io::Result<bool> {
    write!(io::stderr(), "This cannot be undone. Go on? [y/N] ")?;
    let mut line = String::new();
    io::stdin().read_line(&mut line)?;

    let answer = line.trim().to_lowercase();
    Ok(answer == "y" || answer == "yes")
}

async fn wait_for_erasure_lock(data: &DataDir) -> anyhow::Result<File> {
    loop {
        if let Some(lock) = erasure::try_lock(data)? {
            return Ok(lock);
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

/// Gets the sites out of the served tree, or fails. Returns the mirror to go on with.
async fn withdraw(
    options: &Options,
    data: Arc<DataDir>,
    sites: &[Erasure],
    targets: &[Target],
) -> anyhow::Result<Arc<DataDir>> {
    let are_withdrawn = async |data: &DataDir| {
        if !data.store.erasures.are_withdrawn(sites).await? {
            return Ok(false);
        }
        block::is_tree_current(data, targets).await
    };

    let ApplyOutcome { data, is_done } = apply::until(options, data, are_withdrawn).await?;
    if !is_done {
        anyhow::bail!("the sites could not be withdrawn yet, and are erased once they are; see `status`");
    }
    Ok(data)
}

/// Erases sites that have been withdrawn. Returns the lines of the report.
async fn erase(data: &Arc<DataDir>, sites: &[Erasure], targets: &[Target]) -> anyhow::Result<Vec<String>> {
    if !data.store.database.is_exclusive() {
        // A download in the daemon outlives its cancelled build for a moment, and could bring a blob back.
        tokio::time::sleep(TAKEOVER_TIME * 3 / 2).await;
    }

    // Once the versions have ended, the index cannot say which blobs were theirs.
    let blobs = data.store.erasures.blobs_of(sites).await?;
    let accounts: Vec<Did> = targets.iter().map(|target| target.did.clone()).collect();
    erasure::end_versions(data, sites, &accounts).await?;
    remove_remains(data).await?;

    let mut lines = describe_kept_blobs(&data.store.erasures, &blobs, targets).await?;
    let unexplained = garbage::find_unexplained(data).await?;
    if let Some(notice) = unexplained.describe() {
        lines.push(notice);
    }

    let gone = blobs.iter().filter(|cid| data.blobs.size(**cid).is_none());
    let erased_blobs = counted(gone.count() as u64, "blob");
    let erased_sites = counted(sites.len() as u64, "site");
    lines.push(format!("erased {erased_sites} and {erased_blobs}"));
    Ok(lines)
}

/// Removes what the ended versions have left in the blob store and in the database's files.
async fn remove_remains(data: &Arc<DataDir>) -> anyhow::Result<()> {
    match erasure::remove_remains(data, READER_TIMEOUT).await? {
        Remains::Removed => {}
        Remains::BlobsAreLocked => anyhow::bail!(
            "an export or a backup is reading the blob store, so the blobs are still there; run `gc` when it has finished"
        ),
        Remains::InDatabase(cause) => {
            let warning = format!("the database file may still hold the names of erased files: {cause}");
            output::warn(&warning);
        }
    }
    Ok(())
}

/// Says which of the erased sites' `blobs`, and which other blobs of the targets, stay because another site uses them.
async fn describe_kept_blobs(
    erasures: &Erasures,
    blobs: &[Cid],
    targets: &[Target],
) -> Result<Vec<String>, StoreError> {
    let mut lines = Vec::new();
    for (cid, site) in erasures.users_of(blobs).await? {
        lines.push(format!("kept blob {cid}, which {site} uses"));
    }
    for target in targets {
        for site in erasures.sites_drawing_on(target).await? {
            lines.push(format!("kept the blobs of {target} that the versions of {site} use"));
        }
    }
    Ok(lines)
}
