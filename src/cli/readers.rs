//! Waits until a change that withdraws something has reached the bucket, from which other machines serve.
//!
//! The served tree is only one place that visitors see. So `block`, `pin`, `purge` and their like fail for as long as
//! the bucket may lead to what they have withdrawn, even if the mirror has stopped publishing to it.

use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::apply;
use super::options::Options;
use crate::clock::{self, network};
use crate::data::DataDir;
use crate::data::store::{BucketState, StoreError, Target, Uploads};
use crate::text::printable;

/// How long to go on waiting for a daemon whose publishing is failing. It tries again within this time.
const PATIENCE_WITH_FAILURE: Duration = Duration::from_secs(8);
/// A reader asks for the head once a second.
const READER_DELAY: Duration = Duration::from_millis(1200);
/// A head that was begun longer ago than this has reached the readers.
const HEAD_IS_NEW_FOR: Duration = Duration::from_secs(15);

/// Fails if the bucket may still lead to what the served tree has stopped serving of `targets`. Call it after
/// [`apply::until`], which has done what it can if no daemon runs. Returns the mirror to go on with.
pub async fn await_withdrawal(
    options: &Options,
    mut data: Arc<DataDir>,
    targets: &[Target],
) -> anyhow::Result<Arc<DataDir>> {
    if data.store.uploads.bucket().await?.is_none() {
        return Ok(data);
    }

    // A busy daemon puts the head in doubt again with each write, so the first yes counts.
    let is_withdrawn = Cell::new(false);
    let last_seen_working = Cell::new(Instant::now());
    let has_wait_ended = async |data: &DataDir| {
        let uploads = &data.store.uploads;
        is_withdrawn.set(is_withdrawn.get() || !may_show_any(uploads, targets).await?);
        let Some(bucket) = uploads.bucket().await? else {
            return Ok(true);
        };
        if bucket.error.is_none() {
            last_seen_working.set(Instant::now());
        }
        let keeps_failing = last_seen_working.get().elapsed() > PATIENCE_WITH_FAILURE;
        Ok(is_withdrawn.get() || !bucket.is_active || keeps_failing)
    };
    if !has_wait_ended(&data).await? && !data.store.database.is_exclusive() {
        data = apply::until(options, data, has_wait_ended).await?.data;
    }

    let Some(bucket) = data.store.uploads.bucket().await? else {
        return Ok(data);
    };
    anyhow::ensure!(
        is_withdrawn.get(),
        "the change is stored and applied here, but the readers of {} may still serve what it withdraws; {}",
        bucket.url,
        what_to_do(&bucket)
    );

    if clock::between(bucket.generation, network::date()) < HEAD_IS_NEW_FOR {
        tokio::time::sleep(READER_DELAY).await;
    }
    Ok(data)
}

async fn may_show_any(uploads: &Uploads, targets: &[Target]) -> Result<bool, StoreError> {
    for target in targets {
        if uploads.may_show_withdrawn(target).await? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Gets the objects of erased sites deleted from the bucket, or fails. Returns the mirror to go on with.
pub async fn await_deletion(options: &Options, mut data: Arc<DataDir>) -> anyhow::Result<Arc<DataDir>> {
    let has_wait_ended = async |data: &DataDir| {
        let Some(bucket) = data.store.uploads.bucket().await? else {
            return Ok(true);
        };
        // A daemon without --publish will never get to it.
        let is_in_vain = !bucket.is_active && !data.store.database.is_exclusive();
        Ok(bucket.purges == 0 || is_in_vain)
    };
    if !has_wait_ended(&data).await? {
        data = apply::until(options, data, has_wait_ended).await?.data;
    }

    if let Some(bucket) = data.store.uploads.bucket().await?
        && bucket.purges > 0
    {
        anyhow::bail!(
            "{} still has the objects, which are deleted when the mirror next reaches it; {}",
            bucket.url,
            what_to_do(&bucket)
        );
    }
    Ok(data)
}

fn what_to_do(bucket: &BucketState) -> String {
    match bucket.problem() {
        Some(problem) => printable(&problem),
        None => "`run` or `sync` with --publish brings it up to date".into(),
    }
}
