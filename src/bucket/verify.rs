//! `verify --publish`: compares the bucket with the mirror. It reads every object that is in use, and changes nothing.

use std::collections::BTreeMap;
use std::fmt;

use futures_util::{StreamExt, TryStreamExt};
use sha2::{Digest, Sha256};

use super::desired_head::DesiredHead;
use super::format::{CHUNK_SIZE, HEAD, Head};
use super::ownership::{FoundHead, check_owner, refuse_unless_ours};
use super::{BucketError, Result};
use crate::data::store::{Store, Uploads};
use crate::s3::{Bucket, S3Error};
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
    // A mirror that has to take the prefix over first is told so, even if it has never published there.
    refuse_unless_ours(uploads, bucket).await?;
    let state = uploads.bucket().await?;
    if !state.is_some_and(|state| bucket.is_described_by(&state)) {
        return Err(BucketError::NeverPublished(bucket.url.to_string()));
    }
    let mut findings = check_objects(uploads, bucket).await?;

    // A daemon may have written more heads while the objects were read.
    let desired = DesiredHead::read(uploads, &store.serving).await?;
    findings.behind = uploads.bucket_backlog().await?;
    if let Some(fault) = check_head(bucket, uploads, &desired, findings.behind).await? {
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
    let sizes = bucket.list_our_objects().await?;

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
    uploads: &Uploads,
    desired: &DesiredHead,
    sites_behind: u64,
) -> Result<Option<ObjectFault>> {
    let head = match check_owner(bucket, uploads).await {
        Ok(FoundHead::Sound { head, .. }) => head,
        Ok(FoundHead::Absent) => return Ok(Some(ObjectFault::Missing)),
        Ok(FoundHead::Damaged { .. }) | Err(BucketError::Damaged(_)) => return Ok(Some(ObjectFault::Damaged)),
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
    let sites = match bucket.sites_of(head).await {
        Ok(sites) => sites,
        Err(error @ BucketError::Remote(_)) => return Err(error),
        Err(_) => return Ok(false),
    };
    let has_same_names = head.base_domain == desired.base_domain && head.hosts == desired.hosts;
    Ok(has_same_names && sites == desired.sites)
}
