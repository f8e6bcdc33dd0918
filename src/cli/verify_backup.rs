//! `verify LOCATION`: reads all of a backup, and checks it as a restore would. It needs no data directory.

use std::path::Path;
use std::process::ExitCode;

use anyhow::Context;

use super::options::Options;
use super::{location, output};
use crate::backup::BackupError;
use crate::backup::offsite::{self, BackupReport, LocationName};
use crate::clock;
use crate::text::{counted, printable};

/// Whether the argument of `verify` names a backup, and not an archive.
pub fn is_location(argument: &Path) -> bool {
    let is_bucket = argument
        .iter()
        .next()
        .is_some_and(|scheme| scheme.eq_ignore_ascii_case("s3:"));
    is_bucket || argument.is_dir()
}

pub async fn run(options: &Options, argument: &Path) -> anyhow::Result<ExitCode> {
    let name = if argument.is_dir() {
        LocationName::Directory(argument.to_owned())
    } else {
        argument.to_string_lossy().parse().map_err(anyhow::Error::msg)?
    };
    let location = location::open(options, &name)?;

    let report = output::with_progress(async |progress| {
        let stop = progress.stop.clone();
        let finished = stop.run_until_cancelled(offsite::verify(location, progress)).await;
        let result = finished.ok_or(BackupError::Interrupted)?;
        result.with_context(|| format!("cannot check {name}"))
    })
    .await?;

    for notice in &report.notices {
        output::warn(&format!("the backup at {name}: {notice}"));
    }
    let mut lines: Vec<String> = report
        .problems
        .iter()
        .map(|problem| printable(&problem.to_string()))
        .collect();
    lines.push(summary(&report));
    output::print_lines(&lines)?;
    Ok(output::exit_status(report.problems.is_empty()))
}

fn summary(report: &BackupReport) -> String {
    let sites = counted(report.sites, "site");
    let versions = counted(report.versions, "version");
    let blobs = counted(report.blobs, "blob");

    let mut summary = format!("checked {sites}, {versions} and {blobs}");
    if let Some(time) = report.as_of {
        summary += &format!(", last changed at {}", clock::rfc3339(time));
    }
    match report.problems.len() as u64 {
        0 => summary + ": all sound",
        count => format!(
            "{summary}: {}; delete the damaged files there, and `backup` copies them again",
            counted(count, "problem")
        ),
    }
}
