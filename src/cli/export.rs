//! `export`: one version of a site as plain files, or its versions as a web archive.

use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use bytesize::ByteSize;
use clap::Args;
use url::Url;

use super::options::Options;
use super::target::{KeptHistory, NamedSite};
use super::{output, values};
use crate::backup::export::export;
use crate::backup::selection::Selection;
use crate::backup::wacz::{Wacz, is_wacz};
use crate::backup::{BackupError, Progress};
use crate::data::DataDir;
use crate::data::ledger::{LedgerError, VersionName, if_sound};
use crate::data::store::{KeptSite, Version};
use crate::disk::unblock;
use crate::text::{counted, printable};
use crate::wisp::inventory::Inventory;
use crate::wisp::{SiteName, SitePath};

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror export alice.example.com/blog --to restored
  wisp-mirror export alice.example.com/blog --version 3 --to blog.zip
  wisp-mirror export alice.example.com/blog --only index.html --to -
  wisp-mirror export alice.example.com/blog --history --to blog.wacz

An exported directory can be given to `wispctl deploy --path`.";

const STDOUT: &str = "-";
/// A file for a terminal is held in memory, to be escaped.
const MAX_TERMINAL_SIZE: u64 = 4 << 20;
const TRY_PARTIAL: &str = "`export --partial` writes the other files";

#[derive(Debug, Args)]
pub struct Arguments {
    /// The site, such as alice.example.com/blog
    #[arg(value_name = "ACCOUNT/SITE")]
    site: NamedSite,
    /// A new directory, a file whose name ends in .tar.gz, .zip or .wacz, or - to print one file
    #[arg(long, value_name = "PATH")]
    to: PathBuf,
    /// A number from `history` [default: the last version, even of a deleted site]
    #[arg(long, value_name = "N")]
    version: Option<u64>,
    /// Only this file or directory of the site; repeatable
    #[arg(long, value_name = "PATH", value_parser = values::site_path)]
    only: Vec<SitePath>,
    /// Write what there is of a damaged version or an incomplete deploy, and list the rest
    #[arg(long)]
    partial: bool,
    /// For .wacz: make each kept version a capture at its own date
    #[arg(long, conflicts_with = "version")]
    history: bool,
    /// For .wacz: the address to file the site under [default: its first own domain, or else its host name]
    #[arg(long, value_name = "URL", value_parser = values::site_url)]
    url: Option<Url>,
    /// Replace what is at PATH; of a directory, all that it holds
    #[arg(long)]
    force: bool,
}

