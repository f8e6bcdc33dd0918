//! Sites: what each build starts from, and how it ended.

use std::collections::BTreeSet;
use std::time::Duration;

use sqlx::{FromRow, query, query_as};

use super::accounts::throttled_resync;
use super::{Failure, Result, Store};
use crate::atproto::{Did, Rkey};
use crate::clock::{self, Timestamp};
use crate::wisp::gather::MAX_ACCOUNTS;
use crate::wisp::{SiteName, Subject};

/// An author may name as many unknown accounts as one site can reach, and then one per this much.
const INTRODUCTION_COST: Duration = Duration::from_secs(10);

/// For the accounts with ids `?1` to `?2`, adds a site due at `?3` for each new manifest in scope.
/// The patterns repeat the syntax of a record key, since a host may sign any key.
pub(super) const CREATE_TARGETED_SITES: &str = "INSERT INTO sites (did, rkey, due_at)
     SELECT m.did, m.rkey, ?3 FROM (
         SELECT a.did, substr(r.key, 15) AS rkey FROM accounts a JOIN records r ON r.account_id = a.id
         WHERE a.id BETWEEN ?1 AND ?2 AND r.key > 'place.wisp.fs/' AND r.key < 'place.wisp.fs0'
           AND instr(CAST(r.key AS BLOB), x'00') = 0) AS m
     WHERE NOT EXISTS (SELECT 1 FROM sites s WHERE s.did = m.did AND s.rkey = m.rkey)
       AND EXISTS (SELECT 1 FROM targets t WHERE t.did IN ('*', m.did) AND t.rkey IN ('*', m.rkey))
       AND m.rkey NOT GLOB '*[^A-Za-z0-9._:~-]*' AND m.rkey NOT IN ('.', '..') AND length(m.rkey) <= 512";

#[derive(Clone, Debug, FromRow)]
pub struct Site {
    pub id: i64,
    pub did: Did,
    pub rkey: Rkey,
    pub followed: bool,
    pub version_id: Option<i64>,
    pub stamp: i64,
    /// The fingerprint of that version's rules, if it has any.
    pub rules: Option<Vec<u8>>,
    /// Whether that version is from an archive, and its hosts have not confirmed it yet.
    pub imported: bool,
    pub served: bool,
    /// Whether the served files must be read before they are believed.
    pub distrusted: bool,
    pub stale: bool,
    pub attempts: u32,
    pub error: Option<String>,
    /// Why the site may not be served.
    pub hidden: Option<String>,
    /// Whether the last good version holds content of an account that is now hidden.
    pub holds_hidden_content: bool,
    /// Whether it leaves out an account that is no longer hidden.
    pub lacks_returned_content: bool,
    /// Whether the account's listing proves that there is no manifest.
    pub is_deleted: bool,
}

impl Site {
    pub fn name(&self) -> SiteName {
        SiteName { did: self.did.clone(), rkey: self.rkey.clone() }
    }
}

#[derive(Debug)]
pub enum BuildOutcome {
    /// The disk agrees with the records.
    Current,
    /// Nothing was built, and nothing is wrong.
    Skipped,
    Deleted,
    /// Due again at this time.
    Settling(Timestamp),
    /// Due again once one of these accounts has been resynced.
    Waiting {
        accounts: Vec<Did>,
        error: Option<String>,
    },
    Failed {
        failure: Failure,
        attempts: u32,
        retry_at: Option<Timestamp>,
        doubted: Option<Did>,
    },
}

/// What `sites/` should hold for one site.
#[derive(Debug, FromRow)]
pub struct Expected {
    pub id: i64,
    #[sqlx(flatten)]
    pub name: SiteName,
    /// `None` if the site should not be there.
    pub stamp: Option<i64>,
}

impl Store {
    pub async fn site(&self, id: i64) -> Result<Site> {
        let select = "SELECT s.*,
                 v.rules, coalesce(v.imported, 0) AS imported,
                 EXISTS (SELECT 1 FROM version_proofs p JOIN hidden_accounts USING (did)
                         WHERE p.version_id = s.version_id AND NOT p.withheld) AS holds_hidden_content,
                 EXISTS (SELECT 1 FROM version_proofs p WHERE p.version_id = s.version_id AND p.withheld
                         AND NOT EXISTS (SELECT 1 FROM hidden_accounts h WHERE h.did = p.did)) AS lacks_returned_content,
                 a.rev IS NOT NULL AND NOT EXISTS (
                     SELECT 1 FROM records WHERE account_id = a.id AND key = 'place.wisp.fs/' || s.rkey) AS is_deleted
             FROM site_visibility s JOIN accounts a USING (did) LEFT JOIN versions v ON v.id = s.version_id
             WHERE s.id = ?";
        Ok(query_as(select).bind(id).fetch_one(&self.readers).await?)
    }

