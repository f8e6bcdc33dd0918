//! `verify FILE`: checks all of an archive, and lists what it holds.

use std::collections::HashMap;
use std::fs::File;
use std::path::Path;
use std::process::ExitCode;

use bytesize::ByteSize;

use super::options::Options;
use super::output;
use crate::backup::reader::Archive;
use crate::backup::{BackupError, Progress};
use crate::clock;
use crate::disk::{At, unblock};
use crate::limit::Limits;
use crate::text::{counted, printable};
use crate::wisp::decode;
use crate::wisp::expand::Layout;
use crate::wisp::record::Content;

pub async fn run(options: &Options, path: &Path) -> anyhow::Result<ExitCode> {
    let (file, limits) = (File::open(path).at("read", path)?, options.limits());
    let report = output::with_progress(async |progress| {
        unblock(move || check(&Archive::open(file, limits, &progress)?, limits, &progress))
            .await
            .map_err(|error| match error {
                BackupError::BadArchive(cause) => anyhow::anyhow!("{} is not a sound archive: {cause}", path.display()),
                other => other.into(),
            })
    });
    let (lines, is_sound) = report.await?;
    output::print(&Vec::from_iter(lines.iter().map(|line| printable(line))).join("\n"))?;
    Ok(if is_sound { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Returns the report, and whether every version can be restored.
fn check(archive: &Archive, limits: Limits, progress: &Progress) -> Result<(Vec<String>, bool), BackupError> {
    let (mut lines, mut versions, mut problems) = (Vec::new(), 0, 0);
    for site in &archive.sites {
        let (site, mut sizes) = (archive.site(*site)?, HashMap::new());
        for version in &site.versions {
            let content = match archive.version(&site.name, version, limits)?.layout {
                Ok(layout) => measure(archive, &layout, limits, &mut sizes, progress)?,
                Err(limit) => Err(limit.to_string()),
            };
            (versions, problems) = (versions + 1, problems + u64::from(content.is_err()));
            let number = version
                .number
                .map(|number| format!(" version {number}"))
                .unwrap_or_default();
            let date = clock::parse(&version.published_at).map_or("an unknown time".into(), clock::rfc3339);
            let (content, state) = (
                content.unwrap_or_else(|fault| fault),
                if site.is_withdrawn { ", withdrawn" } else { "" },
            );
            lines.push((
                site.name.clone(),
                format!("{}{number}, published at {date}{state}: {content}", site.name),
            ));
        }
    }
    lines.sort_by(|(a, _), (b, _)| a.cmp(b));
    let accounts = &archive.identities.by_account;
    let mut lines = Vec::from_iter(lines.into_iter().map(|(_, line)| line));
    lines.extend(accounts.iter().map(|(did, identity)| format!("{did}: {identity}")));
    let (proven, sites) = (
        accounts.values().filter(|identity| identity.is_proven()).count(),
        archive.sites.len() as u64,
    );
    let verdict = if problems == 0 {
        "all sound".into()
    } else {
        counted(problems, "problem")
    };
    let (sites, versions, all) = (
        counted(sites, "site"),
        counted(versions, "version"),
        counted(accounts.len() as u64, "account"),
    );
    lines.push(format!(
        "checked {sites} and {versions}: {verdict}; {proven} of {all} proven"
    ));
    Ok((lines, problems == 0))
}

/// Decodes each file that `sizes` does not have yet. The inner result describes the version, or its fault.
fn measure(
    archive: &Archive,
    layout: &Layout,
    limits: Limits,
    sizes: &mut HashMap<Content, u64>,
    progress: &Progress,
) -> Result<Result<String, String>, BackupError> {
    let mut total = 0;
    for (path, owned) in &layout.files {
        let content = owned.file.content;
        let size = match sizes.get(&content).map_or_else(
            || archive.decoded_size(content, limits.file_size.max, progress),
            |size| Ok(Ok(*size)),
        )? {
            Ok(size) => *sizes.entry(content).or_insert(size),
            Err(cause) => {
                return Ok(Err(format!(
                    "{path} cannot be decoded as {}: {cause}",
                    decode::describe(content)
                )));
            }
        };
        total += size;
        if let Err(limit) = limits
            .file_size
            .check(size, path.as_str())
            .and(limits.site_size.check(total, "the site"))
        {
            return Ok(Err(limit.to_string()));
        }
    }
    Ok(Ok(format!(
        "{}, {}",
        counted(layout.files.len() as u64, "file"),
        ByteSize(total)
    )))
}
