//! The log of changes to the served tree, and how far `--on-change` has read it.
//!
//! The hook's position is stored, so a change that it has not taken is still there after a restart. A hook may fail
//! for months, so the log is also trimmed: see [`trim`].

use sqlx::FromRow;

use super::site_state;
use super::site_status::account_label;
use super::sql::{query, query_as, query_scalar, sql};
use super::{Builds, ChangeId, ChangeLog, Result, SiteId, Topic, Write};
use crate::atproto::Handle;
use crate::clock::Timestamp;
use crate::wisp::SiteName;

/// This many changes are kept after the hook has taken them, for the operator's page.
const KEPT_FOR_SHOW: i64 = 100;
/// If the hook falls further behind than this, only each site's last change is kept for it.
const MAX_BACKLOG: i64 = 10_000;
/// Beyond this, even those are dropped.
const MAX_ROWS: i64 = 1_000_000;
/// The log is trimmed once in this many changes.
const TRIM_EVERY: i64 = 1024;

/// A site has been published or withdrawn.
#[derive(Clone, Debug, FromRow)]
pub struct TreeChange {
    pub id: ChangeId,
    #[sqlx(flatten)]
    pub site: SiteName,
    pub handle: Option<Handle>,
    /// False means withdrawn.
    pub is_published: bool,
    /// The number of the version that was published or withdrawn.
    pub version: Option<u64>,
    pub happened_at: Timestamp,
}

impl TreeChange {
    pub fn event(&self) -> &'static str {
        if self.is_published { "published" } else { "withdrawn" }
    }

    /// `ACCOUNT/SITE` as a person would type it.
    pub fn label(&self) -> String {
        let account = account_label(self.handle.as_ref(), &self.site.did);
        format!("{account}/{}", self.site.rkey)
    }
}

impl Builds {
    /// Records that the site's directory has entered or left `sites/`, or has been replaced. `changes_links` says
    /// whether the links to the served sites must be made again.
    ///
    /// Call it after the rename. If a crash comes in between, the site's next build finds the change unannounced.
    pub async fn set_served(&self, site_id: SiteId, is_served: bool, changes_links: bool) -> Result<()> {
        let mut write = self.database.write().await?;
        let change = site_state::record_served(&mut write, site_id, is_served).await?;
        if let Some(id) = change
            && id.0 % TRIM_EVERY == 0
        {
            trim(&mut write, id).await?;
        }
        write.commit_and_announce(Topic::Changes).await?;

        if changes_links {
            self.database.announce(Topic::Links);
        }
        Ok(())
    }
}

/// Deletes the changes that neither the hook nor the operator's page needs.
async fn trim(write: &mut Write<'_>, newest: ChangeId) -> Result<()> {
    let trim = sql!(
        // Delete what the hook has taken, which is everything if there is no hook. The newest `KEPT_FOR_SHOW` stay in
        // any case, and all but the newest `MAX_ROWS` go in any case.
        "DELETE FROM changes
         WHERE id <= max(?1 - ?4, min(?1 - ?2, coalesce((SELECT cursor FROM hook), ?1)));",
        // Before the newest `MAX_BACKLOG`, keep only each site's last change.
        "DELETE FROM changes
         WHERE id <= ?1 - ?3 AND id NOT IN (SELECT max(id) FROM changes GROUP BY did, rkey)"
    );
    let trim = query(trim)
        .bind(newest)
        .bind(KEPT_FOR_SHOW)
        .bind(MAX_BACKLOG)
        .bind(MAX_ROWS);
    write.run(trim).await?;
    Ok(())
}

impl ChangeLog {
    /// From the first call on, changes are kept until a hook has taken them. Earlier ones count as taken.
    pub async fn keep_changes_for_hook(&self) -> Result<()> {
        let start = sql!(
            "INSERT INTO hook (cursor)
             SELECT coalesce((SELECT max(id) FROM changes), 0)
             WHERE NOT EXISTS (SELECT 1 FROM hook)"
        );
        self.database.execute(query(start)).await?;
        Ok(())
    }

    /// The oldest changes that the hook has not taken.
    pub async fn changes_for_hook(&self, limit: u32) -> Result<Vec<TreeChange>> {
        let select = sql!(
            "SELECT c.*, handle
             FROM changes c LEFT JOIN accounts USING (did)
             WHERE c.id > (SELECT cursor FROM hook)
             ORDER BY c.id
             LIMIT ?"
        );
        let select = query_as(select).bind(limit);
        Ok(select.fetch_all(&self.database.readers).await?)
    }

    /// How many changes the hook has not taken.
    pub async fn hook_backlog(&self) -> Result<u64> {
        let count = sql!("SELECT count(*) FROM changes WHERE id > (SELECT cursor FROM hook)");
        Ok(query_scalar(count).fetch_one(&self.database.readers).await?)
    }

    /// Records that the hook has taken this change and all before it.
    pub async fn move_hook_past(&self, change: &TreeChange) -> Result<()> {
        let update = query(sql!("UPDATE hook SET cursor = ?")).bind(change.id);
        self.database.execute(update).await?;
        Ok(())
    }

    /// The newest is first.
    pub async fn latest_changes(&self, limit: u32) -> Result<Vec<TreeChange>> {
        let select = sql!(
            "SELECT c.*, handle
             FROM changes c LEFT JOIN accounts USING (did)
             ORDER BY c.id DESC
             LIMIT ?"
        );
        let select = query_as(select).bind(limit);
        Ok(select.fetch_all(&self.database.readers).await?)
    }
}
