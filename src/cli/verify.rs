//! `verify`: checks everything, and with `--repair` mends what it can. `verify FILE` is in `verify_archive.rs`, and
//! `verify LOCATION` in `verify_backup.rs`.
//!
//! 1. It checks the data directory. With `--repair`, it lists the problems, has them mended, and checks again.
//! 2. With `--publish`, it does the same for the bucket. A repair first takes the bucket over, if it has to.
//! 3. It lists the problems that remain, and exits with 1 if there are any.

use std::fmt::Display;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use clap::Args;

use super::options::Options;
use super::{apply, bucket, open, output, take_over};
use crate::backup::problem::Problem;
use crate::backup::verify::{Report, verify};
use crate::backup::{BackupError, repair};
use crate::bucket::takeover::Takeover;
use crate::bucket::verify::verify as verify_bucket;
use crate::data::store::{StoreError, Uploads};
use crate::data::{DataDir, garbage};
use crate::text::{counted, printable};

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror verify
  wisp-mirror verify --repair
  wisp-mirror verify alice.car
  wisp-mirror verify s3://backups/wisp
  wisp-mirror verify --publish s3://sites/mirror --repair

Paths are relative to the data directory. Exits with 1 if any problem remains.";

#[derive(Debug, Args)]
pub struct Arguments {
    /// An archive or a backup to check instead. That needs no data directory
    #[arg(value_name = "FILE|LOCATION", conflicts_with = "repair")]
    pub file: Option<PathBuf>,
    /// Make the database, files and blobs again from each other, remove strays, and queue a download of the rest
    #[arg(long)]
    pub repair: bool,
}

/// An open mirror, with what its last check found.
struct CheckedMirror {
    data: Arc<DataDir>,
    report: Report,
}

pub async fn run(options: &Options, arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let bucket = bucket::to_publish(options)?;
    let CheckedMirror { mut data, mut report } = if arguments.repair {
        open_for_repair(options).await?
    } else {
        open_read_only(options).await?
    };

    let mut summary = String::new();
    if arguments.repair && !report.problems.is_empty() {
        let found = problems_worth_listing(&data, &report);
        print_problems(&found, "")?;
        let found = found.len();

        data = mend(options, data, &report.problems).await?;
        report = check(&data).await?;
        let repaired = found.saturating_sub(report.problems.len());
        summary += &format!("repaired {}; ", counted(repaired as u64, "problem"));
    } else if data.store.database.was_behind() {
        apply::offline(options, &data).await?;
    }
    summary += &describe_checked(&report);
    let mut problems: Vec<String> = report.problems.iter().map(Problem::to_string).collect();

    let unexplained = garbage::find_unexplained(&data).await?;
    if let Some(notice) = unexplained.describe() {
        output::warn(&notice);
    }

    if let Some(bucket) = &bucket {
        if arguments.repair
            && let Some(takeover) = Takeover::plan(&data.store, bucket).await?
        {
            data = take_over::run(options, data, bucket, takeover).await?;
            data = mend_bucket(options, data).await?;
        }
        let mut findings = verify_bucket(&data.store, bucket).await?;
        let found = findings.problems(bucket);
        if arguments.repair && !found.is_empty() {
            print_problems(&found, "")?;
            findings.queue_repairs(&data.store).await?;
            data = mend_bucket(options, data).await?;
            findings = verify_bucket(&data.store, bucket).await?;
        }
        problems.extend(findings.problems(bucket));
        summary += &format!(", and {findings} in the bucket");
    }

    open::close(&data.store.database).await;
    if data.tree.is_private() {
        output::warn(
            "only its owner can enter the data directory, so a web server under another user cannot read the sites",
        );
    }

    let prefix = if arguments.repair { "still " } else { "" };
    print_problems(&problems, prefix)?;
    output::print(&format!("{summary}: {}", verdict(&problems, arguments)))?;
    Ok(output::exit_status(problems.is_empty()))
}

async fn open_read_only(options: &Options) -> anyhow::Result<CheckedMirror> {
    let data = open::read_only(options).await?;
    let report = check(&data).await?;
    Ok(CheckedMirror { data, report })
}

