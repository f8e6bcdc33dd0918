//! Starts the repairs for the problems that `verify` found, by removing bad files and queueing work.
//! The builder does the rest.

use std::collections::BTreeSet;

use super::BackupError;
use super::verify::{Problem, Repair};
use crate::data::DataDir;
use crate::disk;

/// Applies the repair actions of `problems`. Returns the ids of the sites that it queued for a rebuild.
pub async fn begin(data: &DataDir, problems: &[Problem]) -> Result<Vec<i64>, BackupError> {
    let mut queued = Vec::new();
    // The set sorts removals before rebuilds, so that a damaged blob is gone before a build looks for it.
    for repair in BTreeSet::from_iter(problems.iter().flat_map(|problem| &problem.repairs)) {
        match repair {
            Repair::MakeReadable => data.tree.make_readable()?,
            Repair::Remove(path) => disk::remove(&data.tree.root().join(path))?,
            Repair::Relist(did) => data.store.relist(did).await?,
            Repair::Rebuild(site_id) => {
                data.store.distrust(*site_id).await?;
                queued.push(*site_id);
            }
        }
    }
    Ok(queued)
}
