//! `verify --publish`: compares the bucket with the mirror. It reads every object that is in use, and changes nothing.

use std::collections::BTreeMap;
use std::fmt;

use futures_util::{StreamExt, TryStreamExt};
use sha2::{Digest, Sha256};

use super::desired_head::DesiredHead;
use super::format::{CATALOGS, CHUNK_SIZE, FILES, HEAD, Head, VERSIONS};
use super::ownership::{bucket_state, check_owner};
use super::{BucketError, Result};
use crate::data::store::{BucketState, Store, Uploads};
use crate::s3::{Bucket, Object, S3Error};
use crate::text::counted;

const OBJECTS_AT_ONCE: usize = 8;
/// An object is read in ranges of this size, which bounds the memory that a large file takes.
const READ_SIZE: u64 = 4 * CHUNK_SIZE;

/// What is wrong with one object.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ObjectFault {
    Missing,
    Damaged,
    /// It is named like one of ours, but the database does not know it.
    Stray,
    /// The head can be read, but is not the one that this mirror would write.
    Changed,
}

impl ObjectFault {
    fn as_str(self) -> &'static str {
        match self {
            Self::Missing => "missing",
            Self::Damaged => "damaged",
            Self::Stray => "stray",
            Self::Changed => "changed",
        }
    }
}

/// How the bucket differs from the mirror.
#[derive(Default)]
pub struct Findings {
    /// How many objects were checked.
    pub objects: u64,
    /// By key.
    faults: BTreeMap<String, ObjectFault>,
    /// How many sites have not been uploaded or switched yet.
    behind: u64,
}

impl Findings {
    /// One line for each problem.
    pub fn problems(&self, bucket: &Bucket) -> Vec<String> {
        let url = bucket.url.to_string();
        let prefix = url.trim_end_matches('/');

        let mut lines = Vec::new();
        for (key, fault) in &self.faults {
            lines.push(format!("{:<7} {prefix}/{key}", fault.as_str()));
        }
        if self.behind > 0 {
            lines.push(format!("behind  {url}: {}", counted(self.behind, "site")));
        }
        lines
    }

    /// Queues the repairs, which the publisher then makes.
    pub async fn queue_repairs(&self, store: &Store) -> Result<()> {
        let mut lost = Vec::new();
        let mut strays = Vec::new();
        for (key, fault) in &self.faults {
            if *fault == ObjectFault::Stray {
                strays.push(key.clone());
            } else {
                lost.push(key.clone());
            }
        }
        store.uploads.repair_bucket(&lost, &strays).await?;
        Ok(())
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&counted(self.objects, "object"))
    }
}

pub async fn verify(store: &Store, bucket: &Bucket) -> Result<Findings> {
    let uploads = &store.uploads;
    let state_at_start = match uploads.bucket().await? {
        Some(state) if bucket.is_described_by(&state) => state,
        _ => return Err(BucketError::NeverPublished(bucket.url.to_string())),
    };
    let mut findings = check_objects(uploads, bucket).await?;

    // A daemon may have written more heads while the objects were read.
    let desired = DesiredHead::read(uploads, &store.serving).await?;
    let state = bucket_state(uploads).await.unwrap_or(state_at_start);
    findings.behind = uploads.bucket_backlog().await?;
    if let Some(fault) = check_head(bucket, &state, &desired, findings.behind).await? {
        findings.faults.insert(HEAD.to_owned(), fault);
    }
    Ok(findings)
}

/// Checks every object but the head.
///
/// A daemon may upload and delete meanwhile, so the database is read both before and after. A fault counts only if
/// its object was in use at both times, and an object is a stray only if it was unknown at both.
async fn check_objects(uploads: &Uploads, bucket: &Bucket) -> Result<Findings> {
    let before = uploads.bucket_objects().await?;
    let sizes = list_our_objects(bucket).await?;

    let mut in_use = Vec::new();
    for (key, is_in_use) in &before {
        if *is_in_use {
            in_use.push(key);
        }
    }
    let mut findings = Findings {
        objects: in_use.len() as u64,
        ..Findings::default()
    };
    let checks = futures_util::stream::iter(in_use).map(async |key| {
        let fault = check_object(bucket, key, sizes.get(key).copied()).await?;
        Ok::<_, BucketError>((key, fault))
    });
    let checked: Vec<_> = checks.buffer_unordered(OBJECTS_AT_ONCE).try_collect().await?;

    let after = uploads.bucket_objects().await?;
    for (key, fault) in checked {
        let is_still_in_use = after.get(key) == Some(&true);
        if is_still_in_use && let Some(fault) = fault {
            findings.faults.insert(key.clone(), fault);
        }
    }
    for key in sizes.into_keys() {
        if !before.contains_key(&key) && !after.contains_key(&key) {
            findings.faults.insert(key, ObjectFault::Stray);
        }
    }
    Ok(findings)
}