/// Opens the mirror for a change and checks it.
///
/// Some damage to the database shows only when a row is read. The database is then made again, and the check starts
/// over. That needs the writer's lock, so beside a daemon the damage is an error.
async fn open_for_repair(options: &Options) -> anyhow::Result<CheckedMirror> {
    let directory = options.data_dir()?;
    let data = open::existing_for_change(options).await?;
    let error = match check(&data).await {
        Ok(report) => return Ok(CheckedMirror { data, report }),
        Err(error) => error,
    };
    let damage = database_damage(&error);
    if damage.is_none() || !data.store.database.is_exclusive() {
        return Err(error);
    }

    // Recovery takes the writer's lock itself, so ours is given up first.
    data.store.database.close().await;
    drop(data);
    let data = DataDir::recover(&directory, options.min_free_space(), damage).await?;
    let report = check(&data).await?;
    Ok(CheckedMirror { data, report })
}

async fn check(data: &Arc<DataDir>) -> anyhow::Result<Report> {
    let checked = output::with_progress(async |progress| {
        let report = verify(data, &progress).await?;
        Ok(report)
    })
    .await;

    match checked {
        Err(error) if database_damage(&error).is_some() => {
            Err(error.context("with the daemon stopped, `verify --repair` makes the database again from blobs/"))
        }
        other => other,
    }
}

/// If `error` comes from a damaged database, returns its cause.
fn database_damage(error: &anyhow::Error) -> Option<String> {
    match error.downcast_ref() {
        Some(BackupError::Store(error)) if error.is_database_damage() => Some(error.bare_cause()),
        _ => None,
    }
}

/// A database that has just caught up does not know the served tree yet, so every site looks wrong to it. Only the
/// problems in `blobs/` are then worth listing.
fn problems_worth_listing<'a>(data: &DataDir, report: &'a Report) -> Vec<&'a Problem> {
    let mut problems: Vec<&Problem> = report.problems.iter().collect();
    if data.store.database.was_behind() {
        problems.retain(|problem| problem.path.starts_with("blobs"));
    }
    problems
}

/// Starts the repairs, and gets the builds done that they need. Returns the mirror to go on with.
async fn mend(options: &Options, data: Arc<DataDir>, problems: &[Problem]) -> anyhow::Result<Arc<DataDir>> {
    let queued_sites = repair::begin(&data, problems).await?;
    let are_built = async |data: &DataDir| {
        let is_building = data.store.repairs.is_building(&queued_sites).await?;
        Ok(!is_building)
    };

    // Whether that worked is left to the next check.
    let outcome = apply::until(options, data, are_built).await?;
    Ok(outcome.data)
}

/// Gets the repairs done that are queued for the bucket. Returns the mirror to go on with.
async fn mend_bucket(options: &Options, data: Arc<DataDir>) -> anyhow::Result<Arc<DataDir>> {
    let is_current = async |data: &DataDir| is_bucket_current(&data.store.uploads).await;
    let outcome = apply::until(options, data, is_current).await?;
    Ok(outcome.data)
}

async fn is_bucket_current(uploads: &Uploads) -> Result<bool, StoreError> {
    if let Some(bucket) = uploads.bucket().await?
        && bucket.is_repairing
    {
        return Ok(false);
    }
    let sites_behind = uploads.bucket_backlog().await?;
    Ok(sites_behind == 0)
}

fn print_problems(problems: &[impl Display], prefix: &str) -> std::io::Result<()> {
    for problem in problems {
        let line = format!("{prefix}{problem}");
        output::print(&printable(&line))?;
    }
    Ok(())
}

fn describe_checked(report: &Report) -> String {
    let sites = counted(report.sites, "site");
    let files = counted(report.files, "file");
    let versions = counted(report.versions, "version");
    let blobs = counted(report.blobs, "blob");
    format!("checked {sites}, {files}, {versions} and {blobs}")
}

/// Says how many problems remain, and what to do about them.
fn verdict(problems: &[String], arguments: &Arguments) -> String {
    if problems.is_empty() {
        return "all sound".into();
    }

    let count = counted(problems.len() as u64, "problem");
    if arguments.repair {
        format!("{count} left; `sync` or the daemon downloads what a current version lacks")
    } else {
        format!("{count}; `verify --repair` mends what it can")
    }
}
