//! `verify --publish`: compares the bucket with the mirror. It reads every object that is in use.

use std::collections::BTreeMap;
use std::fmt;

use futures_util::{StreamExt, TryStreamExt};
use sha2::{Digest, Sha256};

use super::client::Bucket;
use super::format::{CATALOGS, CHUNK_SIZE, Catalog, FILES, HEAD, VERSIONS};
use super::head::{self, Listing};
use super::{BucketError, Result};
use crate::data::store::Store;
use crate::text::counted;

const OBJECTS_AT_ONCE: usize = 8;
const READ_SIZE: u64 = 4 * CHUNK_SIZE;

/// How the bucket differs from the mirror.
#[derive(Default)]
pub struct Findings {
    pub objects: u64,
    /// By key: `missing`, `damaged`, `stray`, or for the head `changed`.
    faults: BTreeMap<String, &'static str>,
    /// How many sites have not been uploaded or switched yet.
    behind: u64,
}

impl Findings {
    pub fn problems(&self, bucket: &Bucket) -> Vec<String> {
        let url = bucket.url.to_string();
        let faults = self
            .faults
            .iter()
            .map(|(key, fault)| format!("{fault:<7} {}/{key}", url.trim_end_matches('/')));
        faults
            .chain((self.behind > 0).then(|| format!("behind  {url}: {}", counted(self.behind, "site"))))
            .collect()
    }

    /// Queues the repairs, which the publisher then makes.
    pub async fn queue_repairs(&self, store: &Store) -> Result<()> {
        let keys = |is_stray: bool| {
            Vec::from_iter(
                self.faults
                    .iter()
                    .filter(|(_, fault)| (**fault == "stray") == is_stray)
                    .map(|(key, _)| key.clone()),
            )
        };
        Ok(store.uploads.repair_bucket(&keys(false), &keys(true)).await?)
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&counted(self.objects, "object"))
    }
}

pub async fn verify(store: &Store, bucket: &Bucket) -> Result<Findings> {
    let Some(state) = store
        .uploads
        .bucket()
        .await?
        .filter(|state| bucket.is_described_by(state))
    else {
        return Err(BucketError::NeverPublished(bucket.url.to_string()));
    };
    // A daemon may be at work. What counts is what was uploaded before the listing and is still in use after it.
    let (before, mut found) = (store.uploads.bucket_objects().await?, BTreeMap::new());
    for folder in [FILES, VERSIONS, CATALOGS] {
        found.extend(bucket.list(folder).await?.into_iter().filter(|(key, _)| is_ours(key)));
    }
    let wanted = Vec::from_iter(
        before
            .iter()
            .filter(|(_, is_wanted)| **is_wanted)
            .map(|(key, _)| (key, found.get(key).copied())),
    );
    let mut findings = Findings {
        objects: wanted.len() as u64,
        ..Findings::default()
    };
    let checks = futures_util::stream::iter(wanted)
        .map(async |(key, size)| fault_of(bucket, key, size).await.map(|fault| (key, fault)));
    let checked: Vec<_> = checks.buffer_unordered(OBJECTS_AT_ONCE).try_collect().await?;
    let after = store.uploads.bucket_objects().await?;
    let faults = checked.into_iter().filter(|(key, _)| after.get(*key) == Some(&true));
    findings
        .faults
        .extend(faults.filter_map(|(key, fault)| Some((key.clone(), fault?))));
    let strays = found
        .into_keys()
        .filter(|key| !before.contains_key(key) && !after.contains_key(key));
    findings.faults.extend(strays.map(|key| (key, "stray")));

    let (listing, state) = (Listing::of(store).await?, head::state(store).await.unwrap_or(state));
    findings.behind = store.uploads.bucket_backlog().await?;
    let head_fault = match head::check_owner(bucket, &state).await {
        Ok(None) => Some("missing"),
        Err(BucketError::Damaged(_)) => Some("damaged"),
        Err(BucketError::Overtaken(_)) => Some("changed"),
        Err(error) => return Err(error),
        Ok(Some(head)) => match bucket.get_json(CATALOGS, &head.catalog).await {
            Ok::<Catalog, _>(catalog)
                if head.apply_to(catalog.clone()) == listing.sites
                    && (&head.base_domain, &head.hosts) == (&listing.base_domain, &listing.hosts) =>
            {
                None
            }
            Err(error @ BucketError::Remote(_)) => return Err(error),
            _ => Some("changed").filter(|_| findings.behind == 0),
        },
    };
    findings.faults.extend(head_fault.map(|fault| (HEAD.to_owned(), fault)));
    Ok(findings)
}

/// Anything else under the prefix is not ours to judge, such as another mirror in a folder of it.
fn is_ours(key: &str) -> bool {
    key.split_once('/')
        .is_some_and(|(_, name)| name.len() == 64 && name.bytes().all(|b| b.is_ascii_hexdigit()))
}

async fn fault_of(bucket: &Bucket, key: &str, size: Option<u64>) -> Result<Option<&'static str>> {
    let (Some(size), mut hasher) = (size, Sha256::new()) else {
        return Ok(Some("missing"));
    };
    for start in (0..size).step_by(READ_SIZE as usize) {
        match bucket
            .get(key, Some(start..size.min(start + READ_SIZE)), READ_SIZE)
            .await
        {
            Err(BucketError::Missing(_)) => return Ok(Some("missing")),
            bytes => hasher.update(bytes?),
        }
    }
    Ok((!key.ends_with(&hex::encode(hasher.finalize()))).then_some("damaged"))
}
