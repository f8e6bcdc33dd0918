//! `gc`: collects garbage now.

use std::process::ExitCode;

use bytesize::ByteSize;
use clap::Args;

use super::options::Options;
use super::{output, start};
use crate::data::garbage::{self, collect};
use crate::data::ledger::expiry::Retention;
use crate::data::store::Database;
use crate::text::counted;

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror gc --dry-run
  wisp-mirror gc --keep-versions 3           for the sites that the last run followed
  wisp-mirror gc --unexplained --dry-run     also blobs that no version lists

The daemon and `sync` do this by themselves, but never remove an unexplained blob.";

#[derive(Debug, Args)]
pub struct Arguments {
    /// Say what would be removed, and remove nothing
    #[arg(long)]
    dry_run: bool,
    /// Also remove the blobs that no version lists. They may be all that is left of a lost history
    #[arg(long)]
    unexplained: bool,
}

pub async fn run(options: &Options, arguments: &Arguments) -> anyhow::Result<ExitCode> {
    Database::check_exists(&options.data_dir()?)?;
    let data = super::open_for_change(options).await?;
    let retention = Some(options.retention()).filter(Retention::is_stated);
    let spinner = output::progress_bar("{spinner} collecting garbage");
    let mut collected = collect(
        &data,
        garbage::Options {
            is_dry_run: arguments.dry_run,
            retention,
        },
    )
    .await?;
    let unexplained = garbage::find_unexplained(&data).await?;
    let mut notice = None;
    if !arguments.unexplained {
        notice = unexplained.describe();
    } else if unexplained.may_be_needed && !unexplained.blobs.is_empty() {
        anyhow::bail!("a damaged version may need the unexplained blobs, so they are kept; `verify` names its file");
    } else if arguments.dry_run {
        collected.blobs += unexplained.blobs.len() as u64;
        collected.bytes += unexplained.bytes;
    } else {
        let removed = garbage::remove_unexplained(&data, unexplained).await?;
        anyhow::ensure!(
            !removed.was_locked,
            "an export or a backup is reading the blob store; try again later"
        );
        collected.blobs += removed.blobs;
        collected.bytes += removed.bytes;
    }
    drop(spinner);
    if data.store.database.was_behind() && !arguments.dry_run {
        start::apply_offline(options, &data).await?;
    }
    if data.store.database.is_exclusive() && !arguments.dry_run {
        data.tree.remove_retired(std::time::Duration::ZERO)?;
    }
    super::close(&data.store).await;

    let verb = if arguments.dry_run { "would remove" } else { "removed" };
    let (versions, blobs) = (counted(collected.versions, "version"), counted(collected.blobs, "blob"));
    let rest = if collected.was_locked {
        "; the rest waits until a reader of the blob store has finished"
    } else {
        ""
    };
    output::print(&format!(
        "{verb} {versions} and {blobs}, {}{rest}",
        ByteSize(collected.bytes)
    ))?;
    if let Some(notice) = notice {
        output::print(&notice)?;
    }
    Ok(ExitCode::SUCCESS)
}
