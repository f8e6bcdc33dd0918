//! `verify FILE`: checks all of an archive, and lists what it holds. It needs no data directory and no network.
//!
//! 1. It opens the archive, which checks its blocks and proofs.
//! 2. It decodes every file of every version, to see that an import could restore it within the limits.
//! 3. It prints a line for each version and each account, and exits with 1 if any version cannot be restored.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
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
use crate::wisp::expand::Layout;
use crate::wisp::record::Content;
use crate::wisp::{SiteName, decode};

pub async fn run(options: &Options, path: &Path) -> anyhow::Result<ExitCode> {
    let file = File::open(path).at("read", path)?;
    let limits = options.limits();

    let verdict = output::with_progress(async |progress| {
        let checked = unblock(move || check(file, limits, &progress)).await;
        checked.map_err(|error| match error {
            BackupError::BadArchive(cause) => anyhow::anyhow!("{} is not a sound archive: {cause}", path.display()),
            other => other.into(),
        })
    })
    .await?;

    let lines: Vec<String> = verdict.lines.iter().map(|line| printable(line)).collect();
    output::print_lines(&lines)?;
    Ok(output::exit_status(verdict.is_sound))
}

/// What the check of an archive has to say.
struct ArchiveVerdict {
    /// They have not been escaped yet.
    lines: Vec<String>,
    /// Whether every version can be restored.
    is_sound: bool,
}

/// What decoding one version has shown.
enum VersionVerdict {
    Restorable {
        files: u64,
        bytes: u64,
    },
    /// Holds the reason.
    Unrestorable(String),
}

impl fmt::Display for VersionVerdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Restorable { files, bytes } => write!(f, "{}, {}", counted(*files, "file"), ByteSize(*bytes)),
            Self::Unrestorable(reason) => f.write_str(reason),
        }
    }
}

/// This blocks.
fn check(file: File, limits: Limits, progress: &Progress) -> Result<ArchiveVerdict, BackupError> {
    let archive = Archive::open(file, limits, progress)?;

    // The archive lists its sites by hash, and a reader wants them by name.
    let mut lines_by_site: BTreeMap<SiteName, Vec<String>> = BTreeMap::new();
    let mut versions = 0;
    let mut problems = 0;
    for link in &archive.sites {
        let site = archive.site(*link)?;
        let lines = lines_by_site.entry(site.name.clone()).or_default();
        let mut decoded_sizes = HashMap::new();

        for version in &site.versions {
            let verdict = match archive.version(&site.name, version, limits)?.layout {
                Ok(layout) => decode_version(&archive, &layout, limits, &mut decoded_sizes, progress)?,
                Err(exceeded) => VersionVerdict::Unrestorable(exceeded.to_string()),
            };
            versions += 1;
            if matches!(verdict, VersionVerdict::Unrestorable(_)) {
                problems += 1;
            }

            let title = title_of(&site.name, version.number, &version.published_at);
            let state = if site.is_withdrawn { ", withdrawn" } else { "" };
            lines.push(format!("{title}{state}: {verdict}"));
        }
    }

    let mut lines: Vec<String> = lines_by_site.into_values().flatten().collect();
    for (did, identity) in &archive.identities.by_account {
        lines.push(format!("{did}: {identity}"));
    }
    lines.push(summary(&archive, versions, problems));
    Ok(ArchiveVerdict {
        lines,
        is_sound: problems == 0,
    })
}

/// Names a version. Its number and its date are whatever the archive claims, so either may be lacking.
fn title_of(site: &SiteName, number: Option<u64>, published_at: &str) -> String {
    let date = clock::parse(published_at).map_or("an unknown time".into(), clock::rfc3339);
    match number {
        Some(number) => format!("{site} version {number}, published at {date}"),
        None => format!("{site}, published at {date}"),
    }
}

fn summary(archive: &Archive, versions: u64, problems: u64) -> String {
    let sites = counted(archive.sites.len() as u64, "site");
    let versions = counted(versions, "version");
    let verdict = match problems {
        0 => "all sound".into(),
        count => counted(count, "problem"),
    };

    let identities = &archive.identities.by_account;
    let proven = identities.values().filter(|identity| identity.is_proven()).count();
    let accounts = counted(identities.len() as u64, "account");
    format!("checked {sites} and {versions}: {verdict}; {proven} of {accounts} proven")
}

/// Decodes a version's files, and checks their sizes against the limits.
///
/// A site's versions share most of their files, so `decoded_sizes` remembers those that have been decoded already.
/// An error is about the archive as a whole, and a fault of this version alone is a verdict.
fn decode_version(
    archive: &Archive,
    layout: &Layout,
    limits: Limits,
    decoded_sizes: &mut HashMap<Content, u64>,
    progress: &Progress,
) -> Result<VersionVerdict, BackupError> {
    let mut total = 0;
    for (path, owned) in &layout.files {
        let content = owned.file.content;
        let decoded = match decoded_sizes.get(&content) {
            Some(size) => Ok(*size),
            None => archive.decoded_size(content, limits.file_size.max, progress)?,
        };
        let size = match decoded {
            Ok(size) => size,
            Err(cause) => {
                let reason = format!("{path} cannot be decoded as {}: {cause}", decode::describe(content));
                return Ok(VersionVerdict::Unrestorable(reason));
            }
        };
        decoded_sizes.insert(content, size);
        total += size;

        if let Err(exceeded) = limits.file_size.check(size, path.as_str()) {
            return Ok(VersionVerdict::Unrestorable(exceeded.to_string()));
        }
        if let Err(exceeded) = limits.site_size.check(total, "the site") {
            return Ok(VersionVerdict::Unrestorable(exceeded.to_string()));
        }
    }

    Ok(VersionVerdict::Restorable {
        files: layout.files.len() as u64,
        bytes: total,
    })
}
