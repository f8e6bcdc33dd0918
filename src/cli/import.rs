//! `import`: rebuilds the sites of an archive.

use std::fs::File;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;

use super::options::Options;
use super::{output, start};
use crate::backup::bad;
use crate::backup::import::{Imported, import};
use crate::backup::reader::Archive;
use crate::data::DataDir;
use crate::data::store::DATABASE;
use crate::disk::{At, DiskError, unblock};
use crate::text::counted;

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror import alice.car --data-dir new-mirror
  wisp-mirror serve --data-dir new-mirror

It needs the data directory to itself, so stop the daemon first. It says of each account whether its
key is proven, or is taken on trust until the next `sync`.";

#[derive(Debug, Args)]
pub struct Arguments {
    /// A file that `archive` wrote
    #[arg(value_name = "FILE")]
    file: PathBuf,
    /// Refuse the archive unless every account's key is proven by its PLC log
    #[arg(long)]
    require_proof: bool,
}

impl Arguments {
    pub fn open(&self) -> Result<File, DiskError> {
        File::open(&self.file).at("read", &self.file)
    }
}

pub async fn run(options: &Options, arguments: &Arguments, file: File) -> anyhow::Result<ExitCode> {
    let (directory, limits) = (options.data_dir()?, options.limits());
    // An existing mirror is locked at once. A new one is created only after the archive has been verified.
    let existing = match directory.join(DATABASE).exists() {
        true => Some(DataDir::open_exclusive(&directory, options.min_free_space()).await?),
        false => None,
    };
    let mut lines = Vec::new();
    let outcomes = output::with_progress(async |progress| {
        let watcher = progress.clone();
        let archive = unblock(move || Archive::open(file, limits, &watcher)).await?;
        let accounts = archive.identities.by_account.iter();
        if let Some((did, identity)) =
            accounts.clone().find(|(_, identity)| arguments.require_proof && !identity.is_proven())
        {
            return Err(bad(format!("{did} would be {identity} (--require-proof)")).into());
        }
        lines.extend(accounts.map(|(did, identity)| format!("{did}: {identity}")));
        let data = match existing {
            Some(data) => data,
            None => DataDir::open_exclusive(&directory, options.min_free_space()).await?,
        };
        let outcomes = import(&data, archive, limits, options.retention(), &progress).await?;
        match super::serve::overrides(options, &data.store).await {
            Ok(overrides) => data.store.set_naming(&overrides.apply_to(data.store.naming().await?)).await?,
            Err(error) => tracing::warn!("the host names stay as they were: {error}"),
        }
        start::apply_offline(options, &data).await?;
        super::close(&data.store).await;
        Ok(outcomes)
    });

    let (mut imported, mut not_newer, mut failed) = (0, 0, 0);
    for (site, outcome) in outcomes.await? {
        match outcome {
            Imported::Served => imported += 1,
            Imported::NotNewer(mended) => {
                not_newer += 1;
                lines.extend(
                    (mended > 0).then(|| format!("{site}: restored {}", counted(mended, "lost or damaged blob"))),
                );
            }
            Imported::Kept(reason) => {
                imported += 1;
                lines.push(format!("{site} can be exported but is not served: {reason}"));
            }
            Imported::Failed(cause) => {
                failed += 1;
                output::error(&format!("{site}: {cause}"));
            }
        }
    }
    lines.push(format!(
        "imported {}; {not_newer} already here as new or newer; {failed} failed",
        counted(imported, "site")
    ));
    output::print(&lines.join("\n"))?;
    Ok(if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
