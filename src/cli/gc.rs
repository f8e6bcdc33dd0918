//! `gc`: collects garbage at once, whether or not a daemon runs.
//!
//! 1. It stores the `--keep-` options, if any is given, and removes the expired versions and the blobs that they alone
//!    used.
//! 2. It looks for unexplained blobs, which no version lists. It removes them only with `--unexplained`.
//! 3. It tidies the served tree, and says how much has gone.
//!
//! With `--dry-run`, it only counts.

use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;

use super::options::Options;
use super::{apply, open, output};
use crate::data::DataDir;
use crate::data::garbage::{self, Collected, Unexplained};
use crate::data::ledger::expiry::Retention;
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
    let data = open::existing_for_change(options).await?;
    let collection = garbage::CollectionOptions {
        is_dry_run: arguments.dry_run,
        retention: stated_retention(options),
    };

    let spinner = output::progress_bar("{spinner} collecting garbage");
    let mut collected = garbage::collect(&data, collection).await?;
    let unexplained = garbage::find_unexplained(&data).await?;
    let mut notice = None;
    if arguments.unexplained {
        let removed = remove_unexplained(&data, unexplained, arguments).await?;
        collected.blobs += removed.blobs;
        collected.bytes += removed.bytes;
    } else {
        notice = unexplained.describe();
    }
    drop(spinner);

    if !arguments.dry_run {
        tidy_tree(options, &data).await?;
    }
    open::close(&data.store.database).await;

    output::print(&summary(&collected, arguments))?;
    if let Some(notice) = notice {
        output::print(&notice)?;
    }
    Ok(ExitCode::SUCCESS)
}

/// The retention that the options give. Without any `--keep-` option, the stored one stands.
fn stated_retention(options: &Options) -> Option<Retention> {
    let retention = options.retention();
    if retention.is_stated() { Some(retention) } else { None }
}

/// Removes the unexplained blobs, or in a dry run counts them.
async fn remove_unexplained(
    data: &Arc<DataDir>,
    unexplained: Unexplained,
    arguments: &Arguments,
) -> anyhow::Result<Collected> {
    if unexplained.may_be_needed && !unexplained.blobs.is_empty() {
        anyhow::bail!("a damaged version may need the unexplained blobs, so they are kept; `verify` names its file");
    }
    if arguments.dry_run {
        return Ok(Collected {
            blobs: unexplained.blobs.len() as u64,
            bytes: unexplained.bytes,
            ..Collected::default()
        });
    }

    let removed = garbage::remove_unexplained(data, unexplained).await?;
    if removed.was_locked {
        anyhow::bail!("an export or a backup is reading the blob store; try again later");
    }
    Ok(removed)
}

/// Does for the served tree what a daemon would do if one were running.
async fn tidy_tree(options: &Options, data: &Arc<DataDir>) -> anyhow::Result<()> {
    if data.store.database.was_behind() {
        apply::offline(options, data).await?;
    }
    if data.store.database.is_exclusive() {
        data.tree.remove_retired(Duration::ZERO)?;
    }
    Ok(())
}

fn summary(collected: &Collected, arguments: &Arguments) -> String {
    let verb = if arguments.dry_run { "would remove" } else { "removed" };
    let versions = counted(collected.versions, "version");
    let blobs = counted(collected.blobs, "blob");
    let size = ByteSize(collected.bytes);

    let mut summary = format!("{verb} {versions} and {blobs}, {size}");
    if collected.was_locked {
        summary += "; the rest waits until a reader of the blob store has finished";
    }
    summary
}
