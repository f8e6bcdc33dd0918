//! Sites: what each build starts from, and how it ended.

use std::collections::BTreeSet;
use std::time::Duration;

use sqlx::{FromRow, query, query_as};

use super::facts::{account_facts, select_sites};
use super::{Failure, Result, Store, Topic, Write};
use crate::atproto::{Did, Rkey};
use crate::clock::{self, Steady};
use crate::data::desired::{AccountFacts, SiteFacts};
use crate::data::tree::Marks;
use crate::wisp::{SiteName, Subject};

/// The minimum time between the start of an account's last resync and one that a build requests.
const RESYNC_GAP: Duration = Duration::from_secs(2);

/// For the accounts with ids `?1` to `?2`, adds a site, due at `?3`, for each new manifest that the targets cover. The
/// patterns check the syntax of the record key again, since a PDS can sign a record with any key.
pub(super) const CREATE_TARGETED_SITES: &str = "INSERT INTO sites (did, rkey, due_at)
     SELECT m.did, m.rkey, ?3 FROM (
         SELECT a.did, substr(r.key, 15) AS rkey FROM accounts a JOIN records r ON r.account_id = a.id
         WHERE a.id BETWEEN ?1 AND ?2 AND r.key > 'place.wisp.fs/' AND r.key < 'place.wisp.fs0'
           AND instr(CAST(r.key AS BLOB), x'00') = 0) AS m
     WHERE NOT EXISTS (SELECT 1 FROM sites s WHERE s.did = m.did AND s.rkey = m.rkey)
       AND EXISTS (SELECT 1 FROM targets t WHERE t.did IN ('*', m.did) AND t.rkey IN ('*', m.rkey))
       AND m.rkey NOT GLOB '*[^A-Za-z0-9._:~-]*' AND m.rkey NOT IN ('.', '..') AND length(m.rkey) <= 512";

/// The stored state of a site, as read at the start of a build.
#[derive(Clone, Debug, FromRow)]
pub struct Site {
    pub id: i64,
    #[sqlx(flatten)]
    pub name: SiteName,
    #[sqlx(flatten)]
    pub facts: SiteFacts,
    #[sqlx(flatten)]
    pub directory: Directory,
    #[sqlx(flatten)]
    pub last_good: LastGood,
    /// Whether the records have changed since the last good version was built.
    pub is_stale: bool,
    /// Whether it has ever been a named target, or has a domain of the operator's.
    pub is_named: bool,
    /// What its last good version takes in `sites/` and `gzip/`.
    pub files_size: u64,
    pub attempts: u32,
    pub error: Option<String>,
}

/// What the database knows of the site's directory in `sites/`.
#[derive(Clone, Debug, FromRow)]
pub struct Directory {
    #[sqlx(flatten)]
    pub marks: Marks,
    pub is_served: bool,
    /// Set by `verify --repair`. The builder must then hash the served files instead of trusting their size and mtime.
    pub is_distrusted: bool,
    /// Whether `changes` has a row for the directory as it is now.
    pub is_announced: bool,
    /// The fingerprint of its rules, if it has any.
    pub rules: Option<Vec<u8>>,
}

/// Details of the site's last good version. All are empty if it has none.
#[derive(Clone, Debug, FromRow)]
pub struct LastGood {
    /// It came from an archive, and no PDS has confirmed it yet.
    pub is_imported: bool,
    /// It holds content of an account that has been hidden since.
    #[sqlx(skip)]
    pub has_hidden_content: bool,
    /// It leaves out an account that is no longer hidden.
    #[sqlx(skip)]
    pub lacks_returned_content: bool,
}

/// How a build ended.
#[derive(Debug)]
pub enum BuildOutcome {
    /// The disk agrees with the records.
    Current,
    /// Nothing was built, and nothing is wrong.
    Skipped,
    Deleted,
    /// A deploy may still be under way. The site is due again at this time.
    Settling(Steady),
    /// The site is due again once one of these accounts has been resynced.
    Waiting {
        accounts: Vec<Did>,
        error: Option<String>,
    },
    Failed {
        failure: Failure,
        attempts: u32,
        retry_at: Option<Steady>,
        /// An account to resync, since newer records or a new PDS might mend the failure.
        resync: Option<Did>,
        /// Whether what has been downloaded is kept for the next attempt.
        keeps_downloads: bool,
    },
}

