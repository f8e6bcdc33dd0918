//! What `purge` and `forget` record, and remove from the database. `data/erasure.rs` has the order of the steps.
//!
//! Both commands erase all of a site's versions, and `purge` also blocks the site. The wish is written to the ledger
//! before anything is removed, so that any later writer can finish an erasure whose command was killed.

use sqlx::FromRow;

use super::blocked::{Block, set_block};
use super::columns::{cid_list, json_list};
use super::expiring::{end_history, forget_site};
use super::site_state::{self, Reason, Sites};
use super::sql::{query, query_as, query_scalar, sql};
use super::{AccountId, Erasures, Result, SiteId, Target, Write, records};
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
    /// How many versions it has, apart from a partial copy.
    pub versions: u64,
    /// How many files its last good version has.
    pub files: u64,
    pub is_followed: bool,
}

/// Builds a query for [`Erasure`]s that ends with `$rest`.
macro_rules! select_erasures {
    ($rest:literal) => {
        sql!(
            "SELECT s.id, did, rkey, followed AS is_followed, coalesce(v.files, 0) AS files,
                 (SELECT count(*) FROM versions WHERE site_id = s.id AND number > 0) AS versions
             FROM sites s
             LEFT JOIN versions v ON v.id = s.version_id ",
            $rest
        )
    };
}

impl Erasures {
    /// The sites that erasing `target` would erase. This changes nothing.
    pub async fn plan_erasure(&self, target: &Target) -> Result<Vec<Erasure>> {
        // A target without an rkey covers all of the account's sites.
        let select = select_erasures!("WHERE did = ?1 AND rkey = coalesce(?2, rkey) ORDER BY rkey");
        let select = query_as(select).bind(&target.did).bind(&target.rkey);
        Ok(select.fetch_all(&self.database.readers).await?)
    }

    /// The sites whose erasure has been asked for, and that still have their versions.
    pub async fn unfinished_erasures(&self) -> Result<Vec<Erasure>> {
        let select = query_as(select_erasures!("WHERE is_erasing"));
        let proposed: Vec<Erasure> = select.fetch_all(&self.database.readers).await?;

        // As for anything else that is removed, the index only proposes, and the ledger must agree.
        let mut agreed = Vec::new();
        for site in proposed {
            let decided: SiteDecisions = self.database.decided(Key::of_site(&site.name)).await?;
            if decided.is_erasing {
                agreed.push(site);
            }
        }
        Ok(agreed)
    }

    /// The blobs of all of the sites' versions, and of their unfinished builds.
    pub async fn blobs_of(&self, sites: &[Erasure]) -> Result<Vec<Cid>> {
        let select = sql!(
            "SELECT cid FROM blob_uses WHERE site_id IN (SELECT value FROM json_each(?1))
             UNION
             SELECT cid FROM reserved_blobs WHERE site_id IN (SELECT value FROM json_each(?1))"
        );
        let select = query_scalar(select).bind(id_list(sites));
        Ok(select.fetch_all(&self.database.readers).await?)
    }

    /// Each of the blobs that is still in use, with one site that uses it, as `DID/RKEY`.
    pub async fn users_of(&self, blobs: &[Cid]) -> Result<Vec<(Cid, String)>> {
        let select = sql!(
            "SELECT cid, min(did || '/' || rkey)
             FROM sites
             JOIN (
                 SELECT site_id, cid FROM blob_uses WHERE cid IN (SELECT unhex(value) FROM json_each(?1))
                 UNION ALL
                 SELECT site_id, cid FROM reserved_blobs WHERE cid IN (SELECT unhex(value) FROM json_each(?1))
             ) ON id = site_id
             GROUP BY cid"
        );
        let select = query_as(select).bind(cid_list(blobs));
        Ok(select.fetch_all(&self.database.readers).await?)
    }

    /// The other accounts' sites with a kept version that draws on this account. If the target is a single site,
    /// this returns none.
    pub async fn sites_drawing_on(&self, target: &Target) -> Result<Vec<SiteName>> {
        let select = sql!(
            "SELECT DISTINCT s.did, s.rkey
             FROM version_accounts p
             JOIN versions v ON v.id = p.version_id
             JOIN sites s ON s.id = v.site_id
             WHERE p.did = ?1 AND s.did <> ?1 AND ?2 IS NULL"
        );
        let select = query_as(select).bind(&target.did).bind(&target.rkey);
        Ok(select.fetch_all(&self.database.readers).await?)
    }

