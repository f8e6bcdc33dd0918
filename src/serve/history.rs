//! `--serve-history`: each kept version under a host name of its own, read straight from the blob store.
//!
//! Only one version of a site has a directory. For any other, the list of files comes from its version file, and each
//! file is decoded from its blob for the request.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use axum::response::Response;
use http::HeaderValue;
use http::request::Parts;

use super::current_data::CurrentData;
use super::reply::{Wanted, reply_from_inventory};
use super::rules::{Rules, RulesCache};
use super::{ServeError, site};
use crate::atproto::Did;
use crate::data::DataDir;
use crate::data::desired::Desired;
use crate::data::ledger::VersionName;
use crate::data::store::{Snapshot, StoreError, Version};
use crate::disk::unblock;
use crate::wisp::SiteName;
use crate::wisp::inventory::Changes;
use crate::work::ConcurrencyLimit;

/// How many requests may be finding the start of their range at once.
const MAX_OPENING: usize = 4;

/// Answers the requests for earlier versions.
pub struct History {
    data: Arc<CurrentData>,
    /// Keyed by the version and its hidden accounts, so that an account's files leave when it is hidden.
    rules: RulesCache<(VersionName, BTreeSet<Did>)>,
    /// A range in a large encoded file takes long to reach, and must not take the threads that current sites need.
    opening: ConcurrencyLimit,
}

impl History {
    pub fn new(data: Arc<CurrentData>) -> Self {
        Self {
            data,
            rules: Rules::cache(),
            opening: ConcurrencyLimit::new(MAX_OPENING),
        }
    }

    /// The versions that may be browsed, oldest first, each with what it changed.
    pub async fn list(&self, site: &SiteName) -> Result<Vec<(Version, Option<Changes>)>, StoreError> {
        let data = self.data.get().await?;
        let mut snapshot = data.store.snapshot().await?;
        let versions = browsable_versions(&mut snapshot, site).await?;
        snapshot.history(versions).await
    }

    /// Whether the version with this number may be browsed.
    pub async fn has(&self, site: &SiteName, number: u64) -> Result<bool, StoreError> {
        let data = self.data.get().await?;
        let mut snapshot = data.store.snapshot().await?;
        let versions = browsable_versions(&mut snapshot, site).await?;
        Ok(versions.iter().any(|version| version.number == number))
    }

    /// `None` if the version is not kept, or may not be served.
    pub async fn answer(&self, site: &SiteName, number: u64, request: Parts) -> Result<Option<Response>, ServeError> {
        let permit = self.opening.acquire().await;
        let data = self.data.get().await?;
        let mut snapshot = data.store.snapshot().await?;
        let versions = browsable_versions(&mut snapshot, site).await?;
        let Some(version) = versions.into_iter().find(|version| version.number == number) else {
            return Ok(None);
        };
        let hidden = snapshot.hidden_dids(version.id, false).await?;
        drop(snapshot);

        let rules = self.rules_of(&data, site, version.name(), hidden).await?;
        let answer = move || {
            // The permit moves here, since this thread goes on even if the visitor leaves.
            let _permit = permit;
            let (mut response, wanted) = reply_from_inventory(&rules, &request)?;
            if let Some(Wanted { file, range, .. }) = wanted {
                let reader = data.blobs.read_file_from(file, range.start).map_err(io::Error::other)?;
                *response.body_mut() = site::body(reader, range.end - range.start)?;
            }
            response
                .headers_mut()
                .insert("x-robots-tag", HeaderValue::from_static("noindex"));
            Ok(Some(response))
        };
        unblock(answer).await
    }

    /// From the cache, or else from the version's file.
    async fn rules_of(
        &self,
        data: &Arc<DataDir>,
        site: &SiteName,
        version: VersionName,
        hidden: BTreeSet<Did>,
    ) -> io::Result<Arc<Rules>> {
        let key = (version, hidden.clone());
        if let Some(rules) = self.rules.get(&key) {
            return Ok(rules);
        }

        let data = data.clone();
        let site = site.clone();
        let read = move || Rules::of_version(&data, &site, version, &hidden);
        let rules = Arc::new(unblock(read).await?);
        self.rules.insert(key, rules.clone());
        Ok(rules)
    }
}

/// The site's versions that a visitor may see, oldest first.
///
/// A pin keeps one version served. It does not open the history of a deleted site or an inactive account.
async fn browsable_versions(snapshot: &mut Snapshot, site: &SiteName) -> Result<Vec<Version>, StoreError> {
    let Some(site) = snapshot.kept_site(site).await? else {
        return Ok(Vec::new());
    };
    let is_withdrawn = matches!(site.facts.without_pin(), Desired::Nothing(_));
    if site.deleted_at.is_some() || is_withdrawn {
        return Ok(Vec::new());
    }

    // Deleting a site takes back its versions, even if the author publishes under the same name again.
    let mut versions = snapshot.versions(site.id).await?;
    versions.retain(|version| version.number > site.retracted_up_to || site.facts.last_good == Some(version.id));
    Ok(versions)
}