/// A site that is neither being built nor queued.
#[derive(Debug, FromRow)]
pub struct IdleSite {
    pub id: i64,
    #[sqlx(flatten)]
    pub name: SiteName,
    #[sqlx(flatten)]
    facts: SiteFacts,
    #[sqlx(flatten)]
    marks: Marks,
}

impl IdleSite {
    /// `None` if it should have no directory.
    pub fn expected_marks(&self) -> Option<Marks> {
        self.facts.desired().version().map(|_| self.marks)
    }
}

impl Store {
    pub async fn site(&self, id: i64) -> Result<Site> {
        #[derive(FromRow)]
        struct Contributor {
            #[sqlx(flatten)]
            account: AccountFacts,
            withheld: bool,
        }
        let select = select_sites!(
            "s.id, s.did, s.rkey, s.mtime, s.gzip_size > 0 AS has_gzip, s.served AS is_served,
             s.distrusted AS is_distrusted, s.announced_mtime = s.mtime AS is_announced, s.stale AS is_stale, s.files_size,
             s.was_named OR (s.did, s.rkey) IN (SELECT did, rkey FROM hostnames WHERE did IS NOT NULL) AS is_named,
             s.attempts, s.error, s.served_rules AS rules, coalesce(v.imported, 0) AS is_imported",
            "WHERE s.id = ?"
        );
        let mut site: Site = query_as(select).bind(id).fetch_one(&self.readers).await?;
        let Some(version_id) = site.facts.last_good else { return Ok(site) };
        let select = concat!(
            "SELECT p.withheld, ",
            account_facts!(),
            " FROM version_proofs p JOIN accounts a USING (did) WHERE p.version_id = ?"
        );
        for Contributor { account, withheld } in query_as(select).bind(version_id).fetch_all(&self.readers).await? {
            site.last_good.has_hidden_content |= !withheld && account.is_withheld(site.facts.is_pinned);
            site.last_good.lacks_returned_content |= withheld && !account.is_withheld(site.facts.is_pinned);
        }
        Ok(site)
    }

    /// Stores which subfs records a site references, directly or indirectly, and starts following their accounts.
    ///
    /// `may_add_accounts` receives the number of those accounts that the mirror has never seen. If it
    /// returns false, nothing is stored and this returns false too.
    pub async fn set_subjects(
        &self,
        site_id: i64,
        subjects: &BTreeSet<Subject>,
        may_add_accounts: impl FnOnce(u32) -> bool,
    ) -> Result<bool> {
        let mut write = self.write().await?;
        write.run(query("DELETE FROM site_subfs WHERE site_id = ?").bind(site_id)).await?;
        for Subject { did, rkey } in subjects {
            write.run(query("INSERT INTO site_subfs VALUES (?, ?, ?)").bind(site_id).bind(did).bind(rkey)).await?;
        }
        let unknown = "SELECT count(DISTINCT did) FROM site_subfs d
             WHERE site_id = ? AND NOT EXISTS (SELECT 1 FROM accounts a WHERE a.did = d.did)";
        if !may_add_accounts(sqlx::query_scalar(unknown).bind(site_id).fetch_one(&mut *write).await?) {
            return Ok(false);
        }
        let follow = "INSERT INTO accounts (did, due_at) SELECT DISTINCT did, ?2 FROM site_subfs WHERE site_id = ?1
             ON CONFLICT DO UPDATE SET followed = 1, due_at = ?2, attempts = 0 WHERE NOT followed";
        let is_following_more = write.run(query(follow).bind(site_id).bind(Steady::AT_ONCE)).await? > 0;
        write.commit_and_announce(if is_following_more { Topic::Hosts } else { Topic::Queues }).await.map(|()| true)
    }

