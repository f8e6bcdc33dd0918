//! `import`: rebuilds the sites of an archive.

use std::fs::File;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;

use super::options::Options;
use super::{output, start};
use crate::backup::import::{ImportConfig, Imported, PinReport, SiteReport, import};
use crate::backup::reader::Archive;
use crate::backup::{BackupError, Progress, bad};
use crate::data::DataDir;
use crate::data::store::Database;
use crate::disk::{At, DiskError, unblock};
use crate::text::counted;

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror import alice.car --data-dir new-mirror
  wisp-mirror serve --data-dir new-mirror

It needs the data directory to itself, so stop the daemon first. It says of each account whether its
key is proven, or is taken on trust until the next `sync`.";

const BLOCKS_DO_NOT_TRAVEL: &str = "blocks do not travel in an archive; only this mirror's own apply";

#[derive(Debug, Args)]
pub struct Arguments {
    /// A file that `archive` wrote
    #[arg(value_name = "FILE")]
    file: PathBuf,
    /// Refuse the archive unless every account's key is proven by its PLC log
    #[arg(long)]
    require_proof: bool,
    /// Pin the sites that were pinned when archived. Only for an archive that you trust
    #[arg(long)]
    pins: bool,
    /// Take the sound sites of a damaged archive, and list the rest
    #[arg(long)]
    partial: bool,
}

impl Arguments {
    pub fn open(&self) -> Result<File, DiskError> {
        File::open(&self.file).at("read", &self.file)
    }
}

/// What an import has to say.
#[derive(Default)]
struct Summary {
    lines: Vec<String>,
    errors: Vec<String>,
    imported: u64,
    not_newer: u64,
    failed: u64,
}

pub async fn run(options: &Options, arguments: &Arguments, file: File) -> anyhow::Result<ExitCode> {
    let directory = options.data_dir()?;
    let open = async || DataDir::open_exclusive(&directory, options.min_free_space()).await;
    // An existing mirror is locked at once. A new one is created only after the archive has been verified.
    let existing = if Database::check_exists(&directory).is_ok() {
        Some(open().await?)
    } else {
        None
    };
    let mut summary = Summary::default();
    output::with_progress(async |progress| {
        let mut archive = read(options, arguments, file, &progress).await?;
        summary.errors.append(&mut archive.damage);
        summary.lines.extend(
            archive
                .identities
                .by_account
                .iter()
                .map(|(did, identity)| format!("{did}: {identity}")),
        );
        let data = match existing {
            Some(data) => data,
            None => open().await?,
        };
        let settings = ImportConfig {
            limits: options.limits(),
            retention: options.retention(),
            exclusions: options.moderation.exclude.clone(),
            restores_pins: arguments.pins,
        };
        data.quota.remember_evictions();
        for report in import(&data, archive, settings, &progress).await? {
            summary.add(report);
        }
        for version in data.quota.take_evicted() {
            summary.lines.push(format!(
                "evicted version {} of {} to make room (--max-total-size)",
                version.number, version.site
            ));
        }
        match super::serve::overrides(options, &data.store).await {
            Ok(overrides) => {
                data.store
                    .serving
                    .set_naming(&overrides.apply_to(data.store.serving.naming().await?))
                    .await?
            }
            Err(error) => tracing::warn!("the host names stay as they were: {error}"),
        }
        start::apply_offline(options, &data).await?;
        super::close(&data.store).await;
        Ok(())
    })
    .await?;

    let Summary {
        mut lines,
        errors,
        imported,
        not_newer,
        failed,
    } = summary;
    for error in &errors {
        output::error(error);
    }
    lines.push(BLOCKS_DO_NOT_TRAVEL.into());
    let imported = counted(imported, "site");
    lines.push(format!(
        "imported {imported}; {not_newer} already here as new or newer; {failed} failed"
    ));
    output::print(&lines.join("\n"))?;
    Ok(if errors.is_empty() {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

async fn read(options: &Options, arguments: &Arguments, file: File, progress: &Progress) -> anyhow::Result<Archive> {
    let limits = options.limits();
    let progress = progress.clone();
    let open = if arguments.partial {
        Archive::open_damaged
    } else {
        Archive::open
    };
    let archive = match unblock(move || open(file, limits, &progress)).await {
        Err(error @ BackupError::BadArchive(_)) if !arguments.partial => {
            anyhow::bail!("{error}; if it is damaged, `import --partial` takes its sound sites")
        }
        opened => opened?,
    };
    let mut accounts = archive.identities.by_account.iter();
    if arguments.require_proof
        && let Some((did, identity)) = accounts.find(|(_, identity)| !identity.is_proven())
    {
        return Err(bad(format!("{did} would be {identity} (--require-proof)")).into());
    }
    Ok(archive)
}

impl Summary {
    fn add(&mut self, SiteReport { site, imported, pin }: SiteReport) {
        let is_pinned = matches!(pin, Some(PinReport::Restored(_)));
        match imported {
            Imported::Served => self.imported += 1,
            Imported::Kept(reason) => {
                self.imported += 1;
                if !is_pinned {
                    self.lines
                        .push(format!("{site} can be exported but is not served: {reason}"));
                }
            }
            Imported::NotNewer(mended) => {
                self.not_newer += 1;
                if mended > 0 {
                    self.lines
                        .push(format!("{site}: restored {}", counted(mended, "lost or damaged blob")));
                }
            }
            Imported::LeftOut(reason) => self.lines.push(format!("left out {site}, since {reason}")),
            Imported::Failed(cause) => {
                self.failed += 1;
                self.errors.push(format!("{site}: {cause}"));
            }
        }
        match pin {
            None => {}
            Some(PinReport::NotAsked(number)) => {
                self.lines.push(format!(
                    "{site} was pinned at version {number} when archived; --pins restores that"
                ));
            }
            Some(PinReport::Restored(number)) => self.lines.push(format!("{site} is pinned at version {number}")),
            Some(PinReport::Refused(reason)) => self
                .errors
                .push(format!("{site}: its pin is not restored, since {reason}")),
        }
    }
}
