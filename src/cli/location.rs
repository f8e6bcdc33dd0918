//! Opens a backup's location with the endpoint and the keys that the options give, and refuses one that is no safe
//! place for a backup.

use std::path::{Path, PathBuf};

use url::Url;

use super::options::Options;
use crate::backup::offsite::{Location, LocationName};
use crate::data::store::{Backups, Uploads};
use crate::s3::{Bucket, BucketUrl, Keys};

/// Returns the location for reading. It makes no request yet.
pub fn open(options: &Options, name: &LocationName) -> anyhow::Result<Location> {
    let url = match name {
        LocationName::Directory(path) => return Ok(Location::of_directory(path.clone())),
        LocationName::Bucket(url) => url.clone(),
    };
    let keys = Keys::for_backup().map_err(anyhow::Error::msg)?;
    let resolver = options.resolver()?;
    let region = options
        .backup
        .backup_region
        .as_ref()
        .unwrap_or(&options.bucket.s3_region);

    let bucket = Bucket::new(url, endpoint(options).cloned(), region, keys, resolver.client())?;
    Ok(Location::of_bucket(bucket))
}

/// Like [`open`], and fails if writing there would get in the way of the data directory or of `--publish`.
pub fn open_for_writing(options: &Options, name: &LocationName) -> anyhow::Result<Location> {
    match name {
        LocationName::Directory(path) => refuse_data_directory(path, &options.data_dir()?)?,
        LocationName::Bucket(url) => {
            if let Some(published) = &options.bucket.publish {
                let endpoint = options.bucket.s3_endpoint.as_ref().map_or("", Url::as_str);
                refuse_overlap(
                    BucketAt::of_backup(options, url),
                    BucketAt {
                        url: published,
                        endpoint,
                    },
                )?;
            }
        }
    }
    open(options, name)
}

/// The location of `--backup`, if that is given.
pub fn to_keep_current(options: &Options) -> anyhow::Result<Option<Location>> {
    match &options.backup.backup {
        Some(name) => Ok(Some(open_for_writing(options, name)?)),
        None => Ok(None),
    }
}

/// Fails if the location overlaps the bucket that an earlier run has published to.
pub async fn refuse_stored_bucket(options: &Options, name: &LocationName, uploads: &Uploads) -> anyhow::Result<()> {
    if let LocationName::Bucket(url) = name
        && let Some(stored) = uploads.bucket().await?
        && let Ok(published) = stored.url.parse()
    {
        let published = BucketAt {
            url: &published,
            endpoint: &stored.endpoint,
        };
        refuse_overlap(BucketAt::of_backup(options, url), published)?;
    }
    Ok(())
}

/// Fails if the bucket of `--publish` overlaps one of the mirror's backups.
pub async fn refuse_stored_backups(bucket: &Bucket, backups: &Backups) -> anyhow::Result<()> {
    for state in backups.states().await? {
        if let Ok(url) = state.address.location.parse()
            && state.is_claimed
        {
            let backup = BucketAt {
                url: &url,
                endpoint: &state.address.endpoint,
            };
            let published = BucketAt {
                url: &bucket.url,
                endpoint: bucket.endpoint(),
            };
            refuse_overlap(backup, published)?;
        }
    }
    Ok(())
}

/// A prefix of a bucket at one store.
struct BucketAt<'a> {
    url: &'a BucketUrl,
    /// Empty for Amazon S3.
    endpoint: &'a str,
}

impl<'a> BucketAt<'a> {
    fn of_backup(options: &'a Options, url: &'a BucketUrl) -> Self {
        Self {
            url,
            endpoint: endpoint(options).map_or("", Url::as_str),
        }
    }
}

fn endpoint(options: &Options) -> Option<&Url> {
    options
        .backup
        .backup_endpoint
        .as_ref()
        .or(options.bucket.s3_endpoint.as_ref())
}

/// Every reader has keys to the published prefix, and it may be public. A backup holds what must not be served.
fn refuse_overlap(backup: BucketAt<'_>, published: BucketAt<'_>) -> anyhow::Result<()> {
    let is_same_store = backup.endpoint.trim_end_matches('/') == published.endpoint.trim_end_matches('/');
    if is_same_store && backup.url.overlaps(published.url) {
        anyhow::bail!(
            "the backup at {} would overlap {}, where the sites are published; give each a prefix of its own",
            backup.url,
            published.url
        );
    }
    Ok(())
}

fn refuse_data_directory(backup: &Path, data_directory: &Path) -> anyhow::Result<()> {
    let real_backup = resolve_links(backup);
    let real_data = resolve_links(data_directory);
    anyhow::ensure!(
        !real_backup.starts_with(&real_data) && !real_data.starts_with(&real_backup),
        "the backup at {} would overlap the data directory {}",
        backup.display(),
        data_directory.display()
    );
    Ok(())
}

/// Resolves the links in as much of the path as exists.
fn resolve_links(path: &Path) -> PathBuf {
    for existing in path.ancestors() {
        if let Ok(real) = existing.canonicalize()
            && let Ok(rest) = path.strip_prefix(existing)
        {
            return real.join(rest);
        }
    }
    path.to_owned()
}