    /// Records how a build ended. If the site changed during the build, which a set `due_at` shows, the
    /// outcome is discarded and the site is built again.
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
                let update = "UPDATE sites SET deleted_at = coalesce(deleted_at, ?), version_id = iif(pinned, version_id, NULL), stale = 0,
                     retracted_up_to = (SELECT coalesce(max(number), 0) FROM versions WHERE site_id = sites.id),
                     attempts = 0, error = NULL WHERE id = ?";
                query(update).bind(clock::network::date())
            }
            BuildOutcome::Settling(until) => {
                query("UPDATE sites SET due_at = ?, deleted_at = NULL WHERE id = ?").bind(until)
            }
            BuildOutcome::Waiting { accounts, error } => {
                for did in accounts {
                    ask_for_resync(&mut write, did).await?;
                }
                query("UPDATE sites SET waiting = 1, error = ?, error_is_local = 0, deleted_at = NULL WHERE id = ?")
                    .bind(error)
            }
            BuildOutcome::Failed { failure, attempts, retry_at, resync, .. } => {
                if let Some(did) = resync {
                    ask_for_resync(&mut write, did).await?;
                }
                let update = "UPDATE sites SET error = ?, error_is_local = ?, attempts = ?, due_at = ?, stale = 1,
                     deleted_at = NULL WHERE id = ?";
                query(update).bind(&failure.message).bind(failure.is_local).bind(attempts).bind(retry_at)
            }
        };
        write.run(update.bind(site_id)).await?;
        if matches!(
            outcome,
            BuildOutcome::Current | BuildOutcome::Deleted | BuildOutcome::Failed { keeps_downloads: false, .. }
        ) {
            super::versions::release_reservation(&mut write, site_id).await?;
        }
        write.commit_and_announce(Topic::Garbage).await
    }

    pub async fn idle_sites(&self) -> Result<Vec<IdleSite>> {
        let select = select_sites!(
            "s.id, s.did, s.rkey, s.mtime, s.gzip_size > 0 AS has_gzip",
            "WHERE NOT s.running AND s.due_at IS NULL"
        );
        Ok(query_as(select).fetch_all(&self.readers).await?)
    }

    /// Queues a site, so that the builder compares it with its records.
    pub async fn reconsider(&self, id: i64) -> Result<()> {
        let queue = "UPDATE sites SET due_at = ?, stale = followed
             AND (deleted_at IS NULL OR (SELECT rev IS NOT NULL FROM accounts WHERE did = sites.did)) WHERE id = ?";
        self.execute(query(queue).bind(Steady::AT_ONCE).bind(id)).await.map(drop)
    }

    /// Queues a site, so that the builder compares it with the disk.
    pub async fn recheck_site(&self, id: i64) -> Result<()> {
        let queue = "UPDATE sites SET due_at = ? WHERE id = ? AND NOT running";
        self.execute(query(queue).bind(Steady::AT_ONCE).bind(id)).await.map(drop)
    }
}

/// Queues a resync for a build. Skips an account that is being resynced or is backing off, since that resync will do.
async fn ask_for_resync(write: &mut Write<'_>, did: &Did) -> Result<()> {
    let request = "UPDATE accounts SET due_at = listed_at + ?1 WHERE did = ?2 AND followed AND NOT running
         AND (due_at IS NULL OR (error IS NULL AND due_at > listed_at + ?1))";
    write.run(query(request).bind(clock::millis(RESYNC_GAP)).bind(did)).await.map(drop)
}

/// Queues a site, because something has changed that bears on whether it may be served.
pub(super) async fn queue_site(write: &mut Write<'_>, did: &Did, rkey: &Rkey) -> Result<()> {
    let queue = "UPDATE sites SET stale = 1, due_at = ?, attempts = 0, error = NULL
         WHERE did = ? AND rkey = ? AND (deleted_at IS NULL OR stale OR pinned)";
    write.run(query(queue).bind(Steady::AT_ONCE).bind(did).bind(rkey)).await.map(drop)
}