    /// Notes which subfs records a site reaches, and starts following their accounts. Gives
    /// `false`, and does neither, while its author has named too many unknown accounts lately.
    pub async fn set_subjects(&self, site_id: i64, subjects: &BTreeSet<Subject>) -> Result<bool> {
        let mut write = self.write().await?;
        write.run(query("DELETE FROM site_subfs WHERE site_id = ?").bind(site_id)).await?;
        for Subject { did, rkey } in subjects {
            write.run(query("INSERT INTO site_subfs VALUES (?, ?, ?)").bind(site_id).bind(did).bind(rkey)).await?;
        }
        let unknown = "SELECT count(DISTINCT did) FROM site_subfs d
             WHERE site_id = ? AND NOT EXISTS (SELECT 1 FROM accounts a WHERE a.did = d.did)";
        let unknown: u32 = sqlx::query_scalar(unknown).bind(site_id).fetch_one(&mut *write).await?;
        let spend = "UPDATE accounts SET introductions_paid_off_at = max(introductions_paid_off_at, ?1) + ?2
             WHERE did = (SELECT did FROM sites WHERE id = ?3) AND max(introductions_paid_off_at - ?1, 0) + ?2 <= ?4";
        let spend = query(spend).bind(clock::now()).bind(clock::millis(INTRODUCTION_COST * unknown)).bind(site_id);
        if unknown > 0 && write.run(spend.bind(clock::millis(INTRODUCTION_COST * MAX_ACCOUNTS as u32))).await? == 0 {
            return Ok(false);
        }
        let follow = "INSERT INTO accounts (did, due_at) SELECT DISTINCT did, ?2 FROM site_subfs WHERE site_id = ?1
             ON CONFLICT DO UPDATE SET followed = 1, due_at = ?2, attempts = 0 WHERE NOT followed";
        write.run(query(follow).bind(site_id).bind(clock::now())).await?;
        write.commit().await.map(|()| true)
    }

    /// Call it only once the disk says so.
    pub async fn set_served(&self, site_id: i64, served: bool) -> Result<()> {
        self.execute(query("UPDATE sites SET served = ?, distrusted = 0 WHERE id = ?").bind(served).bind(site_id))
            .await
            .map(drop)
    }

    /// An outcome counts only if the site has not changed under the build, which `due_at` shows.
    pub async fn finish_build(&self, site_id: i64, outcome: &BuildOutcome) -> Result<()> {
        let mut write = self.write().await?;
        let release = "UPDATE sites SET running = 0, waiting = 0 WHERE id = ? RETURNING due_at IS NOT NULL";
        let superseded: bool = sqlx::query_scalar(release).bind(site_id).fetch_one(&mut *write).await?;
        if superseded {
            return write.commit().await;
        }
        let update = match outcome {
            BuildOutcome::Current => {
                query("UPDATE sites SET stale = 0, deleted_at = NULL, attempts = 0, error = NULL WHERE id = ?")
            }
            BuildOutcome::Skipped => {
                query("UPDATE sites SET attempts = 0, error = iif(stale, error, NULL) WHERE id = ?")
            }
            BuildOutcome::Deleted => {
                write.run(query("DELETE FROM site_subfs WHERE site_id = ?").bind(site_id)).await?;
                let update = "UPDATE sites SET deleted_at = coalesce(deleted_at, ?), version_id = NULL, stale = 0,
                     attempts = 0, error = NULL WHERE id = ?";
                query(update).bind(clock::now())
            }
            BuildOutcome::Settling(until) => {
                query("UPDATE sites SET due_at = ?, deleted_at = NULL WHERE id = ?").bind(until)
            }
            BuildOutcome::Waiting { accounts, error } => {
                for did in accounts {
                    write.run(throttled_resync(did, false)).await?;
                }
                query("UPDATE sites SET waiting = 1, error = ?, error_is_local = 0, deleted_at = NULL WHERE id = ?")
                    .bind(error)
            }
            BuildOutcome::Failed { failure, attempts, retry_at, doubted } => {
                if let Some(did) = doubted {
                    write.run(throttled_resync(did, false)).await?;
                }
                let update = "UPDATE sites SET error = ?, error_is_local = ?, attempts = ?, due_at = ?, stale = 1,
                     deleted_at = NULL WHERE id = ?";
                query(update).bind(&failure.message).bind(failure.is_local).bind(attempts).bind(retry_at)
            }
        };
        write.run(update.bind(site_id)).await?;
        if matches!(
            outcome,
            BuildOutcome::Current | BuildOutcome::Deleted | BuildOutcome::Failed { retry_at: None, .. }
        ) {
            super::versions::unpin(&mut write, site_id).await?;
        }
        write.commit().await
    }

    /// Sites that no build is about to look at anyway.
    pub async fn idle_sites(&self) -> Result<Vec<Expected>> {
        let select = "SELECT id, did, rkey, iif(version_id IS NOT NULL AND hidden IS NULL, stamp, NULL) AS stamp
             FROM site_visibility WHERE NOT running AND due_at IS NULL";
        Ok(query_as(select).fetch_all(&self.readers).await?)
    }

    /// Has the builder compare a site with its records.
    pub async fn reconsider(&self, id: i64) -> Result<()> {
        let queue = "UPDATE sites SET due_at = ?, stale = followed
             AND (deleted_at IS NULL OR (SELECT rev IS NOT NULL FROM accounts WHERE did = sites.did)) WHERE id = ?";
        self.execute(query(queue).bind(clock::now()).bind(id)).await.map(drop)
    }

    /// Has the builder compare a site with the disk.
    pub async fn recheck_site(&self, id: i64) -> Result<()> {
        let queue = "UPDATE sites SET due_at = ? WHERE id = ? AND NOT running";
        self.execute(query(queue).bind(clock::now()).bind(id)).await.map(drop)
    }
}
