//! What `purge` and `forget` record, and remove from the database. `data/erasure.rs` has the order of the steps.

use sqlx::FromRow;

use super::blocked::{Block, set_block};
use super::columns::{cid_list, json_list};
use super::expiring::{end_history, forget_site};
use super::site_state::{self, Reason, Sites};
use super::sql::{query, query_as, query_scalar, sql};
use super::{Erasures, Result, SiteId, Target};
use crate::atproto::{Cid, Did};
use crate::data::ledger::Key;
use crate::data::ledger::decisions::{MirrorDecisions, SiteDecisions};
use crate::wisp::SiteName;

/// One site that is to be erased.
#[derive(Debug, FromRow)]
pub struct Erasure {
    pub id: SiteId,
    #[sqlx(flatten)]
    pub name: SiteName,
    pub versions: u64,
    pub files: u64,
    pub is_followed: bool,
}

fn ids(sites: &[Erasure]) -> String {
    json_list(sites.iter().map(|site| site.id))
}

macro_rules! erasures {
    ($rest:literal) => {
        sql!(
            "SELECT s.id, did, rkey, followed AS is_followed, coalesce(v.files, 0) AS files,
                 (SELECT count(*) FROM versions WHERE site_id = s.id AND number > 0) AS versions
             FROM sites s LEFT JOIN versions v ON v.id = s.version_id ",
            $rest
        )
    };
}

impl Erasures {
    pub async fn plan_erasure(&self, target: &Target) -> Result<Vec<Erasure>> {
        let select = erasures!("WHERE did = ?1 AND rkey = coalesce(?2, rkey) ORDER BY rkey");
        Ok(query_as(select)
            .bind(&target.did)
            .bind(&target.rkey)
            .fetch_all(&self.database.readers)
            .await?)
    }

    /// The sites whose erasure has been asked for, and that still have their versions.
    pub async fn unfinished_erasures(&self) -> Result<Vec<Erasure>> {
        let mut sites = Vec::new();
        // As for anything else that is removed, the index only proposes.
        for site in query_as::<Erasure>(erasures!("WHERE is_erasing"))
            .fetch_all(&self.database.readers)
            .await?
        {
            if self
                .database
                .decided::<SiteDecisions>(Key::of_site(&site.name))
                .await?
                .is_erasing
            {
                sites.push(site);
            }
        }
        Ok(sites)
    }

    /// The blobs of all of the sites' versions, and of their unfinished builds.
    pub async fn blobs_of(&self, sites: &[Erasure]) -> Result<Vec<Cid>> {
        let select = sql!(
            "SELECT cid FROM blob_uses WHERE site_id IN (SELECT value FROM json_each(?1))
            UNION SELECT cid FROM reserved_blobs WHERE site_id IN (SELECT value FROM json_each(?1))"
        );
        Ok(query_scalar(select)
            .bind(ids(sites))
            .fetch_all(&self.database.readers)
            .await?)
    }

