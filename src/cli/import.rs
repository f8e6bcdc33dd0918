//! `import`: rebuilds the sites of an archive.
//!
//! 1. It checks the archive's blocks and proofs.
//! 2. It stores each site's versions and blobs, creating the mirror if there is none.
//! 3. It stores the host names from the options, and builds the served tree.
//! 4. It says what became of each account and site.
//!
//! It needs the writer's lock. It exits with 1 if any part of the archive could not be taken.

use std::fs::File;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use clap::Args;

use super::options::Options;
use super::{apply, host_names, open, output};
use crate::backup::import::{ImportConfig, Imported, PinReport, SiteReport, import};
use crate::backup::reader::Archive;
use crate::backup::{BackupError, Progress, bad};
use crate::data::DataDir;
use crate::data::store::{Database, Serving, Targets};
use crate::disk::{At, DiskError, unblock};
use crate::text::counted;
use crate::wisp::SiteName;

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

pub async fn run(options: &Options, arguments: &Arguments, file: File) -> anyhow::Result<ExitCode> {
    let directory = options.data_dir()?;
    // An existing mirror is locked at once. A new one is created only after the archive has been verified.
    let mut existing = None;
    if Database::check_exists(&directory).is_ok() {
        existing = Some(DataDir::open_exclusive(&directory, options.min_free_space()).await?);
    }

    let summary = output::with_progress(async |progress| {
        let archive = read_archive(options, arguments, file, &progress).await?;
        let data = match existing {
            Some(data) => data,
            None => DataDir::open_exclusive(&directory, options.min_free_space()).await?,
        };

        let summary = store_sites(options, arguments, &data, archive, &progress).await?;
        add_host_names(options, &data.store.targets, &data.store.serving).await?;
        apply::offline(options, &data).await?;
        open::close(&data.store.database).await;
        Ok(summary)
    })
    .await?;

    summary.print()?;
    Ok(output::exit_status(summary.errors.is_empty()))
}

/// Reads and checks the archive, as strictly as the arguments ask.
async fn read_archive(
    options: &Options,
    arguments: &Arguments,
    file: File,
    progress: &Progress,
) -> anyhow::Result<Archive> {
    let limits = options.limits();
    let progress = progress.clone();
    let opened = if arguments.partial {
        unblock(move || Archive::open_damaged(file, limits, &progress)).await
    } else {
        unblock(move || Archive::open(file, limits, &progress)).await
    };
    let archive = match opened {
        Ok(archive) => archive,
        Err(error @ BackupError::BadArchive(_)) if !arguments.partial => {
            anyhow::bail!("{error}; if it is damaged, `import --partial` takes its sound sites")
        }
        Err(error) => return Err(error.into()),
    };

    if arguments.require_proof {
        for (did, identity) in &archive.identities.by_account {
            if !identity.is_proven() {
                let refusal = bad(format!("{did} would be {identity} (--require-proof)"));
                return Err(refusal.into());
            }
        }
    }
    Ok(archive)
}

async fn store_sites(
    options: &Options,
    arguments: &Arguments,
    data: &Arc<DataDir>,
    mut archive: Archive,
    progress: &Progress,
) -> anyhow::Result<ImportSummary> {
    let mut summary = ImportSummary::default();
    summary.errors.append(&mut archive.damage);
    for (did, identity) in &archive.identities.by_account {
        summary.lines.push(format!("{did}: {identity}"));
    }

    let config = ImportConfig {
        limits: options.limits(),
        retention: options.retention(),
        exclusions: options.moderation.exclude.clone(),
        restores_pins: arguments.pins,
    };
    data.quota.remember_evictions();
    let reports = import(data, archive, config, progress).await?;

    for report in reports {
        summary.add_site(report);
    }
    for version in data.quota.take_evicted() {
        summary.lines.push(format!(
            "evicted version {} of {} to make room (--max-total-size)",
            version.number, version.site
        ));
    }
    Ok(summary)
}

/// Adds the host names from the options to the stored ones. This comes after the sites are stored, because `--host` may
/// name an account by a handle that only the archive knows.
async fn add_host_names(options: &Options, stored: &Targets, serving: &Serving) -> anyhow::Result<()> {
    match host_names::overrides(options, stored).await {
        Ok(overrides) => {
            let naming = overrides.apply_to(serving.naming().await?);
            serving.set_naming(&naming).await?;
        }
        Err(error) => tracing::warn!("the host names stay as they were: {error}"),
    }
    Ok(())
}

/// What an import has to say. It is printed at the end, once the progress bar has gone.
#[derive(Default)]
struct ImportSummary {
    /// For stdout.
    lines: Vec<String>,
    /// For stderr. Any of these makes the command fail.
    errors: Vec<String>,
    imported_sites: u64,
    /// The sites of which the mirror already had the archive's version, or a later one.
    not_newer_sites: u64,
    failed_sites: u64,
}

impl ImportSummary {
    fn add_site(&mut self, report: SiteReport) {
        let SiteReport { site, imported, pin } = report;
        let is_pinned = matches!(pin, Some(PinReport::Restored(_)));

        match imported {
            Imported::Served => self.imported_sites += 1,
            Imported::Kept(reason) => {
                self.imported_sites += 1;
                // A restored pin has the site served after all.
                if !is_pinned {
                    let line = format!("{site} can be exported but is not served: {reason}");
                    self.lines.push(line);
                }
            }
            Imported::NotNewer(restored_blobs) => {
                self.not_newer_sites += 1;
                if restored_blobs > 0 {
                    let blobs = counted(restored_blobs, "lost or damaged blob");
                    self.lines.push(format!("{site}: restored {blobs}"));
                }
            }
            Imported::LeftOut(reason) => self.lines.push(format!("left out {site}, since {reason}")),
            Imported::Failed(cause) => {
                self.failed_sites += 1;
                self.errors.push(format!("{site}: {cause}"));
            }
        }

        if let Some(pin) = pin {
            self.add_pin(&site, pin);
        }
    }

    fn add_pin(&mut self, site: &SiteName, pin: PinReport) {
        match pin {
            PinReport::NotAsked(number) => {
                let line = format!("{site} was pinned at version {number} when archived; --pins restores that");
                self.lines.push(line);
            }
            PinReport::Restored(number) => self.lines.push(format!("{site} is pinned at version {number}")),
            PinReport::Refused(reason) => {
                let error = format!("{site}: its pin is not restored, since {reason}");
                self.errors.push(error);
            }
        }
    }

    fn print(&self) -> std::io::Result<()> {
        for error in &self.errors {
            output::error(error);
        }

        let imported = counted(self.imported_sites, "site");
        let not_newer = self.not_newer_sites;
        let failed = self.failed_sites;
        let totals = format!("imported {imported}; {not_newer} already here as new or newer; {failed} failed");

        let mut lines = self.lines.clone();
        lines.push(BLOCKS_DO_NOT_TRAVEL.into());
        lines.push(totals);
        output::print_lines(&lines)
    }
}
