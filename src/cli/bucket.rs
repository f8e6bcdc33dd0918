//! Makes a client for the object store that the options name. The keys come from the environment.
//!
//! The options may also name another bucket than the mirror has published to, or none. That is never passed over in
//! silence, since the readers of that bucket go on serving.

use std::time::Duration;

use super::options::Options;
use super::output;
use crate::bucket::{BucketError, check_last_head};
use crate::data::store::{BucketState, StoreError, Uploads};
use crate::s3::{Bucket, BucketUrl, Keys};

/// How long `status` waits for the head.
const STATUS_TIMEOUT: Duration = Duration::from_secs(2);

/// Returns a client for the bucket at `url`. It makes no request yet.
pub fn connect(options: &Options, url: &BucketUrl) -> anyhow::Result<Bucket> {
    let keys = Keys::from_environment().map_err(anyhow::Error::msg)?;
    let resolver = options.resolver()?;
    let endpoint = options.bucket.s3_endpoint.clone();
    let region = &options.bucket.s3_region;

    let bucket = Bucket::new(url.clone(), endpoint, region, keys, resolver.client())?;
    Ok(bucket)
}

/// The bucket of `--publish`, if that is given.
pub fn to_publish(options: &Options) -> anyhow::Result<Option<Bucket>> {
    let Some(url) = &options.bucket.publish else {
        return Ok(None);
    };
    let bucket = connect(options, url)?;
    Ok(Some(bucket))
}

/// The bucket that the mirror has published to, if the options give the means to reach it.
fn to_stored(options: &Options, stored: &BucketState) -> Option<Bucket> {
    let bucket = to_publish(options).ok()??;
    bucket.is_described_by(stored).then_some(bucket)
}

/// The bucket that a command such as `block` keeps current. The lack of its keys is no error, because a takedown on
/// this machine must work without them.
pub async fn for_offline_command(options: &Options, uploads: &Uploads) -> Result<Option<Bucket>, StoreError> {
    let Some(stored) = uploads.bucket().await? else {
        return Ok(None);
    };
    // A restored mirror leaves the bucket alone until it is told to take it over.
    if stored.is_new() && !stored.is_repairing {
        return Ok(None);
    }

    let bucket = to_stored(options, &stored);
    if bucket.is_none() {
        tracing::warn!(
            "{} stays as it is until the next command that has its --publish, endpoint and keys",
            stored.url
        );
    }
    Ok(bucket)
}

/// For `run` and `sync`: warns if they leave the bucket behind that the mirror has published to so far.
pub async fn warn_of_abandoned(uploads: &Uploads, next: Option<&Bucket>) -> Result<(), StoreError> {
    let Some(stored) = uploads.bucket().await? else {
        return Ok(());
    };
    let url = &stored.url;
    match next {
        None => tracing::warn!(
            "without --publish, the readers of {url} see no changes, not even a takedown; \
             if it is gone for good, run `retire {url}`"
        ),
        Some(next) if next.url.to_string() != *url && !stored.is_new() => tracing::warn!(
            "the readers of {url} will see no more changes, not even a takedown; move them to {}, and empty it",
            next.url
        ),
        Some(_) => {}
    }
    Ok(())
}

/// For `status`: reads the head if the options allow it, and puts what is wrong with it in `state`.
pub async fn check_head(options: &Options, uploads: &Uploads, state: &mut BucketState) {
    let Some(bucket) = to_stored(options, state) else {
        return;
    };
    if state.error.is_some() {
        return;
    }

    let url = &bucket.url;
    match tokio::time::timeout(STATUS_TIMEOUT, check_last_head(uploads, &bucket)).await {
        Ok(Ok(())) => {}
        Ok(Err(error @ BucketError::Remote(_))) => output::warn(&format!("cannot check the head of {url}: {error}")),
        Ok(Err(error)) => state.error = Some(error.to_string()),
        Err(_) => output::warn(&format!("cannot check the head of {url}: the object store is slow")),
    }
}
