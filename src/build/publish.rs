//! The last step of a build: records a staged version, and swaps it into the served tree.
//!
//! The order makes a crash or a power cut harmless. The staged tree and its blobs are flushed first. The
//! version is then recorded and the database flushed, and only then are the directories swapped. So the
//! database is never behind the disk, and a directory's mtime shows whether the disk is behind the database.

use std::path::PathBuf;
use std::sync::Arc;

use bytesize::ByteSize;

use super::error::BuildError;
use super::stage::StagedVersion;
use crate::data::DataDir;
use crate::data::store::{NewVersion, Site};
use crate::disk::unblock;
use crate::limit::Limits;
use crate::text::counted;

pub async fn publish(
    data: &Arc<DataDir>,
    site: &Site,
    StagedVersion { version, tree, unflushed }: StagedVersion,
    limits: &Limits,
) -> Result<(), BuildError> {
    let recorded = record(data, site, &version, unflushed, limits).await;
    // An import can record a version of a site that may not be served, and a pin holds newer versions back.
    let is_shown = recorded.is_ok()
        && site.facts.hidden().is_none()
        && !version.origin.is_withdrawn()
        && !version.origin.is_held_back(site);
    if let Some(tree) = tree {
        // A tree that is not shown is removed by dropping it, which blocks too.
        let (swapper, name) = (data.clone(), site.name.clone());
        let changed =
            unblock(move || if is_shown { swapper.tree.swap_in(tree, &name) } else { Ok(Vec::new()) }).await?;
        if is_shown {
            data.flush(changed).await?;
            log(site, &version);
        }
    }
    if is_shown {
        let changes_links =
            !site.directory.is_served || site.directory.marks.has_gzip != (version.inventory.gzip_size() > 0);
        data.store.set_served(site.id, true, changes_links).await?;
    }
    recorded
}

async fn record(
    data: &Arc<DataDir>,
    site: &Site,
    version: &NewVersion,
    unflushed: Vec<PathBuf>,
    limits: &Limits,
) -> Result<(), BuildError> {
    if version.origin.is_held_back(site) && version.changes.is_none() && version.follows == site.facts.last_good {
        // Nothing differs from the pinned version, which must stay as it is.
        return Ok(());
    }
    data.flush(unflushed).await?;
    data.store.record_version(site, version, limits).await?;
    data.flush(vec![data.store.log_path()]).await?;
    // nginx or Caddy must already be passing the site to the daemon when its first rules arrive.
    if site.directory.is_served && version.rules.is_some() != site.directory.rules.is_some() {
        data.relink().await?;
    }
    Ok(())
}

fn log(site: &Site, version: &NewVersion) {
    let verb = if version.changes.is_none() { "renewed" } else { "published" };
    let (files, size) = (counted(version.inventory.files.len() as u64, "file"), ByteSize(version.inventory.size()));
    tracing::info!(site = %site.name, "{verb} {files}, {size}");
    version.warnings.iter().for_each(|warning| tracing::warn!(site = %site.name, "{warning}"));
}
