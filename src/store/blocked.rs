//! The operator's blocks. One may name an account that the mirror has not met.

use sqlx::{query, query_as, query_scalar};

use super::accounts::{apply_visibility, is_hidden};
use super::{Result, Store, Target};
use crate::clock;

impl Store {
    /// Says whether that changed anything.
    pub async fn set_blocked(&self, target: &Target, is_blocked: bool) -> Result<bool> {
        let mut write = self.write().await?;
        let was_hidden = is_hidden(&mut write, &target.did).await?;
        let change = match is_blocked {
            true => "INSERT OR IGNORE INTO blocked VALUES (?, coalesce(?, '*'))",
            false => "DELETE FROM blocked WHERE did = ? AND rkey = coalesce(?, '*')",
        };
        let changed = write.run(query(change).bind(&target.did).bind(&target.rkey)).await? > 0;
        apply_visibility(&mut write, &target.did, was_hidden).await?;
        if changed {
            let mark = "UPDATE sites SET stale = 1, due_at = ?, attempts = 0, error = NULL
                 WHERE did = ? AND rkey = ? AND (deleted_at IS NULL OR stale)";
            write.run(query(mark).bind(clock::now()).bind(&target.did).bind(&target.rkey)).await?;
        }
        write.commit().await.map(|()| changed)
    }

    pub async fn blocked(&self) -> Result<Vec<Target>> {
        let select = query_as("SELECT did, nullif(rkey, '*') FROM blocked ORDER BY did, rkey");
        Ok(select.fetch_all(&self.readers).await?.into_iter().map(|(did, rkey)| Target { did, rkey }).collect())
    }

    /// Whether every site with content of this account is served if, and only as far as, it may be.
    pub async fn is_visibility_applied(&self, target: &Target) -> Result<bool> {
        let lagging = "SELECT EXISTS (
             SELECT 1 FROM version_proofs p JOIN site_visibility s USING (version_id) WHERE p.did = ? AND iif(s.served,
                 s.hidden IS NOT NULL OR (NOT p.withheld AND EXISTS (SELECT 1 FROM hidden_accounts h WHERE h.did = p.did)),
                 s.hidden IS NULL AND s.error IS NULL))";
        Ok(!query_scalar::<_, bool>(lagging).bind(&target.did).fetch_one(&self.readers).await?)
    }
}
