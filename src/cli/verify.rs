//! `verify`: checks everything, and with `--repair` mends what it can.

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use clap::Args;

use super::options::Options;
use super::{bucket, output, start};
use crate::backup::problem::Problem;
use crate::backup::verify::{Report, verify};
use crate::backup::{BackupError, repair};
use crate::bucket::verify::verify as verify_bucket;
use crate::data::store::{Database, StoreError};
use crate::data::{DataDir, garbage};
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
    /// Make the database, files and blobs again from each other, remove strays, and queue a download of the rest
    #[arg(long)]
    pub repair: bool,
}

pub async fn run(options: &Options, arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let bucket = bucket::to_publish(options)?;
    let (mut data, mut report) = if arguments.repair {
        check_for_repair(options).await?
    } else {
        let data = super::open_read_only(options).await?;
        let report = check(&data).await?;
        (data, report)
    };
    let mut mended = String::new();
    if arguments.repair && !report.problems.is_empty() {
        // A database that has just caught up does not know the tree yet, which is no news for each site.
        let is_news = |problem: &&Problem| !data.store.database.was_behind() || problem.path.starts_with("blobs");
        let news = Vec::from_iter(report.problems.iter().filter(is_news));
        show(&news, "")?;
        let found = news.len();
        let queued = repair::begin(&data, &report.problems).await?;
        (data, _) = start::apply(options, data, async |data: &DataDir| {
            Ok(!data.store.repairs.is_building(&queued).await?)
        })
        .await?;
        report = check(&data).await?;
        mended = format!(
            "repaired {}; ",
            counted(found.saturating_sub(report.problems.len()) as u64, "problem")
        );
    } else if data.store.database.was_behind() {
        start::apply_offline(options, &data).await?;
    }
    if let Some(notice) = garbage::find_unexplained(&data).await?.describe() {
        output::warn(&notice);
    }
    let (mut in_bucket, mut objects) = (Vec::new(), String::new());
    if let Some(bucket) = &bucket {
        let mut findings = verify_bucket(&data.store, bucket).await?;
        if arguments.repair && !findings.problems(bucket).is_empty() {
            show(&findings.problems(bucket), "")?;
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
            format!(
                "{} left; `sync` or the daemon downloads what a current version lacks",
                counted(count, "problem")
            )
        }
    };
    let [sites, files, versions, blobs] = [
        (report.sites, "site"),
        (report.files, "file"),
        (report.versions, "version"),
        (report.blobs, "blob"),
    ]
    .map(|(count, noun)| counted(count, noun));
    output::print(&format!(
        "{mended}checked {sites}, {files}, {versions} and {blobs}{objects}: {verdict}"
    ))?;
    Ok(if problems.is_empty() {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

async fn check(data: &Arc<DataDir>) -> anyhow::Result<Report> {
    let checked = output::with_progress(async |progress| Ok(verify(data, &progress).await?)).await;
    checked.map_err(|error| match database_damage(&error) {
        Some(_) => error.context("with the daemon stopped, `verify --repair` makes the database again from blobs/"),
        None => error,
    })
}

/// Opens the mirror for a change and checks it. Some damage to the database shows only when a row is read, and
/// the database is then made again.
async fn check_for_repair(options: &Options) -> anyhow::Result<(Arc<DataDir>, Report)> {
    let directory = options.data_dir()?;
    Database::check_exists(&directory)?;
    let mut data = super::open_for_change(options).await?;
    let checked = check(&data).await;
    let damage = checked.as_ref().err().and_then(database_damage);
    if damage.is_none() || !data.store.database.is_exclusive() {
        return Ok((data, checked?));
    }
    data.store.database.close().await;
    drop(data);
    data = DataDir::recover(&directory, options.min_free_space(), damage).await?;
    let report = check(&data).await?;
    Ok((data, report))
}

fn database_damage(error: &anyhow::Error) -> Option<String> {
    match error.downcast_ref() {
        Some(BackupError::Store(error)) if error.is_database_damage() => Some(error.bare_cause()),
        _ => None,
    }
}

async fn is_bucket_current(data: &DataDir) -> Result<bool, StoreError> {
    Ok(data
        .store
        .uploads
        .bucket()
        .await?
        .is_none_or(|bucket| !bucket.is_repairing)
        && data.store.uploads.bucket_backlog().await? == 0)
}

fn show(problems: &[impl std::fmt::Display], prefix: &str) -> std::io::Result<()> {
    problems
        .iter()
        .try_for_each(|problem| output::print(&printable(&format!("{prefix}{problem}"))))
}
