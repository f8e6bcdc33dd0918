//! Makes a client for the object store that the options name. The keys come from the environment.

use super::options::Options;
use crate::s3::{Bucket, BucketUrl, Keys};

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
