//! `gc`: collects garbage now.

use std::process::ExitCode;

use bytesize::ByteSize;
use clap::Args;

use super::options::Options;
use super::output;
use crate::data::garbage::{self, collect};
use crate::data::store::{Retention, Store};
use crate::text::counted;

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror gc --dry-run
  wisp-mirror gc --keep-versions 3           for the sites that the last run followed

The daemon and `sync` do this by themselves.";

#[derive(Debug, Args)]
pub struct Arguments {
    /// Say what would be removed, and remove nothing
    #[arg(long)]
    dry_run: bool,
}

pub async fn run(options: &Options, arguments: &Arguments) -> anyhow::Result<ExitCode> {
    Store::open_read_only(&options.data_dir()?).await?;
    let data = super::open_for_change(options).await?;
    let retention = Some(options.retention()).filter(Retention::is_stated);
    let spinner = output::progress_bar("{spinner} collecting garbage");
    let collected = collect(&data, garbage::Options { sweeps: true, is_dry_run: arguments.dry_run, retention }).await?;
    drop(spinner);
    if data.store.is_exclusive() && !arguments.dry_run {
        data.tree.remove_retired(std::time::Duration::ZERO)?;
    }
    super::close(&data.store).await;

    let verb = if arguments.dry_run { "would remove" } else { "removed" };
    let (versions, blobs) = (counted(collected.versions, "version"), counted(collected.blobs, "blob"));
    let rest =
        if collected.was_locked { "; other blobs wait until a reader of the blob store has finished" } else { "" };
    output::print(&format!("{verb} {versions} and {blobs}, {}{rest}", ByteSize(collected.bytes)))?;
    Ok(ExitCode::SUCCESS)
}
