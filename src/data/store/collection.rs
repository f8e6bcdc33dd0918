//! What garbage collection needs from the database. `data/garbage.rs` removes the files.
//!
//! A blob or a version file that may have lost its last use is *released*: it gets a row in `released_blobs` or
//! `released_versions`. A collection then has only those to look at, and need not list the whole blob store. A row
//! is only a proposal, which is checked against the ledger before anything is removed.

use std::collections::BTreeSet;

use super::columns::{cid_list, json_list};
use super::expiring::{self, FiledHistory};
use super::retention::{amend_retention, default_promise};
use super::sql::{query, query_scalar, sql};
use super::{Builds, Result, SiteId, Space, Topic, Write};
use crate::atproto::Cid;
use crate::data::ledger::VersionName;
use crate::data::ledger::decisions::SiteDecisions;
use crate::data::ledger::expiry::Retention;

/// The write transaction of a garbage collection. No build can reserve a blob until it ends.
pub struct GarbageCollection<'a> {
    pub(super) write: Write<'a>,
}

impl Space {
    pub async fn begin_collection(&self) -> Result<GarbageCollection<'_>> {
        let write = self.database.write().await?;
        Ok(GarbageCollection { write })
    }

    /// Returns those of `cids` of which the index knows nothing.
    pub async fn unknown_blobs(&self, cids: &[Cid]) -> Result<Vec<Cid>> {
        let select = sql!(
            "SELECT unhex(value)
             FROM json_each(?)
             WHERE NOT EXISTS (SELECT 1 FROM blob_uses WHERE cid = unhex(value))
               AND NOT EXISTS (SELECT 1 FROM reserved_blobs WHERE cid = unhex(value))
               AND NOT EXISTS (SELECT 1 FROM released_blobs WHERE cid = unhex(value))"
        );
        let select = query_scalar(select).bind(cid_list(cids));
        Ok(select.fetch_all(&self.database.readers).await?)
    }
}

impl Builds {
    /// Proposes for removal a blob that has arrived after its build had ended.
    pub async fn release_blob(&self, cid: Cid) -> Result<()> {
        let mut write = self.database.write().await?;
        let release = query(sql!("INSERT OR IGNORE INTO released_blobs (cid) VALUES (?)")).bind(cid);
        write.run(release).await?;
        write.commit_and_announce(Topic::Garbage).await
    }

    /// Ends the site's partial copy, because a whole version has all of its blobs.
    pub async fn drop_partial_copy(&self, site: SiteId) -> Result<()> {
        let mut write = self.database.write().await?;
        let default = default_promise(&mut write).await?;
        let filed = FiledHistory::of(&mut write, site, default).await?;

        let partial_copy = BTreeSet::from([VersionName::PARTIAL]);
        filed.expire(&mut write, site, &partial_copy).await?;
        write.commit().await
    }
}

impl GarbageCollection<'_> {
    /// Stores `retention` as the last run would have done if it had been given those options.
    pub async fn set_retention(&mut self, retention: Retention) -> Result<()> {
        amend_retention(&mut self.write, retention).await
    }

    /// Ends the versions that nothing keeps. Returns how many there were.
    pub async fn drop_expired(&mut self) -> Result<u64> {
        expiring::drop_expired(&mut self.write).await
    }

    /// The version files that may be removed: the index proposes them, and their sites' decisions agree.
    /// Any other proposal is a mistake, and is cleared.
    pub async fn gone_versions(&mut self) -> Result<BTreeSet<VersionName>> {
        let select = query_scalar(sql!("SELECT name FROM released_versions"));
        let proposals: Vec<String> = select.fetch_all(&mut *self.write).await?;

        let mut gone = BTreeSet::new();
        let mut mistaken = Vec::new();
        for proposal in proposals {
            if let Ok(name) = proposal.parse::<VersionName>()
                && self.is_gone(name).await?
            {
                gone.insert(name);
            } else {
                mistaken.push(proposal);
            }
        }

        self.clear_released_versions(mistaken).await?;
        Ok(gone)
    }

    /// Whether the site's decisions say that the version has expired or been erased.
    pub async fn is_gone(&mut self, name: VersionName) -> Result<bool> {
        let decided: SiteDecisions = self.write.decided(name.site).await?;
        Ok(decided.is_gone(name))
    }

    /// Stops proposing these version files.
    pub async fn clear_released_versions(&mut self, names: Vec<String>) -> Result<()> {
        let clear = sql!("DELETE FROM released_versions WHERE name IN (SELECT value FROM json_each(?))");
        let clear = query(clear).bind(json_list(names));
        self.write.run(clear).await?;
        Ok(())
    }

    /// The blobs that may have lost their last use.
    pub async fn released_blobs(&mut self) -> Result<Vec<Cid>> {
        let select = query_scalar(sql!("SELECT cid FROM released_blobs"));
        Ok(select.fetch_all(&mut *self.write).await?)
    }

    /// Returns those of `cids` that, by the index, neither a version nor an unfinished build needs.
    pub async fn unused(&mut self, cids: &[Cid]) -> Result<Vec<Cid>> {
        let select = sql!(
            "SELECT unhex(value)
             FROM json_each(?)
             WHERE NOT EXISTS (SELECT 1 FROM blob_uses WHERE cid = unhex(value))
               AND NOT EXISTS (SELECT 1 FROM reserved_blobs WHERE cid = unhex(value))"
        );
        let select = query_scalar(select).bind(cid_list(cids));
        Ok(select.fetch_all(&mut *self.write).await?)
    }

    /// Stops proposing these blobs.
    pub async fn clear_released_blobs(&mut self, cids: &[Cid]) -> Result<()> {
        let clear = sql!("DELETE FROM released_blobs WHERE cid IN (SELECT unhex(value) FROM json_each(?))");
        let clear = query(clear).bind(cid_list(cids));
        self.write.run(clear).await?;
        Ok(())
    }

    /// Commits the transaction. Dropping a `GarbageCollection` without this rolls it back, in the ledger too.
    pub async fn commit(self) -> Result<()> {
        self.write.commit().await
    }
}
