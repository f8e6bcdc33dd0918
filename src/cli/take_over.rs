//! The part of `verify --repair --publish` that makes this mirror the writer of a prefix that another has written to.
//!
//! 1. It repeats the other writer's blocks and pins, and waits until the served tree agrees with them.
//! 2. It does the same for each site of which this mirror would still serve more than the bucket does.
//! 3. Only then does it let the publisher write there.

use std::sync::Arc;

use super::options::Options;
use super::{apply, block, output, pin};
use crate::bucket::takeover::{Takeover, Withdrawal};
use crate::data::DataDir;
use crate::data::store::{Block, PinChange, Store, StoreError};
use crate::s3::Bucket;

/// Returns the mirror to go on with. Its publisher has yet to write the head.
pub async fn run(
    options: &Options,
    mut data: Arc<DataDir>,
    bucket: &Bucket,
    takeover: Takeover,
) -> anyhow::Result<Arc<DataDir>> {
    let url = &bucket.url;
    let stored = data.store.uploads.bucket().await?;
    let is_daemon_bucket = stored.is_some_and(|stored| stored.is_active && bucket.is_described_by(&stored));
    anyhow::ensure!(
        data.store.database.is_exclusive() || is_daemon_bucket,
        "the daemon does not publish to {url}; stop it, and run this again"
    );

    let decisions = takeover.missing_decisions(&data.store).await?;
    data = withdraw(options, data, &decisions).await?;
    let precautions = takeover.precautions_needed(&data.store).await?;
    data = withdraw(options, data, &precautions).await?;

    let remaining = takeover.precautions_needed(&data.store).await?;
    anyhow::ensure!(
        remaining.is_empty(),
        "{url} is not taken over, since this mirror still serves what was withdrawn there; see `status`"
    );
    takeover.complete(&data.store, bucket).await?;
    output::print(&format!("this mirror now writes to {url}"))?;
    Ok(data)
}

/// Stores the decisions, says which, and gets them applied. Returns the mirror to go on with.
async fn withdraw(options: &Options, data: Arc<DataDir>, withdrawals: &[Withdrawal]) -> anyhow::Result<Arc<DataDir>> {
    if withdrawals.is_empty() {
        return Ok(data);
    }
    for withdrawal in withdrawals {
        let line = store(&data.store, withdrawal).await?;
        output::print(&line)?;
    }

    // Whether that worked is left to the next comparison with the bucket.
    let is_applied = async |data: &DataDir| are_applied(data, withdrawals).await;
    let outcome = apply::until(options, data, is_applied).await?;
    Ok(outcome.data)
}

/// Returns the line that tells the operator.
async fn store(store: &Store, withdrawal: &Withdrawal) -> anyhow::Result<String> {
    match withdrawal {
        Withdrawal::Block { target, reason } => {
            store.controls.set_block(target, Block::Blocked).await?;
            Ok(format!("blocked {target}, since {reason}; `unblock` lifts that"))
        }
        Withdrawal::Pin { id, name, number } => {
            let change = store.controls.set_pin(*id, Some(*number)).await?;
            if matches!(change, PinChange::VersionIsGone) {
                anyhow::bail!("version {number} of {name} has just expired; run this again");
            }
            Ok(format!(
                "pinned  {name} at version {number}, as in the bucket; `unpin` lifts that"
            ))
        }
    }
}

async fn are_applied(data: &DataDir, withdrawals: &[Withdrawal]) -> Result<bool, StoreError> {
    for withdrawal in withdrawals {
        let is_applied = match withdrawal {
            Withdrawal::Block { target, .. } => block::is_tree_current(data, std::slice::from_ref(target)).await?,
            Withdrawal::Pin { id, .. } => pin::is_tree_current(data, *id).await?,
        };
        if !is_applied {
            return Ok(false);
        }
    }
    Ok(true)
}
