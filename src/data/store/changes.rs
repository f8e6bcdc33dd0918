//! The log of changes to the served tree, and how far `--on-change` has read it.

use sqlx::{FromRow, query, query_as, query_scalar};

use super::status::account_label;
use super::{Result, SiteId, Store, Topic};
use crate::atproto::Handle;
use crate::clock::{Timestamp, network};
use crate::wisp::SiteName;

/// This many changes are kept after the hook has taken them, for the operator's page.
const KEPT_FOR_SHOW: i64 = 100;
/// If the hook falls further behind than this, only each site's last change is kept for it.
const MAX_BACKLOG: i64 = 10_000;
/// Beyond this, even those are dropped.
const MAX_ROWS: i64 = 1_000_000;
const TRIM_EVERY: i64 = 1024;

#[derive(Clone, Debug, FromRow)]
pub struct Change {
    pub id: i64,
    #[sqlx(flatten)]
    pub site: SiteName,
    pub handle: Option<Handle>,
    pub is_published: bool,
    /// The number of the version that was published or withdrawn.
    pub version: Option<u64>,
    pub happened_at: Timestamp,
}

impl Change {
    pub fn event(&self) -> &'static str {
        if self.is_published { "published" } else { "withdrawn" }
    }

    pub fn label(&self) -> String {
        format!(
            "{}/{}",
            account_label(self.handle.as_ref(), &self.site.did),
            self.site.rkey
        )
    }
}

impl Store {
    /// Records that the site's directory has entered or left `sites/`, or has been replaced. Call it after
    /// the rename. If a crash comes in between, the site's next build finds the change unannounced.
    pub async fn set_served(&self, site_id: SiteId, served: bool, changes_links: bool) -> Result<()> {
        let mut write = self.write().await?;
        let record = "UPDATE sites SET served = ?2, needs_hashing = needs_hashing AND due_at IS NOT NULL, announced_version =
                iif(?2, (SELECT number FROM trees WHERE site_id = ?1), announced_version) WHERE id = ?1;
            INSERT INTO changes SELECT NULL, did, rkey, ?2, announced_version, ?3 FROM sites
            WHERE id = ?1 AND announced_mtime <> ?2 * mtime RETURNING id;
            UPDATE sites SET announced_mtime = ?2 * mtime WHERE id = ?1";
        let record = query_scalar::<_, i64>(record)
            .bind(site_id)
            .bind(served)
            .bind(network::date());
        if let Some(id) = record
            .fetch_all(&mut *write)
            .await?
            .into_iter()
            .find(|id| id % TRIM_EVERY == 0)
        {
            let trim =
                "DELETE FROM changes WHERE id <= max(?1 - ?4, min(?1 - ?2, coalesce((SELECT cursor FROM hook), ?1)));
                DELETE FROM changes WHERE id <= ?1 - ?3 AND id NOT IN (SELECT max(id) FROM changes GROUP BY did, rkey)";
            write
                .run(
                    query(trim)
                        .bind(id)
                        .bind(KEPT_FOR_SHOW)
                        .bind(MAX_BACKLOG)
                        .bind(MAX_ROWS),
                )
                .await?;
        }
        write.commit_and_announce(Topic::Changes).await?;
        if changes_links {
            self.announce(Topic::Links);
        }
        Ok(())
    }

    /// From the first call on, changes are kept until a hook has taken them.
    pub async fn keep_changes_for_hook(&self) -> Result<()> {
        let start =
            "INSERT INTO hook SELECT coalesce((SELECT max(id) FROM changes), 0) WHERE NOT EXISTS (SELECT 1 FROM hook)";
        self.execute(query(start)).await.map(drop)
    }

    /// The oldest changes that the hook has not taken.
    pub async fn changes_for_hook(&self, limit: u32) -> Result<Vec<Change>> {
        let select = "SELECT c.*, handle FROM changes c LEFT JOIN accounts USING (did)
            WHERE c.id > (SELECT cursor FROM hook) ORDER BY c.id LIMIT ?";
        Ok(query_as(select).bind(limit).fetch_all(&self.readers).await?)
    }

    pub async fn hook_backlog(&self) -> Result<u64> {
        Ok(
            query_scalar("SELECT count(*) FROM changes WHERE id > (SELECT cursor FROM hook)")
                .fetch_one(&self.readers)
                .await?,
        )
    }

    pub async fn move_hook_past(&self, change: &Change) -> Result<()> {
        self.execute(query("UPDATE hook SET cursor = ?").bind(change.id))
            .await
            .map(drop)
    }

    /// The newest is first.
    pub async fn latest_changes(&self, limit: u32) -> Result<Vec<Change>> {
        let select = "SELECT c.*, handle FROM changes c LEFT JOIN accounts USING (did) ORDER BY c.id DESC LIMIT ?";
        Ok(query_as(select).bind(limit).fetch_all(&self.readers).await?)
    }
}
