//! The accounts and sites that the operator has blocked. A block may name an account that the mirror has never seen.

use sqlx::{FromRow, query, query_as};

use super::accounts::apply_visibility;
use super::facts::{select_sites, visibility};
use super::sites::queue_site;
use super::{Result, Store, Target};
use crate::data::desired::SiteFacts;

impl Store {
    /// Blocks or unblocks a target, and queues the affected sites. Returns whether that changed anything.
    pub async fn set_blocked(&self, target: &Target, is_blocked: bool) -> Result<bool> {
        let mut write = self.write().await?;
        let before = visibility(&mut write, &target.did).await?;
        let change = match is_blocked {
            true => "INSERT OR IGNORE INTO blocked VALUES (?, coalesce(?, '*'))",
            false => "DELETE FROM blocked WHERE did = ? AND rkey = coalesce(?, '*')",
        };
        let changed = write.run(query(change).bind(&target.did).bind(&target.rkey)).await? > 0;
        apply_visibility(&mut write, &target.did, before).await?;
        if let Some(rkey) = target.rkey.as_ref().filter(|_| changed) {
            queue_site(&mut write, &target.did, rkey).await?;
        }
        write.commit().await.map(|()| changed)
    }

    pub async fn blocked(&self) -> Result<Vec<Target>> {
        let select = query_as("SELECT did, nullif(rkey, '*') FROM blocked ORDER BY did, rkey");
        Ok(select.fetch_all(&self.readers).await?.into_iter().map(|(did, rkey)| Target { did, rkey }).collect())
    }

    /// Whether the builder has applied a block or unblock to every site that has content from this account.
    pub async fn is_visibility_applied(&self, target: &Target) -> Result<bool> {
        #[derive(FromRow)]
        struct Row {
            #[sqlx(flatten)]
            facts: SiteFacts,
            served: bool,
            has_failed: bool,
            withheld: bool,
        }
        let select = select_sites!(
            "s.served, s.error IS NOT NULL AS has_failed, p.withheld",
            "JOIN version_proofs p ON p.version_id = s.version_id WHERE p.did = ?"
        );
        let mut snapshot = self.snapshot().await?;
        let account = visibility(&mut snapshot.0, &target.did).await?;
        let sites: Vec<Row> = query_as(select).bind(&target.did).fetch_all(&mut *snapshot.0).await?;
        Ok(sites.iter().all(|site| match (site.served, site.facts.desired().version()) {
            // A served site must be one that may be served, and hold no files of a hidden account.
            (true, desired) => {
                desired.is_some()
                    && (site.withheld || !if site.facts.is_pinned { account.is_moderated } else { account.is_hidden })
            }
            // A site that may be served must be back, unless it cannot be built.
            (false, desired) => desired.is_none() || site.has_failed,
        }))
    }
}