pub async fn run(options: &Options, arguments: Arguments) -> anyhow::Result<ExitCode> {
    let data = super::open_read_only(options).await?;
    let _lock = data.hold_blobs().await?;
    let KeptHistory {
        snapshot,
        site,
        versions,
        partial,
    } = arguments.site.kept_history(&data.store).await?;
    drop(snapshot);
    let version = choose(&arguments, &versions, partial)?;
    if is_wacz(&arguments.to) {
        anyhow::ensure!(
            arguments.only.is_empty() && !arguments.partial,
            "--only and --partial are not for a .wacz"
        );
        return export_wacz(data, arguments, site, versions, version).await;
    }
    anyhow::ensure!(
        !arguments.history && arguments.url.is_none(),
        "--history and --url are for a file whose name ends in .wacz"
    );
    for did in if_sound(data.store.ledger.summary(version.name()))?
        .into_iter()
        .flat_map(|summary| summary.gaps)
    {
        output::warn(&format!(
            "this version may lack the files of {did}, which was hidden when it was recorded"
        ));
    }

    let what = match version.number {
        VersionName::PARTIAL => format!("the partial copy of {}", arguments.site.target()),
        number => format!("version {number} of {}", arguments.site.target()),
    };
    let to = arguments.to.clone();
    let Selection { inventory, lacks } = output::with_progress(async |progress| {
        unblock(move || {
            let selection = select(&data, &arguments, &site.name, &version, &progress)?;
            write(&data, &arguments, &selection.inventory, &progress)?;
            Ok(selection)
        })
        .await
    })
    .await?;
    for lack in &lacks {
        output::error(&format!("left out {}: {}", lack.path, lack.cause));
    }
    if to != Path::new(STDOUT) {
        let files = counted(inventory.files.len() as u64, "file");
        let rest = if lacks.is_empty() {
            String::new()
        } else {
            format!("; {} left out", lacks.len())
        };
        output::print(&format!(
            "exported {what} to {}: {files}, {}{rest}",
            to.display(),
            ByteSize(inventory.size())
        ))?;
    }
    Ok(if lacks.is_empty() {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

/// With `--partial`, the partial copy counts as the last version if it is newer than that.
fn choose(arguments: &Arguments, versions: &[Version], partial: Option<Version>) -> anyhow::Result<Version> {
    let site = &arguments.site;
    let Some(partial) = partial else {
        return Ok(site.choose(versions, arguments.version)?.clone());
    };
    let is_latest = versions
        .last()
        .is_none_or(|last| last.published_at <= partial.published_at);
    match (arguments.version, arguments.partial) {
        (Some(VersionName::PARTIAL), true) => return Ok(partial),
        (None, true) if is_latest => return Ok(partial),
        (Some(VersionName::PARTIAL), false) => anyhow::bail!("version 0 is the partial copy, so it needs --partial"),
        _ if versions.is_empty() => anyhow::bail!(site.only_partial()),
        (None, false) if is_latest => {
            output::warn("a later deploy could not be built whole; `export --partial` writes what there is of that");
        }
        _ => {}
    }
    Ok(site.choose(versions, arguments.version)?.clone())
}

/// This blocks.
fn select(
    data: &DataDir,
    arguments: &Arguments,
    site: &SiteName,
    version: &Version,
    progress: &Progress,
) -> anyhow::Result<Selection> {
    let mut selection = match Selection::of(data, version.name()) {
        Err(LedgerError::Damaged { .. }) if arguments.partial => Selection::salvaged(data, site, version.name())?,
        Err(damage @ LedgerError::Damaged { .. }) => anyhow::bail!("{damage}; `export --partial` writes what it can"),
        listed => listed?,
    };
    if !arguments.only.is_empty()
        && let Err(path) = selection.narrow_to(&arguments.only)
    {
        anyhow::bail!("that version has no file or directory {path}; `history --files` lists them");
    }
    if arguments.partial {
        selection.leave_out_damage(data, progress)?;
    }
    Ok(selection)
}

/// This blocks.
fn write(data: &DataDir, arguments: &Arguments, inventory: &Inventory, progress: &Progress) -> anyhow::Result<()> {
    if arguments.to == Path::new(STDOUT) {
        return print_file(data, inventory);
    }
    let Err(error) = export(data, inventory, &arguments.to, arguments.force, progress) else {
        return Ok(());
    };
    // A file also fails if the destination is full, and then `--partial` would not help.
    let is_damage = match &error {
        BackupError::Blob(_) => true,
        BackupError::Export { path, .. } => {
            let file = inventory.files.get(path);
            file.is_some_and(|file| data.blobs.check_file(file.content, file.size, file.sha256).is_err())
        }
        _ => false,
    };
    if is_damage {
        Err(anyhow::anyhow!("{error}, and {TRY_PARTIAL}"))
    } else {
        Err(error.into())
    }
}

fn print_file(data: &DataDir, inventory: &Inventory) -> anyhow::Result<()> {
    let files = Vec::from_iter(inventory.files.values());
    let [file] = files[..] else {
        anyhow::bail!(
            "--to - prints one file, but there are {}; name one with --only",
            counted(files.len() as u64, "file")
        );
    };
    // What has been printed cannot be taken back, so the file is checked first.
    data.blobs.check_file(file.content, file.size, file.sha256)?;
    let mut content = data.blobs.read_file(file)?;
    if !io::stdout().is_terminal() {
        return match io::copy(&mut content, &mut io::stdout().lock()).and_then(|_| io::Write::flush(&mut io::stdout()))
        {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            printed => Ok(printed?),
        };
    }
    anyhow::ensure!(
        file.size <= MAX_TERMINAL_SIZE,
        "the file is too large for a terminal; redirect the output"
    );
    let mut bytes = Vec::new();
    content.read_to_end(&mut bytes)?;
    for line in String::from_utf8_lossy(&bytes).lines() {
        output::print(&Vec::from_iter(line.split('\t').map(printable)).join("\t"))?;
    }
    Ok(())
}

async fn export_wacz(
    data: Arc<DataDir>,
    arguments: Arguments,
    site: KeptSite,
    all_versions: Vec<Version>,
    version: Version,
) -> anyhow::Result<ExitCode> {
    let Arguments {
        site: named,
        to,
        history,
        url,
        force,
        ..
    } = arguments;
    let naming = data.store.serving.naming().await?;
    let own_domain = naming
        .custom
        .iter()
        .find(|(_, named)| **named == site.name)
        .map(|(host, _)| host.clone());
    let base = match url {
        Some(url) => url,
        None => Url::parse(&format!(
            "https://{}/",
            own_domain.unwrap_or(naming.own_host(&site.name))
        ))?,
    };
    let what = if history {
        counted(all_versions.len() as u64, "version")
    } else {
        format!("version {}", version.number)
    };
    let files = counted(version.files, "file");
    let size = ByteSize(version.size);
    let report = format!(
        "exported {what} of {} to {}: {files}, {size}, as {base}",
        named.target(),
        to.display()
    );
    let versions = if history { all_versions } else { vec![version] };
    output::with_progress(async |progress| {
        let write = move || {
            Wacz {
                data: &data,
                site: &site.name,
                base: &base,
                progress: &progress,
            }
            .export(&versions, &to, force)
        };
        Ok(unblock(write).await?)
    })
    .await?;
    output::print(&report)?;
    Ok(ExitCode::SUCCESS)
}
