//! Starts the repairs for the problems that `verify` found, by making blobs again, removing bad files and queueing
//! work. The builder does the rest.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::BackupError;
use super::problem::{Problem, Repair};
use super::remake::remake_blobs;
use crate::data::DataDir;
use crate::data::store::SiteId;
use crate::disk::{self, unblock};

/// Applies the repair actions of `problems`. Returns the sites that it queued for a rebuild.
pub async fn begin(data: &Arc<DataDir>, problems: &[Problem]) -> Result<Vec<SiteId>, BackupError> {
    // The set drops the repairs that several problems share, and sorts the rest into the order in which they must run.
    let repairs: BTreeSet<&Repair> = problems.iter().flat_map(|problem| &problem.repairs).collect();
    let mut lost = BTreeSet::new();
    for repair in &repairs {
        if let Repair::DiscardBlob(cid) = repair {
            lost.insert(*cid);
        }
    }

    let mut queued = Vec::new();
    for repair in repairs {
        match repair {
            Repair::MakeReadable => data.tree.make_readable()?,
            Repair::CatchUp => {
                data.store.database.catch_up().await?;
            }
            Repair::Reindex(site, version) => data.store.repairs.reindex(*site, *version).await?,
            Repair::RemakeBlobs(site) => {
                let data = data.clone();
                let site = site.clone();
                lost = unblock(move || remake_blobs(&data, &site, lost)).await?;
            }
            Repair::DiscardBlob(cid) => {
                if lost.contains(cid) {
                    data.blobs.remove(*cid)?;
                }
            }
            Repair::Remove(path) => disk::remove(&data.tree.root().join(path))?,
            Repair::Relist(did) => data.store.builds.relist(did).await?,
            Repair::Rebuild(site) => {
                data.store.repairs.request_hashing(*site).await?;
                queued.push(*site);
            }
        }
    }
    Ok(queued)
}