    /// Each of the blobs that is still in use, with one site that uses it.
    pub async fn users_of(&self, blobs: &[Cid]) -> Result<Vec<(Cid, String)>> {
        let select = sql!(
            "SELECT cid, min(did || '/' || rkey) FROM sites JOIN (
                SELECT site_id, cid FROM blob_uses WHERE cid IN (SELECT unhex(value) FROM json_each(?1)) UNION ALL
                SELECT site_id, cid FROM reserved_blobs WHERE cid IN (SELECT unhex(value) FROM json_each(?1))
            ) ON id = site_id GROUP BY cid"
        );
        Ok(query_as(select)
            .bind(cid_list(blobs))
            .fetch_all(&self.database.readers)
            .await?)
    }

    /// The other accounts' sites with a kept version that draws on this account.
    pub async fn sites_drawing_on(&self, target: &Target) -> Result<Vec<SiteName>> {
        let select = sql!(
            "SELECT DISTINCT s.did, s.rkey FROM version_accounts p JOIN versions v ON v.id = p.version_id
            JOIN sites s ON s.id = v.site_id WHERE p.did = ?1 AND s.did <> ?1 AND ?2 IS NULL"
        );
        Ok(query_as(select)
            .bind(&target.did)
            .bind(&target.rkey)
            .fetch_all(&self.database.readers)
            .await?)
    }

    /// Records that the targets' sites are to be erased, which makes the builder withdraw them. With `blocks`, the
    /// targets are purged. Otherwise their sites do not come back until they next change or a run starts.
    pub async fn begin_erasure(&self, targets: &[Target], blocks: bool) -> Result<()> {
        let mut write = self.database.write().await?;
        for target in targets {
            if blocks {
                set_block(&mut write, target, Block::Purged).await?;
            }
            let select = sql!("SELECT id FROM sites WHERE did = ?1 AND rkey = coalesce(?2, rkey)");
            let select = query_scalar(select).bind(&target.did).bind(&target.rkey);
            let sites: Vec<SiteId> = select.fetch_all(&mut *write).await?;
            if !blocks {
                site_state::unfollow(&mut write, &sites).await?;
            }
            write.requeue(Sites::Ids(&sites), Reason::OperatorDecided).await?;
            for site in sites {
                write.decide_site(site, |site| site.is_erasing = true).await?;
            }
        }
        write.commit().await
    }

    /// Whether none of the sites is served, or has a build that could still write something.
    pub async fn are_withdrawn(&self, sites: &[Erasure]) -> Result<bool> {
        let select = sql!(
            "SELECT NOT EXISTS (SELECT 1 FROM sites WHERE id IN (SELECT value FROM json_each(?))
            AND (served OR running OR due_at = 0))"
        );
        Ok(query_scalar(select)
            .bind(ids(sites))
            .fetch_one(&self.database.readers)
            .await?)
    }

    /// Whether some of what was erased may still be on the disk.
    pub async fn has_remains(&self) -> Result<bool> {
        Ok(self.database.decided::<MirrorDecisions>(Key::MIRROR).await?.is_erasing)
    }

    pub async fn set_has_remains(&self, has_remains: bool) -> Result<()> {
        let mut write = self.database.write().await?;
        write
            .decide(Key::MIRROR, |mirror: &mut MirrorDecisions| {
                mirror.is_erasing = has_remains
            })
            .await?;
        write.commit().await
    }

    /// Ends the sites' versions, which releases their files and blobs. A blocked site that is still followed keeps
    /// its row, so that `status` shows it and `unblock` brings it back. Each of `accounts` that is left with no site
    /// loses its records too.
    pub async fn erase(&self, sites: &[Erasure], accounts: &[Did]) -> Result<()> {
        let mut write = self.database.write().await?;
        for site in sites {
            end_history(&mut write, site.id).await?;
            site_state::release_reservation(&mut write, site.id).await?;
            let stays = site_state::reset_erased(&mut write, site.id).await?;
            if !stays {
                forget_site(&mut write, site.id).await?;
            }
        }
        write.run(query(sql!("UPDATE bucket SET purges = purges + 1"))).await?;
        for did in accounts {
            let unused = sql!(
                "SELECT id FROM accounts a WHERE did = ? AND NOT running
                AND NOT EXISTS (SELECT 1 FROM sites s WHERE s.did = a.did)
                AND NOT EXISTS (SELECT 1 FROM site_subfs d WHERE d.did = a.did)"
            );
            if let Some(id) = query_scalar(unused).bind(did).fetch_optional(&mut *write).await? {
                super::records::forget(&mut write, id).await?;
            }
        }
        write.commit().await
    }

    /// Rewrites the database file. SQLite leaves deleted rows in its free space, whoever deleted them and however long
    /// ago, so only this removes the names of erased files.
    pub async fn vacuum(&self) -> Result<()> {
        query(sql!("VACUUM")).execute(&self.database.writer).await?;
        Ok(())
    }

    /// Empties the write-ahead log, which still holds what has been deleted. Returns false if another process is in the way.
    pub async fn truncate_log(&self) -> Result<bool> {
        let was_busy: bool = query_scalar(sql!("PRAGMA wal_checkpoint(TRUNCATE)"))
            .fetch_one(&self.database.writer)
            .await?;
        Ok(!was_busy)
    }
}
