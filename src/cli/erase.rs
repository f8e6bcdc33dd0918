//! `purge` and `forget`: erase sites with their blobs and history, whether or not a daemon runs.

use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;

use super::options::Options;
use super::target::NamedTarget;
use super::{block, output, start};
use crate::builder::TAKEOVER_TIME;
use crate::data::erasure::{self, Remains};
use crate::data::store::{Database, Erasure, StoreError, Target};
use crate::data::{DataDir, garbage};
use crate::text::counted;

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror purge spam.example.com/casino  block it, and erase all of it
  wisp-mirror forget old.example.com --yes   erase what is no longer followed

Neither can be undone. Archives and exports outside the data directory are not touched.";

/// How long to wait for an export or a backup to finish reading the blob store or the database.
const READER_TIMEOUT: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_millis(500);

#[derive(Debug, Args)]
pub struct Arguments {
    /// ACCOUNT or ACCOUNT/SITE
    #[arg(value_name = "TARGET", required = true)]
    targets: Vec<NamedTarget>,
    /// Do not ask for a confirmation
    #[arg(long, short)]
    yes: bool,
}

pub async fn run(options: &Options, arguments: &Arguments, blocks: bool) -> anyhow::Result<ExitCode> {
    Database::check_exists(&options.data_dir()?)?;
    let data = super::open_for_change(options).await?;
    let mut targets = Vec::new();
    for named in &arguments.targets {
        targets.push(match blocks {
            true => start::resolve_anywhere(options, &data.store, named).await?,
            false => named.look_up_known(&data.store).await?,
        });
    }
    describe(&data, &targets, blocks).await?;
    anyhow::ensure!(
        arguments.yes || confirm()?,
        "nothing was erased; answer yes, or give --yes"
    );

    // While this is held, a daemon leaves the erasure to us. If we are killed, it finishes the work.
    let _erasing = loop {
        match erasure::try_lock(&data)? {
            Some(lock) => break lock,
            None => tokio::time::sleep(RETRY_PAUSE).await,
        }
    };
    // Read again, since a site may have appeared while we waited for the answer.
    data.store.erasures.begin_erasure(&targets, blocks).await?;
    let sites = data.store.erasures.unfinished_erasures().await?;
    let is_done = async |data: &DataDir| {
        Ok(data.store.erasures.are_withdrawn(&sites).await? && block::what_remains(data, &targets).await?.is_none())
    };
    let (data, are_withdrawn) = start::apply(options, data, is_done).await?;
    anyhow::ensure!(
        are_withdrawn,
        "the sites could not be withdrawn yet, and are erased once they are; see `status`"
    );
    output::print(&erase(&data, &sites, &targets).await?.join("\n"))?;
    let is_out_of_bucket = async |data: &DataDir| {
        Ok::<_, StoreError>(
            data.store
                .uploads
                .bucket()
                .await?
                .is_none_or(|bucket| bucket.purges == 0 || !bucket.is_active),
        )
    };
    let data = if is_out_of_bucket(&data).await? {
        data
    } else {
        start::apply(options, data, is_out_of_bucket).await?.0
    };
    if let Some(bucket) = data.store.uploads.bucket().await?.filter(|bucket| bucket.purges > 0) {
        let remaining = format!(
            "{} still has the objects; they are deleted when the mirror next reaches it",
            bucket.url
        );
        anyhow::ensure!(!bucket.is_active, remaining);
        output::warn(&remaining);
    }
    super::close(&data.store).await;
    Ok(ExitCode::SUCCESS)
}

async fn sites_of(data: &DataDir, targets: &[Target]) -> anyhow::Result<Vec<Erasure>> {
    let mut sites = Vec::new();
    for target in targets {
        sites.extend(data.store.erasures.plan_erasure(target).await?);
    }
    sites.sort_by_key(|site| site.id);
    sites.dedup_by_key(|site| site.id);
    Ok(sites)
}

async fn describe(data: &DataDir, targets: &[Target], blocks: bool) -> anyhow::Result<()> {
    let sites = sites_of(data, targets).await?;
    let mut lines = Vec::from_iter(
        targets
            .iter()
            .filter(|_| blocks)
            .map(|target| format!("will block {target}")),
    );
    lines.extend(sites.iter().map(|site| {
        let (files, versions) = (counted(site.files, "file"), counted(site.versions, "version"));
        let returns = if site.is_followed && !blocks {
            "; it is still followed, so it will be mirrored again"
        } else {
            ""
        };
        format!("will erase {}: {files} and {versions}{returns}", site.name)
    }));
    let blobs = data.store.erasures.blobs_of(&sites).await?;
    let (count, size) = (
        counted(blobs.len() as u64, "blob"),
        ByteSize(data.size_of_blobs(blobs).await),
    );
    lines.push(format!("will erase {count}, {size}, except any that another site uses"));
    Ok(output::print(&lines.join("\n"))?)
}

fn confirm() -> std::io::Result<bool> {
    write!(std::io::stderr(), "This cannot be undone. Go on? [y/N] ")?;
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    Ok(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}

/// Erases sites that have been withdrawn. Returns the report.
async fn erase(data: &Arc<DataDir>, sites: &[Erasure], targets: &[Target]) -> anyhow::Result<Vec<String>> {
    if !data.store.database.is_exclusive() {
        // A download outlives its cancelled build for a moment, and could bring a blob back.
        tokio::time::sleep(TAKEOVER_TIME * 3 / 2).await;
    }
    let blobs = data.store.erasures.blobs_of(sites).await?;
    erasure::end_versions(
        data,
        sites,
        &Vec::from_iter(targets.iter().map(|target| target.did.clone())),
    )
    .await?;
    match erasure::remove_remains(data, READER_TIMEOUT).await? {
        Remains::Removed => {}
        Remains::BlobsAreLocked => anyhow::bail!(
            "an export or a backup is reading the blob store, so the blobs are still there; run `gc` when it has finished"
        ),
        Remains::InDatabase(cause) => {
            output::warn(&format!(
                "the database file may still hold the names of erased files: {cause}"
            ));
        }
    }

    let kept = data.store.erasures.users_of(&blobs).await?;
    let mut lines = Vec::from_iter(
        kept.iter()
            .map(|(cid, site)| format!("kept blob {cid}, which {site} uses")),
    );
    for target in targets {
        let others = data.store.erasures.sites_drawing_on(target).await?.into_iter();
        lines.extend(others.map(|site| format!("kept the blobs of {target} that the versions of {site} use")));
    }
    lines.extend(garbage::find_unexplained(data).await?.describe());
    let erased = blobs.iter().filter(|cid| data.blobs.size(**cid).is_none()).count();
    let sites = counted(sites.len() as u64, "site");
    let blobs = counted(erased as u64, "blob");
    lines.push(format!("erased {sites} and {blobs}"));
    Ok(lines)
}
