//! `export`: writes one version of a site as plain files, or its versions as a web archive.
//!
//! 1. It opens the mirror read-only, and keeps garbage collection from removing any blob meanwhile.
//! 2. It chooses the version.
//! 3. If `--to` ends in `.wacz`, it writes a web archive. Otherwise it selects the files, as `--only` and `--partial`
//!    say, and writes them to a directory, a packed file or stdout.
//!
//! It exits with 1 if `--partial` has left any file out.

use std::io::{self, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use bytesize::ByteSize;
use clap::Args;
use url::Url;

use super::kept::{self, KeptHistory};
use super::options::Options;
use super::target::NamedSite;
use super::{open, output, values};
use crate::backup::export::export;
use crate::backup::selection::Selection;
use crate::backup::wacz::{Wacz, is_wacz};
use crate::backup::{BackupError, Progress};
use crate::data::DataDir;
use crate::data::blobs::Blobs;
use crate::data::ledger::{Ledger, LedgerError, VersionName, if_sound};
use crate::data::store::Version;
use crate::disk::unblock;
use crate::text::{counted, printable};
use crate::wisp::hostname::Naming;
use crate::wisp::inventory::Inventory;
use crate::wisp::{SiteName, SitePath};

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror export alice.example.com/blog --to restored
  wisp-mirror export alice.example.com/blog --version 3 --to blog.zip
  wisp-mirror export alice.example.com/blog --only index.html --to -
  wisp-mirror export alice.example.com/blog --history --to blog.wacz

An exported directory can be given to `wispctl deploy --path`.";

/// The value of `--to` that stands for stdout.
const STDOUT: &str = "-";
/// The largest file to print to a terminal. It is held in memory, to be escaped.
const MAX_TERMINAL_SIZE: u64 = 4 << 20;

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

impl Arguments {
    fn is_to_stdout(&self) -> bool {
        self.to == Path::new(STDOUT)
    }
}

pub async fn run(options: &Options, arguments: Arguments) -> anyhow::Result<ExitCode> {
    let data = open::read_only(options).await?;
    let _blobs_held = data.hold_blobs().await?;
    let KeptHistory {
        snapshot,
        site,
        versions,
        partial,
    } = kept::history(&data.store.targets, &data.store.database, &arguments.site).await?;
    drop(snapshot);
    let version = choose_version(&arguments, &versions, partial)?;

    if is_wacz(&arguments.to) {
        if !arguments.only.is_empty() || arguments.partial {
            anyhow::bail!("--only and --partial are not for a .wacz");
        }
        export_wacz(data, arguments, site.name, versions, version).await
    } else {
        if arguments.history || arguments.url.is_some() {
            anyhow::bail!("--history and --url are for a file whose name ends in .wacz");
        }
        export_files(data, arguments, site.name, version).await
    }
}

/// Returns the version that the arguments ask for.
///
/// Beside its versions, a site may have a partial copy of a deploy that could not be built whole. That has the number
/// 0, and is exported only with `--partial`. It then counts as the last version if it is newer than all the others.
fn choose_version(arguments: &Arguments, versions: &[Version], partial: Option<Version>) -> anyhow::Result<Version> {
    if let Some(partial) = partial {
        let is_latest = versions
            .last()
            .is_none_or(|last| last.published_at <= partial.published_at);
        let is_asked_for = arguments.version == Some(VersionName::PARTIAL);
        let is_the_default = arguments.version.is_none() && is_latest;

        if arguments.partial && (is_asked_for || is_the_default) {
            return Ok(partial);
        }
        if is_asked_for {
            anyhow::bail!("version 0 is the partial copy, so it needs --partial");
        }
        if versions.is_empty() {
            return Err(kept::only_partial(&arguments.site));
        }
        if is_the_default {
            output::warn("a later deploy could not be built whole; `export --partial` writes what there is of that");
        }
    }

    let version = kept::choose(&arguments.site, versions, arguments.version)?;
    Ok(version.clone())
}

/// Exports one version in any form but a web archive.
async fn export_files(
    data: Arc<DataDir>,
    arguments: Arguments,
    site: SiteName,
    version: Version,
) -> anyhow::Result<ExitCode> {
    warn_of_gaps(&data.store.ledger, &version)?;
    let what = match version.number {
        VersionName::PARTIAL => format!("the partial copy of {}", arguments.site),
        number => format!("version {number} of {}", arguments.site),
    };
    let to = arguments.to.clone();
    let is_to_stdout = arguments.is_to_stdout();

    let Selection { inventory, lacks } = output::with_progress(async |progress| {
        unblock(move || {
            let selection = select_files(&data, &arguments, &site, &version, &progress)?;
            write_files(&data, &arguments, &selection.inventory, &progress)?;
            Ok(selection)
        })
        .await
    })
    .await?;

    for lack in &lacks {
        output::error(&format!("left out {}: {}", lack.path, lack.cause));
    }
    // On stdout, the summary would become part of the file.
    if !is_to_stdout {
        let files = counted(inventory.files.len() as u64, "file");
        let size = ByteSize(inventory.size());
        let mut summary = format!("exported {what} to {}: {files}, {size}", to.display());
        if !lacks.is_empty() {
            summary += &format!("; {} left out", lacks.len());
        }
        output::print(&summary)?;
    }
    Ok(output::exit_status(lacks.is_empty()))
}

/// Names the accounts whose files the version may lack. A damaged version is reported later, when its files are read.
fn warn_of_gaps(ledger: &Ledger, version: &Version) -> anyhow::Result<()> {
    let summary = ledger.summary(version.name());
    let Some(summary) = if_sound(summary)? else {
        return Ok(());
    };
    for did in summary.gaps {
        let warning = format!("this version may lack the files of {did}, which was hidden when it was recorded");
        output::warn(&warning);
    }
    Ok(())
}

/// Decides which of the version's files to write. This blocks.
fn select_files(
    data: &DataDir,
    arguments: &Arguments,
    site: &SiteName,
    version: &Version,
    progress: &Progress,
) -> anyhow::Result<Selection> {
    let mut selection = match Selection::of(data, version.name()) {
        Ok(selection) => selection,
        Err(LedgerError::Damaged { .. }) if arguments.partial => Selection::salvaged(data, site, version.name())?,
        Err(damage @ LedgerError::Damaged { .. }) => anyhow::bail!("{damage}; `export --partial` writes what it can"),
        Err(error) => return Err(error.into()),
    };

    if !arguments.only.is_empty() {
        selection.narrow_to(&arguments.only).map_err(|path| {
            anyhow::anyhow!("that version has no file or directory {path}; `history --files` lists them")
        })?;
    }
    if arguments.partial {
        selection.leave_out_damage(data, progress)?;
    }
    Ok(selection)
}

/// Writes the files to where `--to` says. This blocks.
fn write_files(
    data: &DataDir,
    arguments: &Arguments,
    inventory: &Inventory,
    progress: &Progress,
) -> anyhow::Result<()> {
    if arguments.is_to_stdout() {
        return print_file(&data.blobs, inventory);
    }

    let Err(error) = export(data, inventory, &arguments.to, arguments.force, progress) else {
        return Ok(());
    };
    if is_caused_by_damage(&error, &data.blobs, inventory) {
        anyhow::bail!("{error}, and `export --partial` writes the other files");
    }
    Err(error.into())
}

/// Whether an export failed because the mirror's copy is damaged. A file also fails if the destination is full, and
/// then `--partial` would not help.
fn is_caused_by_damage(error: &BackupError, blobs: &Blobs, inventory: &Inventory) -> bool {
    match error {
        BackupError::Blob(_) => true,
        BackupError::Export { path, .. } => {
            let Some(file) = inventory.files.get(path) else {
                return false;
            };
            blobs.check_file(file.content, file.size, file.sha256).is_err()
        }
        _ => false,
    }
}

/// Prints the only file of `inventory`: exactly to a pipe or a file, and escaped to a terminal.
fn print_file(blobs: &Blobs, inventory: &Inventory) -> anyhow::Result<()> {
    let files: Vec<_> = inventory.files.values().collect();
    let [file] = files[..] else {
        let count = counted(files.len() as u64, "file");
        anyhow::bail!("--to - prints one file, but there are {count}; name one with --only");
    };

    // What has been printed cannot be taken back, so the file is checked first.
    blobs.check_file(file.content, file.size, file.sha256)?;
    let content = blobs.read_file(file)?;

    if io::stdout().is_terminal() {
        if file.size > MAX_TERMINAL_SIZE {
            anyhow::bail!("the file is too large for a terminal; redirect the output");
        }
        print_escaped(content)?;
    } else {
        output::ignore_broken_pipe(copy_to_stdout(content))?;
    }
    Ok(())
}

fn copy_to_stdout(mut content: impl Read) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    io::copy(&mut content, &mut stdout)?;
    stdout.flush()
}

