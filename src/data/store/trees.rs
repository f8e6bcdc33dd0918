//! What each site's directory in `sites/` holds.
//!
//! A tree is derived from one version, less the files of hidden accounts. It is recorded apart from the version that
//! should be served, since the two differ whenever the builder is late or has failed.

use std::collections::BTreeSet;

use bytes::Bytes;
use sqlx::FromRow;

use super::columns::{json_list, signed};
use super::sql::{Query, query, query_as, sql};
use super::{Result, SiteId, Snapshot, StoreError, Write};
use crate::atproto::Did;
use crate::data::ledger::{seal, unseal};
use crate::wisp::SiteName;
use crate::wisp::inventory::Inventory;

const INVENTORY: &str = "files";
const SETTINGS: &str = "settings";

/// What a site's directory holds.
#[derive(Clone, Debug, Default)]
pub struct TreeContent {
    /// The version that it is derived from.
    pub number: u64,
    /// Those of the version's accounts that are not left out.
    pub accounts: BTreeSet<Did>,
    pub inventory: Inventory,
    pub settings: Option<Bytes>,
}

/// A directory that is about to be served.
pub struct BuiltTree {
    pub content: TreeContent,
    pub warnings: BTreeSet<String>,
    /// The fingerprint of its rules, if it has any.
    pub rules: Option<Vec<u8>>,
    /// The number of bytes that it counts towards `--max-account-size`.
    pub cost: u64,
    pub mtime: i64,
}

impl TreeContent {
    /// For a directory that the site's row describes already. `warnings` is a JSON list.
    pub(super) async fn record(&self, write: &mut Write<'_>, site: SiteId, warnings: String) -> Result<()> {
        let insert = query(sql!(
            "REPLACE INTO trees (site_id, number, accounts, warnings, content) VALUES (?, ?, ?, ?, ?)"
        ));
        write.run(self.bind(insert, site, warnings)?).await.map(drop)
    }

    /// Binds the five columns of `trees`.
    pub(super) fn bind<'q>(&self, query: Query<'q>, site: SiteId, warnings: String) -> Result<Query<'q>> {
        // The next version takes its unchanged files' hashes from here, so a flipped bit must not go unnoticed.
        let inventory = serde_ipld_dagcbor::to_vec(&self.inventory).map_err(StoreError::damaged)?;
        let content = [
            seal(INVENTORY, &inventory),
            seal(SETTINGS, self.settings.as_deref().unwrap_or_default()),
        ];
        let accounts = json_list(self.accounts.iter().map(Did::as_str));
        Ok(query
            .bind(site)
            .bind(signed(self.number))
            .bind(accounts)
            .bind(warnings)
            .bind(content.concat()))
    }
}

#[derive(FromRow)]
struct TreeRow {
    number: u64,
    accounts: String,
    content: Vec<u8>,
}

impl TreeRow {
    fn parse(&self) -> Option<TreeContent> {
        let settings = unseal(SETTINGS, &self.content)?;
        Some(TreeContent {
            number: self.number,
            accounts: serde_json::from_str(&self.accounts).ok()?,
            inventory: serde_ipld_dagcbor::from_slice(&unseal(INVENTORY, &self.content)?).ok()?,
            settings: (!settings.is_empty()).then(|| settings.into()),
        })
    }
}

impl Snapshot {
    /// What was last written for the site, which need not be served now. Fails with `StoreError::Damaged` if the
    /// row is damaged.
    pub async fn tree(&mut self, site: &SiteName) -> Result<Option<TreeContent>> {
        let select =
            sql!("SELECT number, accounts, content FROM trees JOIN sites ON id = site_id WHERE did = ? AND rkey = ?");
        let select = query_as::<TreeRow>(select).bind(&site.did).bind(&site.rkey);
        let Some(row) = select.fetch_optional(&mut *self.transaction).await? else {
            return Ok(None);
        };
        row.parse()
            .map(Some)
            .ok_or_else(|| StoreError::Damaged(format!("the list of the served files of {site}")))
    }

    /// Like [`Self::tree`], for a caller that can do without.
    pub async fn tree_if_sound(&mut self, site: &SiteName) -> Result<Option<TreeContent>> {
        match self.tree(site).await {
            Err(StoreError::Damaged(_)) => Ok(None),
            tree => tree,
        }
    }
}