    /// Records that the targets' sites are to be erased, which makes the builder withdraw them.
    ///
    /// With `is_purge`, the targets are blocked too. Otherwise their sites do not come back until they next change
    /// or a run starts.
    pub async fn begin_erasure(&self, targets: &[Target], is_purge: bool) -> Result<()> {
        let mut write = self.database.write().await?;
        for target in targets {
            if is_purge {
                set_block(&mut write, target, Block::Purged).await?;
            }

            let select = sql!("SELECT id FROM sites WHERE did = ?1 AND rkey = coalesce(?2, rkey)");
            let select = query_scalar(select).bind(&target.did).bind(&target.rkey);
            let sites: Vec<SiteId> = select.fetch_all(&mut *write).await?;

            if !is_purge {
                site_state::unfollow(&mut write, &sites).await?;
            }
            write.requeue(Sites::Ids(&sites), Reason::OperatorDecided).await?;
            for site in sites {
                write.decide_site(site, |decided| decided.is_erasing = true).await?;
            }
        }
        write.commit().await
    }

    /// Whether none of the sites is served, or has a build that could still write something.
    pub async fn are_withdrawn(&self, sites: &[Erasure]) -> Result<bool> {
        // `due_at = 0` means that a build is due at once.
        let select = sql!(
            "SELECT NOT EXISTS (
                 SELECT 1
                 FROM sites
                 WHERE id IN (SELECT value FROM json_each(?))
                   AND (served OR running OR due_at = 0))"
        );
        let select = query_scalar(select).bind(id_list(sites));
        Ok(select.fetch_one(&self.database.readers).await?)
    }

    /// Whether some of what was erased may still be on the disk.
    pub async fn has_remains(&self) -> Result<bool> {
        let mirror: MirrorDecisions = self.database.decided(Key::MIRROR).await?;
        Ok(mirror.is_erasing)
    }

    pub async fn set_has_remains(&self, has_remains: bool) -> Result<()> {
        let mut write = self.database.write().await?;
        let change = |mirror: &mut MirrorDecisions| mirror.is_erasing = has_remains;
        write.decide(Key::MIRROR, change).await?;
        write.commit().await
    }

    /// Ends the sites' versions, which releases their files and blobs.
    ///
    /// A blocked site that is still followed keeps its row, so that `status` shows it and `unblock` brings it back.
    /// Each of `accounts` that is left with no site loses its records too.
    pub async fn erase(&self, sites: &[Erasure], accounts: &[Did]) -> Result<()> {
        let mut write = self.database.write().await?;

        for site in sites {
            end_history(&mut write, site.id).await?;
            site_state::release_reservation(&mut write, site.id).await?;
            let is_row_needed = site_state::reset_erased(&mut write, site.id).await?;
            if !is_row_needed {
                forget_site(&mut write, site.id).await?;
            }
        }

        // This tells the publisher, and whoever writes to a backup, that an erasure is waiting for them.
        let count_erasure = sql!(
            "UPDATE bucket SET purges = purges + 1;
             UPDATE backups SET erasures = erasures + 1"
        );
        write.run(query(count_erasure)).await?;

        for did in accounts {
            forget_records_if_unused(&mut write, did).await?;
        }
        write.commit().await
    }

    /// Rewrites the database file. SQLite leaves deleted rows in its free space, whoever deleted them and however long
    /// ago, so only this removes the names of erased files.
    pub async fn vacuum(&self) -> Result<()> {
        query(sql!("VACUUM")).execute(&self.database.writer).await?;
        Ok(())
    }

    /// Empties the write-ahead log, which still holds what has been deleted. Returns false if another process is in
    /// the way.
    pub async fn truncate_log(&self) -> Result<bool> {
        let checkpoint = query_scalar(sql!("PRAGMA wal_checkpoint(TRUNCATE)"));
        let was_busy: bool = checkpoint.fetch_one(&self.database.writer).await?;
        Ok(!was_busy)
    }
}

/// Deletes the account's listing, unless it is being resynced, has a site, or has a subfs record that a site includes.
async fn forget_records_if_unused(write: &mut Write<'_>, did: &Did) -> Result<()> {
    let select = sql!(
        "SELECT id
         FROM accounts a
         WHERE did = ?
           AND NOT running
           AND NOT EXISTS (SELECT 1 FROM sites s WHERE s.did = a.did)
           AND NOT EXISTS (SELECT 1 FROM site_subfs d WHERE d.did = a.did)"
    );
    let select = query_scalar(select).bind(did);
    let unused: Option<AccountId> = select.fetch_optional(&mut **write).await?;

    if let Some(account) = unused {
        records::forget(write, account).await?;
    }
    Ok(())
}

/// The sites' ids, as a JSON list.
fn id_list(sites: &[Erasure]) -> String {
    json_list(sites.iter().map(|site| site.id))
}
