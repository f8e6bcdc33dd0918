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

// The column `content` is a series of parts, each with its hash, as a file in the ledger is. These are their kinds.
const INVENTORY_PART: &str = "files";
const SETTINGS_PART: &str = "settings";

/// What a site's directory holds.
#[derive(Clone, Debug, Default)]
pub struct TreeContent {
    /// The number of the version that it is derived from.
    pub number: u64,
    /// Those of the version's accounts that are not left out.
    pub accounts: BTreeSet<Did>,
    pub inventory: Inventory,
    /// The site's settings record, if it has one.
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
    /// The directory's mtime, in seconds. No other directory of the site has the same one.
    pub mtime: i64,
}

impl TreeContent {
    /// Stores this for a directory that the site's row describes already. `warnings` is a JSON list.
    pub(super) async fn record(&self, write: &mut Write<'_>, site: SiteId, warnings: String) -> Result<()> {
        let replace = sql!("REPLACE INTO trees (site_id, number, accounts, warnings, content) VALUES (?, ?, ?, ?, ?)");
        let replace = self.bind(query(replace), site, warnings)?;
        write.run(replace).await?;
        Ok(())
    }

    /// Binds the columns of `trees`, in the order `site_id`, `number`, `accounts`, `warnings` and `content`.
    pub(super) fn bind<'q>(&self, query: Query<'q>, site: SiteId, warnings: String) -> Result<Query<'q>> {
        let inventory = serde_ipld_dagcbor::to_vec(&self.inventory).map_err(StoreError::damaged)?;
        // An empty part stands for a site without a settings record.
        let settings = self.settings.as_deref().unwrap_or_default();

        // The next version takes its unchanged files' hashes from here, so a flipped bit must not go unnoticed.
        let parts = [seal(INVENTORY_PART, &inventory), seal(SETTINGS_PART, settings)];
        let accounts = json_list(self.accounts.iter().map(Did::as_str));

        let bound = query
            .bind(site)
            .bind(signed(self.number))
            .bind(accounts)
            .bind(warnings)
            .bind(parts.concat());
        Ok(bound)
    }
}

/// A [`TreeContent`] as it is stored.
#[derive(FromRow)]
struct TreeRow {
    number: u64,
    /// A JSON list of DIDs.
    accounts: String,
    content: Vec<u8>,
}

impl TreeRow {
    /// `None` if the row is damaged.
    fn parse(&self) -> Option<TreeContent> {
        let settings = unseal(SETTINGS_PART, &self.content)?;
        let settings = if settings.is_empty() {
            None
        } else {
            Some(Bytes::from(settings))
        };

        let accounts = serde_json::from_str(&self.accounts).ok()?;
        let inventory = unseal(INVENTORY_PART, &self.content)?;
        let inventory = serde_ipld_dagcbor::from_slice(&inventory).ok()?;

        Some(TreeContent {
            number: self.number,
            accounts,
            inventory,
            settings,
        })
    }
}

impl Snapshot {
    /// What was last written for the site, which need not be served now. Fails with `StoreError::Damaged` if the
    /// row is damaged.
    pub async fn tree(&mut self, site: &SiteName) -> Result<Option<TreeContent>> {
        let select = sql!(
            "SELECT number, accounts, content
             FROM trees
             JOIN sites ON id = site_id
             WHERE did = ? AND rkey = ?"
        );
        let select = query_as::<TreeRow>(select).bind(&site.did).bind(&site.rkey);
        let Some(row) = select.fetch_optional(&mut *self.transaction).await? else {
            return Ok(None);
        };

        match row.parse() {
            Some(content) => Ok(Some(content)),
            None => Err(StoreError::Damaged(format!("the list of the served files of {site}"))),
        }
    }

    /// Like [`Self::tree`], but a damaged row counts as none.
    pub async fn tree_if_sound(&mut self, site: &SiteName) -> Result<Option<TreeContent>> {
        match self.tree(site).await {
            Err(StoreError::Damaged(_)) => Ok(None),
            tree => tree,
        }
    }
}
