//! What garbage collection needs from the database.

use std::collections::BTreeSet;

use super::columns::{cid_list, json_list};
use super::expiring::{self, FiledHistory, default_promise};
use super::retention::amend_retention;
use super::sql::{query, query_scalar, sql};
use super::{Builds, Result, SiteId, Space, Topic, Write};
use crate::atproto::Cid;
use crate::data::ledger::VersionName;
use crate::data::ledger::decisions::SiteDecisions;
use crate::data::ledger::expiry::Retention;

/// The write transaction of a garbage collection. No build can reserve a blob until it ends.
pub struct GarbageCollection<'a>(pub(super) Write<'a>);

impl Space {
    pub async fn begin_collection(&self) -> Result<GarbageCollection<'_>> {
        self.database.write().await.map(GarbageCollection)
    }

    /// Returns those of `cids` of which the index knows nothing.
    pub async fn unknown_blobs(&self, cids: &[Cid]) -> Result<Vec<Cid>> {
        let unknown = sql!(
            "SELECT unhex(value) FROM json_each(?)
             WHERE NOT EXISTS (SELECT 1 FROM blob_uses WHERE cid = unhex(value))
               AND NOT EXISTS (SELECT 1 FROM reserved_blobs WHERE cid = unhex(value))
               AND NOT EXISTS (SELECT 1 FROM released_blobs WHERE cid = unhex(value))"
        );
        Ok(query_scalar(unknown)
            .bind(cid_list(cids))
            .fetch_all(&self.database.readers)
            .await?)
    }
}

impl Builds {
    /// Proposes for removal a blob that has arrived after its build had ended.
    pub async fn release_blob(&self, cid: Cid) -> Result<()> {
        let mut write = self.database.write().await?;
        write
            .run(query(sql!("INSERT OR IGNORE INTO released_blobs (cid) VALUES (?)")).bind(cid))
            .await?;
        write.commit_and_announce(Topic::Garbage).await
    }

    /// Ends the site's partial copy, because a whole version has all of its blobs.
    pub async fn drop_partial_copy(&self, site: SiteId) -> Result<()> {
        let mut write = self.database.write().await?;
        let default = default_promise(&mut write).await?;
        let filed = FiledHistory::of(&mut write, site, default).await?;
        filed.expire(&mut write, site, &[VersionName::PARTIAL].into()).await?;
        write.commit().await
    }
}

impl GarbageCollection<'_> {
    /// Stores `retention` as the last run would have done if it had been given those options.
    pub async fn set_retention(&mut self, retention: Retention) -> Result<()> {
        amend_retention(&mut self.0, retention).await
    }

    /// Ends the versions that nothing keeps. Returns how many there were.
    pub async fn drop_expired(&mut self) -> Result<u64> {
        expiring::drop_expired(&mut self.0).await
    }

    /// The version files that may be removed: the index proposes them, and their sites' decisions agree.
    pub async fn gone_versions(&mut self) -> Result<BTreeSet<VersionName>> {
        let mut gone = BTreeSet::new();
        let mut mistaken = Vec::new();
        let select = query_scalar::<String>(sql!("SELECT name FROM released_versions"));
        for text in select.fetch_all(&mut *self.0).await? {
            match text.parse::<VersionName>() {
                Ok(name) if self.is_gone(name).await? => drop(gone.insert(name)),
                _ => mistaken.push(text),
            }
        }
        self.clear_released_versions(mistaken).await?;
        Ok(gone)
    }

    pub async fn is_gone(&mut self, name: VersionName) -> Result<bool> {
        Ok(self.0.decided::<SiteDecisions>(name.site).await?.is_gone(name))
    }

    pub async fn clear_released_versions(&mut self, names: Vec<String>) -> Result<()> {
        let clear = sql!("DELETE FROM released_versions WHERE name IN (SELECT value FROM json_each(?))");
        self.0.run(query(clear).bind(json_list(names))).await.map(drop)
    }

    /// The blobs that may have lost their last use.
    pub async fn released_blobs(&mut self) -> Result<Vec<Cid>> {
        Ok(query_scalar(sql!("SELECT cid FROM released_blobs"))
            .fetch_all(&mut *self.0)
            .await?)
    }

    /// Returns those of `cids` that, by the index, neither a version nor an unfinished build needs.
    pub async fn unused(&mut self, cids: &[Cid]) -> Result<Vec<Cid>> {
        let unused = sql!(
            "SELECT unhex(value) FROM json_each(?)
             WHERE NOT EXISTS (SELECT 1 FROM blob_uses WHERE cid = unhex(value))
               AND NOT EXISTS (SELECT 1 FROM reserved_blobs WHERE cid = unhex(value))"
        );
        Ok(query_scalar(unused)
            .bind(cid_list(cids))
            .fetch_all(&mut *self.0)
            .await?)
    }

    pub async fn clear_released_blobs(&mut self, cids: &[Cid]) -> Result<()> {
        let clear = sql!("DELETE FROM released_blobs WHERE cid IN (SELECT unhex(value) FROM json_each(?))");
        self.0.run(query(clear).bind(cid_list(cids))).await.map(drop)
    }

    /// Commits the transaction. Dropping a `GarbageCollection` without this rolls it back, in the ledger too.
    pub async fn commit(self) -> Result<()> {
        self.0.commit().await
    }
}
