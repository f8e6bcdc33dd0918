//! `--serve-history`: each kept version under a host name of its own, read straight from the blob store.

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
use crate::data::desired::Desired;
use crate::data::ledger::VersionName;
use crate::data::store::{Snapshot, StoreError, Version};
use crate::disk::unblock;
use crate::wisp::SiteName;
use crate::wisp::inventory::Changes;
use crate::work::ConcurrencyLimit;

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
            opening: ConcurrencyLimit::new(4),
        }
    }

    /// The versions that may be browsed, oldest first, each with what it changed.
    pub async fn list(&self, site: &SiteName) -> Result<Vec<(Version, Option<Changes>)>, StoreError> {
        let mut snapshot = self.data.get().await?.store.snapshot().await?;
        let versions = browsable_versions(&mut snapshot, site).await?;
        snapshot.history(versions).await
    }

    pub async fn has(&self, site: &SiteName, number: u64) -> Result<bool, StoreError> {
        let mut snapshot = self.data.get().await?.store.snapshot().await?;
        Ok(browsable_versions(&mut snapshot, site)
            .await?
            .iter()
            .any(|version| version.number == number))
    }

    /// `None` if the version is not kept, or may not be served.
    pub async fn answer(&self, site: &SiteName, number: u64, request: Parts) -> Result<Option<Response>, ServeError> {
        let (permit, data) = (self.opening.acquire().await, self.data.get().await?);
        let mut snapshot = data.store.snapshot().await?;
        let versions = browsable_versions(&mut snapshot, site).await?;
        let Some(version) = versions.into_iter().find(|version| version.number == number) else {
            return Ok(None);
        };
        let hidden = snapshot.hidden_dids(version.id, false).await?;
        drop(snapshot);
        let key = (version.name(), hidden.clone());
        let rules = match self.rules.get(&key) {
            Some(rules) => rules,
            None => {
                let reader = data.clone();
                let site = site.clone();
                let rules =
                    Arc::new(unblock(move || Rules::of_version(&reader, &site, version.name(), &hidden)).await?);
                self.rules.insert(key, rules.clone());
                rules
            }
        };
        let answer = move || {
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
}

/// A pin keeps one version served, and does not open the history of a deleted site or an inactive account.
async fn browsable_versions(snapshot: &mut Snapshot, site: &SiteName) -> Result<Vec<Version>, StoreError> {
    match snapshot.kept_site(site).await? {
        Some(site) if site.deleted_at.is_none() && !matches!(site.facts.without_pin(), Desired::Nothing(_)) => {
            let mut versions = snapshot.versions(site.id).await?;
            versions.retain(|it| it.number > site.retracted_up_to || site.facts.last_good == Some(it.id));
            Ok(versions)
        }
        _ => Ok(Vec::new()),
    }
}