/// Prints a publisher's file so that it cannot drive the terminal. Only its line breaks and tabs stay as they are.
fn print_escaped(mut content: impl Read) -> io::Result<()> {
    let mut bytes = Vec::new();
    content.read_to_end(&mut bytes)?;

    for line in String::from_utf8_lossy(&bytes).lines() {
        let pieces: Vec<String> = line.split('\t').map(printable).collect();
        output::print(&pieces.join("\t"))?;
    }
    Ok(())
}

/// Exports the `chosen` version as a web archive, or with `--history` all of them.
async fn export_wacz(
    data: Arc<DataDir>,
    arguments: Arguments,
    site: SiteName,
    all_versions: Vec<Version>,
    chosen: Version,
) -> anyhow::Result<ExitCode> {
    let naming = data.store.serving.naming().await?;
    let base = match &arguments.url {
        Some(url) => url.clone(),
        None => default_url(&naming, &site)?,
    };

    let what = if arguments.history {
        counted(all_versions.len() as u64, "version")
    } else {
        format!("version {}", chosen.number)
    };
    let files = counted(chosen.files, "file");
    let size = ByteSize(chosen.size);
    let summary = format!(
        "exported {what} of {} to {}: {files}, {size}, as {base}",
        arguments.site,
        arguments.to.display()
    );

    let versions = if arguments.history { all_versions } else { vec![chosen] };
    output::with_progress(async |progress| {
        unblock(move || {
            let wacz = Wacz {
                data: &data,
                site: &site,
                base: &base,
                progress: &progress,
            };
            wacz.export(&versions, &arguments.to, arguments.force)
        })
        .await?;
        Ok(())
    })
    .await?;

    output::print(&summary)?;
    Ok(ExitCode::SUCCESS)
}

/// The address that a web archive files a site under: its first own domain, or else its generated host name.
fn default_url(naming: &Naming, site: &SiteName) -> Result<Url, url::ParseError> {
    let own_domain = naming.custom.iter().find(|(_, served)| *served == site);
    let host = match own_domain {
        Some((domain, _)) => domain.clone(),
        None => naming.own_host(site),
    };
    Url::parse(&format!("https://{host}/"))
}
