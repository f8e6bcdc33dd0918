//! `backup`: copies what a backup lacks, whether or not a daemon runs. `sync` ends with the same work.

use std::process::ExitCode;
use std::time::Instant;

use anyhow::Context;
use bytesize::ByteSize;
use clap::Args;

use super::options::Options;
use super::{apply, location, open, output};
use crate::backup::BackupError;
use crate::backup::offsite::{BackupWriter, Copied, Location, LocationName};
use crate::data::DataDir;
use crate::text::counted;

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror backup /mnt/usb/wisp
  wisp-mirror backup s3://backups/wisp --backup-endpoint https://s3.example.com
  wisp-mirror backup /mnt/usb/wisp --take-over     after a restore, once the old mirror has stopped

A bucket needs BACKUP_AWS_ACCESS_KEY_ID and BACKUP_AWS_SECRET_ACCESS_KEY, or the same without BACKUP_.
The backup is not encrypted, and holds sites that their authors have deleted.";

#[derive(Debug, Args)]
pub struct Arguments {
    /// A directory, or s3://BUCKET/PREFIX [default: --backup]
    #[arg(value_name = "LOCATION")]
    location: Option<LocationName>,
    /// Go on with the backup that this mirror was restored from, or fill one again that has been lost
    #[arg(long)]
    take_over: bool,
}

impl Arguments {
    /// `None` if neither the argument nor `--backup` is given.
    pub fn location<'a>(&'a self, options: &'a Options) -> Option<&'a LocationName> {
        self.location.as_ref().or(options.backup.backup.as_ref())
    }
}

pub async fn run(options: &Options, arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let started = Instant::now();
    let name = arguments.location(options).context("there is no LOCATION")?;
    let location = location::open_for_writing(options, name)?;
    let data = open::existing_for_change(options).await?;
    if data.store.database.was_behind() {
        apply::offline(options, &data).await?;
    }
    let data = open::release_writer_lock(options, data).await?;
    location::refuse_stored_bucket(options, name, &data.store.uploads).await?;

    let result = catch_up(&data, location, arguments.take_over).await;
    open::close(&data.store.database).await;
    let copied = result?;

    for problem in describe_problems(&copied, name) {
        output::error(&problem);
    }
    let seconds = started.elapsed().as_secs_f64();
    let verdict = match copied.problems.len() {
        0 => format!("{name} is up to date"),
        count => counted(count as u64, "problem"),
    };
    output::print(&format!("{}, in {seconds:.1}s: {verdict}", describe_work(&copied)))?;
    Ok(output::exit_status(copied.problems.is_empty()))
}

/// Brings a backup up to date, with a progress bar. It warns if the backup keeps what it should not.
pub async fn catch_up(data: &DataDir, location: Location, takes_over: bool) -> anyhow::Result<Copied> {
    let name = location.to_string();
    let copied = output::with_progress(async |progress| {
        let stop = progress.stop.clone();
        let mut writer = BackupWriter::new(data, location, progress);
        if takes_over {
            writer.take_over();
        }
        let finished = stop.run_until_cancelled(writer.catch_up()).await;
        let result = finished.ok_or(BackupError::Interrupted)?;
        result.with_context(|| format!("cannot back up to {name}"))
    })
    .await?;

    if let Some(error) = &copied.removal_error {
        output::warn(&format!("the backup at {name}: {error}"));
    }
    Ok(copied)
}

pub fn describe_problems(copied: &Copied, name: &LocationName) -> Vec<String> {
    let with_location = |problem: &String| format!("the backup at {name}: {problem}");
    copied.problems.iter().map(with_location).collect()
}

fn describe_work(copied: &Copied) -> String {
    let versions = counted(copied.versions, "version");
    let blobs = counted(copied.blobs, "blob");
    let decisions = counted(copied.decisions, "file");
    let size = ByteSize(copied.bytes);

    let mut work = format!("copied {versions}, {blobs} and {decisions} of decisions, {size}");
    if copied.removed_files > 0 {
        work += &format!(", and removed {}", counted(copied.removed_files, "file"));
    }
    work
}
