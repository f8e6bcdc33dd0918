//! `verify`: checks everything, and with `--repair` mends what it can.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;

use super::options::Options;
use super::{bucket, output, start};
use crate::backup::repair;
use crate::backup::verify::{Problem, verify};
use crate::bucket::verify::verify as verify_bucket;
use crate::data::DataDir;
use crate::data::store::StoreError;
use crate::text::{counted, printable};

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror verify
  wisp-mirror verify --repair
  wisp-mirror verify alice.car
  wisp-mirror verify --publish s3://sites/mirror --repair

Paths are relative to the data directory. Exits with 1 if any problem remains.";

#[derive(Debug, Args)]
pub struct Arguments {
    /// An archive to check instead. That needs no data directory and no network
    #[arg(value_name = "FILE", conflicts_with = "repair")]
    pub file: Option<PathBuf>,
    /// Restore files from the blob store, remove strays, and queue a download of lost blobs
    #[arg(long)]
    pub repair: bool,
}

pub async fn run(options: &Options, arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let mut data = super::open_read_only(options).await?;
    let bucket = bucket::to_publish(options)?;
    let mut report = output::with_progress(async |progress| Ok(verify(&data, &progress).await?)).await?;
    let mut mended = String::new();
    if arguments.repair && !report.problems.is_empty() {
        show(&report.problems, "")?;
        let found = report.problems.len();
        data = super::open_for_change(options).await?;
        let queued = repair::begin(&data, &report.problems).await?;
        (data, _) =
            start::apply(options, data, async |data: &DataDir| Ok(!data.store.is_building(&queued).await?)).await?;
        report = output::with_progress(async |progress| Ok(verify(&data, &progress).await?)).await?;
        mended = format!("repaired {}; ", counted(found.saturating_sub(report.problems.len()) as u64, "problem"));
    }
    let (mut in_bucket, mut objects) = (Vec::new(), String::new());
    if let Some(bucket) = &bucket {
        let mut findings = verify_bucket(&data.store, bucket).await?;
        if arguments.repair && !findings.problems(bucket).is_empty() {
            show(&findings.problems(bucket), "")?;
            // The store must be closed first, since it may hold the writer's lock.
            super::close(&data.store).await;
            drop(data);
            data = super::open_for_change(options).await?;
            findings.queue_repairs(&data.store).await?;
            (data, _) = start::apply(options, data, is_bucket_current).await?;
            findings = verify_bucket(&data.store, bucket).await?;
        }
        (in_bucket, objects) = (findings.problems(bucket), format!(", and {findings} in the bucket"));
    }
    super::close(&data.store).await;
    if data.tree.is_private() {
        output::warn(
            "only its owner can enter the data directory, so a web server under another user cannot read the sites",
        );
    }

    let problems = Vec::from_iter(report.problems.iter().map(Problem::to_string).chain(in_bucket));
    show(&problems, if arguments.repair { "still " } else { "" })?;
    let verdict = match (problems.len() as u64, arguments.repair) {
        (0, _) => "all sound".to_owned(),
        (count, false) => format!("{}; `verify --repair` mends what it can", counted(count, "problem")),
        (count, true) => {
            format!("{} left; `sync` or the daemon downloads what a current version lacks", counted(count, "problem"))
        }
    };
    let [sites, files, versions, blobs] =
        [(report.sites, "site"), (report.files, "file"), (report.versions, "version"), (report.blobs, "blob")]
            .map(|(count, noun)| counted(count, noun));
    output::print(&format!("{mended}checked {sites}, {files}, {versions} and {blobs}{objects}: {verdict}"))?;
    Ok(if problems.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

async fn is_bucket_current(data: &DataDir) -> Result<bool, StoreError> {
    Ok(data.store.bucket().await?.is_none_or(|bucket| !bucket.is_repairing) && data.store.bucket_backlog().await? == 0)
}

fn show(problems: &[impl std::fmt::Display], prefix: &str) -> std::io::Result<()> {
    problems.iter().try_for_each(|problem| output::print(&printable(&format!("{prefix}{problem}"))))
}