/// Returns the size of each object, by its key.
async fn list_our_objects(bucket: &Bucket) -> Result<BTreeMap<String, u64>> {
    let mut sizes = BTreeMap::new();
    for folder in [FILES, VERSIONS, CATALOGS] {
        let note_size = |object: Object| {
            if is_named_by_hash(&object.key) {
                sizes.insert(object.key, object.size);
            }
        };
        bucket.list(folder, note_size).await?;
    }
    Ok(sizes)
}

/// Anything else under the prefix is not ours to judge. It could be another mirror's, in a folder of ours.
fn is_named_by_hash(key: &str) -> bool {
    let Some((_folder, name)) = key.split_once('/') else {
        return false;
    };
    name.len() == 64 && name.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// `size` is `None` if the bucket does not list the object.
async fn check_object(bucket: &Bucket, key: &str, size: Option<u64>) -> Result<Option<ObjectFault>> {
    let Some(size) = size else {
        return Ok(Some(ObjectFault::Missing));
    };

    let mut hasher = Sha256::new();
    for start in (0..size).step_by(READ_SIZE as usize) {
        let end = size.min(start + READ_SIZE);
        match bucket.get(key, Some(start..end), READ_SIZE).await {
            Ok(bytes) => hasher.update(bytes),
            Err(S3Error::Absent(_)) => return Ok(Some(ObjectFault::Missing)),
            Err(error) => return Err(error.into()),
        }
    }

    let hash = hex::encode(hasher.finalize());
    if key.ends_with(&hash) {
        Ok(None)
    } else {
        Ok(Some(ObjectFault::Damaged))
    }
}

async fn check_head(
    bucket: &Bucket,
    state: &BucketState,
    desired: &DesiredHead,
    sites_behind: u64,
) -> Result<Option<ObjectFault>> {
    let head = match check_owner(bucket, state).await {
        Ok(Some(head)) => head,
        Ok(None) => return Ok(Some(ObjectFault::Missing)),
        Err(BucketError::Damaged(_)) => return Ok(Some(ObjectFault::Damaged)),
        Err(BucketError::Overtaken(_)) => return Ok(Some(ObjectFault::Changed)),
        Err(error) => return Err(error),
    };

    let is_as_desired = says_what_is_desired(bucket, &head, desired).await?;
    // While sites are behind, the head is expected to differ, and the backlog is reported instead.
    if is_as_desired || sites_behind > 0 {
        Ok(None)
    } else {
        Ok(Some(ObjectFault::Changed))
    }
}

async fn says_what_is_desired(bucket: &Bucket, head: &Head, desired: &DesiredHead) -> Result<bool> {
    let catalog = match bucket.get_json(CATALOGS, &head.catalog).await {
        Ok(catalog) => catalog,
        Err(error @ BucketError::Remote(_)) => return Err(error),
        Err(_) => return Ok(false),
    };
    let has_same_names = head.base_domain == desired.base_domain && head.hosts == desired.hosts;
    Ok(has_same_names && head.apply_to(catalog) == desired.sites)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A repair deletes strays, so a wrong yes here would delete somebody else's object.
    #[test]
    fn only_an_object_that_is_named_by_a_hash_can_be_a_stray() {
        let hash = "0a".repeat(32);
        for (key, expected) in [
            (format!("files/{hash}"), true),
            (format!("files/{hash}0"), false),
            (format!("files/{}", "z".repeat(64)), false),
            (format!("files/files/{hash}"), false),
            ("files/head.json".to_owned(), false),
            (hash.clone(), false),
        ] {
            assert_eq!(is_named_by_hash(&key), expected, "{key}");
        }
    }
}
